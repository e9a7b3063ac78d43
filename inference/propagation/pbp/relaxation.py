"""A Gaussian model of points on springs, solved by nodes that talk only to their neighbours.

Its precision matrix Λ is the sum of the springs' stiffnesses. Give each spring random tugs whose covariance
is its stiffness: the total force f then has covariance Λ, and the displacement Λ⁻¹f has covariance Λ⁻¹. Nodes
find that displacement by moving, round after round, to where their neighbours pull them (Jacobi's method
with Chebyshev's acceleration).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cooploc.models.arrays import Floats, Ints

# Stages double in length, and each settles motions four times softer than the last did.
STAGES = (12, 24, 48, 96, 192, 384, 768)
# A stage shrinks the error of those motions by the cosh of this.
DAMPING = 3.0
# The network has settled once no node's variance grows by more than this share in a stage.
GROWTH = 0.15
PRECISION_ROUNDS, SMOOTHING_ROUNDS = 12, 4


class Relaxed(NamedTuple):
    covariance: Floats  # (node, axis, axis)
    drift: Floats  # (node, axis) the slow part of the move that the standing forces call for
    rounds: int
    settled: bool


@dataclass(frozen=True, eq=False)
class Springs:
    ends: Ints  # (2, spring) nodes
    stiffness: Floats  # (spring, axis, axis)
    ground: Floats  # (node, axis, axis) what ties each node to its place; positive definite

    @cached_property
    def _incidence(self) -> sparse.csr_array:
        size = self.ends.size
        return sparse.csr_array(
            (np.ones(size), (self.ends.ravel(), np.arange(size))), (len(self.ground), size)
        )

    def _at_nodes(self, first: Floats, second: Floats) -> Floats:
        """(node, axis, column) sums of the values at the first and the second end of each spring."""
        _, dim, columns = first.shape
        values = np.concatenate([first, second]).reshape(self.ends.size, dim * columns)
        return (self._incidence @ values).reshape(len(self.ground), dim, columns)

    def propagated_covariance(self) -> Floats:
        """(node, axis, axis) the covariances that Gaussian belief propagation reports."""
        stiffness = self.stiffness
        into = np.stack([stiffness, stiffness])
        for _ in range(PRECISION_ROUNDS):
            cavity = (self.ground + self._at_nodes(*into))[self.ends] - into
            into = (stiffness @ np.linalg.solve(cavity + stiffness, cavity))[::-1]
        return _inverse(self.ground + self._at_nodes(*into))

    def relax(self, force: Floats, tugs: int, rng: np.random.Generator) -> Relaxed:
        """The true marginal covariances, from `tugs` draws, and the response to a (node, axis) `force`."""
        nodes, dim = force.shape
        alone = _inverse(self.ground + self._at_nodes(self.stiffness, self.stiffness))
        pulls = matrix_power(self.stiffness, 0.5) @ rng.standard_normal((len(self.stiffness), dim, tugs))
        shaken = matrix_power(self.ground, 0.5) @ rng.standard_normal((nodes, dim, tugs))
        forces = np.concatenate([force[..., None], shaken + self._at_nodes(pulls, -pulls)], axis=2)
        start, follow = (alone @ forces).reshape(nodes * dim, -1), self._following(alone)
        now, variance, rounds = start, np.zeros(nodes), 0
        for stage in STAGES:
            now, rounds = _chebyshev(follow, start, now, stage), rounds + stage
            # Given its neighbours a node's covariance is known, so only their pull is left to chance.
            pulled = (follow @ now[:, 1:]).reshape(nodes, dim, tugs)
            covariance = alone + pulled @ pulled.swapaxes(1, 2) / tugs
            before, variance = variance, np.trace(covariance, axis1=1, axis2=2)
            if settled := bool((variance < (1 + GROWTH) * before).all()):
                break
        # Averaging with the neighbours' pull wipes out quick motions, which messages have settled better.
        drift = now[:, 0]
        for _ in range(SMOOTHING_ROUNDS):
            drift = (drift + follow @ drift) / 2
        return Relaxed(covariance, drift.reshape(nodes, dim), rounds, settled)

    def _following(self, alone: Floats) -> sparse.csr_array:
        """The matrix that gives each node's move when its neighbours move."""
        receiver, sender = self.ends.ravel(), self.ends[::-1].ravel()
        order = np.argsort(receiver, kind="stable")
        blocks = (alone[receiver] @ np.concatenate([self.stiffness] * 2))[order]
        starts = np.searchsorted(receiver[order], np.arange(len(alone) + 1))
        size = alone.shape[0] * alone.shape[1]
        return sparse.bsr_array((blocks, sender[order], starts), shape=(size, size)).tocsr()


def _inverse(matrices: Floats) -> Floats:
    return np.asarray(np.linalg.inv(matrices), dtype=float)


def _chebyshev(follow: sparse.csr_array, start: Floats, guess: Floats, rounds: int) -> Floats:
    """Approach the solution of x = start + follow·x."""
    radius = 1 / np.cosh(DAMPING / rounds)
    before, now, weight = guess, start + follow @ guess, 2.0
    for _ in range(rounds - 1):
        weight = 1 / (1 - radius**2 * weight / 4)
        before, now = now, before + weight * (start + follow @ now - before)
    return now


def matrix_power(matrices: Floats, power: float, ceiling: float = np.inf) -> Floats:
    """Of symmetric matrices, with their eigenvalues first held between zero and `ceiling`."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.clip(values, 1e-150, ceiling)[..., None, :] ** power) @ vectors.swapaxes(-1, -2)
