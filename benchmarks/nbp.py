"""`nbp` against the same algorithm in plain NumPy."""

import os
import time
from collections.abc import Callable

import numpy as np
from plain_nbp import plain_nbp
from tables import markdown, parse_arguments, publish
from threadpoolctl import threadpool_limits

from cooploc.datasets.scenarios import draw_scenario
from cooploc.datasets.sites.site import Site
from cooploc.inference.methods import run_method
from cooploc.inference.options import Options
from cooploc.inference.threads import THREADS_VARIABLE
from cooploc.models.arrays import Floats
from cooploc.models.field import Field


def compiled_nbp(field: Field, rng: np.random.Generator) -> Floats:
    return run_method("nbp", field, Options(), rng).posterior.samples


def measure(solver: Callable[[Field, np.random.Generator], Floats], site: Site) -> tuple[float, float]:
    """CPU seconds and the RMSE."""
    field = site.field()
    start = time.process_time()
    particles = solver(field, np.random.default_rng(0))
    seconds = time.process_time() - start
    errors = particles.mean(axis=0) - site.true_positions([field.names[node] for node in field.unknowns])
    return seconds, float(np.sqrt((errors**2).sum(axis=1).mean()))


def main() -> None:
    arguments, rows = parse_arguments(__doc__), []
    # Both sides get one thread, so that the ratio measures the kernels and not the machine's cores.
    os.environ[THREADS_VARIABLE] = "1"
    threadpool_limits(1)
    measure(compiled_nbp, draw_scenario("toa60", 999))  # compiling must not count
    for scenario in ("rss60", "toa60"):
        sites = [draw_scenario(scenario, seed) for seed in range(1 if arguments.quick else 20)]
        plain, fast = np.mean(
            [[measure(each, site) for each in (plain_nbp, compiled_nbp)] for site in sites], 0
        )
        times = f"{plain[0]:.2f}", f"{fast[0]:.3f}", f"{plain[0] / fast[0]:.1f}"
        rows.append((f"{len(sites)} of {scenario}", *times, f"{plain[1]:.2f} and {fast[1]:.2f}"))
    header = ("networks", "plain NumPy, s", "`nbp`, s", "× faster", "RMSE of each, m")
    publish("nbp", arguments.out, markdown(header, rows))


if __name__ == "__main__":
    main()
