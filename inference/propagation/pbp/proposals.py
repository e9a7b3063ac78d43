"""Where a node puts its particles: a mixture whose exact density corrects their weights.

Its parts are the widened blobs of the last update, rings around the most telling neighbours, which find
modes that the blobs lack, and the prior. Points come from a randomly shifted lattice, whose moments are far
less noisy than those of independent draws.
"""

import math

import numpy as np

from cooploc.inference.jit import kernel
from cooploc.inference.propagation.pbp.blobs import WEIGHT, XX, YY, ZZ, X, cholesky, decay, log_blob
from cooploc.inference.propagation.pbp.messages import UNHEARD
from cooploc.inference.propagation.pbp.potentials import Potentials
from cooploc.models.arrays import Bools, Floats, Ints

# Two neighbours, so that one wild reading cannot hide every mode.
RING_SENDERS = 2
# The logistic law of a ring's radius has this scale, in widths of the ring: an sd of 1.2 widths.
RING_SCALE = 0.66
# The columns of a ring, after a blob's weight and mean.
RADIUS, SCALE = 4, 5
# Steps of the lattice: the fractional parts of the golden ratio, √2 and √3, which no fraction is near.
_STEPS = ((math.sqrt(5) - 1) / 2, math.sqrt(2) - 1, math.sqrt(3) - 1)


@kernel()
def choose_rings(
    blobs: Floats, spans: Ints, edges: Ints, potentials: Potentials, bounds: Floats, free: Bools, blur: float
) -> Floats:
    """Rings, within the free axes, around the blobs of the neighbours whose messages fill the least room."""
    axes = int(free[0]) + int(free[1]) + int(free[2])
    room = np.full(len(edges), math.inf)
    rings = np.empty((len(edges) and np.max(spans[:, 1] - spans[:, 0]) * RING_SENDERS, 6))
    for link in range(len(edges)):
        if edges[link] != UNHEARD and spans[link, 1] > spans[link, 0]:
            centre, width, total = potentials.centre[edges[link]], potentials.width[edges[link]], 0.0
            for k in range(spans[link, 0], spans[link, 1]):
                thickness = math.sqrt(width**2 + blur**2 + blobs[k, XX] + blobs[k, YY] + blobs[k, ZZ])
                total += math.sqrt(blobs[k, WEIGHT] * thickness * (centre + thickness) ** (axes - 1))
            room[link] = total
    used = 0
    for _ in range(min(RING_SENDERS, len(edges))):
        link = int(np.argmin(room))
        if room[link] == math.inf:
            break
        room[link] = math.inf
        centre, width = potentials.centre[edges[link]], potentials.width[edges[link]]
        for k in range(spans[link, 0], spans[link, 1]):
            thickness = math.sqrt(width**2 + blur**2 + (blobs[k, XX] + blobs[k, YY] + blobs[k, ZZ]) / axes)
            fixed = 0.0
            for axis in range(3):
                rings[used, X + axis] = blobs[k, X + axis] if free[axis] else bounds[axis, 0]
                fixed += (rings[used, X + axis] - blobs[k, X + axis]) ** 2
            radius = math.sqrt(max(centre**2 - fixed, 0.0))
            outer = math.sqrt(max((centre + thickness) ** 2 - fixed, thickness**2))
            rings[used, WEIGHT], rings[used, RADIUS] = blobs[k, WEIGHT], radius
            rings[used, SCALE] = RING_SCALE * (outer - radius)
            used += 1
    return rings[:used]


@kernel()
def _from_blob(blob: Floats, free: Bools, axes: int, uniform: Floats, step: Floats) -> None:
    radius, angle = math.sqrt(-2 * math.log(1 - uniform[0])), 2 * math.pi * uniform[1]
    first, second, third = radius * math.cos(angle), radius * math.sin(angle), 0.0
    if axes == 3:
        third = math.sqrt(-2 * math.log(1 - uniform[2])) * math.cos(2 * math.pi * uniform[3])
    a, b, c = _on_free_axes(first, second, third, free)
    xx, yx, yy, zx, zy, zz = cholesky(blob, free)
    step[0], step[1], step[2] = xx * a, yx * a + yy * b, zx * a + zy * b + zz * c


