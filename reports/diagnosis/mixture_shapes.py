"""The modes and the 90% region of positions that are mixtures of Gaussians, at the pace of a live track."""

import math
from functools import cache
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from scipy import special

from cooploc.inference.jit import kernel
from cooploc.inference.tracking.filtering import HISTORIES
from cooploc.inference.tracking.kernels.forward import SHOWN
from cooploc.models.arrays import Floats, Ints
from cooploc.models.track import Mixtures
from cooploc.reports.diagnosis.modes import LIGHTEST_MODE, Mode, Shape
from cooploc.reports.scores.regions import NOMINAL

# Each component is integrated on this many points.
PROBES = 64
# In sd: components closer than the first, by their summed covariance, are one mode. A mode whose mean is
# further than the second from all its components is a ring or an arc.
TOUCHING, OFF_CLOUD = 3.0, 2.5
GAUSSIAN, LUMP, RING = range(3)
MOST = max(SHOWN, HISTORIES)
_SQUARED_RADII = tuple(float(special.chdtri(dim, 1 - NOMINAL)) for dim in (1, 2, 3))


class Described(NamedTuple):
    """By row. The first three are as in `Scores`."""

    levels: Floats
    sizes: Floats
    log_densities: Floats
    means: Floats
    covariances: Floats
    shapes: list[Shape]


@cache
def _probes() -> Floats:
    """(free axes - 1, probe, 3) standard normal points with evenly spread radii and directions."""
    probes, order = np.zeros((3, PROBES, 3)), np.arange(PROBES)
    height, turn = 2 * (order * math.sqrt(2) % 1) - 1, order * math.pi * (3 - math.sqrt(5))
    probes[0, :, 0], probes[1:, :, 0], probes[1:, :, 1] = (-1.0) ** order, np.cos(turn), np.sin(turn)
    probes[2, :, :2] *= np.sqrt(1 - height**2)[:, None]
    probes[2, :, 2] = height
    return probes * np.sqrt(special.chdtri(np.arange(1, 4)[:, None], (order + 0.5) / PROBES))[..., None]


@kernel(inner=True, allocates=False)
def _factor(first: Floats, second: Floats, axes: Ints, root: Floats) -> float:
    """Cholesky's factor of the mean of two covariances, on some axes. Returns its determinant."""
    volume = 1.0
    for j in range(len(axes)):
        for i in range(j, len(axes)):
            total = whole = (first[axes[i], axes[j]] + second[axes[i], axes[j]]) / 2
            for k in range(j):
                total -= root[i, k] * root[j, k]
            root[i, j] = math.sqrt(max(total, 1e-14 * whole)) if i == j else total / root[j, j]
        volume *= root[j, j]
    return volume


@kernel(inner=True, allocates=False)
def _squared(point: Floats, mean: Floats, axes: Ints, root: Floats) -> float:
    x = (point[axes[0]] - mean[axes[0]]) / root[0, 0]
    y = (point[axes[1]] - mean[axes[1]] - root[1, 0] * x) / root[1, 1] if len(axes) > 1 else 0.0
    z = (
        (point[axes[2]] - mean[axes[2]] - root[2, 0] * x - root[2, 1] * y) / root[2, 2]
        if len(axes) > 2
        else 0.0
    )
    return float(x * x + y * y + z * z)


@kernel(inner=True, allocates=False)
def _log_density(point: Floats, means: Floats, axes: Ints, roots: Floats, peaks: Floats) -> float:
    top, total = -math.inf, 0.0
    for each in range(len(means)):
        value = peaks[each] - _squared(point, means[each], axes, roots[each]) / 2
        total = total * math.exp(top - value) + 1 if value > top else total + math.exp(value - top)
        top = max(top, value)
    return top + math.log(total)


@kernel(inner=True, allocates=False)
def _above(heights: Floats, weights: Floats, level: float) -> float:
    """The mass of the probes where the log density exceeds a level."""
    total = 0.0
    for each in range(len(weights)):
        for probe in range(PROBES):
            total += weights[each] * (heights[each, probe] > level)
    return total / PROBES


@kernel(inner=True, allocates=False)
def _region(
    w: Floats,
    m: Floats,
    axes: Ints,
    roots: Floats,
    peaks: Floats,
    probes: Floats,
    heights: Floats,
    point: Floats,
) -> float:
    """The size of a mixture's 90% region. Fills `heights` with the log density at each component's probes."""
    low, high, size = math.inf, -math.inf, 0.0
    for each in range(len(w)):
        for probe in range(PROBES):
            for i in range(len(axes)):
                point[axes[i]] = m[each, axes[i]]
                for j in range(i + 1):
                    point[axes[i]] += roots[each, i, j] * probes[probe, j]
            heights[each, probe] = _log_density(point, m, axes, roots, peaks)
            low, high = min(low, heights[each, probe]), max(high, heights[each, probe])
    for _ in range(14):
        middle = (low + high) / 2
        low, high = (middle, high) if _above(heights, w, middle) >= NOMINAL else (low, middle)
    for each in range(len(w)):
        for probe in range(PROBES):
            size += w[each] / PROBES * math.exp(-heights[each, probe]) if heights[each, probe] > low else 0.0
    return size


