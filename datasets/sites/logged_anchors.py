"""Anchors whose coordinates a log holds beside its readings, as the DWM1001's does."""

from dataclasses import replace

import numpy as np

from cooploc.datasets.sites.ids import Spellings
from cooploc.datasets.tables.columns import Column, Table
from cooploc.datasets.tables.numerals import read_numbers
from cooploc.datasets.tables.text import cell_text, quoted
from cooploc.models.arrays import AXES
from cooploc.models.errors import InputError

# Metres. Logs round coordinates to centimetres.
_ROUNDING = 0.02


def with_logged_anchors(nodes: Table | None, links: Table, warnings: list[str]) -> Table | None:
    """The nodes, and the log's anchors that they lack."""
    axes = [axis for axis in AXES if f"anchor_{axis}" in links.columns]
    if "x" not in axes or (nodes is not None and "x" not in nodes.columns):
        return nodes
    codes, names = links.ids("b")
    points = np.column_stack([read_numbers(links, f"anchor_{axis}") for axis in axes])
    rows = np.flatnonzero(np.isfinite(points).all(axis=1))
    first = rows[np.sort(np.unique(np.column_stack([codes, points])[rows], axis=0, return_index=True)[1])]
    if nodes is not None:
        first = _unlisted(nodes, links, first, [names[code] for code in codes[first]], axes, warnings)
    if len(np.unique(codes[first])) > 1 and not np.ptp(points[first], axis=0).any():
        raise InputError(
            f"{links.at(first[0])}: the log puts every anchor in one place; list them in nodes.csv"
        )
    logged = links.take(first)
    columns = {"node": logged.columns["b"]} | {
        axis: Column(axis, points[first, index]) for index, axis in enumerate(axes)
    }
    if nodes is None:
        return replace(logged, columns=columns)
    if not len(first):
        return nodes
    joined = {}
    for role, column in nodes.columns.items():
        added = [cell_text(cell) for cell in columns[role].cells] if role in columns else [""] * len(first)
        if role in AXES:
            column = Column(column.label, read_numbers(nodes, role))
        joined[role] = replace(column, cells=np.array([*map(cell_text, column.cells), *added], dtype=object))
    name = f"{nodes.name} or {links.name}"
    return replace(nodes, name=name, columns=joined, rows=np.concatenate([nodes.rows, logged.rows]))


def _unlisted(
    nodes: Table, links: Table, rows: np.ndarray, names: list[str], axes: list[str], warnings: list[str]
) -> np.ndarray:
    """The log's rows with anchors that the nodes lack. Where the two differ, the nodes count."""
    codes, listed = nodes.ids("node")
    place, known = {listed[code]: row for row, code in enumerate(codes)}, Spellings(listed)
    twins = np.array([place[same[0]] if (same := known.same(name)) else -1 for name in names], dtype=np.int64)
    for axis in axes:
        logged = read_numbers(links.take(rows), f"anchor_{axis}")
        if axis not in nodes.columns:
            if logged.any():
                warnings.append(
                    f"{links.name}: its anchors have a {axis}, which {nodes.name} lacks; it was not read"
                )
        elif (
            differs := np.abs(np.append(read_numbers(nodes, axis), np.nan)[twins] - logged) > _ROUNDING
        ).any():
            name = quoted(names[differs.argmax()])
            warnings.append(
                f"{links.at(rows[differs][0])}: its {axis} of {name} yields to that of {nodes.name}"
            )
    return rows[twins < 0]
