"""The one density estimate behind every region, log score and divergence.

A node's draws are dealt into two halves, and a Gaussian mixture is fitted to each. The number of
components doubles for as long as that predicts the other half better, so a Gaussian cloud gets one, a
thin ring gets dozens, and there is no bandwidth to choose. The estimate is the mean of the two fits.

Copies of a draw become one weighted draw, and the halves are made of runs of consecutive draws. Neither
resampling nor a Markov chain can then put the same information on both sides.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cooploc.models.arrays import Bools, Floats
from cooploc.models.errors import InputError
from cooploc.reports.scores.mixtures import RIDGE, Components, improve, log_mixture, split

MOST_DOUBLINGS = 7
# What a component must gain, in nats. Without a price, hard walls attract dozens that mostly add noise.
COMPONENT_PRICE = 0.003
EM_STEPS = 6
# A component is cut only if it has this many draws for each axis, and as many again.
DRAWS_TO_SPLIT = 4
RUNS = 32
# More draws than this are thinned: they would add time, and little accuracy.
MOST_DRAWS = 16_000
# The weight of a Cauchy tail, which keeps the log density moderate far from every draw.
TAIL_WEIGHT = 1e-4
# Coordinates that differ by less than this share of their size differ only by rounding.
ROUNDING = 1e-13


class Half(NamedTuple):
    """A mixture fitted to one half of the draws, and the draws that it has not seen."""

    parts: Components
    held_out: Floats  # (draw, 3) in whitened coordinates
    weights: Floats


@dataclass(frozen=True, eq=False)
class Density:
    """One node's density over its free axes."""

    free: Bools  # (axis,)
    centre: Floats  # (free axis,)
    whitener: Floats  # (free axis, 3): takes the cloud to unit covariance, padded with zeros
    log_volume: float  # of a unit cube of whitened coordinates
    halves: tuple[Half, ...]

    @property
    def dim(self) -> int:
        return len(self.centre)

    def whiten(self, points: Floats) -> Floats:
        return (points.reshape(-1, len(self.free))[:, self.free] - self.centre) @ self.whitener

    def log_density(self, points: Floats) -> Floats:
        """At (..., axis) points, per metre of each free axis."""
        white = self.whiten(points)
        values = np.logaddexp.reduce([log_white(half.parts, white, self.dim) for half in self.halves])
        return (values - math.log(len(self.halves)) - self.log_volume).reshape(points.shape[:-1])


def free_axes(draws: Floats) -> Bools:
    """The axes along which (draw, axis) draws vary. All of them if the draws are a single point."""
    varies = np.ptp(draws, axis=0) > ROUNDING * np.abs(draws[0])
    return varies if varies.any() else ~varies


def distinct(draws: Floats) -> tuple[Floats, Floats]:
    """The different draws, in order of first appearance, with weights that sum to their effective number."""
    order = np.argsort(draws[:, 0], kind="stable")
    if (np.diff(draws[order, 0]) != 0).all():
        return draws, np.ones(len(draws))
    order = np.lexsort(draws.T)
    starts = np.flatnonzero(np.r_[True, (np.diff(draws[order], axis=0) != 0).any(axis=1)])
    copies = np.zeros(len(draws))
    copies[order[starts]] = np.diff(np.r_[starts, len(draws)])
    return draws[copies > 0], copies[copies > 0] * (len(draws) / (copies @ copies))


def fit_density(draws: Floats, free: Bools | None = None) -> Density:
    """Estimate the density of one node's (draw, axis) draws, by default over the axes that vary."""
    if not len(draws) or not np.isfinite(draws).all():
        raise InputError("only finite draws can be scored, and there must be at least one")
    draws = np.asarray(draws[:: math.ceil(len(draws) / MOST_DRAWS)], dtype=float)
    free = free_axes(draws) if free is None else free
    points, weights = distinct(draws[:, free])
    dim = points.shape[1]
    centre = points[0] + weights @ (points - points[0]) / weights.sum()
    centred = points - centre
    variances, axes = np.linalg.eigh((weights * centred.T) @ centred / weights.sum())
    # The floor of a nanometre gives a collapsed cloud a density too.
    spreads = np.sqrt(np.maximum(variances, max(1e-15 * variances.max(), 1e-18)))
    whitener = np.zeros((dim, 3))
    whitener[:, :dim] = axes / spreads
    halves = _cross_fit(centred @ whitener, weights, spreads / spreads.max())
    return Density(free, centre, whitener, float(np.log(spreads).sum()), halves)


