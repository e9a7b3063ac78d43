"""Compiled sampling: particles of a message (11), and candidates from a sum of messages (17)."""

import math
from typing import NamedTuple

import numpy as np

from cooploc.inference.jit import kernel
from cooploc.inference.profiles import Profiles, log_smooth, ring_density, ring_radius
from cooploc.inference.propagation.nbp.kernels import FAST
from cooploc.inference.propagation.nbp.random_stream import Stream, new_stream, normal, uniform
from cooploc.models.arrays import Floats, Ints

# A node gives up after this many draws for each candidate wanted. The places left over get no weight.
MAX_TRIES = 12
# Values of `Proposal.edge` for components that are not rings.
GAUSSIAN, UNIFORM = -1, -2
# The surface of the unit sphere, by the number of free axes.
SPHERE = (0.0, 2.0, 2 * math.pi, 4 * math.pi)
# Quantiles of the radius that a ring's mass is estimated from.
MASS_POINTS = 8
# Steps of the golden ratio visit every component in proportion to its share, wherever they stop.
_GOLDEN = (math.sqrt(5) - 1) / 2

helper = kernel(inner=True, allocates=False, fastmath=FAST, forceinline=True)


class Proposal(NamedTuple):
    """Every node's mixture of messages, as flat arrays."""

    first: Ints  # (node + 1,) each node's components
    share: Floats  # (component,)
    edge: Ints  # (component,) a ring's edge in the profiles, GAUSSIAN, or UNIFORM in the box
    power: Floats  # (component,) of a ring's potential
    widths: Floats  # (component, axis) of Gaussian kernels
    span: Ints  # (component, 2) each one's part of `centres`
    centres: Floats  # (particle, axis)
    cumulative: Floats  # (particle,) the running sum of weights within each component


@helper
def dim_of(points: Floats) -> int:
    """The number of axes. Told that it is at most 3, the compiler does not vectorise loops over them."""
    return points.shape[-1] & 3


@helper
def shift(
    origins: Floats,
    source: int,
    distance: float,
    boxes: Floats,
    box: int,
    stream: Stream,
    points: Floats,
    target: int,
) -> float:
    """Put points[target] at `distance` from origins[source], in a random direction on the box's free axes.

    Returns the radius within those axes, which is zero if known heights alone exceed the distance.
    """
    squared, length = distance * distance, 1e-300
    for axis in range(dim_of(points)):
        if boxes[box, axis, 1] > boxes[box, axis, 0]:
            points[target, axis] = normal(stream)
            length += points[target, axis] * points[target, axis]
        else:
            squared -= (boxes[box, axis, 0] - origins[source, axis]) ** 2
    radius = math.sqrt(squared) if squared > 0 else 0.0
    scale = radius / math.sqrt(length)
    for axis in range(dim_of(points)):
        if boxes[box, axis, 1] > boxes[box, axis, 0]:
            points[target, axis] = origins[source, axis] + scale * points[target, axis]
        else:
            points[target, axis] = boxes[box, axis, 0]
    return radius


@helper
def within(points: Floats, point: int, boxes: Floats, box: int) -> bool:
    outside = False
    for axis in range(dim_of(points)):
        outside |= (points[point, axis] < boxes[box, axis, 0]) | (points[point, axis] > boxes[box, axis, 1])
    return not outside


def uniform_points(boxes: Floats, count: int, rng: np.random.Generator) -> Floats:
    """(row, count, axis) points, uniform in (row, axis, 2) boxes."""
    low, high = boxes[:, None, :, 0], boxes[:, None, :, 1]
    return low + (high - low) * rng.random((len(boxes), count, boxes.shape[1]))


def shift_particles(clouds: Floats, radii: Floats, boxes: Floats, rng: np.random.Generator) -> Floats:
    """Equation (11): move (row, particle, axis) particles by `radii`, on the free axes of each row's box."""
    free, origins = (boxes[..., 1] > boxes[..., 0])[..., None], clouds.swapaxes(1, 2)
    directions = rng.standard_normal(origins.shape, np.float32)
    if not free.all():
        level = np.where(free, origins, boxes[..., :1])
        radii = np.sqrt(np.maximum(radii**2 - ((level - origins) ** 2).sum(axis=1), 0.0))
        origins, directions = level, directions * free
    scales = radii / np.sqrt(np.einsum("raj,raj->rj", directions, directions) + 1e-30)
    shifted = np.empty(clouds.shape)
    np.add(origins, directions * scales[:, None], out=shifted.swapaxes(1, 2))
    return shifted