@kernel()
def _from_ring(ring: Floats, free: Bools, axes: int, uniform: Floats, step: Floats) -> None:
    radius = ring[RADIUS] + ring[SCALE] * math.log((uniform[1] + 1e-300) / (1 - uniform[1]))
    angle, height = 2 * math.pi * uniform[0], 2 * uniform[2] - 1 if axes == 3 else 0.0
    flat = radius * math.sqrt(1 - height * height)
    first = flat * math.cos(angle) if axes > 1 else radius * math.copysign(1.0, uniform[0] - 0.5)
    step[0], step[1], step[2] = _on_free_axes(first, flat * math.sin(angle), radius * height, free)


@kernel()
def _on_free_axes(first: float, second: float, third: float, free: Bools) -> tuple[float, float, float]:
    y = second if free[0] else first
    z = third if free[0] and free[1] else second if free[0] or free[1] else first
    return first * free[0], y * free[1], z * free[2]


@kernel()
def _add_ring_density(ring: Floats, axes: int, points: Floats, density: Floats) -> None:
    x, y, z, middle, rate = ring[X], ring[X + 1], ring[X + 2], ring[RADIUS], 1 / ring[SCALE]
    height = ring[WEIGHT] * rate / (2.0 if axes == 1 else 2 * math.pi * (axes - 1))
    for n in range(len(density)):
        radius = math.sqrt(
            (points[0, n] - x) ** 2 + (points[1, n] - y) ** 2 + (points[2, n] - z) ** 2 + 1e-60
        )
        # A negative radius lands on the opposite side, and counts too.
        near, far = decay(abs(radius - middle) * rate), decay((radius + middle) * rate)
        surface = (radius if axes > 1 else 1.0) * (radius if axes > 2 else 1.0)
        density[n] += height * (near / (1 + near) ** 2 + far / (1 + far) ** 2) / surface


@kernel()
def propose(
    blobs: Floats, rings: Floats, bounds: Floats, free: Bools, size: int, shifts: Floats
) -> tuple[Floats, Floats, Floats]:
    """(3, size) points, their density, and the rings' part of it.

    The weight that blobs and rings leave goes to the uniform box.
    """
    axes = int(free[0]) + int(free[1]) + int(free[2])
    parts = len(blobs) + len(rings)
    limits = np.zeros(parts + 2)
    for part in range(parts):
        weight = blobs[part, WEIGHT] if part < len(blobs) else rings[part - len(blobs), WEIGHT]
        limits[part + 1] = limits[part] + weight
    limits[parts + 1] = 1.0
    points, uniform, step = np.empty((3, size)), np.empty(4), np.empty(3)
    part = 0
    for n in range(size):
        mark = (n + shifts[0]) / size
        while part < parts and mark >= limits[part + 1]:
            part += 1
        uniform[0] = min((mark - limits[part]) / (limits[part + 1] - limits[part]), 1 - 1e-16)
        for index in range(3):
            turns = shifts[index + 1] + n * _STEPS[index]
            uniform[index + 1] = turns - math.floor(turns)
        if part == parts:
            step[0], step[1], step[2] = _on_free_axes(uniform[0], uniform[1], uniform[2], free)
            for axis in range(3):
                points[axis, n] = bounds[axis, 0] + step[axis] * (bounds[axis, 1] - bounds[axis, 0])
            continue
        if part < len(blobs):
            source = blobs[part]
            _from_blob(source, free, axes, uniform, step)
        else:
            source = rings[part - len(blobs)]
            _from_ring(source, free, axes, uniform, step)
        for axis in range(3):
            points[axis, n] = source[X + axis] + step[axis] if free[axis] else bounds[axis, 0]
    flat = 1 - limits[parts]
    for axis in range(3):
        flat /= bounds[axis, 1] - bounds[axis, 0] if free[axis] else 1.0
    from_rings, density, logs = np.zeros(size), np.empty(size), np.empty(size)
    for k in range(len(rings)):
        _add_ring_density(rings[k], axes, points, from_rings)
    for n in range(size):
        density[n] = flat + from_rings[n]
    for k in range(len(blobs)):
        log_blob(blobs[k], free, points, logs)
        for n in range(size):
            density[n] += decay(-logs[n])
    return points, density, from_rings
