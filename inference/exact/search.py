"""Find the cells that hold the mass, without losing a mode.

Each node starts as one block that covers its lattice. In turn the blocks are halved, the tree is solved
with upper bounds for potentials, and the lightest blocks are dropped. A block's weight in that solution
is at least the weight of all layouts through it, however narrow a peak it hides. So the sum of the
dropped weights, over the total that is found at the end, bounds the mass that was lost.
"""

import math
from dataclasses import dataclass

import numpy as np

from cooploc.inference.cells import Cells, noise_scale, split_mass
from cooploc.inference.exact.contraction import Solution, by_contraction
from cooploc.inference.exact.costs import Costs
from cooploc.inference.exact.potentials import Potentials
from cooploc.inference.exact.tree import Tree
from cooploc.inference.options import Options
from cooploc.models.arrays import Floats
from cooploc.models.errors import TooLargeError

# A pass of this many nominal seconds is not worth saving. Otherwise a round may cost this much more
# than the cells that the last one kept.
CHEAP_SECONDS, GROWTH = 0.01, 5.0
# The mass that may be lost is shared among about this many rounds.
ROUNDS = 10
# A descent is repeated if it lost this many times more than it meant to.
TOLERATED_EXCESS = 8.0
# The first descent trusts a guess at the bounds' looseness up to this many nats.
MAX_LOOSENESS = 25.0
# Even a lone mode fills this many sd of each axis.
MODE_WIDTH = 8.0
# Blocks of up to this many sd already resolve a mode, so halving them adds at least this factor.
RESOLVED, MIN_GAIN = 4.0, 1.4


@dataclass(frozen=True, eq=False)
class Support:
    """Single cells of each node's lattice, and the tree solved on them."""

    cells: dict[int, Cells]
    solution: Solution
    dropped: float  # at least the share of the lattice's mass that lies outside these cells

    def pruned(self, negligible: float) -> tuple[dict[int, Cells], float]:
        """The cells without the lightest, and the mass dropped in all."""
        cells, dropped = {}, self.dropped
        for node, own in self.cells.items():
            keep, lost = split_mass(np.exp(self.solution.log_marginals[node]), negligible / len(self.cells))
            cells[node], dropped = own.take(keep), dropped + lost
        return cells, min(dropped, 1.0)


def sizes_of(cells: dict[int, Cells]) -> Floats:
    return np.array([len(each) for each in cells.values()], dtype=float)


class Search:
    """Searches on one tree, for any lattices."""

    def __init__(self, tree: Tree, potentials: Potentials, options: Options) -> None:
        self.tree, self.potentials, self.options = tree, potentials, options
        self.costs = Costs(tree, potentials, options)

    def solve(self, cells: dict[int, Cells]) -> Solution:
        def before_log_sums() -> None:
            self.costs.check(sizes_of(cells), in_logs=True)

        return by_contraction(self.tree, self.potentials.factors(self.tree, cells), before_log_sums)

    def find(self, lattices: dict[int, Cells], negligible: float) -> Support:
        """The support within whole lattices, losing about `negligible` of the mass at most."""
        self.costs.check(np.array([self._fewest_cells(*each) for each in lattices.items()]))
        support = self._descend(lattices, negligible, None)
        if support.dropped <= TOLERATED_EXCESS * negligible:
            return support
        # The guess at the total was too high. What was found is a part of it, and so cannot be.
        try:
            return self._descend(lattices, negligible, support.solution.log_total)
        except TooLargeError:
            if support.solution.log_total == -math.inf:
                raise
            return support

    def _fewest_cells(self, node: int, blocks: Cells) -> float:
        """A low guess at how many cells these blocks will end as, so that a refusal can come early."""
        if blocks.is_finest:
            return len(blocks) / MIN_GAIN
        field, free = self.potentials.field, blocks.step > 0
        scale = noise_scale(field, node)
        if field.detection is not None:
            scale = min(scale, field.detection.radius / (2 * MODE_WIDTH))
        if len(blocks) > 1 and blocks.size.max() <= RESOLVED * scale:
            return len(blocks) * MIN_GAIN
        return float(np.clip(MODE_WIDTH * scale / blocks.step[free], 1, blocks.counts[free]).prod())

    def _descend(self, cells: dict[int, Cells], negligible: float, log_total: float | None) -> Support:
        log_dropped, spent = -math.inf, 0.0
        while True:
            cells = self._split(cells)
            spent += self.costs.check(sizes_of(cells), spent=spent).seconds
            solution = self.solve(cells)
            if solution.log_total == -math.inf:
                return Support(cells, solution, float(log_dropped > -math.inf))
            if all(each.is_finest for each in cells.values()):
                return Support(cells, solution, math.exp(min(log_dropped - solution.log_total, 0.0)))
            if log_total is None:
                looseness = min(self.potentials.log_looseness(cells), MAX_LOOSENESS)
            else:
                looseness = solution.log_total - log_total
            allowed = math.log(negligible / (ROUNDS * len(cells))) - looseness
            for node, log_mass in solution.log_marginals.items():
                order = np.argsort(log_mass, kind="stable")
                lightest = np.logaddexp.accumulate(log_mass[order[:-1]])
                count = int(np.searchsorted(lightest, allowed, side="right"))
                if count:
                    cells[node] = cells[node].take(np.sort(order[count:]))
                    log_dropped = np.logaddexp(log_dropped, lightest[count - 1] + solution.log_total)
            self.costs.check(np.array([self._fewest_cells(*each) for each in cells.items()]), spent=spent)
            del solution  # its tables would otherwise outlive the making of the next

    def _split(self, cells: dict[int, Cells]) -> dict[int, Cells]:
        """Halve the coarsest nodes' blocks: one node at least, and as many as are cheap."""
        cells, sizes = dict(cells), sizes_of(cells)
        nodes, spans = list(cells), np.array([each.span.max() for each in cells.values()])
        allowed = max(CHEAP_SECONDS * len(self.tree.cliques), GROWTH * self.costs.of(sizes).seconds)
        allowed, first = min(allowed, self.costs.max_seconds / 2), True
        while spans.max() > 1:
            index = np.lexsort((sizes, -spans))[0]
            halved = cells[nodes[index]].split()
            sizes[index] = len(halved)
            if not first and self.costs.of(sizes).seconds > allowed:
                break
            cells[nodes[index]], spans[index], first = halved, halved.span.max(), False
        return cells
