import numpy as np
import pytest
from scipy import integrate, stats

from cooploc.models.detection import Disk, Exponential
from cooploc.models.model import Model
from cooploc.models.readings.range import GaussianRange, LogNormalRange, NlosRange
from cooploc.models.readings.rss import PathLoss
from cooploc.models.simulate import draw_heard_pairs

NOISES = [GaussianRange(0.2, 0.1), LogNormalRange(0.25), NlosRange(0.1, 0.2, 0.01, 0.3, 0.8), PathLoss()]


@pytest.mark.parametrize("noise", NOISES, ids=lambda noise: noise.name)
def test_the_simulator_draws_from_the_likelihood(noise):
    readings = noise.sample(np.full(20_000, 4.0), np.random.default_rng(0))
    axis = np.arange(1e-3 if isinstance(noise, LogNormalRange) else -200, 200, 0.002)
    cdf = integrate.cumulative_trapezoid(np.exp(noise.log_likelihood(axis, 4.0)), axis, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=1e-3)
    assert stats.kstest(readings, lambda values: np.interp(values, axis, cdf)).pvalue > 1e-3


@pytest.mark.parametrize(("detection", "chance"), [(Disk(2.1), 1), (Disk(1.9), 0), (Exponential(2), 0.6065)])
def test_pairs_are_heard_as_often_as_declared(detection, chance):
    couples = np.column_stack([np.repeat(100.0 * np.arange(2000), 2), np.tile([0.0, 2.0], 2000)])
    heard = draw_heard_pairs(couples, Model(detection=detection), np.random.default_rng(0))
    assert len(heard) / 2000 == pytest.approx(chance, abs=4 * (chance * (1 - chance) / 2000) ** 0.5)
