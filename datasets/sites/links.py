"""The table of readings."""

from dataclasses import dataclass

import numpy as np

from cooploc.datasets.tables.columns import Layout, Table
from cooploc.datasets.tables.dates import has_times, read_times
from cooploc.datasets.tables.headers import LINK_ROLES
from cooploc.datasets.tables.numerals import read_numbers
from cooploc.models.arrays import Bools, Floats, Ints
from cooploc.models.errors import InputError
from cooploc.models.model import Model
from cooploc.models.network import Readings
from cooploc.models.readings import KINDS
from cooploc.models.readings.columns import SPEED_OF_LIGHT, Column
from cooploc.models.readings.kind import Kind
from cooploc.models.repeats import link_means

# The kind of reading in each column.
MEASURES = {column.name: (kind.name, column) for kind in KINDS.values() for column in kind.columns}
LINKS = Layout(
    LINK_ROLES,
    lambda roles: "a" in roles and "b" in roles and any(measure in roles for measure in MEASURES),
    f"a, b and one of {', '.join(sorted(each.header or name for name, (_, each) in MEASURES.items()))} "
    "(or, for a matrix, the same ids across as down)",
)
_FEW_STEPS = 20


@dataclass(frozen=True, eq=False)
class Log:
    """Readings between the nodes that the links name."""

    readings: dict[str, Readings]
    dated: bool


def kinds_in(table: Table) -> list[Kind]:
    """The kinds of reading that the table has a column for."""
    return [kind for kind in KINDS.values() if any(each.name in table.columns for each in kind.columns)]


def read_links(table: Table, ends: Ints, dim: int, model: Model, warnings: list[str]) -> Log:
    """The usable readings. `ends` holds each row's two nodes, and perhaps its reference or −1."""
    pairs = ends[:, :2]
    times, dated = _times(table, model, warnings)
    _warn_of_thin_steps(table, times, model, warnings)
    looped = pairs[:, 0] == pairs[:, 1]
    if looped.any():
        warnings.append(f"{table.at(looped)}: {looped.sum()} row(s) link a node to itself, and were left out")
    found: dict[str, list[tuple[Ints, Floats]]] = {}
    written, heard = looped.copy(), looped.copy()
    for measure, (kind, column) in MEASURES.items():
        if measure not in table.columns:
            continue
        values = np.where(looped, np.nan, read_numbers(table, measure))
        written |= ~np.isnan(values)
        values = values * (model.speeds.get(kind, SPEED_OF_LIGHT) if column.is_time else column.factor)
        if dim < KINDS[kind].axes and not np.isnan(values).all():
            warnings.append(f"{table.name}: a {dim}-D site has no {kind}, so it was not read")
            continue
        if len(KINDS[kind].bias_signs) > 2:
            values = _against_references(table, measure, ends, values, warnings)
        codes = _placeholders(table, column, values)
        if codes.any():
            cause = f"stands for no reading; {codes.sum()} such value(s) were treated as missing"
            warnings.append(str(table.error(measure, codes, cause)))
        usable = ~np.isnan(values) & ~codes
        heard |= usable
        if (threshold := getattr(model.noises.get(kind), "threshold_dbm", None)) is not None:
            steps = None if model.motion is None else times
            usable &= ~_unreliable(table, pairs, steps, np.where(usable, values, np.nan), threshold, warnings)
        if column.doubts_zero and (zero := values == 0).any():
            cause = f"was kept as a reading ({zero.sum()} such value(s)); leave it blank if ranging failed"
            warnings.append(str(table.error(measure, zero, cause)))
        if usable.any():
            found.setdefault(kind, []).append((np.flatnonzero(usable), values[usable]))
    if not found:
        raise InputError(f"{table.name}: it holds no usable reading between two nodes")
    if not written.all():
        warnings.append(f"{table.at(~written)}: {(~written).sum()} row(s) have no reading, and were left out")
    _warn_of_lost_links(table, pairs, heard, model, warnings)
    readings = {}
    for kind, parts in found.items():
        rows, values = (np.concatenate(each) for each in zip(*parts, strict=True))
        nodes = ends[rows, : len(KINDS[kind].bias_signs)]
        readings[kind] = Readings(nodes, values, None if times is None else times[rows])
    return Log(readings, dated)


def _against_references(
    table: Table, measure: str, ends: Ints, values: Floats, warnings: list[str]
) -> Floats:
    """The differences that name three nodes. Logs often list the reference against itself, as a zero."""
    references = ends[:, 2] if ends.shape[1] > 2 else np.full(len(ends), -1)
    if (lacking := (references < 0) & ~np.isnan(values)).any():
        raise table.error(measure, lacking, "needs its reference under ref: it is d(a, b) − d(a, ref)")
    repeated = (ends[:, :2] == references[:, None]).any(axis=1) & ~np.isnan(values)
    if (odd := repeated & ((values != 0) | (references == ends[:, 0]))).any():
        warnings.append(f"{table.at(odd)}: {odd.sum()} row(s) have a or b as their ref, and were left out")
    return np.where(repeated, np.nan, values)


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


def _placeholders(table: Table, column: Column, values: Floats) -> Bools:
    if (misread := column.misread(values)).any():
        raise table.error(column.name, misread, column.advice)
    is_converted = table.columns[column.name].unit is not None or column.factor != 1
    return column.placeholders(values, read_numbers(table, column.name, False) if is_converted else values)


def _unreliable(
    table: Table, pairs: Ints, times: Floats | None, values: Floats, threshold: float, warnings: list[str]
) -> Bools:
    """Readings of links whose mean power is below the threshold. Dropping single ones would bias it."""
    usable = np.isfinite(values)
    weak = np.zeros(len(values), dtype=bool)
    if usable.any():
        keys = _links(pairs) + 1j * (0.0 if times is None else times)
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
