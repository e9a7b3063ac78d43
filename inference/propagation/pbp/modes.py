"""The odds between mirror images, kept from echoing around loops.

When a group of linked nodes can flip as one, each tells the others what it heard from them, and plain belief
propagation drives even odds to certainty. So a node with several modes, which lies on triangles with n such
neighbours, raises its modes' weights to the power 1/n in what it tells those neighbours. If every node of a
clique has the same evidence of its own, each then counts every node's evidence once, as the posterior does.
Shapes within modes are left alone, and so is every message on a tree.
"""

import numpy as np

from cooploc.inference.jit import kernel
from cooploc.inference.propagation.pbp.blobs import WEIGHT, XX, XY, XZ, YY, YZ, ZZ, X, Y, Z
from cooploc.models.arrays import Floats, Ints

# Blobs are in one mode when a chain of gaps below this many standard deviations joins them. Neighbouring
# pieces of an even ring are √6 apart.
GAP = 3.2
# A lighter blob joins nothing, and a lighter mode has been ruled out.
FAINTEST = 1e-4


@kernel()
def mode_weights(blobs: Floats) -> Floats:
    """For each blob, the weight of the mode that it is part of."""
    mode = np.arange(len(blobs))
    for k in range(len(blobs)):
        for other in range(k):
            one, two = blobs[k], blobs[other]
            a, b, c = one[X] - two[X], one[Y] - two[Y], one[Z] - two[Z]
            along = (one[XX] + two[XX]) * a * a + (one[YY] + two[YY]) * b * b + (one[ZZ] + two[ZZ]) * c * c
            along += 2 * (
                (one[XY] + two[XY]) * a * b + (one[XZ] + two[XZ]) * a * c + (one[YZ] + two[YZ]) * b * c
            )
            if min(one[WEIGHT], two[WEIGHT]) > FAINTEST and (a * a + b * b + c * c) ** 2 <= GAP**2 * along:
                old, new = mode[k], mode[other]
                for each in range(k + 1):
                    mode[each] = new if mode[each] == old else mode[each]
    weights = np.zeros(len(blobs))
    for k in range(len(blobs)):
        for other in range(len(blobs)):
            weights[k] += blobs[other, WEIGHT] * (mode[other] == mode[k])
    return weights


def is_ambiguous(blobs: Floats) -> bool:
    weights = mode_weights(blobs)
    return bool(((weights > FAINTEST) & (weights < 0.6)).any())


@kernel()
def soften_odds(blobs: Floats, spans: Ints, power: float) -> None:
    """Raise the modes' weights to `power` in each message, in place."""
    for start, stop in spans:
        message, total = blobs[start:stop], 0.0
        weights = mode_weights(message)
        for k in range(len(message)):
            message[k, WEIGHT] *= max(weights[k], FAINTEST) ** (power - 1)
            total += message[k, WEIGHT]
        for k in range(len(message)):
            message[k, WEIGHT] /= total
