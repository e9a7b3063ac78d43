"""Gaussian mixtures fitted to weighted particles, which are all that nodes ever send.

A node fits one mixture by expectation-maximisation, splitting the worst components until it matches the
density that the weights imply. Any other weighting of the same particles, such as a cavity, then costs one
M-step with the same responsibilities. A mixture is an array with a row for each component. Points always have
three coordinates; those that are known or absent do not vary.

The kernels of `pbp` are flat loops that allocate nothing and are joined in Python, since numba compiles a
callee again within each caller.
"""

import math

import numpy as np

from cooploc.inference.jit import kernel
from cooploc.models.arrays import Bools, Floats

# The columns of a component: its weight, its mean and its covariance.
WEIGHT, X, Y, Z, XX, YY, ZZ, XY, XZ, YZ = range(10)
COLUMNS = 10
MEAN, VARIANCES = slice(X, XX), slice(XX, XY)
TRACE = np.isin(np.arange(COLUMNS), (XX, YY, ZZ)) * 1.0  # `components.dot(TRACE)` is their total variance
_ROWS, _COLUMNS = np.array([[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]])
_MATRIX = np.array([[XX, XY, XZ], [XY, YY, YZ], [XZ, YZ, ZZ]])
# Steps of expectation-maximisation after each split. More would let the halves grow back together.
EM_STEPS = 3
# No fast-math in loops that write: whether they run as vectors depends on where their arrays lie in memory,
# and the same seed must give the same result either way.


@kernel(inner=True, allocates=False, forceinline=True)
def decay(x: float) -> float:
    """exp(−x) for x in [−600, 600] by repeated squaring, which vectorises where `math.exp` does not."""
    y = min(max(x, -600.0), 600.0) / 1024
    value = 1 - y * (1 - y * (1 / 2 - y * (1 / 6 - y * (1 / 24))))
    for _ in range(10):
        value *= value
    return value


@kernel(inner=True, allocates=False)
def cholesky(component: Floats, free: Bools) -> tuple[float, float, float, float, float, float]:
    """The factor's xx, yx, yy, zx, zy and zz entries. An axis that is not free gets unit variance."""
    _, _, _, _, xx, yy, zz, xy, xz, yz = component
    least = 1e-12 * (xx + yy + zz) + 1e-30
    xx = math.sqrt(max(xx, least)) if free[0] else 1.0
    yx, zx = xy / xx, xz / xx
    yy = math.sqrt(max(yy - yx * yx, least)) if free[1] else 1.0
    zy = (yz - yx * zx) / yy
    zz = math.sqrt(max(zz - zx * zx - zy * zy, least)) if free[2] else 1.0
    return xx, yx, yy, zx, zy, zz


@kernel(allocates=False)
def _e_step(mixture: Floats, free: Bools, points: Floats, shares: Floats, top: Floats, sums: Floats) -> None:
    """Write each component's responsibility for each point. The mixture's density is ∝ sums · exp(top)."""
    size = len(top)
    for n in range(size):
        top[n], sums[n] = -1e300, 0.0
    for k in range(len(mixture)):
        component, logs = mixture[k], shares[k]
        xx, yx, yy, zx, zy, zz = cholesky(component, free)
        height = math.log(max(component[WEIGHT], 1e-300) / (xx * yy * zz))
        x, y, z, per_x, per_y, per_z = component[X], component[Y], component[Z], 1 / xx, 1 / yy, 1 / zz
        for n in range(size):
            a = (points[0, n] - x) * per_x
            b = (points[1, n] - y - yx * a) * per_y
            c = (points[2, n] - z - zx * a - zy * b) * per_z
            logs[n] = value = height - 0.5 * (a * a + b * b + c * c)
            top[n] = max(top[n], value)
    for k in range(len(mixture)):
        for n in range(size):
            shares[k, n] = value = decay(min(top[n] - shares[k, n], 100.0))
            sums[n] += value
    for k in range(len(mixture)):
        for n in range(size):
            shares[k, n] /= sums[n]


def mixture_density(mixture: Floats, free: Bools, points: Floats) -> Floats:
    """At (3, point) points."""
    work = np.empty((len(mixture) + 2, points.shape[1]))
    _e_step(mixture, free, points, work, top := work[-1], sums := work[-2])
    return sums * np.exp(np.maximum(top, -600.0)) * (2 * math.pi) ** (-np.count_nonzero(free) / 2)