def log_white(parts: Components, points: Floats, dim: int) -> Floats:
    """A mixture's log density in whitened coordinates, with its tail."""
    body = log_mixture(points, *parts) + math.log1p(-TAIL_WEIGHT) - dim / 2 * math.log(2 * math.pi)
    power = (dim + 1) / 2
    height = math.log(TAIL_WEIGHT) + math.lgamma(power) - power * math.log(math.pi)
    return np.logaddexp(body, height - power * np.log1p(np.einsum("ij,ij->i", points, points)))


def _cross_fit(points: Floats, weights: Floats, spreads: Floats) -> tuple[Half, ...]:
    dim = len(spreads)
    first = np.arange(len(points)) // max(len(points) // RUNS, 1) % 2 == 0
    if min(weights[first].sum(), weights[~first].sum()) <= dim + 3:
        return (Half(_predictive(_standard(weights.sum()), dim), points, weights),)
    sides = [(points[side], weights[side]) for side in (first, ~first)]
    fits = [_standard(1.0), _standard(1.0)]
    best: tuple[Half, ...] = ()
    best_score = -math.inf
    for doubling in range(MOST_DOUBLINGS + 1):
        for index, side in enumerate(sides):
            parts = fits[index]
            if doubling:
                across = _least_gaussian(*side, dim) if doubling == 1 else _longest(parts, spreads)
                parts = split(parts, across, DRAWS_TO_SPLIT * (dim + 1))
            improve(*side, *parts, dim, EM_STEPS if doubling else 1)
            fits[index] = Components(*(values[parts.counts > 1e-3] for values in parts))
        halves = tuple(
            Half(_predictive(fit, dim), *side) for fit, side in zip(fits, sides[::-1], strict=True)
        )
        score = sum(half.weights @ log_white(half.parts, half.held_out, dim) for half in halves)
        score = score / weights.sum() - COMPONENT_PRICE * 2**doubling
        if score > best_score:
            best, best_score = halves, score
        elif doubling >= max(dim, 2):  # a ring or a shell gains little until it is cut along every axis
            break
    return best


def _standard(count: float) -> Components:
    return Components(np.array([count]), np.zeros((1, 3)), np.eye(3)[None])


def _predictive(parts: Components, dim: int) -> Components:
    """Widen each covariance by the factor that best predicts new draws from so few old ones."""
    counts = np.maximum(parts.counts, dim + 4)
    covariances = parts.covariances.copy()
    covariances[:, :dim, :dim] *= ((counts + 1) / (counts - dim - 2))[:, None, None]
    return Components(parts.counts.copy(), parts.means.copy(), covariances)


def _least_gaussian(points: Floats, weights: Floats, dim: int) -> Floats:
    """The direction whose kurtosis is farthest from a Gaussian's. Separate modes lie along it."""
    used = points[:, :dim]
    values, vectors = np.linalg.eigh((weights * (used**2).sum(axis=1) * used.T) @ used / weights.sum())
    return np.pad(vectors[:, np.abs(values - dim - 2).argmax()], (0, 3 - dim))[None]


def _longest(parts: Components, spreads: Floats) -> Floats:
    """Each component's longest axis in metres, as a direction in whitened coordinates."""
    scale = np.zeros(3)
    scale[: len(spreads)] = np.maximum(spreads, RIDGE)
    return np.linalg.eigh(parts.covariances * scale * scale[:, None])[1][..., -1] * scale
