"""Read the particles of someone else's algorithm from CSV, .mat, .npz or NetCDF.

A CSV file has a row for each particle: `node,x[,y[,z]][,weight][,draw]`. The others hold a (draw, node, axis)
array `samples`, and optionally `weights` and the names `nodes`. Weights may be given as logarithms.
Whatever else a file holds is named in a warning, since it may be weights under another name.
"""

import io
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cooploc.datasets.samples.particles import from_array, from_clouds
from cooploc.datasets.tables.columns import Layout, Table, table_from_sheet
from cooploc.datasets.tables.headers import PLACE_ROLES, Role, Roles, normalise_label
from cooploc.datasets.tables.limits import MAX_TABLE_BYTES
from cooploc.datasets.tables.numerals import read_numbers
from cooploc.datasets.tables.sheets import read_sheet
from cooploc.datasets.tables.text import listed, read_bytes
from cooploc.models.arrays import AXES, Bools, Floats
from cooploc.models.errors import InputError
from cooploc.models.field import Field
from cooploc.models.posterior import Posterior

# The names that each variable may have, without letter case and punctuation.
_WEIGHTS = ("weight", "weights", "w", "wt", "wts", "wgt", "importanceweight", "probability", "prob")
_VARIABLES = Roles(
    {
        "samples": Role(("samples", "position", "particles"), {}),
        "nodes": Role(("nodes", "node"), {}),
        "weights": Role(_WEIGHTS, {}),
        "log_weights": Role(tuple(log + name for log in ("log", "ln") for name in _WEIGHTS[:-2]), {}),
    }
)
_TABLE = Layout(
    Roles(
        {role: PLACE_ROLES[role] for role in ("node", *AXES)}
        | {role: _VARIABLES[role] for role in ("weights", "log_weights")}
        | {role: Role((role,), {}) for role in ("time", "draw")}
    ),
    lambda roles: "node" in roles and any(axis in roles for axis in AXES),
    "node and x (then y and z), and perhaps weight",
)
_HDF5_MARK = b"\x89HDF"
_DIMENSIONS = ("chain", "draw", ..., "node", "axis")


def read_samples(path: str | Path, field: Field, rng: np.random.Generator) -> Posterior:
    """The posterior of the field's unknown nodes that a file of particles stands for."""
    path = Path(path).expanduser()
    kind = path.suffix.lower()
    if kind not in (".csv", ".tsv", ".txt", *_ARRAY_READERS):
        raise InputError(f"{path.name}: samples must be a .csv, .mat, .npz or .nc file")
    warnings: list[str] = []
    if kind in _ARRAY_READERS:
        raw = read_bytes(path, MAX_TABLE_BYTES)
        with _naming(path):
            posterior, unread = _from_arrays(_unpack(raw, kind), field, rng)
    else:
        sheet = read_sheet(path, _TABLE.is_header, ("samples",), warnings)
        table = table_from_sheet(sheet, _TABLE, warnings)
        clouds, joint, read = _from_table(table, field)
        unread = [label for label in sheet.row(sheet.header_row(_TABLE.is_header) or 0) if label not in read]
        with _naming(path):
            posterior = from_clouds(clouds, field, rng, joint)
    if unread:
        warnings.append(
            f"{path.name}: {listed(unread)} went unread; weights must be called weight or log_weight, and "
            "only one of those is read"
        )
    return replace(posterior, warnings=tuple(warnings))


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def _node_names(values: Iterable[Any], field: Field) -> list[str]:
    """Numerical tools write node 7 as 7.0 or 7e+00."""
    names, known = [], set(field.names)
    for value in values:
        name = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
        with suppress(ValueError):
            if name not in known and float(name).is_integer():
                name = str(int(float(name)))
        names.append(name)
    return names


def _from_logarithms(log_weights: Floats, axis: int | tuple[int, ...] = 0) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.exp(log_weights - log_weights.max(axis=axis, keepdims=True))


