"""Which files in a folder belong to the result that it holds, and so go when another takes its place."""

import json
import zlib
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

SUMMARY = "summary.json"
# The key of the summary that lists the other files, each with its checksum.
LISTING = "files"
_RELEASED_CHARTS = (
    "example",
    "accuracy",
    "best-rho",
    "costs",
    "coverage",
    "error",
    "error-cdf",
    "kl",
    "noise",
    "rho",
)


def file_checksum(path: Path) -> str:
    crc = 0
    with open(path, "rb") as file:
        while block := file.read(1 << 20):
            crc = zlib.crc32(block, crc)
    return f"{crc:08x}"


def stale_files(folder: Path, names: list[str], inputs: Iterable[str | PathLike[str]]) -> list[str]:
    """The files of the folder's present result that `names` do not replace. An edited one is the user's."""
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
        listing = dict(summary[LISTING]) if LISTING in summary else dict.fromkeys(_unlisted_files(summary))
    except (OSError, ValueError, TypeError):
        return []
    spared = {Path(source).expanduser().resolve() for source in inputs}
    # Only files that are really here count, wherever an edited listing or a link may point.
    present = (path for pattern in ("*", "figures/*") for path in folder.glob(pattern) if path.is_file())
    return [
        name
        for path in present
        if (name := path.relative_to(folder).as_posix()) in listing.keys() - set(names)
        and path.resolve() == folder.resolve() / name
        and path.resolve() not in spared
        and listing[name] in (None, file_checksum(path))
    ]


def _unlisted_files(summary: dict[str, Any]) -> list[str]:
    """What the first release, whose summaries have no listing, wrote beside this one."""
    if "cooploc" not in dict(summary).get("versions", ()):
        return []
    tables, figures = ["scores"], []
    if "draws_checksum" in summary:
        return ["estimates.csv", "posterior.nc"]
    if "references" in summary:
        tables += ["node_scores"]
        figures = ["divergence", "network", *(f"beliefs-{number}" for number in range(1, 10))]
    elif "scenario" in summary:
        tables += ["node_scores", "coverage", "ranks", "error_split", "failures"]
        figures = ["coverage", "ranks", "error-split"]
    elif "setups" in summary:
        tables = ["claims", "measurements", "failures", *summary["setups"]]
        figures = [f"{setup}-{chart}" for setup in summary["setups"] for chart in _RELEASED_CHARTS]
    names = [f"{table}.csv" for table in tables] + ["claims.md"] * ("setups" in summary)
    return names + [f"figures/{figure}.{kind}" for figure in figures for kind in ("svg", "pdf")]
