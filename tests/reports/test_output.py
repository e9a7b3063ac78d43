"""One folder holds one result, and whatever else the user keeps there."""

import csv
import json
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

from cooploc.datasets.tables.text import spreadsheet_alters
from cooploc.reports import output
from cooploc.reports.output import save_files

FIRST = {"scores.csv": "1", "figures/map.svg": "2", "report.html": "3"}
SECOND = {"estimates.csv": "4", "report.html": "5"}


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_a_new_result_leaves_nothing_of_the_old(tmp_path):
    save_files(tmp_path, {}, FIRST)
    save_files(tmp_path, {}, SECOND)
    assert {path.name for path in tmp_path.iterdir()} == {*SECOND, "summary.json"}


def test_own_files_edited_files_and_inputs_stay(tmp_path):
    save_files(tmp_path, {}, FIRST | {"posterior.nc": "6"})
    for name in ("notes.txt", "figures/mine.svg", "scores.csv"):
        (tmp_path / name).write_text("mine")
    save_files(tmp_path, {}, SECOND, [tmp_path / "posterior.nc"])
    kept = {"notes.txt", "figures/mine.svg", "scores.csv", "posterior.nc"}
    assert contents(tmp_path).keys() == {*SECOND, "summary.json", *kept}


@pytest.mark.parametrize("summary", ["", "[1]", "3", '{"references": []}', '{"files": ["scores.csv"]}'])
def test_a_summary_that_is_not_ours_claims_no_file(tmp_path, summary):
    (tmp_path / "summary.json").write_text(summary)
    (tmp_path / "scores.csv").write_text("mine")
    save_files(tmp_path, {}, SECOND)
    assert (tmp_path / "scores.csv").read_text() == "mine"


def test_files_that_were_moved_out_and_linked_back_stay(tmp_path):
    save_files(tmp_path / "out", {}, FIRST)
    (tmp_path / "out/figures").rename(tmp_path / "paper")
    (tmp_path / "out/figures").symlink_to(tmp_path / "paper")
    save_files(tmp_path / "out", {}, SECOND)
    assert (tmp_path / "paper/map.svg").exists()


def test_a_result_of_the_first_release_is_replaced_whole(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "release/8ef305b/results/grid", tmp_path / "out")
    (tmp_path / "out/node_scores.csv").write_text("mine")
    save_files(tmp_path / "out", {}, FIRST)
    assert contents(tmp_path / "out").keys() == {*FIRST, "summary.json", "node_scores.csv"}


def test_an_interrupt_brings_the_stale_files_back(tmp_path, monkeypatch):
    save_files(tmp_path, {}, FIRST)
    before, move = contents(tmp_path), output.os.replace

    def interrupted(source, target):
        if source.name == "summary.json":
            raise KeyboardInterrupt
        move(source, target)

    monkeypatch.setattr(output.os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        save_files(tmp_path, {}, SECOND)
    assert contents(tmp_path) == before


def test_runs_that_end_together_leave_one_whole_result(tmp_path, monkeypatch):
    move = output.os.replace
    monkeypatch.setattr(output.os, "replace", lambda *paths: (time.sleep(0.02), move(*paths)))

    def run(number):
        save_files(tmp_path / "out", {"run": number}, dict.fromkeys([f"{number}.csv", "a", "b"], str(number)))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(run, range(4)))
    found = contents(tmp_path / "out")
    winner = json.loads(found.pop("summary.json"))["run"]
    assert found == dict.fromkeys([f"{winner}.csv", "a", "b"], str(winner).encode())


def test_the_lock_of_a_killed_run_is_taken_over(tmp_path, monkeypatch):
    monkeypatch.setattr("cooploc.datasets.folders.LOCK_PATIENCE", 0.05)
    (tmp_path / ".cooploc-lock").mkdir()
    save_files(tmp_path, {}, SECOND)
    assert {path.name for path in tmp_path.iterdir()} == {*SECOND, "summary.json"}


def test_ids_that_a_spreadsheet_would_change_are_noticed_and_no_part_of_one_runs(tmp_path):
    changed = ["007", "1E3", "1-2", "+1", "1.10", "12:30", "MAR1", "true", "123456789012", "é"]
    kept = ["7", "-1", "4848", "0x1A", "10.0.0.1", "00:11:22:33:44:55", "marker1", "a;=1+1"]
    assert list(filter(spreadsheet_alters, changed + kept)) == changed
    save_files(tmp_path, {}, {"nodes.csv": pd.DataFrame({"node": changed + kept, "x": 1.5})})
    lines = (tmp_path / "nodes.csv").read_text(encoding="utf-8").splitlines()
    assert [row["node"] for row in csv.DictReader(lines)] == changed + kept
    assert all(len(row) == 1 for row in csv.reader(lines, delimiter=";"))
