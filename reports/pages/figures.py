"""Maps of a network and its credible regions, and beliefs side by side.

They are drawn by matplotlib, to be saved for print too, and seen from above.
In one dimension each node gets a row instead.
"""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from cooploc.models.arrays import Floats
from cooploc.models.field import Field
from cooploc.models.posterior import Posterior
from cooploc.reports.pages.colours import BLUE, COLOURS, GREY, INK
from cooploc.reports.pages.figure_style import new_figure
from cooploc.reports.pages.outlines import (
    MAX_NAMED,
    Outline,
    density_curve,
    ellipse_outline,
    open_corners,
    region_outline,
)
from cooploc.reports.scores.draws import thinned
from cooploc.reports.text import shortened

# Beyond this many lines, a raster is smaller than vectors.
MAX_VECTORS = 1500


def _path(outline: Outline) -> Path:
    return Path.make_compound_path(*(Path(np.r_[ring, ring[:1]], closed=True) for ring in outline))


def draw_regions(
    axes: Any, outlines: Sequence[Outline], colours: Sequence[str], opacity: float = 0.25
) -> None:
    regions = PathCollection(
        [_path(outline) for outline in outlines],
        facecolors=[to_rgba(colour, opacity) for colour in colours],
        edgecolors=colours,
        linewidths=0.8 if len(outlines) <= MAX_NAMED else 0.3,
        rasterized=len(outlines) > MAX_NAMED,
        zorder=2,
    )
    axes.add_collection(regions, autolim=False)
    for ring in (ring for outline in outlines for ring in outline):
        axes.update_datalim(ring)


