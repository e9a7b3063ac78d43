"""What the scores may assume about a method's draws.

Which coordinates are known comes from the field, never from the answer. The order of draws means nothing
unless they are Markov chains, so others are first put in an order that depends on their values alone.
"""

import zlib

import numpy as np

from cooploc.models.arrays import Bools, Floats, Ints
from cooploc.models.field import Field
from cooploc.models.posterior import Posterior
from cooploc.reports.text import listing

# A 90% region needs this many effective draws. Many particles should keep a tenth of their number, or 100.
MIN_EFFECTIVE, EFFECTIVE_SHARE, ENOUGH_EFFECTIVE = 20, 0.1, 100
# Differences below this share of a cloud's extent, or of so many metres, do not count as spread.
RESOLUTION, MIN_EXTENT = 1e-7, 0.1


def free_axes(field: Field, posterior: Posterior) -> Bools:
    """(node, axis) the coordinates of a posterior's nodes that the field leaves unknown."""
    index = {name: node for node, name in enumerate(field.names)}
    return field.free[[index[name] for name in posterior.nodes]]


def is_markov(posterior: Posterior) -> bool:
    """Whether neighbouring draws are known to be correlated: only samplers return several chains."""
    return min(posterior.draws.shape[:2]) > 1


def draw_count(posterior: Posterior) -> int:
    """The count at which to read a noise floor. Copies and uneven weights are the method's own error."""
    return min(posterior.particles or len(posterior.samples), len(posterior.samples))


def canonical(draws: Floats, markov: bool = False) -> Floats:
    """Markov chains as they are, and other (draw, ...) arrays shuffled alike whatever order they came in."""
    if markov:
        return draws
    rows = draws.reshape(len(draws), -1)
    order = _sorting(rows)
    return draws[order[_generator(rows[order, 0]).permutation(len(order))]]


def thinned(draws: np.ndarray, count: int, seed: int = 0) -> np.ndarray:
    """At most `count` draws, one at random from each stretch. A fixed stride could beat with a cycle."""
    if len(draws) <= count:
        return draws
    edges = np.arange(count + 1) * len(draws) // count
    return draws[np.random.default_rng(seed).integers(edges[:-1], edges[1:])]


def distinct(draws: Floats, markov: bool = False) -> tuple[Floats, Floats]:
    """The different (draw, axis) draws in canonical order, and weights that sum to their effective number."""
    order = _sorting(draws)
    starts = np.flatnonzero(np.r_[True, np.diff(draws[order], axis=0).any(axis=1)])
    first, copies = order[starts], np.diff(np.r_[starts, len(draws)])
    turn = np.argsort(first) if markov else _generator(draws[first, 0]).permutation(len(first))
    return draws[first[turn]], copies[turn] * (len(draws) / (copies @ copies))


def _sorting(rows: Floats) -> Ints:
    order = np.argsort(rows[:, 0])
    return order if np.diff(rows[order, 0]).all() else np.lexsort(rows.T[::-1])


def _generator(ascending: Floats) -> np.random.Generator:
    """Seeded by the pattern of the gaps, so that each cloud has its own shuffle, the same in any unit."""
    return np.random.default_rng(zlib.crc32(np.packbits(np.diff(ascending, 2) > 0).tobytes()))


def collapse_warnings(posterior: Posterior, field: Field) -> list[str]:
    """Name the nodes whose draws are too few, or too flat, to stand for a density."""
    count = draw_count(posterior)
    needed = np.clip(EFFECTIVE_SHARE * count, MIN_EFFECTIVE, ENOUGH_EFFECTIVE)
    few, flat = {}, []
    for node, (name, free) in enumerate(zip(posterior.nodes, free_axes(field, posterior), strict=True)):
        cloud = posterior.samples[:, node, free]
        cloud = (cloud - cloud.min(axis=0)) / max(np.ptp(cloud, axis=0).max(), MIN_EXTENT)
        effective = min(distinct(np.round(cloud / RESOLUTION))[1].sum(), count)
        if round(effective) < needed:
            few[name] = effective
        elif np.linalg.svd(cloud - cloud.mean(axis=0), compute_uv=False)[-1] < RESOLUTION * len(cloud) ** 0.5:
            flat.append(name)
    warnings = []
    if few:
        warnings.append(
            f"the particles of node(s) {listing(list(few))} have collapsed, or are too few: "
            f"the worst has an effective sample size of {min(few.values()):.0f}, of {count} draws"
        )
    if flat:
        warnings.append(
            f"the particles of node(s) {listing(flat)} have collapsed onto a line or a plane: "
            "they do not vary in a direction that the site leaves unknown"
        )
    return warnings
