"""Fit a model to a survey, where the true length of each link is known."""

from dataclasses import replace

import numpy as np

from cooploc.inference.fitting.detection import Snapshot, fit_detection
from cooploc.inference.fitting.empirical import EMPIRICAL_FITS
from cooploc.inference.fitting.noise import Sample, fit_noise
from cooploc.models.arrays import Floats, Ints, distance_between
from cooploc.models.arrivals import fit_arrivals
from cooploc.models.errors import InputError
from cooploc.models.model import Learn, Model
from cooploc.models.network import Network, Readings
from cooploc.models.offsets import Group, numbered_groups
from cooploc.models.readings import KINDS
from cooploc.models.readings.kind import Kind
from cooploc.models.readings.noise import Noise
from cooploc.models.repeats import link_means

FEWEST_LINKS = 3
# With fewer links a standard deviation is uncertain by more than an eighth.
ENOUGH_LINKS = 30
# Metres. Path loss and log-normal noise say nothing of two nodes in one place.
_SHORTEST_LINK = 1e-3
_MAX_SNAPSHOTS = 20


def noise_choices() -> list[str]:
    return ["auto", *dict.fromkeys(family.name for kind in KINDS.values() for family in kind.families)]


def fit_survey(
    network: Network,
    model: Model,
    truth: Floats,
    times: Floats | None,
    noise: str,
    threshold_dbm: float | None,
) -> tuple[Model, list[str], list[str]]:
    """The model with fitted noise and detection, notes on each fit, and warnings.

    `truth` is ([time,] node, axis), at `times`. Known coordinates fill its gaps. A kind that has no family
    named `noise` gets the one that fits best.
    """
    positions = np.where(np.isnan(truth), network.known, truth).reshape(-1, *network.known.shape)
    fitted: dict[str, Noise] = {}
    notes, warnings, linked = list[str](), list[str](), []
    for name, readings in network.readings.items():
        kind, step = KINDS[name], _steps(readings, times, model.motion.step if model.motion else None)
        raw, links = _samples(kind, network, step, positions, warnings)
        named = [family for family in kind.families if family.name == noise]
        if recipe := next((EMPIRICAL_FITS[each] for each in named if each in EMPIRICAL_FITS), None):
            # A solver sees each link's average. A survey of a few distances has its spread in the repeats.
            sample = links if len(links.values) >= ENOUGH_LINKS else raw
            fitted[name] = recipe(sample, raw.values, threshold_dbm, notes)
        else:
            fitted[name] = fit_noise(kind, named or kind.families, links, notes)
        linked.append(_linked(readings, step, getattr(fitted[name], "threshold_dbm", None)))
    rows = np.concatenate(linked)
    steps = ((step, rows[rows[:, 0] == step]) for step in np.unique(rows[:, 0])[:_MAX_SNAPSHOTS])
    snapshots = [Snapshot(positions[step], each[:, 1:3], each[:, 3] > 0) for step, each in steps]
    detection, negative = fit_detection(snapshots, network.is_anchor, notes)
    return replace(model.with_noises(fitted), detection=detection, negative=negative), notes, warnings


def _linked(readings: Readings, step: Ints, threshold: float | None) -> Ints:
    """(link, 4) the step, the two nodes, and whether the link is strong enough to count as heard."""
    # A reading of three nodes shows that the first hears both others.
    others = readings.pairs.shape[1] - 1
    pairs = np.c_[np.repeat(readings.pairs[:, 0], others), readings.pairs[:, 1:].ravel()]
    rows, link = np.unique(np.c_[np.repeat(step, others), np.sort(pairs)], axis=0, return_inverse=True)
    means = link_means(link, np.repeat(readings.values, others), len(rows))
    reliable = means >= (-np.inf if threshold is None else threshold)
    return np.c_[rows, reliable][rows[:, 0] >= 0]


def _steps(readings: Readings, times: Floats | None, step: float | None) -> Ints:
    """For each reading the nearest of the truth's times, or −1 if none is within half a step."""
    if times is None or readings.times is None:
        return np.zeros(len(readings.values), dtype=np.int64)
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, readings.times)
    step = step or (float(np.median(np.diff(times))) if len(times) > 1 else 0.0)
    return np.where(np.abs(times[nearest] - readings.times) <= step / 2, nearest, -1)


def _samples(
    kind: Kind, network: Network, step: Ints, positions: Floats, warnings: list[str]
) -> tuple[Sample, Sample]:
    """The surveyed readings, and each link's average at each step."""
    readings = network.readings[kind.name]
    points = positions[step[:, None], readings.pairs]
    usable = (step >= 0) & (distance_between(points[:, 1:], points[:, :1]) >= _SHORTEST_LINK).all(axis=1)
    usable &= ~kind.impossible(Learn(kind.families[0]).first_guess(), readings.values)
    nodes, link, values = kind.links(readings.take(usable))
    codes, raw = step[usable] * len(nodes) + link, Sample(kind.measure(points[usable]), values)
    _, first, link = np.unique(codes, return_index=True, return_inverse=True)
    if len(first) < FEWEST_LINKS:
        raise InputError(
            f"only {len(first)} {kind.name} link(s) join nodes of known position, and a fit needs "
            f"{FEWEST_LINKS}; give the surveyed positions in truth.csv"
        )
    if not usable.all():
        warnings.append(
            f"{(~usable).sum()} {kind.name} reading(s) were left out as impossible or of no surveyed length"
        )
    if len(first) < ENOUGH_LINKS:
        warnings.append(f"only {len(first)} {kind.name} links are surveyed, so the fit is rough")
    if wild := kind.outliers(codes, raw.values).sum():
        warnings.append(
            f"{wild} {kind.name} outlier(s) among repeats are averaged in, as a declared model does"
        )
    links = Sample(raw.distances[first], link_means(link, raw.values, len(first)))
    readings, step, size = readings.take(usable), step[usable], len(network.names)
    if kind.from_reference:
        # At each step a source sends anew.
        sent = np.c_[step * size + readings.pairs[:, 0], readings.pairs[:, 1:]]
        ends, values, sources = fit_arrivals(replace(readings, pairs=sent), robust=False)
        links = Sample(kind.measure(positions[ends[:, :1] // size, ends % size]), values, sources)
    elif kind.from_heading:
        observers = readings.pairs[first, 0]
        headings = (np.full(size, np.nan) if network.headings is None else network.headings)[observers]
        # Only an anchor is sure to keep its heading from step to step.
        facing = observers + size * step[first] * ~network.is_anchor[observers]
        groups = numbered_groups(np.where(np.isnan(headings), facing, -1))
        links = Sample(links.distances, links.values + np.nan_to_num(headings), groups)
    return raw, _without_offsets(kind, links)


def _without_offsets(kind: Kind, links: Sample) -> Sample:
    if links.count < FEWEST_LINKS:
        raise InputError(
            f"the surveyed {kind.name} links hold only {links.count} independent error(s), and a fit needs "
            f"{FEWEST_LINKS}; survey more nodes" + ", or give their headings" * kind.from_heading
        )
    values, guess = links.values.copy(), Learn(kind.families[0]).first_guess()
    for each in links.grouped:
        values[each] -= Group(kind, guess, values[each], links.distances[each]).best_offset()[:, None]
    return replace(links, values=values)
