"""Drawings, read back as XML."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cooploc.reports.pages.drawing import Drawing, Panel
from cooploc.reports.pages.svg import as_svg


def parsed(panel):
    return ElementTree.fromstring(as_svg(Drawing([panel], (600, 400))))


def places(root, colour):
    steps = " ".join(each.get("d") for each in root.iter() if each.get("stroke") == colour)
    return np.array(re.findall(r"M([\d.-]+) ([\d.-]+)", steps), dtype=float)


@given(st.text())
def test_any_text_stays_text(text):
    panel = Panel(text, text, text, rows=[text])
    panel.markers(np.zeros((1, 2)), "red", label=text)
    panel.names([text], np.zeros((1, 2)))
    assert {each.tag.partition("}")[2] for each in parsed(panel).iter()} <= {"svg", "g", "path", "text"}


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (5e6, 0.01), (-300, 1e4)])
def test_a_map_is_to_scale_and_its_ticks_tell_the_truth(origin, unit):
    panel = Panel("", "", to_scale=True)
    for colour, place in {"red": (0, 0), "green": (10, 0), "blue": (0, 10)}.items():
        panel.markers(origin + unit * np.array([place, (np.nan, 1)]), colour)
    root = parsed(panel)
    (red,), (green,), (blue,) = (places(root, colour) for colour in ("red", "green", "blue"))
    side = green[0] - red[0]
    assert side > 250 and red[1] - blue[1] == pytest.approx(side, abs=0.2) and blue[1] > 0
    ticks = [each for each in root.iter() if each.get("text-anchor") == "middle"]
    assert len(ticks) > 2
    for tick in ticks:
        value = (float(tick.text.replace("−", "-")) - origin) / unit
        assert float(tick.get("x")) == pytest.approx(red[0] + side * value / 10, abs=0.3)


def test_a_line_breaks_where_a_point_is_missing():
    panel = Panel("", "")
    panel.lines(np.array([[[0, 0], [1, 1], [np.nan, 2], [3, 3], [4, 4]]]), "red")
    assert len(places(parsed(panel), "red")) == 2
