"""Incoming messages, evaluated at the receiver's particles.

    m(x) = Σ_blobs weight · E[ψ(|x − y|)],  y ~ the blob

The distance |x − y| is taken as Gaussian, with moments that follow from those of its square. This is exact
for an anchor, whose blob is a point, and its error vanishes as blobs shrink.
"""

import math

import numpy as np

from cooploc.inference.jit import kernel
from cooploc.inference.propagation.pbp.blobs import WEIGHT, XX, XY, XZ, YY, YZ, ZZ, X, Y, Z, decay
from cooploc.inference.propagation.pbp.potentials import CORE, FLOOR, KNOTS, LEVELS, UNHEARD_KNOTS, Potentials
from cooploc.models.arrays import Floats, Ints

# In place of an edge's number: the pair did not hear each other.
UNHEARD = -1
# An unheard blob is skipped when it is this many standard deviations clear of every plausible particle,
CLEARANCE = 3.5
# which is one within this many nats of the best, on the heard messages alone.
PLAUSIBLE = 16.0
# A particle with less than this share of the mean weight has strayed from the belief.
STRAY = 0.01
# So many floored messages can be multiplied before the product might underflow.
_SAFE_FACTORS = 9


@kernel(inline="always")
def _normal_cdf(x: float) -> float:
    """A logistic curve in a cubic, within 0.0002 of Φ."""
    x = min(max(x, -9.0), 9.0)
    return 1 / (1 + decay(x * (1.5976 + 0.070566 * x * x)))


@kernel()
def _distances(blob: Floats, blur: float, points: Floats, mean: Floats, variance: Floats) -> None:
    x, y, z = blob[X], blob[Y], blob[Z]
    xx, yy, zz, xy, xz, yz = blob[XX], blob[YY], blob[ZZ], blob[XY], blob[XZ], blob[YZ]
    trace = xx + yy + zz + 1e-30
    curvature = 0.5 * (xx * xx + yy * yy + zz * zz) + xy * xy + xz * xz + yz * yz
    for n in range(len(mean)):
        a, b, c = points[0, n] - x, points[1, n] - y, points[2, n] - z
        square = a * a + b * b + c * c + trace
        along = xx * a * a + yy * b * b + zz * c * c + 2 * (xy * a * b + xz * a * c + yz * b * c)
        spread = max(along + curvature, 0.0) / square
        mean[n] = math.sqrt(max(square - spread, 0.0))
        variance[n] = spread + blur * blur + 1e-30


@kernel()
def _add_heard(
    potentials: Potentials, edge: int, weight: float, work: Floats, knots: np.ndarray, out: Floats
) -> None:
    centre, width, radius = potentials.centre[edge], potentials.width[edge], potentials.step_radius
    mean, variance, scale, fraction = work[0], work[1], work[2], work[3]
    for n in range(len(out)):
        sharpness = 1 / math.sqrt(width * width + variance[n])
        narrowing, offset = width * sharpness, (mean[n] - centre) * sharpness
        place = min(max((offset / (abs(offset) + CORE) + 1) * (KNOTS / 2) - 0.5, 0.0), KNOTS - 1.001)
        level = np.int32(min((1 - narrowing) * LEVELS + 0.5, LEVELS - 1.0))
        knots[n], fraction[n] = level * KNOTS + np.int32(place), place - np.int32(place)
        scale[n] = narrowing
    if radius < math.inf:
        for n in range(len(out)):
            # The step acts on the distance given the reading, which pulls it towards the centre. Heavy
            # tails stop pulling, hence the limit.
            narrowing, blur = scale[n], math.sqrt(variance[n])
            pull = min(max((centre - mean[n]) * (1 - narrowing * narrowing), -3 * blur), 3 * blur)
            scale[n] = narrowing * _normal_cdf((radius - mean[n] - pull) / (blur * narrowing))
    table = potentials.heard[edge].reshape(LEVELS * KNOTS)
    for n in range(len(out)):
        low, high = table[knots[n]], table[knots[n] + np.uint32(1)]
        out[n] += weight * scale[n] * (low + fraction[n] * (high - low))


@kernel()
def _add_unheard(potentials: Potentials, weight: float, work: Floats, out: Floats) -> None:
    mean, variance, radius, table = work[0], work[1], potentials.step_radius, potentials.unheard
    if radius < math.inf:
        for n in range(len(out)):
            out[n] += weight * _normal_cdf((mean[n] - radius) / math.sqrt(variance[n]))
        return
    # A smooth potential is averaged over two points, a standard deviation to either side.
    for side in (-1.0, 1.0):
        for n in range(len(out)):
            place = min(abs(mean[n] + side * math.sqrt(variance[n])) / potentials.reach, 1.0) * UNHEARD_KNOTS
            knot = int(place)
            out[n] += 0.5 * weight * (table[knot] + (place - knot) * (table[knot + 1] - table[knot]))


