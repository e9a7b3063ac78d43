"""Sites that trip localization tools, from their readings to the flags."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from made_sites import ANCHORS, frames, gaussian, make_site, scattered

import cooploc
from cooploc.datasets.scenarios import draw_scenario
from cooploc.reports.diagnosis.anchor_faults import find_faults


def flags_of(result):
    return {row.node: set(row.flags.split()) for row in result.estimates.itertuples()}


def suspects(result):
    return {anchor["anchor"] for anchor in result.summary["anchors"] if anchor["suspect"]}


def star(anchors, tags):
    return [(anchor, tag) for anchor in anchors for tag in tags]


def test_a_sound_site_raises_nothing():
    result = cooploc.solve(make_site(ANCHORS, scattered(5), gaussian()))
    assert result.converged and not result.warnings
    assert not result.summary["flags"] and not result.summary["suspect_links"] and not suspects(result)


@pytest.mark.parametrize(
    ("anchors", "place", "image"),
    [
        ({"A": (1, 1, 1), "B": (1, -1, 1), "C": (-1, -1, 1)}, (0, 0, 0), (0, 0, 2)),
        ({"A": (0, 0), "B": (2, 2), "C": (5, 5)}, (1, 3), (3, 1)),
        ({"A": (4,)}, (1,), (7,)),
    ],
)
def test_mirror_solutions_are_both_listed(anchors, place, image):
    result = cooploc.solve(make_site(anchors, {"tag": place}, gaussian(0.02), sigma=0.0))
    modes = result.summary["modes"]
    found = sorted([mode[axis] for axis in "xyz"[: len(place)]] for mode in modes)
    assert np.allclose(
        sorted(found, key=lambda at: np.abs(np.subtract(at, place)).sum()), [place, image], atol=0.02
    )
    # The gates ask for an effective sample of 400, where a weight's standard error is 0.025.
    assert [mode["weight"] for mode in modes] == pytest.approx([0.5, 0.5], abs=0.08)
    assert result.estimates["ambiguous"].all() and "ambiguous" in " ".join(result.warnings)


def test_a_mirror_that_the_method_missed_is_flagged_unless_the_area_rules_it_out():
    anchors, tags = {"A": (0, 0), "B": (4, 0), "C": (9, 0)}, {"s": (2, 3), "t": (6, 4)}

    def one_side(problem, rng):
        return rng.normal([tags[name] for name in problem.nodes], 0.02, (300, 2, 2))

    free = cooploc.solve(make_site(anchors, tags, gaussian()), one_side)
    assert flags_of(free) == {"s": {"ambiguous", "mirror"}, "t": {"ambiguous", "mirror"}}
    walled = cooploc.solve(make_site(anchors, tags, gaussian(x=[0, 9], y=[0, 9])), one_side)
    assert not walled.summary["flags"]


@pytest.mark.parametrize(("first", "flagged"), [("ABC", [False, False]), ("AB", [True, True])])
def test_a_tracked_node_has_a_mirror_only_if_its_past_leaves_one_open(first, flagged):
    anchors, tags = {"A": (0, 0), "B": (9, 0), "C": (4, 8)}, {"tag": (3, 4)}
    nodes, links, _ = frames(anchors, tags, star(first + "AB", tags))
    links["time"] = [0] * len(first) + [1, 1]
    model = gaussian(x=[-9, 9], y=[-9, 9]) | {"motion": {"sigma": 0.2}}
    site = cooploc.site_from_frames(nodes, links, model)
    result = cooploc.solve(site, lambda problem, rng: rng.normal(tags["tag"], 0.03, (300, 1, 2)))
    assert result.estimates["flags"].str.contains("mirror").tolist() == flagged


def test_level_anchors_leave_heights_wide_or_two_sided():
    anchors = {name: (*place, 2.5) for name, place in ANCHORS.items()}
    tags = {"low": (3, 4, 0.5), "level": (7, 5, 2.45), "given": (5, 2, 1.0)}
    nodes, links, _ = frames(anchors, tags, star(anchors, tags))
    nodes.loc[nodes["node"] == "given", "z"] = 1.0
    result = cooploc.solve(cooploc.site_from_frames(nodes, links, gaussian()))
    flags, estimates = flags_of(result), result.estimates.set_index("node")
    assert flags["low"] >= {"weak_height", "ambiguous"} and "weak_height" in flags["level"]
    assert sorted(mode["z"] for mode in result.summary["modes"] if mode["node"] == "low") == pytest.approx(
        [0.5, 4.5], abs=0.15
    )
    assert not flags["given"] and estimates.loc["given", ["z", "sd_z"]].tolist() == [1.0, 0.0]


def test_nodes_with_too_few_links_are_flagged_and_leave_the_others_alone():
    good, model = scattered(2), gaussian(x=[-6, 16], y=[-6, 16])
    weak = {"one": (3, 2), "none": (5, 5), "far1": (6, 6), "far2": (8, 6)}
    pairs = star(ANCHORS, good)
    result = cooploc.solve(
        make_site(ANCHORS, good | weak, model, pairs=[*pairs, ("A", "one"), ("far1", "far2")])
    )
    flags = flags_of(result)
    assert flags["one"] >= {"ring", "few_links"} and "no_links" in flags["none"]
    assert "unanchored" in flags["far1"] & flags["far2"] and not flags["t0"] | flags["t1"]
    estimates = result.estimates.set_index("node")
    assert estimates.loc["none", "sd_x"] == pytest.approx(22 / 12**0.5, rel=0.1)
    alone = cooploc.solve(make_site(ANCHORS, good, model, pairs=pairs)).estimates.set_index("node")
    columns = ["x", "y", "sd_x", "sd_y"]
    assert np.allclose(estimates.loc[list(good), columns], alone[columns], atol=0.005)


@pytest.mark.parametrize(("model", "count"), [(gaussian(), 1), (gaussian(), 6), (None, 3)])
def test_the_misfit_table_points_at_swapped_anchors(model, count):
    nodes, links, _ = frames(ANCHORS, scattered(count))
    nodes["node"] = nodes["node"].replace({"A": "B", "B": "A"})
    result = cooploc.solve(cooploc.site_from_frames(nodes, links, model), budget=0.02, draws=200)
    assert suspects(result) == {anchor["anchor"] for anchor in result.summary["anchors"][:2]} == {"A", "B"}
    assert "look swapped" in " ".join(result.warnings)
    assert all("suspect" in flags for flags in flags_of(result).values())


def test_a_misplaced_anchor_is_found_with_its_true_place():
    nodes, links, _ = frames(ANCHORS, scattered(6))
    nodes.loc[nodes["node"] == "C", "x"] += 3.0
    result = cooploc.solve(cooploc.site_from_frames(nodes, links, gaussian()), "laplace")
    assert suspects(result) == {"C"}
    place = result.summary["anchors"][0]["cause"].split("(")[1].split(")")[0]
    assert [float(value) for value in place.split(",")] == pytest.approx(ANCHORS["C"], abs=0.15)


@pytest.mark.parametrize("scenario", ["rss60", "toa60", "sparse30"])
def test_any_swap_is_found_from_a_useless_estimate_and_none_is_invented(scenario):
    site = draw_scenario(scenario, 1001)
    field, rng = site.field(), np.random.default_rng(1000)
    anchors, sigma = np.flatnonzero(field.is_anchor), np.zeros(len(field.names))
    truth = site.truth.positions[field.unknowns]
    assert not find_faults(field, truth, anchors, sigma)
    for pair in list(combinations(anchors[:4].tolist(), 2))[::2]:
        known = field.known.copy()
        known[list(pair)] = known[list(pair[::-1])]
        faults = find_faults(replace(field, known=known), rng.permutation(truth), anchors, sigma)
        assert pair in [fault.anchors for fault in faults]


def test_an_antenna_delay_is_learned_and_reported():
    result = cooploc.solve(make_site(ANCHORS, scattered(4), offset=0.6), budget=0.1)
    offset = result.summary["learned"]["range"]["offset"]
    assert offset["value"] == pytest.approx(result.summary["model"]["range"]["offset"])
    assert abs(offset["value"] - 0.6) < offset["high"] - offset["low"] < 0.3
    assert all(
        each["low"] < each["value"] < each["high"] for each in result.summary["learned"]["range"].values()
    )
    assert "range.noise" in result.summary["defaults"] and not suspects(result)
    assert "range.offset" in result.html()


def test_a_declared_model_that_leaves_out_the_delay_is_contradicted():
    result = cooploc.solve(make_site(ANCHORS, scattered(4), gaussian(), offset=0.6), "laplace")
    assert "regions are too small" in " ".join(result.warnings) and not suspects(result)
    assert all("suspect" in flags for flags in flags_of(result).values())
    assert "SUSPECT: the estimates of 4 of 4" in result.html()


def test_a_blocked_link_is_the_only_suspect():
    nodes, links, _ = frames(ANCHORS, scattered(5))
    links.loc[(links["a"] == "B") & (links["b"] == "t2"), "range"] += 1.5
    model = cooploc.Model(range=cooploc.NlosRange(0.03))
    result = cooploc.solve(cooploc.site_from_frames(nodes, links, model))
    (link,) = result.summary["suspect_links"]
    assert {link["a"], link["b"]} == {"B", "t2"} and not suspects(result)
    assert link["range"] - link["distance"] == pytest.approx(1.5, abs=0.15)


def test_a_node_outside_the_area_is_flagged():
    site = make_site(ANCHORS, {"out": (9.5, 4.0)}, gaussian(x=[0, 9], y=[0, 9]))
    assert "at_edge" in flags_of(cooploc.solve(site))["out"]
