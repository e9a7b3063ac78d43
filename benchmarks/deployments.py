"""The learning model on simulated buildings and on the real sets, beside GTSAM, and tracking."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from buildings import EFFECTS, building
from peers import gtsam_laplace
from samplers import DATA
from scipy.spatial import ConvexHull
from tables import markdown, parse_arguments, publish, whole_table, with_interval

from cooploc.datasets.campaigns.patwari import load_patwari
from cooploc.datasets.campaigns.trento import load_trento
from cooploc.datasets.scenarios import draw_scenario
from cooploc.datasets.sites.site import Site
from cooploc.inference.methods import run_method
from cooploc.inference.options import Options
from cooploc.inference.tracking.steps import solve_network, time_steps
from cooploc.models.build import build_field
from cooploc.models.model import Model
from cooploc.models.posterior import Posterior
from cooploc.reports.results.accuracy import coverage_interval
from cooploc.reports.scores.truth import score_posterior
from cooploc.reports.studies.intervals import mean_interval, share_interval
from cooploc.reports.studies.runner import Row, every, run_study

LOADERS = {"patwari": load_patwari, "trento": load_trento}
# Four anchors are well spread if they enclose this share of the area that all nodes enclose.
WELL_SPREAD = 0.5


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
    plan = every(kind=["rss", "range"], effect=EFFECTS, network=range(1 if quick else 4))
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
    table = whole_table(run_study(solve_clean, every(network=range(1 if quick else 8)), runs))
    rows = [(model, *columns(part)) for model, part in table.groupby("model", sort=False)]
    return markdown(("noise model, on independent Gaussian ranges", *SCORES), rows)


def load(dataset: str, anchors: str | None = None, learned: bool = False) -> Site:
    return LOADERS[dataset](DATA / dataset if DATA.is_dir() else None, anchors, learned=learned)


def anchor_choices(dataset: str, count: int) -> list[str]:
    """Sets of four, picked by the floor plan alone. The usual corners are not among them."""
    site, rng = load(dataset), np.random.default_rng(0)
    assert site.truth is not None
    places, choices = site.truth.positions[:, :2], [tuple(np.flatnonzero(site.network.is_anchor))]
    while len(choices) <= count:
        chosen = tuple(np.sort(rng.choice(len(places), 4, replace=False)))
        hull = ConvexHull(places[list(chosen)], qhull_options="QJ")
        if chosen not in choices and hull.volume >= WELL_SPREAD * ConvexHull(places).volume:
            choices.append(chosen)
    return [",".join(site.network.names[node] for node in chosen) for chosen in choices[1:]]


def solve_real(run: Row, rng: np.random.Generator) -> list[Row]:
    anchors = None if run["anchors"] == "corners" else run["anchors"]
    textbook, untold = load(run["dataset"], anchors), load(run["dataset"], anchors, learned=True)
    posteriors = {
        "GTSAM": gtsam_laplace(textbook.field(), rng),
        "GTSAM, Huber loss": gtsam_laplace(textbook.field(), rng, robust=True),
        **({"`auto`, textbook": auto(textbook, rng)} if anchors is None else {}),
        "`auto`, learned": auto(untold, rng),
    }
    return [scored(posterior, textbook, solver=name) for name, posterior in posteriors.items()]


def real(quick: bool, runs: Path | None) -> str:
    plan = [
        {"dataset": dataset, "anchors": anchors}
        for dataset in LOADERS
        for anchors in ("corners", *anchor_choices(dataset, 1 if quick else 20))
    ]
    table = whole_table(run_study(solve_real, plan, runs))
    table["choice"] = np.where(table.anchors == "corners", "corners", "other choices")
    peer = table[table.solver == "GTSAM"].groupby(["dataset", "choice"]).rmse.mean()
    rows = [
        (f"{dataset}, {choice}", solver, f"{part.rmse.mean() / peer[dataset, choice]:.2f}", *columns(part))
        for (dataset, choice, solver), part in table.groupby(["dataset", "choice", "solver"], sort=False)
    ]
    return markdown(("data and anchors", "solver", "RMSE × GTSAM's", *SCORES), rows)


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


PARTS = {part.__name__: part for part in (buildings, clean, real, tracking)}

if __name__ == "__main__":
    arguments = parse_arguments(__doc__, list(PARTS))
    for name in arguments.parts:
        table = PARTS[name](arguments.quick, arguments.out and arguments.out / "runs")
        publish(f"deployments-{name}", arguments.out, table)
