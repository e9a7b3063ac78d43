"""Fit a model to a survey, where the true length of each link is known."""

from dataclasses import replace

import numpy as np

from cooploc.inference.fitting.detection import Snapshot, fit_detection
from cooploc.inference.fitting.empirical import fit_empirical_range, fit_empirical_rss
from cooploc.inference.fitting.noise import RANGE_FITS, Sample, fit_path_loss, fit_range
from cooploc.models.arrays import Floats, Ints, distance_between
from cooploc.models.errors import InputError
from cooploc.models.model import Model
from cooploc.models.network import Network, Readings
from cooploc.models.readings import KINDS
from cooploc.models.readings.noise import Noise
from cooploc.models.readings.range import NEGATIVE_SLACK
from cooploc.models.repeats import link_codes, link_means

NOISES = ("auto", *RANGE_FITS, "empirical")
FEWEST_LINKS = 3
# With fewer links a standard deviation is uncertain by more than an eighth.
ENOUGH_LINKS = 30
# Metres. Path loss and log-normal noise say nothing of two nodes in one place.
_SHORTEST_LINK = 1e-3
_MAX_SNAPSHOTS = 20


def fit_survey(
    network: Network,
    model: Model,
    truth: Floats,
    times: Floats | None,
    noise: str,
    threshold_dbm: float | None,
) -> tuple[Model, list[str], list[str]]:
    """The model with fitted noise and detection, notes on each fit, and warnings.

    `truth` is ([time,] node, axis), at `times`. Known coordinates fill its gaps.
    """
    positions = np.where(np.isnan(truth), network.known, truth).reshape(-1, *network.known.shape)
    fitted: dict[str, Noise] = {}
    notes, warnings, linked = list[str](), list[str](), []
    for kind, readings in network.readings.items():
        step = _steps(readings, times, model.motion.step if model.motion else None)
        raw, links = _samples(kind, readings, step, positions, warnings)
        # A solver sees each link's average. A survey of a few distances has its spread in the repeats.
        empirical = links if len(links.values) >= ENOUGH_LINKS else raw
        if noise != "empirical":
            fitted[kind] = fit_path_loss(links, notes) if kind == "rss" else fit_range(links, noise, notes)
        elif kind == "rss":
            fitted[kind] = fit_empirical_rss(empirical, raw.values, threshold_dbm, notes)
        else:
            fitted[kind] = fit_empirical_range(empirical, notes)
        linked.append(_linked(readings, step, getattr(fitted[kind], "threshold_dbm", None)))
    rows = np.concatenate(linked)
    steps = ((step, rows[rows[:, 0] == step]) for step in np.unique(rows[:, 0])[:_MAX_SNAPSHOTS])
    snapshots = [Snapshot(positions[step], each[:, 1:3], each[:, 3] > 0) for step, each in steps]
    detection, negative = fit_detection(snapshots, network.is_anchor, notes)
    model = replace(model, range=fitted.get("range"), rss=fitted.get("rss"))
    return replace(model, detection=detection, negative=negative), notes, warnings


def _linked(readings: Readings, step: Ints, threshold: float | None) -> Ints:
    """(link, 4) the step, the two nodes, and whether the link is strong enough to count as heard."""
    rows, link = np.unique(np.c_[step, np.sort(readings.pairs, axis=1)], axis=0, return_inverse=True)
    reliable = link_means(link, readings.values, len(rows)) >= (-np.inf if threshold is None else threshold)
    return np.c_[rows, reliable][rows[:, 0] >= 0]


def _steps(readings: Readings, times: Floats | None, step: float | None) -> Ints:
    """For each reading the nearest of the truth's times, or −1 if none is within half a step."""
    if times is None or readings.times is None:
        return np.zeros(len(readings.values), dtype=np.int64)
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, readings.times)
    step = step or (float(np.median(np.diff(times))) if len(times) > 1 else 0.0)
    return np.where(np.abs(times[nearest] - readings.times) <= step / 2, nearest, -1)


def _samples(
    kind: str, readings: Readings, step: Ints, positions: Floats, warnings: list[str]
) -> tuple[Sample, Sample]:
    """The surveyed readings, and each link's average at each step."""
    distance = distance_between(*(positions[step, end] for end in readings.pairs.T))
    usable = (step >= 0) & (distance >= _SHORTEST_LINK)
    if kind == "range":
        usable &= readings.values > -NEGATIVE_SLACK
    size = positions.shape[1]
    codes = (step * size**2 + link_codes(readings, size))[usable]
    raw = Sample(distance[usable], readings.values[usable])
    _, first, link = np.unique(codes, return_index=True, return_inverse=True)
    if len(first) < FEWEST_LINKS:
        raise InputError(
            f"only {len(first)} {kind} link(s) join two nodes of known position, and a fit needs "
            f"{FEWEST_LINKS}; give the surveyed positions in truth.csv"
        )
    if not usable.all():
        warnings.append(
            f"{(~usable).sum()} {kind} reading(s) were left out as impossible or of no surveyed length"
        )
    if len(first) < ENOUGH_LINKS:
        warnings.append(f"only {len(first)} {kind} links are surveyed, so the fit is rough")
    if wild := KINDS[kind].outliers(codes, raw.values).sum():
        warnings.append(f"{wild} {kind} outlier(s) among repeats are averaged in, as a declared model does")
    return raw, Sample(raw.distances[first], link_means(link, raw.values, len(first)))
