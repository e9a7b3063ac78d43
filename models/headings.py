"""Which way the observers of azimuths face, where that is inferred."""

from typing import Any

import numpy as np

from cooploc.models.arrays import Floats, Ints, Tensor
from cooploc.models.factors import Values
from cooploc.models.field import Field
from cooploc.models.graph import FactorGraph
from cooploc.models.readings.angle import TURN, wrapped
from cooploc.models.readings.columns import DEGREE

Described = dict[str, dict[str, float | None]]


def inferred_headings(graph: FactorGraph, values: Values, xp: Any = np) -> tuple[Ints, Tensor]:
    """The observers whose heading is unknown or may be off, and (..., observer) their headings."""
    nodes, headings = [np.empty(0, dtype=np.int64)], [values.layout[..., :0, 0]]
    for channel in (each for each in graph.field.channels if each.headings is not None):
        if channel.kind in graph.biased and channel.headings is not None:
            nodes.append(np.flatnonzero(graph.biased[channel.kind]))
            headings.append(channel.headings[nodes[-1]] - values.biases[channel.kind][..., nodes[-1]])
        if channel.kind in graph.offsets:
            nodes.append(graph.offsets[channel.kind].owners)
            headings.append(-graph.group_offsets(channel, values, xp))
    return np.concatenate(nodes), xp.concatenate(headings, axis=-1)


def drawn_headings(field: Field, layouts: Floats, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """The same of the unknown headings, drawn for each of (draw, node, axis) layouts under fixed noise."""
    nodes, headings = [np.empty(0, dtype=np.int64)], [layouts[:, :0, 0]]
    for channel in (each for each in field.channels if each.headings is not None):
        for links in channel.grouped:
            nodes.append(channel.nodes[links[:, 0], 0])
            headings.append(-channel.group(links, channel.geometry(layouts)[:, links]).draw_offset(rng))
    return np.concatenate(nodes), np.concatenate(headings, axis=-1)


def describe_headings(field: Field, nodes: Ints, headings: Floats) -> dict[str, Described]:
    """Diagnostics in degrees: each node's mean direction, sd and 90% interval, and what was given."""
    given = next((each.headings for each in field.channels if each.headings is not None), None)
    if given is None or not len(nodes):
        return {}
    draws = headings.reshape(-1, len(nodes))
    means = np.angle(np.exp(1j * draws).mean(axis=0)) % TURN
    errors = wrapped(draws - means)
    low, high = means + np.quantile(errors, [0.05, 0.95], axis=0)
    rows = np.array([means, errors.std(axis=0), low, high, given[nodes]]).T / DEGREE
    names = ("heading", "sd", "low", "high", "given")
    described = {
        field.names[nodes[at]]: {
            name: None if np.isnan(value) else value
            for name, value in zip(names, rows[at].tolist(), strict=True)
        }
        for at in np.argsort(nodes)
    }
    return {"headings": described}
