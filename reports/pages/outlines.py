"""The shapes that stand for a cloud of draws in a figure."""

from typing import Any

import numpy as np
from contourpy import contour_generator

from cooploc.models.arrays import Bools, Floats
from cooploc.reports.scores.regions import NOMINAL, Regions

# Closed (point, 2) borders. Those of holes run the other way round.
Outline = list[Floats]

# Beyond this many nodes, names would hide a map, and tracing every region would be slow.
MAX_NAMED = 80
# Mesh lines across a cloud of draws, half of them even and half at its quantiles.
MESH_LINES = 90
# The third mixed moment of a standardised cloud, beyond which an ellipse visibly misfits it.
MAX_BEND = 0.15
# The half-axes of a Gaussian's 90% ellipse, in standard deviations.
RADIUS = float(np.sqrt(-2 * np.log(1 - NOMINAL)))


def region_outline(points: Floats, lines: int = MESH_LINES) -> Outline:
    """The border of the 90% highest-density region of (draw, 2) points."""
    if (np.ptp(points, axis=0) == 0).any():
        return [np.quantile(points, [(1 - NOMINAL) / 2, (1 + NOMINAL) / 2], axis=0)]
    # A mesh along the cloud's own axes, and dense where it is, resolves thin arcs and small far modes.
    centre = points.mean(axis=0)
    turn = np.linalg.eigh(np.cov(points.T))[1]
    regions = Regions.of(points)
    # The region of a few draws can reach well beyond them.
    for margin in (0.1, 0.5, 2.0):
        along = np.meshgrid(*(_mesh_lines(values, lines, margin) for values in ((points - centre) @ turn).T))
        mesh = np.stack(along, axis=-1) @ turn.T + centre
        levels = regions.level(mesh)
        if min(levels[[0, -1]].min(), levels[:, [0, -1]].min()) > NOMINAL:
            break
    tracer = contour_generator(mesh[..., 0], mesh[..., 1], levels, fill_type="OuterOffset")
    pieces: Any = tracer.filled(-1.0, NOMINAL)
    return [ring for piece, starts in zip(*pieces, strict=True) for ring in np.split(piece, starts[1:-1])]


def _mesh_lines(values: Floats, lines: int, margin: float) -> Floats:
    span = max(np.ptp(values), 1e-8)
    even = np.linspace(values.min() - margin * span, values.max() + margin * span, lines // 2)
    dense = np.quantile(values, 0.5 - 0.5 * np.cos(np.linspace(0, np.pi, lines // 2)))
    gaps = np.flatnonzero(np.diff(dense) > span / 10)
    return np.unique(np.r_[even, dense, dense[gaps] + span / 500, dense[gaps + 1] - span / 500])


def are_bent(clouds: Floats) -> Bools:
    """Whether each of (draw, cloud, 2) is a crescent or a wedge. Its axes alone can look Gaussian."""
    centred = (clouds - clouds.mean(axis=0)).swapaxes(0, 1)
    along = centred @ np.linalg.eigh(centred.swapaxes(1, 2) @ centred)[1]
    along /= np.maximum(along.std(axis=1, keepdims=True), 1e-300)
    return np.abs((along**2 * along[..., ::-1]).mean(axis=1)).max(axis=1) > MAX_BEND


def ellipse_outline(points: Floats, corners: int = 48) -> Outline:
    """The same for a Gaussian cloud, at a small part of the cost."""
    return list(ellipses(points.mean(axis=0)[None], np.cov(points.T)[None], corners))


def ellipses(means: Floats, covariances: Floats, corners: int = 32) -> Floats:
    """(ellipse, corner, 2) borders of the 90% regions of Gaussians."""
    variances, turns = np.linalg.eigh(covariances)
    turns[:, :, 0] *= np.linalg.det(turns)[:, None]
    stretch = turns * RADIUS * np.sqrt(np.maximum(variances, 0.0))[:, None]
    angles = np.linspace(0, 2 * np.pi, corners + 1)
    return means[:, None] + np.column_stack([np.cos(angles), np.sin(angles)]) @ stretch.swapaxes(1, 2)


def density_curve(values: Floats) -> tuple[Floats, Floats]:
    """Places along one axis, and the density there, which ends at zero."""
    density, borders = np.histogram(values, 40, density=bool(np.ptp(values) > 0))
    return np.r_[borders[0], (borders[1:] + borders[:-1]) / 2, borders[-1]], np.r_[0, density, 0]


def open_corners(places: Floats) -> Floats:
    """(place, 2) signs of the direction that faces away from the nearest other place, for a name."""
    gaps = places[:, None] - places
    distances = np.linalg.norm(gaps, axis=2) + np.diag(np.full(len(places), np.inf))
    return np.where(gaps[np.arange(len(places)), distances.argmin(axis=1)] >= 0, 1.0, -1.0)
