"""The Cramér–Rao bound: the least RMSE of an unbiased estimator, given which pairs are heard.

    J = Σ_links I(g) · ∇g ∇gᵀ + the priors' information,    RMSE_i ≥ √tr (J⁻¹)_ii

g is a link's geometry, such as its length, ∇g is its gradient in the free coordinates, and I(g) is the
Fisher information of the reading about it. Unknown headings and times of sending are further unknowns. The
area and the detection model are left out, so an estimator that uses them can do better.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cooploc.models.arrays import Floats
from cooploc.models.channel import Channel
from cooploc.models.errors import InputError
from cooploc.models.field import Field
from cooploc.models.readings import KINDS
from cooploc.models.readings.kind import Kind
from cooploc.models.readings.noise import TINY_DISTANCE, Noise

# I(g) is integrated at this many values of g, over readings at these multiples of their scatter.
KNOTS, _READINGS = 64, np.sinh(np.linspace(-7.0, 7.0, 4001))
# Keeps J, scaled to a unit diagonal, invertible. A variance that depends on it is really infinite.
RIDGE = 1e-12
_COLUMNS_AT_ONCE = 256


def cramer_rao(field: Field, positions: Floats) -> Floats:
    """(unknown node,) the bound in metres at (node, axis) positions; infinite where J is singular."""
    if positions.shape != field.known.shape or not np.isfinite(positions).all():
        raise InputError(f"the bound needs finite positions of all nodes, in the shape {field.known.shape}")
    information = _prior_information(field)
    information.resize((field.free.sum() + offset_count(field),) * 2)
    for channel in field.channels:
        gradients = sparse.hstack(
            [geometry_gradients(field, channel, positions), offset_columns(field, channel)]
        )
        per_link = reading_information(KINDS[channel.kind], channel.noise, channel.geometry(positions))
        if channel.sd is not None:  # exact for Gaussian noise
            per_link *= (KINDS[channel.kind].spread(channel.noise, channel.nominal) / channel.spreads) ** 2
        information = information + gradients.T @ sparse.diags_array(per_link) @ gradients
    variances = np.zeros(field.free.shape)
    variances[field.free] = _inverse_diagonal(information)[: field.free.sum()]
    return np.sqrt(variances.sum(axis=1))[field.unknowns]


def reading_information(kind: Kind, noise: Noise, geometry: Floats) -> Floats:
    """I(g) = 4 ∫ (∂√p(reading | g) / ∂g)² d reading, a form that needs no division by p."""
    # Information often goes as a power of a distance, which is a straight line between logarithms.
    scaled = np.log(np.maximum(geometry, 1e3 * TINY_DISTANCE)) if kind.is_radial else geometry
    places = np.unique(scaled)
    places = np.linspace(places[0], places[-1], KNOTS) if len(places) > KNOTS else places
    knots = np.exp(places) if kind.is_radial else places
    errors = kind.difference(noise.sample(np.tile(knots, (200, 1)), np.random.default_rng(0)), knots)
    low, middle, high = np.quantile(errors, [0.1, 0.5, 0.9], axis=0)
    half_turn = (kind.period or np.inf) / 2
    readings = knots + middle + np.clip((high - low) / 2 * _READINGS[:, None], -half_turn, half_turn)
    step = 0.005 * kind.spread(noise, knots)
    with np.errstate(all="ignore"):
        below, above = (
            np.nan_to_num(np.exp(noise.log_likelihood(readings, knots + shift) / 2))
            for shift in (-step, step)
        )
    information = np.trapezoid(((above - below) / step) ** 2, readings, axis=0)
    return np.exp(np.interp(scaled, places, np.log(np.maximum(information, 1e-300))))


def geometry_gradients(field: Field, channel: Channel, layout: Floats) -> sparse.csr_array:
    """(link, free coordinate) the gradient of what each of a channel's readings measures."""
    nodes, free = channel.nodes, field.free[channel.nodes]
    entries = KINDS[channel.kind].gradients(layout[nodes])[free]
    columns = (np.cumsum(field.free) - 1).reshape(field.free.shape)[nodes][free]
    return sparse.csr_array((entries, (np.nonzero(free)[0], columns)), shape=(len(nodes), field.free.sum()))


def offset_count(field: Field) -> int:
    return sum(len(links) for channel in field.channels for links in channel.grouped)


def offset_columns(field: Field, channel: Channel) -> sparse.csr_array:
    """(link, offset) which of all the field's unknown offsets each of a channel's readings has."""
    groups = np.full(len(channel.values), -1) if channel.groups is None else channel.groups
    earlier = offset_count(replace(field, channels=field.channels[: field.channels.index(channel)]))
    links, shape = np.flatnonzero(groups >= 0), (len(groups), offset_count(field))
    return sparse.csr_array((np.ones(len(links)), (links, earlier + groups[links])), shape=shape)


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
