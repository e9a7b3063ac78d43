"""The growth of time and memory with ten times the nodes, at toa60's density and share of anchors."""

import sys
import time
import tracemalloc

import numpy as np
from tables import markdown, parse_arguments, publish

from cooploc.datasets.scenarios import draw_scenario
from cooploc.datasets.sites.site import Site
from cooploc.inference.methods import run_method
from cooploc.inference.options import Options

# The smaller network of each method. `exact` and `ngbp-jt` refuse such networks.
NODES = {"auto": 200} | dict.fromkeys(
    ("pbp", "nbp", "nbp-st", "trw-nbp", "nbp-tg", "ngbp-pjt", "grid-bp", "laplace"), 100
)


def at_constant_density(nodes: int) -> Site:
    return draw_scenario("toa60", nodes=nodes, anchors=max(nodes // 10, 4), side=20 * (nodes / 60) ** 0.5)


def measure(method: str, nodes: int) -> tuple[float, float, float, bool]:
    """CPU seconds, peak allocated megabytes, RMSE and convergence. Memory takes a second, shorter run."""
    site = at_constant_density(nodes)
    start = time.process_time()
    # Tracing does not slow the sampler, whose kernels allocate nothing.
    if method == "auto":
        tracemalloc.start()
    posterior = run_method(method, site.field(), Options(), np.random.default_rng(0)).posterior
    seconds = time.process_time() - start
    if method != "auto":
        tracemalloc.start()
        run_method(method, site.field(), Options(iterations=3), np.random.default_rng(0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    errors = posterior.mean - site.true_positions(posterior.nodes)
    return seconds, peak / 1e6, float(np.sqrt((errors**2).sum(axis=1).mean())), posterior.converged


def main() -> None:
    arguments, rows = parse_arguments(__doc__, list(NODES)), []
    for method in arguments.parts:
        few = 8 if arguments.quick else NODES[method]
        measure(method, 12)  # imports and compiling must not count
        small, large = measure(method, few), measure(method, 10 * few)
        rows.append(
            (
                f"`{method}`",
                f"{few} → {10 * few:,}",
                f"{small[0]:.1f} → {large[0]:.1f}",
                f"{large[0] / small[0]:.1f}",
                f"{large[1] / small[1]:.1f}",
                f"{small[2]:.2f}, {large[2]:.2f}",
                ", ".join("yes" if each[3] else "no" for each in (small, large)),
            )
        )
        print(rows[-1], file=sys.stderr, flush=True)
    header = ("method", "nodes", "CPU, s", "× time", "× memory", "RMSE, m", "converged")
    publish("scaling", arguments.out, markdown(header, rows))


if __name__ == "__main__":
    main()
