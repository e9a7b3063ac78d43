"""Turn whatever names a surveyed site into the site."""

import os
from pathlib import Path

import numpy as np

from cooploc.datasets.campaigns.patwari import load_patwari
from cooploc.datasets.campaigns.selection import Anchors, with_anchors, within_radius
from cooploc.datasets.campaigns.trento import load_trento
from cooploc.datasets.load import find_site
from cooploc.datasets.sites.site import Site
from cooploc.models.errors import InputError

CAMPAIGNS = ("patwari", "trento")


def load_surveyed(
    source: str | os.PathLike[str] | Site,
    data: str | Path | None = None,
    anchors: Anchors | None = None,
    radius: float | None = None,
    measurements: str | None = None,
) -> Site:
    """A campaign under its textbook model, or anything that `load_site` takes, if it has a truth."""
    if source == "patwari":
        return load_patwari(data, anchors, radius, measurements=measurements or "rss")
    if source == "trento":
        if measurements is not None:
            raise InputError("trento has only ranges, so there are no measurements to choose")
        return load_trento(data, anchors, radius)
    site = find_site(source, CAMPAIGNS)
    if data is not None or measurements is not None:
        raise InputError("data and measurements belong to patwari and trento; a site has its own files")
    if site.truth is not None:
        site = site if anchors is None else with_anchors(site, anchors)
    if site.truth is None or not np.isfinite(site.truth.positions[..., ~site.network.is_anchor, 0]).any():
        raise InputError(f"{site.name} has no truth for any unknown node: add truth.csv, or use solve")
    return within_radius(site, radius)