@kernel(inner=True, allocates=False)
def _moments(w: Floats, m: Floats, c: Floats, labels: Ints, label: int, mean: Floats, cov: Floats) -> float:
    """Of the components with one label, and their weight."""
    total, first = 0.0, m[label]
    for i in range(len(mean)):
        total = mean[i] = 0.0
        for each in range(len(w)):
            share = w[each] * (labels[each] == label)
            total, mean[i] = total + share, mean[i] + share * (m[each, i] - first[i])
        mean[i] = first[i] + mean[i] / total
        for j in range(i + 1):
            entry = 0.0
            for each in range(len(w)):
                spread = c[each, i, j] + (m[each, i] - mean[i]) * (m[each, j] - mean[j])
                entry += w[each] * (labels[each] == label) * spread
            cov[i, j] = cov[j, i] = entry / total
    return total


@kernel
def _describe(
    rows: Ints, weights: Floats, means: Floats, covs: Floats, points: Floats, probes: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """(3, row) scores, the rows' moments, and for each mode its row, weight, form, centre and sd."""
    dim, last, found = means.shape[1], 0, 0
    scores, modes = np.empty((3, len(points))), np.empty((len(rows), 3 + 2 * dim))
    centres, spreads = np.empty((len(points), dim)), np.empty((len(points), dim, dim))
    roots, peaks, heights = np.empty((MOST + 1, 3, 3)), np.empty(MOST), np.empty((MOST, PROBES))
    point, spread, all_axes, labels = (
        np.empty(dim),
        np.empty((dim, dim)),
        np.empty(dim, np.int64),
        np.empty(MOST, np.int64),
    )
    for row in range(len(points)):
        first, free, volume = last, 0, 1.0
        while last < len(rows) and rows[last] == row:
            last += 1
        w, m, c, count = weights[first:last], means[first:last], covs[first:last], last - first
        for axis in range(dim):
            all_axes[free] = axis
            free += c[0, axis, axis] > 0
        axes = all_axes[:free]
        for each in range(count):
            volume, labels[each] = _factor(c[each], c[each], axes, roots[each]), 0
            peaks[each] = math.log(w[each] / volume) - free / 2 * math.log(2 * math.pi)
        _moments(w, m, c, labels, 0, centres[row], spreads[row])
        scores[2, row] = height = _log_density(points[row], m, axes, roots, peaks)
        if count == 1:
            half, radius = peaks[0] - height, math.sqrt(_SQUARED_RADII[free - 1])
            odd = math.erf(math.sqrt(half)) - (free == 3) * 2 * math.sqrt(half / math.pi) * math.exp(-half)
            scores[0, row] = 1 - math.exp(-half) if free == 2 else odd
            scores[1, row] = volume * radius**free * (2.0, math.pi, 4 * math.pi / 3)[free - 1]
        else:
            scores[1, row] = _region(w, m, axes, roots, peaks, probes[free - 1], heights, point)
            scores[0, row] = height if math.isnan(height) else _above(heights, w, height)
        for each in range(count):
            labels[each] = each
            for other in range(each):
                _factor(c[each], c[other], axes, roots[MOST])
                if _squared(m[each], m[other], axes, roots[MOST]) < 2 * TOUCHING**2:
                    old, new = max(labels[each], labels[other]), min(labels[each], labels[other])
                    for member in range(each + 1):
                        labels[member] = new if labels[member] == old else labels[member]
        for label in range(count):
            if labels[label] != label:
                continue
            weight, nearest, least = _moments(w, m, c, labels, label, point, spread), label, math.inf
            for each in range(count):
                squared = _squared(point, m[each], axes, roots[each])
                if labels[each] == label and squared < least:
                    nearest, least = each, squared
            modes[found, 0], modes[found, 1] = row, weight
            modes[found, 2] = GAUSSIAN if count == 1 else RING if least > OFF_CLOUD**2 else LUMP
            for axis in range(dim):
                modes[found, 3 + axis] = m[nearest, axis] if modes[found, 2] == RING else point[axis]
                modes[found, 3 + dim + axis] = math.sqrt(spread[axis, axis])
            found += weight >= LIGHTEST_MODE
    return scores, centres, spreads, modes[:found]


def describe(positions: Mixtures, points: Floats) -> Described:
    """`points` are (row, axis) places to rank, or NaN."""
    arrays = map(np.ascontiguousarray, (positions.weights, positions.means, positions.covs, points))
    scores, means, covariances, table = _describe(positions.rows, *arrays, _probes())
    found: list[list[tuple[float, float, Mode]]] = [[] for _ in range(len(points))]
    dim = points.shape[1]
    for entries, (row, weight, form) in zip(table, table[:, :3].tolist(), strict=True):
        found[int(row)].append((-weight, form, Mode(weight, entries[3 : 3 + dim], entries[3 + dim :])))
    shapes = [
        Shape(tuple(each[2] for each in own), any(each[1] == RING for each in own), own[0][1] == GAUSSIAN)
        for own in (sorted(each, key=itemgetter(0)) for each in found)
    ]
    return Described(scores[0], scores[1], scores[2], means, covariances, shapes)
