"""The sums over pairs of particles, where nearly all the time goes.

Inner loops run over contiguous single-precision arrays without branches, so that they compile to
SIMD. Coordinates are first taken relative to a nearby point, so large offsets cost no precision.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cooploc.inference.jit import kernel
from cooploc.inference.profiles import IMPOSSIBLE, UNHEARD_KNOTS, Profiles, log_smooth
from cooploc.models.arrays import Floats, Ints

Singles = NDArray[np.float32]

# Buffers are padded to a multiple of this, so that no point falls to a loop's scalar remainder.
LANES = 32
# Kernels are flat below 2^-90. Smaller terms, once weighted, would be subnormal and slow.
LOWEST_POWER = -90.0
# Particles with less than this share of a mixture's weight are skipped.
LEAST_WEIGHT = 1e-9
# Fast arithmetic, except for the assumption that no value is infinite.
FAST = {"reassoc", "contract", "nsz", "arcp"}
_LOG2_E = 1 / math.log(2)
# For loops that call helpers with arrays. Counting references to those would take most of their time,
# so it is switched off, and the caller allocates.
uncounted = kernel(fastmath=FAST, allocates=False)


@kernel(inline="always", fastmath=True)
def _exp2(power: np.float32) -> np.float32:
    """2^power to a relative 1e-5: a Taylor series for the fraction, and exponent bits for the rest."""
    power = max(power, np.float32(LOWEST_POWER))
    whole = np.floor(power + np.float32(0.5))
    x = (power - whole) * np.float32(1 / _LOG2_E)
    tail = np.float32(1 / 6) + x * (np.float32(1 / 24) + x * np.float32(1 / 120))
    series = np.float32(1) + x * (np.float32(1) + x * (np.float32(0.5) + x * tail))
    return series * np.int32((whole + np.float32(127)) * np.float32(2**23)).view(np.float32)


@kernel(inline="always")
def _padded(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@kernel(fastmath=True)
def gaussian_sums(
    points: Floats, receiver: Ints, centres: Floats, weights: Floats, widths: Floats, sums: Singles
) -> None:
    """Fill sums[m, i] with Σ_j weights[m, j] · exp(−½ |(x − centres[m, j]) / widths[m]|²).

    x is points[receiver[m], i]. Axes of zero width are left out.
    """
    count, dim = points.shape[1:]
    size, axes = _padded(count), max(dim, 2)
    local, centre = np.zeros((axes, size), np.float32), np.zeros(axes, np.float32)
    total, rest, scale = np.zeros(size, np.float32), np.zeros(size, np.float32), np.zeros(dim)
    for m in range(len(receiver)):
        node = receiver[m]
        for axis in range(dim):
            scale[axis] = math.sqrt(0.5 * _LOG2_E) / widths[m, axis] if widths[m, axis] > 0 else 0.0
            for i in range(count):
                local[axis, i] = (points[node, i, axis] - points[node, 0, axis]) * scale[axis]
        total[:] = 0
        for j in range(centres.shape[1]):
            if weights[m, j] < LEAST_WEIGHT:
                continue
            for axis in range(dim):
                centre[axis] = (centres[m, j, axis] - points[node, 0, axis]) * scale[axis]
            if dim > 2:
                rest[:] = 0
                for axis in range(2, dim):
                    z = centre[axis]
                    for i in range(size):
                        rest[i] += (local[axis, i] - z) * (local[axis, i] - z)
            x, y, weight = centre[0], centre[1], np.float32(weights[m, j])
            for i in range(size):
                dx, dy = local[0, i] - x, local[1, i] - y
                total[i] += weight * _exp2(-(dx * dx + dy * dy + rest[i]))
        for i in range(count):
            sums[m, i] = total[i]


@uncounted
def heard_logs(profiles: Profiles, edge: int, distance: Floats) -> None:
    """Replace each distance by the edge's log potential. Beyond a disk that is low, but finite."""
    for i in range(len(distance)):
        beyond = IMPOSSIBLE if distance[i] > profiles.step_radius else 0.0
        distance[i] = log_smooth(profiles, edge, distance[i]) - beyond


