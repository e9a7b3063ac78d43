"""A junction tree's messages without its clique tables.

    m_ij(x_S) = Σ_{C_i ∖ S} ψ_i(x_Ci) ∏_{k ≠ j} m_ki(x_Ski)        (the junction-tree paper's (5))

The sum is taken one node at a time, and the potential ψ_i stays in its pairwise pieces. For a clique of
three nodes that is one matrix product. The way back divides each separator's belief by its message.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cooploc.inference.exact.tensors import Factor, contract, joint_scope, summed
from cooploc.inference.exact.tree import Tree
from cooploc.models.arrays import Floats, Ints
from cooploc.models.posterior import systematic_resample

# The floor of the quick sums may add at most this share to the total.
LOG_ROUND_OFF = math.log(1e-15)
_ENTRIES_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class Solution:
    """The distribution that some factors define. It is empty if `log_total` is −∞."""

    log_total: float
    log_marginals: dict[int, Floats]
    # For each node, factors whose product is its distribution given the nodes listed before it.
    conditionals: dict[int, list[Factor]]

    def draw(self, count: int, rng: np.random.Generator) -> dict[int, Ints]:
        """The cells of joint draws."""
        drawn: dict[int, Ints] = {}
        for node, factors in self.conditionals.items():
            if joint_scope(factors) == (node,):
                mass = np.exp(self.log_marginals[node])
                drawn[node] = rng.permutation(systematic_resample(mass, count, rng))
                continue
            cells, marks = np.empty(count, dtype=np.int64), 1 - rng.random(count)
            step = max(_ENTRIES_AT_ONCE // len(self.log_marginals[node]), 1)
            for start in range(0, count, step):
                rows = slice(start, start + step)
                log_mass = sum((_given(factor, node, drawn, rows) for factor in factors), np.zeros(1))
                below = np.exp(log_mass - log_mass.max(axis=1, keepdims=True)).cumsum(axis=1)
                cells[rows] = (below < marks[rows, None] * below[:, -1:]).sum(axis=1)
            drawn[node] = cells
        return drawn


def _given(factor: Factor, node: int, drawn: dict[int, Ints], rows: slice) -> Floats:
    others = tuple(drawn[other][rows] for other in factor.scope if other != node)
    return np.moveaxis(factor.table, factor.scope.index(node), -1)[others]


def by_contraction(tree: Tree, factors: list[Factor], before_log_sums: Callable[[], None]) -> Solution:
    """Solve the tree. `before_log_sums` may refuse the slow sums that conflicting potentials need."""
    solution, error = _sweep(tree, factors, in_logs=False)
    if error > LOG_ROUND_OFF:
        before_log_sums()
        solution, _ = _sweep(tree, factors, in_logs=True)
    return solution


def _sweep(tree: Tree, factors: list[Factor], in_logs: bool) -> tuple[Solution, float]:
    """The solution, and the log of a bound on its relative error."""
    order = tree.elimination_order({scope[0]: len(table) for scope, table in factors if len(scope) == 1})
    rank = {node: index for index, node in enumerate(order)}
    buckets: dict[int, list[Factor]] = {node: [] for node in order}
    senders: dict[int, list[int]] = {node: [] for node in order}
    for factor in factors:
        buckets[min(factor.scope, key=rank.__getitem__)].append(factor)
    messages, errors = {}, {}
    for node in order:
        rest = tuple(other for other in joint_scope(buckets[node]) if other != node)
        messages[node], errors[node] = contract(buckets[node], rest, in_logs)
        if rest:
            receiver = min(rest, key=rank.__getitem__)
            buckets[receiver].append(messages[node])
            senders[receiver].append(node)
    log_total = float(messages[order[-1]].table)
    if log_total == -math.inf:
        return Solution(log_total, {}, {}), -math.inf

    beliefs, marginals, worst = {order[-1]: Factor((), np.zeros(()))}, {}, -math.inf
    for node in reversed(order):
        scope, sent = messages[node]
        returned = Factor(scope, beliefs.pop(node).table - np.where(sent > -np.inf, sent, np.inf))
        worst = max(worst, errors[node] + float(returned.table.max()))
        for sender in senders[node] or [node]:
            wanted = (node,) if sender == node else messages[sender].scope
            beliefs[sender], error = contract([*buckets[node], returned], wanted, in_logs)
            worst = max(worst, error)
        marginal = summed(beliefs[sender], (node,))
        marginals[node] = marginal.table - summed(marginal, ()).table
    return Solution(log_total, marginals, {node: buckets[node] for node in reversed(order)}), worst
