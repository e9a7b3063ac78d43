"""What `run_method` adds to a method's answer."""

import time
from dataclasses import replace

import numpy as np
import pytest

from cooploc.datasets.scenarios import draw_scenario
from cooploc.inference import methods
from cooploc.inference.jit import kernel
from cooploc.inference.options import Options
from cooploc.inference.timing import untimed
from cooploc.models.model import Learn
from cooploc.models.posterior import Posterior
from cooploc.models.readings.range import GaussianRange
from cooploc.workflows.calibration import calibration
from cooploc.workflows.validate import validate

SITE = draw_scenario("clique4")
LEARNED = replace(SITE, model=replace(SITE.model, range=Learn(GaussianRange)))


def guess(field, options, rng):
    return Posterior(tuple("1234"), rng.normal(size=(1, 50, 4, 1)), joint=True, converged=True)


@pytest.mark.parametrize("converged", [True, False])
def test_an_answer_has_converged_only_if_the_fit_of_its_noise_has(monkeypatch, converged):
    def auto(field, options, rng):
        return replace(guess(field, options, rng), converged=converged, fitted=SITE.field())

    monkeypatch.setattr(methods, "find_method", lambda name: auto if name == "auto" else guess)
    monkeypatch.setattr("cooploc.reports.studies.references._save", lambda *_: None)
    run = methods.run_method("laplace", LEARNED.field(), Options(), np.random.default_rng(0))
    assert run.posterior.converged == converged != ("did not converge" in run.posterior.warnings[0])
    result = validate(LEARNED, ["laplace", guess], references=["mcmc"])
    assert result.table["converged"].dropna().tolist() == [converged] * 3
    study = calibration(lambda rng: LEARNED, [guess], 1, reference="mcmc", workers=0)
    assert study.table["unconverged"].tolist() == [not converged] * 2 + [0]


def test_seconds_leave_out_compiling_and_importing():
    def slow_at_first(field, options, rng):
        kernel(lambda x: np.sqrt(x).sum(), inner=True).compile("(float64[:],)")
        with untimed():
            time.sleep(0.1)
        time.sleep(0.02)
        return guess(field, options, rng)

    start = time.perf_counter()
    run = methods.run_method(slow_at_first, SITE.field(), Options(), np.random.default_rng(0))
    assert 0.02 <= run.seconds < (time.perf_counter() - start - 0.1) / 2
