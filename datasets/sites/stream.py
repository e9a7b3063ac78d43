"""Readings from lines as they arrive, in the formats of links files."""

import csv
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cooploc.datasets.sites.failures import (
    STATUS_ROLES,
    TOUCHING,
    has_failed,
    is_failure_word,
    unknown_status,
)
from cooploc.datasets.sites.ids import Spellings, as_tag, tag_end
from cooploc.datasets.sites.layouts import LINKS, LogReader, Plan
from cooploc.datasets.sites.links import derived, scale_of, sd_role
from cooploc.datasets.sites.named_columns import Columns, column_names, with_names
from cooploc.datasets.sites.powers import is_derived, is_stated, reference_power
from cooploc.datasets.sites.site import Site
from cooploc.datasets.tables import limits
from cooploc.datasets.tables.columns import Heading, is_aside, with_units
from cooploc.datasets.tables.headers import MEASURES
from cooploc.datasets.tables.live_cells import Clock, read_number
from cooploc.datasets.tables.records import LONGEST_LINE, header_marks, parse_line
from cooploc.datasets.tables.text import quoted, unescape_formula
from cooploc.models.errors import InputError
from cooploc.models.limits import LARGEST_LENGTH
from cooploc.models.readings import KINDS
from cooploc.models.readings.columns import LENGTHS, OVERFLOWS

# How many of the latest readings show what is usual, and how many of the first show a derived distance.
_WINDOW = 64
# Of headers, ids and messages, so that memory stays bounded.
_REMEMBERED = 1000
_CODES = frozenset(OVERFLOWS)


class Record(NamedTuple):
    """One reading, in its kind's unit."""

    kind: str
    nodes: tuple[str, ...]
    value: float
    time: float | None  # seconds
    sd: float | None


def read_stream(
    lines: Iterable[str], site: Site, *, columns: Columns = None, report: Callable[[str], None]
) -> Iterator[Record]:
    """The readings of each line, as soon as it arrives. Ids that the site lacks are new tags.

    A bad line is passed to `report`, as is each doubt about the whole log, once.
    """
    return _Stream(site, columns, report).read(lines)


