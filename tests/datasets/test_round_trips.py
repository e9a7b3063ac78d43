"""What is written reads back exactly, and writing harms nothing."""

import csv
from dataclasses import replace
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from cooploc.cli import app
from cooploc.datasets.load import load_site
from cooploc.datasets.scenarios import SCENARIOS
from cooploc.datasets.sites.frames import site_from_frames, site_from_graph
from cooploc.datasets.sites.write import write_site
from cooploc.models.errors import InputError
from cooploc.models.readings.range import GaussianRange
from cooploc.workflows.simulate import simulate


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_scenarios_read_back_exactly(tmp_path, scenario):
    drawn, read = simulate(scenario, 1000, tmp_path / "new" / "site"), load_site(tmp_path / "new" / "site")
    assert read.model == drawn.model and read.network.names == drawn.network.names
    np.testing.assert_array_equal(read.network.known, drawn.network.known)
    assert read.network.readings.keys() == drawn.network.readings.keys()
    for kind, readings in drawn.network.readings.items():
        np.testing.assert_equal(vars(read.network.readings[kind]), vars(readings))
    np.testing.assert_equal(read.truth and vars(read.truth), drawn.truth and vars(drawn.truth))


def test_sigma_two_kinds_and_dates_read_back(read, content, tmp_path):
    site = read(
        nodes="node,x,y,z,sigma\nA,0,0,1,0.5\nU,,,2,\n",
        links="a,b,range,rss,time\nA,U,1,-50,2024-03-01T10:00:00.25\nA,U,,-52,2024-03-01T10:00:01\n",
    )
    again = load_site(write_site(site, tmp_path))
    assert content(again) == content(site) and again.dated and again.network.anchor_sigma.tolist() == [0.5, 0]
    assert again.network.readings["rss"].times.tolist() == [1709287200.25, 1709287201]


@given(
    st.lists(
        st.text("=+-@'\",;#\t\n 07aé", min_size=1).map(str.strip).filter(bool),
        min_size=8,
        max_size=8,
        unique=True,
    )
)
def test_any_ids_read_back_and_none_is_a_formula(tmp_path_factory, names):
    site = simulate("clique4")
    folder = write_site(
        replace(site, network=replace(site.network, names=tuple(names))), tmp_path_factory.mktemp("ids")
    )
    assert load_site(folder).network.names == tuple(names)
    with open(folder / "nodes.csv", newline="", encoding="utf-8") as file:
        for cell, *_ in csv.reader(file):
            assert cell[0] not in "=+-@" or cell[1:].isdigit()


def test_an_existing_site_is_never_replaced(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    simulate("loop10", 1, tmp_path)
    before = snapshot(tmp_path)
    simulate("loop10:1", out=tmp_path)
    with pytest.raises(InputError, match="already holds a different"):
        simulate("loop10", 2, tmp_path)
    with pytest.raises(InputError, match="cannot"):
        simulate("loop10", 2, tmp_path / "notes.txt" / "site")
    assert snapshot(tmp_path) == before and len(before) == 5


def test_an_interrupted_write_leaves_nothing(tmp_path, monkeypatch):
    rename = Path.rename

    def interrupted(path, target):
        if path.name in ("links.csv", "site"):
            raise KeyboardInterrupt
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", interrupted)
    for folder in (tmp_path, tmp_path / "new"):
        with pytest.raises(KeyboardInterrupt):
            simulate("loop10", out=folder)
    assert list(tmp_path.iterdir()) == []


def test_names_of_sites(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("rss60").mkdir()
    assert len(load_site("rss60").network.names) == 60
    simulate("loop10", out="rss60")
    assert len(load_site("rss60").network.names) == 10
    Path("empty").mkdir()
    faults = {
        "lop10": "did you mean 'loop10'",
        "toa60:x": "whole number",
        "a/b": "no such folder",
        "empty": "needs nodes.csv",
        "rss60/nodes.csv": "the folder that holds this file",
    }
    for name, message in faults.items():
        with pytest.raises(InputError, match=message):
            load_site(name)


def test_the_simulate_command(tmp_path, content):
    assert (
        CliRunner().invoke(app, ["simulate", "toa60", "--seed", "3", "--out", str(tmp_path)]).exit_code == 0
    )
    assert content(load_site(tmp_path)) == content(load_site("toa60:3"))
    assert CliRunner().invoke(app, ["simulate", "toa60", "--out", str(tmp_path)]).exit_code == 2


def test_frames_and_graphs_equal_the_files(read, content):
    expected = content(read())
    nodes = pd.DataFrame({"X": [0, 10.5, 0, None], "Y": [0, 0, 8.25, None]}, index=["A", "B", "C", "U"])
    links = pd.DataFrame({"from": [*"ABCU"], "to": [*"UUUV"], "distance_mm": [5125, 7500, 5250, 2000]})
    site = site_from_frames(nodes, links, {"range": {"sigma": 0.2}})
    assert content(site) == expected and site.model.range == GaussianRange(0.2)
    assert content(site_from_frames(nodes.convert_dtypes(), links.convert_dtypes())) == expected
    graph = nx.Graph()
    graph.add_nodes_from(
        [("A", {"pos": (0, 0)}), ("B", {"x": 10.5, "y": 0}), ("C", {"pos": np.array([0, 8.25])})]
    )
    graph.add_weighted_edges_from(reading[1:] for reading in expected[1])
    assert content(site_from_graph(graph)) == expected and not site_from_graph(graph).warnings
    assert content(site_from_frames(nodes, nx.to_pandas_adjacency(graph))) == expected


def test_frames_with_numbers_for_ids_and_timestamps():
    links = pd.DataFrame(
        {"a": [1.0, 1.0], "b": [2, 2], "range": [3.0, 4.0], "time": pd.to_datetime([0, 5], unit="s")}
    )
    site = site_from_frames(pd.DataFrame({"node": [1], "x": [0]}), links)
    assert site.network.names == ("1", "2") and site.network.readings["range"].times.tolist() == [0, 5]
    with pytest.raises(InputError, match="links, row 1: range 'far'"):
        site_from_frames({"node": [1], "x": [0]}, links.assign(range=[3, "far"]))
