"""Compiled sampling: particles of a message (11), and candidates from a sum of messages (17)."""

import math
from typing import NamedTuple

import numpy as np

from cooploc.inference.jit import kernel
from cooploc.inference.profiles import Profiles, log_smooth, ring_density, ring_radius
from cooploc.inference.propagation.nbp.kernels import uncounted
from cooploc.inference.propagation.nbp.stream import Stream, new_stream, normal, uniform
from cooploc.models.arrays import Floats, Ints

# A node gives up after this many draws for each candidate wanted. The places left over get no weight.
MOST_TRIES = 12
# Values of `Proposal.edge` for components that are not rings.
GAUSSIAN, UNIFORM = -1, -2
# The surface of the unit sphere, by the number of free axes.
SPHERE = (0.0, 2.0, 2 * math.pi, 4 * math.pi)
# Quantiles of the radius that a ring's mass is estimated from.
MASS_POINTS = 8
# Steps of the golden ratio visit every component in proportion to its share, wherever they stop.
_GOLDEN = (math.sqrt(5) - 1) / 2


class Proposal(NamedTuple):
    """Every node's mixture of messages, as flat arrays."""

    first: Ints  # (node + 1,) each node's part of `order`
    order: Ints  # components, sorted by node
    share: Floats  # (component,)
    edge: Ints  # (component,) a ring's edge in the profiles, GAUSSIAN, or UNIFORM in the box
    power: Floats  # (component,) of a ring's potential
    widths: Floats  # (component, axis) of Gaussian kernels
    start: Ints  # (component + 1,) each component's part of `centres`
    centres: Floats  # (particle, axis)
    cumulative: Floats  # (particle,) the running sum of weights within each component


@kernel(inline="always")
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
    for axis in range(points.shape[1]):
        if boxes[box, axis, 1] > boxes[box, axis, 0]:
            points[target, axis] = normal(stream)
            length += points[target, axis] ** 2
        else:
            squared -= (boxes[box, axis, 0] - origins[source, axis]) ** 2
    radius = math.sqrt(max(squared, 0.0))
    scale = radius / math.sqrt(length)
    for axis in range(points.shape[1]):
        if boxes[box, axis, 1] > boxes[box, axis, 0]:
            points[target, axis] = origins[source, axis] + scale * points[target, axis]
        else:
            points[target, axis] = boxes[box, axis, 0]
    return radius


@kernel(inline="always")
def within(points: Floats, point: int, boxes: Floats, box: int) -> bool:
    outside = False
    for axis in range(points.shape[1]):
        outside |= (points[point, axis] < boxes[box, axis, 0]) | (points[point, axis] > boxes[box, axis, 1])
    return not outside


def uniform_points(boxes: Floats, count: int, rng: np.random.Generator) -> Floats:
    """(row, count, axis) points, uniform in (row, axis, 2) boxes."""
    low, high = boxes[:, None, :, 0], boxes[:, None, :, 1]
    return low + (high - low) * rng.random((len(boxes), count, boxes.shape[1]))


def shift_particles(clouds: Floats, radii: Floats, boxes: Floats, rng: np.random.Generator) -> Floats:
    """Equation (11): move (row, particle, axis) particles by `radii`, on the free axes of each row's box."""
    shifted = np.empty(clouds.shape)
    _fill_shifted(clouds, radii, boxes, new_stream(rng), shifted)
    return shifted


@uncounted
def _fill_shifted(clouds: Floats, radii: Floats, boxes: Floats, stream: Stream, shifted: Floats) -> None:
    for row in range(len(clouds)):
        for j in range(clouds.shape[1]):
            shift(clouds[row], j, radii[row, j], boxes, row, stream, shifted[row], j)


@kernel(inline="always")
def find(cumulative: Floats, low: int, high: int, share: float) -> int:
    """The place in [low, high) that a share of the total picks, given running sums of weights."""
    mark, length = share * cumulative[high - 1], high - low
    # Without a branch on the data, which a processor could not predict.
    while length > 1:
        half = length >> 1
        low += half * (cumulative[low + half - 1] <= mark)
        length -= half
    return low


@uncounted
def _log_ring_weight(
    profiles: Profiles, edge: int, power: float, distance: float, radius: float, free: int
) -> float:
    """ln of ψ^power over the density of a point drawn by `ring_radius` and `shift`: the radial Jacobian."""
    density = ring_density(profiles, edge, distance)
    if radius <= 0 or density <= 0:
        return -math.inf
    surface = SPHERE[free] * radius ** (free - 2.0) * distance
    return power * log_smooth(profiles, edge, distance) + math.log(surface / density)


def draw_candidates(
    profiles: Profiles, proposal: Proposal, boxes: Floats, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Draw (node, count, axis) candidates inside the boxes.

    Also returns each candidate's log weight and each component's log mass. With these weights the
    candidates follow Σ share · value / mass exactly, however roughly a ring's mass is estimated.
    """
    points = uniform_points(boxes, count, rng)
    log_weights, log_mass = np.full(points.shape[:2], -math.inf), np.zeros(len(proposal.order))
    scratch = np.empty(len(log_mass)), np.empty((1, boxes.shape[1]))
    _fill_candidates(profiles, proposal, boxes, new_stream(rng), *scratch, points, log_weights, log_mass)
    return points, log_weights, log_mass


@uncounted
def _fill_candidates(
    profiles: Profiles,
    proposal: Proposal,
    boxes: Floats,
    stream: Stream,
    shares: Floats,
    trial: Floats,
    points: Floats,
    log_weights: Floats,
    log_mass: Floats,
) -> None:
    first, order, share, edge, power, widths, start, centres, cumulative = proposal
    nodes, count, dim = points.shape
    for node in range(nodes):
        free, total = 0, 0.0
        for axis in range(dim):
            free += boxes[node, axis, 1] > boxes[node, axis, 0]
        for place in range(first[node], first[node + 1]):
            part = order[place]
            total += share[part]
            shares[place] = total
            for level in range(MASS_POINTS if edge[part] >= 0 and share[part] > 0 else 0):
                distance = ring_radius(profiles, edge[part], (level + 0.5) / MASS_POINTS)
                term = _log_ring_weight(profiles, edge[part], power[part], distance, distance, free)
                term = max(term - math.log(MASS_POINTS), -1e30)
                log_mass[part] = np.logaddexp(log_mass[part], term) if level else term
        found, turn = 0, uniform(stream)
        for _ in range(MOST_TRIES * count):
            turn += _GOLDEN
            part = order[find(shares, first[node], first[node + 1], turn - math.floor(turn))]
            source, distance, radius = (
                find(cumulative, start[part], start[part + 1], uniform(stream)),
                0.0,
                1.0,
            )
            if edge[part] >= 0:
                distance = ring_radius(profiles, edge[part], uniform(stream))
                radius = shift(centres, source, distance, boxes, node, stream, trial, 0)
            elif edge[part] == GAUSSIAN:
                for axis in range(dim):
                    trial[0, axis] = centres[source, axis] + widths[part, axis] * normal(stream)
            else:
                for axis in range(dim):
                    trial[0, axis] = points[node, found, axis]
            if radius > 0 and within(trial, 0, boxes, node):
                for axis in range(dim):
                    points[node, found, axis] = trial[0, axis]
                log_weights[node, found] = -log_mass[part]
                if edge[part] >= 0:
                    log_weights[node, found] += _log_ring_weight(
                        profiles, edge[part], power[part], distance, radius, free
                    )
                found += 1
                if found == count:
                    break
