"""Sites with too few anchors to fix a frame."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_sites import frames, gaussian, write_site
from scipy.spatial.distance import pdist
from scipy.stats import ortho_group

import cooploc
from cooploc.datasets.sites.write import write_site as store_site
from cooploc.models.freedom import Freedom

FLAT = {"N0": (0, 0), "N1": (9.2, 0), "N2": (8.5, 6.8), "N3": (-0.6, 6.1), "N4": (4, 9)}
SOLID = {
    "N0": (0, 0, 0),
    "N1": (8, 0, 0),
    "N2": (7, 6, 0),
    "N3": (1, 5, 4),
    "N4": (4, -2, 5),
    "N5": (3, 3, -3),
}
SIGMA = 0.03


def tables(places, anchors=(), pairs=None):
    nodes, links, truth = frames(places, {}, pairs or list(combinations(places, 2)), SIGMA)
    nodes.loc[~nodes["node"].isin(anchors), nodes.columns[1:]] = np.nan
    return nodes, links, truth


def survey(places, anchors=(), pairs=None, model=None, **options):
    nodes, links, truth = tables(places, anchors, pairs)
    return cooploc.solve(cooploc.site_from_frames(nodes, links, model or gaussian(), truth), **options)


def moved(places, seed=1):
    """The same shape somewhere else, turned and perhaps mirrored."""
    points = np.array(list(places.values()), dtype=float)
    return dict(zip(places, points @ ortho_group.rvs(points.shape[1], random_state=seed) + 50, strict=True))


def assert_at(result, places, within=0.2):
    wanted = np.array(list(places.values()))
    found = result.estimates.set_index("node").loc[list(places), list("xyz"[: wanted.shape[1]])]
    np.testing.assert_allclose(found, wanted, atol=within)


@pytest.mark.parametrize("places", [FLAT, SOLID])
def test_the_shape_has_the_covariance_of_a_free_network_adjustment(places):
    result = survey(moved(places))
    assert_at(result, places)
    assert result.converged and not result.summary["flags"]
    points = np.array(list(places.values()), dtype=float)
    count, dim = points.shape
    assert result.summary["frame"]["nodes"] == list(places)[: dim + 1]
    rigidity = np.zeros((count * (count - 1) // 2, count, dim))
    for row, (a, b) in zip(rigidity, combinations(range(count), 2), strict=True):
        row[a] = (points[a] - points[b]) / np.linalg.norm(points[a] - points[b])
        row[b] = -row[a]
    rigidity = rigidity.reshape(-1, count * dim)
    sd = SIGMA * np.linalg.pinv(rigidity.T @ rigidity, 1e-9).diagonal().reshape(count, dim) ** 0.5
    np.testing.assert_allclose(result.estimates.filter(like="sd_"), sd, rtol=0.12)
    assert result.summary["scores"]["rmse"] < 2 * np.sqrt((sd**2).sum(axis=1).mean())


def test_links_alone_are_a_site_and_its_estimates_are_the_next_sites_nodes(tmp_path):
    (first := tmp_path / "first").mkdir()
    tables(FLAT)[1].to_csv(first / "links.csv", index=False)
    result = cooploc.solve(first, out=tmp_path / "out")
    assert_at(result, FLAT, 0.3)
    assert "N0 is at the origin, N1 lies along +x, N2 is on the +y side" in result.warnings[0]

    _, links, _ = frames(FLAT, {"tag": (3, 4)})
    second = write_site(tmp_path / "second", pd.DataFrame(), links, "[range]\nsigma = 0.03")
    (second / "nodes.csv").write_bytes((tmp_path / "out" / "estimates.csv").read_bytes())
    site = cooploc.load_site(second)
    assert not site.warnings
    np.testing.assert_allclose(site.network.covariances[:5], result.posterior.covariance, rtol=1e-9)
    again = cooploc.load_site(store_site(site, tmp_path / "copy"))
    np.testing.assert_allclose(again.network.covariances, site.network.covariances)
    tag = cooploc.solve(site)
    assert_at(tag, {"tag": (3, 4)}, 0.3)
    assert tag.estimates["sd_x"][0] > 2 * SIGMA  # exact anchors would give less than SIGMA


def test_named_nodes_set_the_frame_and_the_argument_overrides_the_model():
    model = gaussian() | {"frame": {"nodes": ["N1", "N0", "N4"]}}
    assert_at(survey(FLAT, model=model), {name: (9.2 - x, y) for name, (x, y) in FLAT.items()})
    result = survey(FLAT, model=model, frame="N3,N2,N4")
    assert_at(result, {"N3": (0, 0), "N2": (9.13, 0), "N4": (4.81, 2.54)})


def test_a_third_node_in_line_is_passed_over_or_doubted():
    places = {"A": (0, 0), "B": (8, 0), "C": (4, 0.01), "D": (3, 5), "E": (6, -4)}
    assert survey(places).summary["frame"]["nodes"] == ["A", "B", "D"]
    assert "ill-conditioned: C" in survey(places, frame=["A", "B", "C"]).warnings[1]


def test_a_part_that_flips_has_two_modes_and_leaves_the_rest_sharp():
    places = {"P": (12, 1), "Q": (13, 5)} | FLAT
    hinged = [("P", "Q"), *((wing, hinge) for wing in "PQ" for hinge in ("N1", "N2"))]
    result = survey(places, pairs=[*combinations(FLAT, 2), *hinged])
    table = result.estimates.set_index("node")
    assert result.converged and result.summary["flags"]["ambiguous"] == ["P", "Q"]
    assert_at(result, FLAT)
    assert table.loc[list(FLAT), ["sd_x", "sd_y"]].max(axis=None) < 1.5 * SIGMA
    assert table.loc["P", "mode1_weight"] == pytest.approx(0.5, abs=0.08)
    outer = max(table.loc["P", [f"mode{rank}_x", f"mode{rank}_y"]].tolist() for rank in (1, 2))
    assert outer == pytest.approx(places["P"], abs=0.2)


def test_known_heights_keep_the_site_level(tmp_path):
    nodes, links, truth = tables(SOLID)
    area = gaussian(x=[100, 110], y=[100, 110])
    result = cooploc.solve(cooploc.site_from_frames(nodes.assign(z=truth["z"]), links, area), out=tmp_path)
    assert_at(result, SOLID)
    _, links, _ = frames(SOLID, {"tag": (3, 2, 1)})
    site = cooploc.site_from_frames(pd.read_csv(tmp_path / "estimates.csv"), links, gaussian())
    assert site.field().free.tolist() == [[True, True, False]] * 6 + [[True] * 3]
    assert_at(cooploc.solve(site), {"tag": (3, 2, 1)})


@pytest.mark.parametrize(("places", "count"), [(FLAT, 1), (FLAT, 2), (SOLID, 1), (SOLID, 2), (SOLID, 3)])
def test_too_few_anchors_keep_their_places_and_get_rows(places, count, tmp_path):
    places = {name: np.add(place, 20.0) for name, place in places.items()}
    result = survey(places, list(places)[:count], out=tmp_path)
    assert_at(result, places, 0.25)
    assert result.converged and not result.summary["flags"] and "self-survey" in result.warnings[0]
    assert result.summary["scores"]["rmse"] < 0.2
    assert list(cooploc.load_result(tmp_path).estimates["node"]) == list(result.estimates["node"])


def test_an_area_on_one_side_of_two_anchors_fixes_the_frame():
    below = {name: (x, -y) for name, (x, y) in FLAT.items()}
    result = survey(below, ["N0", "N1"], model=gaussian(x=[-2, 11], y=[-11, 1]))
    assert_at(result, dict(list(below.items())[2:]))
    assert result.summary["frame"] is None and not result.warnings


def test_nodes_apart_from_the_network_are_flagged_and_do_not_disturb_it():
    places = {"X": (1, 1), "Y": (3, 1)} | FLAT
    result = survey(places, pairs=[("X", "Y"), *combinations(FLAT, 2)])
    assert_at(result, FLAT)
    assert result.summary["flags"]["unanchored"] == ["X", "Y"]


@pytest.mark.parametrize(
    ("column", "heading", "turning", "mirrors"),
    [
        ("azimuth", 0.0, 0, False),
        ("azimuth", np.nan, 2, False),
        ("elevation", 0, 2, True),
        ("rss", 0, 3, True),
    ],
)
def test_the_kinds_of_reading_decide_what_is_free(column, heading, turning, mirrors):
    nodes, links, _ = tables(SOLID)
    site = cooploc.site_from_frames(nodes.assign(heading=heading), links.assign(**{column: -30.0}))
    freedom = site.field(survey=True).freedom
    assert (len(freedom.basis), freedom.mirrors, freedom.shifts.all()) == (turning, mirrors, True)


@pytest.mark.parametrize("headed", [False, True])
def test_azimuths_keep_the_handedness_and_a_known_heading_the_direction(headed):
    # Clockwise, so that a frame with the third node on the +y side would be a mirror image.
    places = {name: np.array([x, -y]) for name, (x, y) in FLAT.items()}
    turn = np.array([[0.0, 1.0], [-1.0, 0.0]])
    real = {name: place @ turn + 30 for name, place in places.items()}
    nodes, links, truth = tables(real)
    facing = {"N0": 120.0, "N2": 300.0}
    angles = [
        (a, b, np.degrees(np.arctan2(*(real[b] - real[a])[::-1])) - heading)
        for a, heading in facing.items()
        for b in real
        if b != a
    ]
    links = pd.concat([links, pd.DataFrame(angles, columns=["a", "b", "azimuth"])])
    nodes["heading"] = nodes["node"].map({"N0": facing["N0"]} if headed else {})
    model = gaussian() | {"azimuth": {"noise": "gaussian", "sigma": 1.0}}
    result = cooploc.solve(cooploc.site_from_frames(nodes, links, model, truth))
    assert_at(result, {name: place @ turn for name, place in places.items()} if headed else places)
    assert (
        result.converged and "mirrored" not in result.warnings[0] and result.summary["scores"]["rmse"] < 0.2
    )
    heading = next(each for each in result.summary["headings"] if each["node"] == "N2")
    assert heading["heading"] == pytest.approx(300 if headed else 210, abs=2) and heading["sd"] < 1.5


def test_what_cannot_be_surveyed_is_refused_with_the_cause():
    nodes, links, _ = tables(FLAT)
    for unfit in (links[links["a"] == "N0"], links[["a", "b"]].assign(rss=-60)):
        with pytest.raises(cooploc.InputError, match=r"needs nodes\.csv.*loops and tell lengths"):
            cooploc.site_from_frames(None, unfit)
    site = cooploc.site_from_frames(nodes, links)
    with pytest.raises(cooploc.InputError, match="auto or mcmc"):
        cooploc.solve(site, "nbp")
    for frame, cause in {
        "N0,N9": "no node of the site",
        "N0,N1,N0": "twice",
        "a,b,c,d,e": "up to four",
    }.items():
        with pytest.raises(cooploc.InputError, match=cause):
            cooploc.solve(site, frame=frame)


@settings(max_examples=30, deadline=None)
@given(st.integers(2, 3), st.integers(4, 12), st.integers(0, 2**16), st.booleans())
def test_fitting_undoes_a_rigid_motion_and_mirrors_only_if_it_may(dim, count, seed, mirrors):
    target = np.random.default_rng(seed).normal(size=(count, dim))
    turn, nodes = ortho_group.rvs(dim, random_state=seed), np.arange(count)
    freedom = Freedom(nodes, np.ones(dim, dtype=bool), np.zeros(dim), np.eye(dim), True)
    fitted = replace(freedom, mirrors=mirrors).fitted(target @ turn + 7, target, nodes)
    np.testing.assert_allclose(pdist(fitted), pdist(target))
    assert np.allclose(fitted, target) == (mirrors or np.linalg.det(turn) > 0)
