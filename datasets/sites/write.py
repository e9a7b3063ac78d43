"""Writing a site folder that reads back as the same site. No existing file is ever replaced."""

import csv
import io
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from cooploc.datasets.folders import HIDDEN_PREFIX, StrPath, flush_to_disk, locked, writing_to
from cooploc.datasets.sites.folder import site_files
from cooploc.datasets.sites.model_file import format_model
from cooploc.datasets.sites.places import spread_columns
from cooploc.datasets.sites.site import Site
from cooploc.datasets.tables import limits
from cooploc.datasets.tables.text import escape_formula, quoted
from cooploc.models.arrays import AXES, Floats
from cooploc.models.errors import InputError
from cooploc.models.readings import find_kind
from cooploc.models.readings.columns import ANGLES, to_degrees


def write_site(site: Site, out: StrPath) -> Path:
    """Write all of the site's files, or none. A folder that holds a different site is refused."""
    files = {name: text.encode() for name, text in _texts(site).items()}
    with writing_to(out) as folder, ExitStack() as undo:
        if not folder.exists():
            folder.mkdir(parents=True, exist_ok=True)
            undo.callback(_remove_if_empty, folder)
        with locked(folder), tempfile.TemporaryDirectory(prefix=HIDDEN_PREFIX, dir=folder) as staging:
            for path in site_files(folder).values():
                wanted = files.pop(path.name, None)
                if wanted is None or path.stat().st_size != len(wanted) or path.read_bytes() != wanted:
                    raise InputError(
                        f"{folder} already holds a different {path.name}; choose another folder, or remove it"
                    )
            for name, data in files.items():
                Path(staging, name).write_bytes(data)
                flush_to_disk(Path(staging, name))
                undo.callback((folder / name).unlink, missing_ok=True)
                Path(staging, name).rename(folder / name)
        undo.pop_all()
    return folder


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _texts(site: Site) -> dict[str, str]:
    """links.csv comes last: until it is in place, the folder is not a site."""
    for name in site.network.names:
        if (
            not 0 < len(name) <= limits.MAX_ID_CHARACTERS
            or name != name.strip()
            or set(name) & set("\r\0\ufeff")
        ):
            raise InputError(f"the node id {quoted(name)} would not read back from a file")
    ids = np.array([escape_formula(name) for name in site.network.names], dtype=object)
    nodes = {"node": ids, **_coordinates(site, site.network.known)}
    if site.network.anchor_covariance is not None:
        nodes |= {name: _numbers(each) for name, each in spread_columns(site.network.covariances).items()}
    elif (sigma := site.network.anchor_sigma) is not None:
        nodes["sigma"] = _numbers(np.where(sigma > 0, sigma, np.nan))
    if site.network.headings is not None:
        nodes["heading"] = _numbers(to_degrees(site.network.headings))
    texts = {"nodes.csv": _csv(nodes), "model.toml": format_model(site.model)}
    if site.truth is not None:
        times = site.truth.times
        truth: dict[str, Iterable[str]] = {"node": np.tile(ids, 1 if times is None else len(times))}
        truth |= _coordinates(site, site.truth.positions.reshape(-1, site.network.dim))
        if times is not None:
            truth["time"] = _times(np.repeat(times, len(ids)), site.dated)
        texts["truth.csv"] = _csv(truth)
    return {**texts, "links.csv": _csv(_links(site, ids))}


def _links(site: Site, ids: np.ndarray) -> dict[str, Iterable[str]]:
    readings = site.network.readings
    if not any(len(each.values) for each in readings.values()):
        raise InputError("a site without readings cannot be written")
    if unreadable := sorted(kind for kind in readings if not find_kind(kind).columns):
        raise InputError(f"links.csv has no column for {unreadable[0]} readings; use them from Python")
    ends = max(each.pairs.shape[1] for each in readings.values())
    named = [
        np.pad(ids[each.pairs], ((0, 0), (0, ends - each.pairs.shape[1])), constant_values="")
        for each in readings.values()
    ]
    columns: dict[str, Iterable[str]] = dict(zip(("a", "b", "ref"), np.concatenate(named).T, strict=False))
    for kind in readings:
        parts = [
            each.values if other == kind else np.full(len(each.values), np.nan)
            for other, each in readings.items()
        ]
        column, values = (
            next(each for each in find_kind(kind).columns if not each.is_time),
            np.concatenate(parts),
        )
        columns[column.header or column.name] = _numbers(
            to_degrees(values) if column.units is ANGLES else values
        )
        if (stated := readings[kind].sd) is not None:
            sd = np.full(len(values), np.nan)
            sd[np.isfinite(values)] = stated
            columns[f"{column.name}_sd"] = _numbers(to_degrees(sd) if column.units is ANGLES else sd)
    times = [each.times for each in readings.values() if each.times is not None]
    if len(times) == len(readings):
        columns["time"] = _times(np.concatenate(times), site.dated)
    return columns


def _coordinates(site: Site, points: Floats) -> dict[str, Iterable[str]]:
    names: Sequence[str] = AXES
    if site.frame is not None:
        names, points = ("lat", "lon", "z"), np.column_stack([site.frame.to_degrees(points), points[:, 2:]])
    return {name: _numbers(values) for name, values in zip(names, points.T, strict=False)}


def _numbers(values: Floats) -> list[str]:
    return ["" if value != value else repr(value) for value in values.tolist()]


def _times(times: Floats, dated: bool) -> list[str]:
    return [datetime.fromtimestamp(time, UTC).isoformat() for time in times] if dated else _numbers(times)


def _csv(columns: dict[str, Iterable[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([columns, *zip(*columns.values(), strict=True)])
    return text.getvalue()