@kernel(fastmath=FAST)
def ring_logs(
    profiles: Profiles,
    points: Floats,
    receiver: Ints,
    centres: Floats,
    weights: Floats,
    edge: Ints,
    power: Floats,
    logs: Floats,
) -> None:
    """Fill logs[m, i] with ln Σ_j weights[m, j] · ψ(points[receiver[m], i], centres[m, j])^power[m]."""
    count, dim = points.shape[1:]
    local, terms = np.empty((dim, count)), np.empty((centres.shape[1], count))
    peak, total = np.empty(count), np.empty(count, np.float32)
    for m in range(len(receiver)):
        for i in range(count):
            peak[i], total[i] = -math.inf, 0
            for axis in range(dim):
                local[axis, i] = points[receiver[m], i, axis]
        used, exponent = 0, power[m]
        for j in range(centres.shape[1]):
            if weights[m, j] < LEAST_WEIGHT:
                continue
            row, log_weight = terms[used], math.log(weights[m, j])
            used += 1
            row[:] = 0
            for axis in range(dim):
                centre = centres[m, j, axis]
                for i in range(count):
                    row[i] += (local[axis, i] - centre) * (local[axis, i] - centre)
            for i in range(count):
                row[i] = math.sqrt(row[i])
            heard_logs(profiles, edge[m], row)
            for i in range(count):
                row[i] = log_weight + exponent * row[i]
                peak[i] = max(peak[i], row[i])
        for j in range(used):
            for i in range(count):
                total[i] += _exp2(np.float32((terms[j, i] - peak[i]) * _LOG2_E))
        for i in range(count):
            logs[m, i] = peak[i] + math.log(total[i]) if used > 1 else peak[i]


@kernel(fastmath=FAST)
def unheard_logs(profiles: Profiles, points: Floats, clouds: Floats, pairs: Ints, logs: Floats) -> None:
    """For each (receiver, sender), add ln mean_j (1 − P_d(points[receiver], clouds[sender, j])) to its row.

    These are messages (15) and (16) of the spanning-tree paper. `pairs` is sorted by receiver.
    """
    count, dim = points.shape[1:]
    size, sources = _padded(count), clouds.shape[1]
    local, centre = np.zeros((3, size), np.float32), np.zeros(3, np.float32)
    total, product = np.zeros(size, np.float32), np.ones(count)
    table, knots = profiles.unheard_table.astype(np.float32), np.float32(UNHEARD_KNOTS)
    reach, floor = np.float32(profiles.unheard_reach**2), math.exp(-IMPOSSIBLE)
    for m in range(len(pairs)):
        node, sender = pairs[m, 0], pairs[m, 1]
        if m == 0 or pairs[m - 1, 0] != node:
            for axis in range(dim):
                for i in range(count):
                    local[axis, i] = points[node, i, axis] - points[node, 0, axis]
        total[:] = 0
        for j in range(sources):
            for axis in range(dim):
                centre[axis] = clouds[sender, j, axis] - points[node, 0, axis]
            x, y, z = centre[0], centre[1], centre[2]
            if profiles.step_radius < math.inf:
                for i in range(size):
                    dx, dy, dz = local[0, i] - x, local[1, i] - y, local[2, i] - z
                    total[i] += np.float32(dx * dx + dy * dy + dz * dz > reach)
            else:
                for i in range(size):
                    dx, dy, dz = local[0, i] - x, local[1, i] - y, local[2, i] - z
                    place = min((dx * dx + dy * dy + dz * dz) * (knots / reach), knots)
                    knot = np.uint32(place)
                    total[i] += table[knot] + (place - np.float32(knot)) * (table[knot + 1] - table[knot])
        for i in range(count):
            product[i] *= max(total[i] / sources, floor)
        # Logarithms are slow, and sixteen floors multiply to no less than a double can hold.
        if m % 16 == 15 or m + 1 == len(pairs) or pairs[m + 1, 0] != node:
            for i in range(count):
                logs[node, i] += math.log(product[i])
                product[i] = 1.0
