"""The filter: a sum of Gaussians that splits wherever a reading bends across one of them."""

import math
from typing import Any, NamedTuple

import numpy as np

from cooploc.inference.jit import kernel
from cooploc.inference.tracking.kernels.birth import find_reach, is_vaguer, scatter, trim
from cooploc.inference.tracking.kernels.formula import find_variables, linearise, most_bent
from cooploc.inference.tracking.kernels.kalman import (
    adapt_pace,
    advance,
    clear_variance,
    condition,
    judge_paths,
    predict,
    weigh,
    white_variance,
)
from cooploc.inference.tracking.kernels.mixture import (
    NEGLIGIBLE,
    TEMPER,
    Mixture,
    copy,
    normalise,
    reduce,
    split,
)
from cooploc.inference.tracking.kernels.records import BIRTH, CURVATURE, ENDS, POINT, QUERY, Tables, Work
from cooploc.models.arrays import Floats, Ints

# A component is split while its line leaves this share of the noise's variance unexplained.
BENT = 0.2
# A node is lost once this share of its recent readings are over `SURPRISE` sd off. It is then looked for
# everywhere, with these odds, at most once in `PATIENCE` readings.
LOST, MEMORY, SURPRISE, SEARCH_ODDS, PATIENCE = 0.45, 12.0, 3.0, 0.01, 24
# A position is reported with at most this many components.
SHOWN = 8
# The entries of `status`, for each node.
HEARD, DOUBT, SINCE_SEARCH, FIRMNESS, STATUS = range(5)


class Output(NamedTuple):
    """What the filter says of each row."""

    evidence: Floats  # ln p(reading | earlier ones)
    status: Floats  # of each query's node
    queries: Ints  # the queries' positions, as in `Mixtures`
    weights: Floats
    means: Floats
    covs: Floats
    lines: Floats  # as each component made them; none if there is no room
    parents: Ints  # (line, history) the line before it


@kernel(inner=True, allocates=False)
def _assess(
    mixture: Mixture, each: int, row: Any, tables: Tables, work: Work, count: int, line: Floats
) -> tuple[float, float]:
    """Make a component's line, and return its log weight after the reading and how bent the line is."""
    for i in range(count):
        line[POINT + i] = mixture.means[each, work.slots[i]]
        for j in range(i + 1):
            work.spread[i, j] = mixture.covs[each, work.slots[i], work.slots[j]]
    linearise(row, tables, work, count, line)
    channel = tables.channels[row.kind]
    bent = line[CURVATURE] / (clear_variance(row, tables, line) * (1 + channel.lasting) + row.variance)
    if mixture.tally[0] == 1 and bent < BENT:
        return 0.0, bent
    innovation, variance = predict(mixture.means[each], mixture.covs[each], row, tables, work, count, line)
    density, _, _ = weigh(innovation, variance + white_variance(row, tables, line), channel, work)
    return mixture.weights[each] + density, bent


@kernel(inner=True, allocates=False)
def _refine(
    mixture: Mixture, row: Any, tables: Tables, work: Work, count: int, lines: Floats, marks: Floats
) -> None:
    """Make every component's line, splitting those that matter most until they are straight or room ends."""
    room = len(mixture.weights)
    for each in range(mixture.tally[0]):
        marks[each, 0], marks[each, 1] = _assess(mixture, each, row, tables, work, count, lines[each])
    for _ in range(room):
        peak, chosen, urgency, lightest, next_lightest = -math.inf, -1, -math.inf, 0, 0
        for each in range(mixture.tally[0]):
            peak = max(peak, marks[each, 0])
            need = (
                TEMPER * marks[each, 0] + math.log(marks[each, 1]) / 2 if marks[each, 1] > BENT else urgency
            )
            if need > urgency:
                chosen, urgency = each, need
            if each and marks[each, 0] < marks[lightest, 0]:
                lightest, next_lightest = each, lightest
            elif each and (next_lightest == lightest or marks[each, 0] < marks[next_lightest, 0]):
                next_lightest = each
        if chosen < 0 or urgency < TEMPER * peak + math.log(BENT) / 2 - 2:
            return
        if mixture.tally[0] + 2 <= room:
            lightest, next_lightest = mixture.tally[0], mixture.tally[0] + 1
            mixture.tally[0] += 2
        elif marks[next_lightest, 0] > peak - NEGLIGIBLE / 2 or chosen in (lightest, next_lightest):
            return
        _assess(mixture, chosen, row, tables, work, count, lines[chosen])
        most_bent(row, tables, work, count, lines[chosen])
        for j in range(len(work.cross)):
            work.cross[j] = 0.0
            for i in range(count):
                work.cross[j] += work.bend[i] * mixture.covs[chosen, work.slots[i], j]
        split(mixture, chosen, lightest, next_lightest, work.cross)
        for each in (chosen, lightest, next_lightest):
            marks[each, 0], marks[each, 1] = _assess(mixture, each, row, tables, work, count, lines[each])


