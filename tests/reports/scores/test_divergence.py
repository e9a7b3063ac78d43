"""The KL estimator against closed forms and quadrature."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_draws import kl_divergence, marginal_kl, posterior_of
from scipy import stats

from cooploc.datasets.scenarios import draw_scenario
from cooploc.reports.scores.divergence import EPSILON, prior_posterior

# Each case is repeated as this many nodes, which averages out the noise of one estimate.
REPEATS = 6


def normal(rng, count, dim=2):
    return rng.standard_normal((count, REPEATS, dim))


def ring(rng, count, radius=5.0, width=0.1, turn=2 * math.pi):
    angle, length = rng.uniform(0, turn, (count, REPEATS)), rng.normal(radius, width, (count, REPEATS))
    return length[..., None] * np.stack([np.cos(angle), np.sin(angle)], axis=-1)


def modes(rng, count, weight):
    return normal(rng, count) + np.array([40.0, 0.0]) * (rng.random((count, REPEATS, 1)) < weight)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(
    ("shift", "scale"), [(0, 1), (1, 1), (0, 0.7), (0, 2)], ids=["same", "shifted", "narrow", "wide"]
)
def test_gaussians(dim, shift, scale):
    rng = np.random.default_rng(dim)
    method = scale * normal(rng, 2000, dim) + shift * np.eye(dim)[0]
    wanted = dim * (math.log(scale) + 0.5 / scale**2 - 0.5) + shift**2 / (2 * scale**2)
    assert kl_divergence(normal(rng, 4000, dim), method).mean() == pytest.approx(wanted, abs=0.01, rel=0.1)


@pytest.mark.parametrize(
    ("method", "wanted"),
    [
        ({}, 0.0),
        ({"radius": 5.1}, 0.5),
        ({"width": 0.2}, math.log(2) + 1 / 8 - 1 / 2),
        ({"turn": math.pi}, 0.5 * math.log(1 / 2) + 0.5 * math.log(1 / EPSILON)),
    ],
    ids=["same", "larger", "wider", "half missing"],
)
def test_thin_rings(method, wanted):
    rng = np.random.default_rng(0)
    found = kl_divergence(ring(rng, 8000), ring(rng, 4000, **method)).mean()
    # What two sets of draws of one ring score is the estimator's own error on this shape.
    assert found == pytest.approx(wanted, abs=0.09, rel=0.15)


def test_a_gaussian_with_the_moments_of_a_ring_is_far_from_it():
    rng = np.random.default_rng(0)
    variance = (5**2 + 0.1**2) / 2
    entropy = stats.norm(0, 0.1).entropy() + math.log(2 * math.pi * 5)
    wanted = math.log(2 * math.pi * math.e * variance) - entropy
    found = kl_divergence(ring(rng, 8000), math.sqrt(variance) * normal(rng, 2000))
    assert found.mean() == pytest.approx(wanted, abs=0.06)


@pytest.mark.parametrize("weight", [0.0, 0.1, 0.3, 0.6])
def test_a_missing_or_misweighted_mode(weight):
    rng = np.random.default_rng(0)
    true, claimed = np.array([0.7, 0.3]), np.array([1 - weight, weight])
    wanted = true @ np.log(true / ((1 - EPSILON) * claimed + EPSILON * true))
    found = kl_divergence(modes(rng, 4000, 0.3), modes(rng, 2000, weight))
    assert found.mean() == pytest.approx(wanted, abs=0.02, rel=0.05)


def test_the_noise_floor_is_what_the_true_posterior_scores():
    rng = np.random.default_rng(0)
    kl = marginal_kl(np.concatenate([ring(rng, 4000, width=0.5) for _ in range(4)], axis=1))
    floors = [kl.noise_floor(count).mean() for count in (50, 1000)]
    assert floors[0] > 3 * floors[1] > 0
    for count, floor in zip((50, 1000), floors, strict=True):
        perfect = np.concatenate([ring(rng, count, width=0.5) for _ in range(4)], axis=1)
        assert kl.score(posterior_of(perfect)).mean() == pytest.approx(floor, rel=0.3)


def test_copies_of_particles_gain_and_lose_nothing():
    rng = np.random.default_rng(0)
    kl, particles = marginal_kl(normal(rng, 2000)), normal(rng, 100)
    copied = np.tile(particles, (20, 1, 1))
    np.testing.assert_allclose(kl.score(posterior_of(copied)), kl.score(posterior_of(particles)), atol=1e-9)


@given(st.integers(1, 3), st.integers(1, 60), st.integers(-6, 6), st.integers(0, 99))
def test_any_cloud_gets_a_bounded_score_that_ignores_units(dim, count, power, seed):
    rng = np.random.default_rng(seed)
    reference, method = rng.standard_normal((300, 1, dim)), rng.integers(0, 3, (count, 1, dim)) / 2
    found = kl_divergence(reference, method)
    assert 0 <= found[0] <= -math.log(EPSILON) + 1e-9
    method = rng.standard_normal((count + 10, 1, dim))
    scaled = kl_divergence(*(10.0**power * (each + 1000) for each in (reference, method)))
    np.testing.assert_allclose(scaled, kl_divergence(reference, method), atol=1e-4)


def test_the_prior_scores_the_information_that_the_readings_hold():
    rng = np.random.default_rng(0)
    prior = prior_posterior(draw_scenario("loop10").field(), rng)
    found = kl_divergence(rng.normal(1.0, 0.2, (2000, 5, 2)), prior.samples)
    assert found.mean() == pytest.approx(math.log(4) - 2 * stats.norm(0, 0.2).entropy(), abs=0.15)
