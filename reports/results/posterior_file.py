"""posterior.nc: a posterior in ArviZ's layout, written and read without importing ArviZ."""

import zlib
from pathlib import Path
from typing import Any, BinaryIO

import h5netcdf
import h5py
import numpy as np

from cooploc.models.arrays import AXES
from cooploc.models.posterior import GridMarginal, Posterior

# With these units, xarray shows the times as dates.
_DATES = "seconds since 1970-01-01 00:00:00"
_GRIDS = "grid_marginals"
# Of all four files, which change together.
FORMAT_VERSION = 1


def checksum(posterior: Posterior) -> str:
    """Ties a summary to its draws, so that files of two runs are not taken for one result."""
    return f"{zlib.crc32(np.ascontiguousarray(posterior.draws, dtype='<f8').data):08x}"


def write_posterior(posterior: Posterior, target: Path | BinaryIO, method: str, dated: bool) -> None:
    draws = posterior.draws
    coordinates: dict[str, Any] = {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}
    if posterior.times is not None:
        coordinates["time"] = np.asarray(posterior.times, dtype=float)
    # HDF5 cannot hold a NUL or half a surrogate pair in its text.
    names = [
        name.encode(errors="backslashreplace").decode().replace("\0", r"\x00") for name in posterior.nodes
    ]
    coordinates |= {
        "node": np.array(names, dtype=object),
        "axis": np.array(AXES[: draws.shape[-1]], dtype=object),
    }
    with h5netcdf.File(target, "w") as file:
        group = file.create_group("posterior")
        group.dimensions = {name: len(values) for name, values in coordinates.items()}
        for name, values in coordinates.items():
            kind = h5py.string_dtype() if values.dtype == object else values.dtype
            group.create_variable(name, (name,), kind, data=values)
        if dated and posterior.times is not None:
            group["time"].attrs["units"] = _DATES
        group.create_variable("position", tuple(coordinates), float, data=draws).attrs["units"] = "m"
        group.attrs.update(
            inference_library="cooploc",
            format_version=FORMAT_VERSION,
            method=method,
            draws="joint" if posterior.joint else "marginal",
            converged=int(posterior.converged),
        )
        if posterior.particles is not None:
            group.attrs["particles"] = posterior.particles
        if posterior.grids is not None:
            _write_grids(file.create_group(_GRIDS), posterior.grids)


def _write_grids(group: Any, grids: tuple[GridMarginal, ...]) -> None:
    """The cells of all nodes one after the other, with the number that each node has."""
    centres = np.concatenate([grid.centres for grid in grids])
    group.dimensions = {"cell": len(centres), "node": len(grids), "axis": centres.shape[1]}
    group.create_variable("centre", ("cell", "axis"), data=centres)
    group.create_variable("mass", ("cell",), data=np.concatenate([grid.mass for grid in grids]))
    group.create_variable("cells", ("node",), data=np.array([len(grid.mass) for grid in grids]))
    group.create_variable("cell_size", ("node", "axis"), data=np.array([grid.cell_size for grid in grids]))


def read_posterior(path: Path) -> Posterior:
    """The posterior without its warnings and diagnostics, which summary.json holds."""
    with h5netcdf.File(path, "r", decode_vlen_strings=True) as file:
        group = file["posterior"]
        return Posterior(
            nodes=tuple(group["node"][:]),
            draws=group["position"][:],
            joint=group.attrs["draws"] == "joint",
            converged=bool(group.attrs["converged"]),
            grids=_read_grids(file[_GRIDS]) if _GRIDS in file.groups else None,
            particles=int(group.attrs["particles"]) if "particles" in group.attrs else None,
            times=group["time"][:] if "time" in group.variables else None,
        )


def _read_grids(group: Any) -> tuple[GridMarginal, ...]:
    cuts = np.cumsum(group["cells"][:])[:-1]
    centres, masses = np.split(group["centre"][:], cuts), np.split(group["mass"][:], cuts)
    return tuple(map(GridMarginal, centres, masses, group["cell_size"][:]))
