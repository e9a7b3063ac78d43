"""`pbp`, `grid-bp` and the papers' particle methods against `mcmc`, at their defaults and at equal cost.

A network's KLD is the median over its nodes, and the tables give the median over networks. Seconds are CPU
time on one thread. For equal cost, each of the papers' methods gets more particles until it has spent about
as much as `pbp` did on that network. One that already spends more keeps its published settings.
"""

import math
import time
from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from tables import TARGETS, markdown, parse_arguments, publish, whole_table, with_interval

from cooploc.datasets.scenarios import draw_scenario
from cooploc.inference.methods import run_method
from cooploc.inference.options import Options
from cooploc.models.field import Field
from cooploc.models.posterior import Posterior
from cooploc.reports.scores.divergence import MarginalKL
from cooploc.reports.scores.draws import draw_count
from cooploc.reports.scores.truth import score_posterior
from cooploc.reports.studies.intervals import share_interval
from cooploc.reports.studies.references import solve_reference
from cooploc.reports.studies.runner import Row, every, run_study

SCENARIOS, NETWORKS = ("rss60", "toa60", "sparse30"), 20
PAPERS = ("nbp", "nbp-st", "trw-nbp", "nbp-tg", "ngbp-pjt")
DEFAULTS, CORRECTED = "defaults", "corrected"
# The corrected methods are not what the targets name, so they run on the first few networks only.
CORRECTED_NETWORKS = 5
# Each cost, and a guess at the power of it that the particles must grow by.
COSTS = {"seconds": 0.75, "scalars": 1.0}
NEAR_ENOUGH, MOST_TRIES = 0.9, 4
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


def entries(field: Field, corrected: bool, rng: np.random.Generator) -> Iterator[tuple[str, str, Solved]]:
    """Each method and setting, and its answer."""
    tiny = draw_scenario("toa60", 999, nodes=8, anchors=4, side=8.0).field()
    for method in ("pbp", "grid-bp", *PAPERS):
        solve(method, tiny, Options(iterations=2), rng)  # loading kernels must not count
    yield "pbp", DEFAULTS, (ours := solve("pbp", field, Options(), rng))
    yield "pbp", LEAN, solve("pbp", field, LEAN_OPTIONS, rng)
    yield "grid-bp", DEFAULTS, solve("grid-bp", field, Options(), rng)
    for method in PAPERS:
        yield method, DEFAULTS, (published := solve(method, field, Options(), rng))
        for cost, power in COSTS.items():
            solved = published
            for _ in range(MOST_TRIES):
                if (share := getattr(solved, cost) / getattr(ours, cost)) >= NEAR_ENOUGH:
                    break
                particles = math.ceil(solved.posterior.diagnostics["particles"] / share**power)
                solved = solve(method, field, Options(particles=particles), rng)
            yield method, f"equal {cost}", solved
        if corrected:
            yield method, CORRECTED, solve(method, field, Options(corrected=True), rng)


def compare(run: Row, rng: np.random.Generator, **settings: float) -> list[Row]:
    site = draw_scenario(run["scenario"], run["network"], **settings)
    field = site.field()
    reference = solve_reference("mcmc", field).posterior
    truth, marginals = site.true_positions(reference.nodes), MarginalKL.of(reference, field)
    floor = cache(lambda count: np.median(marginals.noise_floor(count, max_repeats=1)))

    def scores(posterior: Posterior) -> Row:
        facts = {"nodes": len(truth), "converged": posterior.converged, "trusted": reference.converged}
        return facts | score_posterior(posterior, truth, field).summary()

    @cache  # one answer can serve several settings
    def judge(posterior: Posterior, published: bool) -> Row:
        kl = np.median(marginals.score(posterior))
        # Floors are slow to measure, so the papers' methods share a few, rounded in their favour. The others
        # get the lowest floor that their draws allow.
        count = 2 ** int(math.log2(draw_count(posterior))) if published else len(posterior.samples)
        return {"kl": kl, "excess": max(kl - floor(count), 0.0), **scores(posterior)}

    rows = [{"method": "mcmc", "setting": DEFAULTS, **scores(reference)}]
    for method, setting, solved in entries(field, run["network"] < CORRECTED_NETWORKS, rng):
        costs = {cost: getattr(solved, cost) for cost in COSTS}
        rows.append(
            {"method": method, "setting": setting, **costs, **judge(solved.posterior, method in PAPERS)}
        )
    return rows


