"""One Gaussian along given lines: the likelihood of the settings, and the smoother.

The smoother is the modified Bryson-Frazier form, which inverts nothing. Each reading stands in it as a
Gaussian *site*, whose weight comes from how well all the other readings predict it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cooploc.inference.jit import kernel
from cooploc.inference.tracking.kernels.formula import find_variables, linearise, wrap
from cooploc.inference.tracking.kernels.kalman import (
    adapt_pace,
    advance,
    clear_variance,
    condition,
    fade,
    find_steps,
    judge_paths,
    kept_share,
    novelty,
    place,
    predict,
    transform,
    weigh,
    white_variance,
)
from cooploc.inference.tracking.kernels.records import BIRTH, CURVATURE, ERROR, POINT, QUERY, Tables, Work
from cooploc.models.arrays import Floats

# As a share of the noise's variance.
MISLEADS = 0.1
# Doubt widens a site by at most this factor, which keeps the rounds stable.
DOUBTED = 4.0


class Memory(NamedTuple):
    """What the forward pass leaves for the backward one, by row. It is empty for a likelihood alone."""

    sites: Floats  # the mean of a reading's noise, and its variance beyond the clear one; NaN if not yet set
    means: Floats  # of the row's variables; the backward pass leaves them smoothed
    covs: Floats  # (row, variable, state) before the reading
    crosses: Floats
    updates: Floats  # pull and stiffness
    chances: Floats  # as in `Work`
    spreads: Floats  # (row, variable, variable) smoothed
    misfits: Floats  # a reading less what the others predict, in its unit and in sd of a clear one


@kernel(inner=True, allocates=False)
def _set_site(site: Floats, white: float, channel: Any, work: Work) -> None:
    precision = shift = 0.0
    for each in range(channel.errors):
        share = work.odds[each] * novelty(channel, each, work) / (white + channel.variance[each])
        precision, shift = precision + share, shift + share * channel.mean[each]
    site[0], site[1] = shift / precision, max(1 / precision - white, 0.0)


@kernel
def run_forward(
    rows: np.ndarray, lines: Floats, tables: Tables, work: Work, memory: Memory, evidence: Floats
) -> tuple[Floats, Floats]:
    """Fill each reading's log density given those before it, and return the last mean and covariance."""
    size = len(work.cross)
    means, covs = np.zeros((1, 2 * size)), np.zeros((1, size, size))
    mean, cov, keeps = means[0], covs[0], len(memory.sites) > 0
    for index in range(len(rows)):
        row, line, variable = rows[index], lines[index], 0
        advance(means, covs, 1, row, tables, work)
        count = find_variables(row, tables, work)
        for end in range(row.ends):
            node = tables.nodes[row.node[end]]
            for axis in range(len(tables.walls)):
                if node.slot[axis] >= 0:
                    if line[BIRTH + end]:
                        place(mean, cov, node, axis, line[POINT + variable], line[BIRTH + end], tables.motion)
                    variable += 1
        for i in range(count if keeps else 0):
            memory.means[index, i] = mean[work.slots[i]]
            for j in range(size):
                memory.covs[index, i, j] = cov[work.slots[i], j]
        if row.kind == QUERY or line[CURVATURE] == math.inf:
            continue
        innovation, variance = predict(mean, cov, row, tables, work, count, line)
        white, channel = white_variance(row, tables, line), tables.channels[row.kind]
        evidence[index], pull, stiffness = weigh(innovation, variance + white, channel, work)
        judge_paths(mean, row, channel, work)
        adapt_pace(mean, row, tables, work, pull, variance + white)
        if keeps:
            for each in range(len(work.chances)):
                memory.chances[index, each] = work.chances[each]
            site = memory.sites[index]
            if math.isnan(site[0]):
                _set_site(site, white, channel, work)
            stiffness = 1 / (variance + white + site[1])
            pull = (innovation - site[0]) * stiffness
            memory.updates[index, 0], memory.updates[index, 1] = pull, stiffness
            for j in range(size):
                memory.crosses[index, j] = work.cross[j]
        condition(mean, cov, work.cross, pull, stiffness)
    return mean, cov


@kernel(inner=True, allocates=False, fastmath={"contract", "reassoc"})
def _apply(matrix: Floats, vector: Floats, result: Floats) -> None:
    for i in range(len(vector)):
        total, entries = 0.0, matrix[i]
        for j in range(len(vector)):
            total += entries[j] * vector[j]
        result[i] = total


