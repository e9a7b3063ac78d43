"""Self-survey: the rigid motions of a whole network that neither its readings nor its anchors can see.

Chains wander freely through them, so no node is pinned and every shape keeps its true weight. Their draws
are then laid over one another by generalised Procrustes analysis. That is the surveyor's free-network
adjustment: of all frames, it gives the least total variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cooploc.models.arrays import Bools, Floats, Ints, distance_between
from cooploc.models.channel import Channel
from cooploc.models.errors import InputError
from cooploc.models.network import Network
from cooploc.models.readings import KINDS

# A node is loose if it strays this many times as far as the typical node of the rigid part.
LOOSE = 4.0
# The rigid part is first sought among this many nodes, in this many draws.
_LANDMARKS, _DRAWS = 100, 400
_PASSES = 3
_QUARTER_TURN = np.array([[0.0, 1.0, 0.0], [-1.0, 0.0, 0.0], [0.0, 0.0, 1.0]])  # about z


@dataclass(frozen=True, eq=False)
class Freedom:
    nodes: Ints  # the largest group that links join, which holds any anchors
    shifts: Bools  # (axis,) along which the network can slide
    pivot: Floats  # (axis,) what it turns about on the other axes
    basis: Floats  # (direction, axis) orthonormal directions among which it can turn
    mirrors: bool

    @property
    def only_mirrors(self) -> bool:
        return len(self.basis) == 1 and not self.shifts.any()

    @property
    def axes(self) -> Bools:
        """(axis,) the coordinates that these motions change."""
        return self.shifts | (np.abs(self.basis) > 1e-9).any(axis=0)

    def moved(self, layouts: Floats, origin: Floats, turn: Floats, destination: Floats | float) -> Floats:
        """Turn (..., node, axis) layouts by a matrix in the basis, and slide `origin` to `destination`."""
        origin, destination = (np.where(self.shifts, each, self.pivot) for each in (origin, destination))
        along = (layouts - origin) @ self.basis.T
        return layouts + (along @ turn - along) @ self.basis + (destination - origin)

    def fitted(self, layouts: Floats, target: Floats, nodes: Ints) -> Floats:
        """Each (..., node, axis) layout, moved so that `nodes` lie nearest their places in `target`."""
        own, wanted = layouts[..., nodes, :], target[nodes]
        origin, destination = own.mean(axis=-2, keepdims=True), wanted.mean(axis=0)
        own, wanted = (
            (each - np.where(self.shifts, centre, self.pivot)) @ self.basis.T
            for each, centre in ((own, origin), (wanted, destination))
        )
        left, _, right = np.linalg.svd(own.swapaxes(-1, -2) @ wanted)
        if not self.mirrors:
            left[..., -1:] *= np.linalg.det(left @ right)[..., None, None]
        return self.moved(layouts, origin, left @ right, destination)

    def aligned(self, draws: Floats) -> Floats:
        """(..., node, axis) draws, laid over one another on their rigid part."""
        flat = draws.reshape(-1, *draws.shape[-2:])
        rigid, mean = self.rigid_part(flat)
        return self.fitted(draws, mean, rigid)

    def rigid_part(self, draws: Floats) -> tuple[Ints, Floats]:
        """The nodes that keep their shape in (draw, node, axis) draws, and the mean layout on them.

        A part that flips must stay out of the fit, or its two modes would be shared out over all nodes.
        """
        draws = draws[:: max(len(draws) // _DRAWS, 1)]
        rigid, mean = self._steady_nodes(draws), draws[0]
        for _ in range(_PASSES):
            together = self.fitted(draws, mean, rigid)
            mean, spread = together.mean(axis=0), np.linalg.norm(together.std(axis=0), axis=1)
            rigid = self.nodes[spread[self.nodes] <= LOOSE * np.quantile(spread[rigid], 0.5, method="higher")]
        return rigid, mean

    def _steady_nodes(self, draws: Floats) -> Ints:
        """A large set whose distances all hold steady. Distances need no frame."""
        nodes = self.nodes[:: -(-len(self.nodes) // _LANDMARKS)]
        some = draws[:, nodes]
        spreads = np.array([distance_between(some, some[:, [at]]).std(axis=0) for at in range(len(nodes))])
        sharpest = np.sort(spreads, axis=1)[:, min(draws.shape[2], len(nodes) - 1)]
        steady = spreads <= LOOSE * np.median(sharpest)
        chosen: list[int] = []
        for node in np.argsort(-steady.sum(axis=1), kind="stable").tolist():
            if steady[node, chosen].all():
                chosen.append(node)
        return nodes[chosen]


def find_freedom(network: Network, channels: Sequence[Channel], edges: Ints) -> Freedom | None:
    """None if the frame is fixed, or if there is no shape to survey: then rings and modes tell the rest."""
    known, is_anchor, dim = network.known, network.is_anchor, network.dim
    given = np.isfinite(known)
    # Whoever gives a lone x or y is fixing the frame by hand.
    if not len(edges) or given[~is_anchor, :2].any():
        return None
    graph = sparse.coo_array((np.ones(len(edges)), edges.T), shape=(len(known),) * 2)
    groups = csgraph.connected_components(graph, directed=False)[1]
    joined = groups == np.bincount(groups).argmax()
    anchors = known[is_anchor]
    if not joined[is_anchor].all() or not _has_shape(edges[joined[edges[:, 0]]], is_anchor, dim):
        return None
    if len(anchors) < 2 and not any(map(_tells_lengths, channels)):
        return None

    def unseen(motion: Floats) -> bool:
        return all(_is_blind(each, motion[:dim, :dim]) for each in channels)

    level = dim == 3 and (given[~is_anchor, 2].any() or not unseen(_QUARTER_TURN[::-1, ::-1]))
    turning = np.eye(dim)[: dim - level]
    if len(anchors) > len(turning):
        return None
    mirrors = unseen(np.diag([-1.0, 1.0, 1.0]))
    turns = dim == 1 or all(
        _is_blind(each, _QUARTER_TURN[:dim, :dim]) or _lacks_headings(network, each) for each in channels
    )
    basis = _across(turning, anchors[1:] - anchors[:1])
    basis = basis if turns and (mirrors or len(basis) > 1) else basis[:0]
    shifts = np.count_nonzero(given, axis=0) == 0
    if not len(basis) and not shifts.any():
        return None
    pivot = anchors[0] if len(anchors) else np.zeros(dim)
    return Freedom(np.flatnonzero(joined), shifts, pivot, basis, mirrors)


def check_frame(named: Sequence[str], network: Network, freedom: Freedom | None) -> list[str]:
    """Refuse nodes that cannot set the frame, and warn of those that it has no use for."""
    if strangers := [name for name in named if name not in network.names]:
        raise InputError(f"the frame names {strangers[0]!r}, which is no node of the site")
    if len(set(named)) < len(named):
        raise InputError("the frame names a node twice")
    if freedom is None:
        return ["this is no self-survey, so the nodes named for its frame play no part"]
    nodes = np.array([network.names.index(name) for name in named])
    if (apart := ~np.isin(nodes, freedom.nodes)).any():
        raise InputError(f"the frame names {named[int(apart.argmax())]!r}, which no links join to most nodes")
    is_anchor = network.is_anchor[nodes]
    if (is_anchor[1:] > is_anchor[:-1]).any():
        raise InputError("an anchor keeps its place, so it must come first in the frame")
    needed = freedom.shifts.any() + max(len(freedom.basis) - (not freedom.mirrors), 0)
    spare = [network.names[node] for node in nodes[~is_anchor][needed:]]
    return [f"the frame is fixed without {', '.join(map(repr, spare))}"] * bool(spare)


def _is_blind(channel: Channel, motion: Floats) -> bool:
    """Whether a linear map of all positions leaves this kind of reading as it was."""
    kind = KINDS[channel.kind]
    points = np.random.default_rng(0).normal(size=(8, len(kind.bias_signs), len(motion)))
    return bool(np.allclose(kind.difference(kind.measure(points), kind.measure(points @ motion)), 0))


def _tells_lengths(channel: Channel) -> bool:
    return channel.suggests_ranges and not _is_blind(channel, 2 * np.eye(3))


def _lacks_headings(network: Network, channel: Channel) -> bool:
    """Unknown headings turn with the network."""
    if not KINDS[channel.kind].from_heading or network.headings is None:
        return False
    return bool(np.isnan(network.headings[channel.nodes[:, 0]]).all())


def _has_shape(edges: Ints, is_anchor: Bools, dim: int) -> bool:
    """Whether two unknown nodes are linked within a loop. Tags that only hear anchors form no network."""
    while dim > 1:
        # An anchor is held by the other anchors.
        held = (np.bincount(edges.ravel(), minlength=len(is_anchor)) > 1) | (
            is_anchor & (is_anchor.sum() > 1)
        )
        if (keep := held[edges].all(axis=1)).all():
            break
        edges = edges[keep]
    return bool((~is_anchor[edges]).all(axis=1).any())


def _across(axes: Floats, spans: Floats) -> Floats:
    """Orthonormal directions among `axes` at right angles to `spans`, as near the last axes as can be."""
    found: list[Floats] = []
    taken = 0
    for number, vector in enumerate([*(spans @ axes.T @ axes), *axes[::-1]]):
        rest = vector - sum(((vector @ each) * each for each in found), np.zeros(len(vector)))
        if np.linalg.norm(rest) > 1e-6:
            found.append(rest / np.linalg.norm(rest))
            taken += number < len(spans)
    return np.reshape(found[taken:][::-1], (-1, axes.shape[1]))
