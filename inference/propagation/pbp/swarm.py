"""All the nodes, the radio between them, and the order in which they speak."""

from collections.abc import Callable

import numpy as np

from cooploc.inference.options import Options
from cooploc.inference.propagation.passing import Ledger, pass_messages
from cooploc.inference.propagation.pbp.blobs import XX, X, covariances
from cooploc.inference.propagation.pbp.hinges import find_hinges
from cooploc.inference.propagation.pbp.links import Links
from cooploc.inference.propagation.pbp.mailbox import Mailbox
from cooploc.inference.propagation.pbp.node import Inbox, Node
from cooploc.inference.propagation.pbp.potentials import tabulate_blurred
from cooploc.inference.threads import thread_map
from cooploc.models.arrays import Bools, Floats, Ints
from cooploc.models.field import Field

TOLERANCE = 0.05
# By default, so many iterations follow those that carry the anchors' news to the farthest node.
ITERATIONS = 8
# Then more follow, a few at a time, for as long as the mean KL between iterations is above RESTLESS.
EXTRA_ITERATIONS, MOST_EXTRAS, RESTLESS = 3, 6, 0.01
# Nodes speak in this many turns of an iteration, by their number, so that later ones use fresher news.
TURNS = 4
# Each iteration a node says if it is ambiguous, and passes a sum and a count of KLs up and the verdict down.
STATUS = 4


class Swarm:
    def __init__(self, field: Field, particles: int, rng: np.random.Generator) -> None:
        self.field, self.ledger, self.hinges = field, Ledger.open(field), find_hinges(field)
        self.links, self.potentials = Links.of(field, self.hinges), tabulate_blurred(field)
        self.mailbox = Mailbox(field, self.links)
        self.nodes = {
            index: Node(prior, self.links.edge[self.links.into(index)], self.potentials, particles, own)
            for (index, prior), own in zip(field.priors.items(), rng.spawn(len(field.priors)), strict=True)
        }
        self.depth = int(self.hinges.hops[np.isfinite(self.hinges.hops)].max(initial=0))
        # A node lists its neighbours, and anchors say where they are.
        self.ledger.setup_scalars += np.diff(field.adjacency.indptr) + self.hinges.scalars
        self.ledger.setup_scalars += self.mailbox.scalars_sent(
            ~field.is_variable, field.is_variable, field.dim
        )

    def inbox(self, index: int) -> Inbox:
        return Inbox(self.mailbox.blobs, self.mailbox.spans[self.links.into(index)])

    @property
    def located(self) -> Bools:
        return self._flags(lambda node: node.located) | ~self.field.is_variable

    def _flags(self, test: Callable[[Node], bool]) -> Bools:
        flags = np.zeros(len(self.field.names), dtype=bool)
        flags[self.field.variables] = [test(node) for node in self.nodes.values()]
        return flags

    def from_outside(self, index: int, group: Ints, places: Floats) -> Floats:
        """The log of what a node's prior and the nodes outside its group say of (point, axis) places."""
        among = ~np.isin(self.links.sender[self.links.into(index)], group)
        return self.nodes[index].log_evidence(self.inbox(index), among, places)

    def run(self, options: Options) -> None:
        """Pass messages for as many iterations as were asked for, or else until the beliefs are at rest."""
        ledger = self.ledger
        first = EXTRA_ITERATIONS if ledger.kl else ITERATIONS + self.depth
        for iterations in (first, *[EXTRA_ITERATIONS] * MOST_EXTRAS):
            ledger.settled = True
            pass_messages(self._iterate, ledger, options, iterations, TOLERANCE)
            if options.iterations or (ledger.settled if options.tolerance else ledger.kl[-1] < RESTLESS):
                return

    def move(self, shift: Floats) -> None:
        """Move each belief, and its messages, by a (node, axis) shift that its node broadcasts."""
        columns = slice(X, X + self.field.dim)
        for index, node in self.nodes.items():
            node.summary[columns] += shift[index]
            node.cover[:, columns] += shift[index]
            self.mailbox.move(index, shift[index])
        self.mailbox.deliver()
        self.ledger.scalars += self.field.dim * self.links.broadcasts(
            self.links.between(self.field.is_variable)
        )

    def close_ledger(self) -> None:
        """Add the nodes' own accounts. What an exact anchor sends is charged to the nodes that it serves."""
        ledger, variable = self.ledger, self.field.is_variable
        for node in self.nodes.values():
            ledger.operations += node.operations
            ledger.recoveries += node.recoveries
        hears = self.field.adjacency.astype(bool).astype(float)
        for sent in (ledger.scalars, ledger.setup_scalars):
            sent += hears @ (sent * ~variable / np.maximum(hears @ variable, 1))
            sent *= variable

    def _iterate(self, _: int) -> Floats:
        """Update every node that news has reached. Returns each belief's KL from its previous value."""
        field, links, nodes = self.field, self.links, self.nodes
        before = np.array([node.summary for node in nodes.values()])
        awake = field.is_variable & (self.hinges.hops <= len(self.ledger.kl) + 1)
        echoing = links.on_triangles(self._flags(lambda node: node.ambiguous))

        def update(index: int) -> tuple[Floats, Ints]:
            return nodes[index].update(self.inbox(index), echoing[links.into(index)])

        for turn in range(TURNS):
            speakers = [index for index in nodes if awake[index] and index % TURNS == turn]
            for index, replies in zip(speakers, thread_map(update, speakers), strict=True):
                self.mailbox.post(index, *replies)
            self.mailbox.deliver()
        blob_size = 1 + field.dim + field.dim * (field.dim + 1) / 2
        self.ledger.scalars += self.mailbox.scalars_sent(awake, field.is_variable, blob_size) + STATUS * awake
        after = np.array([node.summary for node in nodes.values()])
        return _gaussian_kl(after, before, np.array([node.free for node in nodes.values()]))


def _gaussian_kl(new: Floats, old: Floats, free: Bools) -> Floats:
    """KL(new ‖ old) between blobs, over the free axes."""
    # The small multiple of the trace keeps a belief that lies along a line invertible.
    ridge = (
        np.eye(3)
        * np.where(free, 1e-12 * (new + old)[:, XX : XX + 3].sum(axis=1, keepdims=True), 1.0)[:, None]
    )
    first, second = covariances(new) + ridge, covariances(old) + ridge
    gap = (new - old)[:, X:XX] * free
    ratio = np.linalg.solve(second, first + gap[:, :, None] * gap[:, None])
    log_volumes = np.linalg.slogdet(second)[1] - np.linalg.slogdet(first)[1]
    return np.maximum(0.5 * (np.trace(ratio, axis1=1, axis2=2) - 3 + log_volumes), 0.0)
