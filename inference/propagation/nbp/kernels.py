"""The sums over pairs of particles, where nearly all the time goes.

Inner loops run over contiguous single-precision arrays without branches, so that they compile to
SIMD. The callers allocate and lay out the arrays, since numba takes long to compile that.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import NDArray

from cooploc.inference.jit import kernel
from cooploc.inference.profiles import IMPOSSIBLE, UNHEARD_KNOTS, Profiles, log_smooth
from cooploc.models.arrays import Floats, Ints

Single = np.float32
Singles = NDArray[np.float32]
# (row, point) on each axis. A tuple's length is known when compiling, so absent axes cost nothing.
Columns = tuple[Singles, ...]

# Points are padded to a multiple of this, so that none falls to a loop's scalar remainder.
LANES = 32
# Kernels are flat below 2^-90. Smaller terms, once weighted, would be subnormal and slow.
MIN_POWER = np.float32(-90.0)
# Particles with less than this share of a mixture's weight are skipped.
MIN_WEIGHT = 1e-9
# Fast arithmetic, except for the assumption that no value is infinite.
FAST = {"reassoc", "contract", "nsz", "arcp"}
LOG2_E = 1 / math.log(2)
# The Chebyshev fit to 2^x on [−½, ½], from the constant term up.
_SERIES = tuple(Chebyshev.interpolate(np.exp2, 4, [-0.5, 0.5]).convert(kind=Polynomial).coef.astype(Single))
_ZERO, _HALF, _BIAS, _MANTISSA, _KNOTS = np.array([0, 0.5, 127, 2**23, UNHEARD_KNOTS], np.float32)


def in_columns(points: Floats) -> Columns:
    """Padded (row, point, axis) points, relative to each row's first, so that offsets cost no precision."""
    rows, count, dim = points.shape
    columns = np.zeros((dim, rows, -(-count // LANES) * LANES), np.float32)
    np.subtract(points.transpose(2, 0, 1), points[:, 0].T[..., None], out=columns[..., :count])
    return tuple(columns)


@kernel(inner=True, fastmath=True, allocates=False, forceinline=True)
def _squared_distance(columns: Columns, row: int, i: int, x: Single, y: Single, z: Single) -> Single:
    dx, dy, dz = columns[0][row, i] - x, columns[len(columns) // 2][row, i] - y, columns[-1][row, i] - z
    return dx * dx + (dy * dy if len(columns) > 1 else _ZERO) + (dz * dz if len(columns) > 2 else _ZERO)


@kernel(inner=True, fastmath=True)
def _exp2(power: Single) -> Single:
    """2^power to a relative 1e-5: a polynomial for the fraction, and exponent bits for the rest."""
    power = power if power > MIN_POWER else MIN_POWER
    whole = np.floor(power + _HALF)
    x, (a, b, c, d, e) = power - whole, _SERIES
    series = a + x * (b + x * (c + x * (d + x * e)))
    return series * np.int32((whole + _BIAS) * _MANTISSA).view(np.float32)


@kernel(fastmath=True, allocates=False)
def gaussian_sums(
    points: Floats,
    columns: Columns,
    receiver: Ints,
    centres: Floats,
    weights: Floats,
    scales: Singles,
    sums: Singles,
) -> None:
    """Add Σ_j weights[m, j] · 2^(scales[m] · |points[receiver[m], i] − centres[m, j]|²) to sums[m, i]."""
    dim = len(columns)
    for m in range(sums.shape[0]):
        node, scale = receiver[m], scales[m]
        for j in range(centres.shape[1]):
            weight = np.float32(weights[m, j])
            if weight < MIN_WEIGHT:
                continue
            x = np.float32(centres[m, j, 0] - points[node, 0, 0])
            y = np.float32(centres[m, j, 1] - points[node, 0, 1] if dim > 1 else 0.0)
            z = np.float32(centres[m, j, 2] - points[node, 0, 2] if dim > 2 else 0.0)
            for i in range(sums.shape[1]):
                sums[m, i] += weight * _exp2(scale * _squared_distance(columns, node, i, x, y, z))


@kernel(fastmath=FAST, allocates=False)
def unheard_sums(
    points: Floats,
    columns: Columns,
    pairs: Ints,
    clouds: Floats,
    reach: float,
    table: Singles | None,
    sums: Singles,
) -> None:
    """Add Σ_j 1 − P_d(points[receiver, i], clouds[sender, j]) to sums[m, i], for (receiver, sender) pairs.

    `table` is the profiles' table of 1 − P_d up to the reach. For a disk it is None.
    """
    dim, edge = len(columns), np.float32(reach * reach)
    for m in range(sums.shape[0]):
        node, sender = pairs[m, 0], pairs[m, 1]
        for j in range(clouds.shape[1]):
            x = np.float32(clouds[sender, j, 0] - points[node, 0, 0])
            y = np.float32(clouds[sender, j, 1] - points[node, 0, 1] if dim > 1 else 0.0)
            z = np.float32(clouds[sender, j, 2] - points[node, 0, 2] if dim > 2 else 0.0)
            for i in range(sums.shape[1]):
                squared = _squared_distance(columns, node, i, x, y, z)
                if table is None:
                    sums[m, i] += np.float32(squared > edge)
                else:
                    place = (squared if squared < edge else edge) * (_KNOTS / edge)
                    knot = np.uint32(place)
                    sums[m, i] += table[knot] + (place - np.float32(knot)) * (table[knot + 1] - table[knot])


@kernel(fastmath=FAST, allocates=False)
def heard_logs(profiles: Profiles, edges: Ints, distances: Floats) -> None:
    """Replace (row, point) distances by the log potential of each row's edge. Beyond a disk it is finite."""
    for row in range(distances.shape[0]):
        edge = edges[row]
        for i in range(distances.shape[1]):
            beyond = IMPOSSIBLE if distances[row, i] > profiles.step_radius else 0.0
            distances[row, i] = log_smooth(profiles, edge, distances[row, i]) - beyond


@kernel(fastmath=FAST, allocates=False)
def ring_logs(
    profiles: Profiles,
    points: Floats,
    receiver: Ints,
    centres: Floats,
    weights: Floats,
    edge: Ints,
    power: Floats,
    terms: Floats,
    total: Singles,
    logs: Floats,
) -> None:
    """Fill logs[m, i] with ln Σ_j weights[m, j] · ψ(points[receiver[m], :, i], centres[m, j])^power[m].

    `terms` (particle, point) and `total` (point,) are scratch space.
    """
    dim, count = points.shape[1], points.shape[2]
    for m in range(logs.shape[0]):
        node, exponent, peak, used = receiver[m], power[m], logs[m], 0
        for i in range(count):
            peak[i], total[i] = -math.inf, 0
        for j in range(centres.shape[1]):
            if weights[m, j] < MIN_WEIGHT:
                continue
            row, log_weight = terms[used], math.log(weights[m, j])
            for axis in range(dim):
                centre = centres[m, j, axis]
                for i in range(count):
                    row[i] = (row[i] if axis else 0.0) + (points[node, axis, i] - centre) ** 2
            for i in range(count):
                row[i] = math.sqrt(row[i])
            heard_logs(profiles, edge[m : m + 1], terms[used : used + 1])
            for i in range(count):
                row[i] = log_weight + exponent * row[i]
                peak[i] = max(peak[i], row[i])
            used += 1
        for j in range(used):
            for i in range(count):
                total[i] += _exp2(np.float32((terms[j, i] - peak[i]) * LOG2_E))
        for i in range(count):
            logs[m, i] = peak[i] + math.log(total[i])
