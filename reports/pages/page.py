"""A self-contained HTML page, built block by block. All text is escaped, and the page runs no script.

page = Page("Scores", subtitle=site.name, warnings=result.warnings)
page.heading("Divergence")
page.table(scores, caption="KL in nats.")
page.figure(figure, "Errors by node.", name="errors")     # also saved as figures/errors.svg and .pdf
"""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2

from cooploc.reports.output import REPORT, Content
from cooploc.reports.pages.svg import Drawing
from cooploc.reports.text import format_value, is_numeric, printable

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# CSS pixels to a figure's inch: its 10-point text is then about as large as the page's.
_PIXELS_PER_INCH = 104
# On a narrow screen a figure shrinks to this share of its size, and then scrolls sideways.
_LEAST_SCALE = 0.55


@dataclass
class Page:
    """Blocks appear in the order that they are added."""

    title: str
    subtitle: str = ""
    warnings: Sequence[str] = ()
    alarms: Sequence[str] = ()  # the reasons to distrust the whole page
    _figures: dict[str, "Figure"] = field(default_factory=dict, init=False, repr=False)
    _blocks: list[dict[str, Any]] = field(default_factory=list, init=False, repr=False)

    def __post_init__(self) -> None:
        for alarm in self.alarms:
            self.warning(alarm, severe=True)
        for warning in self.warnings:
            self.warning(warning)

    def heading(self, text: str, level: int = 2) -> None:
        """Start a section (level 2, listed in the contents) or a subsection (level 3)."""
        self._add("heading", text=text, level=level)

    def text(self, text: str) -> None:
        self._add("text", text=text)

    def note(self, text: str) -> None:
        """Small print, such as credit and terms."""
        self._add("note", text=text)

    def warning(self, text: str, severe: bool = False) -> None:
        """A banner: amber, or red if the results on the page cannot be trusted."""
        self._add("warning", text=text, severe=severe)

    def items(self, items: Sequence[str]) -> None:
        """A bulleted list."""
        self._add("list", entries=list(items))

    def code(self, text: str) -> None:
        self._add("code", text=text)

    def facts(self, facts: Mapping[str, Any]) -> None:
        """A row of headline values, each with its label."""
        self._add("facts", facts={label: format_value(value) for label, value in facts.items()})

    def table(self, table: "pd.DataFrame", caption: str = "", limit: int = 200, folded: bool = False) -> None:
        """The first `limit` rows, without the index. Floats get three digits; text is shown as it is.

        A folded table shows only its caption until it is clicked.
        """
        columns = [[format_value(value) for value in cells] for _, cells in table.head(limit).items()]
        self._add(
            "table",
            header=[str(name) for name in table.columns],
            rows=list(zip(*columns, strict=True)),
            numeric=[is_numeric(cells) for cells in columns],
            total=len(table),
            caption=caption,
            folded=folded,
        )

    def figure(self, figure: "Figure | Drawing", caption: str = "", name: str = "") -> None:
        """A matplotlib figure with a `name` is also among the page's `files`."""
        if isinstance(figure, Drawing):
            svg, width = figure.svg().encode(), figure.width
        else:
            from cooploc.reports.pages.figure_style import render

            # The browser sets the text, so any script shows.
            svg, width = render(figure, "svg", "none"), round(figure.get_figwidth() * _PIXELS_PER_INCH)
            if name:
                figure.set_layout_engine(None)  # it is laid out now, which is most of the work
                self._figures[name] = figure
        source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
        least = round(_LEAST_SCALE * min(width, 1000))
        self._add("figure", source=source, width=width, least=least, caption=caption)

    def html(self) -> str:
        environment = jinja2.Environment(
            loader=jinja2.FileSystemLoader(Path(__file__).parent),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            finalize=lambda value: printable(value) if type(value) is str else value,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        return environment.get_template("page.html").render(
            title=self.title, subtitle=self.subtitle, blocks=self._blocks, version=version("cooploc")
        )

    def files(self) -> dict[str, Content]:
        files: dict[str, Content] = {REPORT: self.html()}
        for name, figure in self._figures.items():
            from cooploc.reports.pages.figure_style import render

            files |= {f"figures/{name}.{kind}": render(figure, kind, "path") for kind in ("svg", "pdf")}
        return files

    def write(self, path: Path) -> None:
        path.write_text(self.html(), encoding="utf-8")

    def _add(self, kind: str, **content: Any) -> None:
        self._blocks.append({"kind": kind, "number": len(self._blocks), **content})
