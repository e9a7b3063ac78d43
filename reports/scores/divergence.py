"""Each node's KL(reference ‖ method), in nats, from draws of both.

With p and q the densities that `density` fits to the two sets of draws, the estimate is

    mean over the reference's draws x of  ln p(x) − ln((1 − ε) q(x) + ε p(x)),    ε = 10⁻⁴.

The ε caps what any place can cost at ln(1/ε) = 9.2 nats, so a missing mode costs about 9 times its
weight instead of infinity. Finite samples never score exactly zero: compare with the noise floor.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cooploc.inference.threads import thread_map
from cooploc.models.arrays import Bools, Floats
from cooploc.models.field import Field
from cooploc.models.posterior import Posterior
from cooploc.reports.scores.density import MOST_DRAWS, distinct, fit_density

EPSILON = 1e-4
PRIOR_DRAWS = 2000
# The floor averages repeats until it rests on about this many nodes, since one node's is noisy.
FLOOR_NODES, MOST_FLOOR_REPEATS = 30, 4


@dataclass(frozen=True, eq=False)
class Yardstick:
    """A reference's (draw, node, axis) samples, fitted once to score any number of methods."""

    samples: Floats

    @cached_property
    def _fitted(self) -> list[tuple[Floats, Bools, Floats]]:
        def fit(draws: Floats) -> tuple[Floats, Bools, Floats]:
            density = fit_density(draws)
            return draws, density.free, density.log_density(draws)

        return thread_map(fit, self.samples[:: math.ceil(len(self.samples) / MOST_DRAWS)].swapaxes(0, 1))

    def divergence(self, samples: Floats) -> Floats:
        """(node,) the KL from the reference to (draw, node, axis) samples of the same nodes."""
        fitted = self._fitted

        def score(node: int) -> float:
            draws, free, log_p = fitted[node]
            log_ratio = fit_density(samples[:, node], free).log_density(draws) - log_p
            return -np.logaddexp(math.log1p(-EPSILON) + log_ratio, math.log(EPSILON)).mean()

        # Sampling noise can take the mean a little below zero, where no KL lies.
        return np.maximum(thread_map(score, range(len(fitted))), 0.0)

    @cached_property
    def _halves(self) -> list[tuple["Yardstick", Floats]]:
        first, second = np.array_split(self.samples, 2)
        return [(Yardstick(first), second), (Yardstick(second), first)]

    def noise_floor(self, count: int, most_repeats: int = MOST_FLOOR_REPEATS) -> Floats:
        """(node,) what `count` draws of the reference itself score.

        One half of the reference scores draws from the other, so the two never overlap: with an even
        number of Markov chains they come from different chains. They are taken as far apart as possible.
        A count above half the reference's is read at that half, which overstates its floor a little.
        """
        count = min(count, len(self.samples) // 2)
        repeats = min(math.ceil(FLOOR_NODES / self.samples.shape[1]), most_repeats)
        floors = []
        for repeat in range(repeats):
            scoring, scored = self._halves[repeat % 2]
            picks = (np.arange(count) + repeat / repeats) * (len(scored) / count)
            floors.append(scoring.divergence(scored[picks.astype(int)]))
        return np.mean(floors, axis=0)


def kl_divergence(reference: Floats, samples: Floats) -> Floats:
    """(node,) KL(reference ‖ method), from (draw, node, axis) samples of each."""
    return Yardstick(reference).divergence(samples)


def draw_count(posterior: Posterior) -> int:
    """The count at which to read a posterior's noise floor: its particles, or else its different draws."""
    samples = posterior.samples
    if posterior.particles:  # weights that collapse onto a few of them are the method's own error
        return min(posterior.particles, len(samples))
    clouds = samples.reshape(len(samples), -1, samples.shape[-1]).swapaxes(0, 1)
    different = round(float(np.median([distinct(cloud)[1].sum() for cloud in clouds])))
    return max(different, 1)


def prior_posterior(field: Field, rng: np.random.Generator) -> Posterior:
    """The answer that ignores every reading. A method that scores no better has learned nothing."""
    draws = np.stack([field.priors[node].sample(PRIOR_DRAWS, rng) for node in field.unknowns], axis=1)
    return Posterior(tuple(field.names[node] for node in field.unknowns), draws[None], False, True)
