"""Routes to the far nodes whose silence can cut down a wide belief.

Most unheard pairs that matter share a neighbour. But a ring or a mirror image can come near nodes many
hops away. So a node with a wide belief floods a route request that holds its bounding box, as in on-demand
routing. Those whose own beliefs come within radio range of the box reply along the flood's path, and the pair
then exchanges messages like any other. The positions of exact anchors are known to all beforehand, so these
need no route. Nothing reaches a part of the network that no link joins to the node's own.
"""

import numpy as np
from scipy.sparse import csgraph

from cooploc.inference.propagation.pbp.articulation import Articulation
from cooploc.inference.propagation.pbp.messages import CLEARANCE
from cooploc.inference.propagation.pbp.mixtures import MEAN, VARIANCES
from cooploc.inference.propagation.pbp.traffic import Traffic
from cooploc.models.arrays import Floats, Ints
from cooploc.models.field import Field

# A node keeps routes to at most so many of those that reply, the fewest hops away first.
MAX_ROUTES = 32
# Each node on a route passes on the names of its ends, in the reply and in its acceptance.
REPLY_SCALARS = 4


class Router:
    """Adds routes to the traffic, given the beliefs that it holds now."""

    def __init__(self, field: Field, articulation: Articulation, traffic: Traffic) -> None:
        self.field, self.articulation, self.traffic = field, articulation, traffic
        self.boxes = np.array(
            [_bounding_box(traffic.belief(node), box) for node, box in enumerate(field.bounds)]
        )

    def unlinked(self, node: int, box: Floats) -> Ints:
        """The nodes whose silence counts and could bear on an (axis, 2) box, but have no link to `node`."""
        field, links = self.field, self.traffic.links
        if field.detection is None or field.negative not in ("all", "anchors"):
            return np.empty(0, dtype=np.int64)
        gaps = np.maximum(np.maximum(self.boxes[..., 0] - box[:, 1], box[:, 0] - self.boxes[..., 1]), 0.0)
        wanted = (gaps**2).sum(axis=1) < field.detection.reach**2
        if field.negative == "anchors":
            wanted &= field.is_anchor | field.is_anchor[node]
        wanted[node] = wanted[links.sender[links.into[node]]] = False
        others = np.flatnonzero(wanted)
        return others[~self.articulation.within_group(np.column_stack([others, np.full(len(others), node)]))]

    def request(self, boxes: dict[int, Floats], scalars: Floats) -> None:
        """Link each of these nodes to those near its box. Adds the cost to `scalars`."""
        field, routes = self.field, {}
        if field.negative not in ("all", "anchors"):
            return
        for asker, box in boxes.items():
            wanted = self.unlinked(asker, box)
            for anchor in wanted[~field.is_variable[wanted]].tolist():
                routes[frozenset((anchor, asker))] = [anchor, asker]
                scalars[asker] += field.dim  # as if it had been sent
            if field.negative == "anchors" and not field.is_variable[field.is_anchor].any():
                continue
            flooded, parents = csgraph.breadth_first_order(field.adjacency, asker)
            scalars[flooded] += box.size + 2  # with the asker's name and the last hop's
            for rank, node in enumerate(
                flooded[np.isin(flooded, wanted) & field.is_variable[flooded]].tolist()
            ):
                route = [node]
                while route[-1] != asker:
                    route.append(int(parents[route[-1]]))
                scalars[route] += REPLY_SCALARS
                if rank < MAX_ROUTES:
                    routes[frozenset((node, asker))] = route
        if routes:
            self.traffic.add_routes(list(routes.values()))


def _bounding_box(mixture: Floats, bounds: Floats) -> Floats:
    """(axis, 2) the part of a node's `bounds` that its belief covers; all of them if it has none yet."""
    if not len(mixture):
        return bounds
    means, margins = mixture[:, MEAN], CLEARANCE * np.sqrt(mixture[:, VARIANCES])
    box = np.column_stack([(means - margins).min(axis=0), (means + margins).max(axis=0)])
    return np.clip(box[: len(bounds)], bounds[:, :1], bounds[:, 1:])
