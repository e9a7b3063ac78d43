"""A reading's own sd adds to the noise, for every method."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cooploc

ANCHORS = np.array([[0, 0], [20, 0], [20, 15], [0, 15], [10, -2]])
RANGES, SD = np.array([7.86, 14.79, 14.1, 11.7, 11.0]), np.array([0.1, 0.1, 3.0, 0.1, 3.0])
AREA = {"x": [3, 9], "y": [2, 8]}


def site(noise=None, **columns):
    nodes = pd.DataFrame({"node": list("ABCDE"), "x": ANCHORS[:, 0], "y": ANCHORS[:, 1]})
    links = pd.DataFrame({"a": "U", "b": list("ABCDE"), "range": RANGES, "sd": SD} | columns)
    return cooploc.site_from_frames(nodes, links, {"area": AREA, "range": noise or {}})


@pytest.mark.parametrize("method", ["exact", "mcmc", "laplace"])
def test_the_posterior_is_that_of_weighted_readings(method):
    points = np.mgrid[3:9:0.01, 2:8:0.01].reshape(2, -1).T
    lengths = np.linalg.norm(points[:, None] - ANCHORS, axis=2)
    weights = stats.norm.pdf(RANGES, lengths, np.hypot(0.05, SD)).prod(axis=1)
    mean, sd = np.average(points, 0, weights), np.sqrt(np.diag(np.cov(points.T, aweights=weights)))
    result = cooploc.solve(site({"sigma": 0.05}), method)
    draws = result.posterior.samples[:, 0]
    # Five Monte Carlo errors at 400 effective draws.
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.25 * sd.min())
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.18)
    assert not result.warnings


def test_a_learned_noise_takes_it_too():
    draws = cooploc.solve(site()).posterior.samples[:, 0]
    assert np.linalg.norm(np.median(draws, axis=0) - [6, 5]) < 0.3


def test_repeats_are_weighted_and_share_their_error():
    channel = (
        site({"sigma": 0.3}, b=list("AABBB"), range=[5, 6, 7, 7, 7], sd=[0.4, 4, 1, 1, 1]).field().channels[0]
    )
    assert channel.values == pytest.approx([np.average([5, 6], weights=[1 / 0.25, 1 / 16.09]), 7])
    assert channel.spreads[1] == pytest.approx(np.hypot(0.3, 1))


def test_a_noise_without_a_width_says_so():
    field = site({"distances": [1.0], "errors": [[-0.1, 0.0, 0.1]]}).field()
    assert field.channels[0].sd is None and "sd was not used" in field.warnings[0]
