"""`pbp`, `grid-bp` and the papers' particle methods against `mcmc`; and what a radio network can know.

A network's KLD is the median over 15 of its nodes, less the noise floor, and the tables give the median over
networks. Seconds are CPU time on one thread. For equal cost, each of the papers' methods gets more particles
until it has spent about as many seconds and scalars as `pbp` did on that network.
"""

import math
import time
from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csgraph
from tables import markdown, parse_arguments, publish, whole_table, with_interval

from cooploc.datasets.scenarios import draw_scenario
from cooploc.datasets.sites.site import Site
from cooploc.inference.methods import run_method
from cooploc.inference.options import Options
from cooploc.models.build import build_field
from cooploc.models.field import Field
from cooploc.models.network import Network, Readings
from cooploc.models.posterior import Posterior
from cooploc.reports.scores.divergence import MarginalKL
from cooploc.reports.scores.draws import draw_count
from cooploc.reports.scores.truth import score_posterior
from cooploc.reports.studies.intervals import share_interval
from cooploc.reports.studies.references import solve_reference
from cooploc.reports.studies.runner import Row, every, run_study

SCENARIOS, NETWORKS = ("rss60", "toa60", "sparse30"), 5
# A few networks make most of the sparse scenario's error, so its RMSE takes many.
SPARSE_NETWORKS = 60
PAPERS = ("nbp", "nbp-st", "trw-nbp", "nbp-tg", "ngbp-pjt")
DEFAULTS = "defaults"
# Fitting densities is slow, so the KLD is measured on so many nodes. Their places are random.
SCORED_NODES = 15
# Each cost, and a guess at the power of it that the particles must grow by.
COSTS = {"seconds": 0.75, "scalars": 1.0}
NEAR_ENOUGH, MAX_TRIES = 0.9, 4
# `pbp` at about the cost of the cheaper published methods.
LEAN, LEAN_OPTIONS = "32 particles, 4 iterations", Options(particles=32, iterations=4)


class Solved(NamedTuple):
    posterior: Posterior
    seconds: float
    scalars: float


def solve(method: str, field: Field, options: Options, rng: np.random.Generator) -> Solved:
    start = time.process_time()
    posterior = run_method(method, field, options, rng).posterior
    return Solved(posterior, time.process_time() - start, posterior.diagnostics["scalars_per_node"])


@cache
def load_kernels() -> None:
    tiny = draw_scenario("toa60", 999, nodes=8, anchors=4, side=8.0).field()
    for method in ("pbp", "grid-bp", *PAPERS):
        for corrected in {False, method in PAPERS}:
            solve(method, tiny, Options(iterations=2, corrected=corrected), np.random.default_rng(0))


def entries(field: Field, rng: np.random.Generator) -> Iterator[tuple[str, str, Solved]]:
    """Each method and setting, and its answer."""
    load_kernels()
    yield "pbp", DEFAULTS, (ours := solve("pbp", field, Options(), rng))
    yield "pbp", LEAN, solve("pbp", field, LEAN_OPTIONS, rng)
    yield "grid-bp", DEFAULTS, solve("grid-bp", field, Options(), rng)
    for method in PAPERS:
        yield method, DEFAULTS, (solved := solve(method, field, Options(), rng))
        for _ in range(MAX_TRIES):
            shares = {cost: getattr(solved, cost) / getattr(ours, cost) for cost in COSTS}
            if min(shares.values()) >= NEAR_ENOUGH:
                break
            growth = max(shares[cost] ** -power for cost, power in COSTS.items())
            particles = math.ceil(solved.posterior.diagnostics["particles"] * growth)
            solved = solve(method, field, Options(particles=particles), rng)
        yield method, "equal cost", solved
        yield method, "corrected", solve(method, field, Options(corrected=True), rng)


def compare(run: Row, rng: np.random.Generator, **settings: float) -> list[Row]:
    site = draw_scenario(run["scenario"], run["network"], **settings)
    field = site.field()
    reference = solve_reference("mcmc", field).posterior
    truth, scored = site.true_positions(reference.nodes), reference.nodes[:SCORED_NODES]
    marginals = MarginalKL.of(reference.select(scored), field)
    floor = cache(lambda count: np.median(marginals.noise_floor(count, max_repeats=1)))

    def scores(posterior: Posterior) -> Row:
        facts = {"nodes": len(truth), "converged": posterior.converged, "trusted": reference.converged}
        return facts | score_posterior(posterior, truth, field).summary()

    @cache  # one answer can serve several settings
    def judge(posterior: Posterior, published: bool) -> Row:
        kl = np.median(marginals.score(posterior.select(scored)))
        # Floors are slow to measure, so the papers' methods share a few, rounded in their favour. The others
        # get the lowest floor that their draws allow.
        count = 2 ** int(math.log2(draw_count(posterior))) if published else len(posterior.samples)
        return {"kl": kl, "excess": max(kl - floor(count), 0.0), **scores(posterior)}

    rows = [{"method": "mcmc", "setting": DEFAULTS, **scores(reference)}]
    for method, setting, solved in entries(field, rng):
        row = {"method": method, "setting": setting, "seconds": solved.seconds, "scalars": solved.scalars}
        rows.append(row | judge(solved.posterior, method in PAPERS))
    return rows


