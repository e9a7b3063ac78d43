"""Which unheard pairs can matter: those that the field counts, and whose beliefs come within radio range."""

import numpy as np
from scipy import sparse

from cooploc.models.arrays import Floats, Ints
from cooploc.models.field import Field


class Silence:
    """Holds a bounding box of each node's belief. A node whose box is still NaN is near no other."""

    def __init__(self, field: Field) -> None:
        self.field, size = field, len(field.names)
        self.low, self.high = np.full((2, field.dim, size), np.nan)
        self._reach = 0.0 if field.detection is None else field.detection.reach
        if field.negative != "all":  # which would be about N²/2 pairs
            pairs = field.unheard_pairs()
            ends = np.concatenate([pairs, pairs[:, ::-1]]).T
            self._pairs = sparse.csr_array((np.ones(2 * len(pairs), dtype=bool), ends), shape=(size, size))

    def near(self, node: int, low: Floats, high: Floats) -> Ints:
        """The nodes whose silence counts for `node`, and could bear on the box with these corners."""
        if self.field.negative == "all":
            near = self._within_reach(slice(None), low, high)
            near[node] = near[self.field.neighbours(node)[0]] = False
            return np.flatnonzero(near)
        others = self._pairs.indices[self._pairs.indptr[node] : self._pairs.indptr[node + 1]]
        return others[self._within_reach(others, low, high)]

    def _within_reach(self, nodes: Ints | slice, low: Floats, high: Floats) -> np.ndarray:
        gaps = np.maximum(self.low[:, nodes] - high[:, None], low[:, None] - self.high[:, nodes])
        return (np.maximum(gaps, 0.0) ** 2).sum(axis=0) <= self._reach**2
