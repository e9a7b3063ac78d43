"""The odds between mirror images, kept from echoing around loops.

When a group of linked nodes can flip as one, each tells the others what it heard from them, and plain belief
propagation drives even odds to certainty. So a node with several modes, which lies on triangles with n such
neighbours, raises its modes' weights to the power 1/n in what it tells those neighbours. If every node of a
clique has the same evidence of its own, each then counts every node's evidence once, as the posterior does.
Shapes within modes are left alone, and so is every message on a tree.
"""

import numpy as np

from cooploc.inference.propagation.pbp.mixtures import MEAN, WEIGHT, covariances
from cooploc.models.arrays import Floats

# Components are in one mode when a chain of gaps below this many standard deviations joins them.
# Neighbouring pieces of an even ring are √6 apart.
GAP = 3.2
# A lighter component joins nothing, and a lighter mode has been ruled out.
MIN_WEIGHT = 1e-4


def mode_weights(mixtures: Floats) -> Floats:
    """For each component of (…, component, column) mixtures, the weight of the mode that it is part of."""
    weights, means = mixtures[..., WEIGHT], mixtures[..., MEAN]
    gaps = means[..., :, None, :] - means[..., None, :, :]
    along, squares = ((gaps @ covariances(mixtures)) * gaps).sum(axis=-1), (gaps * gaps).sum(axis=-1)
    heavy = weights > MIN_WEIGHT
    close = squares**2 <= GAP**2 * (along + along.swapaxes(-1, -2))
    joined = (close & heavy[..., None] & heavy[..., None, :]) + np.eye(weights.shape[-1])
    for _ in range((weights.shape[-1] - 2).bit_length()):  # each squaring doubles the chains' length
        joined = np.sign(joined @ joined)
    return (np.sign(joined) @ weights[..., None])[..., 0]


def is_multimodal(mixture: Floats) -> bool:
    if len(mixture) == 1:
        return False
    weights = mode_weights(mixture)
    return bool(((weights > MIN_WEIGHT) & (weights < 0.6)).any())


def tempered_weights(mixtures: Floats, power: float) -> Floats:
    """The components' weights once those of the modes are raised to `power`."""
    weights = mixtures[..., WEIGHT] * np.maximum(mode_weights(mixtures), MIN_WEIGHT) ** (power - 1)
    return weights / weights.sum(axis=-1, keepdims=True)
