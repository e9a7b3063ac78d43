"""Who talks to whom: heard pairs directly, and unheard ones through a common neighbour."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cooploc.inference.propagation.pbp.hinges import Hinges
from cooploc.inference.propagation.pbp.messages import UNHEARD
from cooploc.models.arrays import Bools, Ints
from cooploc.models.field import Field

_PAIRS_AT_ONCE = 5000


@dataclass(frozen=True, eq=False)
class Links:
    """Both directions of each heard pair, and of each unheard pair that shares a neighbour.

    They are sorted by receiver, with each receiver's heard links first.
    """

    first: Ints  # (node + 1,) where each receiver's links begin
    sender: Ints
    receiver: Ints
    edge: Ints  # the field's edge, or UNHEARD
    reverse: Ints  # the link in the other direction
    relay: Ints  # the common neighbour that forwards an unheard link's messages; −1 on heard links

    @classmethod
    def of(cls, field: Field, hinges: Hinges) -> "Links":
        heard = np.setdiff1d(np.arange(len(field.edges)), hinges.dropped)
        silent = field.unheard_pairs("two-hop")
        silent = silent[~hinges.within_group(silent)]
        pairs = np.concatenate([field.edges[heard], silent])
        sender, receiver = np.concatenate([pairs, pairs[:, ::-1]]).T
        edge = np.tile(np.concatenate([heard, np.full(len(silent), UNHEARD)]), 2)
        relay = np.tile(np.concatenate([np.full(len(heard), -1), _relays(field, silent)]), 2)
        order = np.lexsort((sender, edge == UNHEARD, receiver))
        reverse = np.roll(np.argsort(order), len(pairs))[order]
        first = np.searchsorted(receiver[order], np.arange(len(field.names) + 1))
        return cls(first, sender[order], receiver[order], edge[order], reverse, relay[order])

    def into(self, node: int) -> slice:
        return slice(self.first[node], self.first[node + 1])

    def between(self, among: Bools) -> Ints:
        """The links with both ends among some nodes."""
        return np.flatnonzero(among[self.sender] & among[self.receiver])

    def out_of_reach(self, field: Field) -> Bools:
        """(node,) whether it has no link for some unheard pair that the field counts."""
        counted = (field.negative == "all") | (field.is_anchor & (field.negative == "anchors"))
        linked = np.bincount(self.receiver, counted[self.sender], len(counted))
        return linked + counted < counted.sum()

    def broadcasts(self, used: Ints) -> Ints:
        """(node,) the transmissions that take one value from each sender along all its `used` links."""
        size = len(self.first) - 1
        relayed = used[self.relay[used] >= 0]
        relays = np.unique(self.sender[relayed] * size + self.relay[relayed]) % size
        return np.bincount(np.concatenate([np.unique(self.sender[used]), relays]), minlength=size)

    def unicasts(self, used: Ints) -> Ints:
        """(node,) the same for a value of its own along each link."""
        radios = np.concatenate([self.sender[used], self.relay[used]])
        return np.bincount(radios[radios >= 0], minlength=len(self.first) - 1)

    def on_triangles(self, among: Bools) -> Bools:
        """(link,) the heard links that come from one of `among`, and whose ends both hear another of them."""
        chosen = (self.edge != UNHEARD) & among[self.sender]
        if chosen.any():
            ends = self.receiver[chosen], self.sender[chosen]
            hears = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(len(among),) * 2)
            chosen[chosen.copy()] = (hears @ hears.T)[ends] > 0
        return chosen


def _relays(field: Field, pairs: Ints) -> Ints:
    """The common neighbour of highest number, so that a few relays serve all of a sender's pairs."""
    heard = field.adjacency.astype(bool)
    relays = np.empty(len(pairs), dtype=np.int64)
    for start in range(0, len(pairs), _PAIRS_AT_ONCE):
        some = slice(start, start + _PAIRS_AT_ONCE)
        common = heard[pairs[some, 0]].multiply(heard[pairs[some, 1]]).tocsr()
        relays[some] = np.maximum.reduceat(common.indices, common.indptr[:-1])
    return relays
