"""Nodes that move in a log which is solved as still.

A still link's repeats scatter in no order. They may creep as a radio warms up, or jump when one path is
blocked, but only motion carries most of a node's links further than the noise of a link.
"""

import numpy as np
import pandas as pd

from cooploc.models.arrays import Bools, Floats, Ints
from cooploc.models.channel import Channel
from cooploc.models.field import Field
from cooploc.models.network import Readings
from cooploc.models.readings import KINDS

FEWEST_REPEATS = 5
# A link drifts if the slow part of its readings has this share of the sd of a link's noise.
SLOW_SHARE = 0.7
# A node moves if this share of its links drift, and their order is this many sd from chance.
DRIFTING_SHARE, ORDER_SIGMAS = 0.5, 3.5


def moving_nodes(declared: Field, fitted: Field, readings: dict[str, Readings]) -> Bools:
    """(unknown node,) whether its readings drift with time, by the wider of the two fields' noises."""
    links = [
        _drifts(readings[given.kind], max(_noise_sd(given), _noise_sd(learned)), KINDS[given.kind].period)
        for given, learned in zip(declared.channels, fitted.channels, strict=True)
    ]
    moving = np.zeros(len(declared.names), dtype=bool)
    while True:
        totals = np.zeros((len(moving), 3))
        for nodes, drifts, order in links:
            # The links of a node that moves say nothing against the nodes at their other ends.
            own = ~moving[nodes].any(axis=1)
            np.add.at(totals, nodes[own], np.column_stack([own, drifts, order])[own, None])
        tested, drifting, order = totals.T
        clear = ~declared.is_anchor & (order > ORDER_SIGMAS * np.sqrt(tested))
        share = clear * (drifting >= np.minimum(tested, 2)) * drifting / np.maximum(tested, 1)
        if share.max() < DRIFTING_SHARE:
            return moving[declared.unknowns]
        moving |= share == share.max()


def _noise_sd(channel: Channel) -> float:
    """Of a typical link, in the readings' own unit."""
    typical = np.full(1000, np.median(channel.nominal))
    drawn = channel.noise.sample(typical, np.random.default_rng(0))
    low, high = np.quantile(KINDS[channel.kind].difference(drawn, drawn[0]), [0.25, 0.75])
    return float(high - low) / 1.35


def _drifts(readings: Readings, noise: float, period: float | None) -> tuple[Ints, Bools, Floats]:
    """For each link with enough repeats: its nodes, whether it drifts, and its order as a normal score."""
    codes = np.ravel_multi_index(tuple(readings.pairs.T), readings.pairs.max(axis=0) + 1)
    _, first, link, counts = np.unique(codes, return_index=True, return_inverse=True, return_counts=True)
    # Rows that take the links in turn are in the order of time. Others may have been sorted by anything.
    changes = np.diff(readings.values)
    in_turn = (
        np.count_nonzero(np.diff(link)) > 2 * len(counts) and (changes > 0).any() and (changes < 0).any()
    )
    kept = (counts >= FEWEST_REPEATS) & (readings.times is not None or in_turn)
    rows = np.lexsort((np.arange(len(link)) if readings.times is None else readings.times, link))
    rows = rows[kept[link[rows]]]
    link, values, counts = (np.cumsum(kept) - 1)[link[rows]], readings.values[rows], counts[kept]
    if period:
        turns = values * (2 * np.pi / period)
        middle = np.arctan2(np.bincount(link, np.sin(turns)), np.bincount(link, np.cos(turns)))[link]
        values = (values - middle * period / (2 * np.pi) + period / 2) % period
    by_link = pd.Series(values).groupby(link)
    # The correlation of successive ranks is the slow part's share of the variance, whatever is wild.
    ranks = by_link.rank().to_numpy() - (counts[link] + 1) / 2
    steps = np.bincount(link[1:], np.diff(ranks) ** 2 * (np.diff(link) == 0), len(counts))
    squares = np.bincount(link, ranks**2, len(counts))
    memory = np.where(squares > 0, 1 - steps / np.maximum(2 * squares, 1e-300), 0.0)
    sd = (by_link.quantile(0.95) - by_link.quantile(0.05)).to_numpy() / 3.29
    drifts = sd * np.sqrt(np.maximum(memory, 0)) > SLOW_SHARE * noise
    # Von Neumann's ratio has this variance for readings in no order.
    return readings.pairs[first[kept]], drifts, memory * np.sqrt((counts**2 - 1) / (counts - 2))
