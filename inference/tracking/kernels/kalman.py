"""One Gaussian over the state: moving it on in time, and conditioning it on a reading.

A node or a latent is moved on only when a row involves it. They evolve independently, so that is exact.
"""

import math
from typing import Any

from cooploc.inference.jit import kernel
from cooploc.inference.tracking.kernels.formula import wrap
from cooploc.inference.tracking.kernels.records import CLEAR, CURVATURE, ERROR, GEOMETRY, POINT, Tables, Work
from cooploc.models.arrays import Floats

# However many readings come at once, a path may turn out to be clear.
SUREST = 0.999
# Corrections are summed with this decay. Their square over its variance is the lag, which is 1 on average.
RECENT, USUAL_LAG, MOST_LAG, QUICKEST = 0.85, 1.5, 12.0, 12.0


@kernel(inner=True, allocates=False)
def find_steps(motion: Floats, wait: float, steps: Floats) -> None:
    """`models.motion.transition` at unit speed, into the first two of `steps`, by series and doubling."""
    rate, damping = 1 / motion[3], motion[4]
    span, doublings = wait * rate, 0
    while span * (1 + 2 * damping) > 0.25:
        span, doublings = span / 2, doublings + 1
    # In units of the turn time. Each term of the two series follows from the one before.
    factor, gain, term, spare = steps[0], steps[1], steps[2], steps[3]
    for j in range(3):
        x, v, a = 1.0 * (j == 0), 1.0 * (j == 1), 1.0 * (j == 2)
        factor[0, j], factor[1, j], factor[2, j] = x, v, a
        for power in range(1, 9):
            x, v, a = v * span / power, a * span / power, -(v + 2 * damping * a) * span / power
            factor[0, j], factor[1, j], factor[2, j] = factor[0, j] + x, factor[1, j] + v, factor[2, j] + a
    xx = xv = xa = vv = va = 0.0
    aa = 4 * damping * span
    sxx, sxv, sxa, svv, sva, saa = xx, xv, xa, vv, va, aa
    for power in range(2, 13):
        by = span / power
        xx, xv, xa, vv, va, aa = (
            by * 2 * xv,
            by * (vv + xa),
            by * (va - xv - 2 * damping * xa),
            by * 2 * va,
            by * (aa - vv - 2 * damping * va),
            by * -2 * (va + 2 * damping * aa),
        )
        sxx, sxv, sxa, svv, sva, saa = sxx + xx, sxv + xv, sxa + xa, svv + vv, sva + va, saa + aa
    gain[0, 0], gain[1, 1], gain[2, 2] = sxx, svv, saa
    gain[0, 1] = gain[1, 0] = sxv
    gain[0, 2] = gain[2, 0] = sxa
    gain[1, 2] = gain[2, 1] = sva
    for _ in range(doublings):
        for i in range(3):
            for j in range(3):
                term[i, j] = factor[i, 0] * gain[0, j] + factor[i, 1] * gain[1, j] + factor[i, 2] * gain[2, j]
                spare[i, j] = factor[i, 0] * factor[0, j] + factor[i, 1] * factor[1, j]
                spare[i, j] += factor[i, 2] * factor[2, j]
        for i in range(3):
            for j in range(3):
                gain[i, j] += (
                    term[i, 0] * factor[j, 0] + term[i, 1] * factor[j, 1] + term[i, 2] * factor[j, 2]
                )
        for i in range(3):
            for j in range(3):
                factor[i, j] = spare[i, j]
    units = (motion[3], 1.0, rate)
    for i in range(3):
        for j in range(3):
            factor[i, j] *= units[i] / units[j]
            gain[i, j] *= units[i] * units[j]


@kernel(inner=True, allocates=False)
def transform(vector: Floats, matrix: Floats, at: int, f: Floats) -> None:
    """Multiply three entries of a vector by `f`, and a symmetric matrix by it on both sides."""
    f00, f01, f02, f10, f11, f12 = f[0, 0], f[0, 1], f[0, 2], f[1, 0], f[1, 1], f[1, 2]
    f20, f21, f22 = f[2, 0], f[2, 1], f[2, 2]
    a, b, c = vector[at], vector[at + 1], vector[at + 2]
    vector[at], vector[at + 1] = f00 * a + f01 * b + f02 * c, f10 * a + f11 * b + f12 * c
    vector[at + 2] = f20 * a + f21 * b + f22 * c
    first, second, third = matrix[at], matrix[at + 1], matrix[at + 2]
    for j in range(len(matrix)):
        a, b, c = first[j], second[j], third[j]
        first[j], second[j] = f00 * a + f01 * b + f02 * c, f10 * a + f11 * b + f12 * c
        third[j] = f20 * a + f21 * b + f22 * c
    for j in range(len(matrix)):
        a, b, c = matrix[j, at], matrix[j, at + 1], matrix[j, at + 2]
        matrix[j, at], matrix[j, at + 1] = f00 * a + f01 * b + f02 * c, f10 * a + f11 * b + f12 * c
        matrix[j, at + 2] = f20 * a + f21 * b + f22 * c
    matrix[at + 1, at], matrix[at + 2, at] = matrix[at, at + 1], matrix[at, at + 2]
    matrix[at + 2, at + 1] = matrix[at + 1, at + 2]


