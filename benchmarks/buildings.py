"""Simulated buildings whose link errors are correlated in ways that the learning model does not name."""

from dataclasses import replace

import numpy as np

from cooploc.datasets.scenarios import simulate_site
from cooploc.datasets.sites.site import Site
from cooploc.models.arrays import Floats, Ints, distance_between
from cooploc.models.model import Model
from cooploc.models.network import Readings

EFFECTS = ("clean", "walls", "clutter", "antennas", "all")


def building(kind: str, effect: str, seed: int) -> Site:
    """An office of RSS radios that all hear each other, or a hall of UWB radios that hear their neighbours.

    The site declares only its area. Channel figures are drawn afresh for each building.
    """
    rng = np.random.default_rng([seed, *f"{kind} {effect}".encode()])
    nodes, sides = (36, np.array([18.0, 12.0])) if kind == "rss" else (30, np.array([45.0, 30.0]))
    corners = sides * np.array([[0.08, 0.08], [0.92, 0.08], [0.08, 0.92], [0.92, 0.92]])
    area = {"x": (0.0, sides[0]), "y": (0.0, sides[1])}
    site = simulate_site(rng.uniform(0, sides, (nodes - 4, 2)), corners, Model(area), rng)
    assert site.truth is not None
    places, pairs = site.truth.positions, np.column_stack(np.triu_indices(nodes, k=1))
    if kind == "range":
        pairs = pairs[distance_between(*places[pairs.T]) < 18.0]
    distance = distance_between(*places[pairs.T])
    weight = 3**-0.5 if effect == "all" else 1.0
    walls, clutter, antennas = (
        weight * (effect in (name, "all")) * cause(places, pairs, sides, rng)
        for name, cause in (("walls", _walls), ("clutter", _clutter), ("antennas", _antennas))
    )
    devices = (effect != "clean") * rng.standard_normal(nodes)[pairs].sum(axis=1)
    own = rng.standard_normal(len(pairs))
    if kind == "rss":
        loss = 10 * rng.uniform(1.8, 3.0) * np.log10(distance) + 2.5 * walls + 2.5 * clutter + 2.5 * antennas
        values = rng.uniform(-55, -35) - loss + devices + rng.uniform(2.5, 4.0) * own
    else:
        blocked = (effect != "clean") * (rng.random(len(pairs)) < 0.08) * rng.exponential(0.8, len(pairs))
        shared = 0.06 * walls + 0.06 * clutter + 0.06 * antennas + 0.02 * devices
        values = distance + rng.normal(0, 0.1) + shared + blocked + rng.uniform(0.04, 0.12) * own
    return replace(site, network=replace(site.network, readings={kind: Readings(pairs, values)}))


def _walls(places: Floats, pairs: Ints, sides: Floats, rng: np.random.Generator) -> Floats:
    """The summed thickness of the partitions that each link crosses."""
    total, (first, second) = np.zeros(len(pairs)), places[pairs.T]
    for wall in range(8):
        across, along = wall % 2, 1 - wall % 2
        at, middle = rng.uniform(0, sides[across]), rng.uniform(0, sides[along])
        share = (at - first[:, across]) / (second[:, across] - first[:, across] + 1e-12)
        met = first[:, along] + share * (second[:, along] - first[:, along])
        total += rng.uniform(0.5, 1.5) * ((share > 0) & (share < 1) & (abs(met - middle) < sides[along] / 3))
    return total


def _clutter(places: Floats, pairs: Ints, sides: Floats, rng: np.random.Generator) -> Floats:
    """A random loss field summed along each link, after Agrawal and Patwari, scaled to unit variance."""
    first, second = places[pairs.T]
    path = first[:, None] + np.linspace(0, 1, 40)[:, None] * (second - first)[:, None]
    waves = rng.normal(0, 20 / sides[0], (2, 60))
    loss = np.cos(path @ waves + rng.uniform(0, 2 * np.pi, 60)).sum(axis=2).mean(axis=1)
    loss *= np.sqrt(distance_between(first, second))
    return loss / loss.std()


def _antennas(places: Floats, pairs: Ints, sides: Floats, rng: np.random.Generator) -> Floats:
    """Each device's gain has one, two and three lobes, turned at random."""
    along = places[pairs[:, 1]] - places[pairs[:, 0]]
    angles = np.arctan2(along[:, 1], along[:, 0])[:, None] + [0, np.pi]
    turns = rng.uniform(0, 2 * np.pi, (len(places), 3))[pairs]
    return np.cos(angles[..., None] * [1, 2, 3] + turns).sum(axis=(1, 2)) / 3**0.5
