"""Fit a model to a surveyed site, where the true length of each link is known."""

import os
from dataclasses import dataclass, replace

import numpy as np

from cooploc.datasets.load import load_site
from cooploc.datasets.sites.model_file import format_model
from cooploc.datasets.sites.site import Site
from cooploc.datasets.tables.text import quoted, suggestion
from cooploc.inference.fitting.detection import Snapshot, fit_detection
from cooploc.inference.fitting.empirical import fit_empirical_range, fit_empirical_rss
from cooploc.inference.fitting.noise import RANGE_FITS, Sample, fit_path_loss, fit_range
from cooploc.models.arrays import Floats, Ints, distance_between
from cooploc.models.build import NEGATIVE_RANGE_SLACK
from cooploc.models.errors import InputError
from cooploc.models.model import Model
from cooploc.models.network import Kind, Readings
from cooploc.models.noise import Noise
from cooploc.models.repeats import link_codes, link_means, wild_repeats

NOISES = ("auto", *RANGE_FITS, "empirical")
FEWEST_LINKS = 3
# With fewer links a standard deviation is uncertain by more than an eighth.
ENOUGH_LINKS = 30
# Metres. Path loss and log-normal noise say nothing of two nodes in one place.
_SHORTEST_LINK = 1e-3
_MOST_SNAPSHOTS = 20


@dataclass(frozen=True)
class ChannelFit:
    """A fitted model, and what stands behind each part of it."""

    model: Model
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def to_toml(self) -> str:
        """The text of a model.toml, with the notes as comments."""
        return "".join(f"# {note}\n" for note in self.notes) + format_model(self.model)


def fit_channel(
    site: str | os.PathLike[str] | Site, noise: str = "auto", threshold_dbm: float | None = None
) -> ChannelFit:
    """Estimate range noise, path loss and detection from the links whose two ends have known positions.

    `noise` names the range family, or is "auto" to choose one. "empirical" keeps error samples by distance,
    for RSS too, and then `threshold_dbm` overrides the reliability threshold. The area and the motion
    are copied from the site's model.
    """
    if noise not in NOISES:
        raise InputError(f"unknown noise {quoted(noise)}: {suggestion(noise, NOISES)}")
    site = load_site(site)
    if threshold_dbm is not None and (noise != "empirical" or "rss" not in site.network.readings):
        raise InputError("a threshold belongs to empirical noise on RSS readings")
    notes, warnings = [f"Fitted to the survey {quoted(site.name)}."], list(site.warnings)
    positions = _surveyed_positions(site)
    fitted: dict[Kind, Noise] = {}
    linked = []
    for kind, readings in site.network.readings.items():
        step = _steps(site, readings)
        raw, links = _samples(kind, readings, step, positions, warnings)
        # A solver sees each link's average. A survey of a few distances has its spread in the repeats.
        empirical = links if len(links.values) >= ENOUGH_LINKS else raw
        if noise != "empirical":
            fitted[kind] = fit_path_loss(links, notes) if kind == "rss" else fit_range(links, noise, notes)
        elif kind == "rss":
            fitted[kind] = fit_empirical_rss(empirical, raw.values, threshold_dbm, notes)
        else:
            fitted[kind] = fit_empirical_range(empirical, notes)
        rows, link = np.unique(
            np.column_stack([step, np.sort(readings.pairs, axis=1)]), axis=0, return_inverse=True
        )
        threshold = getattr(fitted[kind], "threshold_dbm", None)
        reliable = link_means(link, readings.values, len(rows)) >= (
            -np.inf if threshold is None else threshold
        )
        linked.append(np.column_stack([rows, reliable])[rows[:, 0] >= 0])
    rows = np.concatenate(linked)
    steps = ((step, rows[rows[:, 0] == step]) for step in np.unique(rows[:, 0])[:_MOST_SNAPSHOTS])
    snapshots = [Snapshot(positions[step], each[:, 1:3], each[:, 3] > 0) for step, each in steps]
    detection, negative = fit_detection(snapshots, site.network.is_anchor, notes)
    notes.append(
        "These sections declare independent links. Delete one to have it learned, with shared errors."
    )
    model = replace(
        site.model, range=fitted.get("range"), rss=fitted.get("rss"), detection=detection, negative=negative
    )
    try:
        format_model(model)
    except InputError as error:
        raise InputError(
            f"the fit is not a possible channel; check the survey's units and ids ({error})"
        ) from None
    return ChannelFit(model, tuple(notes), tuple(warnings))


def _surveyed_positions(site: Site) -> Floats:
    """(step, node, axis), from the truth and else from the known coordinates."""
    known = site.network.known
    truth = known if site.truth is None else site.truth.positions
    return np.where(np.isnan(truth), known, truth).reshape(-1, *known.shape)


def _steps(site: Site, readings: Readings) -> Ints:
    """For each reading the truth's nearest time, or −1 if none is within half a step."""
    times = None if site.truth is None else site.truth.times
    if times is None or readings.times is None:
        return np.zeros(len(readings.values), dtype=np.int64)
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, readings.times)
    step = (site.model.motion and site.model.motion.step) or (
        np.median(np.diff(times)) if len(times) > 1 else 0.0
    )
    return np.where(np.abs(times[nearest] - readings.times) <= step / 2, nearest, -1)


def _samples(
    kind: Kind, readings: Readings, step: Ints, positions: Floats, warnings: list[str]
) -> tuple[Sample, Sample]:
    """The surveyed readings, and each link's average at each step."""
    distance = distance_between(*(positions[step, end] for end in readings.pairs.T))
    usable = (step >= 0) & (distance >= _SHORTEST_LINK)
    if kind == "range":
        usable &= readings.values > -NEGATIVE_RANGE_SLACK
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
    if wild := wild_repeats(kind, codes, raw.values).sum():
        warnings.append(f"{wild} {kind} outlier(s) among repeats are averaged in, as a declared model does")
    return raw, Sample(raw.distances[first], link_means(link, raw.values, len(first)))
