"""Sums of products of log tables, without forming the product.

The quick way scales each table to a peak of 1 and multiplies matrices. Values below `FLOOR` are raised
to it, so the result is never too small and its error is known. The slow way stays in logarithms.
"""

import math
from typing import NamedTuple

import numpy as np
import opt_einsum

from cooploc.inference.exact.tree import Scope
from cooploc.models.arrays import Floats

# The product of two such numbers is still a normal float. Subnormal ones are a hundred times slower.
FLOOR = 1e-150
# A sum is done in slices if it needs a temporary table larger than this, and than its own tables.
SLICE_ENTRIES = 4_000_000


class Factor(NamedTuple):
    """A table with one axis for each node of its scope. It holds logarithms unless said otherwise."""

    scope: Scope
    table: Floats

    def over(self, scope: Scope) -> Floats:
        """A view that broadcasts against tables on a wider scope."""
        return self.table[tuple(slice(None) if node in self.scope else None for node in scope)]


def joint_scope(factors: list[Factor]) -> Scope:
    return tuple(sorted({node for factor in factors for node in factor.scope}))


def merged(factors: list[Factor], scope: Scope) -> Factor:
    """The product, as one new table."""
    sizes = _sizes(factors)
    table = np.zeros([sizes[node] for node in scope])
    for factor in factors:
        table += factor.over(scope)
    return Factor(scope, table)


def summed(factor: Factor, keep: Scope) -> Factor:
    """Sum out all nodes but `keep`."""
    axes = tuple(axis for axis, node in enumerate(factor.scope) if node not in keep)
    if not axes:
        return factor
    peak = factor.table.max(axis=axes, keepdims=True)
    shifted = factor.table - np.where(peak > -np.inf, peak, 0.0)
    np.exp(np.maximum(shifted, math.log(FLOOR), out=shifted), out=shifted)
    return Factor(keep, np.log(shifted.sum(axis=axes)) + peak.squeeze(axes))


def contract(factors: list[Factor], keep: Scope, in_logs: bool) -> tuple[Factor, float]:
    """The product summed onto `keep`, and the log of a bound on what the floor added to its total."""
    factors = _absorbed(factors)
    if len(factors) == 1:
        return summed(factors[0], keep), -math.inf
    if in_logs:
        return Factor(keep, _sliced(factors, keep, in_logs)), -math.inf
    peaks = [float(factor.table.max()) for factor in factors]
    scaled = [
        Factor(scope, np.exp(np.maximum(table - (peak if peak > -math.inf else 0.0), math.log(FLOOR))))
        for (scope, table), peak in zip(factors, peaks, strict=True)
    ]
    entries = math.prod(_sizes(factors).values())
    error = sum(peaks) + math.log(2 * len(factors) * entries * FLOOR)
    return Factor(keep, _sliced(scaled, keep, in_logs) + sum(peaks)), error


def _sizes(factors: list[Factor]) -> dict[int, int]:
    return {node: size for scope, table in factors for node, size in zip(scope, table.shape, strict=True)}


def _absorbed(factors: list[Factor]) -> list[Factor]:
    """Merge each factor into the smallest other that covers its scope."""
    groups: dict[Scope, list[Factor]] = {}
    for factor in sorted(factors, key=lambda each: (-len(each.scope), each.table.size)):
        hosts = [scope for scope in groups if set(factor.scope) <= set(scope)]
        host = min(hosts, key=lambda scope: groups[scope][0].table.size, default=factor.scope)
        groups.setdefault(host, []).append(factor)
    return [group[0] if len(group) == 1 else merged(group, scope) for scope, group in groups.items()]


def _sliced(factors: list[Factor], keep: Scope, in_logs: bool) -> Floats:
    """The log of the sum. The tables hold logarithms only if `in_logs`."""
    sizes = _sizes(factors)
    path, needed = ([], math.prod(sizes.values())) if in_logs else _path(factors, keep)
    result = math.prod(sizes[node] for node in keep)
    if needed > max(SLICE_ENTRIES, result, *(factor.table.size for factor in factors)):
        node = max(sizes, key=lambda each: (each in keep and sizes[each] > 1, sizes[each]))
        halves = [
            _sliced([_part(factor, node, part) for factor in factors], keep, in_logs)
            for part in (slice(sizes[node] // 2), slice(sizes[node] // 2, None))
        ]
        return np.concatenate(halves, keep.index(node)) if node in keep else np.logaddexp(*halves)
    if in_logs:
        return summed(merged(factors, joint_scope(factors)), keep).table
    factors = list(factors)
    for step in path:
        product, *others = (factors.pop(index) for index in sorted(step, reverse=True))
        while others:
            other = others.pop()
            product = _multiply(product, other, {*keep, *joint_scope(factors + others)})
        factors.append(product)
    return np.log(factors[0].table)


def _part(factor: Factor, node: int, part: slice) -> Factor:
    index = tuple(part if each == node else slice(None) for each in factor.scope)
    return Factor(factor.scope, factor.table[index])


def _path(factors: list[Factor], keep: Scope) -> tuple[list[tuple[int, ...]], int]:
    """A cheap order of pairwise products, and the size of the largest."""
    letters = {node: opt_einsum.get_symbol(index) for index, node in enumerate(joint_scope(factors))}
    *inputs, output = (
        "".join(map(letters.__getitem__, scope)) for scope in [*(f.scope for f in factors), keep]
    )
    shapes = [factor.table.shape for factor in factors]
    path, facts = opt_einsum.contract_path(f"{','.join(inputs)}->{output}", *shapes, shapes=True)
    return list(path), int(facts.largest_intermediate)


def _multiply(first: Factor, second: Factor, wanted: set[int]) -> Factor:
    """The product of two plain tables, summed onto the wanted nodes as a stack of matrix products."""
    sizes, shared = _sizes([first, second]), set(first.scope) & set(second.scope)
    stack, inner = sorted(shared & wanted), sorted(shared - wanted)
    rows, columns = (sorted(set(each.scope) & wanted - shared) for each in (first, second))

    def arranged(factor: Factor, groups: list[list[int]]) -> Floats:
        order = [factor.scope.index(node) for group in groups for node in group]
        alone = [axis for axis in range(len(factor.scope)) if axis not in order]
        table = factor.table.transpose(order + alone)
        if alone:
            table = table.sum(axis=tuple(range(len(order), table.ndim)))
        return table.reshape([math.prod(sizes[node] for node in group) for group in groups])

    left, right = arranged(first, [stack, rows, inner]), arranged(second, [stack, inner, columns])
    product = left @ right if inner else left * right
    nodes = stack + rows + columns
    table = np.maximum(product, FLOOR, out=product).reshape([sizes[node] for node in nodes])
    return Factor(tuple(sorted(nodes)), table.transpose(np.argsort(nodes)))
