"""The classifier two-sample test (C2ST): can draws of the whole network be told from the reference's?

A classifier learns from one half of each set of draws, and the score is its accuracy on the other halves:
0.5 if it cannot tell them apart, and 1 if it always can. Beside the coordinates it sees the lengths of the
links between unknown nodes, since that is where the field ties nodes together.

The best of three classifiers counts. Naive Bayes adds up weak evidence from many links, quadratic
discriminants see any correlation, and nearest neighbours see any difference, given enough draws.
"""

import math
from dataclasses import dataclass

import numpy as np

from cooploc.models.arrays import Bools, Floats, Ints, distance_between
from cooploc.models.field import Field
from cooploc.models.posterior import Posterior
from cooploc.reports.scores.draws import canonical, draw_count, free_axes, is_markov, thinned

# Of each set of draws, at most this many train a classifier, and as many test it.
MAX_EXAMPLES = 1000
# A large network is seen through this many of its coordinates, and as many of its links.
MAX_FEATURES = 1000
# Added to variances, in units of the reference's, so that a collapsed answer has a density too.
RIDGE = 1e-9


@dataclass(frozen=True, eq=False)
class TwoSampleTest:
    samples: Floats  # the reference's (draw, node, axis) in canonical order
    free: Bools  # (node, axis)
    links: Ints  # (link, 2) among those nodes

    @classmethod
    def of(cls, reference: Posterior, field: Field) -> "TwoSampleTest":
        place = {name: index for index, name in enumerate(reference.nodes)}
        links = np.array([place.get(name, -1) for name in field.names])[field.edges]
        links = thinned(links[(links >= 0).all(axis=1)], MAX_FEATURES)
        return cls(canonical(reference.samples, is_markov(reference)), free_axes(field, reference), links)

    def score(self, posterior: Posterior) -> float:
        """The accuracy against a posterior of the same nodes; NaN if its draws are not joint."""
        if not posterior.joint:
            return math.nan
        samples = canonical(posterior.samples, is_markov(posterior))
        return self._accuracy(self.samples, samples, self._examples(draw_count(posterior)))

    def noise_floor(self, count: int) -> float:
        """The accuracy against `count` draws of the reference itself, plus three standard errors."""
        examples, (first, second) = self._examples(count), np.array_split(self.samples, 2)
        own = sum(self._accuracy(first[::step], second[::step], examples) for step in (1, -1)) / 2
        error = math.sqrt(0.25 / (2 * examples))
        # By chance alone, the best of three classifiers is about one standard error above 0.5.
        return min(max(own, 0.5 + error) + 3 * error, 1.0)

    def _examples(self, count: int) -> int:
        return max(min(count // 2, len(self.samples) // 4, MAX_EXAMPLES), 1)

    def _features(self, samples: Floats) -> Floats:
        lengths = distance_between(samples[:, self.links[:, 0]], samples[:, self.links[:, 1]])
        nodes, axes = thinned(np.argwhere(self.free), MAX_FEATURES).T
        return np.hstack([samples[:, nodes, axes], lengths])

    def _accuracy(self, reference: Floats, method: Floats, examples: int) -> float:
        halves = [half for each in (reference, method) for half in np.array_split(each, 2)]
        sets = np.array([self._features(thinned(half, examples)) for half in halves])
        sets = (sets - sets[0].mean(axis=0)) / np.maximum(sets[0].std(axis=0), 1e-12)
        first, second, tests = sets[0], sets[2], np.concatenate(sets[1::2])
        guesses = [_naive_bayes(first, second, tests), _nearest_neighbours(first, second, tests)]
        if (size := int(self.free.sum())) <= examples / 2:
            guesses.append(_quadratic(first[:, :size], second[:, :size], tests[:, :size]))
        # Half of the tests are the method's, so each classifier names its likelier half.
        votes = np.sign(guesses - np.median(guesses, axis=1, keepdims=True))
        return 0.5 + float((votes[:, examples:] - votes[:, :examples]).mean(axis=1).max()) / 4


def _naive_bayes(first: Floats, second: Floats, tests: Floats) -> Floats:
    """Like the other classifiers, it gives larger values to the tests that are more like `second`."""
    far = [((tests - x.mean(axis=0)) ** 2 / (x.var(axis=0) + RIDGE)).sum(axis=1) for x in (first, second)]
    return far[0] - far[1]


def _quadratic(first: Floats, second: Floats, tests: Floats) -> Floats:
    def mahalanobis(examples: Floats) -> Floats:
        centre = examples.mean(axis=0)
        variances, axes = np.linalg.eigh((examples - centre).T @ (examples - centre) / len(examples))
        return (((tests - centre) @ axes) ** 2 / (np.abs(variances) + RIDGE)).sum(axis=1)

    return mahalanobis(first) - mahalanobis(second)


def _nearest_neighbours(first: Floats, second: Floats, tests: Floats) -> Floats:
    known, count = np.concatenate([first, second]), math.isqrt(len(first))
    distances = (known**2).sum(axis=1) - 2 * tests @ known.T
    return (np.argpartition(distances, count - 1, axis=1)[:, :count] >= len(first)).mean(axis=1)
