"""What the real measurement campaigns share: choosing anchors, and thinning links to a radius."""

import math
from collections.abc import Sequence

import numpy as np

from cooploc.datasets.tables.text import listed
from cooploc.models.arrays import Bools, Floats
from cooploc.models.errors import InputError

Anchors = Sequence[str | int] | str


def anchor_mask(names: tuple[str, ...], anchors: Anchors) -> Bools:
    """Which nodes are anchors, given their ids as a sequence or as "3,11,35"."""
    chosen = (
        anchors.replace(",", " ").split() if isinstance(anchors, str) else [str(a).strip() for a in anchors]
    )
    if strangers := [name for name in chosen if name not in names]:
        raise InputError(f"anchors: there is no node {listed(strangers)}; the ids are {', '.join(names)}")
    if len(set(chosen)) < len(chosen):
        raise InputError(f"anchors: an id is given twice in {', '.join(chosen)}")
    if not 0 < len(chosen) < len(names):
        raise InputError(f"anchors: choose from 1 to {len(names) - 1} nodes, not {len(chosen)}")
    return np.isin(names, chosen)


def within_radius(measured: Floats, radius: float | None) -> tuple[Bools, tuple[str, ...]]:
    """Which links to keep, by their measured range, and a note that says so.

    Selecting by the true distance would tell a solver that every kept pair is close.
    """
    if radius is None:
        return np.isfinite(measured), ()
    if not (math.isfinite(radius) and radius > 0):
        raise InputError(f"radius must be a positive number of metres, not {radius:g}")
    keep = measured <= radius
    if not keep.any():
        raise InputError(f"radius: no link has a measured range within {radius:g} m")
    note = (
        f"The radius keeps the {keep.sum()} of {np.isfinite(measured).sum()} links whose measured range is "
        f"at most {radius:g} m. True distances play no part in it, and dropped links do not count as unheard."
    )
    return keep, (note,)