class _Stream:
    def __init__(self, site: Site, columns: Columns, report: Callable[[str], None]) -> None:
        network = site.network
        unknown = [name for name, fixed in zip(network.names, network.is_anchor, strict=True) if not fixed]
        layout = with_names(LINKS, {**site.source.names, **column_names(columns)})
        self.reader = LogReader(layout, dict.fromkeys(network.names), *(unknown if len(unknown) == 1 else ()))
        self.site, self.report = site, report
        self.anchors = set(network.names).difference(unknown)
        self.spellings, self.new_tags = Spellings(network.names), 0
        self.node = lru_cache(100 * _REMEMBERED)(self._node)
        self.is_header = lru_cache(_REMEMBERED)(self.reader.is_header)
        self.clock = Clock(self.say)
        self.usual = {measure: _Usual(measure) for measure in MEASURES}
        self.told: set[str] = set()
        self.where = ""
        self.labels: list[str] = []  # the header of delimited lines
        self.mark = ""
        self.plans: dict[tuple[str, ...], list[_Block]] = {}
        self.blocks: list[_Block] = []  # the header's, once a row has confirmed it
        self.first_rows: list[tuple[int, float, float, float]] = []
        self.is_derived = False
        self.reference = site.source.reference_power
        self.statuses: list[str] = []

    def read(self, lines: Iterable[str]) -> Iterator[Record]:
        for number, line in enumerate(lines, 1):
            self.where = f"line {number}"
            try:
                if len(line) > LONGEST_LINE:
                    raise InputError(f"it exceeds the limit of {LONGEST_LINE:,} characters")
                records = self._line(line.lstrip("\ufeff\0").rstrip("\r\n\0\x1a"))
            except (InputError, csv.Error) as error:
                self.report(f"{self.where}: {str(error).removeprefix(f'{self.where}: ')}")
            else:
                yield from records

    def say(self, doubt: str, topic: str = "") -> None:
        doubt = doubt.removeprefix(f"{self.where}: ")
        if (topic or doubt) not in self.told and len(self.told) < _REMEMBERED:
            self.told.add(topic or doubt)
            self.report(f"{self.where}: {doubt}")

    def _line(self, line: str) -> list[Record]:
        if not line.strip(" \t,;|"):
            return []
        if not self.blocks:
            return self._unsettled(line)
        cells = _split(line, self.mark)
        if cells[0] == self.labels[0] or len(cells) != len(self.labels) or cells[0][:1] in "-=+:":
            if is_aside(cells, self.labels):
                return []
            if len(cells) != len(self.labels):
                return self._changed(line, cells)
        try:
            return self._row(self.blocks, cells)
        except InputError:
            if self._take_header(line, self.reader.layout.is_header):
                return []
            raise

    def _changed(self, line: str, cells: list[str]) -> list[Record]:
        """A line of another width. A live one that is short has most likely been cut off."""
        if records := self._fields(line):
            return records
        if self._take_header(line, self.reader.layout.is_header):
            return []
        width = len(self.labels)
        if any(cells[width:]) or (len(cells) < width and len(self.blocks) == 1):
            raise InputError(f"it has {len(cells)} cells, the header {width}")
        return self._row(self.blocks, cells + [""] * width)

    def _unsettled(self, line: str) -> list[Record]:
        """A line that names its own fields, a header, or the first row under one."""
        if (records := self._fields(line)) is not None:
            return records
        if self.labels:
            cells = _split(line, self.mark)
            if is_aside(cells, self.labels):
                return []
            if labels := with_units(self.labels, cells, self.reader.layout):
                self.labels = labels
                return []
        if self._take_header(line, self.reader.layout.is_header):
            return []
        if self.labels and len(cells) == len(self.labels) and (blocks := self._plan(self.labels, cells)):
            records = self._row(blocks, cells)
            self.blocks = blocks
            return records
        if self._take_header(line, self.is_header) or line.lstrip().startswith(("#", "dwm>")):
            return []
        if self.labels or self.plans:
            raise InputError(f"{quoted(line)} holds no whole reading")
        raise InputError(f"{quoted(line)} is no reading, and no header with {LINKS.needs}{LINKS.advice}")

    def _take_header(self, line: str, is_header: Callable[[tuple[str, ...]], bool]) -> bool:
        for mark in header_marks(line):
            if (
                len(labels := _split(line, mark)) > 1
                and len(labels) <= limits.MAX_COLUMNS
                and is_header(tuple(labels))
            ):
                self.labels, self.mark, self.blocks = labels, mark, []
                return True
        return False

    def _fields(self, line: str) -> list[Record] | None:
        rows = []
        for fields in parse_line(line):
            labels, cells = tuple(fields), list(fields.values())
            if labels not in self.plans and self.is_header(labels) and (blocks := self._plan(labels, cells)):
                if len(self.plans) >= _REMEMBERED:
                    self.plans.clear()
                self.plans[labels] = blocks
            if labels in self.plans:
                rows.append(self._row(self.plans[labels], cells))
        return [record for row in rows for record in row] if rows else None

    def _plan(self, labels: Sequence[str], cells: list[str]) -> "list[_Block]":
        doubts: list[str] = []
        plan = self.reader.plan(
            self.where, labels, lambda index: np.array([cells[index]], dtype=object), doubts
        )
        for doubt in doubts if plan else ():
            self.say(doubt)
        return _blocks(plan or [], self.site, self.reader)

    def _node(self, text: str, holds_tags: bool) -> str:
        name = unescape_formula(text)
        if not 0 < len(name) <= limits.MAX_ID_CHARACTERS:
            raise InputError(
                f"a node's id is blank, or exceeds the limit of {limits.MAX_ID_CHARACTERS} characters"
            )
        if holds_tags and name.isdigit() and name in self.anchors:
            self.say(
                f"{quoted(name)} is the id of a tag and of an anchor, so the tag is {quoted(as_tag(name))}"
            )
            return as_tag(name)
        if name in self.reader.nodes:
            return name
        twins = [each for each in self.spellings.same(name) if not (holds_tags and each in self.anchors)]
        if len(twins) == 1:
            if twins[0] != name:
                self.say(f"node {quoted(name)} was taken to be {quoted(twins[0])}")
            return twins[0]
        if not holds_tags and (twin := self.spellings.alike(name)) in self.anchors:
            raise InputError(f"node {quoted(name)} looks like the anchor {quoted(twin)}; spell them alike")
        if self.new_tags < 10 * _REMEMBERED:
            self.new_tags += 1
            self.spellings.add(name)
        return name

    def _row(self, blocks: "list[_Block]", cells: list[str]) -> list[Record]:
        time = self.clock.read(blocks[0].headings, cells)
        return [record for block in blocks for record in self._readings(block, cells, time)]

    def _readings(self, block: "_Block", cells: list[str], time: float | None) -> list[Record]:
        headings = block.headings
        for role in block.statuses:
            if self._has_failed(role, headings[role], cells[headings[role].index or 0]):
                return []
        values = {}
        for measure, scale, _, _ in block.measures:
            if is_failure_word(text := cells[headings[measure].index or 0]):
                self.say(f"{quoted(text)} stands for no reading; such values are left out", measure)
                continue
            written, value = read_number(headings[measure], measure, cells, self.mark)
            if value == value:
                if self.usual[measure].accepts(value * scale, written, headings[measure].label):
                    values[measure] = value * scale
                else:
                    label = headings[measure].label
                    self.say(f"{label} {written:g} stands for no reading; such values are left out", measure)
        if not values:
            return []
        ends = [
            each.constant if each.index is None else self.node(cells[each.index], end == block.tag_end)
            for end, each in enumerate((headings["a"], headings["b"]))
        ]
        if ends[0] == ends[1]:
            raise InputError(f"it links {quoted(ends[0])} to itself")
        if "rss" in values:
            self._correct(block, ends, values, cells)
        records = []
        for measure, _, spread, spread_scale in block.measures:
            if measure not in values:
                continue
            kind, nodes = MEASURES[measure][0], tuple(ends)
            if len(KINDS[kind].bias_signs) > 2:
                if "ref" not in headings:
                    raise InputError(f"{measure} needs its reference under ref")
                nodes += (self.node(cells[headings["ref"].index or 0], False),)
                if nodes[2] in ends:
                    continue
            sd = read_number(spread, measure, cells, self.mark)[1] * spread_scale if spread else 0.0
            records.append(
                Record(kind, nodes, values[measure], time, min(sd, LARGEST_LENGTH) if sd > 0 else None)
            )
        return records

    def _has_failed(self, role: str, heading: Heading, text: str) -> bool:
        if failed := has_failed(role, text):
            self.say(f"{heading.label} {quoted(text)} marks a failed reading; such rows are left out", role)
        elif failed is None and text not in self.statuses and len(self.statuses) < 2:
            self.statuses.append(text)
            if len(self.statuses) == 2:
                self.say(unknown_status(heading.label, self.statuses))
        return bool(failed)

    def _correct(self, block: "_Block", ends: list[str], values: dict[str, float], cells: list[str]) -> None:
        """Level a power by its transmitter's, and drop a distance that was made from it."""
        listed, headings = self.site.source.powers, block.headings
        power = (
            read_number(headings["txpower"], "rss", cells, self.mark)[1]
            if "txpower" in headings
            else math.nan
        )
        if not is_stated(power):
            power = listed.get(ends[0], listed.get(ends[1], math.nan))
        if "range" in values and block.doubts_ranges:
            if len(self.first_rows) < _WINDOW:
                self.first_rows.append((hash(frozenset(ends)), values["range"], values["rss"], power))
                links, *columns = map(np.array, zip(*self.first_rows, strict=True))
                self.is_derived = is_derived(links, columns[0], columns[1], columns[2])
            if self.is_derived:
                self.say(derived(headings["range"].label, headings["rss"].label))
                del values["range"]
        if power == power:
            if self.reference is None:
                self.reference = reference_power(np.array([power]), self.site.model)
            if power != self.reference:
                self.say(f"powers are corrected to a txPower of {self.reference:g} dBm")
            values["rss"] -= power - self.reference


