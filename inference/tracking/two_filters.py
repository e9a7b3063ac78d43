"""Smoothing where the readings never settle on a few points, but leave a ring, a ray or a hyperbola.

A smoothed past is one Gaussian, and lines that differ a little would pin it down along such a curve. There
the filter's belief is multiplied instead by that of a filter which runs backwards in time.
"""

from collections.abc import Sequence

import numpy as np

from cooploc.inference.tracking.filtering import Answers
from cooploc.inference.tracking.kernels.forward import HEARD
from cooploc.inference.tracking.log import Log
from cooploc.inference.tracking.scene import WHERE, Reading, Scene, Settings
from cooploc.models.arrays import Bools, Floats
from cooploc.models.track import Mixtures

# Nats: a mixture is unsettled if one Gaussian would take this much more room than its components do.
UNSETTLED = 0.3
# The backward filter starts this many rows after the last one that needs it.
LEAD = 600
_CHUNK = 5000


def mend(
    scene: Scene, rows: Sequence[Reading], settings: Settings, forward: Answers, smoothed: Mixtures
) -> Mixtures:
    """`rows` are the readings and queries that gave the `forward` answers and the `smoothed` positions."""
    unheard = forward.status[:, HEARD] == 0
    needed = np.flatnonzero(unheard | _is_unsettled(forward.positions))
    if not len(needed):
        return smoothed
    asked = [at for at, each in enumerate(rows) if each.kind == WHERE]
    # Backwards, a query comes before the readings of its own time, which the forward filter has counted.
    log = Log(scene, [each._replace(time=-each.time) for each in rows[asked[needed[-1]] + LEAD :: -1]])
    backward = log.filter(settings).answers
    mirrored = len(backward.status) - 1 - needed
    parts = [
        _multiply(
            forward.positions.take(needed[at : at + _CHUNK]),
            backward.positions.take(mirrored[at : at + _CHUNK]),
        )
        for at in range(0, len(needed), _CHUNK)
    ]
    # A filter that has heard nothing holds only the area, which must not count twice.
    count, products = len(needed), Mixtures.chain(parts)
    options = Mixtures.chain([products, backward.positions.take(mirrored), forward.positions.take(needed)])
    choice = np.where(backward.status[mirrored, HEARD] == 0, 2, unheard[needed])
    found = options.take(choice * count + np.arange(count))
    sources, replaced = np.arange(len(smoothed)), np.flatnonzero(unheard[needed] | _is_unsettled(found))
    sources[needed[replaced]] = len(smoothed) + replaced
    return Mixtures.chain([smoothed, found]).take(sources)


def _padded(covs: Floats) -> Floats:
    """With 1 on each known axis, so that it can be inverted."""
    return covs + np.eye(covs.shape[-1]) * (covs <= 1e-20)


def _is_unsettled(positions: Mixtures) -> Bools:
    own = np.bincount(positions.rows, positions.weights * np.linalg.slogdet(_padded(positions.covs))[1])
    return (np.linalg.slogdet(_padded(positions.covariance))[1] - own) / 2 > UNSETTLED


def _multiply(first: Mixtures, second: Mixtures) -> Mixtures:
    """Row by row. Each component of the first stays one Gaussian."""
    other = second.take(first.rows)
    means, covs = first.means[other.rows], first.covs[other.rows]
    precisions, gaps = np.linalg.inv(_padded(covs + other.covs)), other.means - means
    fits = (np.linalg.slogdet(precisions)[1] - np.einsum("ci,cij,cj->c", gaps, precisions, gaps)) / 2
    shares, totals = _normalised(np.log(other.weights) + fits, other)
    gains = covs @ precisions
    pairs = Mixtures(other.rows, shares, means + np.einsum("cij,cj->ci", gains, gaps), covs - gains @ covs)
    weights = np.maximum(_normalised(np.log(first.weights) + totals, first)[0], 1e-12)
    free = np.diagonal(first.covs, 0, 1, 2) > 0
    return Mixtures(
        first.rows,
        weights,
        np.where(free, pairs.mean, first.means),
        pairs.covariance * (free[:, None] & free[:, :, None]),
    )


def _normalised(logs: Floats, like: Mixtures) -> tuple[Floats, Floats]:
    """Weights that sum to 1 in each row, and the logarithm of what they summed to."""
    totals = np.logaddexp.reduceat(logs, like.starts[:-1])
    return np.exp(logs - totals[like.rows]), totals
