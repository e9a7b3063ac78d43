"""The figures of the report on one result."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cooploc.models.arrays import AXES, Bools, Floats
from cooploc.models.field import Field
from cooploc.models.posterior import Posterior
from cooploc.reports.diagnosis.diagnose import Diagnosis
from cooploc.reports.diagnosis.flags import POORLY_DETERMINED
from cooploc.reports.diagnosis.modes import Shape
from cooploc.reports.pages.figure_style import BLUE, COLOURS, GREY, INK, ORANGE, PURPLE, RED, new_figure
from cooploc.reports.pages.figures import (
    MOST_LABELS,
    MOST_VECTORS,
    Plane,
    add_legend,
    draw_anchors,
    draw_lines,
    draw_links,
    draw_names,
    draw_regions,
    draw_rows,
    draw_truth,
    ellipse_outline,
    region_outline,
)
from cooploc.reports.results.estimates import shown_times
from cooploc.reports.results.readable import time_text
from cooploc.reports.scores.draws import thinned
from cooploc.reports.text import shortened

_KINDS = {BLUE: "90% region", PURPLE: "ambiguous", ORANGE: "poorly determined"}
# Tracing a region costs some thirty times what an ellipse does. A large map traces this many of the
# ambiguous and ring-shaped ones, and plots draws of the others.
MOST_TRACED, CLOUD_DRAWS = 20, 80
MOST_TRACKS, MOST_BANDS = 30, 6


def map_figure(field: Field, posterior: Posterior, diagnosis: Diagnosis, truth: Floats) -> Figure:
    """The last step's regions from above, and from the side where heights are unknown."""
    count = len(posterior.nodes)
    *_, belief = posterior.steps()
    flags, shapes = diagnosis.flags.tail(count), diagnosis.shapes[-count:]
    poor = flags[list(POORLY_DETERMINED)].any(axis=1)
    colours = np.select([flags["ambiguous"], poor], [PURPLE, ORANGE], BLUE)
    # A region as large as the area would hide all others.
    lost = (flags["no_links"] | flags["unanchored"]).to_numpy()
    drawn = ~lost | lost.all()
    last_truth = truth.reshape(-1, count, field.dim)[-1]
    planes = [(0, 1)] + [(0, 2)] * (field.dim == 3 and bool(field.free[field.unknowns, -1].any()))
    if field.dim == 1:
        figure, panels = new_figure(panel=(8.5, float(np.clip(1.5 + 0.4 * count, 2.5, 8))))
        draw_rows(panels[0, 0], field, belief, colours.tolist(), last_truth)
    else:
        side = 7.0 if count <= MOST_LABELS else 9.4
        figure, panels = new_figure(1, len(planes), (4.8, 4.8) if len(planes) > 1 else (side + 0.2, side))
        for axes, plane in zip(panels[0], planes, strict=True):
            _draw_beliefs(axes, belief, shapes, colours, drawn, plane)
            _draw_network(axes, field, belief, diagnosis, drawn, plane)
            draw_truth(axes, last_truth[drawn][:, plane], belief.mean[drawn][:, plane])
            axes.set_title("" if len(planes) == 1 else "from above" if plane == (0, 1) else "from the side")
            axes.autoscale_view()
    for colour, label in _KINDS.items():
        if colour in colours[drawn]:
            label = "belief" if field.dim == 1 and colour == BLUE else label
            panels[0, 0].fill([], [], color=colour, alpha=0.4, label=label)
    return _finished(figure, panels[0, 0], posterior)


def _finished(figure: Figure, axes: Any, posterior: Posterior) -> Figure:
    if not posterior.converged:
        figure.suptitle("not converged", color=RED, weight="bold")
    add_legend(figure, axes)
    return figure


