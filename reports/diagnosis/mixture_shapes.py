"""The modes and the 90% region of positions that are mixtures of Gaussians, at the pace of a live track."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from cooploc.inference.jit import kernel
from cooploc.models.arrays import Floats, Ints
from cooploc.models.track import Mixtures
from cooploc.reports.diagnosis.modes import LIGHTEST_MODE, Mode, Shape
from cooploc.reports.scores.regions import NOMINAL

# Each component is integrated on this many points.
PROBES = 64
# In sd: components closer than the first, by their summed covariance, are one mode. A mode whose mean is
# further than the second from all its components is a ring or an arc.
TOUCHING, OFF_CLOUD = 3.0, 2.5
_SQUARED_RADII = tuple(float(special.chdtri(dim, 1 - NOMINAL)) for dim in (1, 2, 3))


class Regions(NamedTuple):
    """By row, as in `Scores`; and by component."""

    levels: Floats
    sizes: Floats
    log_densities: Floats
    modes: Ints  # the first component of the same mode
    off_cloud: Floats  # how many sd the mean of its mode is from it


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


@kernel
def _measure(
    starts: Ints, weights: Floats, means: Floats, covs: Floats, points: Floats, probes: Floats, found: Regions
) -> None:
    most, dim = 1, means.shape[1]
    for row in range(len(points)):
        most = max(most, starts[row + 1] - starts[row])
    roots, peaks, heights = np.empty((most + 1, 3, 3)), np.empty(most), np.empty((most, PROBES))
    point, all_axes = np.empty(dim), np.empty(dim, np.int64)
    for row in range(len(points)):
        first, last, free = starts[row], starts[row + 1], 0
        w, m, c, count, modes = (
            weights[first:last],
            means[first:last],
            covs[first:last],
            last - first,
            found.modes[first:last],
        )
        for axis in range(dim):
            all_axes[free] = axis
            free += c[0, axis, axis] > 0
        axes, volume = all_axes[:free], 1.0
        for each in range(count):
            volume, modes[each] = _factor(c[each], c[each], axes, roots[each]), first + each
            peaks[each] = math.log(w[each] / volume) - free / 2 * math.log(2 * math.pi)
        found.log_densities[row] = _log_density(points[row], m, axes, roots, peaks)
        if count == 1:
            half, radius = peaks[0] - found.log_densities[row], math.sqrt(_SQUARED_RADII[free - 1])
            odd = math.erf(math.sqrt(half)) - (free == 3) * 2 * math.sqrt(half / math.pi) * math.exp(-half)
            found.levels[row] = 1 - math.exp(-half) if free == 2 else odd
            found.sizes[row] = volume * radius**free * (2.0, math.pi, 4 * math.pi / 3)[free - 1]
            continue
        low, high = math.inf, -math.inf
        for each in range(count):
            for probe in range(PROBES):
                for i in range(free):
                    point[axes[i]] = m[each, axes[i]]
                    for j in range(i + 1):
                        point[axes[i]] += roots[each, i, j] * probes[free - 1, probe, j]
                heights[each, probe] = _log_density(point, m, axes, roots, peaks)
                low, high = min(low, heights[each, probe]), max(high, heights[each, probe])
        for _ in range(14):
            middle = (low + high) / 2
            low, high = (middle, high) if _above(heights, w, middle) >= NOMINAL else (low, middle)
        found.sizes[row] = 0.0
        for each in range(count):
            for probe in range(PROBES):
                if heights[each, probe] > low:
                    found.sizes[row] += w[each] / PROBES * math.exp(-heights[each, probe])
        level = found.log_densities[row]
        found.levels[row] = level if math.isnan(level) else _above(heights, w, level)
        for each in range(count):
            for other in range(each):
                _factor(c[each], c[other], axes, roots[most])
                if _squared(m[each], m[other], axes, roots[most]) < 2 * TOUCHING**2:
                    old, new = max(modes[each], modes[other]), min(modes[each], modes[other])
                    for member in range(count):
                        modes[member] = new if modes[member] == old else modes[member]
        for each in range(count):
            for axis in range(dim):
                total = point[axis] = 0.0
                for other in range(count):
                    share = w[other] * (modes[other] == modes[each])
                    total, point[axis] = total + share, point[axis] + share * m[other, axis]
                point[axis] /= total
            found.off_cloud[first + each] = math.sqrt(_squared(point, m[each], axes, roots[each]))


def find_regions(positions: Mixtures, points: Floats) -> Regions:
    """`points` are (row, axis) places to rank, or NaN."""
    count = len(positions.rows)
    levels, sizes, log_densities = np.empty((3, len(points)))
    found = Regions(levels, sizes, log_densities, np.empty(count, np.int64), np.zeros(count))
    arrays = map(np.ascontiguousarray, (positions.weights, positions.means, positions.covs, points))
    _measure(positions.starts, *arrays, _probes(), found)
    return found


def shapes_of(positions: Mixtures, regions: Regions) -> list[Shape]:
    # By mode, and within one the component nearest its mean first.
    order = np.lexsort((regions.off_cloud, regions.modes))
    is_first = np.diff(regions.modes[order], prepend=-1) > 0
    owners, nearest = np.cumsum(is_first) - 1, order[is_first]
    weights = np.bincount(owners, positions.weights[order])
    modes = Mixtures(
        owners, positions.weights[order] / weights[owners], positions.means[order], positions.covs[order]
    )
    rings = regions.off_cloud[nearest] > OFF_CLOUD
    centres = np.where(rings[:, None], positions.means[nearest], modes.mean)
    sds = np.sqrt(np.diagonal(modes.covariance, 0, 1, 2))
    kept: list[list[int]] = [[] for _ in range(len(positions))]
    rows, heaviest = positions.rows[nearest].tolist(), np.argsort(-weights, kind="stable")
    for mode in heaviest[weights[heaviest] >= LIGHTEST_MODE].tolist():
        kept[rows[mode]].append(mode)
    return [
        Shape(
            tuple(Mode(float(weights[at]), centres[at], sds[at]) for at in own),
            any(rings[at] for at in own),
            count == 1,
        )
        for own, count in zip(kept, np.diff(positions.starts).tolist(), strict=True)
    ]
