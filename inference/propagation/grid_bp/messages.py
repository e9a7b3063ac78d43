"""Compiled messages between grids: m(x) = Σ_y ψ(|x − y|)^(1/ρ) · w(y), over the sender's cells y.

The sums are direct. A Fourier transform would need one grid for all nodes, and its round-off would
bury the tails that the next message divides by. Where a potential is too smooth to tell a sender's
cells apart, blocks of them act from their centre of mass, and it is widened by the variance so lost.
"""

import math
from typing import NamedTuple

import numpy as np

from cooploc.inference.jit import kernel
from cooploc.inference.profiles import Profiles, log_smooth, unheard
from cooploc.inference.propagation.passing import UNHEARD
from cooploc.models.arrays import Floats, Ints

# The log of a message that rules a cell out. It is finite, so that a belief always has a best cell.
RULED_OUT = -1e12
# Smaller terms count as zero, since products of them would be subnormal numbers, which are slow.
LOG_NEGLIGIBLE = -300.0
# Reading a potential from a table is about this many times quicker than evaluating it.
TABLE_GAIN = 4
# Knots of such a table in one sd of the potential, and in the ramp that stands for the disk's step.
KNOTS_PER_SD, KNOTS_PER_RAMP = 8, 4
# A potential narrower than this share of a cell could fall between centres, and is widened to it.
NARROWEST_POTENTIAL = 0.55
# A block of a sender's cells may be this many sd of the potential wide.
WIDEST_BLOCK = 1.3


class Senders(NamedTuple):
    """The weighted cells of all who send to one node. An anchor is a single cell."""

    points: Floats  # (4, point): three coordinates, then the halvings since it parted from the point before
    weights: Floats  # (point,) summing to 1 for each sender
    first: Ints  # (sender + 1,) each sender's first point
    edge: Ints  # (sender,) or UNHEARD
    power: Floats  # (sender,) 1/ρ
    spread: Floats  # (sender,) the sd of the potential, or the scale of its smooth part
    size: Floats  # (sender,) the width of its cells


class Targets(NamedTuple):
    """The receiver's cells, and how closely they are to be served."""

    points: Floats  # (3, target), padded with zeros in fewer dimensions
    box: Floats  # (6,) the lowest coordinates, then the highest
    size: float  # the width of its cells
    slack: float  # messages are their most within this distance; 0 for their value
    lattice: float  # cells up to this width are the user's own: potentials are taken just as declared
    merge: bool  # whether senders' cells may act in blocks


def log_messages(profiles: Profiles, senders: Senders, targets: Targets) -> tuple[Floats, int]:
    """(sender, target) log messages, and the products of two cells that they took."""
    count = targets.points.shape[1]
    messages = np.zeros((len(senders.edge), count))
    if not len(senders.edge):
        return messages, 0
    halvings, shrink, ramp, step = _plan(profiles, senders, targets)
    blocks, ranges = np.zeros((len(senders.weights), 4)), np.empty((len(senders.edge), 4))
    _merge_cells(senders.points, senders.weights, senders.first, halvings, targets.box, blocks, ranges)
    start, stop, nearest, farthest = ranges.T
    in_reach = (senders.edge != UNHEARD) | (nearest + targets.slack <= profiles.unheard_reach + ramp / 2)
    products = count * (stop - start) * in_reach
    tabulated = TABLE_GAIN * (farthest - nearest + 3 * step) < step * products
    knots = np.floor_divide(farthest - nearest, step, out=np.full(len(step), -3.0), where=tabulated) + 3
    plans = np.column_stack(
        [senders.edge, start, stop * in_reach, knots, nearest, step, senders.power, shrink, ramp]
    )
    table, places = np.empty(int(knots.max())), np.empty(count)
    _sum_messages(profiles, plans, blocks, targets.points, targets.slack, table, places, messages)
    return messages, int(products.sum())


def _plan(profiles: Profiles, senders: Senders, targets: Targets) -> tuple[Floats, Floats, Floats, Floats]:
    """For each sender: the halvings to undo, `_log_potential`'s shrink and ramp, and its table's spacing."""
    spread, cell, searching = senders.spread, senders.size, targets.slack > 0
    widest = np.minimum(WIDEST_BLOCK * spread, np.maximum(2 * cell, targets.size)) * targets.merge
    widest = np.maximum(widest, targets.size * searching)
    adapted = searching | (np.maximum(cell, targets.size) > targets.lattice)
    ratio = np.divide(widest, cell, out=np.ones(len(cell)), where=adapted & (cell > 0))
    halvings = np.floor(np.log2(np.maximum(ratio, 1.0)))
    block = cell * 2**halvings
    width = block if searching else np.maximum(block, targets.size) * adapted
    widened = np.maximum(np.sqrt(spread**2 + (block**2 - cell**2) / 12), NARROWEST_POTENTIAL * width)
    ramp, step = np.zeros(len(cell)), widened / KNOTS_PER_SD
    if profiles.step_radius < math.inf:
        ramp, step = width, np.minimum(step, np.maximum(width, targets.size) / KNOTS_PER_RAMP)
    return halvings, spread / widened, ramp, step * adapted


