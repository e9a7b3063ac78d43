"""A reading's error as a function of the state, and the line that fits it over a Gaussian.

The formula is recorded from the kind's own geometry and noise, so no kernel names a kind. The line is
Nørgaard's second-order divided difference, which also says how much of the error it leaves unexplained.
"""

import math
from typing import Any

from cooploc.inference.jit import kernel
from cooploc.inference.tracking.kernels.records import (
    CURVATURE,
    ERROR,
    GEOMETRY,
    MAX_AXES,
    MEASURED,
    PARAMETERS,
    POINT,
    Tables,
    Work,
)
from cooploc.models.arrays import Floats

# By their codes on the tape.
OPERATIONS = ["constant", "add", "subtract", "multiply", "reciprocal", "sqrt", "less", "where", "log", "exp"]
OPERATIONS += [
    "arctan2",
    "absolute",
    "floor",
    "sin",
    "cos",
    "less_equal",
    "bitwise_and",
    "bitwise_or",
    "erfc",
]
STEP = math.sqrt(3.0)


@kernel(inner=True, allocates=False)
def _rare(code: int, a: float, b: float) -> float:
    if code <= 10:
        return math.log(a) if code == 8 else math.exp(a) if code == 9 else math.atan2(a, b)
    if code <= 14:
        return (
            abs(a) if code == 11 else a // 1.0 if code == 12 else math.sin(a) if code == 13 else math.cos(a)
        )
    return (
        1.0 * (a <= b) if code == 15 else a * b if code == 16 else max(a, b) if code == 17 else math.erfc(a)
    )


@kernel(inner=True, allocates=False)
def _run(tape: Floats, channel: Any, r: Floats, lanes: int) -> None:
    """Evaluate a formula on the first lanes of the registers."""
    for step in range(channel.start, channel.stop):
        code, to, a, b = int(tape[step, 0]), int(tape[step, 1]), int(tape[step, 2]), int(tape[step, 3])
        if code == 0:
            for lane in range(lanes):
                r[to, lane] = tape[step, 4]
        elif code <= 2:
            sign = 1.0 if code == 1 else -1.0
            for lane in range(lanes):
                r[to, lane] = r[a, lane] + sign * r[b, lane]
        elif code == 3:
            for lane in range(lanes):
                r[to, lane] = r[a, lane] * r[b, lane]
        elif code <= 5:
            for lane in range(lanes):
                r[to, lane] = 1 / r[a, lane] if code == 4 else math.sqrt(r[a, lane])
        elif code == 6:
            for lane in range(lanes):
                r[to, lane] = r[a, lane] < r[b, lane]
        elif code == 7:
            for lane in range(lanes):
                r[to, lane] = r[b, lane] if r[a, lane] else r[int(tape[step, 4]), lane]
        else:
            for lane in range(lanes):
                r[to, lane] = _rare(code, r[a, lane], r[b, lane])


@kernel(inner=True, allocates=False)
def find_variables(row: Any, tables: Tables, work: Work) -> int:
    """List the entries of the state on which a row's formula depends, and count them."""
    count = 0
    for end in range(row.ends):
        node = tables.nodes[row.node[end]]
        for axis in range(len(tables.walls)):
            if node.slot[axis] >= 0:
                work.slots[count], work.inputs[count] = node.slot[axis], end * MAX_AXES + axis
                count += 1
    for term in range(tables.channels[row.kind].parameters if row.kind >= 0 else 0):
        work.slots[count], work.inputs[count] = row.slot[term], PARAMETERS + term
        count += 1
    return count


@kernel(inner=True, allocates=False)
def wrap(error: float, period: float) -> float:
    return error - period * math.floor(error / period + 0.5) if period else error


