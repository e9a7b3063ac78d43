"""A first layout by multidimensional scaling of shortest-path distances.

Classical scaling places a set of landmarks, and every node is then placed from its distances to them.
In a small network all nodes are landmarks. The map is turned, mirrored and scaled to fit the anchors.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from cooploc.models.arrays import Bools, Floats
from cooploc.models.field import Field
from cooploc.models.prior import Prior

MAX_LANDMARKS = 100
# Each anchor's known distances to this many others join the measured ones.
ANCHOR_NEIGHBOURS = 12


def prior_moments(prior: Prior) -> tuple[Floats, Floats]:
    """The mean and covariance of a prior, over its free axes."""
    if prior.mixture is None:
        bounds = prior.bounds[prior.free]
        return bounds.mean(axis=1), np.diag(np.ptp(bounds, axis=1) ** 2 / 12)
    weights, means = prior.mixture.weights, prior.mixture.means
    offsets = means - weights @ means
    spreads = prior.mixture.covariances + offsets[:, :, None] * offsets[:, None, :]
    return weights @ means, np.tensordot(weights, spreads, 1)


def placed_nodes(field: Field) -> Bools:
    """(node,) those whose place is known without any reading: anchors, and nodes with a mixture prior."""
    placed = ~field.is_variable
    placed[[node for node, prior in field.priors.items() if prior.mixture is not None]] = True
    return placed


def anchored_nodes(field: Field) -> Bools:
    """(node,) those with a path of links to a placed node."""
    _, groups = csgraph.connected_components(field.adjacency, directed=False)
    return np.isin(groups, groups[placed_nodes(field)])


def mds_start(field: Field) -> Floats:
    """A (node, axis) layout inside the priors' boxes. Nodes with no path to an anchor are at the centre."""
    layout = field.bounds.mean(axis=2)
    for node, prior in field.priors.items():
        layout[node, prior.free] = prior_moments(prior)[0]
    placed, anchored = placed_nodes(field), anchored_nodes(field)
    if (anchored & ~placed).any():
        graph = _distance_graph(field, layout, placed)
        _, groups = csgraph.connected_components(graph, directed=False)
        for group in np.unique(groups[anchored & ~placed]):
            nodes = np.flatnonzero(groups == group)
            relative = _scale(graph[nodes][:, nodes], field.dim)
            fixed = placed[nodes]
            layout[nodes[~fixed]] = _align(relative, fixed, layout[nodes[fixed]])[~fixed]
    return np.clip(layout, field.bounds[..., 0], field.bounds[..., 1])


def _distance_graph(field: Field, layout: Floats, placed: Bools) -> sparse.csr_array:
    anchors = np.flatnonzero(placed)
    ranks = np.arange(1, min(ANCHOR_NEIGHBOURS + 1, len(anchors)) + 1)
    known, nearest = KDTree(layout[anchors]).query(layout[anchors], ranks)
    measured = ~placed[field.edges].all(axis=1)
    first = np.concatenate([field.edges[measured, 0], np.repeat(anchors, len(ranks))])
    second = np.concatenate([field.edges[measured, 1], anchors[nearest.ravel()]])
    # A length of zero would read as no link.
    lengths = np.clip(np.concatenate([field.ranges[measured], known.ravel()]), 1e-9, field.diameter)
    return sparse.csr_array((lengths, (first, second)), shape=(len(layout),) * 2)


def _scale(graph: sparse.csr_array, dim: int) -> Floats:
    size = graph.shape[0]
    landmarks = np.random.default_rng(0).permutation(size)[:MAX_LANDMARKS]
    squared = csgraph.dijkstra(graph, directed=False, indices=landmarks) ** 2
    among = squared[:, landmarks]
    means = among.mean(axis=1)
    values, vectors = np.linalg.eigh(-0.5 * (among - means - means[:, None] + means.mean()))
    axes = np.flatnonzero(values > 1e-9 * values[-1])[::-1][:dim]
    relative = np.zeros((size, dim))
    relative[:, : len(axes)] = -0.5 * (squared.T - means) @ (vectors[:, axes] / np.sqrt(values[axes]))
    return relative


def _align(relative: Floats, fixed: Bools, places: Floats) -> Floats:
    relative, centre = relative - relative[fixed].mean(axis=0), places.mean(axis=0)
    left, singular, right = np.linalg.svd(relative[fixed].T @ (places - centre))
    extent = (relative[fixed] ** 2).sum()
    # Paths are only somewhat too long, so a larger change of scale would come from huddled anchors.
    scale = np.clip(singular.sum() / extent, 0.5, 2.0) if extent > 0 else 1.0
    return centre + scale * relative @ left @ right
