"""Routes to the far nodes whose silence can cut down a wide belief.

Most unheard pairs that matter share a neighbour. But a ring or a mirror image can come near nodes many
hops away. So a node with a wide belief floods a route request that holds its bounding box, as in on-demand
routing. Those whose own beliefs come within radio range of the box reply along the flood's path, and the pair
then exchanges messages like any other. The positions of exact anchors are known to all beforehand, so these
need no route. Nothing reaches a part of the network that no link joins to the node's own.
"""

import numpy as np
from scipy.sparse import csgraph

from cooploc.inference.propagation.passing import Ledger
from cooploc.inference.propagation.pbp.articulation import Articulation
from cooploc.inference.propagation.pbp.messages import CLEARANCE
from cooploc.inference.propagation.pbp.mixtures import MEAN, TRACE, VARIANCES, moment_match
from cooploc.inference.propagation.pbp.traffic import Traffic
from cooploc.inference.propagation.silence import Silence
from cooploc.models.arrays import Floats, Ints
from cooploc.models.field import Field

# A belief is wide if its sd is above this share of the radio's radius.
WIDE = 0.06
# A node keeps routes to at most so many of those that reply, the fewest hops away first.
MAX_ROUTES = 32
# Each node on a route passes on the names of its ends, in the reply and in its acceptance.
REPLY_SCALARS = 4


class Router:
    def __init__(self, field: Field, articulation: Articulation, traffic: Traffic, ledger: Ledger) -> None:
        self.field, self.articulation, self.traffic, self.ledger = field, articulation, traffic, ledger
        self._silence = Silence(field)

    def wide_boxes(self) -> dict[int, Floats]:
        """Note where every belief now lies, and return the (2, axis) corners of the wide ones."""
        field, boxes = self.field, {}
        if field.detection is None or field.negative not in ("all", "anchors"):
            return {}
        for node in range(len(field.names)):
            box, mixture = field.bounds[node].T, self.traffic.belief(node)
            if len(mixture):
                means, margins = mixture[:, MEAN], CLEARANCE * np.sqrt(mixture[:, VARIANCES])
                corners = np.array([(means - margins).min(axis=0), (means + margins).max(axis=0)])
                box = corners[:, : field.dim].clip(*box)
            self._silence.low[:, node], self._silence.high[:, node] = box
            if not len(mixture) or moment_match(mixture).dot(TRACE) > (WIDE * field.detection.radius) ** 2:
                boxes[node] = box
        return boxes

    def unlinked(self, node: int, box: Floats) -> Ints:
        """The nodes whose silence could bear on a box, but that have no link to `node`."""
        links, group = self.traffic.links, self.articulation.group
        others = np.setdiff1d(self._silence.near(node, *box), links.sender[links.into[node]])
        return others[(group[others] != group[node]) | (group[node] < 0)]

    def request(self, boxes: dict[int, Floats] | None = None) -> None:
        """Link these nodes, or else the wide ones, to those near their boxes, who send their beliefs."""
        field, scalars, routes, wide = self.field, self.ledger.setup_scalars, {}, self.wide_boxes()
        for asker, box in (boxes or wide).items() if field.negative in ("all", "anchors") else ():
            wanted = self.unlinked(asker, box)
            for anchor in wanted[~field.is_variable[wanted]].tolist():
                routes[frozenset((anchor, asker))] = [anchor, asker]
                scalars[asker] += field.dim  # as if it had been sent
            if field.negative == "anchors" and len(field.variables) == len(field.unknowns):
                continue
            flooded, parents = csgraph.breadth_first_order(field.adjacency, asker)
            scalars[flooded] += box.size + 2  # with the asker's name and the last hop's
            for rank, node in enumerate(
                flooded[np.isin(flooded, wanted[field.is_variable[wanted]])].tolist()
            ):
                route = [node]
                while route[-1] != asker:
                    route.append(int(parents[route[-1]]))
                scalars[route] += REPLY_SCALARS
                if rank < MAX_ROUTES:
                    routes[frozenset((node, asker))] = route
        if routes:
            links = self.traffic.add_routes(list(routes.values()))
            scalars += self.traffic.cost(links[field.is_variable[self.traffic.links.sender[links]]])
