"""What a result holds, and its folder of files."""

import base64
import csv
import json
import os
import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from made_draws import field_for
from made_sites import ANCHORS, frames, gaussian, make_site, scattered
from scipy import stats

import cooploc
from cooploc.datasets.scenarios import draw_scenario
from cooploc.inference.methods import Run
from cooploc.reports.diagnosis.modes import find_shapes
from cooploc.reports.results.accuracy import coverage_interval, measure
from cooploc.reports.results.result import FILES

NAMES = ["007", "NA", "=cmd|x", "<script>alert(1)</script>", "$\\frac$ [bold]\x1b[2J", '楼,"1"']


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    site = make_site(ANCHORS, dict(zip(NAMES, scattered(len(NAMES)).values(), strict=True)), gaussian())
    folder = tmp_path_factory.mktemp("result")
    return cooploc.solve(site, "laplace", draws=400, seed=1000, out=folder), folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def copy_of(folder, target):
    for name, content in contents(folder).items():
        (target / name).write_bytes(content)
    return target


def test_a_stored_result_opens_whole(saved):
    result, folder = saved
    assert set(contents(folder)) == set(FILES)
    loaded = cooploc.load_result(folder)
    pd.testing.assert_frame_equal(loaded.estimates, result.estimates)
    assert loaded.summary == result.summary and loaded.html() == result.html()
    assert loaded.posterior.nodes == tuple(NAMES)
    assert np.array_equal(loaded.posterior.draws, result.posterior.draws)


def test_the_summary_is_strict_json_and_names_the_defaults(saved):
    summary = json.loads((saved[1] / "summary.json").read_text(), parse_constant=pytest.fail)
    assert (summary["method"], summary["options"], summary["seed"]) == ("laplace", {"draws": 400}, 1000)
    assert summary["defaults"] == ["area.x", "area.y"] and summary["learned"] == {}
    assert summary["model"]["range"] == {"noise": "gaussian", "sigma": 0.03, "offset": 0.0}
    assert summary["converged"] is True and summary["seconds"] > 0 and "cooploc" in summary["versions"]


def test_arviz_opens_the_posterior(saved):
    import arviz

    result, folder = saved
    for opened in (arviz.from_netcdf(folder / "posterior.nc"), result.to_arviz()):
        position = opened.posterior["position"]
        assert position.dims == ("chain", "draw", "node", "axis")
        assert opened.posterior.attrs["draws"] == "joint" and opened.posterior.attrs["converged"] == 1
        assert float(position.sel(node="007", axis="y").mean()) == pytest.approx(result.estimates["y"][0])


def test_names_stay_text_in_the_spreadsheet_the_page_and_its_figures(saved):
    result, folder = saved
    with open(folder / "estimates.csv", encoding="utf-8", newline="") as file:
        assert [row["node"] for row in csv.DictReader(file)] == ["007", "NA", "'=cmd|x", *NAMES[3:]]
    page = result.html()
    assert page.count("<script") == 1 and "\x1b" not in page and "&lt;script&gt;" in page
    assert not re.search(r'(src|href)="(?!data:|#)', page.partition("<body>")[2])
    figure = ElementTree.fromstring(base64.b64decode(re.search(r"xml;base64,([^\"]+)", page)[1]))
    assert any(text.startswith("$\\frac$") for text in figure.itertext())


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        (
            "summary.json",
            lambda text: text.replace(b'"format_version": 1', b'"format_version": 3'),
            "newer format 3",
        ),
        ("summary.json", lambda text: text.replace(b'checksum": "', b'checksum": "0'), "different runs"),
        ("summary.json", lambda text: b"[]", "damaged"),
        ("posterior.nc", lambda text: text[:500], "damaged"),
        ("estimates.csv", lambda text: text[: text.index(b"\nNA")], "does not match"),
    ],
)
def test_a_newer_or_damaged_result_is_refused(saved, tmp_path, name, damage, message):
    path = copy_of(saved[1], tmp_path) / name
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(cooploc.InputError, match=message):
        cooploc.load_result(tmp_path)


@pytest.mark.parametrize("survivors", range(len(FILES)))
def test_an_interrupt_while_files_are_replaced_puts_the_old_ones_back(
    saved, tmp_path, monkeypatch, survivors
):
    for name in (*FILES[1:], "links.csv"):
        (tmp_path / name).write_text(f"old {name}")
    before, move, calls = contents(tmp_path), os.replace, iter(range(100))

    def interrupted(source, target):
        if next(calls) == survivors:
            raise KeyboardInterrupt
        move(source, target)

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        saved[0].save(tmp_path)
    assert contents(tmp_path) == before


