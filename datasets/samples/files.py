"""Read the particles of someone else's algorithm from CSV, .mat, .npz or NetCDF.

A CSV file has a row for each particle: `node,x[,y[,z]][,weight]`. The others hold a (draw, node, axis)
array `samples`, and optionally `weights` and the names `nodes`. Weights may be given as logarithms.
"""

import io
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cooploc.datasets.samples.particles import as_posterior, by_node
from cooploc.datasets.tables.columns import Layout, Table, table_from_sheet
from cooploc.datasets.tables.headers import PLACE_ROLES, Role
from cooploc.datasets.tables.limits import MOST_TABLE_BYTES
from cooploc.datasets.tables.numerals import read_numbers
from cooploc.datasets.tables.sheets import read_sheet
from cooploc.datasets.tables.text import listed, read_bytes
from cooploc.models.arrays import AXES, Floats
from cooploc.models.errors import InputError
from cooploc.models.field import Field
from cooploc.models.posterior import Posterior

# Each variable, and the names that it may have in a file.
_VARIABLES = {
    "samples": ("samples", "position", "particles"),
    "weights": ("weights", "weight", "w"),
    "log_weights": ("log_weights", "log_weight", "logw"),
    "nodes": ("nodes", "node"),
}
_TABLE = Layout(
    {role: PLACE_ROLES[role] for role in ("node", *AXES)}
    | {
        "weights": Role(("weight", "weights", "w", "probability", "prob"), {}),
        "log_weights": Role(("logweight", "logweights", "logw"), {}),
        "time": Role(("time",), {}),
    },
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
        raw = read_bytes(path, MOST_TABLE_BYTES)
        with _naming(path):
            clouds = _from_arrays(_unpack(raw, kind), field)
    else:
        sheet = read_sheet(path, _TABLE.is_header, ("samples",), warnings)
        clouds = _from_table(table_from_sheet(sheet, _TABLE, warnings), field)
    with _naming(path):
        return replace(as_posterior(clouds, field, rng), warnings=tuple(warnings))


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def _pick(found: Any, variable: str) -> Any:
    return next((found[name] for name in _VARIABLES[variable] if name in found), None)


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


def _from_table(table: Table, field: Field) -> dict[str, Any]:
    axes = np.flatnonzero(field.free[field.unknowns].any(axis=0))
    if missing := [AXES[axis] for axis in axes if AXES[axis] not in table.columns]:
        raise InputError(f"{table.name}: it has no column {missing[0]}")
    if "time" in table.columns and len(table.distinct("time")[1]) > 1:
        raise InputError(f"{table.name}: it has several times, and only a static posterior can be scored")
    points = np.zeros((len(table.rows), field.dim))
    points[:, axes] = np.column_stack([_column(table, AXES[axis]) for axis in axes])
    role = next((role for role in ("weights", "log_weights") if role in table.columns), None)
    weights = np.ones(len(points)) if role is None else _column(table, role)
    convert = _from_logarithms if role == "log_weights" else np.asarray
    codes, labels = table.ids("node")
    groups = pd.Series(weights).groupby(np.array(_node_names(labels, field), dtype=object)[codes]).indices
    return {str(name): (points[rows], convert(weights[rows])) for name, rows in groups.items()}


def _column(table: Table, role: str) -> Floats:
    values = read_numbers(table, role)
    if np.isnan(values).any():
        raise table.error(role, np.isnan(values), "is not a number")
    return values


def _from_arrays(found: dict[str, Any], field: Field) -> dict[str, Any]:
    samples, weights, log_weights, nodes = (_pick(found, variable) for variable in _VARIABLES)
    if samples is None:
        raise InputError(f"it needs a variable 'samples', and has {listed(found) or 'none'}")
    if weights is None and log_weights is not None:
        if log_weights.dtype.kind not in "fiu" or not log_weights.size:
            raise InputError("the log weights must be an array of real numbers")
        # Each node's own weights have a scale of their own.
        per_node = log_weights.ndim == samples.ndim - 1 and log_weights.shape == samples.shape[:-1]
        weights = _from_logarithms(log_weights, tuple(range(log_weights.ndim - per_node)))
    if nodes is not None:
        nodes = _node_names((np.ravel(name)[0] if np.size(name) else "" for name in nodes.ravel()), field)
    return by_node(samples, weights, nodes, field)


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

    if raw.startswith(_HDF5_MARK):
        with xarray.open_datatree(io.BytesIO(raw), engine="h5netcdf") as tree:
            data = tree.children.get("posterior", tree).to_dataset().load()
    else:
        data = xarray.load_dataset(io.BytesIO(raw), engine="scipy")
    if "time" in data.dims:
        raise InputError("it has times, and only a static posterior can be scored")
    data = data.transpose(*_DIMENSIONS, missing_dims="ignore") if "node" in data.dims else data
    return {str(name): variable.values for name, variable in data.variables.items()}


_ARRAY_READERS: dict[str, Callable[[bytes], dict[str, Any]]] = {
    ".npz": _read_npz,
    ".mat": _read_matlab,
    ".nc": _read_netcdf,
}
