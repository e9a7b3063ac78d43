"""The error that a node shares with its neighbours, which belief propagation leaves out.

Messages are multiplied as if independent, but around loops they err together. In a Gaussian model that
makes the variances too small, and the means slow to converge where the whole network moves as one. So the
nodes measure both faults in the Gaussian model of `linearise`. Each adds to its belief the difference between
that model's true covariance and the one that messages report, and shifts it by the slow move still due.
Without loops there is nothing to correct.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cooploc.inference.propagation.pbp.gaussian import (
    PRECISION_ROUNDS,
    SMOOTHING_ROUNDS,
    GaussianField,
    matrix_power,
)
from cooploc.inference.propagation.pbp.linearise import link_terms, prior_terms
from cooploc.inference.propagation.pbp.mixtures import COLUMNS, WEIGHT, X, covariances
from cooploc.inference.propagation.pbp.network import RadioNetwork
from cooploc.models.arrays import Bools, Floats, Ints
from cooploc.models.field import Field

# A link is left out if its precision is below this share of that of the beliefs at its ends.
MIN_COUPLING = 1e-3
# So many times, a node that is not located takes on the mean error of its neighbours.
HANDOVERS = 2


class SharedError(NamedTuple):
    shift: Floats  # (node, axis)
    covariance: Floats  # (node, axis, axis)
    settled: bool
    lag: Floats  # (node,) the length of the shift, in standard deviations of the widened belief

    def add_to(self, draws: Floats, field: Field, rng: np.random.Generator) -> Floats:
        """(draw, variable, axis) draws with this error added, and reflected back into their boxes."""
        variables = field.variables
        noise = matrix_power(self.covariance[variables], 0.5) @ rng.standard_normal(
            (*draws.shape[1:], len(draws))
        )
        moved = draws + self.shift[variables] + noise.transpose(2, 0, 1)
        low, high = field.bounds[variables, :, 0], field.bounds[variables, :, 1]
        inside = np.clip(moved, low, high)
        return np.clip(inside - (moved - inside), low, high)


def measure_shared_error(
    network: RadioNetwork, draws: Floats, samples: int, rng: np.random.Generator
) -> SharedError:
    """From the latest messages and (draw, variable, axis) draws. Only located nodes are modelled."""
    field, links, ledger, located = network.field, network.links, network.ledger, network.located
    size, dim, free = len(field.names), field.dim, field.free
    beliefs, reach = np.zeros((size, COLUMNS)), np.ones(size)
    beliefs[:, X : X + dim] = field.bounds[..., 0]
    unary, gradient = np.zeros((size, dim, dim)), np.zeros((size, dim))
    for place, (index, node) in enumerate(network.nodes.items()):
        beliefs[index], reach[index] = node.gaussian, node.typical_range
        unary[index], gradient[index] = prior_terms(node.prior, draws[:, place])
    spread = covariances(beliefs)[:, :dim, :dim]

    cavities = network.traffic.gaussians()
    ends = np.stack([links.sender, links.receiver])
    usable = (located[links.sender] & (cavities[:, WEIGHT] > 0)) & field.is_variable[ends].any(axis=0)
    chosen = 2 * np.flatnonzero(usable.reshape(-1, 2).all(axis=1))
    ends, both_ways = ends[:, chosen], np.stack([chosen, chosen + 1])
    precision, slope = link_terms(
        field, network.potentials, links.edge[chosen], beliefs[ends], cavities[both_ways]
    )
    inner = field.is_variable[ends[0]] & field.is_variable[ends[1]]
    # Known coordinates take no part.
    moving = free[ends].any(axis=0) & (free[ends].all(axis=0) | ~inner[:, None])
    precision *= moving[:, :, None] & moving[:, None]
    for end, sign in zip(ends, (1, -1), strict=True):
        np.add.at(gradient, end, sign * slope * moving)
        np.add.at(unary, end[~inner], precision[~inner])
    inner &= (precision * spread[ends].sum(axis=0)).sum(axis=(1, 2)) > MIN_COUPLING
    active = _near_loops(ends[:, inner], size)
    inner &= active[ends[0]]
    # Each belief as one Gaussian, whether it is located, and whether it is on a loop.
    symmetric = dim * (dim + 1) / 2
    ledger.scalars += links.cost(links.between(field.is_variable, field.is_variable)) * (dim + symmetric + 2)
    if not inner.any():
        return SharedError(np.zeros((size, dim)), np.zeros((size, dim, dim)), True, np.zeros(size))

    # The model does not hold over a move as long as a link, so a weak prior forbids such moves.
    model = GaussianField(ends[:, inner], precision[inner], unary + np.eye(dim) / reach[:, None, None] ** 2)
    solution, reported = model.solve(gradient, samples, rng), model.propagated_covariance()
    # Where a belief is narrower than the model can explain, its moves are scaled down to match.
    whiten = matrix_power(reported, -0.5)
    scale = matrix_power(reported, 0.5) @ matrix_power(whiten @ spread @ whiten, 0.5, 1.0) @ whiten
    scale *= active[:, None, None]
    shift = (scale @ solution.drift[..., None])[..., 0]
    covariance = scale @ (solution.covariance - reported) @ scale.swapaxes(1, 2)

    used = both_ways[:, inner].ravel()
    ledger.scalars += links.cost(used, used) * (1 + PRECISION_ROUNDS * symmetric)  # a seed, and precisions
    ledger.scalars += links.cost(used) * (solution.rounds * (samples + 1) + SMOOTHING_ROUNDS) * dim
    # Votes on whether to go on, at most one a round, and the errors that are handed over.
    ledger.scalars += active * solution.rounds + field.is_variable * (dim + symmetric)
    ledger.operations += model.ends.size * (solution.rounds * (samples + 1) + PRECISION_ROUNDS)
    lag = np.linalg.norm(
        matrix_power(spread + matrix_power(covariance, 1.0), -0.5) @ shift[..., None], axis=(1, 2)
    )
    return SharedError(
        _hand_over(shift, located, field), _hand_over(covariance, located, field), solution.settled, lag
    )


def _near_loops(ends: Ints, size: int) -> Bools:
    """(node,) whether a node's part of the graph has a loop, as peeling off leaves would reveal."""
    graph = sparse.csr_matrix((np.ones(ends.shape[1]), ends), shape=(size, size))
    parts, part = csgraph.connected_components(graph, directed=False)
    return (np.bincount(part[ends[0]], minlength=parts) >= np.bincount(part))[part]


def _hand_over(values: Floats, known: Bools, field: Field) -> Floats:
    """Give rings and mirror images the mean value of their located neighbours, with whom they move."""
    flat, hears = values.reshape(len(values), -1), field.adjacency.astype(bool).astype(float)
    for _ in range(HANDOVERS):
        count = hears @ known
        flat = np.where(known[:, None], flat, hears @ (flat * known[:, None]) / np.maximum(count, 1)[:, None])
        known = known | (count > 0)
    return flat.reshape(values.shape)
