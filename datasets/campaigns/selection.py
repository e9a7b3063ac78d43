"""Variants of a surveyed site: other anchors, shorter links, or no declared noise."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cooploc.datasets.sites.site import Site
from cooploc.datasets.tables.text import listed
from cooploc.models.arrays import Bools
from cooploc.models.errors import InputError
from cooploc.models.readings.noise import Noise
from cooploc.models.repeats import link_codes, link_medians

Anchors = Sequence[str | int] | str


def anchor_mask(names: tuple[str, ...], anchors: Anchors) -> Bools:
    """Which nodes are anchors, given their ids as a sequence or as "3,11,35"."""
    if isinstance(anchors, str):
        # An id may hold spaces, and otherwise they separate too.
        parts = [part.strip() for part in anchors.split(",")]
        anchors = [name for part in parts for name in ([part] if part in names else part.split())]
    chosen = [str(name).strip() for name in anchors]
    if strangers := [name for name in chosen if name not in names]:
        raise InputError(f"anchors: there is no node {listed(strangers)}; the ids are {listed(names, 60)}")
    if len(set(chosen)) < len(chosen):
        raise InputError(f"anchors: an id is given twice in {', '.join(chosen)}")
    if not 0 < len(chosen) < len(names):
        raise InputError(f"anchors: choose from 1 to {len(names) - 1} nodes, not {len(chosen)}")
    return np.isin(names, chosen)


def with_anchors(site: Site, anchors: Anchors) -> Site:
    """Exactly these nodes are anchors: where they are listed if they already were, and else at their truth.

    Known heights stay known. A former anchor keeps its height if every unknown node has one.
    """
    assert site.truth is not None
    network, chosen = site.network, anchor_mask(site.network.names, anchors)
    truth = site.truth.positions.reshape(-1, *network.known.shape)
    place, highest = np.fmin.reduce(truth), np.fmax.reduce(truth)
    known = np.where(chosen[:, None] & np.isnan(network.known) & (place == highest), place, network.known)
    if len(lost := np.flatnonzero(chosen & np.isnan(known).any(axis=1))):
        names = listed(network.names[node] for node in lost)
        raise InputError(f"anchors: the truth gives no single, whole position for {names}")
    heights_known = np.isfinite(network.known[:, 2:]).all()
    known[network.is_anchor & ~chosen, : 2 if heights_known else 3] = np.nan
    sigma = None if network.anchor_sigma is None else network.anchor_sigma * chosen
    return replace(site, network=replace(network, known=known, anchor_sigma=sigma))


def within_radius(site: Site, radius: float | None) -> Site:
    """Keep the links whose median measured range is at most `radius`; without ranges, their RSS suggests it.

    Selecting by the true distance would tell a solver that every kept pair is close.
    """
    if radius is None:
        return site
    if not (math.isfinite(radius) and radius > 0):
        raise InputError(f"radius must be a positive number of metres, not {radius:g}")
    readings, model, size = site.network.readings, site.model, len(site.network.names)
    if model.motion is not None or not ("range" in readings or isinstance(model.rss, Noise)):
        raise InputError("radius: it needs nodes that stay still, and ranges or a declared [rss] model")
    ranging = readings.get("range") or readings["rss"]
    links, link = np.unique(link_codes(ranging, size), return_inverse=True)
    measured = link_medians(link, ranging.values, len(links))
    if "range" not in readings and isinstance(model.rss, Noise):
        measured = model.rss.nominal_range(measured)
    if not len(kept := links[measured <= radius]):
        raise InputError(f"radius: no link has a measured range within {radius:g} m")
    near = {kind: each.take(np.isin(link_codes(each, size), kept)) for kind, each in readings.items()}
    note = (
        f"The radius keeps the {len(kept)} of {len(links)} links whose measured range is at most "
        f"{radius:g} m. True distances play no part in it, and dropped links do not count as unheard."
    )
    network, model = replace(site.network, readings=near), replace(model, detection=None)
    return replace(site, network=network, model=model, notes=(*site.notes, note))


def declares_noise(site: Site) -> bool:
    """Whether every kind of reading has a whole textbook model."""
    return all(isinstance(getattr(site.model, kind), Noise) for kind in site.network.readings)


def without_noise(site: Site) -> Site:
    """Every fully declared noise is left to be learned."""
    declared = [kind for kind in site.network.readings if isinstance(getattr(site.model, kind), Noise)]
    return replace(site, model=replace(site.model, **dict.fromkeys(declared)))  # type: ignore[arg-type]
