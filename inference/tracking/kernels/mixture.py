"""A sum of Gaussians over the state: splitting its components, and merging them again."""

import math
from typing import NamedTuple

from cooploc.inference.jit import kernel
from cooploc.models.arrays import Floats, Ints

# Three Gaussians of half the width, which keep the variance of one.
SIDE_WEIGHT, SIDE_SHIFT, NARROWING = 0.27, math.sqrt(0.75 / 0.54), 0.75
# Components are dropped this far below the heaviest, in nats, and merged if that loses under `ALIKE`.
NEGLIGIBLE, ALIKE = 18.0, 0.01
# Housekeeping goes by this power of the weights, since later readings may favour a light component.
TEMPER = 0.5
GOLDEN = (math.sqrt(5) - 1) / 2


class Mixture(NamedTuple):
    """Room for components, of which the first `tally[0]` are in use."""

    tally: Ints  # and then how many merges and lines there have been
    weights: Floats  # logarithms
    means: Floats
    covs: Floats
    histories: Ints  # (component, history) the last line of each of a few sampled pasts
    births: Floats  # (component, end) the sd with which this row's nodes were started afresh, or 0


@kernel(inner=True, allocates=False)
def copy(mixture: Mixture, source: int, target: int) -> None:
    mixture.weights[target] = mixture.weights[source]
    for i in range(mixture.means.shape[1]):
        mixture.means[target, i] = mixture.means[source, i]
    for i in range(mixture.covs.shape[1]):
        to, entries = mixture.covs[target, i], mixture.covs[source, i]
        for j in range(len(to)):
            to[j] = entries[j]
    for each in range(mixture.histories.shape[1]):
        mixture.histories[target, each] = mixture.histories[source, each]
    for end in range(mixture.births.shape[1]):
        mixture.births[target, end] = mixture.births[source, end]


@kernel(inner=True, allocates=False)
def split(mixture: Mixture, middle: int, left: int, right: int, along: Floats) -> None:
    """Share a component among three places. `along` is the state's change for one sd of the direction."""
    for i in range(len(along)):
        entries = mixture.covs[middle, i]
        for j in range(len(along)):
            entries[j] -= NARROWING * (along[i] * along[j])
    for side, sign in ((left, -1.0), (right, 1.0)):
        copy(mixture, middle, side)
        mixture.weights[side] += math.log(SIDE_WEIGHT)
        for i in range(len(along)):
            mixture.means[side, i] += sign * SIDE_SHIFT * along[i]
    mixture.weights[middle] += math.log(1 - 2 * SIDE_WEIGHT)


@kernel(inner=True, allocates=False)
def normalise(mixture: Mixture) -> float:
    """Drop what is negligible, and return the logarithm of the total weight."""
    weights, peak, total, count = mixture.weights, -math.inf, 0.0, mixture.tally[0]
    for each in range(count):
        peak = max(peak, weights[each])
    for each in range(count - 1, -1, -1):
        if weights[each] > peak - NEGLIGIBLE or count == 1:
            total += math.exp(weights[each] - peak)
        else:
            count -= 1
            if each < count:
                copy(mixture, count, each)
    for each in range(count):
        weights[each] -= peak + math.log(total)
    mixture.tally[0] = count
    return peak + math.log(total)


@kernel(inner=True, allocates=False)
def _log_volume(blocks: Floats, i: int, j: int, share: float) -> float:
    """The log determinants of the nodes' covariances, summed, were two components merged."""
    product, total, rest, both = 1.0, 0.0, 1 - share, share * (1 - share)
    for node in range(blocks.shape[1]):
        p, q = blocks[i, node], blocks[j, node]
        x, y, z = p[0] - q[0], p[1] - q[1], p[2] - q[2]
        xx, xy = share * p[3] + rest * q[3] + both * x * x, share * p[4] + rest * q[4] + both * x * y
        xz, yy = share * p[5] + rest * q[5] + both * x * z, share * p[6] + rest * q[6] + both * y * y
        yz, zz = share * p[7] + rest * q[7] + both * y * z, share * p[8] + rest * q[8] + both * z * z
        volume = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
        product *= max(volume, 1e-14 * xx * yy * zz, 1e-60)
        if not 1e-100 < product < 1e100:
            product, total = 1.0, total + math.log(product)
    return total + math.log(product)