@kernel(allocates=False)
def _merge_cells(
    points: Floats,
    weights: Floats,
    first: Ints,
    halvings: Floats,
    box: Floats,
    blocks: Floats,
    ranges: Floats,
) -> None:
    """Undo some halvings of each sender's cells, giving (block, 4) centres of mass and weights.

    A row of `ranges` gets the sender's (start, stop) among them, and their range of distances to the box.
    """
    left, front, bottom, right, back, top = box
    used = 0
    for sender in range(len(halvings)):
        start, last, nearest, farthest = used, first[sender + 1] - 1, math.inf, 0.0
        x = y = z = mass = 0.0
        for n in range(first[sender], last + 1):
            w = weights[n]
            x, y, z, mass = x + w * points[0, n], y + w * points[1, n], z + w * points[2, n], mass + w
            if mass > 0 and (n == last or points[3, n + 1] > halvings[sender]):
                x, y, z, block = x / mass, y / mass, z / mass, blocks[used]
                block[0], block[1], block[2], block[3], used = x, y, z, mass, used + 1
                a, b, c = (
                    max(left - x, x - right, 0.0),
                    max(front - y, y - back, 0.0),
                    max(bottom - z, z - top, 0.0),
                )
                nearest = min(nearest, a * a + b * b + c * c)
                a, b, c = max(x - left, right - x), max(y - front, back - y), max(z - bottom, top - z)
                farthest = max(farthest, a * a + b * b + c * c)
                x = y = z = mass = 0.0
        row = ranges[sender]
        row[0], row[1], row[2], row[3] = start, used, math.sqrt(nearest), math.sqrt(farthest)


@kernel(inner=True, allocates=False)
def _log_potential(
    profiles: Profiles, edge: int, power: float, shrink: float, ramp: float, slack: float, distance: float
) -> float:
    """Its most within `slack`. `shrink` widens it about the range, and `ramp` spreads the disk's step."""
    margin = profiles.step_radius - distance
    if edge == UNHEARD:
        share = (
            min(0.5 + (slack - margin) / ramp, 1.0) if ramp else unheard(profiles, (distance + slack) ** 2.0)
        )
        return 0.0 if share == 1 else math.log(share) if share > 0 else RULED_OUT
    margin += slack
    if margin < -ramp / 2:
        return RULED_OUT
    centre = profiles.centre[edge]
    offset = distance - centre
    value = power * log_smooth(profiles, edge, centre + shrink * (offset - min(max(offset, -slack), slack)))
    return value + math.log(max(0.5 + margin / ramp, 1e-300)) if margin < ramp / 2 else value


@kernel(allocates=False, fastmath={"contract"})
def _sum_messages(
    profiles: Profiles,
    plans: Floats,
    blocks: Floats,
    points: Floats,
    slack: float,
    table: Floats,
    places: Floats,
    messages: Floats,
) -> None:
    for sender in range(len(plans)):
        edge, start, stop, knots, nearest, step, power, shrink, ramp = plans[sender]
        first, last, peak, sums = int(start), int(stop), RULED_OUT, messages[sender]
        if knots:
            for knot in range(int(knots)):
                table[knot] = value = _log_potential(
                    profiles, int(edge), power, shrink, ramp, slack, nearest + knot * step
                )
                peak = max(peak, value)
            for knot in range(int(knots)):
                value = table[knot] - peak
                table[knot] = math.exp(value) if value > LOG_NEGLIGIBLE else 0.0
            heaviest, per_step = 0.0, 1 / step
            for block in range(int(start), int(stop)):
                x, y, z, weight = blocks[block]
                # Two loops, so that the square roots are vectorised.
                for n in range(len(sums)):
                    a, b, c = points[0, n] - x, points[1, n] - y, points[2, n] - z
                    distance = np.sqrt(np.float32(a * a + b * b + c * c))
                    places[n] = min(max((distance - nearest) * per_step, 0.0), knots - 2)
                for n in range(len(sums)):
                    place = places[n]
                    cell = np.uint32(place)
                    below = table[cell]
                    sums[n] += weight * (below + (place - cell) * (table[cell + np.uint32(1)] - below))
                # Where the table underflows, the heaviest block alone still gives the slope of the tail.
                if weight > heaviest:
                    heaviest, first, last = weight, block, block + 1
        for n in range(len(sums) if stop else 0):
            top, total = peak, sums[n]
            if total <= 0:
                top, total = RULED_OUT, 0.0
                for block in range(first, last):
                    x, y, z, weight = blocks[block]
                    a, b, c = points[0, n] - x, points[1, n] - y, points[2, n] - z
                    value = _log_potential(
                        profiles, int(edge), power, shrink, ramp, slack, math.sqrt(a * a + b * b + c * c)
                    )
                    if value > top:
                        top, total = value, total * math.exp(top - value) + weight
                    elif value - top > LOG_NEGLIGIBLE:
                        total += weight * math.exp(value - top)
            sums[n] = top + math.log(total) if top > RULED_OUT and total > 0 else RULED_OUT
