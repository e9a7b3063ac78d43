from dataclasses import replace

import numpy as np
import pytest
from buildings import building
from small_fields import UNKNOWN, field_of

from cooploc.datasets.campaigns.patwari import load_patwari
from cooploc.datasets.scenarios import cube, simulate_site
from cooploc.inference.methods import run_method
from cooploc.inference.options import Options
from cooploc.inference.sampler.discount import find_discount
from cooploc.inference.sampler.linear import Fit, Response
from cooploc.inference.sampler.rounds import sample_until_converged
from cooploc.inference.sampler.shared_errors import add_shared_errors
from cooploc.inference.sampler.target import split_point
from cooploc.models.learning import SLOT, Learning
from cooploc.models.model import Learn, Model
from cooploc.models.noise import GaussianRange, NlosRange, PathLoss
from cooploc.reports.scores.truth import score_posterior


def solve(method, field, **options):
    return run_method(method, field, Options(**options), np.random.default_rng(0))


def mesh(nodes=10, **noise):
    rng, model = np.random.default_rng(1), Model(cube(0, 20), **noise)
    corners = np.array([[0.0, 0.0], [20.0, 1.0], [19.0, 20.0], [1.0, 17.0]])
    site = simulate_site(rng.uniform(0, 20, (nodes, 2)), corners, model, rng)
    return replace(site, model=Model(model.area))


def test_parameters_and_biases_are_sampled_from_their_declared_posterior():
    links = [(0, 1, 2.3), (0, 2, 3.2), (1, 2, 5.4)]
    field = field_of([[UNKNOWN], [0.0], [5.0]], links, Model(cube(0, 5, 1), Learn(GaussianRange)))
    learning, rng, count = Learning(field), np.random.default_rng(0), 400_000
    slots = [SLOT["range", name] for name in ("sigma", "offset", "device_sigma")]
    raw = learning.priors[slots, 0] + learning.priors[slots, 1] * rng.standard_t(4, (count, 3))
    place, bias = rng.uniform(0, 5, count), np.exp(raw[:, 2]) * rng.standard_normal((3, count))
    errors = np.array([2.3 - place, 3.2 - (5 - place), np.full(count, 0.4)]) - raw[:, 1]
    errors -= bias[[0, 0, 1]] + bias[[1, 2, 2]]
    weights = np.exp(-0.5 * (errors**2).sum(axis=0) / np.exp(2 * raw[:, 0]) - 3 * raw[:, 0])
    wanted = np.column_stack([place, raw])

    def drive(chains, draws, sweeps, focus):
        return np.array([chain.run(draws, sweeps, focus)[0] for chain in chains])

    sampling = sample_until_converged(field, Options(), rng, drive)
    x, sampled, _ = split_point(np.concatenate(sampling.points), 3)
    found = np.column_stack([x[:, 0, 0], sampled[:, slots]])
    error = np.sqrt(0.25 / sampling.checks.ess_bulk.min() + 0.25 * (weights @ weights) / weights.sum() ** 2)
    for level in (0.1, 0.5, 0.9):
        below = weights @ (wanted < np.quantile(found, level, axis=0)) / weights.sum()
        assert below == pytest.approx(level, abs=4 * error)


def test_range_and_rss_channels_are_recovered_together():
    ranging, rss = NlosRange(0.05, offset=0.4, nlos_share=0.2), PathLoss(-52.0, 3.1, 3.0)
    site = mesh(range=ranging, rss=rss)
    posterior = solve("auto", site.field()).posterior
    assert posterior.converged
    for kind, noise, names in (
        ("range", ranging, "offset nlos_share"),
        ("rss", rss, "p0_dbm exponent sigma_db"),
    ):
        for name in names.split():
            learned = posterior.diagnostics["learned"][kind][name]
            assert abs(learned["mean"] - getattr(noise, name)) < 3.5 * learned["sd"]
    assert np.abs(posterior.mean - site.true_positions(posterior.nodes)).max() < 0.3