def test_gps_results_come_in_metres_and_degrees():
    from pyproj import Geod

    places = {"A": (46.0, 11.0), "B": (46.0003, 11.0001), "C": (46.0001, 11.0005), "tag": (46.00012, 11.0002)}
    nodes = pd.DataFrame([(name, *places[name]) for name in "ABC"], columns=["node", "lat", "lon"])
    ranges = [Geod(ellps="WGS84").inv(*places[name][::-1], *places["tag"][::-1])[2] for name in "ABC"]
    links = pd.DataFrame({"a": list("ABC"), "b": "tag", "range": ranges})
    result = cooploc.solve(cooploc.site_from_frames(nodes, links, gaussian()), "laplace")
    row = result.estimates.iloc[0]
    assert (row["lat"], row["lon"]) == pytest.approx(places["tag"], abs=1e-7)
    from_origin = Geod(ellps="WGS84").inv(*result.summary["origin"][::-1], *places["tag"][::-1])[2]
    assert np.hypot(row["x"], row["y"]) == pytest.approx(from_origin, abs=0.01)


def test_a_dated_track_keeps_its_times_and_is_scored_step_by_step(tmp_path, monkeypatch):
    site = replace(draw_scenario("walk20", 1000, steps=3, nodes=6), dated=True)
    field = site.field()
    draws = np.random.default_rng(1000).normal(
        site.truth.positions[:, :2] + [0.3, 0.4], 0.3, (1, 500, 3, 2, 2)
    )
    posterior = cooploc.Posterior(("1", "2"), draws, True, True, times=site.truth.times)
    monkeypatch.setattr("cooploc.workflows.solve.solve_network", lambda *_: Run(posterior, field, 1.0))
    result = cooploc.solve(site)
    assert result.summary["scores"]["rmse"] == pytest.approx(0.5, abs=0.03)
    readings = site.network.readings["range"]
    heard = [(readings.pairs[readings.times == time] == node).sum() for time in range(3) for node in range(2)]
    assert result.estimates["links"].tolist() == heard
    result.save(tmp_path)
    loaded = cooploc.load_result(tmp_path)
    pd.testing.assert_frame_equal(loaded.estimates, result.estimates)
    assert loaded.estimates["time"].iloc[-1] == pd.Timestamp("1970-01-01 00:00:02", tz="UTC")
    assert loaded.to_arviz().posterior["position"].dims == ("chain", "draw", "time", "node", "axis")


def test_a_partial_truth_scores_only_its_nodes():
    nodes, links, truth = frames(ANCHORS, scattered(3))
    site = cooploc.site_from_frames(nodes, links, gaussian(), truth[truth["node"] == "t1"])
    result = cooploc.solve(site, "laplace", draws=200)
    error = np.linalg.norm(result.estimates.loc[1, ["x", "y"]].to_numpy(float) - scattered(3)["t1"])
    assert result.summary["scores"]["nodes"] == 1 and result.summary["scores"]["rmse"] == pytest.approx(error)


def test_regions_of_a_large_result_match_the_gaussian_formulas():
    rng, sd = np.random.default_rng(1000), np.array([0.1, 0.4, 0.0])
    centre = np.array([5e5, 5e6, 1.3])
    draws = rng.normal(centre, sd, (1, 1000, 300, 3))
    draws[0, :500, 0, 0] += 9.0  # two modes, with twice the area of one
    posterior = cooploc.Posterior(tuple(map(str, range(300))), draws, True, True)
    errors = rng.normal(0, sd, (300, 3))
    field = field_for(draws[0], sd > 0)
    scores = measure(posterior, find_shapes(draws[0], np.zeros(300)), centre + errors, field)
    area = np.pi * stats.chi2.ppf(0.9, 2) * 0.1 * 0.4
    assert scores.median_size == pytest.approx(area, rel=0.02)
    assert scores.sizes[0] == pytest.approx(2 * area, rel=0.2)
    levels = stats.chi2.cdf(((errors[:, :2] / sd[:2]) ** 2).sum(axis=1), 2)
    assert np.abs(scores.levels - levels)[1:].mean() < 0.03


@pytest.mark.parametrize("inside", [0, 19, 40])
def test_the_coverage_interval_is_the_exact_binomial_one(inside):
    assert coverage_interval(inside / 40, 40) == pytest.approx(stats.binomtest(inside, 40).proportion_ci())
