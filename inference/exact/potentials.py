"""The field's potentials as tables over cells.

On single cells they are the declared values at the centres. On blocks of cells they are upper bounds:
the most that a potential reaches at any distance that two cells of the blocks can have.
"""

from collections import defaultdict

import numpy as np
from scipy.spatial.distance import cdist

from cooploc.inference.cells import Cells
from cooploc.inference.exact.tensors import Factor
from cooploc.inference.exact.terms import Term, list_terms
from cooploc.inference.exact.tree import Tree
from cooploc.inference.peaks import zoom_to_peaks
from cooploc.models.arrays import Floats
from cooploc.models.field import Field

UNHEARD = -1
# Peaks are sought at this many distances, densest at the measured range, and as many evenly spaced ones.
KNOTS = 1000
_ENTRIES_AT_ONCE = 100_000


class Potentials:
    """Exact anchors are not variables, so their potentials belong to the node at the other end."""

    def __init__(self, field: Field) -> None:
        self.field = field
        self._edges = {(first, second): edge for edge, (first, second) in enumerate(field.edges.tolist())}
        self._peaks: dict[int, Floats] = {}
        self._terms: dict[int, list[Term]] = defaultdict(list)
        for term in list_terms(field):
            self._terms[term.scope[0]].append(term)
        self.anchors: dict[int, list[int]] = defaultdict(list)
        pairs = np.concatenate([field.edges, field.unheard_pairs()])
        for node, other in np.concatenate([pairs, pairs[:, ::-1]]).tolist():
            if field.is_variable[node] and not field.is_variable[other]:
                self.anchors[node].append(other)

    def terms(self, tree: Tree) -> list[Term]:
        return [term for node in tree.nodes for term in self._terms[node]]

    def factors(self, tree: Tree, cells: dict[int, Cells]) -> list[Factor]:
        """One factor for each node, in units of volume, and one for each pair and each term."""
        factors = [Factor(term.scope, term.table(cells)) for term in self.terms(tree)]
        for node, own in cells.items():
            table = own.log_prior(self.field.priors[node], bound=True)
            for anchor in self.anchors[node]:
                place = self.field.bounds[[anchor], :, 0]
                table = table + self._table(self._edge(node, anchor), own.centres, place, own.slack)[:, 0]
            factors.append(Factor((node,), table))
        for pair in tree.pairs:
            first, second = (cells[node] for node in pair)
            table = self._table(self._edge(*pair), first.centres, second.centres, first.slack + second.slack)
            factors.append(Factor(pair, table))
        return factors

    def log_looseness(self, cells: dict[int, Cells]) -> float:
        """A guess at how far the bounds overstate the total: each widens a Gaussian by twice its slack."""
        slack, inside = np.zeros(len(self.field.names)), np.zeros(len(self.field.names), dtype=bool)
        slack[list(cells)], inside[list(cells)] = [each.slack for each in cells.values()], True
        links = inside[self.field.edges].any(axis=1)
        widened = 2 * slack[self.field.edges[links]].sum(axis=1)
        return float(np.log1p(widened / (np.sqrt(2 * np.pi) * self.field.spreads[links])).sum())

    def _edge(self, first: int, second: int) -> int:
        return self._edges.get((min(first, second), max(first, second)), UNHEARD)

    def _table(self, edge: int, rows: Floats, columns: Floats, slack: float) -> Floats:
        table, step = np.empty((len(rows), len(columns))), max(_ENTRIES_AT_ONCE // len(columns), 1)
        for start in range(0, len(rows), step):
            table[start : start + step] = self._upper_bound(
                edge, cdist(rows[start : start + step], columns), slack
            )
        return table

    def _upper_bound(self, edge: int, distance: Floats, slack: float) -> Floats:
        if edge == UNHEARD:
            return self.field.log_unheard(distance + slack)
        if slack == 0:
            return self._heard(edge, distance)
        if edge not in self._peaks:
            self._peaks[edge] = self._find_peaks(edge)
        peaks, low, high = self._peaks[edge], np.maximum(distance - slack, 0.0), distance + slack
        if len(peaks) == 1:
            return self._heard(edge, np.clip(peaks[0], low, high))
        most = np.maximum(self._heard(edge, low), self._heard(edge, high))
        for peak, height in zip(peaks, self._heard(edge, peaks), strict=True):
            np.maximum(most, height, out=most, where=(low <= peak) & (peak <= high))
        return most

    def _heard(self, edge: int, distance: Floats) -> Floats:
        # A custom formula may be undefined where two cells coincide.
        values = self.field.log_heard(edge, distance)
        return np.where(values < np.inf, values, -np.inf)

    def _find_peaks(self, edge: int) -> Floats:
        """The distances of all local maxima of an edge's potential."""
        centre, spread, longest = self.field.ranges[edge], self.field.spreads[edge], self.field.diameter
        low, high = np.arcsinh(np.array([-centre, longest - centre]) / spread)
        near = centre + spread * np.sinh(np.linspace(low, high, KNOTS))
        knots = np.unique(np.concatenate([np.clip(near, 0.0, longest), np.linspace(0.0, longest, KNOTS)]))
        # Knots a rounding error apart would make false peaks, with no room to climb from them.
        knots = knots[np.diff(knots, prepend=-np.inf) > 1e-6 * min(spread, longest)]
        values = np.pad(self._heard(edge, knots), 1, constant_values=-np.inf)
        tops = np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
        gaps = np.pad(np.diff(knots), 1)
        reach = np.maximum(gaps[tops], gaps[tops + 1])
        found = zoom_to_peaks(lambda places: self._heard(edge, np.maximum(places, 0.0)), knots[tops], reach)
        return np.maximum(found, 0.0)
