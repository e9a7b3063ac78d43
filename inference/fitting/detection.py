"""The probability of detection, from which surveyed pairs were heard.

A declared detection model turns every unheard pair into evidence, so a wrong one misleads. One is
declared only if the survey bears it out: a disk exactly, and an exponential by a χ² test.
"""

import math
from dataclasses import dataclass

import networkx as nx
import numpy as np
from scipy import optimize, special, stats
from scipy.spatial.distance import pdist

from cooploc.inference.fitting.noise import rounded
from cooploc.models.arrays import Bools, Floats, Ints
from cooploc.models.detection import Detection, Disk, Exponential
from cooploc.models.model import Negative

# Pairs grow as the square of the nodes, so a larger site is represented by its middle.
_MAX_NODES = 600
# With fewer heard pairs, any falling curve fits.
_FEWEST_HEARD = 20
# A clean split into near and heard, far and unheard, must be at most this likely by chance.
_CHANCE = 0.05
_TESTED_BANDS, _MISFIT_LEVEL = 12, 0.005
_SHOWN_BANDS = 6


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One layout, NaN where it is not surveyed, its linked pairs, and which of them count as heard."""

    positions: Floats
    pairs: Ints
    reliable: Bools


def fit_detection(
    snapshots: list[Snapshot], is_anchor: Bools, notes: list[str]
) -> tuple[Detection | None, Negative]:
    pairs = np.concatenate([snapshot.pairs for snapshot in snapshots])
    side, tried, negative = _design(pairs, is_anchor)
    distance, heard = map(
        np.concatenate, zip(*(_trials(each, side, tried) for each in snapshots), strict=True)
    )
    if heard.all() or not heard.any():
        notes.append("detection: no surveyed pair is known to be out of reach, so none is declared.")
        return None, "all"
    notes.append(f"detection: share of pairs heard: {_shares(distance, heard)}")
    longest, nearest_unheard = distance[heard].max(), distance[~heard].min()
    splits = special.gammaln(len(heard) + 1) - special.gammaln([heard.sum() + 1, (~heard).sum() + 1]).sum()
    if longest < nearest_unheard and splits > -math.log(_CHANCE):
        radius = float(longest + nearest_unheard) / 2
        return Disk(rounded(radius) if longest < rounded(radius) < nearest_unheard else radius), negative
    if heard.sum() >= _FEWEST_HEARD and (exponential := _exponential(distance, heard)) is not None:
        return exponential, negative
    notes.append("  Neither a disk nor an exponential is shown to fit this, so none is declared.")
    return None, "all"


def _design(pairs: Ints, is_anchor: Bools) -> tuple[Ints, Bools, Negative]:
    """Two sides of nodes, which pairs of sides tried to hear each other, and what then counts as evidence.

    Anchors often do not range among themselves, and tags often range only to anchors.
    """
    side = is_anchor.astype(np.int64)
    if is_anchor.all():
        graph = nx.Graph(np.unique(pairs, axis=0).tolist())
        if nx.is_connected(graph) and nx.is_bipartite(graph):
            side[[node for node, colour in nx.bipartite.color(graph).items() if not colour]] = 0
    tried = np.zeros((2, 2), dtype=bool)
    tried[side[pairs[:, 0]], side[pairs[:, 1]]] = True
    tried |= tried.T
    return side, tried, "all" if tried[0, 0] or not tried[0, 1] else "anchors"


def _trials(snapshot: Snapshot, side: Ints, tried: Bools) -> tuple[Floats, Bools]:
    """The distance of each pair that could have been heard, and whether it was."""
    # A node with no link at all may have been switched off.
    nodes = np.unique(snapshot.pairs)
    nodes = nodes[np.isfinite(snapshot.positions[nodes]).all(axis=1)]
    if len(nodes) > _MAX_NODES:
        offsets = snapshot.positions[nodes] - np.median(snapshot.positions[nodes], axis=0)
        nodes = np.sort(nodes[np.argsort(np.linalg.norm(offsets, axis=1))[:_MAX_NODES]])
    first, second = nodes[np.array(np.triu_indices(len(nodes), k=1))]
    links = snapshot.pairs[snapshot.reliable]
    heard = np.isin(first * len(side) + second, links[:, 0] * len(side) + links[:, 1])
    counted = tried[side[first], side[second]]
    return np.maximum(pdist(snapshot.positions[nodes]), 1e-3)[counted], heard[counted]


def _exponential(distance: Floats, heard: Bools) -> Exponential | None:
    def cost(log_radius: float) -> float:
        model = Exponential(math.exp(log_radius))
        return -model.log_heard(distance[heard]).sum() - model.log_unheard(distance[~heard]).sum()

    middle = math.log(np.median(distance[heard]))
    fit = optimize.minimize_scalar(cost, bounds=(middle - 3, middle + 5))
    model = Exponential(rounded(math.exp(fit.x)))
    # Bands with equal numbers of heard pairs, and one beyond them all.
    bands = min(int(heard.sum()) // 5, _TESTED_BANDS)
    band = np.searchsorted(np.quantile(distance[heard], np.linspace(0, 1, bands + 1)[1:]), distance)
    chance = np.exp(model.log_heard(distance))
    surplus, variance = np.bincount(band, heard - chance), np.bincount(band, chance * (1 - chance))
    # One stray pair in a band that expects none must not decide alone.
    misfit = (surplus**2 / np.maximum(variance, 0.5)).sum()
    return model if stats.chi2.sf(misfit, bands) > _MISFIT_LEVEL else None


def _shares(distance: Floats, heard: Bools) -> str:
    width = min(1.5 * distance[heard].max(), distance.max()) / _SHOWN_BANDS
    band = np.minimum(distance // width, _SHOWN_BANDS - 1)
    return ", ".join(f"{heard[band == k].mean():.2f} from {k * width:.3g} m" for k in np.unique(band))
