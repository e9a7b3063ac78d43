"""What every writer of an output folder shares."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cooploc.models.errors import InputError

StrPath = str | os.PathLike[str]

HIDDEN_PREFIX = ".cooploc-"
# The lock is held only while files are put in place, so after this many seconds its holder was killed.
LOCK_PATIENCE = 30.0


@contextmanager
def writing_to(out: StrPath) -> Iterator[Path]:
    """Yield the folder's path, and explain any failure of the file system."""
    if not os.fspath(out).strip() or "\0" in os.fspath(out):
        raise InputError("the output folder needs a name")
    folder = Path(os.path.expanduser(out))
    try:
        yield folder
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror or error}") from error


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """One run at a time. The lock is a folder, since making one is atomic even on network drives."""
    lock, deadline = folder / f"{HIDDEN_PREFIX}lock", time.monotonic() + LOCK_PATIENCE
    while time.monotonic() < deadline:
        with suppress(FileExistsError):
            lock.mkdir()
            break
        time.sleep(0.02)
    try:
        yield
    finally:
        with suppress(OSError):
            lock.rmdir()


def flush_to_disk(path: Path) -> None:
    """Else a power cut could leave a file's new name on content that never reached the disk."""
    with open(path, "rb+") as file:
        os.fsync(file.fileno())