@kernel(inner=True, allocates=False)
def _start_nodes(mixture: Mixture, status: Floats, row: Any, tables: Tables, box: Floats) -> bool:
    """Start the reading's nodes that are new, long silent or lost. False if it ties none of them down."""
    placed = 0
    for end in range(row.ends):
        placed += status[row.node[end], HEARD] or not tables.nodes[row.node[end]].unknown
        for each in range(mixture.tally[0]):
            mixture.births[each, end] = 0.0
    for end in range(row.ends if placed else 0):
        node, own, count = tables.nodes[row.node[end]], status[row.node[end]], mixture.tally[0]
        if not node.unknown:
            continue
        own[SINCE_SEARCH] += 1
        find_reach(mixture, row, end, tables, box)
        if not own[HEARD] or is_vaguer(mixture, node, box):
            scatter(mixture, 0, row, end, tables, box)
            own[HEARD], own[SINCE_SEARCH] = 1.0, 0.0
        elif own[DOUBT] > LOST and own[SINCE_SEARCH] > PATIENCE and count + 4 <= len(mixture.weights):
            heaviest = 0
            for each in range(count):
                heaviest = each if mixture.weights[each] > mixture.weights[heaviest] else heaviest
            copy(mixture, heaviest, count)
            mixture.weights[count], mixture.tally[0], own[SINCE_SEARCH] = (
                math.log(SEARCH_ODDS),
                count + 1,
                0.0,
            )
            scatter(mixture, count, row, end, tables, box)
    return placed > 0


@kernel(inner=True, allocates=False)
def _note_firmness(status: Floats, row: Any, tables: Tables, count: int, line: Floats) -> None:
    """Keep a running mean of 1 / (how far a link's lasting error would move each node)²."""
    channel, entry = tables.channels[row.kind], POINT + count
    lasting = channel.lasting * clear_variance(row, tables, line) + channel.biased
    for end in range(row.ends if lasting else 0):
        steepness, own = 0.0, status[row.node[end]]
        for axis in range(len(tables.walls)):
            if tables.nodes[row.node[end]].slot[axis] >= 0:
                steepness, entry = steepness + line[entry] ** 2, entry + 1
        own[FIRMNESS] += (steepness / lasting - own[FIRMNESS]) / (MEMORY if own[FIRMNESS] else 1.0)


@kernel(inner=True, allocates=False)
def _confine(mixture: Mixture, row: Any, tables: Tables, work: Work) -> None:
    for end in range(row.ends):
        node = tables.nodes[row.node[end]]
        for axis in range(len(tables.walls) if node.unknown else 0):
            at, low, high = node.slot[axis], tables.walls[axis, 0], tables.walls[axis, 1]
            for each in range(mixture.tally[0] if at >= 0 and high - low < math.inf else 0):
                inside, pull, stiffness = trim(mixture.means[each, at], mixture.covs[each, at, at], low, high)
                if inside < 0:
                    mixture.weights[each] += inside
                    for j in range(len(work.cross)):
                        work.cross[j] = mixture.covs[each, at, j]
                    condition(mixture.means[each], mixture.covs[each], work.cross, pull, stiffness)


@kernel(inner=True, allocates=False)
def _marginal(mixture: Mixture, node: Any, marginal: Mixture) -> None:
    marginal.tally[0] = mixture.tally[0]
    for each in range(mixture.tally[0]):
        marginal.weights[each] = mixture.weights[each]
        for i in range(marginal.means.shape[1]):
            a = node.slot[i]
            marginal.means[each, i] = mixture.means[each, a] if a >= 0 else node.centre[i]
            for j in range(marginal.means.shape[1]):
                marginal.covs[each, i, j] = (
                    mixture.covs[each, a, node.slot[j]] if min(a, node.slot[j]) >= 0 else 0.0
                )