def _from_table(table: Table, field: Field) -> tuple[dict[str, Any], bool, set[str]]:
    """Each node's samples and weights, whether they are joint draws, and the labels of the columns read."""
    axes = np.flatnonzero(field.free[field.unknowns].any(axis=0))
    if missing := [AXES[axis] for axis in axes if AXES[axis] not in table.columns]:
        raise InputError(f"{table.name}: it has no column {missing[0]}")
    if "time" in table.columns and len(table.distinct("time")[1]) > 1:
        raise InputError(
            f"{table.name}: it has several times: keep only the last, at which a track is scored"
        )
    role = next((role for role in ("weights", "log_weights") if role in table.columns), None)
    weights = np.ones(len(table.rows)) if role is None else _column(table, role)
    convert, nothing = (_from_logarithms, -np.inf) if role == "log_weights" else (np.asarray, 0.0)
    points = np.zeros((len(table.rows), field.dim))
    points[:, axes] = np.column_stack([_column(table, AXES[axis], weights != nothing) for axis in axes])
    codes, labels = table.ids("node")
    groups = pd.Series(weights).groupby(np.array(_node_names(labels, field), dtype=object)[codes]).indices
    joint = "draw" in table.columns
    if joint:
        draws = _column(table, "draw")
        groups = {name: rows[np.argsort(draws[rows])] for name, rows in groups.items()}
        if uneven := [
            name for name, rows in groups.items() if not np.array_equal(draws[rows], np.unique(draws))
        ]:
            raise InputError(
                f"{table.name}: node(s) {listed(uneven)} do not have each draw once; number the draws of the "
                "whole network, or leave out the column draw"
            )
    clouds = {str(name): (points[rows], convert(weights[rows])) for name, rows in groups.items()}
    used = {"node", "time", "draw", role, *AXES[: field.dim]}
    return clouds, joint, {"", *(column.label for name, column in table.columns.items() if name in used)}


def _column(table: Table, role: str, needed: Bools | bool = True) -> Floats:
    values = read_numbers(table, role)
    if (blank := np.isnan(values) & needed).any():
        raise table.error(role, blank, "is not a number")
    return values


def _from_arrays(
    found: dict[str, Any], field: Field, rng: np.random.Generator
) -> tuple[Posterior, list[str]]:
    """The posterior, and the names of the variables that were not read."""

    def take(role: str) -> Any:
        names = (
            name for wanted in _VARIABLES[role].names for name in found if normalise_label(name) == wanted
        )
        return found.pop(next(names, ""), None)

    samples, weights, nodes = take("samples"), take("weights"), take("nodes")
    if samples is None:
        raise InputError(f"it needs a variable 'samples', and has {listed(found) or 'no other'}")
    if weights is None and (log_weights := take("log_weights")) is not None:
        if log_weights.dtype.kind not in "fiu" or not log_weights.size:
            raise InputError("the log weights must be an array of real numbers")
        # Each node's own weights have a scale of their own.
        per_node = log_weights.ndim == samples.ndim - 1 and log_weights.shape == samples.shape[:-1]
        weights = _from_logarithms(log_weights, tuple(range(log_weights.ndim - per_node)))
    if nodes is not None:
        nodes = _node_names((np.ravel(name)[0] if np.size(name) else "" for name in nodes.ravel()), field)
    joint = bool(np.all(found.pop("joint", True)))
    return from_array(samples, weights, nodes, field, rng, joint), list(found)


def _unpack(raw: bytes, kind: str) -> dict[str, Any]:
    try:
        return _ARRAY_READERS[kind](raw)
    except InputError:
        raise
    except Exception as error:  # the libraries raise many types on a damaged file
        raise InputError(f"it is not a {kind} file of numerical arrays ({error})") from None


def _read_npz(raw: bytes) -> dict[str, Any]:
    if not raw.startswith(b"PK"):
        raise ValueError("write it with numpy.savez")
    with np.load(io.BytesIO(raw), allow_pickle=False) as arrays:
        return dict(arrays)


def _read_matlab(raw: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    if raw.startswith(b"MATLAB 7.3"):
        raise InputError("it is a MATLAB 7.3 file; save it with save(…, '-v7')")
    return {name: value for name, value in loadmat(io.BytesIO(raw)).items() if not name.startswith("__")}


def _read_netcdf(raw: bytes) -> dict[str, Any]:
    import xarray

    found: dict[str, Any] = {}
    if raw.startswith(_HDF5_MARK):
        with xarray.open_datatree(io.BytesIO(raw), engine="h5netcdf") as tree:
            group = tree.children.get("posterior", tree)
            data = group.to_dataset().load()
            # Weights in other groups are only named, so that the warning shows them.
            others = (
                f"{each.path}/{name}" for each in tree.subtree if each is not group for name in each.data_vars
            )
            found = {name: None for name in others if _looks_like_weights(name.rpartition("/")[2])}
    else:
        data = xarray.load_dataset(io.BytesIO(raw), engine="scipy")
    if "time" in data.dims:
        raise InputError("it has times: keep only the last, at which a track is scored")
    data = data.transpose(*_DIMENSIONS, missing_dims="ignore") if "node" in data.dims else data
    found |= {"joint": data.attrs.get("draws") != "marginal"}  # as solve writes it
    labels = set(data.dims) - set(_VARIABLES["nodes"].names)
    return found | {str(name): each.values for name, each in data.variables.items() if name not in labels}


def _looks_like_weights(name: str) -> bool:
    return "weight" in name.lower() or normalise_label(name) in (*_WEIGHTS, *_VARIABLES["log_weights"].names)


_ARRAY_READERS: dict[str, Callable[[bytes], dict[str, Any]]] = {
    ".npz": _read_npz,
    ".mat": _read_matlab,
    ".nc": _read_netcdf,
}
