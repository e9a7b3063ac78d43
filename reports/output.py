"""Writing results without ever damaging earlier ones.

    check_output(out, ["scores.csv", "report.html"])    # before the work
    ...
    with output_folder(out) as folder:
        write_csv(scores, folder / "scores.csv")

Files are written to a hidden staging folder, and take their places only once all are complete.
Other files in the output folder are never touched.
"""

import json
import math
import os
import platform
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cooploc.datasets.tables.text import guarded
from cooploc.models.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

StrPath = str | os.PathLike[str]

_STAGING_PREFIX = ".cooploc-"
_ALWAYS_USED, _SOMETIMES_USED = ("cooploc", "numpy", "scipy", "numba"), ("pymc", "arviz", "pgmpy")


def check_output(out: StrPath, names: Iterable[str] = (), inputs: Iterable[StrPath] = ()) -> Path:
    """Refuse a folder that cannot take the files `names`, or where one would replace one of `inputs`.

    It leaves nothing behind, not even the folder.
    """
    if not os.fspath(out).strip() or "\0" in os.fspath(out):
        raise InputError("the output folder needs a name")
    folder = Path(out).expanduser()
    with _explained(folder):
        nearest = _nearest_existing(folder)
        if not nearest.is_dir():
            raise InputError(f"cannot write to {folder}: {nearest} is not a folder")
        with tempfile.TemporaryDirectory(prefix=_STAGING_PREFIX, dir=nearest) as probe:
            for part in set(folder.absolute().relative_to(nearest).parts) - {".."}:
                Path(probe, part).mkdir()
        sources = {Path(source).resolve() for source in inputs}
        for name in names:
            if (folder / name).is_dir():
                raise InputError(f"cannot write {folder / name}: a folder has that name")
            if (folder / name).resolve() in sources:
                raise InputError(f"cannot write {folder / name}: it is an input; choose another folder")
    return folder


@contextmanager
def output_folder(out: StrPath) -> Iterator[Path]:
    """Yield an empty folder to write in. If the block succeeds, its files and subfolders move to `out`."""
    folder = check_output(out)
    with _explained(folder):
        # On the same file system as the destination, so that moving a file is atomic.
        staging = Path(tempfile.mkdtemp(prefix=_STAGING_PREFIX, dir=_nearest_existing(folder)))
        try:
            (staging / "new").mkdir()
            yield staging / "new"
            _publish(staging, folder)
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def _nearest_existing(folder: Path) -> Path:
    return next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror or error}") from error


def _publish(staging: Path, folder: Path) -> None:
    """Move the staged files into place; after any failure, put back the ones that they replaced."""
    new = staging / "new"
    names = sorted(path.relative_to(new) for path in new.rglob("*") if path.is_file())
    check_output(folder, map(str, names))
    backups = {name: staging / f"old-{index}" for index, name in enumerate(names)}
    for name in names:
        # Else a power cut could leave the new name on a file whose content never reached the disk.
        with open(new / name, "rb+") as file:
            os.fsync(file.fileno())
        if os.path.lexists(folder / name):
            _keep_copy(folder / name, backups[name])
    folder.mkdir(parents=True, exist_ok=True)
    try:
        for name in names:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            os.replace(new / name, folder / name)
    except BaseException:
        for name in (name for name in names if not (new / name).exists()):
            if os.path.lexists(backups[name]):
                os.replace(backups[name], folder / name)
            else:
                (folder / name).unlink()
        raise


def _keep_copy(path: Path, backup: Path) -> None:
    try:
        os.link(path, backup, follow_symlinks=False)
    except (OSError, NotImplementedError):
        shutil.copy2(path, backup, follow_symlinks=False)


def _as_text(value: Any) -> Any:
    return guarded(value) if isinstance(value, str) else value


def write_csv(table: "pd.DataFrame", path: Path) -> None:
    """Write a table, without its index, as UTF-8 whose text stays text in a spreadsheet."""
    safe = table.rename(columns=_as_text)
    for column in safe.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]):
        safe[column] = safe[column].astype(object).map(_as_text)
    # With this line ending every Python version quotes a cell that holds either of its characters.
    has_return = any("\r" in cell for cell in safe.to_numpy().flat if isinstance(cell, str))
    ending = "\r\n" if has_return else "\n"
    safe.to_csv(path, index=False, lineterminator=ending, encoding="utf-8", errors="backslashreplace")


def plain(value: Any) -> Any:
    """The value in JSON's own types. NaN and infinities become None, and data frames lists of rows."""
    if hasattr(value, "columns"):
        return plain(value.to_dict("records"))
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(value, str | int):
        return value
    return value.isoformat() if hasattr(value, "isoformat") else str(value)


def versions() -> dict[str, str]:
    """The releases behind a result, for its summary."""
    names = (*_ALWAYS_USED, *(name for name in _SOMETIMES_USED if name in sys.modules))
    return {name: version(name) for name in names} | {"python": platform.python_version()}


def write_json(value: Any, path: Path) -> None:
    """Write strict JSON, which any parser reads."""
    path.write_text(json.dumps(plain(value), indent=2, allow_nan=False) + "\n", encoding="utf-8")
