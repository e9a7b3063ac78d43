"""The page of `calibration`, and its figures."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cooploc.reports.pages.colours import COLOURS, GREY, INK
from cooploc.reports.pages.figure_style import new_figure
from cooploc.reports.pages.figures import add_legend
from cooploc.reports.pages.page import Page
from cooploc.reports.results.calibration import Calibration
from cooploc.reports.studies.user_methods import PRIOR
from cooploc.reports.studies.verdicts import RANK_BINS
from cooploc.reports.text import shortened

MAX_COLUMNS = 4
_CAPTIONS = (
    "Coverage is the share of true positions inside their 90% regions. The log score is the log density at "
    "the truth, and higher is better. The prior is calibrated too: a verdict says nothing of sharpness.",
    "KL is the mean over nodes, in nats, and the noise floor is what as many of the reference's own draws "
    "score. Spread is a belief's width over the reference's; below 1 is too narrow.",
    "Loops: what belief propagation on a grid gets wrong. Dropped edges: what more it loses on the method's "
    "own graph, without the unheard pairs of unknown nodes. Particles: the rest, the method's published "
    "biases included. Each is a difference, and can be negative.",
)


def calibration_page(result: Calibration) -> Page:
    title = f"Calibration on {result.scenario}"
    page = Page(title, "Do the credible regions mean what they say?", result.warnings)
    page.facts(
        {
            "networks": result.runs,
            "reference": result.reference,
            "failed runs": len(result.failures),
            "seed": result.seed,
        }
    )
    for note in result.notes:
        page.text(note)
    page.heading("Verdicts and scores")
    page.text("Brackets and bands are 95% intervals, with the network as the unit.")
    for (title, table), caption in zip(result.readable().items(), _CAPTIONS, strict=False):
        page.heading(title, 3)
        page.table(table)
        page.note(caption)
    if len(result.split):
        page.figure(
            _split_figure(result.split), "Where each particle method's error comes from.", "error-split"
        )
    page.heading("Coverage")
    caption = "Below the diagonal is overconfident, and above it underconfident."
    page.figure(_coverage_figure(result.coverage, result.verdicts), caption, "coverage")
    page.heading("Ranks")
    page.figure(
        _rank_figure(result.ranks),
        "The rank of each true coordinate among the draws. Flat is calibrated, a U too narrow, a hump too "
        "wide, and a slope shifted.",
        "ranks",
    )
    if len(result.failures):
        page.heading("Failed runs")
        page.table(result.failures)
    return page


def _panels(table: pd.DataFrame) -> tuple[Figure, list]:
    """A figure, and for each method but the prior: its axes, colour, name and rows."""
    groups = list(table[table["method"] != PRIOR].groupby("method", sort=False))
    rows = max(-(-len(groups) // MAX_COLUMNS), 1)
    figure, panels = new_figure(rows, max(-(-len(groups) // rows), 1), (2.5, 2.6), sharey=True)
    for spare in panels.flat[len(groups) :]:
        spare.remove()
    return figure, [
        (axes, colour, *group)
        for axes, colour, group in zip(panels.flat, cycle(COLOURS), groups, strict=False)
    ]


def _coverage_figure(coverage: pd.DataFrame, verdicts: dict[str, str]) -> Figure:
    figure, panels = _panels(coverage)
    for axes, colour, method, rows in panels:
        axes.plot([0, 1], [0, 1], "--", color=INK, lw=0.8)
        axes.fill_between(rows["nominal"], rows["coverage_low"], rows["coverage_high"], fc=colour, alpha=0.25)
        axes.plot(rows["nominal"], rows["coverage"], ".-", color=colour)
        axes.set(title=f"{shortened(method)}\n{verdicts[method]}", xlim=(0, 1), ylim=(0, 1.02))
    figure.supxlabel("nominal level", size=10)
    figure.supylabel("coverage", size=10)
    return figure


def _rank_figure(ranks: pd.DataFrame) -> Figure:
    figure, panels = _panels(ranks)
    for axes, colour, method, rows in panels:
        by_axis = rows.groupby("axis")
        width = 0.9 / RANK_BINS / by_axis.ngroups
        for index, (axis, bins) in enumerate(by_axis):
            places = bins["rank"] + (index - (by_axis.ngroups - 1) / 2) * width
            axes.bar(places, bins["share"], width, color=colour, alpha=0.8 - 0.3 * index, label=axis)
            axes.vlines(places, bins["share_low"], bins["share_high"], color=GREY, lw=0.8)
        axes.axhline(1 / RANK_BINS, ls="--", color=INK, lw=0.8)
        axes.set(title=shortened(method), xlim=(0, 1))
        if by_axis.ngroups > 1:
            axes.legend(frameon=False, ncols=3, fontsize=8, loc="upper center")
    figure.supxlabel("rank of the truth", size=10)
    figure.supylabel("share of nodes", size=10)
    return figure


def _split_figure(split: pd.DataFrame) -> Figure:
    figure, panels = new_figure(panel=(7.0, 1.2 + 0.55 * len(split)))
    axes, rows = panels[0, 0], np.arange(len(split))
    for index, part in enumerate(("loops", "dropped_edges", "particles")):
        places = rows + 0.27 * (index - 1)
        axes.barh(places, split[part], 0.25, color=COLOURS[index], label=part.replace("_", " "))
        axes.hlines(places, split[f"{part}_low"], split[f"{part}_high"], color=INK, lw=0.8)
    axes.set_yticks(rows, [shortened(name) for name in split["method"]])
    axes.invert_yaxis()
    axes.set(xlabel="KL above the noise floor (nats)")
    add_legend(figure, axes)
    return figure
