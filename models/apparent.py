"""Errors that a device's links share, as a gap between where it appears to be and where it is.

An antenna's pattern or a nearby wall errs alike on all links in one direction, exactly as a shift of the
device would. So readings cannot reveal it, and more links do not average it away. Readings depend on
*apparent* positions, and on each unknown axis

    position ~ N(apparent, (shared · u)² · (1 − axes / links)),    reflected at the area's walls

where u is the sd of the range that a link of the node's mean length implies, and `shared` is log-normal.
The last factor vanishes for a node with no more links than unknown axes, which averages nothing.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cooploc.models.arrays import Floats, Ints, Tensor, distance_between
from cooploc.models.channel import Channel
from cooploc.models.factors import Values
from cooploc.models.graph import FactorGraph
from cooploc.models.parameter import Parameter
from cooploc.models.prior import fold_into

_LENGTHS_AT_ONCE = 1_000_000


def shared_priors(graph: FactorGraph) -> dict[str, Parameter]:
    """By kind of reading. Readings say nothing of these, so they are no variables of the graph."""
    priors = {channel.kind: graph.prior(channel, "shared") for channel in graph.field.channels}
    return {kind: prior for kind, prior in priors.items() if prior}


def gap_sd(graph: FactorGraph, values: Values, shared: Mapping[str, Tensor], xp: Any = np) -> Tensor:
    """(..., node) the sd of the gap. The sharpest kind of reading that can fix a node decides."""
    field = graph.field
    axes = field.free.sum(axis=1)
    sd, decided = 0.0 * values.layout[..., 0], np.zeros(len(axes), dtype=bool)
    for channel in (each for each in field.channels if each.is_radial or each.kind in shared):
        links, equations = (
            np.bincount(channel.nodes.ravel(), minlength=len(axes)),
            channel.equations(len(axes)),
        )
        own = 0.0 * sd
        if channel.kind in shared:
            length = _summed_lengths(channel, values.layout, len(axes), xp) / np.maximum(links, 1)
            unit = graph.noise(channel, values.raw, xp).spread(length)
            own = shared[channel.kind] * unit * np.sqrt(np.maximum(1 - axes / np.maximum(equations, 1), 0))
        fixes = equations > axes
        sd = xp.where(fixes, xp.where(decided, xp.minimum(sd, own), own), sd)
        decided = decided | fixes
    return sd


def _summed_lengths(channel: Channel, layout: Tensor, size: int, xp: Any) -> Tensor:
    """(..., node) the total length of each node's links."""
    ends: Ints = channel.nodes.ravel()
    order = np.argsort(ends, kind="stable")
    lengths = distance_between(layout[..., ends[::2], :], layout[..., ends[1::2], :], xp)
    running = xp.cumsum(lengths[..., np.concatenate([[0], order // 2])], axis=-1)
    starts = np.searchsorted(ends[order], np.arange(size + 1))
    return running[..., starts[1:]] - running[..., starts[:-1]]


def displaced(graph: FactorGraph, apparent: Tensor, gaps: Tensor, xp: Any = np) -> Tensor:
    """(..., node, axis) positions, from apparent ones and the gaps. Anchors keep theirs."""
    field = graph.field
    moves = field.free & ~field.is_anchor[:, None]
    limits = np.where(moves[..., None], field.bounds, [0.0, 1.0])
    return xp.where(moves, fold_into(apparent + gaps, limits), apparent)


def draw_positions(graph: FactorGraph, values: Values, rng: np.random.Generator) -> Floats:
    """(draw, node, axis) positions, for draws of the graph's variables."""
    if not (priors := shared_priors(graph)):
        return values.layout
    positions = np.empty_like(values.layout)
    step = max(_LENGTHS_AT_ONCE // (10 * len(graph.field.edges)), 1)
    for start in range(0, len(positions), step):
        block = slice(start, start + step)
        layout, raw = values.layout[block], {key: each[block] for key, each in values.raw.items()}
        shared = {
            kind: rng.lognormal(each.location, each.spread, (len(layout), 1)) for kind, each in priors.items()
        }
        gaps = gap_sd(graph, Values(layout, raw=raw), shared)[..., None] * rng.standard_normal(layout.shape)
        positions[block] = displaced(graph, layout, gaps)
    return positions
