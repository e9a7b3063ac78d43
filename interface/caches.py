"""A place for caches where the home folder cannot be written to, as in many containers and batch jobs."""

import atexit
import os
import shutil
import stat
import tempfile
from contextlib import suppress
from pathlib import Path


def redirect_caches() -> None:
    """PyTensor and ArviZ cannot even be imported without a cache, so this must come before they are."""
    if os.name != "posix" or os.access(os.path.expanduser("~"), os.W_OK):
        return
    with suppress(OSError):  # without a temporary folder either, what needs no cache still runs
        folder = _private_folder()
        for variable, name in (("XDG_CACHE_HOME", ""), ("MPLCONFIGDIR", "matplotlib")):
            os.environ.setdefault(variable, str(folder / name))
        if not os.access(Path(__file__).parent, os.W_OK):
            os.environ.setdefault("NUMBA_CACHE_DIR", str(folder / "kernels"))
        if "compiledir" not in (flags := os.environ.get("PYTENSOR_FLAGS", "")):
            os.environ["PYTENSOR_FLAGS"] = f"base_compiledir='{folder / 'pytensor'}',{flags}".rstrip(",")


def _private_folder() -> Path:
    """The same one for every run. Caches hold code, so it is used only if nobody else can write to it."""
    folder = Path(tempfile.gettempdir(), f"cooploc-{os.getuid()}")
    with suppress(FileExistsError):
        folder.mkdir(0o700)
    found = folder.lstat()
    if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o077:
        return folder
    folder = Path(tempfile.mkdtemp(prefix="cooploc-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
