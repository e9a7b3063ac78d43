"""One look for all of matplotlib's figures.

    figure, axes = new_figure(1, 2)     # axes is always (row, column)
    axes[0, 0].plot(x, y, color=COLOURS[0])
    page.figure(figure, name="errors")

Nothing here uses pyplot. Text is drawn as it is and never as mathtext, since much of it is users' own:
write symbols in Unicode.
"""

import io
import warnings
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.text import Text
from matplotlib.ticker import LogFormatter, LogFormatterMathtext

from cooploc.reports.pages.colours import COLOURS, FAINT, GREY, INK
from cooploc.reports.text import printable

_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.limits": (-5, 9),
    "grid.color": FAINT,
    "grid.linewidth": 0.6,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "text.parse_math": False,
    "text.usetex": False,
    "pdf.fonttype": 42,  # TrueType, which publishers ask for
    "svg.hashsalt": "cooploc",  # the same figure gives the same file
}
_UNDATED: dict[str, dict[str, Any]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
# For artists marked `rasterized`.
_DOTS_PER_INCH = 170


class _PlainLogFormatter(LogFormatter):
    """Labels the same ticks as matplotlib does, as 0.01 where it would use mathtext."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def new_figure(
    rows: int = 1, columns: int = 1, panel: tuple[float, float] = (4.2, 3.2), **subplots: Any
) -> tuple[Figure, Any]:
    """A figure and its (row, column) array of axes. `panel` is the size of each, in inches."""
    with mpl.rc_context(_STYLE):
        figure = Figure(figsize=(panel[0] * columns, panel[1] * rows), layout="constrained")
        return figure, figure.subplots(rows, columns, squeeze=False, **subplots)


def render(figure: Figure, kind: str, svg_fonts: str) -> bytes:
    content = io.BytesIO()
    with mpl.rc_context(_STYLE | {"svg.fonttype": svg_fonts}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        _keep_text_plain(figure)
        figure.savefig(content, format=kind, dpi=_DOTS_PER_INCH, metadata=_UNDATED.get(kind))
    return content.getvalue()


def _keep_text_plain(figure: Figure) -> None:
    for axes in figure.axes:
        axes.title.set_fontsize(10.5)
        for axis in (axes.xaxis, axes.yaxis):
            if isinstance(axis.get_major_formatter(), LogFormatterMathtext):
                axis.set_major_formatter(_PlainLogFormatter())
            if isinstance(axis.get_minor_formatter(), LogFormatterMathtext):
                axis.set_minor_formatter(_PlainLogFormatter())
    for text in figure.findobj(Text):
        text.set(text=printable(text.get_text()), parse_math=False, usetex=False)