@helper
def find(cumulative: Floats, low: int, high: int, share: float) -> int:
    """The place in [low, high) that a share of the total picks, given running sums of weights."""
    mark, length = share * cumulative[high - 1], high - low
    # Without a branch on the data, which a processor could not predict.
    while length > 1:
        half = length >> 1
        low += half * (cumulative[low + half - 1] <= mark)
        length -= half
    return low


@helper
def _log_ring_weight(
    profiles: Profiles, edge: int, power: float, distance: float, radius: float, free: int
) -> float:
    """ln of ψ^power over the density of a point drawn by `ring_radius` and `shift`: the radial Jacobian."""
    density = ring_density(profiles, edge, distance)
    if radius <= 0 or density <= 0:
        return -1e30
    surface = SPHERE[free] * radius ** (free - 2.0) * distance
    return power * log_smooth(profiles, edge, distance) + math.log(surface / density)


@kernel(allocates=False, fastmath=FAST)
def _fill_ring_weights(profiles: Profiles, edge: Ints, power: Floats, free: Ints, logs: Floats) -> None:
    """(ring, quantile) log weights at even quantiles of the radius. Their mean is the ring's mass."""
    for ring in range(logs.shape[0]):
        for level in range(MASS_POINTS):
            radius = ring_radius(profiles, edge[ring], (level + 0.5) / MASS_POINTS)
            logs[ring, level] = _log_ring_weight(
                profiles, edge[ring], power[ring], radius, radius, free[ring]
            )


def draw_candidates(
    profiles: Profiles, proposal: Proposal, boxes: Floats, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Draw (node, count, axis) candidates inside the boxes.

    Also returns each candidate's log weight and each component's log mass. With these weights the
    candidates follow Σ share · value / mass exactly, however roughly a ring's mass is estimated.
    """
    points, free = uniform_points(boxes, count, rng), (boxes[..., 1] > boxes[..., 0]).sum(axis=1)
    log_weights, log_mass = np.full(points.shape[:2], -math.inf), np.zeros(len(proposal.share))
    node = np.repeat(np.arange(len(boxes)), np.diff(proposal.first))
    rings = np.flatnonzero((proposal.edge >= 0) & (proposal.share > 0))
    if len(rings):
        logs = np.empty((len(rings), MASS_POINTS))
        _fill_ring_weights(profiles, proposal.edge[rings], proposal.power[rings], free[node[rings]], logs)
        log_mass[rings] = np.logaddexp.reduce(logs, axis=1) - math.log(MASS_POINTS)
    shares = np.cumsum(proposal.share)
    shares -= np.append(0.0, shares)[proposal.first[node]]
    # Published NBP seldom draws from rings, and without profiles that branch is not compiled.
    arguments = (proposal._replace(share=shares), log_mass, boxes, free, new_stream(rng))
    trial = np.empty((1, boxes.shape[1]))
    _fill_candidates(profiles if len(rings) else None, *arguments, trial, points, log_weights)
    return points, log_weights, log_mass


@kernel(allocates=False, fastmath=FAST)
def _fill_candidates(
    profiles: Profiles | None,
    proposal: Proposal,
    log_mass: Floats,
    boxes: Floats,
    free: Ints,
    stream: Stream,
    trial: Floats,
    points: Floats,
    log_weights: Floats,
) -> None:
    first, shares, edge, power, widths, span, centres, cumulative = proposal
    nodes, count, dim = points.shape[0], points.shape[1], dim_of(trial)
    for node in range(nodes):
        found, tries, turn = 0, MAX_TRIES * count, uniform(stream)
        while found < count and tries > 0:
            tries -= 1
            turn += _GOLDEN
            turn -= turn >= 1
            part = find(shares, first[node], first[node + 1], turn)
            source = find(cumulative, span[part, 0], span[part, 1], uniform(stream))
            log_weight, radius = 0.0, 1.0
            if edge[part] < 0:
                for axis in range(dim):
                    near = centres[source, axis] + widths[part, axis] * normal(stream)
                    trial[0, axis] = near if edge[part] == GAUSSIAN else points[node, found, axis]
            elif profiles is not None:
                distance = ring_radius(profiles, edge[part], uniform(stream))
                radius = shift(centres, source, distance, boxes, node, stream, trial, 0)
                log_weight = _log_ring_weight(profiles, edge[part], power[part], distance, radius, free[node])
            if radius > 0 and within(trial, 0, boxes, node):
                for axis in range(dim):
                    points[node, found, axis] = trial[0, axis]
                log_weights[node, found] = log_weight - log_mass[part]
                found += 1
