"""GeoJSON, measured on the ellipsoid and against the draws."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.path import Path
from pyproj import Geod

import cooploc

EARTH = Geod(ellps="WGS84")


def gps_site(longitude, model=None, times=(0,)):
    """`sure` hears three anchors, `twin` two and so has a mirror image, and `ring` one."""
    offsets = {"A": (0, 0), "B": (40, 0), "C": (10, 35), "sure": (20, 10), "twin": (15, 12), "ring": (10, 20)}
    places = {
        name: EARTH.fwd(longitude, -17.0, np.degrees(np.arctan2(*step)), np.hypot(*step))[:2]
        for name, step in offsets.items()
    }
    pairs = [(a, b) for b, heard in {"sure": "ABC", "twin": "AB", "ring": "C"}.items() for a in heard]
    rows = [(a, b, EARTH.inv(*places[a], *places[b])[2], time) for time in times for a, b in pairs]
    links = pd.DataFrame(rows, columns=["a", "b", "range", "time"])
    nodes = pd.DataFrame([(name, *places[name]) for name in "ABC"], columns=["node", "lon", "lat"])
    noise = {"range": {"noise": "gaussian", "sigma": 0.5}, "area": {"x": [-60, 60], "y": [-60, 60]}}
    return cooploc.site_from_frames(nodes, links, noise | (model or {})), places


def features(text, role):
    return [each for each in json.loads(text)["features"] if each["properties"]["feature"] == role]


@pytest.mark.parametrize("longitude", [11.1, 179.9998])
def test_regions_hold_nine_draws_in_ten_and_points_lie_at_the_modes(longitude, tmp_path):
    site, places = gps_site(longitude)
    result = cooploc.solve(site, out=tmp_path)
    text = (tmp_path / "estimates.geojson").read_text()
    assert cooploc.load_result(tmp_path).geojson() == text
    shapes = {}
    for region in features(text, "region"):
        name, polygons = region["properties"]["node"], region["geometry"]["coordinates"]
        draws = site.frame.to_degrees(result.posterior.select([name]).samples[:, 0])[:, ::-1]
        draws[:, 0] = (draws[:, 0] - polygons[0][0][0][0] + 180) % 360 - 180 + polygons[0][0][0][0]
        inside = sum(Path(ring).contains_points(draws) for rings in polygons for ring in rings) % 2
        assert inside.mean() == pytest.approx(0.9, abs=0.04)
        for rings in polygons:
            areas = [EARTH.polygon_area_perimeter(*np.transpose(ring))[0] for ring in rings]
            assert areas[0] > 0 and all(area < 0 for area in areas[1:])
            assert all(ring[0] == ring[-1] for ring in rings)
        shapes[name] = [len(rings) for rings in polygons]
    assert shapes["sure"] == [1] and shapes["twin"] == [1, 1]
    for role, name, count in (("anchor", "B", 1), ("estimate", "sure", 1), ("estimate", "twin", 2)):
        points = [each for each in features(text, role) if each["properties"]["node"] == name]
        gaps = [EARTH.inv(*each["geometry"]["coordinates"], *places[name])[2] for each in points]
        assert len(points) == count and min(gaps) < 0.2
        assert sum(each["properties"].get("weight", 1) for each in points) == pytest.approx(1)


def test_a_track_is_a_path_and_dated_points_and_a_site_in_metres_has_none(tmp_path):
    times = [f"2024-05-01T10:00:0{second}Z" for second in range(3)]
    site, _ = gps_site(11.1, {"motion": {"sigma": 0.5}}, times)
    cooploc.solve(site, "laplace", out=tmp_path)
    text = (tmp_path / "estimates.geojson").read_text()
    (path,) = (each for each in features(text, "path") if each["properties"]["node"] == "sure")
    points = [each for each in features(text, "estimate") if each["properties"]["node"] == "sure"]
    assert path["geometry"]["coordinates"] == [each["geometry"]["coordinates"] for each in points]
    assert [pd.Timestamp(each["properties"]["time"]) for each in points] == [*map(pd.Timestamp, times)]
    assert cooploc.solve("loop10", "laplace", out=tmp_path).geojson is None
    assert not (tmp_path / "estimates.geojson").exists()
