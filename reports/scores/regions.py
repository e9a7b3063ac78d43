"""Highest-density regions from draws.

The credible level of a point is the share of the posterior that is denser than it: 0 at the mode, and
near 1 far away. The 90% region is the set of points whose level is at most 0.9.

A point is ranked among one half of the draws, under the density fitted to the other. A point from the same
posterior therefore has a uniform level however well the density fits, and smoothing cannot pass an
overconfident answer as a calibrated one.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from cooploc.inference.threads import thread_map
from cooploc.models.arrays import Floats
from cooploc.models.posterior import systematic_resample
from cooploc.reports.scores.density import Density, fit_density, log_white

NOMINAL = 0.9
# Points that measure a region's size. They come from the mixture, widened so that they reach its rim.
PROBES, PROBE_WIDENING = 1024, 1.5


@dataclass(frozen=True, eq=False)
class Regions:
    """All the highest-density regions of one node. Known axes are not looked at."""

    density: Density

    @classmethod
    def of(cls, draws: Floats) -> "Regions":
        """From (draw, axis) equally weighted draws."""
        return cls(fit_density(draws))

    @cached_property
    def _ladders(self) -> list[tuple[Floats, Floats]]:
        """For each half: the held-out log densities, ascending, and the level of each."""
        ladders = []
        for half in self.density.halves:
            values = log_white(half.parts, half.held_out, self.density.dim)
            order = np.argsort(values)
            weights = half.weights[order]
            # The i-th densest of n draws has level i/(n + 1) on average.
            ladders.append((values[order], np.cumsum(weights[::-1])[::-1] / (weights.sum() + weights.mean())))
        return ladders

    def level(self, points: Floats) -> Floats:
        """The credible level of (..., axis) points. On a mesh, its contour at 0.9 bounds the 90% region."""
        # One half only: the mean of two uniform levels would not be uniform.
        values = log_white(self.density.halves[0].parts, self.density.whiten(points), self.density.dim)
        return np.interp(values, *self._ladders[0], left=1.0, right=0.0).reshape(points.shape[:-1])

    def size(self, level: float = NOMINAL) -> float:
        """The length, area or volume of a region, by importance sampling."""
        dim, sizes = self.density.dim, []
        for (parts, _, _), (values, levels) in zip(self.density.halves, self._ladders, strict=True):
            covariances = parts.covariances.copy()
            covariances[:, :dim, :dim] *= PROBE_WIDENING**2
            chosen = systematic_resample(parts.counts, PROBES, np.random.default_rng(0))
            probes = parts.means[chosen]
            steps = np.linalg.cholesky(covariances)[chosen, :dim, :dim]
            probes[:, :dim] += np.einsum("nij,nj->ni", steps, _even_normals(dim))
            inside = probes[log_white(parts, probes, dim) >= np.interp(-level, -levels, values)]
            proposal = log_white(parts._replace(covariances=covariances), inside, dim)
            sizes.append(np.exp(-proposal).sum() / PROBES)
        return float(np.mean(sizes)) * math.exp(self.density.log_volume)


@cache
def _even_normals(dim: int) -> Floats:
    """Standard normal points from an additive recurrence, of which every run is evenly spread."""
    return ndtri((np.arange(1, PROBES + 1)[:, None] * np.sqrt([2.0, 3.0, 7.0])[:dim]) % 1)


class HighestDensity(NamedTuple):
    """Each is ([time,] node). Levels and log densities are NaN where no point was given."""

    levels: Floats
    sizes: Floats  # metres to the power of the node's free axes
    log_densities: Floats


def highest_density(samples: Floats, points: Floats | None = None, level: float = NOMINAL) -> HighestDensity:
    """From (draw, [time,] node, axis) samples: each region's size, and how a point of each node ranks."""
    clouds = samples.reshape(len(samples), -1, samples.shape[-1])
    places = np.full(clouds.shape[1:], np.nan) if points is None else points.reshape(clouds.shape[1:])

    def measure(node: int) -> tuple[float, float, float]:
        regions, place = Regions.of(clouds[:, node]), places[node]
        if not np.isfinite(place[regions.density.free]).all():
            return math.nan, regions.size(level), math.nan
        return float(regions.level(place)), regions.size(level), float(regions.density.log_density(place))

    measured = np.array(thread_map(measure, range(len(places))))
    return HighestDensity(*measured.T.reshape(3, *samples.shape[1:-1]))