def draw_lines(axes: Any, lines: Floats, colour: str, width: float = 0.6, **style: Any) -> None:
    """(line, point, 2) polylines."""
    if len(lines) <= MAX_VECTORS:
        axes.add_collection(LineCollection(list(lines), color=colour, lw=width, **style))
        return
    # One broken line is drawn many times faster than a collection.
    broken = np.pad(lines, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    axes.plot(*broken.T, color=colour, lw=width, rasterized=True, **style)


def draw_names(axes: Any, names: Sequence[str], places: Floats, colour: str = INK) -> None:
    for name, place, (right, above) in zip(names, places, open_corners(places) > 0, strict=True):
        offset = (4 if right else -4, 4 if above else -4)
        align = {"ha": "left" if right else "right", "va": "baseline" if above else "top"}
        style = {"textcoords": "offset points", "size": 8, "color": colour, "zorder": 6}
        axes.annotate(shortened(name, 14), place, offset, **align, **style).set_in_layout(False)


def draw_anchors(axes: Any, field: Field) -> None:
    """Also sets the axes up as a map."""
    places = field.known[field.is_anchor, :2]
    few = len(field.names) <= MAX_NAMED
    axes.plot(*places.T, "^", color=INK, ms=7 if few else 3, label="anchor", zorder=5)
    if few:
        draw_names(axes, [field.names[node] for node in np.flatnonzero(field.is_anchor)], places)
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.locator_params(nbins=5)


def draw_truth(axes: Any, truth: Floats, means: Floats) -> None:
    """Crosses at (node, 2) true positions, each tied to its estimate."""
    known = np.isfinite(truth).all(axis=1)
    if known.any():
        size = 5 if len(truth) <= MAX_NAMED else 1.5
        draw_lines(axes, np.stack([truth, means], axis=1)[known], INK, size / 10, zorder=3)
        axes.plot(*truth[known].T, "x", color=INK, ms=size, mew=size / 5, label="truth", zorder=4)


def draw_links(axes: Any, field: Field, places: Floats) -> None:
    """Faint lines between (node, 2) places, the fainter the more there are."""
    opacity = float(np.clip(40 / max(len(field.edges), 1), 0.2, 0.5))
    draw_lines(axes, places[field.edges], GREY, 0.5, alpha=opacity, zorder=1)


def maps_figure(field: Field, posteriors: Mapping[str, Posterior], truth: Floats | None = None) -> Figure:
    """A map of all 90% regions for each static posterior, on the same scale. `truth` is (node, axis)."""
    columns = min(len(posteriors), 2)
    figure, panels = new_figure(-(-len(posteriors) // columns), columns, (4.8, 4.6))
    for axes, (name, posterior) in zip(panels.flat, posteriors.items(), strict=False):
        axes.set_title(_titled(name, posterior))
        if field.dim == 1:
            _draw_rows(axes, field, posterior, truth)
            continue
        outline = region_outline if len(posterior.nodes) <= MAX_NAMED else ellipse_outline
        outlines = [outline(cloud[:, :2]) for cloud in posterior.samples.swapaxes(0, 1)]
        draw_regions(axes, outlines, [BLUE] * len(outlines), 0.12)
        draw_anchors(axes, field)
        axes.plot(*posterior.mean[:, :2].T, ".", color=BLUE, ms=4, label="mean")
        if truth is not None:
            draw_truth(axes, truth[:, :2], posterior.mean[:, :2])
    same_limits(panels.flat[: len(posteriors)])
    for spare in panels.flat[len(posteriors) :]:
        spare.remove()
    add_legend(figure, panels[0, 0])
    return figure


def _draw_rows(axes: Any, field: Field, posterior: Posterior, truth: Floats | None) -> None:
    """A map in one dimension: each node's density on a row of its own."""
    rows = np.arange(len(posterior.nodes))
    for row in rows:
        places, height = density_curve(posterior.samples[:, row, 0])
        axes.fill_between(places, row, row + 0.85 * height / height.max(), color=BLUE, alpha=0.5, lw=0.6)
    anchors = field.known[field.is_anchor, 0]
    axes.plot(anchors, np.full(len(anchors), -0.5), "^", color=INK, label="anchor")
    axes.plot(posterior.mean[:, 0], rows, ".", color=BLUE, label="mean")
    if truth is not None and np.isfinite(truth).any():
        axes.plot(truth[:, 0], rows, "x", color=INK, label="truth")
    step = -(-len(rows) // 30)
    axes.set_yticks(rows[::step], [shortened(name, 14) for name in posterior.nodes[::step]])
    axes.set(xlabel="x (m)", ylabel="node")


def beliefs_figure(
    posteriors: Mapping[str, Posterior],
    nodes: Sequence[str],
    truth: Floats | None = None,
    reference: str | None = None,
) -> Figure:
    """A row for each of `nodes` and a column for each static posterior, with its 90% region.

    `truth` is (node, axis), in the order of `nodes`. The region of the posterior named `reference`
    is dashed in the other columns. A row's panels share their scale; 3-D beliefs are seen from above.
    """
    # A row's panels are shifted copies on one pair of axes, since axes are what matplotlib is slow to draw.
    count = len(posteriors)
    figure, rows = new_figure(len(nodes), 1, (1.0 + 2.0 * count, 2.25))
    for row, (node, axes) in enumerate(zip(nodes, rows[:, 0], strict=True)):
        clouds = [each.samples[:, each.nodes.index(node), :2] for each in posteriors.values()]
        is_flat = clouds[0].shape[1] == 1
        place = np.full(2, np.nan) if truth is None else np.r_[truth[row], 0.0][:2]
        outlines = [
            [np.column_stack(density_curve(x[:, 0]))] if is_flat else region_outline(x) for x in clouds
        ]
        dots = [np.empty((0, 2)) if is_flat else thinned(cloud, 80) for cloud in clouds]
        low, size = _window(np.vstack([*chain(*outlines), *dots, place]), is_square=not is_flat)
        shifts = np.outer(np.arange(count), [size[0], 0.0])
        for column, (name, shift) in enumerate(zip(posteriors, shifts, strict=True)):
            colour = COLOURS[column % len(COLOURS)]
            draw_regions(axes, [[ring + shift for ring in outlines[column]]], [colour])
            axes.plot(*(dots[column] + shift).T, ".", color=colour, ms=1.5, alpha=0.6)
            if reference not in (None, name):
                behind = _path([ring + shift for ring in outlines[list(posteriors).index(reference)]])
                axes.add_collection(
                    PathCollection([behind], fc="none", ec=INK, lw=0.8, ls="--"), autolim=False
                )
            if row == 0:
                where = {"transform": axes.transAxes, "ha": "center", "va": "bottom", "size": 10.5}
                axes.text((column + 0.5) / count, 1.02, _titled(name, posteriors[name]), **where)
        axes.plot(*(place + shifts).T, "x", color=INK, zorder=4)
        axes.vlines(low[0] + shifts[1:, 0], low[1], low[1] + size[1], GREY, lw=0.8)
        ticks = [MaxNLocator(3).tick_values(*ends) for ends in zip(low, low + size, strict=True)]
        axes.set(xticks=ticks[0][ticks[0] < low[0] + size[0]], yticks=[] if is_flat else ticks[1])
        axes.set(
            xlim=(low[0], low[0] + count * size[0]), ylim=(low[1], low[1] + size[1]), box_aspect=1 / count
        )
        axes.set_ylabel(f"node {shortened(node, 14)}")
        axes.grid(False)
    return figure


def _window(points: Floats, is_square: bool) -> tuple[Floats, Floats]:
    """The low corner and the size of a box around (point, 2) points, with a margin."""
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    size = 1.15 * np.maximum(high - low, max(high - low) if is_square else 0.0).clip(1e-6)
    return (low + high - size) / 2, size


def _titled(name: str, posterior: Posterior) -> str:
    return shortened(name, 40) + ("" if posterior.converged else "\n(not converged)")


def same_limits(panels: Sequence[Any]) -> None:
    corners = np.concatenate([axes.dataLim.get_points() for axes in panels])
    for axes in panels:
        axes.update_datalim(corners)
        axes.autoscale_view()


def add_legend(figure: Figure, axes: Any) -> None:
    """One legend below the panels, from the labels in `axes`."""
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
