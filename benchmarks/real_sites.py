"""The real static sites, with other choices of anchors for those that are meshes."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull

from cooploc import Site, load_site
from cooploc.datasets.campaigns.patwari import load_patwari
from cooploc.datasets.campaigns.trento import load_trento
from cooploc.models.arrays import Floats

# A folder with patwari/, trento/ and sites/. docs/real-data.md says where each comes from.
DATA = Path(os.environ.get("COOPLOC_DATA", Path(__file__).parents[2] / "shared" / "data"))
# Sites with the same radios are left out of a fit together.
RADIOS = {
    "patwari": "patwari",
    "iotlab-lille": "iotlab",
    "iotlab-grenoble": "iotlab",
    "rti-basement": "rti",
    "lora-field": "lora",
    "ble-flat": "ble",
    "trento": "trento",
    "uwb-sport": "dwm1001",
    "uwb-lab": "dwm1001",
    "uwb-underground": "dwm1001",
    "ghent-iiot": "ghent",
    "wifi-rtt-apartment": "wifi",
}
# Other anchors must enclose this share of the area that all nodes enclose.
WELL_SPREAD = 0.5


def load(name: str, choice: int = 0) -> Site:
    """Choice 0 is the site's own anchors. The others are as many, picked by the floor plan alone."""
    campaigns = {"patwari": load_patwari, "trento": load_trento}
    site = (
        campaigns[name](DATA / name, learned=True) if name in campaigns else load_site(DATA / "sites" / name)
    )
    truth, rng, is_anchor = true_layout(site), np.random.default_rng(choice), site.network.is_anchor
    while choice:
        is_anchor = rng.permutation(is_anchor)
        spread = ConvexHull(truth[is_anchor, :2], qhull_options="QJ").volume / ConvexHull(truth[:, :2]).volume
        if spread >= WELL_SPREAD and (is_anchor != site.network.is_anchor).any():
            truth[~is_anchor, :2] = np.nan
            return replace(site, network=replace(site.network, known=truth))
    return site


def true_layout(site: Site) -> Floats:
    return np.where(np.isnan(site.network.known), site.true_positions(site.network.names), site.network.known)


def is_mesh(site: Site) -> bool:
    return any(
        (~site.network.is_anchor[each.pairs]).all(axis=1).any() for each in site.network.readings.values()
    )