def figures(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each setting and method."""
    groups = table.groupby(["setting", "method"], sort=False)
    medians = groups[["kl", "excess", *COSTS]].median()
    return medians.join(groups[["rmse", "coverage"]].mean())


def comparison(scenario: str, table: pd.DataFrame) -> str:
    rows, summary = [], figures(table)
    for setting in table.setting.unique():
        for method, part in table[table.setting == setting].groupby("method", sort=False):
            row = summary.loc[setting, method]
            cells = f"{row.kl:.3f}", f"{row.excess:.3f}", f"{row.seconds:.2f}", f"{row.scalars:,.0f}"
            kl, excess, seconds, scalars = ("",) * 4 if method == "mcmc" else cells
            coverage = with_interval(share_interval(part.coverage, part.nodes.iloc[0]))
            converged = f"{part.converged.sum()} of {len(part)}"
            rows.append(
                (f"`{method}`", setting, kl, excess, f"{row.rmse:.2f}", coverage, seconds, scalars, converged)
            )
    header = (scenario, "setting", "KLD", "above the floor", "RMSE, m", "90% regions cover")
    return markdown((*header, "seconds", "scalars a node", "converged"), rows)


def targets(scenario: str, table: pd.DataFrame) -> Iterator[tuple[str, str, str]]:
    summary = figures(table)
    ours, grid, reference = (summary.loc[DEFAULTS, method] for method in ("pbp", "grid-bp", "mcmc"))

    def against(peer: pd.Series) -> str:
        ratio = f"{ours.excess / peer.excess:.3f}" if peer.excess else "the peer is at the floor"
        return f"{ratio} ({ours.kl / peer.kl:.3f} with the floor left in)"

    for setting in (DEFAULTS, *(f"equal {cost}" for cost in COSTS)):
        papers = summary.loc[setting].loc[list(PAPERS)]
        best = papers.excess.idxmin()
        yield (
            f"{scenario}: KLD over the papers' best, `{best}` at {setting}",
            "≤ 0.1",
            against(papers.loc[best]),
        )
    yield f"{scenario}: KLD over `grid-bp`'s", "≤ 1.5", against(grid)
    yield f"{scenario}: RMSE over `mcmc`'s", "0.9 to 1.1", f"{ours.rmse / reference.rmse:.2f}"
    yield f"{scenario}: coverage less `mcmc`'s", "within 0.05", f"{ours.coverage - reference.coverage:+.3f}"


def main() -> None:
    arguments = parse_arguments(__doc__)
    runs = arguments.out and arguments.out / "runs"
    if arguments.quick:
        work = partial(compare, nodes=12, anchors=4, side=10.0)
        study = run_study(work, every(scenario=["toa60"], network=range(2)), runs, workers=1)
    else:
        study = run_study(compare, every(scenario=SCENARIOS, network=range(NETWORKS)), runs)
    table, tables, rows = whole_table(study), [], []
    for scenario, part in table.groupby("scenario", sort=False):
        trusted = part[part.trusted]
        counts = f"{trusted.network.nunique()} of {part.network.nunique()}"
        rows.append((f"{scenario}: networks scored, those where `mcmc` converged", "", counts))
        if len(trusted):
            tables.append(comparison(scenario, trusted))
            rows += targets(scenario, trusted)
    publish("particles", arguments.out, markdown(TARGETS, rows), *tables)


if __name__ == "__main__":
    main()