def _draw_beliefs(
    axes: Any, belief: Posterior, shapes: list[Shape], colours: np.ndarray, drawn: Bools, plane: Plane
) -> None:
    odd = np.array([shape.ring or len(shape.modes) > 1 for shape in shapes]) & drawn
    skewed = np.array([not shape.gaussian for shape in shapes]) & drawn
    few = len(shapes) <= MOST_LABELS
    traced = skewed if few else odd & (np.cumsum(odd) <= MOST_TRACED)
    outlined = np.flatnonzero(drawn & (traced | ~odd))
    clouds = thinned(belief.samples, 4000 if few else 500)
    outlines = [
        (region_outline if traced[at] else ellipse_outline)(clouds[:, at][:, plane]) for at in outlined
    ]
    draw_regions(axes, outlines, colours[outlined].tolist())
    for colour in np.unique(colours[odd & ~traced]):
        dots = thinned(clouds, CLOUD_DRAWS)[:, odd & ~traced & (colours == colour)][..., plane]
        axes.plot(*dots.reshape(-1, 2).T, ".", color=colour, ms=1, alpha=0.4, rasterized=True)
    # The mean of two modes, or of a ring, is a place where the node is not. So each mode gets its own dot.
    owners, places, labels = [], [], []
    for at in np.flatnonzero(drawn):
        modes, name = shapes[at].modes, belief.nodes[at]
        # Modes one above the other coincide from above.
        gaps = np.ptp([mode.centre for mode in modes], axis=0)
        apart = gaps[list(plane)].max() > 0.2 * gaps.max()
        for mode in modes if apart else modes[:1]:
            owners.append(at)
            places.append(mode.centre)
            labels.append(f"{shortened(name, 8)} ({mode.weight:.0%})" if apart else name)
    dots = np.array(places)[:, plane]
    axes.scatter(*dots.T, 9 if few else 1.5, colours[owners], lw=0, zorder=4, rasterized=not few)
    if few:
        draw_names(axes, labels, dots)


