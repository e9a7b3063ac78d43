"""Starting a node afresh, as a lattice of Gaussians over where it may be, and keeping it in the area."""

import math
from typing import Any

from cooploc.inference.jit import kernel
from cooploc.inference.tracking.kernels.kalman import place
from cooploc.inference.tracking.kernels.mixture import Mixture, copy
from cooploc.inference.tracking.kernels.records import Tables
from cooploc.models.arrays import Floats

MOST_CELLS, CELL_SD = 6, 0.55
# The Gaussian with an area's own moments has 8% outside it. Trimming less than this would shave the same
# imaginary tails at every row, and shrink the region for no reason.
OUTSIDE = 0.2


@kernel(inner=True, allocates=False)
def find_reach(mixture: Mixture, row: Any, end: int, tables: Tables, box: Floats) -> bool:
    """Fill (axis, 2) bounds on one end of a reading, and say whether the reading set them."""
    node, channel = tables.nodes[row.node[end]], tables.channels[row.kind]
    other = tables.nodes[row.node[1 if end == 0 else 0]]
    reach = (1.15 + 4 * channel.per_metre) * abs(row.value) + 4 * channel.sigma + 0.5
    for axis in range(len(box)):
        low, high = math.inf, -math.inf
        for each in range(mixture.tally[0] if channel.is_length else 0):
            at = other.slot[axis]
            centre = mixture.means[each, at] if at >= 0 else other.centre[axis]
            margin = reach + (2 * math.sqrt(mixture.covs[each, at, at]) if at >= 0 else 0.0)
            low, high = min(low, centre - margin), max(high, centre + margin)
        low, high = max(low, tables.walls[axis, 0]), min(high, tables.walls[axis, 1])
        if not low < high:
            half = math.sqrt(3) * node.sd[axis]
            low, high = node.centre[axis] - half, node.centre[axis] + half
        box[axis, 0], box[axis, 1] = low, high
    return bool(channel.is_length)


@kernel(inner=True, allocates=False)
def is_vaguer(mixture: Mixture, node: Any, box: Floats) -> bool:
    """Whether all that is known of a node is flat across the box, as it is after a long silence."""
    for axis in range(len(box)):
        at = node.slot[axis]
        for each in range(mixture.tally[0] if at >= 0 else 0):
            if mixture.covs[each, at, at] < (box[axis, 1] - box[axis, 0]) ** 2:
                return False
    return True


@kernel(inner=True, allocates=False)
def scatter(mixture: Mixture, first: int, row: Any, end: int, tables: Tables, box: Floats) -> None:
    """Spread the node over the box in the components from `first` on. Half the room is left for splits."""
    node, count, widest = tables.nodes[row.node[end]], mixture.tally[0], 0.0
    room = (len(mixture.weights) - first) // 2 // (count - first)
    cells_x = cells_y = cells_z = 1
    while True:
        # The axis with the longest cells gets one more, for as long as they fit.
        best, longest, cells = -1, 0.0, (cells_x, cells_y, cells_z)
        for axis in range(len(box)):
            length = (box[axis, 1] - box[axis, 0]) / cells[axis]
            if node.slot[axis] >= 0 and length > longest:
                best, longest = axis, length
        total, widest = cells_x * cells_y * cells_z, max(widest, longest)
        if cells[best] == MOST_CELLS or total // cells[best] * (cells[best] + 1) > room:
            break
        cells_x, cells_y, cells_z = cells_x + (best == 0), cells_y + (best == 1), cells_z + (best == 2)
    for source in range(first, count):
        mixture.weights[source] -= math.log(total)
        mixture.births[source, end] = widest / 2
        for cell in range(total - 1, -1, -1):
            target, rest = source, cell
            if cell:
                target = mixture.tally[0]
                mixture.tally[0] += 1
                copy(mixture, source, target)
            for axis in range(len(box)):
                length, index = (box[axis, 1] - box[axis, 0]) / cells[axis], rest % cells[axis]
                rest //= cells[axis]
                if node.slot[axis] >= 0:
                    centre, sd = box[axis, 0] + (index + 0.5) * length, CELL_SD * length
                    place(mixture.means[target], mixture.covs[target], node, axis, centre, sd, tables.motion)


@kernel(inner=True, allocates=False)
def trim(mean: float, variance: float, low: float, high: float) -> tuple[float, float, float]:
    """For a coordinate that is notably outside its walls: the log chance inside, its pull and stiffness."""
    if min(mean - low, high - mean) ** 2 > 4 * variance and low < mean < high:
        return 0.0, 0.0, 0.0
    sd, side = math.sqrt(variance), 1.0 if mean - low < high - mean else -1.0
    # Measured inwards from the nearer wall, so that tails keep their precision.
    near = (low - mean) / sd if side > 0 else (mean - high) / sd
    far = near + (high - low) / sd
    if near > 6:
        return -0.5 * near**2 - math.log(2.5 * near), side * (near + 1 / near) / sd, 0.97 / variance
    inside = (math.erfc(near / math.sqrt(2)) - math.erfc(far / math.sqrt(2))) / 2
    if inside > 1 - OUTSIDE:
        return 0.0, 0.0, 0.0
    at_near = math.exp(-0.5 * near**2) / math.sqrt(2 * math.pi) / inside
    at_far = math.exp(-0.5 * far**2) / math.sqrt(2 * math.pi) / inside
    shrinkage = (at_near - at_far) ** 2 - near * at_near + (far * at_far if at_far else 0.0)
    return math.log(inside), side * (at_near - at_far) / sd, min(shrinkage, 1 - 1e-9) / variance
