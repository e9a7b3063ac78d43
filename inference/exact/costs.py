"""What a pass over a junction tree will take, worked out before anything is allocated.

Work is counted in nominal seconds. They come from table sizes and never from a clock, so the same field
gets the same grid on every machine.
"""

import math
from dataclasses import dataclass

import numpy as np

from cooploc.inference.cells import DEFAULT_MEMORY_GB
from cooploc.inference.exact.potentials import Potentials
from cooploc.inference.exact.tensors import SLICE_ENTRIES
from cooploc.inference.exact.tree import Tree, refusal
from cooploc.inference.options import Options
from cooploc.models.arrays import Floats

# Nominal seconds for an entry of: a clique, in matrix products and in logarithms; a table that is formed.
PRODUCT_SECONDS, LOG_SUM_SECONDS, TABLE_SECONDS = 1.5e-10, 2e-8, 4e-8
# One pass may take this long, times the user's budget.
MAX_SECONDS = 6.0
# Copies that exist at once: of the tables that contraction keeps, and of pgmpy's clique tables.
KEPT_COPIES, PGMPY_COPIES = 4, 5
# Numbers held for each cell of a node: its corner, centre and masses, and their temporaries.
NUMBERS_PER_CELL = 6
# Beyond this many entries in all, clique tables take pgmpy more than about a second.
QUICK_ENTRIES = 2e7


@dataclass(frozen=True)
class Cost:
    entries: Floats  # (clique,) the size of each clique table
    seconds: float  # by contraction
    gigabytes: float  # by contraction

    @property
    def pgmpy_gigabytes(self) -> float:
        return self.gigabytes + 8e-9 * PGMPY_COPIES * float(self.entries.sum())


class Costs:
    """The cost of one tree for any numbers of cells, which are given in the order of `tree.nodes`."""

    def __init__(self, tree: Tree, potentials: Potentials, options: Options) -> None:
        self.tree, self.field, self.options = tree, potentials.field, options
        self.max_seconds = MAX_SECONDS * (options.budget or 1.0)
        self.max_gigabytes = options.memory_gb or DEFAULT_MEMORY_GB
        place = {node: index for index, node in enumerate(tree.nodes)}
        # Cliques are padded with an index past the last node.
        self._cliques = np.full((len(tree.cliques), max(map(len, tree.cliques))), len(place))
        self._shared = np.zeros(self._cliques.shape, dtype=bool)
        for index, clique in enumerate(tree.cliques):
            self._cliques[index, : len(clique)] = [place[node] for node in clique]
            self._shared[index, : len(clique)] = np.isin(clique, tree.separator(index))
        self._pairs = np.array([[place[node] for node in pair] for pair in tree.pairs], dtype=int).reshape(
            -1, 2
        )
        self._anchors = np.array([len(potentials.anchors[node]) for node in place])
        self._terms = [([place[node] for node in each.scope], each.cost) for each in potentials.terms(tree)]

    def of(self, sizes: Floats) -> Cost:
        members = np.append(sizes, 1.0)[self._cliques]
        entries = members.prod(axis=1)
        messages = (entries / np.where(self._shared, 1.0, members).max(axis=1)).sum()
        # On the way to its message, a clique forms about one table that lacks a middling node.
        middling = np.sort(members, axis=1)[:, -min(2, members.shape[1])]
        partial = np.where((members > 1).sum(axis=1) > 3, entries / middling, 0.0).sum()
        pairs = sizes[self._pairs].prod(axis=1).sum()
        formed = pairs + messages + partial / 2 + sizes @ (self._anchors + NUMBERS_PER_CELL)
        kept = pairs + messages + NUMBERS_PER_CELL * sizes.sum() + min(SLICE_ENTRIES, partial)
        for scope, cost in self._terms:
            formed, kept = formed + cost * sizes[scope].prod(), kept + sizes[scope].prod()
        seconds = PRODUCT_SECONDS * entries.sum() + TABLE_SECONDS * formed
        return Cost(entries, float(seconds), float(8e-9 * KEPT_COPIES * kept))

    def fits_pgmpy(self, cost: Cost) -> bool:
        return cost.pgmpy_gigabytes <= self.max_gigabytes

    def is_quick_in_pgmpy(self, cost: Cost) -> bool:
        return self.fits_pgmpy(cost) and cost.entries.sum() <= QUICK_ENTRIES * (self.options.budget or 1.0)

    def check(self, sizes: Floats, in_logs: bool = False, pgmpy: bool = False, spent: float = 0.0) -> Cost:
        """The cost of a pass, or a refusal. A search may have `spent` as much again as one pass may take."""
        cost = self.of(sizes)
        gigabytes = cost.pgmpy_gigabytes if pgmpy else cost.gigabytes
        seconds = cost.seconds + in_logs * LOG_SUM_SECONDS * cost.entries.sum()
        if gigabytes > self.max_gigabytes:
            need = f"{gigabytes:.3g} GB, where {self.max_gigabytes:g} GB are allowed"
            remedy = "leave out --engine pgmpy, or " if pgmpy else "raise --memory-gb, or "
        elif seconds + max(spent - self.max_seconds, 0.0) > self.max_seconds:
            need = "too long to sum" + (", since its potentials conflict" if in_logs else "")
            remedy = f"pass a --budget of {2 * math.ceil((seconds + spent) / MAX_SECONDS):.3g} or more, or "
        else:
            return cost
        worst = int(cost.entries.argmax())
        need = f"has at least {cost.entries[worst]:.2g} combinations of cells, which would take {need}"
        remedy = ("choose a smaller --grid, or " if self.options.grid else "") + remedy
        raise refusal(self.field, self.tree.cliques[worst], need, remedy)
