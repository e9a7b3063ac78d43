"""Radial potentials as tables, so that compiled kernels serve any noise class.

Each edge's log potential is a piecewise cubic in the distance. Cells are narrow at the measured range
and widen geometrically away from it, so sharp noise in a large area costs few of them. The cell of a
distance is read straight from the exponent and leading mantissa bits of a float.

The disk's step is not tabulated: it is the `step_radius`, which callers apply to heard pairs.
"""

import math
from typing import NamedTuple

import numpy as np

from cooploc.inference.jit import kernel
from cooploc.models.arrays import Floats, Ints
from cooploc.models.field import Field

# A table has 2**bits cells for each doubling of the distance from the measured range.
MIN_BITS, MAX_BITS = 3, 7
# Tables are refined until the worst edge has a mean error below this, in nats. Only jumps come near it.
TOLERATED_ERROR = 0.03
MAX_CELLS = 8_000_000
UNHEARD_KNOTS = 8192
# Stands for an impossible value, in nats below the peak. A finite one lets chains and weights recover.
IMPOSSIBLE = 40.0

_FIT_POINTS = 0.5 - 0.5 * np.cos(np.pi * (np.arange(4) + 0.5) / 4)
_CHECK_POINTS = np.array([0.001, 0.5, 0.999])
_FIT = np.linalg.inv(np.vander(_FIT_POINTS, increasing=True)).T
_ONE = int(np.float64(1.0).view(np.int64))
_CELLS_AT_ONCE = 50_000


class Profiles(NamedTuple):
    """The tables of one field. Kernels take this tuple as it is."""

    centre: Floats  # (edge,) metres
    inverse_width: Floats  # (edge,) 1/metres
    first: Ints  # (edge + 1,) each edge's first cell
    middle: Ints  # (edge,) its first cell beyond the centre
    cubic: Floats  # (cell, 4) coefficients in the distance from the cell's inner end, in widths
    span: Floats  # (cell, 2) the distances that the cell covers
    cumulative: Floats  # (cell,) the radius proposal's distribution function, within each edge
    shift: int  # mantissa bits below those that number the cell
    longest: float  # tables are constant beyond this distance
    step_radius: float  # the disk's radius; infinite for other detection models
    unheard_reach: float  # unheard pairs farther apart than this say nothing; 0 without detection
    unheard_table: Floats  # 1 − P_d at even steps of distance², up to the reach
    error: float  # the largest mean error of an edge's table, in nats


def tabulate(field: Field) -> Profiles:
    """Tabulate every potential of the field, as finely as its noise needs."""
    for bits in range(MIN_BITS, MAX_BITS + 1, 2):
        profiles = _tabulate(field, bits)
        if profiles.error < TOLERATED_ERROR or 4 * len(profiles.cubic) > MAX_CELLS:
            break
    return profiles


def _tabulate(field: Field, bits: int) -> Profiles:
    detection, shift = field.detection, 52 - bits
    longest = max(field.diameter, 1e-6) * 1.01
    centre = np.minimum(field.ranges, 0.999 * longest)
    width = np.clip(field.spreads, 1e-9 * longest, 1.001 * longest)

    def cells_to(gap: Floats) -> Ints:
        return (((1 + gap / width).view(np.int64) - _ONE) >> shift) + 1

    below, above = cells_to(centre), cells_to(longest - centre)
    first = np.concatenate([[0], np.cumsum(below + above)]).astype(np.int64)
    middle = first[:-1] + below
    edge = np.repeat(np.arange(len(centre)), below + above)
    rank = np.arange(first[-1]) - middle[edge]
    side = np.where(rank < 0, -1.0, 1.0)
    rank = np.where(rank < 0, -rank - 1, rank)
    inner, outer = ((((rank + step) << shift) + _ONE).view(np.float64) - 1 for step in (0, 1))
    outer = np.minimum(outer, np.where(side < 0, centre[edge], longest - centre[edge]) / width[edge])
    length = np.maximum(outer - inner, 1e-12)
    gaps = inner[:, None] + length[:, None] * np.concatenate([_FIT_POINTS, _CHECK_POINTS])
    distance = np.maximum(centre[edge, None] + (side * width[edge])[:, None] * gaps, 0.0)
    values = np.empty_like(distance)
    smooth = field.log_likelihood if detection is not None and detection.is_step else field.log_heard
    for start in range(0, len(edge), _CELLS_AT_ONCE):
        block = slice(start, start + _CELLS_AT_ONCE)
        values[block] = smooth(edge[block, None], distance[block])
    possible = np.isfinite(values)
    peak = _by_edge(np.maximum, np.where(possible, values, -np.inf).max(axis=1), first)
    peak = np.where(np.isfinite(peak), peak, 0.0)[edge]
    values = np.where(possible, values, peak[:, None] - IMPOSSIBLE - 0.5 * gaps**2)
    cubic, error = _fit_cubics(values)

    span = np.sort(
        centre[edge, None] + (side * width[edge])[:, None] * np.column_stack([inner, outer]), axis=1
    )
    span = np.maximum(span, 0.0)
    mass = np.exp(values - peak[:, None]).mean(axis=1) * length
    mean_error = _by_edge(np.add, mass * np.minimum(error, 1.0), first) / _by_edge(np.add, mass, first)
    step_radius = detection.radius if detection is not None and detection.is_step else math.inf
    span = np.minimum(span, step_radius)
    reach = 0.0 if detection is None else float(detection.reach)
    return Profiles(
        centre=centre,
        inverse_width=1 / width,
        first=first,
        middle=middle,
        cubic=cubic / length[:, None] ** np.arange(4),
        span=span,
        cumulative=_ring_distribution(values.max(axis=1), span, edge, first, field.dim),
        shift=shift,
        longest=longest,
        step_radius=float(step_radius),
        unheard_reach=reach,
        unheard_table=np.exp(
            field.log_unheard(reach * np.sqrt(np.arange(UNHEARD_KNOTS + 2) / UNHEARD_KNOTS))
        ),
        error=float(mean_error.max(initial=0.0)),
    )


