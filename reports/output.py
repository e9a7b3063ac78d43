"""Writing results without ever damaging earlier ones, or the user's own files.

    check_output(out, ["scores.csv", "report.html"])    # before the work
    ...
    save_files(out, summary, {"scores.csv": table, "report.html": text})

Files are written to a hidden staging folder, and take their places only once all are complete, one run at a
time. summary.json lists them with their checksums, so that the next run can remove exactly those.
"""

import csv
import json
import math
import os
import platform
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from cooploc.datasets.folders import HIDDEN_PREFIX, flush_to_disk, locked, writing_to
from cooploc.datasets.folders import StrPath as StrPath
from cooploc.datasets.tables.text import INNER_FORMULA, escape_formula
from cooploc.models.errors import InputError
from cooploc.reports.stale_files import LISTING, SUMMARY, file_checksum, stale_files

# A table is written as CSV. A function is given the path to write.
Content: TypeAlias = pd.DataFrame | str | bytes | Callable[[Path], None]

REPORT = "report.html"
_LIBRARIES = ("numpy", "scipy", "numba", "pymc", "arviz", "pgmpy")


def check_output(out: StrPath, names: Iterable[str] = (), inputs: Iterable[StrPath] = ()) -> Path:
    """Refuse a folder that cannot take the files `names`, or where one would replace one of `inputs`.

    It leaves nothing behind, not even the folder.
    """
    with writing_to(out) as folder:
        nearest = _nearest_existing(folder)
        if not nearest.is_dir():
            raise InputError(f"cannot write to {folder}: {nearest} is not a folder")
        with tempfile.TemporaryDirectory(prefix=HIDDEN_PREFIX, dir=nearest) as probe:
            for part in set(folder.absolute().relative_to(nearest).parts) - {".."}:
                Path(probe, part).mkdir()
        sources = {Path(source).resolve() for source in inputs}
        for name in names:
            if (folder / name).is_dir():
                raise InputError(f"cannot write {folder / name}: a folder has that name")
            if (folder / name).resolve() in sources:
                raise InputError(f"cannot write {folder / name}: it is an input; choose another folder")
    return folder


def save_files(
    out: StrPath, summary: Mapping[str, Any], files: Mapping[str, Content], inputs: Iterable[StrPath] = ()
) -> None:
    """Replace the result in `out`, but for any of its files that are `inputs`."""
    with writing_to(check_output(out)) as folder:
        # On the same file system as the destination, so that moving a file is atomic.
        staging = Path(tempfile.mkdtemp(prefix=HIDDEN_PREFIX, dir=_nearest_existing(folder)))
        try:
            listing = {name: _write(content, staging / "new" / name) for name, content in files.items()}
            text = json.dumps(plain({**summary, LISTING: listing}), indent=2, allow_nan=False)
            _write(text + "\n", staging / "new" / SUMMARY)
            names = [*listing, SUMMARY]
            check_output(folder, names)
            folder.mkdir(parents=True, exist_ok=True)
            with locked(folder):
                _publish(staging, folder, names, stale_files(folder, names, inputs))
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def _write(content: Content, path: Path) -> str:
    """Returns the file's checksum."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, pd.DataFrame):
        _write_csv(content, path)
    elif callable(content):
        content(path)
    else:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    flush_to_disk(path)
    return file_checksum(path)


def _nearest_existing(folder: Path) -> Path:
    return next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))


def _publish(staging: Path, folder: Path, names: list[str], stale: list[str]) -> None:
    """Move the staged files into place and the stale ones away. After any failure, put everything back."""
    new = staging / "new"
    backups = {name: staging / f"old-{index}" for index, name in enumerate(stale + names)}
    for name, backup in backups.items():
        if os.path.lexists(folder / name):
            _keep_copy(folder / name, backup)
    try:
        for name in stale:
            (folder / name).unlink()
        for name in names:
            (folder / name).parent.mkdir(exist_ok=True)
            os.replace(new / name, folder / name)
    except BaseException:
        for name in (name for name in backups if not (new / name).exists()):
            if os.path.lexists(backups[name]):
                os.replace(backups[name], folder / name)
            else:
                (folder / name).unlink()
        raise
    for emptied in {(folder / name).parent for name in stale} - {folder}:
        with suppress(OSError):
            emptied.rmdir()


def _keep_copy(path: Path, backup: Path) -> None:
    try:
        os.link(path, backup, follow_symlinks=False)
    except (OSError, NotImplementedError):
        shutil.copy2(path, backup, follow_symlinks=False)


def _as_text(value: Any) -> Any:
    return escape_formula(value) if isinstance(value, str) else value


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table, without its index, as UTF-8 whose text stays text in a spreadsheet."""
    safe = table.rename(columns=_as_text)
    for column in safe.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]):
        safe[column] = safe[column].astype(object).map(_as_text)
    texts = {cell for cell in safe.to_numpy().flat if isinstance(cell, str)}
    safe.to_csv(
        path,
        index=False,
        # With this line ending every Python version quotes a cell that holds either of its characters.
        lineterminator="\r\n" if any("\r" in text for text in texts) else "\n",
        quoting=csv.QUOTE_NONNUMERIC if any(map(INNER_FORMULA.search, texts)) else csv.QUOTE_MINIMAL,
        encoding="utf-8",
        errors="backslashreplace",
    )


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


@cache
def own_version() -> str:
    return version("cooploc")


def versions() -> dict[str, str]:
    """The releases behind a result, for its summary."""
    loaded = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    return {"cooploc": own_version(), **loaded, "python": platform.python_version()}