@kernel(inner=True, allocates=False)
def _gather(mixture: Mixture, each: int, slots: Ints, blocks: Floats, costs: Floats) -> None:
    """Note a component's marginals, and on the diagonal of `costs` their volume."""
    for node in range(len(slots)):
        entry = 3
        for i in range(3):
            a = slots[node, i]
            blocks[each, node, i] = mixture.means[each, a] if a >= 0 else 0.0
            for j in range(i, 3):
                b = slots[node, j]
                blocks[each, node, entry] = mixture.covs[each, a, b] if min(a, b) >= 0 else 1.0 * (i == j)
                entry += 1
    costs[each, each] = _log_volume(blocks, each, each, 1.0)
    costs[-1, each] = math.exp(TEMPER * mixture.weights[each])


@kernel(inner=True, allocates=False)
def _price(i: int, j: int, blocks: Floats, costs: Floats) -> None:
    """Runnalls's bound on what merging two components loses."""
    a, b = costs[-1, i], costs[-1, j]
    merged = _log_volume(blocks, i, j, a / (a + b))
    costs[i, j] = costs[j, i] = ((a + b) * merged - a * costs[i, i] - b * costs[j, j]) / 2


@kernel(inner=True, allocates=False)
def _merge(mixture: Mixture, i: int, j: int) -> None:
    """The second component joins the first, which keeps the moments of both."""
    share = 1 / (1 + math.exp(mixture.weights[i] - mixture.weights[j]))
    mixture.weights[i] -= math.log1p(-share)
    gap, both = mixture.means[j], share * (1 - share)
    for a in range(len(gap)):
        gap[a] -= mixture.means[i, a]
        mixture.means[i, a] += share * gap[a]
    for a in range(mixture.covs.shape[1]):
        to, other = mixture.covs[i, a], mixture.covs[j, a]
        for b in range(len(to)):
            to[b] += share * (other[b] - to[b]) + both * (gap[a] * gap[b])
    # The first history follows the heavier side. The rest are a stratified sample, with no random state.
    mixture.tally[1] += 1
    histories = mixture.histories.shape[1]
    for each in range(histories):
        mark = (mixture.tally[1] * GOLDEN + each / max(histories - 1, 1)) % 1.0 if each else 0.5
        if mark < share:
            mixture.histories[i, each] = mixture.histories[j, each]


@kernel(inner=True, allocates=False)
def reduce(mixture: Mixture, most: int, slots: Ints, blocks: Floats, costs: Floats) -> None:
    """Merge components that are alike, and more until `most` are left. `slots` are (node, 3) positions."""
    count, total = mixture.tally[0], 0.0
    for i in range(count if count > 1 else 0):
        _gather(mixture, i, slots, blocks, costs)
        total += costs[-1, i]
        for j in range(i):
            _price(i, j, blocks, costs)
    while count > 1:
        first, second, least = 0, 1, math.inf
        for j in range(count):
            prices = costs[j]
            for i in range(j):
                if prices[i] < least:
                    first, second, least = i, j, prices[i]
        if count <= most and least > ALIKE * total:
            break
        _merge(mixture, first, second)
        count -= 1
        if second < count:
            copy(mixture, count, second)
            for other in range(count):
                costs[second, other] = costs[other, second] = costs[count, other]
            _gather(mixture, second, slots, blocks, costs)
        _gather(mixture, first, slots, blocks, costs)
        for other in range(count):
            if other != first:
                _price(first, other, blocks, costs)
    mixture.tally[0] = count
