"""The figures of the report on one result."""

import numpy as np
import pandas as pd

from cooploc.models.arrays import AXES, Bools, Floats
from cooploc.models.field import Field
from cooploc.models.posterior import Posterior
from cooploc.models.readings import KINDS
from cooploc.reports.diagnosis.diagnose import Diagnosis
from cooploc.reports.diagnosis.flags import POORLY_DETERMINED
from cooploc.reports.diagnosis.modes import Shape
from cooploc.reports.pages.colours import BLUE, GREY, INK, ORANGE, PURPLE, RED
from cooploc.reports.pages.outlines import (
    MAX_NAMED,
    MESH_LINES,
    density_curve,
    ellipse_outline,
    region_outline,
)
from cooploc.reports.pages.svg import Drawing, Panel
from cooploc.reports.scores.draws import thinned
from cooploc.reports.text import shortened

_KINDS = {BLUE: "90% region", PURPLE: "ambiguous", ORANGE: "poorly determined"}
# Tracing a region costs some thirty times what an ellipse does. A large map traces this many of the
# ambiguous and ring-shaped ones, and plots draws of the others.
MAX_TRACED, CLOUD_DRAWS = 20, 80
# The draws that all traced regions share, and the fewest and the most for one.
TRACED_DRAWS, MIN_DRAWS, MAX_DRAWS = 40_000, 1_000, 4_000
# More links than these only make the file larger, so they are thinned evenly.
MAX_LINKS = 20_000


def map_figure(field: Field, belief: Posterior, diagnosis: Diagnosis, truth: Floats) -> Drawing:
    """A static result's regions from above, and from the side where heights are unknown."""
    count = len(belief.nodes)
    flags, shapes = diagnosis.flags, diagnosis.shapes
    poor = flags[list(POORLY_DETERMINED)].any(axis=1)
    colours = np.select([flags["ambiguous"], poor], [PURPLE, ORANGE], BLUE)
    if field.dim == 1:
        size = (880.0, float(np.clip(130 + 40 * count, 240, 820)))
        return Drawing([_rows(field, belief, colours, truth)], size, alarm=alarm(belief.converged))
    # A region as large as the area would hide all others.
    lost = (flags["no_links"] | flags["unanchored"]).to_numpy()
    drawn = ~lost | lost.all()
    places = field.known.copy()
    places[field.unknowns[drawn]] = [shapes[at].modes[0].centre for at in np.flatnonzero(drawn)]
    two_views = field.dim == 3 and field.free[field.unknowns, -1].any()
    views = {"from above": [0, 1], "from the side": [0, 2]} if two_views else {"": [0, 1]}
    panels, few = [], count <= MAX_NAMED
    for title, plane in views.items():
        panel = map_panel(plane, title)
        opacity = float(np.clip(40 / max(len(field.edges), 1), 0.2, 0.5))
        panel.lines(places[_strided(field.edges, MAX_LINKS)][..., plane], GREY, 0.7, opacity)
        _draw_regions(panel, belief, shapes, colours, drawn, plane)
        _draw_suspects(panel, diagnosis, places[:, plane])
        ties = np.stack([truth, belief.mean], axis=1)[drawn][..., plane]
        panel.lines(ties[np.isfinite(ties).all(axis=(1, 2))], INK, 0.7 if few else 0.3)
        panel.markers(ties[:, 0], INK, "cross", 6 if few else 2, label="truth")
        owners, labels, modes = _mode_dots(belief, shapes, drawn, plane)
        for colour in _KINDS:
            panel.markers(modes[colours[owners] == colour], colour, size=5 if few else 2)
        draw_anchors_and_names(panel, field, plane, labels * few, modes[: len(modes) * few])
        panels.append(panel)
    size = fitted_size(panels[0], 500 if two_views else 740 if few else 980)
    return Drawing(panels, size, len(panels), alarm(belief.converged))


def alarm(converged: bool) -> str:
    return "" if converged else "not converged"