def flagged_figure(field: Field, posterior: Posterior, nodes: list[str]) -> Figure:
    """A panel for each of `nodes` at the last step, with the anchors that it hears."""
    *_, belief = posterior.steps()
    columns = min(len(nodes), 4)
    figure, panels = new_figure(-(-len(nodes) // columns), columns, (2.4, 2.4))
    for axes, name in zip(panels.flat, nodes, strict=False):
        cloud, node = belief.samples[:, belief.nodes.index(name)], field.names.index(name)
        plane = sorted(np.argsort(cloud.std(axis=0))[-2:])
        heard = field.neighbours(node)[0]
        draw_regions(axes, [region_outline(cloud[:, plane])], [BLUE])
        axes.plot(*thinned(cloud, CLOUD_DRAWS)[:, plane].T, ".", color=BLUE, ms=1.5)
        axes.plot(*cloud.mean(axis=0)[plane], "+", color=RED, label="mean")
        axes.plot(
            *field.known[heard[field.is_anchor[heard]]][:, plane].T,
            "^",
            color=INK,
            ms=5,
            label="anchor heard",
        )
        axes.set(title=shortened(name, 20), xlabel=f"{AXES[plane[0]]} (m)", ylabel=f"{AXES[plane[1]]} (m)")
        axes.set_aspect("equal", adjustable="datalim")
        axes.locator_params(nbins=3)
    for spare in panels.flat[len(nodes) :]:
        spare.remove()
    return _finished(figure, panels[0, 0], posterior)


def _draw_network(
    axes: Any, field: Field, belief: Posterior, diagnosis: Diagnosis, drawn: Bools, plane: Plane
) -> None:
    places = field.known.copy()
    places[field.unknowns] = [shape.modes[0].centre for shape in diagnosis.shapes[-len(belief.nodes) :]]
    places[field.unknowns[~drawn]] = np.nan
    places = places[:, plane]
    draw_links(axes, field, places)
    draw_anchors(axes, field, plane)
    links = diagnosis.links
    suspect = links.loc[links["suspect"] & (links["step"] == links["step"].max()), ["a", "b"]].to_numpy()
    if len(suspect):
        draw_lines(
            axes, places[suspect], RED, 1.0 if len(suspect) < 50 else 0.4, label="suspect link", zorder=3
        )
    anchors = diagnosis.anchors.index[diagnosis.anchors["suspect"]]
    if len(anchors):
        axes.plot(
            *places[anchors].T, "o", mfc="none", mec=RED, mew=1.5, ms=15, label="suspect anchor", zorder=5
        )


def tracks_figure(field: Field, posterior: Posterior, truth: Floats) -> Figure:
    """The path of each node's mean, seen from above."""
    figure, panels = new_figure(panel=(7.2, 7.0))
    axes, paths = panels[0, 0], posterior.mean[:, :MOST_TRACKS, :2].swapaxes(0, 1)
    for index, path in enumerate(paths):
        axes.plot(*path.T, "-o", color=COLOURS[index % len(COLOURS)], lw=1.2, ms=4, markevery=[-1])
    axes.plot([], [], "-o", color=GREY, ms=4, label="mean, ending at the dot")
    if np.isfinite(truth).any():
        draw_lines(axes, truth[:, :MOST_TRACKS, :2].swapaxes(0, 1), INK, 0.6, ls=":", label="truth")
    draw_names(axes, posterior.nodes[:MOST_TRACKS], paths[:, -1])
    draw_anchors(axes, field)
    return _finished(figure, axes, posterior)


def bands_figure(field: Field, posterior: Posterior, truth: Floats, dated: bool) -> Figure:
    """Each coordinate against time, for the first nodes."""
    assert posterior.times is not None
    nodes, moving = posterior.nodes[:MOST_BANDS], np.flatnonzero(field.free[field.unknowns].any(axis=0))
    figure, panels = new_figure(
        len(nodes), len(moving), (8.6 / len(moving), 1.3 + 1 / len(nodes)), sharex=True
    )
    times = posterior.times - (posterior.times[0] if dated else 0.0)
    low, high = np.quantile(posterior.samples[:, :, :MOST_BANDS], [0.05, 0.95], axis=0)
    mean = posterior.mean
    for (node, column), axes in np.ndenumerate(panels):
        at = np.s_[:, node, moving[column]]
        axes.fill_between(times, low[at], high[at], color=BLUE, alpha=0.25, lw=0, label="90% interval")
        axes.plot(times, mean[at], color=BLUE, lw=1, label="mean")
        if np.isfinite(truth).any():
            axes.plot(times, truth[at], ":", color=INK, lw=1, label="truth")
        axes.set_ylabel(f"{shortened(nodes[node], 10)}: {AXES[moving[column]]} (m)")
    start = f"seconds after {time_text(shown_times(posterior.times[:1], dated)[0])}" if dated else "time"
    for axes in panels[-1]:
        axes.set_xlabel(start)
    return _finished(figure, panels[0, 0], posterior)


def misfit_figure(links: pd.DataFrame) -> Figure:
    """Each reading against the estimated length of its link, a panel for each kind."""
    kinds = list(links.groupby("kind"))
    figure, panels = new_figure(1, len(kinds), (7.0 if len(kinds) == 1 else 4.7, 3.2))
    for axes, (kind, rows) in zip(panels[0], kinds, strict=True):
        many = len(rows) > MOST_VECTORS
        for suspect, part in rows.groupby("suspect"):
            axes.plot(
                part["distance"],
                part["range"] - part["distance"] if kind == "range" else part["reading"],
                ".",
                color=RED if suspect else BLUE,
                ms=1.5 if many else 5,
                alpha=0.9 if suspect else 0.5,
                rasterized=many,
            )
        axes.set_xlabel("estimated length (m)")
        axes.set_ylabel("range − length (m)" if kind == "range" else "signal strength (dBm)")
    return figure
