"""`calibration` passes what is right and catches what was spoiled on purpose."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

from cooploc.cli import app
from cooploc.datasets.scenarios import cube, draw_scenario, simulate_site
from cooploc.inference.methods import run_method
from cooploc.inference.options import Options
from cooploc.models.model import Model
from cooploc.models.readings.range import GaussianRange
from cooploc.reports.studies import references, verdicts
from cooploc.reports.studies.references import solve_reference
from cooploc.workflows.calibration import calibration

NETWORKS = 12


@pytest.fixture(autouse=True)
def few_draws(monkeypatch):
    monkeypatch.setattr(references, "EXACT_DRAWS", 600)


def pairs_on_a_line(rng, sigma=0.3):
    """Four pairs of nodes, each a triangle with the one anchor, drawn from the declared model."""
    links = [
        [first, second]
        for node in (0, 2, 4, 6)
        for first, second in ((node, node + 1), (node, 8), (node + 1, 8))
    ]
    model = Model(cube(0, 10, 1), GaussianRange(sigma))
    return simulate_site(rng.uniform(0, 10, (8, 1)), np.array([[-1.0]]), model, rng, np.array(links))


def spoiled(problem, rng, scale=1.0, shift=0.0):
    samples = solve_reference("exact", problem.field, Options(engine="contraction")).posterior.samples
    mean = samples.mean(axis=0)
    return mean + scale * (samples - mean) + shift * samples.std(axis=0)


def study(scenario, methods, runs, **settings):
    return calibration(
        scenario, methods, runs, reference="exact", workers=0, engine="contraction", **settings
    )


def test_references_pass_and_spoiled_posteriors_are_caught():
    methods = {
        "narrow": partial(spoiled, scale=0.6),
        "wide": partial(spoiled, scale=1.7),
        "shifted": partial(spoiled, shift=1.0),
        "auto": "auto",
    }
    result = study(pairs_on_a_line, methods, NETWORKS, draws=300)
    assert result.verdicts == {
        **dict.fromkeys(["exact", "auto", "prior"], "calibrated"),
        **dict.fromkeys(["narrow", "shifted"], "overconfident"),
        "wide": "underconfident",
    }
    assert not result.caveats and result.failures.empty
    table = result.table.set_index("method")
    assert table.loc[["narrow", "wide", "shifted"], "spread"].tolist() == pytest.approx([0.6, 1.7, 1.0])
    # A half is a Gaussian's score. The few beliefs that the area cuts off lose more, so take the median.
    assert result.nodes.groupby("method")["kl"].median()["shifted"] == pytest.approx(0.5, abs=0.05)
    assert table.loc["narrow", "coverage"] == pytest.approx(2 * stats.norm.cdf(0.6 * 1.645) - 1, abs=0.1)
    assert table["log_score"].idxmax() in ("exact", "auto")
    ends = result.ranks.groupby("method")["share"].agg(["first", "last"])
    assert ends.loc["narrow"].min() > 0.13 and ends.loc["wide"].max() < 0.05
    assert ends.loc["shifted", "first"] > 0.25 and ends.loc["shifted", "last"] < 0.05


def test_verdicts_rarely_accuse_the_truth_when_nodes_err_together():
    def verdict(rng, shift=0.0, scale=1.0, networks=30):
        errors = 0.8 * rng.normal(size=(networks, 1)) + 0.6 * rng.normal(size=(networks, 20))
        ranks = stats.norm.cdf(errors.ravel() + shift, scale=scale)
        nodes = {"network": np.repeat(range(networks), 20), "level": np.abs(2 * ranks - 1), "rank_x": ranks}
        return verdicts.verdict(pd.DataFrame(nodes))

    rng = np.random.default_rng(0)
    found = [verdict(rng) for _ in range(100)]
    assert found.count("calibrated") >= 85 and found.count("calibrated") + found.count(verdicts.TOO_FEW) >= 94
    # Widening hides a shift from the coverage, but not from the ranks.
    assert verdict(rng, 0.6, 1.17, networks=200) == "biased"
    assert verdict(rng, networks=3) == verdicts.TOO_FEW


def test_the_split_blames_dropped_edges_and_particles_where_they_are_the_cause():
    def passing(field, options, rng, keep=slice(None), scale=1.0):
        edges = np.arange(len(field.edges))[keep]
        posterior = run_method("grid-bp", field.keeping_edges(edges), Options(draws=600), rng).posterior
        draws = posterior.mean + scale * (posterior.draws - posterior.mean)
        diagnostics = posterior.diagnostics | {"kept_edges": [edges.tolist()]}
        return replace(posterior, draws=draws, grids=None, particles=600, diagnostics=diagnostics)

    to_anchor = np.flatnonzero(pairs_on_a_line(np.random.default_rng(0)).field().edges[:, 1] == 8)
    methods = {"thin": partial(passing, keep=to_anchor), "wide": partial(passing, scale=2.0)}
    split = study(pairs_on_a_line, methods, 3).split.set_index("method")
    # Between unknown nodes the graph is a forest. Without its links, variances grow by a half and
    # means move, which on average costs the information that the links held.
    wanted = {"thin": [0, 0.5 * np.log(1.5), 0], "wide": [0, 0, np.log(2) - 3 / 8]}
    for method, parts in wanted.items():
        assert split.loc[method, ["loops", "dropped_edges", "particles"]].tolist() == pytest.approx(
            parts, abs=0.08
        )


def test_the_built_in_methods_name_the_edges_that_they_keep():
    split = study("loop10", ["nbp", "nbp-st", "nbp-tg", "ngbp-pjt"], 1).split.set_index("method")
    assert split["dropped_edges"].notna().all()
    assert split.loc["nbp", "dropped_edges"] == 0 < split.loc["nbp-st", "dropped_edges"]


def test_says_when_a_scenario_is_not_drawn_from_its_model():
    def noisier_than_declared(rng):
        return replace(pairs_on_a_line(rng, sigma=1.0), model=pairs_on_a_line(rng).model)

    assert "the reference itself is overconfident" in study(noisier_than_declared, [], 6).warnings[0]
    assert "positions are fixed" in study("loop10", [], 1).warnings[0]


def test_the_command_counts_failures_resumes_and_notices_an_edit(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    script, out = tmp_path / "mine.py", tmp_path / "out"
    source = (
        "def guess(problem, rng):\n"
        "    assert problem.links[0][2] != {unlucky}, 'unlucky'\n"
        "    return problem.sample_prior(50, rng)"
    )
    script.write_text(source.format(unlucky=draw_scenario("clique4", 1).field().ranges[0]))
    arguments = ["calibration", "clique4", "--methods", f"{script}:guess", "--runs", "2", "--workers", "0"]
    printed = CliRunner().invoke(app, [*arguments, "--out", str(out)]).output
    assert "6 runs (0 resumed, 1 failed)" in printed and "unlucky (mine.py, line 2)" in printed
    assert "unlucky" in (out / "report.html").read_text() and (out / "figures" / "ranks.svg").exists()
    assert pd.read_csv(out / "failures.csv")[["method", "network"]].values.tolist() == [["guess", 1]]
    assert json.loads((out / "summary.json").read_text())["scores"][1]["failed"] == 1

    monkeypatch.setattr("cooploc.reports.results.calibration.Calibration.save", lambda *_: None)
    again = partial(calibration, "clique4", f"{script}:guess", 2, out=out, workers=0)
    resumed = again()
    assert resumed.study.reused == 5
    np.testing.assert_allclose(resumed.nodes["level"], pd.read_csv(out / "node_scores.csv")["level"])
    script.write_text(source.format(unlucky=None))
    assert again().study.reused == 0
