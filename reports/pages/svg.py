"""Plots written as SVG directly, since importing matplotlib alone takes longer than a small solve.

    panel = Panel("x (m)", "y (m)", to_scale=True)
    panel.markers(places, INK, "triangle", label="anchor")
    page.figure(Drawing([panel], (700, 600)))

Marks are painted in the order that they are added. Sizes are in pixels, and all text is escaped.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from html import escape

import numpy as np

from cooploc.models.arrays import Floats
from cooploc.reports.pages.colours import FAINT, GREY, INK, RED
from cooploc.reports.pages.outlines import Outline, open_corners
from cooploc.reports.text import printable, shortened

ToPixels = Callable[[Floats], Floats]

# Paths from a marker's centre, for a radius r and a diameter d.
_MARKERS = {
    "dot": "h0",
    "cross": "m-{r} -{r}l{d} {d}m0 -{d}l-{d} {d}",
    "plus": "m-{r} 0h{d}m-{r} -{r}v{d}",
    "triangle": "m0 -{r}l{r} {d}h-{d}z",
    "ring": "m-{r} 0a{r} {r} 0 1 0 {d} 0a{r} {r} 0 1 0 -{d} 0",
}
# The mean width of a character, and the height of a line of text.
_LETTER, _LINE = 6.8, 22


@dataclass
class Panel:
    """One pair of axes, whose limits hold all its marks."""

    x_label: str
    y_label: str
    title: str = ""
    to_scale: bool = False  # a metre is as long on both axes
    rows: Sequence[str] = ()  # names for y = 0, 1, …, in place of numbers
    legend: dict[str, str] = field(default_factory=dict, init=False)  # each label's sample, about the origin
    _marks: list[Callable[[ToPixels], str]] = field(default_factory=list, init=False)
    _points: list[Floats] = field(default_factory=list, init=False)

    def markers(
        self,
        points: Floats,
        colour: str,
        shape: str = "dot",
        size: float = 5,
        opacity: float = 1,
        label: str = "",
    ) -> None:
        def paint(pixels: Floats, size: float = size) -> str:
            # Markers that coincide are painted once, which bounds the size of the file.
            apart = np.unique(np.round(2 * pixels) @ [0.5, 0.5j])
            form = "M%.1f %.1f" + _MARKERS[shape].format(r=size / 2, d=size)
            width = size if shape == "dot" else min(size / 5, 1.8)
            fill = colour if shape == "triangle" else "none"
            return _path(form * len(apart) % tuple(apart.view(float).tolist()), colour, width, opacity, fill)

        points = points[np.isfinite(points).all(axis=1)]
        sample = paint(np.zeros((1, 2)), min(max(size, 6), 14))
        self._add(points, lambda to_pixels: paint(to_pixels(points)), label, sample)

    def lines(
        self,
        lines: Floats,
        colour: str,
        width: float = 1,
        opacity: float = 1,
        dotted: bool = False,
        label: str = "",
    ) -> None:
        """(line, point, 2) polylines, which break where a point is missing."""
        present = np.isfinite(lines).all(axis=2)
        joined = present & np.pad(present, ((0, 0), (1, 0)))[:, :-1]
        form = "".join(np.where(joined, " %.1f %.1f", "M%.1f %.1f")[present].tolist())
        dashes = ' stroke-dasharray="1 3"' * dotted

        def paint(to_pixels: ToPixels) -> str:
            steps = form % tuple(to_pixels(lines[present]).ravel().tolist())
            return _path(steps, colour, width, opacity, more=dashes)

        self._add(lines[present], paint, label, _path("M-9 0H9", colour, max(width, 1.2), more=dashes))

    def regions(
        self,
        outlines: Sequence[Outline],
        colour: str,
        width: float = 1,
        label: str = "",
        opacity: float = 0.25,
    ) -> None:
        """The more deeply the regions overlap, the fainter each is, so that what lies on them still shows."""
        boxes = [np.concatenate(outline) for outline in outlines if outline]
        if boxes and (covered := np.ptp(np.concatenate(boxes), axis=0).prod()):
            depth = sum(np.ptp(each, axis=0).prod() for each in boxes) / covered
            opacity = min(opacity, round(0.5 / max(depth, 1), 3))
            if opacity < 0.04:  # 8-bit colours drift under so many faint layers
                opacity, width = 0, width / 3

        def paint(outline: Outline) -> str:
            steps = "".join(
                f"M{'%.1f %.1f ' * len(ring)}z" % tuple(ring.ravel().tolist()) for ring in outline
            )
            return _path(steps, colour, width, fill=colour, more=f' fill-opacity="{opacity}"')

        self._add(
            np.concatenate([np.empty((0, 2)), *(ring for outline in outlines for ring in outline)]),
            lambda to_pixels: "".join(paint([*map(to_pixels, outline)]) for outline in outlines),
            label,
            paint([np.array([[-9, -5], [9, -5], [9, 5], [-9, 5]])]),
        )

    def names(self, names: Sequence[str], places: Floats) -> None:
        def paint(to_pixels: ToPixels) -> str:
            sides = open_corners(places)
            corners = to_pixels(places) + sides * [6, -9] + [0, 4]
            return "".join(
                _text(shortened(name, 16), x, y, "start" if right else "end", ' font-size="11"')
                for name, (x, y), right in zip(names, corners, sides[:, 0] > 0, strict=True)
            )

        self._add(places, paint)

    def _add(
        self, points: Floats, paint: Callable[[ToPixels], str], label: str = "", sample: str = ""
    ) -> None:
        if len(points):
            self._points.append(points)
            self._marks.append(paint)
            self.legend |= {label: sample} if label else {}

    def extent(self) -> tuple[Floats, Floats]:
        """The middle of the marks, and the width and height that hold them with a margin."""
        points = np.concatenate(self._points or [np.zeros((1, 2))])
        span = np.ptp(points, axis=0)
        least = span.max() / 20 if self.to_scale and span.any() else np.where(span > 0, 0.0, 1.0)
        return points.min(axis=0) + span / 2, 1.12 * np.maximum(span, np.maximum(least, 1e-6))

    def svg(self, width: float, height: float, left: float) -> Iterator[str]:
        top, bottom, right = (
            8 + _LINE * bool(self.title),
            height - _LINE * (1 + bool(self.x_label)),
            width - 16,
        )
        room, (middle, span) = np.array([right - left, bottom - top]), self.extent()
        span = room * (span / room).max() if self.to_scale else span

        def to_pixels(points: Floats) -> Floats:
            return (points - middle) * (room / span) * [1, -1] + [(left + right) / 2, (top + bottom) / 2]

        gap = max(min(room.min() / 4, 90), 4 * _LETTER)
        for value, text in _ticks(middle[0], span[0], room[0] / max(gap, 1.6 * left - 45)):
            x = to_pixels(np.array([value, 0]))[0]
            yield _path(f"M{x:.1f} {top}V{bottom}", FAINT, 0.8) + _text(text, x, bottom + 16)
        named = list(enumerate(self.rows))[:: len(self.rows) // 31 + 1]
        for value, text in named or _ticks(middle[1], span[1], room[1] / gap):
            y = to_pixels(np.array([0, value]))[1]
            yield _path(f"M{left} {y:.1f}H{right}", FAINT, 0.8) + _text(text, left - 6, y + 4, "end")
        yield _path(f"M{left} {top}V{bottom}H{right}", GREY, 1)
        yield _text(self.title, (left + right) / 2, 20, more=' font-size="14"')
        yield _text(self.x_label, (left + right) / 2, height - 7)
        yield _text(self.y_label, -(top + bottom) / 2, 13, more=' transform="rotate(-90)"')
        yield from (paint(to_pixels) for paint in self._marks)

    def margin(self) -> int:
        """The room that the y axis needs for its text."""
        middle, span = self.extent()
        texts = self.rows or [text for _, text in _ticks(middle[1], span[1], 6)]
        return round(34 + _LETTER * max(map(len, texts)))


def share_limits(panels: Sequence[Panel]) -> None:
    points = [each for panel in panels for each in panel._points]
    for panel in panels:
        panel._points = list(points)


@dataclass(frozen=True)
class Drawing:
    """Panels of one `size` in a grid, with one legend below them."""

    panels: Sequence[Panel]
    size: tuple[float, float]
    columns: int = 1
    alarm: str = ""  # above the panels, so that a copy of the figure carries it too

    @property
    def width(self) -> int:
        return round(max(self.size[0] * self.columns, 320))

    def svg(self) -> str:
        width, height = self.size
        top, left = _LINE * bool(self.alarm), max(panel.margin() for panel in self.panels)
        parts = [
            _text(self.alarm, self.width / 2, 16, more=f' font-size="15" font-weight="bold" fill="{RED}"')
        ]
        for index, panel in enumerate(self.panels):
            row, column = divmod(index, self.columns)
            parts.append(_moved("".join(panel.svg(width, height, left)), column * width, top + row * height))
        x, y = left + 9.0, top + (row + 1) * height + 14
        for label, sample in {
            key: each for panel in self.panels for key, each in panel.legend.items()
        }.items():
            room = 44 + _LETTER * len(label)
            x, y = (left + 9.0, y + _LINE) if x + room > self.width + 20 else (x, y)
            parts.append(_moved(sample + _text(label, 15, 4, "start"), x, y))
            x += room
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {self.width} {y + 12:.0f}" fill="{INK}" '
            'font-family="system-ui,sans-serif" font-size="12" fill-rule="evenodd" stroke-linecap="round" '
            f'stroke-linejoin="round">{"".join(parts)}</svg>'
        )


def _ticks(middle: float, span: float, count: float) -> list[tuple[float, str]]:
    """About `count` round values in a range, with their texts."""
    power = math.floor(math.log10(span / count))
    step = min(
        (each * 10.0**power for each in (1, 2, 5, 10)), key=lambda step: abs(math.log(step * count / span))
    )
    decimals = max(-math.floor(math.log10(step) + 1e-9), 0)
    numbers = range(math.ceil((middle - span / 2) / step), math.floor((middle + span / 2) / step) + 1)
    return [(number * step, f"{number * step:.{decimals}f}".replace("-", "−")) for number in numbers]


def _path(
    steps: str, colour: str, width: float, opacity: float = 1, fill: str = "none", more: str = ""
) -> str:
    more += f' opacity="{opacity:.2f}"' * (opacity < 1)
    return f'<path d="{steps}" stroke="{colour}" stroke-width="{width:g}" fill="{fill}"{more}/>'


def _text(text: str, x: float, y: float, anchor: str = "middle", more: str = "") -> str:
    return (
        f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"{more}>{escape(printable(text))}</text>'
        * bool(text)
    )


def _moved(content: str, x: float, y: float) -> str:
    return f'<g transform="translate({x:.0f} {y:.0f})">{content}</g>'
