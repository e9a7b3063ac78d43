"""Range noise from surveyed error samples (Savic and Zazo, NBP over spanning trees, §4.2.2)."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cooploc.models.arrays import Floats, Tensor
from cooploc.models.readings.noise import Noise

# Each set of samples is reduced to this many quantiles, which bounds the cost of an evaluation.
KERNELS = 24
# Identical samples would otherwise give a kernel of no width.
MIN_BANDWIDTH = 0.005


@dataclass(frozen=True)
class EmpiricalRange(Noise):
    """range = distance + an error from the set surveyed at the nearest distance.

    `errors[k]` holds the errors (measured − true, metres) seen at `distances[k]`, which ascend. Each set
    is smoothed with a Gaussian kernel, so that it has a density.
    """

    name = "empirical"
    distances: tuple[float, ...]
    errors: tuple[tuple[float, ...], ...]

    @cached_property
    def _kernels(self) -> tuple[Floats, Floats]:
        levels = (np.arange(KERNELS) + 0.5) / KERNELS
        centres = np.array([np.quantile(samples, levels) for samples in self.errors])
        counts = np.minimum([len(samples) for samples in self.errors], KERNELS)
        # Half of Silverman's bandwidth suffices, since quantiles are more even than random samples.
        return centres, np.maximum(0.53 * centres.std(axis=1) * counts**-0.2, MIN_BANDWIDTH)

    @property
    def _borders(self) -> Floats:
        surveyed = np.array(self.distances)
        return (surveyed[1:] + surveyed[:-1]) / 2

    def log_likelihood(self, measured: Tensor, distance: Tensor, xp: Any = np) -> Tensor:
        error = measured - distance
        total = None
        for lower, centres, bandwidth in zip([-np.inf, *self._borders], *self._kernels, strict=True):
            exponents = -0.5 * ((error[..., None] - centres) / bandwidth) ** 2
            peak = exponents.max(axis=-1)
            density = xp.exp(exponents - peak[..., None]).mean(axis=-1)
            value = peak + xp.log(density / (bandwidth * math.sqrt(2 * math.pi)))
            total = value if total is None else xp.where(distance > lower, value, total)
        return total

    def sample(self, distance: Floats, rng: np.random.Generator) -> Floats:
        centres, bandwidths = self._kernels
        nearest = np.searchsorted(self._borders, distance)
        kernel = rng.integers(KERNELS, size=np.shape(distance))
        return distance + rng.normal(centres[nearest, kernel], bandwidths[nearest])