@kernel(inner=True, allocates=False)
def _load(row: Any, tables: Tables, work: Work, count: int, line: Floats, lanes: int) -> None:
    """Put the line's point in every lane."""
    for lane in range(lanes):
        for end in range(row.ends):
            for axis in range(len(tables.walls)):
                work.registers[end * MAX_AXES + axis, lane] = tables.nodes[row.node[end]].centre[axis]
        for each in range(count):
            work.registers[work.inputs[each], lane] = line[POINT + each]
        work.registers[MEASURED, lane] = row.value


@kernel(inner=True, allocates=False)
def linearise(row: Any, tables: Tables, work: Work, count: int, line: Floats) -> None:
    """Complete a line from its point and `work.spread`, which becomes its Cholesky factor."""
    root, r, channel = work.spread, work.registers, tables.channels[row.kind]
    for j in range(count):
        least = 1e-12 * root[j, j]
        for i in range(j, count):
            total = root[i, j]
            for k in range(j):
                total -= root[i, k] * root[j, k]
            root[i, j] = math.sqrt(max(total, least, 1e-18)) if i == j else total / root[j, j]
    lanes = 2 * count + 1
    _load(row, tables, work, count, line, lanes)
    for j in range(count):
        for i in range(j, count):
            r[work.inputs[i], 2 * j + 1] += STEP * root[i, j]
            r[work.inputs[i], 2 * j + 2] -= STEP * root[i, j]
    _run(tables.tape, channel, r, lanes)
    centre, shift, bent, slope = r[channel.error, 0], 0.0, 0.0, POINT + count
    for j in range(count - 1, -1, -1):
        up = wrap(r[channel.error, 2 * j + 1] - centre, channel.period)
        down = wrap(r[channel.error, 2 * j + 2] - centre, channel.period)
        work.bend[j] = (up + down) / STEP**2
        shift, bent, total = shift + work.bend[j] / 2, bent + abs(work.bend[j]), (up - down) / (2 * STEP)
        for i in range(j + 1, count):
            total -= root[i, j] * line[slope + i]
        line[slope + j] = total / root[j, j]
    # This variance is exact for a quadratic that bends along one direction, as a distance does.
    line[ERROR], line[CURVATURE], line[GEOMETRY] = centre + shift, bent**2 / 2, 0.0
    for lane in range(lanes):
        line[GEOMETRY] += abs(r[channel.geometry, lane]) / lanes


@kernel(inner=True, allocates=False)
def most_bent(row: Any, tables: Tables, work: Work, count: int, line: Floats) -> None:
    """After `linearise`: fill `work.bend` with the sum of variables, of sd 1, along which it bends most."""
    root, r, channel, most = work.spread, work.registers, tables.channels[row.kind], 0
    for j in range(count):
        most = j if abs(work.bend[j]) > abs(work.bend[most]) else most
    # One column of the Hessian, which is a step of the power method.
    _load(row, tables, work, count, line, 2 * count + 1)
    for j in range(count):
        for i in range(count):
            both = (root[i, j] if i >= j else 0.0) + (root[i, most] if i >= most else 0.0)
            r[work.inputs[i], 2 * j + 1] += STEP * both / math.sqrt(2)
            r[work.inputs[i], 2 * j + 2] -= STEP * both / math.sqrt(2)
    _run(tables.tape, channel, r, 2 * count + 1)
    own, length = work.bend[most], 1e-300
    for j in range(count):
        if j != most:
            up = wrap(r[channel.error, 2 * j + 1] - r[channel.error, 0], channel.period)
            down = wrap(r[channel.error, 2 * j + 2] - r[channel.error, 0], channel.period)
            limit = math.sqrt(abs(own * work.bend[j]))
            work.bend[j] = min(max((up + down) / STEP**2 - (own + work.bend[j]) / 2, -limit), limit)
        length += work.bend[j] ** 2
    for j in range(count - 1, -1, -1):
        total = work.bend[j] / math.sqrt(length)
        for i in range(j + 1, count):
            total -= root[i, j] * work.bend[i]
        work.bend[j] = total / root[j, j]