@kernel(inner=True, allocates=False)
def fade(vector: Floats, matrix: Floats, at: int, kept: float, mean: float, variance: float) -> None:
    """Keep a share of one entry, and make up the rest from an independent Gaussian."""
    vector[at] = kept * vector[at] + (1 - kept) * mean
    own = matrix[at, at]
    for j in range(len(matrix)):
        matrix[j, at] = matrix[at, j] = kept * matrix[at, j]
    matrix[at, at] = kept**2 * own + (1 - kept**2) * variance


@kernel(inner=True, allocates=False)
def place(mean: Floats, cov: Floats, node: Any, axis: int, centre: float, sd: float, motion: Floats) -> None:
    """Forget one coordinate of a node, and start it afresh."""
    speed, pace = motion[axis] * node.moves, pace_slot(node, len(cov))
    if motion[5] and mean[pace] + mean[len(cov) + node.slot[axis] + 2]:
        # It has been followed before, and may have been lost because it sped up.
        mean[pace] = max(mean[pace], QUICKEST / 2)
        speed *= math.exp(mean[pace] / 2)
    for order in range(node.order):
        width = sd if order == 0 else speed if order == 1 else speed / motion[3]
        fade(mean, cov, node.slot[axis] + order, 0.0, centre * (order == 0), width**2)


@kernel(inner=True, allocates=False)
def pace_slot(node: Any, size: int) -> int:
    """Where a mean holds the logarithm of the node's *pace*, which multiplies the variance of its motion."""
    return int(size + max(node.slot[0], node.slot[1], node.slot[2]))


@kernel(inner=True, allocates=False)
def adapt_pace(mean: Floats, row: Any, tables: Tables, work: Work, pull: float, variance: float) -> None:
    """Before `condition`: quicken nodes whose velocity keeps being corrected the same way, and calm the rest.

    Tags stand for an hour and then are carried off, which no one speed describes.
    """
    size, agility = len(work.cross), tables.motion[5]
    for end in range(row.ends if agility else 0):
        node, seen, expected = tables.nodes[row.node[end]], 0.0, 1e-300
        if not node.moves:
            continue
        for axis in range(len(tables.walls)):
            if node.slot[axis] >= 0:
                at, lever = size + node.slot[axis], work.cross[node.slot[axis] + 1]
                mean[at + 1] = RECENT * mean[at + 1] + lever * pull
                mean[at + 2] = RECENT**2 * mean[at + 2] + lever**2 / variance
                seen, expected = seen + mean[at + 1] ** 2, expected + mean[at + 2]
        at = pace_slot(node, size)
        mean[at] = min(max(mean[at] + agility * (min(seen / expected, MOST_LAG) - USUAL_LAG), 0.0), QUICKEST)


@kernel(inner=True, allocates=False)
def kept_share(row: Any, term: int, tables: Tables) -> float:
    rate = tables.roles[row.role[term]].rate
    return 0.0 if row.age[term] < 0 else math.exp(-rate * row.age[term]) if rate else 1.0


@kernel(inner=True, allocates=False)
def advance(means: Floats, covs: Floats, count: int, row: Any, tables: Tables, work: Work) -> None:
    """Bring what a row involves to its time, in each of several Gaussians."""
    for end in range(row.ends):
        node, wait = tables.nodes[row.node[end]], row.wait[end]
        if wait == 0 or (wait > 0 and not node.moves):
            continue
        if wait > 0 and node.order == 3:
            find_steps(tables.motion, wait, work.steps)
        for axis in range(len(tables.walls)):
            at, squared = node.slot[axis], tables.motion[axis] ** 2
            for each in range(count if at >= 0 else 0):
                if wait < 0:
                    place(
                        means[each], covs[each], node, axis, node.centre[axis], node.sd[axis], tables.motion
                    )
                elif node.order == 1:
                    covs[each, at, at] += squared * wait
                else:
                    transform(means[each], covs[each], at, work.steps[0])
                    gain = squared * math.exp(means[each, pace_slot(node, covs.shape[1])])
                    for i in range(3):
                        for j in range(3):
                            covs[each, at + i, at + j] += gain * work.steps[1, i, j]
    for term in range(row.terms):
        role, kept = tables.roles[row.role[term]], kept_share(row, term, tables)
        for each in range(count if kept < 1 else 0):
            fade(means[each], covs[each], row.slot[term], kept, role.mean, role.sd**2)
    for term in range(row.terms - row.paths, row.terms):
        channel, at = tables.channels[row.kind], covs.shape[1] + row.slot[term]
        kept = 0.0 if row.age[term] < 0 else math.exp(-channel.clearing * row.age[term])
        for each in range(count):
            means[each, at] += (1 - kept) * (channel.blocked - means[each, at])


@kernel(inner=True, allocates=False)
def clear_variance(row: Any, tables: Tables, line: Floats) -> float:
    channel = tables.channels[row.kind]
    return float(channel.sigma**2 + (channel.per_metre * line[GEOMETRY]) ** 2)


