"""Answers made to score better than they are, and right answers made to look wrong."""

import math
from dataclasses import astuple, replace

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from made_draws import field_for, kl_divergence, marginal_kl, posterior_of

from cooploc.reports.scores.draws import collapse_warnings, draw_count
from cooploc.reports.scores.joint import TwoSampleTest
from cooploc.reports.scores.truth import score_posterior

SEEDS = st.integers(0, 2**32)
ORDERS = {
    "sorted": lambda x, rng: x[np.argsort(x[:, 0, 0])],
    "by distance": lambda x, rng: x[np.argsort((x[:, 0] ** 2).sum(axis=1))],
    "alternating": lambda x, rng: x[np.argsort(x[:, 0, 0])][np.argsort(np.arange(len(x)) % (len(x) // 2))],
    "shuffled": lambda x, rng: rng.permutation(x),
}


def cloud(rng, shape, count, nodes=2, dim=2):
    x = rng.standard_normal((count, nodes, dim))
    if shape == "ring":
        return x / np.linalg.norm(x, axis=-1, keepdims=True) * rng.normal(5, 0.1, (count, nodes, 1))
    if shape == "mirrored":
        return x + 40 * rng.integers(0, 2, (count, 1, 1))
    return {"normal": x, "lattice": np.round(2 * x), "copies": x[rng.integers(0, count // 5, count)]}[shape]


SHAPES = st.sampled_from(["normal", "ring", "mirrored", "lattice", "copies"])


def joint_test(reference, chains=1):
    return TwoSampleTest.of(posterior_of(reference, chains), field_for(reference))


def all_scores(reference, samples):
    posterior, field = posterior_of(samples, joint=True), field_for(samples)
    against_truth = astuple(score_posterior(posterior, np.full(samples.shape[1:], 0.7), field))
    kl, joint = marginal_kl(reference), joint_test(reference)
    others = [*kl.score(posterior), *kl.noise_floor(50, 1), joint.score(posterior), joint.noise_floor(50)]
    return [*np.ravel(against_truth), *others, len(collapse_warnings(posterior, field))]


@given(SHAPES, st.sampled_from(list(ORDERS)), st.integers(1, 3), st.integers(10, 300), SEEDS)
def test_no_score_depends_on_the_order_of_the_draws(shape, order, dim, count, seed):
    rng = np.random.default_rng(seed)
    reference, samples = cloud(rng, shape, 200, dim=dim), cloud(rng, shape, count, dim=dim)
    reordered = all_scores(ORDERS[order](reference, rng), ORDERS[order](samples, rng))
    assert reordered == pytest.approx(all_scores(reference, samples), rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("chains", [1, 2])
def test_draws_that_alternate_between_modes_are_right_even_when_thinned(chains):
    def alternating(count):
        return rng.standard_normal((count, 1, 2)) + 40 * (np.arange(count) % 2)[:, None, None]

    rng = np.random.default_rng(0)
    kl, answer = marginal_kl(alternating(32_000), chains), posterior_of(alternating(32_000), chains, True)
    assert kl.score(answer) < 0.01 and kl.noise_floor(1000, 1) < 0.03
    assert joint_test(alternating(4000), chains).score(answer) < 0.55


def test_a_slow_markov_chain_is_not_taken_for_its_own_held_out_draws():
    rng = np.random.default_rng(0)
    sticky = np.repeat(rng.standard_normal((100, 12, 2)), 20, axis=0) + rng.normal(0, 1e-3, (2000, 12, 2))
    assert marginal_kl(rng.standard_normal((2000, 12, 2))).score(posterior_of(sticky, 2)).mean() < 0.1


@given(st.integers(1, 3), st.floats(-1e6, 1e6), st.sampled_from([0, 1e-12, 1e-9]), st.booleans(), SEEDS)
def test_an_answer_that_is_flat_along_an_unknown_direction_covers_nothing(dim, place, jitter, turned, seed):
    rng = np.random.default_rng(seed)
    truth, samples = rng.uniform(0, 10, (8, dim)), rng.uniform(0, 10, (200, 8, dim))
    samples[..., -1] = place + jitter * rng.standard_normal((200, 8))
    turn = np.linalg.qr(rng.standard_normal((dim, dim)))[0] if turned else np.eye(dim)
    posterior, field = posterior_of(samples @ turn), field_for(samples)
    scores = score_posterior(posterior, truth @ turn, field)
    assert scores.coverage() == 0 and scores.log_score < -dim * math.log(10)
    assert (kl_divergence(rng.uniform(0, 10, (400, 8, dim)) @ turn, posterior.samples) > 9).all()
    assert "collapsed" in collapse_warnings(posterior, field)[0]


def test_a_known_axis_is_left_out_whatever_the_answer_does_on_it():
    rng = np.random.default_rng(0)
    samples, truth = rng.standard_normal((500, 4, 3)), rng.standard_normal((4, 3))
    flat = score_posterior(posterior_of(samples[..., :2]), truth[:, :2], field_for(samples[..., :2]))
    field = field_for(samples, [True, True, False])
    for heights in (samples, samples * [1, 1, 0]):
        np.testing.assert_allclose(score_posterior(posterior_of(heights), truth, field).sizes, flat.sizes)
        assert not collapse_warnings(posterior_of(heights), field)


@given(st.integers(1, 15), st.integers(200, 3000), st.sampled_from([0, 1e-10]), SEEDS)
def test_collapsed_particles_warn_and_stay_above_their_floor(points, count, jitter, seed):
    rng = np.random.default_rng(seed)
    reference = rng.standard_normal((1000, 4, 2))
    samples = rng.standard_normal((points, 4, 2))[rng.integers(0, points, count)]
    posterior = posterior_of(samples + jitter * rng.standard_normal(samples.shape), joint=True)
    assert (
        draw_count(posterior) == count and "collapsed" in collapse_warnings(posterior, field_for(samples))[0]
    )
    kl, joint = marginal_kl(reference), joint_test(reference)
    assert kl.score(posterior).mean() > kl.noise_floor(count, 1).mean()
    assert joint.score(posterior) > joint.noise_floor(count)


@given(st.sampled_from(["normal", "ring", "mirrored"]), st.integers(40, 1000), SEEDS)
def test_right_answers_draw_no_warning_and_stay_below_the_joint_floor(shape, count, seed):
    rng = np.random.default_rng(seed)
    joint, samples = joint_test(cloud(rng, shape, 2000, 3)), cloud(rng, shape, count, 3)
    assert joint.score(posterior_of(samples, joint=True)) < joint.noise_floor(count)
    assert not collapse_warnings(posterior_of(samples), field_for(samples))


@given(st.floats(0.1, 10), st.floats(-3, 3), st.floats(0, 0.5), st.integers(2, 9), SEEDS)
@example(0.5, 0.0, 0.25, 6, 0)
def test_no_distortion_beats_the_true_posterior(scale, shift, stray, power, seed):
    def answer(scale=1.0, shift=0.0, stray=0.0):
        far = 10.0**power * (rng.random((1000, 6, 1)) < stray)
        return posterior_of(scale * rng.standard_normal((1000, 6, 2)) + shift + far)

    rng = np.random.default_rng(seed)
    kl = marginal_kl(rng.standard_normal((1000, 6, 2)))
    wanted = 2 * (math.log(scale) + (1 + shift**2) / (2 * scale**2) - 0.5) - math.log1p(-stray)
    assert kl.score(answer(scale, shift, stray)).mean() > 0.8 * min(wanted, 1.5) - 0.02


def correlated(rng, nodes):
    return rng.standard_normal((2000, nodes, 2)) + rng.standard_normal((2000, 1, 2))


def flipping(rng, nodes):
    return cloud(rng, "mirrored", 2000, nodes)


def parity(rng, nodes):
    """Every pair is independent: the last node's mode is fixed by all the others together."""
    bits = rng.integers(0, 2, (2000, 3, 1))
    bits[:, -1] = bits[:, :-1].sum(axis=1) % 2
    return rng.standard_normal((2000, 3, 2)) + 40 * bits


@pytest.mark.parametrize("make", [correlated, flipping, parity])
@pytest.mark.parametrize("nodes", [2, 600])
def test_only_the_joint_score_sees_lost_dependence(make, nodes):
    rng = np.random.default_rng(0)
    reference, samples = make(rng, nodes), make(rng, nodes)
    apart = np.stack([rng.permutation(each) for each in samples.swapaxes(0, 1)], axis=1)
    np.testing.assert_allclose(*(kl_divergence(reference[:, :2], each[:, :2]) for each in (apart, samples)))
    joint, answer = joint_test(reference), posterior_of(samples, joint=True)
    assert (
        joint.score(answer) < joint.noise_floor(2000) < 0.6 < joint.score(replace(answer, draws=apart[None]))
    )
    assert math.isnan(joint.score(replace(answer, joint=False)))


def test_the_joint_score_nears_the_best_accuracy_that_any_classifier_has():
    rng = np.random.default_rng(0)
    reference, shifted = rng.standard_normal((4000, 2, 2)), rng.standard_normal((4000, 2, 2)) + 0.5
    best = 0.5 * (1 + math.erf(0.5 / math.sqrt(2)))  # the means are one sd apart
    assert joint_test(reference).score(posterior_of(shifted, joint=True)) == pytest.approx(best, abs=0.035)
