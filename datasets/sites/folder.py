"""Reading a site from a folder, or from one workbook with a sheet for each table."""

from pathlib import Path

from cooploc.datasets.sites.assemble import assemble_site
from cooploc.datasets.sites.links import LINKS
from cooploc.datasets.sites.matrices import links_from_sheet
from cooploc.datasets.sites.model_file import read_model
from cooploc.datasets.sites.places import PLACES
from cooploc.datasets.sites.site import Site
from cooploc.datasets.tables import limits
from cooploc.datasets.tables.columns import table_from_sheet
from cooploc.datasets.tables.sheets import Sheet, read_sheet, read_workbook
from cooploc.datasets.tables.text import listed, read_bytes
from cooploc.models.errors import InputError
from cooploc.models.model import Model

# Each table's usual name, then others that are tried where it is absent.
TITLES = {"nodes": ("nodes", "anchors"), "links": ("links", "edges"), "truth": ("truth",)}
# Windows hides a file's ending, so people add a second one.
_TABLE_ENDINGS = (".csv", ".tsv", ".xlsx", ".txt", ".csv.csv", ".csv.txt")
_MODEL_NAMES = ("model.toml", "model.toml.txt")


def site_files(folder: Path) -> dict[str, Path]:
    """The files of a folder that a site is read from, by what they hold. Letter case does not matter."""
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder}: cannot be read ({error.strerror})") from None
    choices = {
        part: [[title + ending for ending in _TABLE_ENDINGS] for title in titles]
        for part, titles in TITLES.items()
    }
    files = {}
    for part, groups in {**choices, "model": [list(_MODEL_NAMES)]}.items():
        for names in groups:
            found = [path for path in paths if path.name.lower() in names]
            if len(found) > 1:
                raise InputError(
                    f"{folder}: {listed(path.name for path in found)} could each hold the {part}; keep one"
                )
            if found:
                files[part] = found[0]
                break
    return files


def read_folder(folder: Path) -> Site:
    files = site_files(folder)
    if "links" not in files:
        missing = [f"{part}.csv" for part in ("nodes", "links") if part not in files]
        present = listed((path.name for path in sorted(folder.iterdir())), 8) or "nothing"
        raise InputError(f"{folder}: a site needs {' and '.join(missing)}, and this folder holds {present}")
    warnings: list[str] = []
    if "model" not in files:
        strays = [
            path.name
            for path in sorted(folder.iterdir())
            if path.suffix.lower() == ".toml" or path.stem.lower() == "model"
        ]
        warnings += [f"{name}: it was not read; a model file must be named model.toml" for name in strays[:1]]
    model = read_model(files["model"]) if "model" in files else Model()
    sheets = {
        part: read_sheet(
            files[part], (LINKS if part == "links" else PLACES).is_header, TITLES[part], warnings
        )
        for part in TITLES
        if part in files
    }
    return _site(folder.resolve().name, sheets, model, warnings)


def read_book(path: Path) -> Site:
    """A workbook with sheets named nodes, links and perhaps truth. A model.toml beside it applies."""
    book = read_workbook(read_bytes(path, limits.MAX_TABLE_BYTES), path.name)
    sheets = {part: book[title] for part, titles in TITLES.items() for title in titles[::-1] if title in book}
    if not {"nodes", "links"} <= set(sheets):
        raise InputError(
            f"{path.name}: a site in one workbook needs sheets named nodes and links, not {listed(book)}"
        )
    model = path.with_name(_MODEL_NAMES[0])
    return _site(path.stem, sheets, read_model(model) if model.exists() else Model(), [])


def _site(name: str, sheets: dict[str, Sheet], model: Model, warnings: list[str]) -> Site:
    nodes = table_from_sheet(sheets["nodes"], PLACES, warnings) if "nodes" in sheets else None
    links = links_from_sheet(sheets["links"], nodes.ids("node")[1] if nodes else [], warnings)
    truth = table_from_sheet(sheets["truth"], PLACES, warnings) if "truth" in sheets else None
    return assemble_site(name, nodes, links, truth, model, warnings)
