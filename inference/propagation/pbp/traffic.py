"""The latest message on every link, and what it costs to send."""

import numpy as np

from cooploc.inference.propagation.pbp.links import Links
from cooploc.inference.propagation.pbp.messages import Inbox
from cooploc.inference.propagation.pbp.mixtures import COLUMNS, WEIGHT, X, moment_match
from cooploc.models.arrays import Floats, Ints
from cooploc.models.field import Field

# A message begins with its address and its length.
HEADER = 2


class Traffic:
    """Each node's outbox holds its belief, then its cavities. One that has said nothing has an empty one."""

    def __init__(self, field: Field, links: Links) -> None:
        self.links, self._component_size = links, (field.dim + 1) * (field.dim + 2) / 2
        self.outboxes = [np.empty((0, COLUMNS))] * links.nodes
        self._belief_sizes = np.zeros(links.nodes, dtype=np.int64)
        self._spans = np.zeros((len(links.sender), 2), dtype=np.int64)  # within the sender's outbox
        for node in np.flatnonzero(~field.is_variable).tolist():
            point = np.zeros((1, COLUMNS))
            point[0, WEIGHT], point[0, X : X + field.dim] = 1.0, field.bounds[node, :, 0]
            self.post(node, point, np.array([0, 1]), 1)
        self.deliver()

    def post(self, node: int, outbox: Floats, spans: Ints, belief_size: int) -> None:
        """Replace a node's replies: for each link into it, a (start, stop) within `outbox`."""
        self.outboxes[node], self._belief_sizes[node] = outbox, belief_size
        self._spans[self.links.into[node] ^ 1] = spans

    def deliver(self) -> None:
        """Let receivers see what was posted."""
        self._starts = np.cumsum([0, *map(len, self.outboxes)])
        self._components = np.concatenate(self.outboxes)

    def inbox(self, links: Ints) -> Inbox:
        spans = self._spans[links] + self._starts[self.links.sender[links], None]
        return Inbox(self._components, spans, self.links.edge[links])

    def belief(self, node: int) -> Floats:
        return self.outboxes[node][: self._belief_sizes[node]]

    def add_routes(self, routes: list[list[int]]) -> Ints:
        """Link the ends of each route, and return the new links. Each starts with its sender's belief."""
        self.links = self.links.with_routes(routes)
        new = np.arange(len(self._spans), len(self.links.sender))
        sizes = self._belief_sizes[self.links.sender[new]]
        self._spans = np.concatenate([self._spans, np.outer(sizes, [0, 1])])
        return new

    def gaussians(self) -> Floats:
        """(link, column) each message as one Gaussian, of weight zero if it is empty."""
        _, spans, _ = self.inbox(np.arange(len(self._spans)))
        sizes, matched = spans[:, 1] - spans[:, 0], np.zeros((len(spans), COLUMNS))
        for size in np.unique(sizes[sizes > 0]):
            rows = spans[sizes == size, :1] + np.arange(size)
            matched[sizes == size] = moment_match(self._components[rows])
        return matched

    def cost(self, used: Ints) -> Floats:
        """(node,) the scalars that carry these links' messages. A sender's that start alike are one."""
        start, stop = self._spans[used].T
        return self.links.cost(used, start, HEADER + self._component_size * (stop - start))
