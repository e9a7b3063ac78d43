"""The table of readings, and the values that radios write where they have none."""

from dataclasses import dataclass

import numpy as np

from cooploc.datasets.tables import limits
from cooploc.datasets.tables.columns import Layout, Table
from cooploc.datasets.tables.dates import has_times, read_times
from cooploc.datasets.tables.headers import LINK_ROLES
from cooploc.datasets.tables.numerals import read_numbers
from cooploc.models.arrays import Bools, Floats, Ints
from cooploc.models.errors import InputError
from cooploc.models.model import Model
from cooploc.models.network import Readings
from cooploc.models.readings.range import SPEED_OF_LIGHT
from cooploc.models.repeats import link_means

MEASURES: dict[str, str] = {"range": "range", "toa": "range", "rss": "rss"}
LINKS = Layout(
    LINK_ROLES,
    lambda roles: "a" in roles and "b" in roles and any(measure in roles for measure in MEASURES),
    "a, b and one of range, rss and toa (or, for a matrix, the same ids across as down)",
)
# Rows of nines, and the largest values of 16 and 32 bits.
_RANGE_CODES = (999, 9999, 99_999, 999_999, 2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 1)
_RSS_CODES = (0, 99, 100, 127, 128, 255, *_RANGE_CODES)
# A time of flight that puts the typical link beyond this many metres is not in seconds.
_LONGEST_FLIGHT = 1e6
_FEW_STEPS = 20


@dataclass(frozen=True, eq=False)
class Log:
    """Readings between the nodes that the links name."""

    readings: dict[str, Readings]
    dated: bool


def read_links(table: Table, pairs: Ints, model: Model, warnings: list[str]) -> Log:
    """The usable readings. `pairs` holds the two nodes of each row."""
    times, dated = _times(table, model, warnings)
    _warn_of_thin_steps(table, times, model, warnings)
    looped = pairs[:, 0] == pairs[:, 1]
    if looped.any():
        warnings.append(f"{table.at(looped)}: {looped.sum()} row(s) link a node to itself, and were left out")
    found: dict[str, list[tuple[Ints, Floats]]] = {}
    written, heard = looped.copy(), looped.copy()
    for measure, kind in MEASURES.items():
        if measure not in table.columns:
            continue
        values = np.where(looped, np.nan, read_numbers(table, measure))
        written |= ~np.isnan(values)
        codes = _rss_codes(table, values) if kind == "rss" else _range_codes(table, measure, values)
        if codes.any():
            cause = f"stands for no reading; {codes.sum()} such value(s) were treated as missing"
            warnings.append(str(table.error(measure, codes, cause)))
        usable = ~np.isnan(values) & ~codes
        heard |= usable
        if kind == "rss":
            usable &= ~_unreliable(table, pairs, times, np.where(usable, values, np.nan), model, warnings)
        elif (zero := values == 0).any():
            cause = f"was kept as a reading ({zero.sum()} such value(s)); leave it blank if ranging failed"
            warnings.append(str(table.error(measure, zero, cause)))
        if usable.any():
            scale = SPEED_OF_LIGHT if measure == "toa" else 1.0
            found.setdefault(kind, []).append((np.flatnonzero(usable), values[usable] * scale))
    if not found:
        raise InputError(f"{table.name}: it holds no usable reading between two nodes")
    if not written.all():
        warnings.append(f"{table.at(~written)}: {(~written).sum()} row(s) have no reading, and were left out")
    _warn_of_lost_links(table, pairs, heard, model, warnings)
    readings = {}
    for kind, parts in found.items():
        rows, values = (np.concatenate(each) for each in zip(*parts, strict=True))
        readings[kind] = Readings(pairs[rows], values, None if times is None else times[rows])
    return Log(readings, dated)


def _times(table: Table, model: Model, warnings: list[str]) -> tuple[Floats | None, bool]:
    if not has_times(table):
        if model.motion is not None and len(table.rows):
            raise InputError(f"{table.name}: the model has [motion], so it needs a time column")
        return None, False
    try:
        # Doubts about mere stamps would only be noise.
        return read_times(table, [] if model.motion is None else warnings)
    except InputError as error:
        if model.motion is not None:
            raise
        warnings.append(f"{error}. Without [motion] times play no part, so they were not read")
        return None, False