class _Block(NamedTuple):
    """One reading of a row, with all that can be worked out before the rows come."""

    headings: dict[str, Heading]
    measures: list[tuple[str, float, Heading | None, float]]  # each with its scale, its sd, and the sd's
    statuses: list[str]
    tag_end: int | None
    doubts_ranges: bool


def _blocks(plan: Plan, site: Site, reader: LogReader) -> list[_Block]:
    blocks = []
    for headings in plan:
        measures = []
        for measure in filter(headings.__contains__, MEASURES):
            if site.network.dim < KINDS[MEASURES[measure][0]].axes:
                continue
            role, scale = sd_role(measure, headings), scale_of(measure, site.model)
            spread = headings.get(role or "")
            in_metres = spread and spread.unit and reader.layout.roles[role or ""].units is LENGTHS
            if spread and spread.unit is None:
                spread = spread._replace(unit=headings[measure].unit)
            measures.append((measure, scale, spread, 1.0 if in_metres else scale))
        labels = (headings["a"].label, headings["b"].label)
        doubts = "range" in headings and not reader.layout.is_named(headings["range"].label)
        statuses = [role for role in STATUS_ROLES if role in headings]
        blocks.append(_Block(headings, measures, statuses, tag_end(labels), doubts))
    return blocks


class _Usual:
    """Tells a column's readings from what a radio writes for none. Only an unusual value needs a check."""

    def __init__(self, measure: str) -> None:
        self.column = MEASURES[measure][1]
        self.latest: deque[tuple[float, float]] = deque(maxlen=_WINDOW)
        self.low, self.high = math.inf, -math.inf

    def accepts(self, value: float, written: float, label: str) -> bool:
        if self.column.doubts_zero and written in (0, -1):
            return bool(self.latest) and min(abs(each) for each, _ in self.latest) < TOUCHING / 5
        if not self.low <= value <= self.high:
            if not math.isfinite(value) or (written in _CODES and not self.latest):
                return False
            values, as_written = np.array([*self.latest, (value, written)]).T
            if self.column.misread(values)[-1]:
                raise InputError(f"{label} {written:g} {self.column.advice}")
            if self.column.placeholders(values, as_written)[-1]:
                return False
            self.low, self.high = min(self.low, value), max(self.high, value)
        self.latest.append((value, written))
        return True


def _split(line: str, mark: str) -> list[str]:
    if '"' in line:
        cells = next(csv.reader([line.strip(" ")], delimiter=mark, skipinitialspace=True))
    else:
        cells = line.split(None if mark == " " else mark)
    return [cell.strip() for cell in cells] or [""]
