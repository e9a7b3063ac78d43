"""A node that moves in a log without [motion]."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_sites import ANCHORS

import cooploc
from cooploc.reports.diagnosis.drift import moving_nodes

NODES = pd.DataFrame(
    [(name, *place, 0) for name, place in ANCHORS.items()], columns=["node", "x", "y", "heading"]
)
READINGS = {
    "range": lambda gap, rng: np.hypot(*gap.T) + rng.normal(0, 0.05, len(gap)),
    "rss": lambda gap, rng: np.round(-40 - 25 * np.log10(np.hypot(*gap.T)) + rng.normal(0, 3, len(gap))),
    "azimuth": lambda gap, rng: np.degrees(np.arctan2(*gap.T[::-1])) + rng.normal(0, 2, len(gap)),
}


def log(paths, kind="range", seed=0):
    """Each tag's readings from the anchors and from the earlier tags, in the order of time."""
    rng, places, tables = np.random.default_rng(seed), dict(ANCHORS), []
    for tag, path in paths.items():
        for other, place in places.items():
            values = READINGS[kind](path - np.array(place), rng)
            tables.append(pd.DataFrame({"time": np.arange(len(path)), "a": other, "b": tag, kind: values}))
        places[tag] = path
    return pd.concat(tables).sort_values("time", kind="stable").reset_index(drop=True)


def moving(links):
    site = cooploc.site_from_frames(NODES, links)
    field = site.field()
    return [field.names[node] for node in field.unknowns[moving_nodes(field, field, site.network.readings)]]


def still(count, place=(6, 5)):
    return np.tile(place, (count, 1))


def test_only_the_tag_that_walks_is_flagged_and_the_advice_names_motion():
    links = log({"rests": still(30), "walks": np.linspace((3, 2), (5, 3.5), 30)})
    result = cooploc.solve(cooploc.site_from_frames(NODES, links), "laplace")
    assert result.summary["flags"]["moving"] == ["walks"]
    assert any("walks flagged moving" in each and "empty [motion]" in each for each in result.warnings)
    assert result.shown()[-1].startswith("MOVING")


@pytest.mark.parametrize("kind", READINGS)
def test_laps_are_noticed_in_any_kind_and_any_order_of_rows(kind):
    turns = np.linspace(0, 6 * np.pi, 150)
    links = log({"tag": 5 + 5 * np.column_stack([np.cos(turns), np.sin(turns)])}, kind)
    assert moving(links.sample(frac=1, random_state=0)) == moving(links.drop(columns="time")) == ["tag"]


def test_a_short_log_and_a_late_start_are_noticed():
    assert moving(log({"tag": np.linspace((2, 2), (6, 4), 6)})) == ["tag"]
    assert moving(log({"tag": np.vstack([still(170), np.linspace((6, 5), (3, 3), 30)])})) == ["tag"]


@given(st.integers(0, 1000), st.integers(5, 300), st.sampled_from(list(READINGS)))
def test_scatter_wild_readings_and_one_blocked_path_are_no_motion(seed, count, kind):
    # From B the tag lies at half a turn, where angles wrap.
    links, rng = log({"tag": still(count, (6, 1))}, kind, seed), np.random.default_rng(seed)
    links[kind] += 10 * (rng.random(len(links)) < 0.1) + 3 * (
        (links["a"] == "A") & (links["time"] > count / 2)
    )
    assert not moving(links)


def test_warming_up_and_rows_sorted_by_range_are_no_motion():
    links = log({"tag": still(100)})
    assert not moving(links.assign(range=links["range"] + 0.0015 * links["time"]))
    noisy = links.assign(range=links["range"] + np.random.default_rng(0).normal(0, 0.5, len(links)))
    assert not moving(noisy.drop(columns="time").sort_values("range"))