def test_methods_with_fixed_potentials_use_the_fitted_values_and_say_so():
    run = solve("laplace", mesh(6, range=GaussianRange(0.03, offset=0.6)).field())
    assert not run.field.is_learning
    assert run.field.channels[0].noise.offset == pytest.approx(0.6, abs=0.06)
    assert any("held fixed" in warning for warning in run.posterior.warnings)


def test_mcmc_learns_what_auto_learns():
    field = mesh(4, range=GaussianRange(0.1, offset=0.3)).field()
    offsets = [
        solve(each, field).posterior.diagnostics["learned"]["range"]["offset"] for each in ("auto", "mcmc")
    ]
    assert abs(offsets[0]["mean"] - offsets[1]["mean"]) < 4 * offsets[0]["sd"] * (2 / 400) ** 0.5


def fit_of(site):
    """A quick stand-in for the sampler's fit: the channel from a regression, and `laplace` for positions."""
    field = site.field()
    distance = np.linalg.norm(np.subtract(*site.truth.positions[field.edges.T]), axis=1)
    (slope, p0), squares, *_ = np.polyfit(np.log10(distance), field.channels[0].measured, 1, full=True)
    noise = PathLoss(p0, -slope / 10, float(squares[0] / len(distance)) ** 0.5)
    fitted = replace(site, model=replace(site.model, rss=noise)).field()
    draws = solve("laplace", fitted, draws=500).posterior.draws
    return Fit(field, fitted, np.clip(draws, *field.area.T), {"rss": 1.0})


@pytest.mark.parametrize(("effect", "is_shared"), [("clean", False), ("clutter", True), ("antennas", True)])
def test_regions_widen_when_links_share_errors_and_only_then(effect, is_shared):
    fit, rng = fit_of(building("rss", effect, seed=1000)), np.random.default_rng(0)
    _, found = add_shared_errors(fit, None, rng)
    assert (found["rss"]["probability"] > 0.95) == is_shared
    assert (found["median_widening"] > 1.2) == is_shared
    assert is_shared or find_discount(fit, rng) is None


def test_the_linear_response_is_what_solving_again_gives():
    site = mesh(6, range=GaussianRange(0.05))
    field = replace(site, model=replace(site.model, range=GaussianRange(0.05))).field()
    channel, errors = field.channels[0], np.random.default_rng(0).standard_normal(len(field.edges))
    moved = replace(field, channels=(replace(channel, measured=channel.measured + 0.05 * errors),))
    before, after = (solve("laplace", each).posterior for each in (field, moved))
    linear = Fit(field, field, before.draws, {}).linear_channels(field.layout(before.mean))
    shift = Response(field, linear).to(0, errors[None])[0]
    assert shift == pytest.approx((after.mean - before.mean).ravel(), abs=0.1 * np.abs(shift).max())


def test_strongly_shared_errors_are_discounted_until_the_regions_cover():
    site = building("rss", "antennas", seed=1003)
    site = replace(site, model=replace(site.model, rss=Learn(PathLoss, {"exponent": 2.4})))
    run = solve("auto", site.field(), budget=0.01, draws=250)
    found = run.posterior.diagnostics["shared_errors"]["rss"]
    assert found["design_effect"] > 2 and run.field.channels[0].noise.exponent == 2.4
    assert (
        score_posterior(run.posterior, site.true_positions(run.posterior.nodes), run.field).coverage() > 0.8
    )


def test_the_office_is_covered_with_no_model(real_data):
    site = load_patwari(real_data / "patwari", learned=True)
    posterior = solve("auto", site.field(), budget=0.01).posterior
    scores = score_posterior(posterior, site.true_positions(posterior.nodes), site.field())
    assert scores.coverage() >= 0.8 and scores.median_size <= 25 and scores.rmse < 1.7
