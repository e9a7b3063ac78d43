"""Bounding boxes from the anchors one and two hops away (spanning-tree paper, Figure 1; NGBP-PJT, (10))."""

import numpy as np

from cooploc.inference.propagation.passing import Ledger
from cooploc.models.arrays import Bools, Floats
from cooploc.models.field import Field

# A distance is taken to lie within this many standard deviations of its reading: δ in NGBP-PJT, §4.1.
DELTA_SIGMAS = 3.0
ANCHOR_HOPS = 2


def bounding_boxes(field: Field, ledger: Ledger) -> Floats:
    """(node, axis, 2) each prior's box, cut to where the anchors' ranges overlap.

    Noisy ranges can leave nothing. Such a node keeps its prior's box, and the recovery is counted.
    """
    longest = field.ranges + DELTA_SIGMAS * field.spreads
    if field.detection is not None and field.detection.is_step:
        longest = np.minimum(longest, field.detection.radius)
    sender, receiver = np.concatenate([field.edges, field.edges[:, ::-1]]).T
    # With the lower limits negated, both sides tighten by a minimum.
    outward = np.array([-1.0, 1.0])
    limits = np.where(field.is_anchor[:, None, None], field.bounds * outward, np.inf)
    for _ in range(ANCHOR_HOPS):
        offers = limits[sender] + np.tile(longest, 2)[:, None, None]
        np.minimum.at(limits, receiver[~field.is_anchor[receiver]], offers[~field.is_anchor[receiver]])
    boxes = np.where(
        field.free[..., None], np.minimum(limits, field.bounds * outward) * outward, field.bounds
    )
    empty = np.any(field.free & (boxes[..., 0] >= boxes[..., 1]), axis=1)
    if empty.any():
        ledger.recoveries["empty box"] += int(empty.sum())
    # A node that hears an anchor broadcasts its one-hop box.
    ledger.setup_scalars[np.unique(receiver[field.is_anchor[sender]])] += 2 * field.dim
    return np.where(empty[:, None, None], field.bounds, boxes)


def inside(points: Floats, boxes: Floats) -> Bools:
    """Whether (row, point, axis) points lie in their (row, axis, 2) boxes."""
    return np.all((points >= boxes[:, None, :, 0]) & (points <= boxes[:, None, :, 1]), axis=-1)
