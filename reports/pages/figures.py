"""Maps of a network and its credible regions, and beliefs side by side.

Maps show the plane of two axes, by default x and y. In one dimension each node gets a row instead.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from contourpy import contour_generator
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.transforms import Affine2D

from cooploc.models.arrays import AXES, Floats
from cooploc.models.field import Field
from cooploc.models.posterior import Posterior
from cooploc.reports.pages.figure_style import BLUE, COLOURS, GREY, INK, new_figure
from cooploc.reports.scores.draws import thinned
from cooploc.reports.scores.regions import NOMINAL, Regions
from cooploc.reports.text import shortened

Plane = tuple[int, int]

# Beyond this many nodes, names would hide the map.
MOST_LABELS = 80
# Beyond this many lines, a raster is smaller than vectors.
MOST_VECTORS = 1500
# Mesh lines across a cloud of draws, half of them even and half at its quantiles.
MESH_LINES = 90


def region_outline(points: Floats, level: float = NOMINAL) -> Path:
    """The border of the highest-density region of (draw, 2) points."""
    if (np.ptp(points, axis=0) == 0).any():
        return Path(np.quantile(points, [(1 - level) / 2, (1 + level) / 2], axis=0))
    # A mesh along the cloud's own axes, and dense where it is, resolves thin arcs and small far modes.
    centre = points.mean(axis=0)
    turn = np.linalg.eigh(np.cov(points.T))[1]
    along = np.meshgrid(*(_mesh_lines(values) for values in ((points - centre) @ turn).T))
    mesh = np.stack(along, axis=-1) @ turn.T + centre
    levels = Regions.of(points).level(mesh)
    tracer = contour_generator(mesh[..., 0], mesh[..., 1], levels, fill_type="OuterCode")
    pieces: Any = tracer.filled(-1.0, level)
    return Path.make_compound_path(*(Path(*piece) for piece in zip(*pieces, strict=True)))


def _mesh_lines(values: Floats) -> Floats:
    margin = max(0.1 * np.ptp(values), 1e-9)
    even = np.linspace(values.min() - margin, values.max() + margin, MESH_LINES // 2)
    dense = np.quantile(values, 0.5 - 0.5 * np.cos(np.linspace(0, np.pi, MESH_LINES // 2)))
    gaps = np.flatnonzero(np.diff(dense) > margin)
    return np.unique(np.r_[even, dense, dense[gaps] + margin / 50, dense[gaps + 1] - margin / 50])


def ellipse_outline(points: Floats, level: float = NOMINAL) -> Path:
    """The same for a Gaussian cloud, at a small part of the cost."""
    variances, turn = np.linalg.eigh(np.cov(points.T))
    stretch = turn * np.sqrt(-2 * np.log(1 - level) * np.maximum(variances, 0.0))
    return Path.unit_circle().transformed(Affine2D.from_values(*stretch.T.ravel(), *points.mean(axis=0)))


def draw_regions(axes: Any, outlines: Sequence[Path], colours: Sequence[str], opacity: float = 0.25) -> None:
    regions = PathCollection(
        outlines,
        facecolors=[to_rgba(colour, opacity) for colour in colours],
        edgecolors=colours,
        linewidths=0.8 if len(outlines) <= MOST_LABELS else 0.3,
        rasterized=len(outlines) > MOST_LABELS,
        zorder=2,
    )
    axes.add_collection(regions, autolim=False)
    for outline in outlines:
        axes.update_datalim(outline.vertices)


def draw_lines(axes: Any, lines: Floats, colour: str, width: float = 0.6, **style: Any) -> None:
    """(line, point, 2) polylines."""
    if len(lines) <= MOST_VECTORS:
        axes.add_collection(LineCollection(list(lines), color=colour, lw=width, **style))
        return
    # One broken line is drawn many times faster than a collection.
    broken = np.pad(lines, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    axes.plot(*broken.T, color=colour, lw=width, rasterized=True, **style)


def draw_names(axes: Any, names: Sequence[str], places: Floats, colour: str = INK) -> None:
    """Each name goes to the corner of its place that faces away from the nearest other."""
    gaps = places[:, None] - places
    distances = np.linalg.norm(gaps, axis=2) + np.diag(np.full(len(places), np.inf))
    for index, name in enumerate(names):
        right, above = gaps[index, distances[index].argmin()] >= 0
        offset = (4 if right else -4, 4 if above else -4)
        align = {"ha": "left" if right else "right", "va": "baseline" if above else "top"}
        style = {"textcoords": "offset points", "size": 8, "color": colour, "zorder": 6}
        axes.annotate(shortened(name, 14), places[index], offset, **align, **style).set_in_layout(False)


def draw_anchors(axes: Any, field: Field, plane: Plane = (0, 1), named: bool = True) -> None:
    """Also sets the axes up as a map."""
    places = field.known[field.is_anchor][:, plane]
    few = len(field.names) <= MOST_LABELS
    axes.plot(*places.T, "^", color=INK, ms=7 if few else 3, label="anchor", zorder=5)
    if named and few:
        draw_names(axes, [field.names[node] for node in np.flatnonzero(field.is_anchor)], places)
    axes.set(xlabel=f"{AXES[plane[0]]} (m)", ylabel=f"{AXES[plane[1]]} (m)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.locator_params(nbins=5)


def draw_truth(axes: Any, truth: Floats, means: Floats) -> None:
    """Crosses at (node, 2) true positions, each tied to its estimate."""
    known = np.isfinite(truth).all(axis=1)
    if known.any():
        size = 5 if len(truth) <= MOST_LABELS else 1.5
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
            draw_rows(axes, field, posterior, [BLUE] * len(posterior.nodes), truth)
            continue
        outline = region_outline if len(posterior.nodes) <= MOST_LABELS else ellipse_outline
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


def draw_rows(
    axes: Any, field: Field, posterior: Posterior, colours: Sequence[str], truth: Floats | None
) -> None:
    """A map in one dimension: each node's density on a row of its own."""
    rows = np.arange(len(posterior.nodes))
    for row, colour in zip(rows, colours, strict=True):
        places, height = _histogram(posterior.samples[:, row, 0])
        axes.fill_between(places, row, row + 0.85 * height / height.max(), color=colour, alpha=0.5, lw=0.6)
    anchors = field.known[field.is_anchor, 0]
    axes.plot(anchors, np.full(len(anchors), -0.5), "^", color=INK, label="anchor")
    axes.plot(posterior.mean[:, 0], rows, ".", color=BLUE, label="mean")
    if truth is not None and np.isfinite(truth).any():
        axes.plot(truth[:, 0], rows, "x", color=INK, label="truth")
    step = -(-len(rows) // 30)
    axes.set_yticks(rows[::step], [shortened(name, 14) for name in posterior.nodes[::step]])
    axes.set(xlabel="x (m)", ylabel="node")


def _histogram(values: Floats) -> tuple[Floats, Floats]:
    density, borders = (
        np.histogram(values, 40, density=True) if np.ptp(values) > 0 else np.histogram(values, 40)
    )
    return np.r_[borders[0], (borders[1:] + borders[:-1]) / 2, borders[-1]], np.r_[0, density, 0]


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
    figure, panels = new_figure(len(nodes), len(posteriors), (max(2.2, 3.6 / len(posteriors)), 2.1))
    for row, (node, line) in enumerate(zip(nodes, panels, strict=True)):
        clouds = {name: each.samples[:, each.nodes.index(node), :2] for name, each in posteriors.items()}
        flat = next(iter(clouds.values())).shape[1] == 1
        shapes: dict[str, Any] = {
            name: _histogram(cloud[:, 0]) if flat else region_outline(cloud) for name, cloud in clouds.items()
        }
        for column, (axes, name) in enumerate(zip(line, posteriors, strict=True)):
            behind = shapes[reference] if reference is not None and reference != name else None
            place = np.full(2, np.nan) if truth is None else truth[row]
            draw = _draw_density if flat else _draw_belief
            draw(axes, clouds[name], shapes[name], behind, place, COLOURS[column % len(COLOURS)])
            axes.locator_params(nbins=3)
            axes.tick_params(labelsize=8, labelleft=column == 0)
            if row == 0:
                axes.set_title(_titled(name, posteriors[name]))
        line[0].set_ylabel(f"node {shortened(node, 14)}")
        same_limits(line)
    return figure


def _draw_belief(
    axes: Any, cloud: Floats, outline: Path, behind: Path | None, truth: Floats, colour: str
) -> None:
    draw_regions(axes, [outline], [colour])
    if behind is not None:
        axes.add_collection(PathCollection([behind], fc="none", ec=INK, lw=0.8, ls="--"), autolim=False)
    shown = thinned(cloud, 80)
    axes.plot(*shown.T, ".", color=colour, ms=1.5, alpha=0.6)
    axes.plot(*truth[:2], "x", color=INK, zorder=4)
    axes.set_aspect("equal", adjustable="datalim")


def _draw_density(axes: Any, cloud: Floats, curve: Any, behind: Any, truth: Floats, colour: str) -> None:
    axes.fill_between(*curve, color=colour, alpha=0.4)
    if behind is not None:
        axes.plot(*behind, "--", color=INK, lw=0.8)
    axes.plot(truth[0], 0.0, "x", color=INK, zorder=4)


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
