"""Moving sites made from paths that no motion model of cooploc generated."""

from dataclasses import replace

import numpy as np

import cooploc
from cooploc.datasets.sites.site import Site, Truth
from cooploc.models.network import Network, Readings
from cooploc.models.readings import KINDS
from cooploc.reports.results.accuracy import truth_of

SQUARE = {"A": (0, 0), "B": (10, 0), "C": (10, 10), "D": (0, 10)}
AREA = {"x": (-5.0, 15.0), "y": (-5.0, 15.0)}


def loop(phase=0.0, period=30.0):
    def path(time):
        turn = 2 * np.pi * time / period + phase
        return np.column_stack([5 + 3.5 * np.cos(turn), 5 + 2.5 * np.sin(2 * turn) + np.sin(turn)])

    return path


def standing(*place):
    return lambda time: np.tile(np.array(place, float), (len(time), 1))


def walk(paths, links=None, count=600, rate=10.0, noise=0.1, anchors=SQUARE, kind="range", seed=0, **model):
    """The links are read in turn. `noise` is an sd, or a function that makes readings of the geometry."""
    rng, names = np.random.default_rng(seed), (*paths, *anchors)
    links = links or [(tag, anchor) for tag in paths for anchor in anchors]
    pairs = np.resize([[names.index(name) for name in link] for link in links], (count, len(links[0])))
    times = (np.arange(count) + rng.uniform(0, 0.5, count)) / rate
    places = np.stack(
        [each(times) for each in [*paths.values(), *(standing(*at) for at in anchors.values())]], 1
    )
    exact = KINDS[kind].measure(places[np.arange(count)[:, None], pairs])
    values = noise(exact, pairs, times, rng) if callable(noise) else rng.normal(exact, noise)
    known = np.where(np.isin(names, list(paths))[:, None], np.nan, places[0])
    network = Network(names, known, {kind: Readings(pairs, values, times)})
    model = cooploc.Model(**{"area": AREA, "motion": cooploc.Motion(), **model})
    return Site("walk", network, model, Truth(places, times))


def with_rows(site, rows):
    readings = {kind: each.take(rows) for kind, each in site.network.readings.items()}
    return replace(site, network=replace(site.network, readings=readings))


def errors(site, result):
    """By row: the distance to the truth, and whether the 90% ellipse holds it."""
    gaps = (result.posterior.mean - truth_of(site, result.posterior)).reshape(len(result.estimates), -1)
    precisions = np.linalg.inv(result.posterior.covariance.reshape(*gaps.shape, -1))
    return np.linalg.norm(gaps, axis=1), np.einsum("ri,rij,rj->r", gaps, precisions, gaps) < 4.605


def rows_of(site):
    """The arguments of `Tracker.update`, for a site of ranges."""
    each, names = site.network.readings["range"], site.network.names
    return [
        {"a": names[a], "b": names[b], "time": time, "range": value}
        for (a, b), time, value in zip(each.pairs, each.times.tolist(), each.values.tolist(), strict=True)
    ]