def _strided(rows: np.ndarray, limit: int) -> np.ndarray:
    return rows[:: max(-(-len(rows) // limit), 1)]


def map_panel(plane: list[int], title: str = "") -> Panel:
    return Panel(f"{AXES[plane[0]]} (m)", f"{AXES[plane[1]]} (m)", title, to_scale=True)


def fitted_size(panel: Panel, width: float) -> tuple[float, float]:
    """As tall as the site's shape asks, within reason."""
    across, up = panel.extent()[1]
    return width, width * float(np.clip(up / across, 0.45, 1.1))


def _draw_regions(
    panel: Panel, belief: Posterior, shapes: list[Shape], colours: np.ndarray, drawn: Bools, plane: list[int]
) -> None:
    odd = np.array([shape.ring or len(shape.modes) > 1 for shape in shapes]) & drawn
    few = len(shapes) <= MAX_NAMED
    traced = (
        np.array([not shape.gaussian for shape in shapes]) if few else odd & (np.cumsum(odd) <= MAX_TRACED)
    )
    draws = np.clip(TRACED_DRAWS // max(traced.sum(), 1), MIN_DRAWS, MAX_DRAWS) if few else MIN_DRAWS // 2
    clouds = thinned(belief.samples, int(draws))[..., plane]
    # Among many, a region of one piece is small on the page, and needs no fine mesh.
    plain_mesh = MESH_LINES if traced.sum() <= MAX_TRACED else MESH_LINES // 2
    for colour, label in _KINDS.items():
        own = drawn & (colours == colour)
        outlines = [
            region_outline(clouds[:, at], MESH_LINES if odd[at] else plain_mesh)
            if traced[at]
            else ellipse_outline(clouds[:, at], 48 if few else 16)
            for at in np.flatnonzero(own & (traced | ~odd))
        ]
        dots = thinned(clouds, CLOUD_DRAWS)[:, own & odd & ~traced].reshape(-1, 2)
        panel.markers(dots, colour, size=1.2, opacity=0.4, label=label)
        panel.regions(outlines, colour, 1.1 if few else 0.4, label)


def _mode_dots(
    belief: Posterior, shapes: list[Shape], drawn: Bools, plane: list[int]
) -> tuple[list[int], list[str], Floats]:
    """The node, label and place of each mode. The mean of two, or of a ring, is where the node is not."""
    owners, labels, places = [], [], []
    for at in np.flatnonzero(drawn).tolist():
        modes, name = shapes[at].modes, belief.nodes[at]
        # Modes one above the other coincide from above.
        gaps = np.ptp([mode.centre for mode in modes], axis=0)
        apart = gaps[plane].max() > 0.2 * gaps.max()
        for mode in modes if apart else modes[:1]:
            owners.append(at)
            labels.append(f"{shortened(name, 8)} ({mode.weight:.0%})" if apart else name)
            places.append(mode.centre[plane])
    return owners, labels, np.array(places)


def _draw_suspects(panel: Panel, diagnosis: Diagnosis, places: Floats) -> None:
    links, anchors = diagnosis.links, diagnosis.anchors
    ends = links.loc[links["suspect"], ["a", "b"]].to_numpy()
    panel.lines(places[_strided(ends, MAX_LINKS)], RED, 1.4 if len(ends) < 50 else 0.5, label="suspect link")
    panel.markers(places[anchors.index[anchors["suspect"]]], RED, "ring", 22, label="suspect anchor")


def draw_anchors_and_names(
    panel: Panel, field: Field, plane: list[int], names: list[str], at: Floats
) -> None:
    anchors, few = np.flatnonzero(field.is_anchor), len(field.names) <= MAX_NAMED
    panel.markers(field.known[anchors][:, plane], INK, "triangle", 8 if few else 4, label="anchor")
    named = anchors if few else anchors[:0]
    panel.names([*names, *(field.names[node] for node in named)], np.r_[at, field.known[named][:, plane]])


def _rows(field: Field, belief: Posterior, colours: np.ndarray, truth: Floats) -> Panel:
    """A map in one dimension: each node's density on a row of its own."""
    panel = Panel("x (m)", "node", rows=[shortened(name, 14) for name in belief.nodes])
    for row, colour in enumerate(colours):
        places, height = density_curve(belief.samples[:, row, 0])
        outline = [np.column_stack([places, row + 0.85 * height / height.max()])]
        panel.regions([outline], colour, label="belief" if colour == BLUE else _KINDS[colour])
    anchors, rows = field.known[field.is_anchor, 0], np.arange(len(colours))
    panel.markers(np.c_[anchors, np.full(len(anchors), -0.5)], INK, "triangle", 8, label="anchor")
    panel.markers(np.c_[belief.mean, rows], BLUE, label="mean")
    panel.markers(np.c_[truth, rows], INK, "cross", 6, label="truth")
    return panel


def flagged_figure(field: Field, belief: Posterior, nodes: list[str]) -> Drawing:
    """A panel for each of `nodes`, with the anchors that it hears."""
    panels = []
    for name in nodes:
        cloud = thinned(belief.samples[:, belief.nodes.index(name)], MAX_DRAWS // 2)
        plane = sorted(np.argsort(cloud.std(axis=0))[-2:].tolist())
        heard = field.neighbours(field.names.index(name))[0]
        panel = map_panel(plane, shortened(name, 20))
        panel.regions([region_outline(cloud[:, plane])], BLUE)
        panel.markers(thinned(cloud, CLOUD_DRAWS)[:, plane], BLUE, size=2)
        panel.markers(cloud.mean(axis=0)[None, plane], RED, "plus", 9, label="mean")
        anchors = field.known[heard[field.is_anchor[heard]]]
        panel.markers(anchors[:, plane], INK, "triangle", 6, label="anchor heard")
        panels.append(panel)
    return Drawing(panels, (250, 250), min(len(nodes), 4), alarm(belief.converged))


def misfit_figure(links: pd.DataFrame) -> Drawing:
    """Each reading against the estimated length of its link, a panel for each kind."""
    panels = []
    for name, rows in links.groupby("kind"):
        kind = KINDS[name]
        truth, unit = ("length", "m") if kind.is_radial else ("value", kind.unit)
        # Readings in another unit than their geometry show its law best as they are.
        label, shown = (
            (f"{name} ({kind.unit})", rows["reading"])
            if kind.calibration
            else (f"{name} − {truth} ({unit})", rows["range"] - rows["distance"])
        )
        panel, points = Panel(f"estimated {truth} ({unit})", label), np.c_[rows["distance"], shown]
        suspect, size = rows["suspect"].to_numpy(), 5 if len(rows) < 500 else 2.5 if len(rows) < 3000 else 1.3
        panel.markers(_strided(points[~suspect], MAX_LINKS), BLUE, size=size, opacity=0.6)
        panel.markers(points[suspect], RED, size=size)
        panels.append(panel)
    return Drawing(panels, (730 if len(panels) == 1 else 490, 320), len(panels))