@kernel()
def _is_clear(blob: Floats, box: Floats, reach: float) -> bool:
    square = 0.0
    for axis in range(3):
        square += max(box[axis, 0] - blob[X + axis], blob[X + axis] - box[axis, 1], 0.0) ** 2
    return math.sqrt(square) > reach + CLEARANCE * math.sqrt(blob[XX] + blob[YY] + blob[ZZ])


@kernel()
def _plausible_box(points: Floats, log_weights: Floats) -> Floats:
    best = -math.inf
    for value in log_weights:
        best = max(best, value)
    box = np.empty((3, 2))
    for axis in range(3):
        low, high = math.inf, -math.inf
        for n in range(len(log_weights)):
            if log_weights[n] >= best - PLAUSIBLE:
                low, high = min(low, points[axis, n]), max(high, points[axis, n])
        box[axis, 0], box[axis, 1] = low, high
    return box


@kernel()
def multiply_messages(
    points: Floats,
    log_weights: Floats,
    blobs: Floats,
    spans: Ints,
    edges: Ints,
    potentials: Potentials,
    blur: float,
) -> tuple[Floats, Ints, int]:
    """Add the log of each link's message to `log_weights`, with the heard ones blurred by `blur` metres.

    A link's message is `blobs[spans[link, 0]:spans[link, 1]]`, and heard links come first. Returns the
    (message, point) values of those that say something, their links, and the number of evaluations.
    """
    size = len(log_weights)
    values, links = np.empty((len(edges), size)), np.empty(len(edges), dtype=np.int64)
    work, knots, product = np.empty((4, size)), np.empty(size, dtype=np.uint32), np.ones(size)
    box = np.empty((0, 2))
    used = evaluated = factors = 0
    for link in range(len(edges) + 1):
        heard_are_done = link < len(edges) and edges[link] == UNHEARD and len(box) == 0
        if factors == _SAFE_FACTORS or heard_are_done or link == len(edges):
            for n in range(size):
                log_weights[n] += math.log(product[n])
                product[n] = 1.0
            factors = 0
        if link == len(edges):
            break
        if heard_are_done:
            box = _plausible_box(points, log_weights)
        out, before, constant = values[used], evaluated, FLOOR
        out[:] = 0.0
        for k in range(spans[link, 0], spans[link, 1]):
            if edges[link] == UNHEARD and _is_clear(blobs[k], box, potentials.reach):
                constant += blobs[k, WEIGHT]
                continue
            _distances(blobs[k], 0.0 if edges[link] == UNHEARD else blur, points, work[0], work[1])
            if edges[link] == UNHEARD:
                _add_unheard(potentials, blobs[k, WEIGHT], work, out)
            else:
                _add_heard(potentials, edges[link], blobs[k, WEIGHT], work, knots, out)
            evaluated += size
        if evaluated > before:
            for n in range(size):
                out[n] += constant
                product[n] *= out[n]
            links[used] = link
            used, factors = used + 1, factors + 1
    return values[:used], links[:used], evaluated


@kernel()
def _normalise(weights: Floats) -> float:
    """In place. Returns the effective number of particles."""
    total = squares = 0.0
    for weight in weights:
        total += weight
    scale = 1 / total
    for n in range(len(weights)):
        weights[n] *= scale
        squares += weights[n] * weights[n]
    return 1 / squares


@kernel()
def cavities(weights: Floats, messages: Floats, fewest: float) -> tuple[Floats, Floats]:
    """The belief's weights, then those without each message in turn; and weights that cover them all.

    A cavity far wider than the belief, such as a whole ring, can rest on a few stray particles, which would
    smear the blobs of its modes. So if under `fewest` are effective, the strays are left out. The receiver's
    own message has ruled their places out, so they add nothing to its belief.
    """
    size = len(weights)
    rows, cover = np.empty((len(messages) + 1, size)), np.empty(size)
    for n in range(size):
        rows[0, n] = cover[n] = weights[n]
    for link in range(len(messages)):
        row = rows[link + 1]
        for n in range(size):
            row[n] = weights[n] / messages[link, n]
        if _normalise(row) < fewest:
            for n in range(size):
                row[n] *= weights[n] * size > STRAY
            _normalise(row)
        for n in range(size):
            cover[n] = max(cover[n], row[n])
    total = 0.0
    for n in range(size):
        total += cover[n]
    for n in range(size):
        cover[n] = 0.5 * (weights[n] + cover[n] / total)
    return rows, cover