@kernel(inner=True, allocates=False, fastmath={"contract", "reassoc"})
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@kernel(inner=True, allocates=False)
def _retreat(pulls: Floats, stiff: Floats, row: Any, line: Floats, tables: Tables, work: Work) -> None:
    """Undo `advance`, for what later readings say."""
    for term in range(row.terms):
        kept = kept_share(row, term, tables)
        if kept < 1:
            fade(pulls, stiff, row.slot[term], kept, 0.0, 0.0)
    for end in range(row.ends):
        node, wait = tables.nodes[row.node[end]], row.wait[end]
        fresh, turns = wait < 0 or line[BIRTH + end] > 0, wait > 0 and node.moves and node.order == 3
        if turns:
            find_steps(tables.motion, wait, work.steps)
        for axis in range(len(tables.walls)):
            if node.slot[axis] >= 0 and fresh:
                for order in range(node.order):
                    fade(pulls, stiff, node.slot[axis] + order, 0.0, 0.0, 0.0)
            elif node.slot[axis] >= 0 and turns:
                for i in range(3):
                    for j in range(3):
                        work.steps[2, i, j] = work.steps[0, j, i]
                transform(pulls, stiff, node.slot[axis], work.steps[2])


@kernel(inner=True, allocates=False)
def _renew(line: Floats, renewed: Floats, count: int, noise: float, period: float) -> None:
    """Replace a line only if it misleads at the smoothed point.

    Lines that follow the smoothed track know the noise that they will meet. With all of them renewed, a track
    creeps to wherever less motion explains the readings, and takes the scale and the biases with it.
    """
    gap = line[ERROR] - renewed[ERROR]
    for each in range(count):
        gap += line[POINT + count + each] * (renewed[POINT + each] - line[POINT + each])
    if wrap(gap, period) ** 2 + abs(line[CURVATURE] - renewed[CURVATURE]) > MISLEADS * noise:
        for entry in range(POINT + 2 * count):
            line[entry] = line[entry] if BIRTH <= entry < POINT else renewed[entry]


@kernel
def run_backward(rows: np.ndarray, lines: Floats, tables: Tables, work: Work, memory: Memory) -> None:
    """Smooth every row's variables, and renew its line and its site from them."""
    size = len(work.cross)
    pulls, stiff, spare = np.zeros(size), np.zeros((size, size)), np.zeros(size)
    renewed = np.zeros(lines.shape[1])
    for index in range(len(rows) - 1, -1, -1):
        row, line = rows[index], lines[index]
        count, counts = find_variables(row, tables, work), row.kind != QUERY and line[CURVATURE] < math.inf
        if counts:
            pull, stiffness, cross = memory.updates[index, 0], memory.updates[index, 1], memory.crosses[index]
            _apply(stiff, cross, spare)
            pull -= stiffness * _dot(cross, pulls)
            firmness = stiffness + stiffness**2 * _dot(cross, spare)
            channel, unit = tables.channels[row.kind], math.sqrt(clear_variance(row, tables, line))
            for j in range(size):
                work.cross[j] = 0.0
            for i in range(count):
                work.cross[work.slots[i]] = -line[POINT + count + i]
            for term in range(channel.parameters, row.terms):
                work.cross[row.slot[term]] = row.sign[term] * (
                    unit if tables.roles[row.role[term]].scaled else 1.0
                )
            for i in range(size):
                weight = work.cross[i]
                if weight:
                    pulls[i] += weight * pull
                    for j in range(size):
                        change = weight * (firmness * work.cross[j] / 2 - stiffness * spare[j])
                        stiff[i, j] += change
                        stiff[j, i] += change
            site, white = memory.sites[index], white_variance(row, tables, line)
            left_out, variance = pull / firmness + site[0], max(1 / firmness - site[1], white)
            memory.misfits[index, 0], memory.misfits[index, 1] = left_out, left_out / math.sqrt(variance)
            for each in range(len(work.chances)):
                work.chances[each] = memory.chances[index, each]
            _, pull, stiffness = weigh(left_out, variance, channel, work)
            _set_site(site, white, channel, work)
            # A reading that may or may not be blocked says less than either would: match the moments.
            total = max(variance + site[1], min(1 / max(stiffness, 1e-300), DOUBTED * (variance + site[1])))
            site[0], site[1] = left_out - pull * total, total - variance
        for i in range(count):
            before = memory.covs[index, i]
            memory.means[index, i] += _dot(before, pulls)
            _apply(stiff, before, spare)
            for j in range(i + 1):
                entry = before[work.slots[j]] - _dot(memory.covs[index, j], spare)
                entry = max(entry, 1e-12 * before[work.slots[i]]) if i == j else entry
                memory.spreads[index, i, j] = memory.spreads[index, j, i] = work.spread[i, j] = entry
            renewed[POINT + i] = memory.means[index, i]
        if counts:
            linearise(row, tables, work, count, renewed)
            _renew(line, renewed, count, clear_variance(row, tables, line), tables.channels[row.kind].period)
        _retreat(pulls, stiff, row, line, tables, work)
