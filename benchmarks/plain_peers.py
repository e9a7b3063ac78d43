"""Point estimates in plain SciPy. They get the anchors, the links and the area, but no priors or silence."""

from functools import partial

import numpy as np
from scipy import optimize

from cooploc.inference.mds import mds_start
from cooploc.models.arrays import Floats, distance_between
from cooploc.models.field import Field


def centroid(field: Field) -> Floats:
    """Each node at the mean of its neighbours, weighted by one over the range that their link suggests."""
    weights = np.zeros((len(field.names),) * 2)
    weights[tuple(field.edges.T)] = 1 / np.maximum(field.ranges, 1e-3) ** 2
    weights += weights.T
    layout, free = np.where(field.free, field.area.mean(axis=1), field.known), field.free
    for _ in range(2000):
        layout[free] = (weights @ layout / weights.sum(axis=1, keepdims=True))[free]
    return layout


def _fit(field: Field, residuals, extra: list[float], scale: float) -> Floats:
    """Huber least squares inside the area, from the better of two starts."""
    low, high = field.bounds[field.free].T
    limits = [np.append(low, [-np.inf] * len(extra)), np.append(high, [np.inf] * len(extra))]

    def placed(values: Floats) -> Floats:
        layout = field.known.copy()
        layout[field.free] = values[: len(low)]
        return layout

    def cost(values: Floats) -> Floats:
        return residuals(distance_between(*placed(values)[field.edges.T]) + 1e-6, *values[len(low) :])

    starts = (
        np.append(np.clip(each(field)[field.free], low + 1e-6, high - 1e-6), extra)
        for each in (mds_start, centroid)
    )
    fits = (
        optimize.least_squares(cost, each, bounds=limits, loss="huber", f_scale=scale, max_nfev=100)
        for each in starts
    )
    return placed(min(fits, key=lambda fit: fit.cost).x)


def huber(field: Field, offset: bool) -> Floats:
    ranges = field.channels[0].values
    return _fit(field, lambda lengths, shift=0.0: lengths + shift - ranges, [0.0] * offset, 0.15)


def path_loss(field: Field) -> Floats:
    powers = field.channels[0].values
    return _fit(
        field, lambda lengths, p0, n: p0 - 10 * n * np.log10(lengths) - powers, [powers.max(), 2.5], 6.0
    )


PEERS = {
    "range": {
        "Huber": partial(huber, offset=False),
        "Huber with offset": partial(huber, offset=True),
        "centroid": centroid,
    },
    "rss": {"path-loss fit": path_loss, "centroid": centroid},
}
