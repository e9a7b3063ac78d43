import json
import subprocess
import sys
from dataclasses import fields

import h5netcdf
import pandas as pd
import pytest
from made_sites import ANCHORS, frames, scattered, write_site
from typer.testing import CliRunner

from cooploc.cli import app
from cooploc.inference.methods import METHODS
from cooploc.inference.options import Options

SLOW_IMPORTS = {"pymc", "pytensor", "arviz", "pgmpy", "matplotlib", "xarray", "networkx"}
SLOW_IMPORTS |= {"scipy.stats", "scipy.optimize", "joblib", "pooch", "pyproj"}
MODEL = '[range]\nnoise = "gaussian"\nsigma = 0.03\n'


def run(*arguments):
    return CliRunner().invoke(app, ["solve", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture
def site(tmp_path):
    nodes, links, _ = frames(ANCHORS, scattered(2) | {"[red]\x1b[2J": (3, 3)})
    return write_site(tmp_path / "site", nodes, links, MODEL)


def test_the_default_path_needs_no_slow_import_and_the_seed_fixes_its_result(site, tmp_path):
    code = "import sys, cooploc.cli\ntry: cooploc.cli.main()\nfinally: print(*sys.modules)"
    command = [sys.executable, "-c", code, "solve", site, "--seed", "1000", "--out", tmp_path / "a"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert not SLOW_IMPORTS & set(done.stdout.split())
    assert r"[red]\x1b[2J" in done.stdout and "\x1b" not in done.stdout
    assert done.stderr in ("", "compiling kernels; later runs reuse them\n")
    assert run(site, "--seed", 1000, "--out", tmp_path / "b").exit_code == 0
    assert (tmp_path / "a/estimates.csv").read_bytes() == (tmp_path / "b/estimates.csv").read_bytes()


def test_a_run_that_did_not_converge_says_so_everywhere(tmp_path, monkeypatch):
    monkeypatch.setattr("cooploc.inference.sampler.gates.MIN_ESS", 1e6)
    done = run("clique4", "--draws", 8, "--budget", 0.001, "--out", tmp_path)
    assert done.exit_code == 0 and "NOT CONVERGED" in done.stdout and "did not converge" in done.stderr
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["converged"] is False and all(warning in done.stderr for warning in summary["warnings"])
    assert "NOT CONVERGED" in (tmp_path / "report.html").read_text(encoding="utf-8")
    estimates = pd.read_csv(tmp_path / "estimates.csv")
    assert not estimates["converged"].any() and estimates["flags"].str.contains("unconverged").any()
    with h5netcdf.File(tmp_path / "posterior.nc") as file:
        assert file["posterior"].attrs["converged"] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--method", "nbpp"], "did you mean 'nbp'"),
        (["--particles", "1"], "particles must be"),
        (["--rho", "often"], "rho must be"),
        (["--seed", "-1"], "--seed"),
    ],
)
def test_a_bad_flag_exits_2_and_writes_nothing(site, tmp_path, arguments, message):
    done = run(site, *arguments, "--out", tmp_path / "out")
    assert done.exit_code == 2 and message in done.stderr and not (tmp_path / "out").exists()


def test_bad_input_names_file_row_and_cause_and_keeps_earlier_results(site):
    (site / "links.csv").write_text("a,b,range\nA,t0,4.0\nB,t0,far\n")
    (site / "estimates.csv").write_text("earlier")
    before = {path: path.read_bytes() for path in site.iterdir()}
    done = run(site, "--out", site)
    assert done.exit_code == 2 and all(part in done.stderr for part in ("links.csv", "row 3", "far"))
    assert {path: path.read_bytes() for path in site.iterdir()} == before


def test_an_unusable_output_folder_is_refused_before_the_work(site):
    done = run("no-such-site", "--out", site / "links.csv")
    assert done.exit_code == 2 and "is not a folder" in done.stderr


def test_an_interrupt_exits_130(site, tmp_path):
    (tmp_path / "mine.py").write_text("def stop(problem, rng):\n    raise KeyboardInterrupt\n")
    done = run(site, "--method", f"{tmp_path / 'mine.py'}:stop", "--out", tmp_path / "out")
    assert done.exit_code == 130 and not (tmp_path / "out").exists()


def test_help_lists_every_option_and_method():
    text = "".join(run("--help").stdout.split())
    assert all(f"--{each.name.replace('_', '-')}" in text for each in fields(Options) if each.compare)
    assert all(f"{name}," in text for name in METHODS)


def test_ctrl_c_that_a_method_swallows_still_exits_130(site, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import contextlib, signal\n"
        "def deaf(problem, rng):\n"
        "    with contextlib.suppress(BaseException):\n"
        "        signal.raise_signal(signal.SIGINT)\n"
        "    return problem.sample_prior(100, rng)\n"
    )
    done = run(site, "--method", f"{tmp_path / 'mine.py'}:deaf", "--out", tmp_path / "out")
    assert done.exit_code == 130 and not (tmp_path / "out").exists()


def test_what_the_library_logs_is_shown_once(site, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import logging\n"
        "def talk(problem, rng):\n"
        "    logging.getLogger('cooploc').info('compiling')\n"
        "    return problem.sample_prior(100, rng)\n"
    )
    for _ in range(2):
        done = run(site, "--method", f"{tmp_path / 'mine.py'}:talk", "--out", tmp_path / "out")
        assert done.stderr.splitlines().count("compiling") == 1
