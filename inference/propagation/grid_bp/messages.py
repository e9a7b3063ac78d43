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
from cooploc.models.arrays import Floats, Ints

UNHEARD = -1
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
    box: Floats  # (2, 3) the lowest and highest coordinates
    size: float  # the width of its cells
    slack: float  # messages are their most within this distance; 0 for their value
    lattice: float  # cells up to this width are the user's own: potentials are taken just as declared
    merge: bool  # whether senders' cells may act in blocks


class _Shape(NamedTuple):
    edge: int
    power: float
    shrink: float  # below 1, it widens the potential about the measured range
    ramp: float  # the width over which the disk's step is spread; 0 keeps it sharp
    slack: float


@kernel
def _log_potential(profiles: Profiles, shape: _Shape, distance: float) -> float:
    edge, power, shrink, ramp, slack = shape
    if edge == UNHEARD:
        if ramp == 0.0:
            share = unheard(profiles, (distance + slack) ** 2)
        else:
            share = min(0.5 + (distance + slack - profiles.step_radius) / ramp, 1.0)
        return 0.0 if share == 1 else math.log(share) if share > 0 else RULED_OUT
    margin = profiles.step_radius - distance + slack
    if margin < -ramp / 2:
        return RULED_OUT
    centre = profiles.centre[edge]
    offset = distance - centre
    value = power * log_smooth(profiles, edge, centre + shrink * (offset - min(max(offset, -slack), slack)))
    return value + math.log(max(0.5 + margin / ramp, 1e-300)) if margin < ramp / 2 else value


@kernel
def _blocks(senders: Senders, sender: int, halvings: int) -> Floats:
    """(block, 4) the centres of mass and weights of the sender's cells, with some halvings undone."""
    points, start, stop = senders.points, senders.first[sender], senders.first[sender + 1]
    blocks, count = np.zeros((stop - start, 4)), 0
    for point in range(start, stop):
        weight = senders.weights[point]
        if count == 0 or (points[3, point] > halvings and blocks[count - 1, 3] > 0):
            count += 1
        if weight > 0:
            blocks[count - 1, 3] += weight
            for axis in range(3):
                gap = points[axis, point] - blocks[count - 1, axis]
                blocks[count - 1, axis] += gap * (weight / blocks[count - 1, 3])
    return blocks[: count - (blocks[count - 1, 3] == 0)]


@kernel
def _distance_range(box: Floats, blocks: Floats) -> tuple[float, float]:
    nearest, farthest = math.inf, 0.0
    for block in range(len(blocks)):
        near = far = 0.0
        for axis in range(3):
            below, above = box[0, axis] - blocks[block, axis], blocks[block, axis] - box[1, axis]
            near, far = near + max(below, above, 0.0) ** 2, far + min(below, above) ** 2
        nearest, farthest = min(nearest, near), max(farthest, far)
    return math.sqrt(nearest), math.sqrt(farthest)


@kernel(fastmath=True)
def _table_sums(table: Floats, nearest: float, step: float, targets: Floats, blocks: Floats) -> Floats:
    xs, ys, zs = targets[0], targets[1], targets[2]
    places, sums = np.empty(len(xs)), np.zeros(len(xs))
    for block in range(len(blocks)):
        x, y, z, weight = blocks[block, 0], blocks[block, 1], blocks[block, 2], blocks[block, 3]
        # Two loops, so that the square roots are vectorised.
        for target in range(len(xs)):
            squared = np.float32((xs[target] - x) ** 2 + (ys[target] - y) ** 2 + (zs[target] - z) ** 2)
            places[target] = min(max((np.sqrt(squared) - nearest) * (1 / step), 0.0), len(table) - 2.0)
        for target in range(len(xs)):
            knot = np.uint32(places[target])
            below = table[knot]
            sums[target] += weight * (below + (places[target] - knot) * (table[knot + np.uint32(1)] - below))
    return sums


@kernel
def _plan(profiles: Profiles, senders: Senders, sender: int, targets: Targets) -> tuple[int, _Shape, float]:
    """The halvings to undo, the potential to use, and the spacing of its table: 0 for none."""
    edge, spread, cell = senders.edge[sender], senders.spread[sender], senders.size[sender]
    power, searching = senders.power[sender], targets.slack > 0
    if not searching and max(cell, targets.size) <= targets.lattice:
        return 0, _Shape(edge, power, 1.0, 0.0, 0.0), 0.0
    widest = min(WIDEST_BLOCK * spread, max(2 * cell, targets.size)) if targets.merge else 0.0
    if searching:
        widest = max(widest, targets.size)
    halvings, block = 0, cell
    while 0 < 2 * block <= widest:
        halvings, block = halvings + 1, 2 * block
    width = block if searching else max(block, targets.size)
    widened = max(math.sqrt(spread**2 + (block**2 - cell**2) / 12), NARROWEST_POTENTIAL * width)
    ramp, step = 0.0, widened / KNOTS_PER_SD
    if profiles.step_radius < math.inf:
        ramp = width
        step = min(step, max(width, targets.size) / KNOTS_PER_RAMP)
    return halvings, _Shape(edge, power, spread / widened, ramp, targets.slack), step


@kernel
def log_messages(profiles: Profiles, senders: Senders, targets: Targets) -> tuple[Floats, int]:
    """(sender, target) log messages, and the products of two cells that they took."""
    points, count, products = targets.points, targets.points.shape[1], 0
    messages = np.zeros((len(senders.edge), count))
    for sender in range(len(senders.edge)):
        halvings, shape, step = _plan(profiles, senders, sender, targets)
        blocks = _blocks(senders, sender, halvings)
        nearest, farthest = _distance_range(targets.box, blocks)
        if shape.edge == UNHEARD and nearest + shape.slack > profiles.unheard_reach + shape.ramp / 2:
            continue
        products += count * len(blocks)
        peak, sums = RULED_OUT, np.zeros(count)
        if TABLE_GAIN * (farthest - nearest + 3 * step) < step * count * len(blocks):
            table = np.empty(int((farthest - nearest) / step) + 3)
            for knot in range(len(table)):
                table[knot] = _log_potential(profiles, shape, nearest + knot * step)
                peak = max(peak, table[knot])
            for knot in range(len(table)):
                table[knot] = math.exp(table[knot] - peak) if table[knot] - peak > LOG_NEGLIGIBLE else 0.0
            sums = _table_sums(table, nearest, step, points, blocks)
            # Where the table underflows, the heaviest block alone still gives the slope of the tail.
            heaviest = 0
            for block in range(len(blocks)):
                heaviest = block if blocks[block, 3] > blocks[heaviest, 3] else heaviest
            blocks = blocks[heaviest : heaviest + 1]
        for target in range(count):
            top, total = peak, sums[target]
            if total <= 0:
                top, total = RULED_OUT, 0.0
                for block in range(len(blocks)):
                    squared, weight = 0.0, blocks[block, 3]
                    for axis in range(3):
                        squared += (points[axis, target] - blocks[block, axis]) ** 2
                    value = _log_potential(profiles, shape, math.sqrt(squared))
                    if value > top:
                        top, total = value, total * math.exp(top - value) + weight
                    elif value - top > LOG_NEGLIGIBLE:
                        total += weight * math.exp(value - top)
            messages[sender, target] = top + math.log(total) if top > RULED_OUT and total > 0 else RULED_OUT
    return messages, products
