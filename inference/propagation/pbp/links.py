"""Who talks to whom: heard pairs directly, and unheard ones along a route of relays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cooploc.inference.propagation.passing import UNHEARD
from cooploc.inference.propagation.pbp.articulation import Articulation
from cooploc.models.arrays import Bools, Floats, Ints
from cooploc.models.field import Field

_PAIRS_AT_ONCE = 5000


@dataclass(frozen=True, eq=False)
class Links:
    """Both directions of some pairs: link 2p goes from the first node of pair p, and link 2p + 1 back."""

    nodes: int
    pairs: Ints  # (pair, 2)
    pair_edges: Ints  # (pair,) the field's edge, or UNHEARD; heard pairs come first
    relays: Ints  # (relay, 2) a pair, and a node that forwards its messages

    @classmethod
    def of(cls, field: Field, articulation: Articulation) -> "Links":
        """The heard pairs, and the unheard ones that share a neighbour."""
        heard = np.setdiff1d(np.arange(len(field.edges)), articulation.dropped)
        silent = field.unheard_pairs("two-hop")
        first, second = articulation.group[silent.T]
        silent = silent[(first != second) | (first < 0)]
        relays = np.column_stack([len(heard) + np.arange(len(silent)), _common_neighbours(field, silent)])
        edges = np.concatenate([heard, np.full(len(silent), UNHEARD)])
        return cls(len(field.names), np.concatenate([field.edges[heard], silent]), edges, relays)

    def with_routes(self, routes: Sequence[list[int]]) -> "Links":
        """These links, and after them those between the ends of each route."""
        relays = [(pair, node) for pair, route in enumerate(routes, len(self.pairs)) for node in route[1:-1]]
        return Links(
            self.nodes,
            np.concatenate([self.pairs, [(route[0], route[-1]) for route in routes]]),
            np.concatenate([self.pair_edges, np.full(len(routes), UNHEARD)]),
            np.concatenate([self.relays, np.array(relays, dtype=np.int64).reshape(-1, 2)]),
        )

    @cached_property
    def sender(self) -> Ints:
        return self.pairs.ravel()

    @cached_property
    def receiver(self) -> Ints:
        return self.pairs[:, ::-1].ravel()

    @cached_property
    def edge(self) -> Ints:
        return self.pair_edges.repeat(2)

    @cached_property
    def into(self) -> list[Ints]:
        """For each node, the links that it receives. `link ^ 1` is the link in the other direction."""
        order = np.argsort(self.receiver, kind="stable")
        return np.split(order, np.searchsorted(self.receiver[order], np.arange(1, self.nodes)))

    def between(self, senders: Bools, receivers: Bools) -> Ints:
        return np.flatnonzero(senders[self.sender] & receivers[self.receiver])

    def cost(self, used: Ints, content: Ints | int = 0, scalars: Floats | float = 1.0) -> Floats:
        """(node,) what senders and relays transmit to carry so many `scalars` along each of the `used` links.

        A radio says each `content` of a sender only once, so by default this is the cost of a broadcast.
        """
        place = np.full(len(self.sender), -1)
        place[used] = np.arange(len(used))
        relayed = place.reshape(-1, 2)[self.relays[:, 0]].ravel()
        carried = np.concatenate([place[used], relayed[relayed >= 0]])
        radios = np.concatenate([self.sender[used], self.relays[:, 1].repeat(2)[relayed >= 0]])
        message = (content * self.nodes + self.sender[used])[carried]
        once = np.unique(message * self.nodes + radios, return_index=True)[1]
        sizes = np.broadcast_to(scalars, len(used))[carried[once]]
        return np.bincount(radios[once], sizes, self.nodes).astype(float)

    def on_triangles(self, among: Bools) -> Bools:
        """(link,) the heard links that come from one of `among`, and whose ends both hear another of them."""
        chosen = (self.edge != UNHEARD) & among[self.sender]
        if chosen.any():
            ends = self.receiver[chosen], self.sender[chosen]
            hears = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(len(among),) * 2)
            chosen[chosen.copy()] = (hears @ hears.T)[ends] > 0
        return chosen


def _common_neighbours(field: Field, pairs: Ints) -> Ints:
    """The one of highest number, so that a few relays serve all of a sender's pairs."""
    heard = field.adjacency.astype(bool)
    relays = np.empty(len(pairs), dtype=np.int64)
    for start in range(0, len(pairs), _PAIRS_AT_ONCE):
        some = slice(start, start + _PAIRS_AT_ONCE)
        common = heard[pairs[some, 0]].multiply(heard[pairs[some, 1]]).tocsr()
        relays[some] = np.maximum.reduceat(common.indices, common.indptr[:-1])
    return relays
