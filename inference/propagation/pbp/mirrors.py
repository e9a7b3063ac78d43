"""Mirror images of whole groups, which echoes around loops have wiped out.

Reflecting a group about its cut changes no distance within it, so only the priors and the messages from
outside can tell the two images apart. Each node works out what those say of its own image, and the product
over the group gives the odds. They are rough, since they treat the nodes as independent.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from cooploc.inference.propagation.pbp.cuts import Group
from cooploc.models.arrays import Bools, Floats, Ints
from cooploc.models.field import Field
from cooploc.models.posterior import systematic_resample

# The log of a node's prior times its messages from outside a group, at (point, axis) points.
Outside = Callable[[int, Ints, Floats], Floats]

# An image with lower odds is ruled out. The margin below any credible level is for their roughness.
RULED_OUT = 1e-3
# An image has been lost if a node has less than this share of its draws on one side of the mirror.
LOST = 0.02
# Evidence that tilts a typical draw by fewer nats than this is even, and any uneven split is an echo.
EVEN = 0.2
# The cut fixes a mirror only if none of its nodes spreads over more than this share of the group's reach.
STEADY = 0.25


class Mirrored(NamedTuple):
    draws: Floats  # (draw, variable, axis)
    doubtful: Bools  # (variable,) in a group whose other images could not be ruled out


def restore_mirrors(
    field: Field,
    groups: list[Group],
    draws: Floats,
    outside: Outside,
    scalars: Floats,
    rng: np.random.Generator,
) -> Mirrored:
    """Give each group's lost image its share of the draws. Inner groups come first. Adds to `scalars`."""
    layout, doubtful = field.layout(draws), np.zeros(len(field.names), dtype=bool)
    for nodes, cut, links in groups:
        free = field.free[nodes].all(axis=0)
        axes = int(free.sum())
        # The cut's moments are summed up a tree, and so are the odds. The mirror and the verdict come down.
        scalars[nodes] += (axes + 1) * (axes + 2) / 2 + (axes + 1) + 6
        # A node of the cut holds the group along one axis for each link. Held too little, a group has other
        # ways to move than to flip. A larger cut needs a link to spare, since no mirror accounts for them.
        if not axes or np.minimum(links, axes).sum() < axes**2 + (len(cut) > axes):
            doubtful[nodes] = True
            continue
        places = layout[:, cut].mean(axis=0)
        centre, normal = places.mean(axis=0), np.zeros(field.dim)
        reach = np.linalg.norm(layout[:, nodes] - centre, axis=-1).mean()
        if len(cut) == axes and layout[:, cut].var(axis=0).sum(axis=1).max() > (STEADY * reach) ** 2:
            doubtful[nodes] = True
            continue
        normal[free] = np.linalg.eigh((places - centre)[:, free].T @ (places - centre)[:, free])[1][:, 0]
        doubtful[nodes] |= _reflect(layout, nodes, centre, normal, outside, rng)
    return Mirrored(layout[:, field.variables], doubtful[field.variables])


def _reflect(
    layout: Floats, nodes: Ints, centre: Floats, normal: Floats, outside: Outside, rng: np.random.Generator
) -> bool:
    """Whether the group's image is possible. If it is lost, or as good, some draws move there, in place."""
    heights = (layout[:, nodes] - centre) @ normal
    images = layout[:, nodes] - 2 * heights[..., None] * normal
    log_odds, tilt, kept = 0.0, 0.0, []
    for place, node in enumerate(nodes.tolist()):
        here, there = np.split(outside(node, nodes, np.concatenate([layout[:, node], images[:, place]])), 2)
        if there.max() == -np.inf:
            return False
        log_odds += logsumexp(there) - logsumexp(here)
        tilt += np.abs(there - here).mean()
        kept.append(np.minimum(there - here, 0.0))
    if log_odds < np.log(RULED_OUT):
        return False
    above = (heights > 0).mean(axis=0)
    count = round(len(layout) * expit(log_odds))
    if count and (tilt < EVEN or np.minimum(above, 1 - above).min() < LOST):
        for place, node in enumerate(nodes):
            picks = systematic_resample(np.exp(kept[place] - kept[place].max()), count, rng)
            layout[rng.permutation(len(layout))[:count], node] = images[picks, place]
    return True
