"""Compiled Gaussian mixtures in up to three dimensions, fitted by expectation–maximisation (EM).

Points always have three columns. Unused ones are zero, and have unit variance in every component.
"""

import math
from typing import NamedTuple

import numpy as np

from cooploc.inference.jit import kernel
from cooploc.models.arrays import Floats

# Keeps covariances invertible, in units of the whole cloud's variance.
RIDGE = 1e-12
# A component this many nats below a point's best one has no share in it.
NEGLIGIBLE = 10.0
# The halves of a Gaussian lie √(2/π) standard deviations from its mean.
HALF_OFFSET = math.sqrt(2 / math.pi)


class Components(NamedTuple):
    counts: Floats  # (component,) effective draws
    means: Floats  # (component, 3)
    covariances: Floats  # (component, 3, 3)


def split(parts: Components, directions: Floats, least: float) -> Components:
    """Cut each component of at least `least` draws in two, across its (component, 3) direction."""
    counts, means, covariances = parts
    along = np.einsum("kij,kj->ki", covariances, directions)
    step = HALF_OFFSET * along / np.sqrt((along * directions).sum(axis=1, keepdims=True))
    big = counts >= least
    step[~big] = 0.0
    counts, covariances = np.where(big, counts / 2, counts), covariances - step[:, None] * step[..., None]
    return Components(
        np.concatenate([counts, counts[big]]),
        np.concatenate([means + step, (means - step)[big]]),
        np.concatenate([covariances, covariances[big]]),
    )


@kernel(fastmath=True)
def _tabulate(counts: Floats, means: Floats, covariances: Floats) -> Floats:
    """(10, component): the mean, the inverse Cholesky factor's recurrence, and the log height."""
    table, total = np.empty((10, len(counts))), 0.0
    for count in counts:
        total += count
    for k in range(len(counts)):
        c = covariances[k]
        a = 1 / math.sqrt(max(c[0, 0], RIDGE))
        yx, zx = c[1, 0] * a, c[2, 0] * a
        b = 1 / math.sqrt(max(c[1, 1] - yx * yx, RIDGE))
        zy = (c[2, 1] - zx * yx) * b
        d = 1 / math.sqrt(max(c[2, 2] - zx * zx - zy * zy, RIDGE))
        height = math.log(counts[k] / total * a * b * d) if counts[k] > 0 else -1e300
        for row, value in enumerate((means[k, 0], means[k, 1], means[k, 2], a, yx, b, zx, zy, d, height)):
            table[row, k] = value
    return table


@kernel(fastmath=True, inline="always")
def _shares(table: Floats, x: float, y: float, z: float, shares: Floats) -> tuple[float, float]:
    """Fill in each component's density at a point, over the largest. Return its log, and their sum."""
    best, total = -1e300, 0.0
    for k in range(len(shares)):
        u = (x - table[0, k]) * table[3, k]
        v = (y - table[1, k] - table[4, k] * u) * table[5, k]
        w = (z - table[2, k] - table[6, k] * u - table[7, k] * v) * table[8, k]
        shares[k] = table[9, k] - 0.5 * (u * u + v * v + w * w)
        best = max(best, shares[k])
    for k in range(len(shares)):
        shares[k] = math.exp(shares[k] - best) if shares[k] >= best - NEGLIGIBLE else 0.0
        total += shares[k]
    return best, total


@kernel(fastmath=True)
def log_mixture(points: Floats, counts: Floats, means: Floats, covariances: Floats) -> Floats:
    """The log density at (point, 3) points, without the factor (2π)^(−dim/2)."""
    table, shares, values = (
        _tabulate(counts, means, covariances),
        np.empty(len(counts)),
        np.empty(len(points)),
    )
    for i in range(len(points)):
        best, total = _shares(table, points[i, 0], points[i, 1], points[i, 2], shares)
        values[i] = best + math.log(total)
    return values


@kernel(fastmath=True)
def improve(
    points: Floats, weights: Floats, counts: Floats, means: Floats, covariances: Floats, dim: int, steps: int
) -> None:
    """Take EM steps in place. A component with too few draws for a covariance keeps its last one."""
    shares = np.empty(len(counts))
    for _ in range(steps):
        table, sums = _tabulate(counts, means, covariances), np.zeros((len(counts), 4, 4))
        for i in range(len(points)):
            scale = weights[i] / _shares(table, points[i, 0], points[i, 1], points[i, 2], shares)[1]
            for k in range(len(counts)):
                if shares[k] > 0:
                    # Moments about the old mean lose no digits on tiny, distant modes.
                    x, y, z = (
                        points[i, 0] - table[0, k],
                        points[i, 1] - table[1, k],
                        points[i, 2] - table[2, k],
                    )
                    share = scale * shares[k]
                    for row, value in enumerate((x, y, z)):
                        sums[k, row, 0] += share * value * x
                        sums[k, row, 1] += share * value * y
                        sums[k, row, 2] += share * value * z
                        sums[k, row, 3] += share * value
                    sums[k, 3, 3] += share
        for k in range(len(counts)):
            count = counts[k] = sums[k, 3, 3]
            for row in range(dim if count > 1e-9 else 0):
                means[k, row] += sums[k, row, 3] / count
                for column in range(dim if count > dim + 2 else 0):
                    moment = sums[k, row, column] - sums[k, row, 3] * sums[k, column, 3] / count
                    covariances[k, row, column] = moment / count + (RIDGE if row == column else 0.0)
