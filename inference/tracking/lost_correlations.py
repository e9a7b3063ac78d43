"""Give a track's regions back the width that carrying only marginals takes from them.

Neighbours err together, but the next step's prior treats their errors as independent, and so trusts their
common error too much. The slower the nodes move, the worse it gets. A linearised copy of the filter runs
beside the real one, and follows both the covariance that the filter believes and that of its actual error.
The draws are displaced by the difference.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from cooploc.inference.bound import geometry_gradients
from cooploc.models.arrays import Floats, distance_between
from cooploc.models.field import Field
from cooploc.models.prior import fold_into
from cooploc.models.readings import KINDS

# The copy holds dense matrices with a row for each free coordinate.
MAX_COORDINATES = 4000


@dataclass(frozen=True, eq=False)
class LinearFilter:
    """Covariances over the free coordinates. An uncertain anchor keeps its survey's error throughout."""

    believed: Floats  # nodes are independent in it
    actual: Floats

    @classmethod
    def of_priors(cls, field: Field) -> "LinearFilter":
        return cls(*[np.diag(_prior_variances(field))] * 2)

    def spread(self, field: Field, sd: float) -> "LinearFilter":
        walk = np.diag(sd**2 * ~field.is_anchor[np.nonzero(field.free)[0]])
        return LinearFilter(self.believed + walk, self.actual + walk)

    def updated(self, field: Field, draws: Floats) -> "LinearFilter":
        """After the readings of a field, whose unknown nodes have these (draw, node, axis) draws."""
        layout, nodes = field.known.copy(), np.nonzero(field.free)[0]
        # The mean of a ring or of two modes is no place to linearise about.
        central = distance_between(draws, draws.mean(axis=0)).argmin(axis=0)
        layout[field.unknowns] = draws[central, np.arange(len(central))]
        information = np.zeros_like(self.believed)
        for channel in field.channels:
            slopes = geometry_gradients(field, channel, layout)
            spread = KINDS[channel.kind].spread(channel.noise, channel.geometry(layout))
            information += (slopes.T @ (slopes / spread[:, None] ** 2)).toarray()
        trusted = linalg.inv(self.believed)
        believed = linalg.inv(information + trusted)
        moving = ~field.is_anchor[nodes]
        kept = np.where(moving[:, None], believed @ trusted, np.eye(len(nodes)))
        gain = believed * moving[:, None]
        actual = kept @ self.actual @ kept.T + gain @ information @ gain.T
        return LinearFilter(
            np.where(moving[:, None], believed, self.believed) * (nodes[:, None] == nodes), actual
        )

    def widen(self, field: Field, draws: Floats, rng: np.random.Generator) -> Floats:
        """Displace (draw, node, axis) draws along the actual error, until each node has its variance."""
        moving, free = ~field.is_anchor[np.nonzero(field.free)[0]], field.free[field.unknowns]
        actual, nodes = self.actual[np.ix_(moving, moving)], np.nonzero(free)[0]
        has, needs = (np.bincount(nodes, each) for each in (np.diag(self.believed)[moving], np.diag(actual)))
        # Walls and unheard pairs can make a belief narrower than the copy knows.
        lacking = np.maximum(needs / has - 1, 0) * np.minimum(has, draws.var(axis=0).sum(axis=1))
        values, vectors = np.linalg.eigh(actual)
        shifts = rng.standard_normal((len(draws), len(values))) @ (vectors * np.sqrt(np.maximum(values, 0))).T
        moved = draws.copy()
        moved[:, free] = fold_into(
            draws[:, free] + shifts * np.sqrt(lacking / needs)[nodes], field.bounds[field.unknowns][free]
        )
        return moved


def _prior_variances(field: Field) -> Floats:
    """(free coordinate,)."""
    variance = np.diff(field.bounds)[..., 0] ** 2 / 12
    for node, prior in field.priors.items():
        if (mixture := prior.mixture) is not None:
            variance[node, prior.free] = mixture.weights @ np.diagonal(mixture.covariances, axis1=1, axis2=2)
    return variance[field.free]
