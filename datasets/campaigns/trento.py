"""The 28-node UWB plant of Corbalán, Picco, Coors and Jain (2023). See docs/real-data.md."""

import io
from pathlib import Path

import numpy as np
import pandas as pd

from cooploc.datasets.campaigns.download import Mirror, locate
from cooploc.datasets.campaigns.selection import Anchors, anchor_mask, within_radius, without_noise
from cooploc.datasets.sites.site import Site, Truth
from cooploc.datasets.tables.limits import MAX_TABLE_BYTES
from cooploc.datasets.tables.text import read_bytes
from cooploc.models.errors import InputError
from cooploc.models.limits import LARGEST_LENGTH
from cooploc.models.model import Model
from cooploc.models.network import Network, Readings
from cooploc.models.readings.range import GaussianRange

CREDIT = (
    'Measurements by P. Corbalán, G. P. Picco, M. Coors and V. Jain, "Self-Localization of Ultra-Wideband '
    'Anchors: From Theory to Practice", IEEE Access 11, 2023, doi 10.1109/ACCESS.2023.3261567. '
    "Their repository has no licence and asks for a citation."
)
_SOURCE = ("d3s-trento/selfloc", "39c127198a5247dda60e7e711969a286053bac35")
MIRRORS = (
    Mirror.on_github(
        *_SOURCE, "data/plant/rng.csv", "742adf431819533e364647ee3b233967b8569a30bbec4c4e6eecd3e5330802ee"
    ),
    Mirror.on_github(
        *_SOURCE,
        "sw/deployments/plant.csv",
        "4e32fd33a53054f22afb6c1282b336a618bc40e51068b48a357c2f60fe1befd9",
    ),
)
# The anchors and the area are our choice.
CORNER_ANCHORS = ("10", "14", "22", "34")
AREA = {"x": (90.0, 130.0), "y": (95.0, 175.0)}
TEXTBOOK = GaussianRange(0.15)


def load_trento(
    data: str | Path | None = None,
    anchors: Anchors | None = None,
    radius: float | None = None,
    learned: bool = False,
) -> Site:
    """The plant as a site in which every node's height is known.

    `data` is a folder with rng.csv and plant.csv; without it they are fetched. `radius` keeps links by
    their median measured range. With `learned` only the area is declared, and otherwise Gaussian noise too.
    """
    log_path, plan_path = locate("trento", MIRRORS, None if data is None else Path(data).expanduser(), CREDIT)
    # The log's `error` column comes from the truth, so it is never read. Its `anchor` is just the other end.
    log = _read(log_path, {"node": int, "anchor": int, "dist": float}).query("node != anchor")
    plan = _read(plan_path, {"node": int, "x": float, "y": float, "z": float}).set_index("node")
    measured, ends = np.unique(log[["node", "anchor"]].to_numpy(), return_inverse=True)
    if not plan.index.is_unique or not np.isin(measured, plan.index).all():
        raise InputError(f"{plan_path}: it must list each node of {log_path.name} once")
    names = tuple(map(str, measured))
    positions = plan.loc[measured, ["x", "y", "z"]].to_numpy(copy=True)
    known = positions.copy()
    known[~anchor_mask(names, CORNER_ANCHORS if anchors is None else anchors), :2] = np.nan
    readings = Readings(ends.reshape(-1, 2), log["dist"].to_numpy(copy=True))
    network, model = Network(names, known, {"range": readings}), Model(dict(AREA), TEXTBOOK)
    site = within_radius(Site("trento", network, model, Truth(positions), notes=(CREDIT,)), radius)
    return without_noise(site) if learned else site


def _read(path: Path, columns: dict[str, type]) -> pd.DataFrame:
    raw = read_bytes(path, MAX_TABLE_BYTES)
    try:
        table = pd.read_csv(io.BytesIO(raw), sep="\t", usecols=list(columns), dtype=columns)
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{path}: expected the tab-separated columns {', '.join(columns)} ({error})"
        ) from None
    if table.empty or not (table.abs() < LARGEST_LENGTH).all(axis=None):
        raise InputError(f"{path}: it is empty, or has blank or impossible values")
    return table
