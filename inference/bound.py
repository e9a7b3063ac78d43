"""The Cramér–Rao bound: the least RMSE of an unbiased estimator, given which pairs are heard.

    J = Σ_links I(d_ij) · g_ij g_ijᵀ + the priors' information,    RMSE_i ≥ √tr (J⁻¹)_ii

g_ij is the gradient of the distance d_ij in the free coordinates, and I(d) is the Fisher information of
a link's readings about its length. The area and the detection model are left out, so an estimator that
uses them can do better.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cooploc.models.arrays import Floats, distance_between
from cooploc.models.errors import InputError
from cooploc.models.field import Field
from cooploc.models.readings.noise import TINY_DISTANCE, Noise

# I(d) is integrated at this many distances, over readings at these multiples of their scatter.
KNOTS, _READINGS = 64, np.sinh(np.linspace(-7.0, 7.0, 4001))
# Keeps J, scaled to a unit diagonal, invertible. A variance that depends on it is really infinite.
RIDGE = 1e-12
_COLUMNS_AT_ONCE = 256


def cramer_rao(field: Field, positions: Floats) -> Floats:
    """(unknown node,) the bound in metres at (node, axis) positions; infinite where J is singular."""
    if positions.shape != field.known.shape or not np.isfinite(positions).all():
        raise InputError(f"the bound needs finite positions of all nodes, in the shape {field.known.shape}")
    lengths = distance_between(*positions[field.edges.T])
    per_link = np.zeros(len(field.edges))
    for channel in field.channels:
        per_link[channel.edges] += range_information(channel.noise, lengths[channel.edges])
    gradients = distance_gradients(field, positions)
    information = gradients.T @ sparse.diags_array(per_link) @ gradients + _prior_information(field)
    variances = np.zeros(field.free.shape)
    variances[field.free] = _inverse_diagonal(information)
    return np.sqrt(variances.sum(axis=1))[field.unknowns]


def range_information(noise: Noise, distance: Floats) -> Floats:
    """I(d) = 4 ∫ (∂√p(reading | d) / ∂d)² d reading, a form that needs no division by p."""
    distance = np.maximum(distance, 1e3 * TINY_DISTANCE)
    knots = np.unique(distance)
    if not len(knots):
        return distance
    if len(knots) > KNOTS:
        knots = np.geomspace(knots[0], knots[-1], KNOTS)
    samples = noise.sample(np.tile(knots, (200, 1)), np.random.default_rng(0))
    low, middle, high = np.quantile(samples, [0.1, 0.5, 0.9], axis=0)
    readings = middle + (high - low) / 2 * _READINGS[:, None]
    step = 0.005 * noise.spread(knots)
    with np.errstate(all="ignore"):
        below, above = (
            np.nan_to_num(np.exp(noise.log_likelihood(readings, knots + shift) / 2))
            for shift in (-step, step)
        )
    information = np.trapezoid(((above - below) / step) ** 2, readings, axis=0)
    return np.exp(np.interp(np.log(distance), np.log(knots), np.log(np.maximum(information, 1e-300))))


def distance_gradients(field: Field, layout: Floats) -> sparse.csr_array:
    """(edge, free coordinate) the gradient of each link's length."""
    first, second = field.edges.T
    lengths = np.maximum(distance_between(layout[first], layout[second]), TINY_DISTANCE)
    units = (layout[first] - layout[second]) / lengths[:, None]
    columns = (np.cumsum(field.free) - 1).reshape(field.free.shape)[field.edges]
    rows = np.broadcast_to(np.arange(len(units))[:, None, None], columns.shape)
    free = field.free[field.edges]
    entries = np.stack([units, -units], axis=1)[free]
    return sparse.csr_array((entries, (rows[free], columns[free])), shape=(len(units), field.free.sum()))


def _prior_information(field: Field) -> sparse.csr_array:
    """A mixture has at most the mean information of its components, so the bound stays a bound."""
    blocks = [
        np.zeros((prior.free.sum(),) * 2)
        if prior.mixture is None
        else np.tensordot(prior.mixture.weights, np.linalg.inv(prior.mixture.covariances), 1)
        for prior in field.priors.values()
    ]
    return sparse.csr_array(sparse.block_diag([sparse.coo_array(block) for block in blocks]))


def _inverse_diagonal(information: sparse.csr_array) -> Floats:
    diagonal, size = information.diagonal(), information.shape[0]
    scales = sparse.diags_array(np.where(diagonal > 0, diagonal, 1.0) ** -0.5)
    factor = splu(sparse.csc_array(scales @ information @ scales + RIDGE * sparse.eye_array(size)))
    variances = np.empty(size)
    for start in range(0, size, _COLUMNS_AT_ONCE):
        columns = factor.solve(np.eye(size, min(_COLUMNS_AT_ONCE, size - start), -start))
        own = columns.diagonal(-start)
        from_ridge = RIDGE * (columns**2).sum(axis=0)
        variances[start : start + len(own)] = np.where(from_ridge > 0.01 * own, np.inf, own)
    return variances * scales.diagonal() ** 2
