"""Who sends what to whom. The variants of NBP differ only in this."""

from dataclasses import dataclass

import numpy as np

from cooploc.models.arrays import Bools, Floats, Ints
from cooploc.models.field import Field


@dataclass(frozen=True, eq=False)
class MessageGraph:
    """Senders and receivers are places in `field.variables`."""

    # Links between variables. The second half are the first half reversed.
    sender: Ints
    receiver: Ints
    edge: Ints
    rho: Floats
    unheard: Ints  # (pair, 2) receiver and sender of negative messages

    @property
    def reverse(self) -> Ints:
        return np.roll(np.arange(len(self.edge)), len(self.edge) // 2)


def message_graph(
    field: Field,
    unheard: Ints,
    keep: Bools | None = None,
    rho: Floats | None = None,
    anchors_only: bool = False,
) -> MessageGraph:
    """NBP on all edges or those in `keep`, with negative messages (15) on the `unheard` pairs.

    With `anchors_only`, no unknown node sends a negative message.
    """
    place = np.cumsum(field.is_variable) - 1
    edges = np.flatnonzero(field.is_variable[field.edges].all(axis=1) & (True if keep is None else keep))
    sender, receiver = np.ascontiguousarray(place[both_ways(field.edges[edges])].T)
    unheard = both_ways(unheard[field.is_variable[unheard].all(axis=1)])
    unheard = unheard[field.is_anchor[unheard[:, 1]] | (not anchors_only)]
    weights = np.ones(len(edges)) if rho is None else rho[edges]
    return MessageGraph(sender, receiver, np.tile(edges, 2), np.tile(weights, 2), place[unheard])


def both_ways(pairs: Ints) -> Ints:
    return np.concatenate([pairs, pairs[:, ::-1]])


def two_hop_broadcasts(field: Field, pairs: Ints) -> Floats:
    """(node,) the broadcasts that carry each sender's data to its (receiver, sender) nodes two hops away.

    A sender broadcasts once. For each receiver their first common neighbour relays, once a sender.
    """
    size = len(field.names)
    if not len(pairs):
        return np.zeros(size)
    heard = field.adjacency.astype(bool)
    common = heard[pairs[:, 0]].multiply(heard[pairs[:, 1]]).tocsr()
    relays = np.unique(common.indices[common.indptr[:-1]].astype(np.int64) * size + pairs[:, 1]) // size
    return np.bincount(np.concatenate([relays, np.unique(pairs[:, 1])]), minlength=size).astype(float)