@kernel
def run_filter(
    mixture: Mixture, status: Floats, rows: np.ndarray, tables: Tables, work: Work, output: Output
) -> int:
    """Take rows in order, and count the components of the answers. `mixture.tally[2]` numbers the lines."""
    room, axes, first_line = len(mixture.weights), len(tables.walls), mixture.tally[2]
    lines, marks = np.zeros((room, output.lines.shape[1])), np.empty((room, 2))
    box, costs = np.empty((axes, 2)), np.empty((room + 1, room))
    slots, unknowns = np.empty((len(tables.nodes) + 1, 3), np.int64), 0
    for index in range(len(tables.nodes)):
        for axis in range(3):
            slots[unknowns, axis] = tables.nodes[index].slot[axis]
        unknowns += tables.nodes[index].unknown
    blocks, own_slots = np.empty((room, unknowns, 9)), slots[unknowns : unknowns + 1]
    marginal = Mixture(
        np.zeros(3, np.int64),
        np.empty(room),
        np.empty((room, axes)),
        np.empty((room, axes, axes)),
        np.empty((room, 0), np.int64),
        np.empty((room, 0)),
    )
    own_blocks, queries, shown = np.empty((room, 1, 9)), 0, 0
    for index in range(len(rows)):
        row, output.evidence[index] = rows[index], math.nan
        advance(mixture.means, mixture.covs, mixture.tally[0], row, tables, work)
        if row.kind == QUERY:
            node = tables.nodes[row.node[0]]
            _marginal(mixture, node, marginal)
            for axis in range(3):
                own_slots[0, axis] = axis if node.slot[axis] >= 0 else -1
            reduce(marginal, SHOWN, own_slots, own_blocks, costs)
            for each in range(marginal.tally[0]):
                output.queries[shown], output.weights[shown] = queries, math.exp(marginal.weights[each])
                for i in range(axes):
                    output.means[shown, i] = marginal.means[each, i]
                    for j in range(axes):
                        output.covs[shown, i, j] = marginal.covs[each, i, j]
                shown += 1
            for entry in range(STATUS):
                output.status[queries, entry] = status[row.node[0], entry]
            queries += 1
            continue
        if not _start_nodes(mixture, status, row, tables, box):
            continue
        count, surprised, total = find_variables(row, tables, work), 0.0, 0.0
        _refine(mixture, row, tables, work, count, lines, marks)
        _note_firmness(status, row, tables, count, lines[0])
        for each in range(mixture.tally[0]):
            mean, cov, line = mixture.means[each], mixture.covs[each], lines[each]
            innovation, variance = predict(mean, cov, row, tables, work, count, line)
            variance += white_variance(row, tables, line)
            density, pull, stiffness = weigh(innovation, variance, tables.channels[row.kind], work)
            judge_paths(mean, row, tables.channels[row.kind], work)
            weight = math.exp(mixture.weights[each])
            surprised, total = surprised + weight * (innovation**2 > SURPRISE**2 * variance), total + weight
            mixture.weights[each] += density
            adapt_pace(mean, row, tables, work, pull, variance)
            condition(mean, cov, work.cross, pull, stiffness)
            if len(output.lines):
                at = mixture.tally[2] - first_line
                for end in range(ENDS):
                    line[BIRTH + end] = mixture.births[each, end] if end < row.ends else 0.0
                for entry in range(len(line)):
                    output.lines[at, entry] = line[entry]
                for history in range(mixture.histories.shape[1]):
                    output.parents[at, history] = mixture.histories[each, history]
                    mixture.histories[each, history] = mixture.tally[2]
                mixture.tally[2] += 1
        output.evidence[index] = normalise(mixture) - math.log(total)
        _confine(mixture, row, tables, work)
        normalise(mixture)
        reduce(mixture, room // 3, slots[:unknowns], blocks, costs)
        for end in range(row.ends):
            status[row.node[end], DOUBT] += (surprised / total - status[row.node[end], DOUBT]) / MEMORY
    return shown


@kernel
def trace_back(parents: Ints, last: int, history: int, found: Ints) -> None:
    """Fill `found` with the lines of one history, which ends at `last`."""
    for index in range(len(found) - 1, -1, -1):
        found[index], last = last, parents[last, history]
