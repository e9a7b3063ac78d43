"""Weighted particles summarised as a few Gaussian blobs, which is all that nodes ever send.

A node shares its particles softly among blobs, splitting the worst until their mixture matches the density
that the weights imply. Any other weighting of the same particles, such as a cavity, is then summarised by
one pass of moments. Points always have three coordinates; those that are known or absent do not vary.
"""

import math

import numpy as np

from cooploc.inference.jit import kernel
from cooploc.models.arrays import Bools, Floats, Ints

# The columns of a blob: its weight, its mean and its covariance.
WEIGHT, X, Y, Z, XX, YY, ZZ, XY, XZ, YZ = range(10)
COLUMNS = 10
# Rounds of expectation-maximisation after each split. More would let the halves grow back together.
REFINEMENTS = 3
# A blob lighter than this share of its mixture is dropped.
LIGHTEST = 1e-7
# No fast-math here: whether a loop that writes runs as vectors depends on where its arrays lie in memory,
# and the same seed must give the same result either way.


@kernel(inline="always")
def decay(x: float) -> float:
    """exp(−x) for x in [−600, 600] by repeated squaring, which vectorises where `math.exp` does not."""
    y = min(max(x, -600.0), 600.0) / 1024
    value = 1 - y * (1 - y * (1 / 2 - y * (1 / 6 - y * (1 / 24))))
    for _ in range(10):
        value *= value
    return value


@kernel()
def cholesky(blob: Floats, free: Bools) -> tuple[float, float, float, float, float, float]:
    """The factor's xx, yx, yy, zx, zy and zz entries. An axis that is not free gets unit variance."""
    least = 1e-12 * (blob[XX] + blob[YY] + blob[ZZ]) + 1e-30
    xx = math.sqrt(max(blob[XX], least)) if free[0] else 1.0
    yx, zx = blob[XY] / xx, blob[XZ] / xx
    yy = math.sqrt(max(blob[YY] - yx * yx, least)) if free[1] else 1.0
    zy = (blob[YZ] - yx * zx) / yy
    zz = math.sqrt(max(blob[ZZ] - zx * zx - zy * zy, least)) if free[2] else 1.0
    return xx, yx, yy, zx, zy, zz


@kernel()
def log_blob(blob: Floats, free: Bools, points: Floats, out: Floats) -> None:
    """Write the log of a blob's weight times its density at (3, point) points."""
    xx, yx, yy, zx, zy, zz = cholesky(blob, free)
    axes = int(free[0]) + int(free[1]) + int(free[2])
    height = math.log(max(blob[WEIGHT], 1e-300) / (xx * yy * zz)) - 0.5 * axes * math.log(2 * math.pi)
    x, y, z = blob[X], blob[Y], blob[Z]
    per_x, per_y, per_z = 1 / xx, 1 / yy, 1 / zz
    for n in range(len(out)):
        a = (points[0, n] - x) * per_x
        b = (points[1, n] - y - yx * a) * per_y
        c = (points[2, n] - z - zx * a - zy * b) * per_z
        out[n] = height - 0.5 * (a * a + b * b + c * c)


@kernel(fastmath={"reassoc", "contract"})  # its loop only reads, so the sums are always reordered alike
def _moments(points: Floats, weights: Floats, share: Floats, cells: Floats, free: Bools, out: Floats) -> None:
    """Write the blob of one share of the weighted particles."""
    total = x = y = z = squares = cell = 0.0
    # Measuring from a particle keeps known coordinates exact and large offsets harmless.
    x0, y0, z0 = points[0, 0], points[1, 0], points[2, 0]
    xx = yy = zz = xy = xz = yz = 0.0
    for n in range(len(weights)):
        w = weights[n] * share[n] + 1e-100
        a, b, c = points[0, n] - x0, points[1, n] - y0, points[2, n] - z0
        total, squares, cell = total + w, squares + w * w, cell + w * cells[n]
        x, y, z = x + w * a, y + w * b, z + w * c
        xx, yy, zz = xx + w * a * a, yy + w * b * b, zz + w * c * c
        xy, xz, yz = xy + w * a * b, xz + w * a * c, yz + w * b * c
    x, y, z = x / total, y / total, z / total
    # A blob that rests on one particle is as wide as the cell it stands for; many particles need no help.
    smoothing = (cell / total) * (squares / total / total)
    out[WEIGHT], out[X], out[Y], out[Z] = total, x0 + x, y0 + y, z0 + z
    out[XX] = max(xx / total - x * x, 0.0) + smoothing * free[0]
    out[YY] = max(yy / total - y * y, 0.0) + smoothing * free[1]
    out[ZZ] = max(zz / total - z * z, 0.0) + smoothing * free[2]
    out[XY], out[XZ], out[YZ] = xy / total - x * y, xz / total - x * z, yz / total - y * z


@kernel()
def summarise(
    points: Floats, weightings: Floats, shares: Floats, cells: Floats, free: Bools
) -> tuple[Floats, Ints]:
    """The blobs of each row of normalised weights, one mixture after another, and the count in each.

    `shares` is (blob, particle), and `cells` is the variance that each particle stands for.
    """
    blobs = np.empty((len(weightings) * len(shares), COLUMNS))
    counts = np.zeros(len(weightings), dtype=np.int64)
    used = 0
    for row in range(len(weightings)):
        for k in range(len(shares)):
            _moments(points, weightings[row], shares[k], cells, free, blobs[used])
            if blobs[used, WEIGHT] > LIGHTEST:
                counts[row] += 1
                used += 1
    return blobs[:used], counts


