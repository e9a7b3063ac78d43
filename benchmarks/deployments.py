"""The learning model on simulated buildings and on clean data, and tracking."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from buildings import EFFECTS, building
from tables import markdown, parse_arguments, publish, whole_table, with_interval

from cooploc.datasets.scenarios import draw_scenario
from cooploc.datasets.sites.site import Site
from cooploc.inference.methods import run_method
from cooploc.inference.options import Options
from cooploc.inference.tracking.solve import solve_network
from cooploc.inference.tracking.steps import time_steps
from cooploc.models.build import build_field
from cooploc.models.model import Model
from cooploc.models.posterior import Posterior
from cooploc.reports.results.accuracy import coverage_interval
from cooploc.reports.scores.truth import score_posterior
from cooploc.reports.studies.intervals import mean_interval, share_interval
from cooploc.reports.studies.runner import Row, every, run_study


def scored(posterior: Posterior, site: Site, **labels: str) -> Row:
    scores = score_posterior(posterior, site.true_positions(posterior.nodes), site.field())
    return {**labels, **scores.summary(), "nodes": scores.count, "converged": posterior.converged}


def auto(site: Site, rng: np.random.Generator) -> Posterior:
    return run_method("auto", site.field(), Options(), rng).posterior


def columns(part: pd.DataFrame) -> tuple[str, ...]:
    if len(part) == 1:
        row = part.iloc[0]
        coverage = "{:.2f} [{:.2f}, {:.2f}]".format(row.coverage, *coverage_interval(row.coverage, row.nodes))
    else:
        coverage = with_interval(share_interval(part.coverage, part.nodes.mean()))
    passed = f"{part.converged.sum()} of {len(part)}"
    return f"{part.rmse.mean():.3g}", coverage, f"{part.region_size.median():.3g}", passed


SCORES = ("RMSE, m", "90% regions cover", "median region, m²", "converged")


def solve_building(run: Row, rng: np.random.Generator) -> Row:
    site = building(run["kind"], run["effect"], run["network"])
    return scored(auto(site, rng), site)


def buildings(quick: bool, runs: Path | None) -> str:
    plan = every(kind=["rss", "range"], effect=EFFECTS, network=range(1 if quick else 2))
    table = whole_table(run_study(solve_building, plan, runs))
    rows = [(*group, *columns(part)) for group, part in table.groupby(["kind", "effect"], sort=False)]
    rows += [(kind, "together", *columns(part)) for kind, part in table.groupby("kind", sort=False)]
    return markdown(("readings", "shared errors", *SCORES), rows)


def solve_clean(run: Row, rng: np.random.Generator) -> list[Row]:
    site = draw_scenario("toa60", run["network"], nodes=30, anchors=4, radius=10.0)
    site = replace(site, model=replace(site.model, detection=None))
    untold = replace(site, model=Model(site.model.area))
    return [
        scored(auto(site, rng), site, model="the true one"),
        scored(auto(untold, rng), site, model="learned"),
    ]


def clean(quick: bool, runs: Path | None) -> str:
    table = whole_table(run_study(solve_clean, every(network=range(1 if quick else 4)), runs))
    rows = [(model, *columns(part)) for model, part in table.groupby("model", sort=False)]
    return markdown(("noise model, on independent Gaussian ranges", *SCORES), rows)


def follow(run: Row, rng: np.random.Generator) -> list[Row]:
    site, method = draw_scenario("walk20", run["network"], steps=12, sigma=run["sigma"]), run["method"]
    assert site.model.motion is not None
    track = solve_network(method, site.network, site.model, Options(), rng).posterior
    steps = time_steps(site.network, site.model.motion)[1]
    alone = [run_method(method, build_field(step, site.model), Options(), rng).posterior for step in steps]
    apart = replace(track, draws=np.stack([each.draws[:, : track.draws.shape[1]] for each in alone], axis=2))
    return [scored(track, site, mode="tracked"), scored(apart, site, mode="alone")]


def tracking(quick: bool, runs: Path | None) -> str:
    plan = every(method=["auto", "pbp", "nbp"], sigma=[0.3, 0.03], network=range(1 if quick else 6))
    table, rows = whole_table(run_study(follow, plan, runs)), []
    for (method, sigma), part in table.groupby(["method", "sigma"], sort=False):
        tracked, alone = (part[part["mode"] == mode] for mode in ("tracked", "alone"))
        ratio = with_interval(mean_interval(tracked.rmse.to_numpy() / alone.rmse.to_numpy()))
        rows.append(
            (
                f"`{method}`, {sigma} m a step",
                f"{tracked.rmse.mean():.2f}",
                ratio,
                columns(tracked)[1],
                columns(alone)[1],
            )
        )
    header = ("walk20", "tracked RMSE, m", "× each step alone", "tracked regions cover", "alone they cover")
    return markdown(header, rows)


PARTS = {part.__name__: part for part in (buildings, clean, tracking)}

if __name__ == "__main__":
    arguments = parse_arguments(__doc__, list(PARTS))
    for name in arguments.parts:
        table = PARTS[name](arguments.quick, arguments.out and arguments.out / "runs")
        publish(f"deployments-{name}", arguments.out, table)
