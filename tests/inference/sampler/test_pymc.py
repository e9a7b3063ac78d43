"""`to_pymc` declares the graph's posterior, and `nuts` samples it or says that it cannot."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
import pytest
from made_sites import ANCHORS, gaussian, make_site, scattered
from pymc_density import UNCOMPILED, density_gaps
from scipy import stats

import cooploc
from cooploc.inference.methods import run_method
from cooploc.inference.options import Options
from cooploc.inference.sampler import nuts
from cooploc.inference.sampler.chain import Chain
from cooploc.inference.sampler.mcmc import arviz, pm, pytensor
from cooploc.models.graph import FactorGraph

AREA = {"x": [-5, 15], "y": [-5, 15]}
SQUARE = {axis: tuple(ends) for axis, ends in AREA.items()}


@pytest.fixture(autouse=True)
def uncompiled():
    """With an empty cache, PyTensor's C compiler would take minutes."""
    with pytensor.config.change_flags(**UNCOMPILED):
        yield


def declared(**sections):
    return make_site(ANCHORS, scattered(2), gaussian(0.3, **AREA) | sections, sigma=0.3)


def learned():
    return make_site(ANCHORS, scattered(2), {"area": AREA}, sigma=0.1, offset=0.2)


def above_a_floor():
    rng, model = np.random.default_rng(1000), cooploc.Model(SQUARE, rss=cooploc.PathLoss())
    site = cooploc.simulate_site(rng.uniform(0, 10, (4, 2)), np.array(list(ANCHORS.values())), model, rng)
    readings = site.network.readings["rss"]
    network = replace(site.network, readings={"rss": readings.take(readings.values > -70)})
    site = replace(site, network=network, model=cooploc.Model(SQUARE))
    assert FactorGraph(site.field()).silent
    return site


def uncertain_anchors():
    site = declared(detection={"model": "exponential", "radius": 8.0})
    return replace(site, network=replace(site.network, anchor_sigma=np.array([0.5, 0, 0.2, 0, 0, 0, 0])))


def known_height():
    anchors = {name: (*place, 2.0 + index % 2) for index, (name, place) in enumerate(ANCHORS.items())}
    site = make_site(anchors, scattered(2, dim=3), {"area": AREA | {"z": [0, 9]}})
    site.network.known[-1, 2] = site.truth.positions[-1, 2]
    return site


@pytest.mark.parametrize("site", [declared, learned, above_a_floor, uncertain_anchors, known_height])
def test_the_density_is_the_graphs(site):
    assert np.ptp(density_gaps(site())) < 1e-5


@pytest.mark.parametrize("site", [declared, learned])
def test_positions_are_uniform_before_the_readings(site):
    drawn = pm.draw(cooploc.to_pymc(site())["position"], 300, random_seed=0)
    assert (
        min(stats.kstest(each, stats.uniform(-5, 20).cdf).pvalue for each in drawn.reshape(300, -1).T) > 1e-3
    )


def assert_same_moments(draws, reference, weights=None):
    """(chain, draw, node, axis) draws against (sample, node, axis) ones worth at least 1,000 independent."""
    mean = np.average(reference, axis=0, weights=weights)
    sd = np.average((reference - mean) ** 2, axis=0, weights=weights) ** 0.5
    error = (
        1 / min(arviz.ess(each) for each in draws.reshape(*draws.shape[:2], -1).transpose(2, 0, 1)) + 1e-3
    ) ** 0.5
    np.testing.assert_allclose((draws.mean(axis=(0, 1)) - mean) / sd, 0, atol=4 * error)
    np.testing.assert_allclose(draws.std(axis=(0, 1)) / sd, 1, atol=4 * error)


def solved(method, site, **options):
    return run_method(method, site.field(), Options(**options), np.random.default_rng(0)).posterior


def test_plain_sampling_gives_the_posterior_and_a_users_term_moves_it():
    site, settings = declared(), {"draws": 400, "tune": 100, "chains": 1, "progressbar": False}
    reference = solved("auto", site, draws=4000).samples
    seen, sd = reference[:, 0, 0].mean() + 0.25, 0.2
    with cooploc.to_pymc(site) as model:
        plain = pm.sample(random_seed=0, **settings).posterior["position"]
        pm.Normal("tape", model["position"][0, 0], sd, observed=seen)
        moved = pm.sample(random_seed=0, **settings).posterior["position"]
    assert plain.dims[2:] == ("node", "axis") and list(plain["node"]) == ["t0", "t1"]
    assert_same_moments(plain.values, reference)
    assert_same_moments(moved.values, reference, stats.norm.pdf(reference[:, 0, 0], seen, sd))


@pytest.fixture
def short_run(monkeypatch):
    monkeypatch.setattr(nuts, "TUNING", 80)
    monkeypatch.setattr(nuts, "CHAINS", 2)


class Unbiased(cooploc.GaussianRange):
    """Biases and shifts would make the paths five times as long."""

    effects: ClassVar = {"shared": cooploc.Parameter(1.0, 0.3)}


def test_nuts_agrees_with_auto_when_the_noise_is_learned(short_run):
    site = make_site(ANCHORS, scattered(2), sigma=0.1)
    site = replace(site, model=cooploc.Model(SQUARE, cooploc.Learn(Unbiased, {"offset": 0.0})))
    posterior, reference = solved("nuts", site, budget=0.2), solved("auto", site, draws=2000)
    # So short a run may fail the gates, but it gives no other reason for doubt.
    assert all("did not converge" in each for each in posterior.warnings)
    found, wanted = (each.diagnostics["learned"]["range"]["sigma"] for each in (posterior, reference))
    assert found["mean"] == pytest.approx(wanted["mean"], abs=4 * wanted["sd"] / 100**0.5)
    assert_same_moments(posterior.draws, reference.samples)


def test_nuts_doubts_itself_when_every_chain_is_in_one_of_two_images(short_run, monkeypatch):
    site = make_site({"A": (0.0, 5.0), "B": (8.0, 5.0)}, {"t": (3.0, 9.0)}, gaussian(**AREA))
    monkeypatch.setattr(
        nuts, "best_start", lambda _, target, rng, tries: Chain(target, site.truth.positions, rng)
    )
    posterior = solved("nuts", site, budget=0.1)
    assert (posterior.samples[..., 1] > 5).all()
    assert not posterior.converged and "missed another mode of t" in posterior.warnings[-1]


def test_nuts_doubts_itself_with_the_disk(short_run):
    posterior = solved("nuts", declared(detection={"model": "disk", "radius": 30.0}), budget=0.1)
    assert not posterior.converged and any("disk's step" in each for each in posterior.warnings)