def _warn_of_thin_steps(table: Table, times: Floats | None, model: Model, warnings: list[str]) -> None:
    if times is None or model.motion is None or model.motion.step is not None:
        return
    if (steps := len(np.unique(times))) > max(len(times) / 2, _FEW_STEPS):
        warnings.append(
            f"{table.name}: nearly every reading has its own time, which makes {steps:,} steps that are slow "
            "and each say little. Set [motion] step to about the length of a round of readings"
        )


def _range_codes(table: Table, measure: str, values: Floats) -> Bools:
    finite = np.isfinite(values)
    if measure == "toa":
        if (
            finite.any()
            and np.quantile(np.abs(values[finite]), 0.5, method="lower") > _LONGEST_FLIGHT / SPEED_OF_LIGHT
        ):
            raise table.error(
                measure,
                np.abs(values) > _LONGEST_FLIGHT / SPEED_OF_LIGHT,
                "is too long for a radio's one-way flight in seconds; name the unit, as in toa_ns",
            )
        return np.abs(values) > limits.LARGEST_LENGTH / SPEED_OF_LIGHT
    codes = np.isin(
        values if table.columns[measure].unit is None else read_numbers(table, measure, False), _RANGE_CODES
    )
    ordinary = values[finite & ~codes & (np.abs(values) <= limits.LARGEST_LENGTH)]
    # 999 mm can be a real range, so a code must also stand well clear of the other readings.
    clear = values > (2 * np.quantile(ordinary, 0.95) if len(ordinary) else np.inf)
    return (codes & clear) | (np.abs(values) > limits.LARGEST_LENGTH)


def _rss_codes(table: Table, values: Floats) -> Bools:
    ordinary = np.isfinite(values) & ~np.isin(values, _RSS_CODES)
    positive = ordinary & (values > 10)
    if positive.sum() > 0.8 * ordinary.sum():
        raise table.error(
            "rss", positive, "is too strong for a received power in dBm; are the minus signs missing?"
        )
    impossible = (values < limits.WEAKEST_RSS) | (values > limits.STRONGEST_RSS)
    floor = np.isin(values, (-127, -128, -200))
    others = values[(values < -1) & ~impossible & ~floor]
    if not len(others):
        return impossible | (values == 0) | floor
    # Long-range radios do hear −128 dBm, and touching ones 0 dBm, but then other readings come close.
    ceiling = (values >= -1) & (values == np.round(values)) & (np.median(others) < -20)
    return impossible | ceiling | (floor & (values < others.min() - 10))


def _unreliable(
    table: Table, pairs: Ints, times: Floats | None, values: Floats, model: Model, warnings: list[str]
) -> Bools:
    """Readings of links whose mean power is below the threshold. Dropping single ones would bias it."""
    threshold, usable = getattr(model.rss, "threshold_dbm", None), np.isfinite(values)
    weak = np.zeros(len(values), dtype=bool)
    if threshold is not None and usable.any():
        keys = _links(pairs) + 1j * (0.0 if times is None or model.motion is None else times)
        _, link = np.unique(keys[usable], return_inverse=True)
        weak[usable] = link_means(link, values[usable], link.max() + 1)[link] < threshold
    if weak.any():
        warnings.append(
            f"{table.name}: {weak.sum()} reading(s) on links below {threshold:g} dBm count as unheard"
        )
    return weak


def _links(pairs: Ints) -> Ints:
    return pairs.min(axis=1) * (pairs.max() + 1) + pairs.max(axis=1)


def _warn_of_lost_links(table: Table, pairs: Ints, heard: Bools, model: Model, warnings: list[str]) -> None:
    if model.detection is None or model.negative == "none" or heard.all():
        return
    link = _links(pairs)
    if (lost := ~np.isin(link, link[heard])).any():
        warnings.append(
            f"{table.at(lost)}: {len(np.unique(link[lost]))} pair(s) are left with no reading, so "
            '[detection] takes them as unheard and far apart; if they were heard, set negative = "none"'
        )
