"""Gaussian mixtures, fitted by expectation–maximisation (EM).

A Gaussian's log density is linear in the products of (x, 1) with itself, and its moments are their
weighted sums. So each half of an EM step is one matrix product, and nothing needs compiling.
"""

import math
from typing import NamedTuple

import numpy as np

from cooploc.models.arrays import Floats

# Keeps covariances invertible, in units of the whole cloud's variance.
RIDGE = 1e-12
# Log densities this far below a point's largest are raised, since exponentials that underflow are slow.
NEGLIGIBLE = -60.0
# The halves of a Gaussian lie √(2/π) standard deviations from its mean.
HALF_OFFSET = math.sqrt(2 / math.pi)


class Mixture(NamedTuple):
    counts: Floats  # (component,) effective draws
    means: Floats  # (component, axis)
    covariances: Floats  # (component, axis, axis)

    def log_density(self, points: Floats) -> Floats:
        """At (point, axis) points."""
        densities, peak = self._densities(_products(points))
        return peak + np.log(densities.sum(axis=0, dtype=float))

    def split(self, directions: Floats, least: float) -> "Mixture":
        """Cut each component of at least `least` draws in two, across its (component, axis) direction."""
        counts, means, covariances = self
        along = np.einsum("kij,kj->ki", covariances, directions)
        step = HALF_OFFSET * along / np.sqrt((along * directions).sum(axis=1, keepdims=True))
        big = counts >= least
        step[~big] = 0.0
        counts, covariances = np.where(big, counts / 2, counts), covariances - step[:, None] * step[..., None]
        return Mixture(
            np.concatenate([counts, counts[big]]),
            np.concatenate([means + step, (means - step)[big]]),
            np.concatenate([covariances, covariances[big]]),
        )

    def improved(self, points: Floats, weights: Floats, steps: int) -> "Mixture":
        """After some EM steps. A component with too few draws for a covariance keeps its last one."""
        mixture, products, dim = self, _products(points), points.shape[1]
        for _ in range(steps):
            densities = mixture._densities(products)[0].astype(float)
            densities *= weights / densities.sum(axis=0)
            sums = (densities @ products.T).reshape(-1, dim + 1, dim + 1)
            counts = sums[:, dim, dim]
            moments = sums / counts[:, None, None]
            means = moments[:, dim, :dim]
            # Rounding grows with the distance from the origin, and so must the ridge.
            ridge = RIDGE * (1 + (means**2).sum(axis=1))[:, None, None] * np.eye(dim)
            covariances = moments[:, :dim, :dim] - means[:, None] * means[..., None] + ridge
            covariances = np.where((counts > dim + 2)[:, None, None], covariances, mixture.covariances)
            alive = counts > 1e-3
            mixture = Mixture(counts[alive], means[alive], covariances[alive])
        return mixture

    def _densities(self, products: Floats) -> tuple[Floats, Floats]:
        """(component, point) weighted densities over each point's largest, and the log of that largest."""
        counts, means, covariances = self
        dim = means.shape[1]
        variances, axes = np.linalg.eigh(covariances)
        variances = np.maximum(variances, RIDGE)
        # These take (x, 1) to each component's standard normal coordinates.
        maps = np.concatenate([axes, -means[:, None] @ axes], axis=1) / np.sqrt(variances)[:, None]
        forms = -0.5 * maps @ maps.swapaxes(1, 2)
        forms[:, dim, dim] += np.log(counts / counts.sum()) - 0.5 * np.log(2 * np.pi * variances).sum(axis=1)
        terms = forms.reshape(len(counts), -1) @ products
        peak = terms.max(axis=0)
        terms -= peak
        return np.exp(np.maximum(terms, NEGLIGIBLE, out=terms), dtype=np.float32), peak


def _products(points: Floats) -> Floats:
    padded = np.ones((points.shape[1] + 1, len(points)))
    padded[:-1] = points.T
    return (padded[:, None] * padded).reshape(len(padded) ** 2, len(points))