def comparison(scenario: str, table: pd.DataFrame) -> str:
    """On the networks where `mcmc` converged."""
    rows = []
    for (method, setting), part in table[table.trusted].groupby(["method", "setting"], sort=False):
        row = part[["kl", "excess", *COSTS]].median()
        cells = f"{row.excess:.3f} ({row.kl:.3f})", f"{row.seconds:.2f}", f"{row.scalars:,.0f}"
        kl, *costs = ("",) * 3 if method == "mcmc" else cells
        coverage = with_interval(share_interval(part.coverage, part.nodes.iloc[0]))
        converged = f"{part.converged.sum()} of {len(part)}"
        rows.append((f"`{method}`", setting, kl, f"{part.rmse.mean():.2f}", coverage, *costs, converged))
    header = (scenario, "setting", "KLD (with the floor)", "RMSE, m", "90% regions cover")
    return markdown((*header, "seconds", "scalars a node", "converged"), rows)


def connected_parts(site: Site) -> Iterator[Field]:
    """A field for each part that no link joins to the rest, with all the anchors.

    No radio carries anything between parts, so these posteriors use all the readings that a protocol could.
    """
    network, field = site.network, site.field()
    part = csgraph.connected_components(field.adjacency)[1]
    for each in np.unique(part[field.unknowns]):
        keep = (part == each) | field.is_anchor
        number, readings = np.cumsum(keep) - 1, network.readings["range"]
        rows = keep[readings.pairs].all(axis=1)
        names = tuple(name for name, kept in zip(network.names, keep, strict=True) if kept)
        own = {"range": Readings(number[readings.pairs[rows]], readings.values[rows])}
        yield build_field(Network(names, network.known[keep], own), site.model)


def knowable(run: Row, rng: np.random.Generator, **settings: float) -> list[Row]:
    """The RMSE of `pbp`, and of the exact posterior with and without the silence between parts."""
    site = draw_scenario("sparse30", run["network"], **settings)
    field, parts = site.field(), list(connected_parts(site))

    def exact(*fields: Field) -> list[Posterior]:
        return [solve_reference("mcmc", each).posterior for each in fields]

    answers = {
        "`mcmc`, all silence": (whole := exact(field)),
        "`mcmc`, the silence that a radio can relay": exact(*parts) if len(parts) > 1 else whole,
        "`pbp`": [run_method("pbp", field, Options(), rng).posterior],
    }
    rows = []
    for name, posteriors in answers.items():
        errors = np.concatenate([each.mean - site.true_positions(each.nodes) for each in posteriors])
        facts = {"connected": len(parts) == 1, "converged": all(each.converged for each in posteriors)}
        rows.append({"answer": name, "rmse": np.sqrt((errors**2).sum(axis=1).mean()), **facts})
    return rows


def limits(table: pd.DataFrame) -> str:
    """Each mean RMSE as a ratio to the first answer's, with an interval from resampling the networks."""
    groups = {"all": table, "connected": table[table.connected], "in parts": table[~table.connected]}
    columns, answers = {}, table.answer.unique()
    for name, part in groups.items():
        if len(part):
            rmse = part.pivot(index="network", columns="answer", values="rmse")[answers].to_numpy()
            means = np.random.default_rng(0).choice(rmse, (2000, len(rmse))).mean(axis=1)
            ratios = np.vstack(
                [rmse.mean(0) / rmse[:, 0].mean(), np.quantile(means / means[:, :1], [0.025, 0.975], 0)]
            )
            columns[f"{name} ({len(rmse)})"] = [
                f"{rmse[:, 0].mean():.2f} m",
                *map(with_interval, ratios.T[1:]),
            ]
    converged = table.groupby("answer", sort=False).converged.sum()
    return markdown(
        ("sparse30", *columns, "converged"), zip(answers, *columns.values(), converged, strict=True)
    )


def main() -> None:
    arguments = parse_arguments(__doc__, ("methods", "silence"))
    small = {"nodes": 12, "anchors": 4, "side": 10.0} if arguments.quick else {}
    study, tables = partial(run_study, folder=arguments.out and arguments.out / "runs", workers=0), []
    if "methods" in arguments.parts:
        runs = every(network=range(2 if small else NETWORKS), scenario=SCENARIOS[: 1 if small else None])
        table = whole_table(study(partial(compare, **small), runs))
        tables += [comparison(*each) for each in table.groupby("scenario", sort=False)]
    if "silence" in arguments.parts:
        runs = every(network=range(2 if small else SPARSE_NETWORKS))
        tables.append(limits(whole_table(study(partial(knowable, **small), runs))))
    publish("particles", arguments.out, *tables)


if __name__ == "__main__":
    main()
