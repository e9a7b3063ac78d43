"""What is in the air, and what it costs to send."""

import numpy as np

from cooploc.inference.propagation.pbp.blobs import COLUMNS, WEIGHT, X
from cooploc.inference.propagation.pbp.links import Links
from cooploc.models.arrays import Bools, Floats, Ints
from cooploc.models.field import Field

# A message begins with its address and its length.
HEADER = 2


class Mailbox:
    """The latest message on every link. A node that has said nothing yet has empty ones."""

    def __init__(self, field: Field, links: Links) -> None:
        self._links = links
        self._outboxes = [np.empty((0, COLUMNS))] * len(field.names)
        self._own_spans = np.zeros((len(links.edge), 2), dtype=np.int64)
        for node in np.flatnonzero(~field.is_variable).tolist():
            point = np.zeros((1, COLUMNS))
            point[0, WEIGHT], point[0, X : X + field.dim] = 1.0, field.bounds[node, :, 0]
            self.post(node, point, np.array([0, 1]))
        self.deliver()

    def post(self, node: int, blobs: Floats, spans: Ints) -> None:
        """Replace a node's replies: for each link into it, a (start, stop) among `blobs`."""
        self._outboxes[node] = blobs
        self._own_spans[self._links.reverse[self._links.into(node)]] = spans

    def move(self, node: int, shift: Floats) -> None:
        self._outboxes[node][:, X : X + len(shift)] += shift

    def deliver(self) -> None:
        """Let receivers see what was posted, as a `spans` of `blobs` for each link."""
        starts = np.cumsum([0, *map(len, self._outboxes)])
        self.blobs = np.concatenate(self._outboxes)
        self.spans = self._own_spans + starts[self._links.sender, None]

    def scalars_sent(self, senders: Bools, receivers: Bools, blob_size: float) -> Floats:
        """(node,) what each node transmits to carry the senders' current messages.

        A sender's belief is one broadcast, and one more by each relay that it needs. A message meant for
        one receiver is transmitted by the sender, and again by the relay if the pair is unheard.
        """
        links, size = self._links, len(senders)
        wanted = senders[links.sender] & receivers[links.receiver]
        start, stop = self._own_spans[wanted].T
        sender, relay = links.sender[wanted], links.relay[wanted]
        # Messages with the same sender and start are one and the same, and a radio says them once.
        message = sender * (len(self.blobs) + 1) + start
        sent = np.zeros(size)
        for radio in (sender, relay):
            _, once = np.unique(message * (size + 1) + radio + 1, return_index=True)
            once = once[radio[once] >= 0]
            sent += np.bincount(radio[once], HEADER + blob_size * (stop - start)[once], size)
        return sent