@kernel()
def _share_out(blobs: Floats, free: Bools, points: Floats, shares: Floats, top: Floats, sums: Floats) -> None:
    """Write each blob's share of each particle. The mixture's density is sums · exp(top)."""
    for n in range(len(top)):
        top[n], sums[n] = -1e300, 0.0
    for k in range(len(blobs)):
        log_blob(blobs[k], free, points, shares[k])
        for n in range(len(top)):
            top[n] = max(top[n], shares[k, n])
    for k in range(len(blobs)):
        for n in range(len(top)):
            shares[k, n] = decay(min(top[n] - shares[k, n], 100.0))
            sums[n] += shares[k, n]
    for k in range(len(blobs)):
        for n in range(len(top)):
            shares[k, n] /= sums[n]


@kernel()
def _split(blob: Floats, points: Floats, share: Floats, other: Floats) -> None:
    """Move the particles on one side of the blob's middle, along its longest axis, to `other`."""
    a, b, c = 0.8 * blob[XX], 0.7 * blob[YY], 0.6 * blob[ZZ]
    for _ in range(8):
        size = abs(a) + abs(b) + abs(c) + 1e-300
        a, b, c = a / size, b / size, c / size
        a, b, c = (
            blob[XX] * a + blob[XY] * b + blob[XZ] * c,
            blob[XY] * a + blob[YY] * b + blob[YZ] * c,
            blob[XZ] * a + blob[YZ] * b + blob[ZZ] * c,
        )
    for n in range(len(share)):
        side = a * (points[0, n] - blob[X]) + b * (points[1, n] - blob[Y]) + c * (points[2, n] - blob[Z])
        other[n] = share[n] if side > 0 else 0.0
        share[n] -= other[n]


@kernel()
def partition(
    points: Floats,
    weights: Floats,
    log_density: Floats,
    cells: Floats,
    free: Bools,
    most: int,
    tolerance: float,
    size_cost: float,
) -> Floats:
    """(blob, particle) shares of at most `most` blobs, as few as keep the misfit below `tolerance`.

    The misfit is half the variance of ln(density / mixture), which is about their KL, plus `size_cost`
    times the blobs' variance, since messages are computed to second order in a blob's size.
    """
    size = len(weights)
    blobs, shares, misfit = np.empty((most, COLUMNS)), np.empty((most, size)), np.empty(most)
    top, sums = np.empty(size), np.empty(size)
    shares[0, :] = 1.0
    count = 1
    while True:
        for _ in range(REFINEMENTS if count > 1 else 1):
            for k in range(count):
                _moments(points, weights, shares[k], cells, free, blobs[k])
            _share_out(blobs[:count], free, points, shares, top, sums)
        if count == most:
            return shares
        mean = total = 0.0
        for n in range(size):
            top[n] = log_density[n] - top[n] - math.log(sums[n])
            mean += weights[n] * top[n]
        for k in range(count):
            error = size_cost * blobs[k, WEIGHT] * (blobs[k, XX] + blobs[k, YY] + blobs[k, ZZ])
            for n in range(size):
                error += 0.5 * weights[n] * shares[k, n] * (top[n] - mean) ** 2
            misfit[k] = error
            total += error
        if total < tolerance:
            return shares[:count]
        before = count
        for _ in range(min((before + 1) // 2, most - before)):
            worst = 0
            for k in range(before):
                worst = k if misfit[k] > misfit[worst] else worst
            _split(blobs[worst], points, shares[worst], shares[count])
            misfit[worst] = -1.0
            count += 1


def pack(weights: Floats, means: Floats, covariances: Floats) -> Floats:
    """Blobs from (blob,) weights, (blob, 3) means and (blob, 3, 3) covariances."""
    return np.column_stack([weights, means, covariances[:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]])


def covariances(blobs: Floats) -> Floats:
    """(blob, 3, 3)."""
    return blobs[:, [[XX, XY, XZ], [XY, YY, YZ], [XZ, YZ, ZZ]]]


@kernel()
def merge(blobs: Floats, spans: Ints) -> Floats:
    """For each (start, stop), the one blob with the moments of that mixture. An empty one gives zeros."""
    merged = np.zeros((len(spans), COLUMNS))
    for row in range(len(spans)):
        out = merged[row]
        for k in range(spans[row, 0], spans[row, 1]):
            out[WEIGHT] += blobs[k, WEIGHT]
            new = blobs[k, WEIGHT] / out[WEIGHT]
            a, b, c = blobs[k, X] - out[X], blobs[k, Y] - out[Y], blobs[k, Z] - out[Z]
            for column, between in enumerate((a * a, b * b, c * c, a * b, a * c, b * c), XX):
                out[column] += new * (blobs[k, column] - out[column] + (1 - new) * between)
            out[X], out[Y], out[Z] = out[X] + new * a, out[Y] + new * b, out[Z] + new * c
    return merged


def merge_all(blobs: Floats) -> Floats:
    """The one blob with the moments of them all."""
    return merge(blobs, np.array([[0, len(blobs)]]))[0]
