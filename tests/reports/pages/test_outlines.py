import numpy as np
from matplotlib.path import Path

from cooploc.reports.pages.outlines import are_bent, region_outline
from cooploc.reports.scores.regions import NOMINAL, Regions


def test_an_outline_holds_the_region_that_is_scored_even_beyond_the_draws():
    rng = np.random.default_rng(0)
    for _ in range(5):
        draws = rng.normal(0, 0.02, (20, 2)) + rng.integers(0, 2, (20, 1))
        probes = rng.normal(0, 0.05, (4000, 2)) + rng.uniform(-2, 3, (4000, 1))
        drawn = sum(Path(ring).contains_points(probes) for ring in region_outline(draws)) % 2 == 1
        scored = Regions.of(draws).level(probes) <= NOMINAL
        assert (drawn != scored).sum() < 0.06 * scored.sum()


def test_a_crescent_is_bent_and_a_tilted_gaussian_is_not():
    u, v = np.random.default_rng(0).normal(size=(2, 4000))
    clouds = np.stack([np.c_[3 * u, v + 0.3 * u**2], np.c_[3 * u + v, u - v], np.c_[u, 0 * v]], axis=1)
    assert are_bent(clouds).tolist() == [True, False, False]
