"""Regions and scores against closed forms."""

import math

import numpy as np
import pytest
from made_draws import field_for, posterior_of
from scipy import stats

from cooploc.reports.scores.regions import Regions, highest_density
from cooploc.reports.scores.truth import score_posterior, spread_ratio


def gaussian(rng, shape):
    return rng.standard_normal((*shape, 2)) @ np.array([[2.0, 1.0], [0.0, 0.5]])


def ring(rng, shape):
    angle = rng.uniform(0, 2 * math.pi, shape)
    return rng.normal(5, 0.2, shape)[..., None] * np.stack([np.cos(angle), np.sin(angle)], axis=-1)


def mirrored(rng, shape):
    return 0.02 * rng.standard_normal((*shape, 2)) + rng.integers(0, 2, (*shape, 1)) * [0.0, 30.0]


def box(rng, shape):
    return rng.uniform(0, [2, 5], (*shape, 2))


DISC = math.pi * stats.chi2(2).ppf(0.9)
AREAS = {gaussian: DISC, ring: 2 * math.pi * 5 * 0.4 * 1.6449, mirrored: 2 * DISC * 0.02**2, box: 9.0}


def sizes_of(samples):
    return highest_density(samples, np.nan, True).sizes


def scored(samples, truth, free=True):
    return score_posterior(posterior_of(samples), truth, field_for(samples, free))


@pytest.mark.parametrize("shape", AREAS)
@pytest.mark.parametrize("count", [60, 1000])
def test_coverage_is_nominal_for_any_shape_and_count(shape, count):
    rng, clouds = np.random.default_rng(count), 60
    levels = np.array([Regions.of(shape(rng, (count,))).level(shape(rng, (400,))) for _ in range(clouds)])
    for nominal in (0.5, 0.9):
        covered = (levels <= nominal).mean(axis=1)
        assert covered.mean() == pytest.approx(nominal, abs=3.5 * covered.std() / math.sqrt(clouds))


@pytest.mark.parametrize("shape", AREAS)
def test_areas(shape):
    sizes = sizes_of(shape(np.random.default_rng(0), (4000, 6)))
    assert sizes.mean() == pytest.approx(AREAS[shape], rel=0.07)


@pytest.mark.parametrize(("dim", "unit_ball"), [(1, 2.0), (3, 4 * math.pi / 3)])
def test_lengths_and_volumes(dim, unit_ball):
    sizes = sizes_of(np.random.default_rng(0).standard_normal((4000, 6, dim)))
    assert sizes.mean() == pytest.approx(unit_ball * stats.chi2(dim).ppf(0.9) ** (dim / 2), rel=0.05)


def test_the_hole_of_a_ring_and_the_gap_between_modes_are_outside():
    rng = np.random.default_rng(0)
    assert Regions.of(ring(rng, (1000,))).level(np.zeros(2)) > 0.99
    assert Regions.of(mirrored(rng, (1000,))).level(np.array([0.0, 15.0])) > 0.99


def test_scores_of_a_belief_that_is_half_as_wide_as_it_should_be():
    rng, nodes = np.random.default_rng(0), 400
    truth, narrow = rng.standard_normal((nodes, 2)), 0.5 * rng.standard_normal((500, nodes, 2))
    scores = scored(narrow, truth)
    assert scores.coverage() == pytest.approx(1 - 0.1**0.25, abs=0.07)
    assert scores.rmse == pytest.approx(math.sqrt((truth**2).sum(axis=1).mean()), rel=0.01)
    near = np.linalg.norm(truth, axis=1) < 1
    wanted = stats.norm(0, 0.5).logpdf(truth[near]).sum(axis=1).mean()
    assert scores.log_densities[near].mean() == pytest.approx(wanted, abs=0.03)
    np.testing.assert_allclose(spread_ratio(posterior_of(narrow), posterior_of(2 * narrow)), 0.5)


def test_known_heights_and_missing_truths():
    samples = np.random.default_rng(0).standard_normal((2000, 3, 3))
    samples[..., 2] = 1.5
    truth = np.array([[0.0, 0.0, 1.5], [3.0, 4.0, np.nan], [np.nan] * 3])
    scores = scored(samples, truth, [True, True, False])
    assert (scores.count, scores.coverage()) == (2, 0.5)
    assert scores.rmse == pytest.approx(5 / math.sqrt(2), abs=0.06)
    assert scores.median_size == pytest.approx(DISC, rel=0.1)


def test_a_collapsed_belief_covers_nothing_else():
    scores = scored(np.ones((50, 1, 2)), np.array([[1.001, 1.0]]))
    assert scores.coverage() == 0 and scores.median_size < 1e-12 and np.isfinite(scores.log_score)