@kernel(inner=True, allocates=False)
def project(vector: Floats, row: Any, tables: Tables, work: Work, count: int, line: Floats) -> float:
    """What a change of the state adds to the predicted reading."""
    total, unit = 0.0, math.sqrt(clear_variance(row, tables, line))
    for each in range(count):
        total -= line[POINT + count + each] * vector[work.slots[each]]
    for term in range(tables.channels[row.kind].parameters, row.terms):
        total += (
            row.sign[term] * (unit if tables.roles[row.role[term]].scaled else 1.0) * vector[row.slot[term]]
        )
    return total


@kernel(inner=True, allocates=False)
def predict(
    mean: Floats, cov: Floats, row: Any, tables: Tables, work: Work, count: int, line: Floats
) -> tuple[float, float]:
    """The innovation, and its variance apart from noise. Fills `work.cross` and `work.chances`."""
    channel, unit, cross = tables.channels[row.kind], math.sqrt(clear_variance(row, tables, line)), work.cross
    innovation, first, second = line[ERROR], channel.blocked, channel.blocked * (row.ends > 2)
    if row.paths:
        first = mean[len(cov) + row.slot[row.terms - row.paths]]
        second = mean[len(cov) + row.slot[row.terms - 1]] * (row.paths > 1)
    work.chances[0], work.chances[1] = first * (1 - second / 2), second * (1 - first / 2)
    work.chances[CLEAR] = (1 - first) * (1 - second)
    for j in range(len(cov)):
        cross[j] = 0.0
    for each in range(count + row.terms - channel.parameters):
        if each < count:
            at, weight = work.slots[each], -line[POINT + count + each]
            innovation -= weight * (mean[at] - line[POINT + each])
        else:
            term = each - count + channel.parameters
            at = row.slot[term]
            weight = row.sign[term] * (unit if tables.roles[row.role[term]].scaled else 1.0)
            innovation -= weight * mean[at]
        column = cov[at]
        for j in range(len(cov)):
            cross[j] += weight * column[j]
    return wrap(innovation, channel.period), max(project(cross, row, tables, work, count, line), 0.0)


@kernel(inner=True, allocates=False)
def novelty(channel: Any, error: int, work: Work) -> float:
    """How much a reading with this error counts. A path that was blocked already repeats its excess."""
    return float(1 - work.chances[channel.path[error]]) if channel.path[error] < CLEAR else 1.0


@kernel(inner=True, allocates=False)
def weigh(innovation: float, variance: float, channel: Any, work: Work) -> tuple[float, float, float]:
    """The log density of an innovation, less its first derivative, and less its second.

    `variance` includes the clear noise. Fills `work.odds`.
    """
    peak, odds = -math.inf, work.odds
    for each in range(channel.errors):
        odds[each] = -0.5 * (innovation - channel.mean[each]) ** 2 / (variance + channel.variance[each])
        peak = max(peak, odds[each])
    total = pull = stiffness = 0.0
    for each in range(channel.errors):
        precision = 1 / (variance + channel.variance[each])
        below = odds[each] - peak
        share = channel.share[each] * work.chances[channel.path[each]] + 1e-100
        odds[each] = share * math.exp(below) * math.sqrt(precision) if below > -40 else 0.0
        precision *= novelty(channel, each, work)
        slope = (innovation - channel.mean[each]) * precision
        total, pull = total + odds[each], pull + odds[each] * slope
        stiffness += odds[each] * (precision - slope**2)
    for each in range(channel.errors):
        odds[each] /= total
    pull /= total
    return peak + math.log(total / math.sqrt(2 * math.pi)), pull, stiffness / total + pull**2


@kernel(inner=True, allocates=False)
def judge_paths(mean: Floats, row: Any, channel: Any, work: Work) -> None:
    """After `weigh`: update the chance that each of the reading's paths is blocked."""
    for path in range(row.paths):
        at, after = len(work.cross) + row.slot[row.terms - row.paths + path], 0.0
        for each in range(channel.errors):
            # A wild reading, or the other path's excess, says nothing of this one.
            after += work.odds[each] * (
                1.0 if channel.path[each] == path else mean[at] * (channel.path[each] != CLEAR)
            )
        mean[at] = min(after, SUREST)


@kernel(inner=True, allocates=False)
def white_variance(row: Any, tables: Tables, line: Floats) -> float:
    return float(clear_variance(row, tables, line) + line[CURVATURE] + row.variance)


@kernel(inner=True, allocates=False, fastmath={"contract"})
def condition(mean: Floats, cov: Floats, cross: Floats, pull: float, stiffness: float) -> None:
    """Masreliez's update, which matches the posterior's moments under any noise."""
    size, sign = math.sqrt(abs(stiffness)), math.copysign(1.0, stiffness)
    for i in range(len(cov)):
        mean[i] += pull * cross[i]
        cross[i] *= size
    for i in range(len(cov)):
        weight, entries = sign * cross[i], cov[i]
        for j in range(len(cov)):
            entries[j] -= weight * cross[j]