def _by_edge(operation: np.ufunc, values: Floats, first: Ints) -> Floats:
    return operation.reduceat(values, first[:-1]) if len(values) else values


def _fit_cubics(values: Floats) -> tuple[Floats, Floats]:
    cubic, checks = values[:, :4] @ _FIT, values[:, 4:]
    at_checks = np.vander(_CHECK_POINTS, 4, increasing=True).T
    # A cubic overshoots across a jump and would invent mass there. A straight line cannot.
    rough = np.abs(cubic @ at_checks - checks).max(axis=1) > 0.05 + 1e-9 * np.abs(checks).max(axis=1)
    cubic[rough] = 0.0
    cubic[rough, 0], cubic[rough, 1] = checks[rough, 0], checks[rough, 2] - checks[rough, 0]
    return cubic, np.abs(cubic @ at_checks - checks).max(axis=1)


def _ring_distribution(log_height: Floats, span: Floats, edge: Ints, first: Ints, dim: int) -> Floats:
    with np.errstate(divide="ignore"):
        log_mass = log_height + np.log(span[:, 1] ** dim - span[:, 0] ** dim)
    mass = np.exp(log_mass - _by_edge(np.maximum, log_mass, first)[edge])
    mass /= _by_edge(np.add, mass, first)[edge]
    return np.cumsum(mass) - edge


@kernel(inner=True, allocates=False, forceinline=True)
def _locate(profiles: Profiles, edge: int, distance: float) -> tuple[int, float]:
    offset = (min(distance, profiles.longest) - profiles.centre[edge]) * profiles.inverse_width[edge]
    gap = 1.0 + abs(offset)
    rank = (np.float64(gap).view(np.int64) - _ONE) >> profiles.shift
    cell = profiles.middle[edge] + (rank if offset >= 0 else -rank - 1)
    cell = min(max(cell, profiles.first[edge]), profiles.first[edge + 1] - 1)
    return cell, gap - np.int64((rank << profiles.shift) + _ONE).view(np.float64)


@kernel(inner=True, allocates=False, forceinline=True)
def log_smooth(profiles: Profiles, edge: int, distance: float) -> float:
    """An edge's log potential without the disk's step. It is always finite."""
    cell, t = _locate(profiles, edge, distance)
    cubic = profiles.cubic
    return cubic[cell, 0] + t * (cubic[cell, 1] + t * (cubic[cell, 2] + t * cubic[cell, 3]))


@kernel(inner=True, allocates=False, forceinline=True)
def unheard(profiles: Profiles, squared_distance: float) -> float:
    """1 − P_d: the potential of an unheard pair, not its logarithm."""
    squared_reach = profiles.unheard_reach * profiles.unheard_reach
    if squared_distance > squared_reach or squared_reach == 0.0:
        return 1.0
    if profiles.step_radius < math.inf:
        return 0.0
    place = squared_distance * (UNHEARD_KNOTS / squared_reach)
    knot = int(place)
    table = profiles.unheard_table
    return table[knot] + (place - knot) * (table[knot + 1] - table[knot])


@kernel
def ring_radius(profiles: Profiles, edge: int, uniform: float) -> float:
    """Turn a uniform number into a radius whose density is close to potential(r) · r^(dim − 1)."""
    start, stop = profiles.first[edge], profiles.first[edge + 1]
    cell = min(start + np.searchsorted(profiles.cumulative[start:stop], uniform, side="right"), stop - 1)
    before = profiles.cumulative[cell - 1] if cell > start else 0.0
    share = min((uniform - before) / max(profiles.cumulative[cell] - before, 1e-300), 1.0)
    return profiles.span[cell, 0] + share * (profiles.span[cell, 1] - profiles.span[cell, 0])


@kernel
def ring_density(profiles: Profiles, edge: int, radius: float) -> float:
    """The exact density of `ring_radius`, for importance weights."""
    cell, _ = _locate(profiles, edge, radius)
    low, high = profiles.span[cell, 0], profiles.span[cell, 1]
    if radius > min(profiles.longest, profiles.step_radius) or high <= low:
        return 0.0
    before = profiles.cumulative[cell - 1] if cell > profiles.first[edge] else 0.0
    return max(profiles.cumulative[cell] - before, 0.0) / (high - low)
