"""Where downloads and reference posteriors are kept between runs."""

import os
from pathlib import Path

from platformdirs import user_cache_path


def cache_folder() -> Path:
    """`COOPLOC_CACHE` if it is set, else the operating system's cache. The folder may not exist yet."""
    chosen = os.environ.get("COOPLOC_CACHE")
    return Path(chosen).expanduser() if chosen else user_cache_path("cooploc")