@kernel(allocates=False, fastmath={"reassoc", "contract"})  # its loop only reads
def _m_step(points: Floats, weights: Floats, shares: Floats, cells: Floats, free: Bools, out: Floats) -> None:
    # Measuring from a particle keeps known coordinates exact and large offsets harmless.
    x0, y0, z0 = points[0, 0], points[1, 0], points[2, 0]
    for index in range(len(out)):
        row, k = divmod(index, len(shares))
        total = squares = cell = x = y = z = xx = yy = zz = xy = xz = yz = 0.0
        for n in range(len(cells)):
            w = weights[row, n] * shares[k, n] + 1e-100
            a, b, c = points[0, n] - x0, points[1, n] - y0, points[2, n] - z0
            wa, wb, wc = w * a, w * b, w * c
            total, squares, cell, x, y, z = (
                total + w,
                squares + w * w,
                cell + w * cells[n],
                x + wa,
                y + wb,
                z + wc,
            )
            xx, yy, zz, xy, xz, yz = (
                xx + wa * a,
                yy + wb * b,
                zz + wc * c,
                xy + wa * b,
                xz + wa * c,
                yz + wb * c,
            )
        x, y, z = x / total, y / total, z / total
        # A component that rests on one particle is as wide as that particle's cell; many need no help.
        smoothing, component = (cell / total) * (squares / total / total), out[index]
        component[WEIGHT], component[X], component[Y], component[Z] = total, x0 + x, y0 + y, z0 + z
        component[XX] = max(xx / total - x * x, 0.0) + smoothing * free[0]
        component[YY] = max(yy / total - y * y, 0.0) + smoothing * free[1]
        component[ZZ] = max(zz / total - z * z, 0.0) + smoothing * free[2]
        component[XY], component[XZ], component[YZ] = (
            xy / total - x * y,
            xz / total - x * z,
            yz / total - y * z,
        )


def m_step(points: Floats, weightings: Floats, shares: Floats, cells: Floats, free: Bools) -> Floats:
    """(weighting, component, column) a mixture for each row of normalised weights.

    `shares` holds the responsibilities, and `cells` the variance that each particle stands for.
    """
    mixtures = np.empty((len(weightings) * len(shares), COLUMNS))
    _m_step(points, weightings, shares, cells, free, mixtures)
    return mixtures.reshape(len(weightings), len(shares), COLUMNS)


@kernel(allocates=False)
def _split(component: Floats, points: Floats, share: Floats, other: Floats) -> None:
    """Move the particles on one side of a component's middle, along its longest axis, to `other`."""
    _, x, y, z, xx, yy, zz, xy, xz, yz = component
    a, b, c, scale = 0.8 * xx, 0.7 * yy, 0.6 * zz, 1 / (xx + yy + zz)
    for _ in range(8):  # power iteration
        a, b, c = a * scale, b * scale, c * scale
        a, b, c = xx * a + xy * b + xz * c, xy * a + yy * b + yz * c, xz * a + yz * b + zz * c
    for n in range(len(share)):
        moved = share[n] * (a * (points[0, n] - x) + b * (points[1, n] - y) + c * (points[2, n] - z) > 0)
        share[n], other[n] = share[n] - moved, moved


def fit_responsibilities(
    points: Floats,
    weights: Floats,
    log_density: Floats,
    cells: Floats,
    free: Bools,
    limit: int,
    tolerance: float,
    size_cost: float,
) -> Floats:
    """Those of at most `limit` components, and as few as keep the misfit below `tolerance`.

    The misfit is half the variance of ln(density / mixture), which is about their KL, plus `size_cost`
    times the components' variance, since messages are computed to second order in a component's size.
    """
    size, count, row = len(weights), 1, weights[None]
    components, room, top, sums = (
        np.empty((limit, COLUMNS)),
        np.empty((limit, size)),
        np.empty(size),
        np.empty(size),
    )
    room[0] = 1.0
    while True:
        mixture, shares = components[:count], room[:count]
        for _ in range(EM_STEPS if count > 1 else 1):
            _m_step(points, row, shares, cells, free, mixture)
            _e_step(mixture, free, points, shares, top, sums)
        if count == limit:
            return shares
        errors = log_density - top - np.log(sums)
        errors -= weights.dot(errors)
        misfit = 0.5 * shares.dot(weights * errors * errors) + size_cost * mixture[:, WEIGHT] * mixture.dot(
            TRACE
        )
        if sum(misfit) < tolerance:
            return shares
        for worst in misfit.argsort()[::-1][: min((count + 1) // 2, limit - count)]:
            _split(mixture[worst], points, shares[worst], room[count])
            count += 1


def pack(weights: Floats, means: Floats, covariances: Floats) -> Floats:
    """A mixture from (component,) weights, (component, 3) means and (component, 3, 3) covariances."""
    return np.column_stack([weights, means, covariances[:, _ROWS, _COLUMNS]])


def covariances(components: Floats) -> Floats:
    """(…, 3, 3)."""
    return components[..., _MATRIX]


def moment_match(mixtures: Floats) -> Floats:
    """The one Gaussian with the moments of each (…, component, column) mixture."""
    if mixtures.shape[-2] == 1:
        return mixtures[..., 0, :].copy()
    total = mixtures[..., WEIGHT].sum(axis=-1)
    shares = (mixtures[..., WEIGHT] / (total[..., None] + 1e-300))[..., None, :]
    matched = (shares @ mixtures)[..., 0, :]
    gaps = mixtures[..., MEAN] - matched[..., None, MEAN]
    matched[..., XX:] += (shares @ (gaps[..., _ROWS] * gaps[..., _COLUMNS]))[..., 0, :]
    matched[..., WEIGHT] = total
    return matched
