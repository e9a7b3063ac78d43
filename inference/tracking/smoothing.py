"""The smoother: pasts sampled from the filter, each refined until its lines fit the smoothed track."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cooploc.inference.tracking.filtering import Pass
from cooploc.inference.tracking.kernels.linear import Memory, run_backward, run_forward
from cooploc.inference.tracking.kernels.records import POINT, QUERY, Tables, workspace
from cooploc.models.arrays import Floats
from cooploc.models.errors import TooLargeError
from cooploc.models.track import Mixtures

MAX_BYTES = 6e9
ROUNDS = 2
# In sd: a track that moves less than this has settled, and two that are nowhere further apart are one.
SETTLED, SAME = 0.05, 1.0


class Smoothed(NamedTuple):
    """One past, by row."""

    lines: Floats
    means: Floats  # of the row's variables
    spreads: Floats
    misfits: Floats
    memory: Memory


def refine(
    rows: np.ndarray,
    lines: Floats,
    tables: Tables,
    size: int,
    rounds: int,
    known: list[Smoothed] | None = None,
) -> Smoothed:
    """Smooth and relinearise in turn. If it falls in with one of the `known` pasts, that is returned."""
    count, variables = len(rows), (lines.shape[1] - POINT) // 2
    if 8 * count * (variables + 1) * size > MAX_BYTES:
        raise TooLargeError(f"smoothing this log would take over {MAX_BYTES / 1e9:g} GB: split it")
    shapes = [(2,), (variables,), (variables, size), (size,), (2,), (4,), (variables, variables), (2,)]
    memory, work = Memory(*(np.zeros((count, *shape)) for shape in shapes)), workspace(size, tables)
    memory.sites[:] = memory.misfits[:] = np.nan
    found = Smoothed(lines.copy(), memory.means, memory.spreads, memory.misfits, memory)
    for _ in range(rounds):
        before = memory.means.copy()
        run_forward(rows, found.lines, tables, work, memory, np.empty(count))
        run_backward(rows, found.lines, tables, work, memory)
        for other in known or ():
            if _gaps(other.means, found).max() < SAME:
                return other
        if np.quantile(_gaps(before, found), 0.99) < SETTLED:
            break
    return found


def _gaps(means: Floats, found: Smoothed) -> Floats:
    sds = np.sqrt(np.diagonal(found.spreads, axis1=1, axis2=2))
    return (np.abs(means - found.means) / np.maximum(sds, 1e-12)).max(axis=1)


def smooth(rows: np.ndarray, tables: Tables, size: int, filtered: Pass) -> tuple[Mixtures, Smoothed]:
    """Each query's position, and the likeliest past."""
    pasts: list[Smoothed] = []
    for history, lines in enumerate(filtered.histories):
        twins = [
            at for at, earlier in enumerate(filtered.histories[:history]) if np.array_equal(earlier, lines)
        ]
        pasts.append(
            pasts[twins[0]] if twins else refine(rows, filtered.along(history), tables, size, ROUNDS, pasts)
        )
    asked = np.flatnonzero(rows["kind"] == QUERY)
    nodes, dim = tables.nodes[rows["node"][asked, 0]], len(tables.walls)
    free = nodes["slot"][:, :dim] >= 0
    places = np.maximum(np.cumsum(free, axis=1) - 1, 0)
    # The first past was chosen, not sampled.
    means = np.stack(
        [np.where(free, each.means[asked[:, None], places], nodes["centre"][:, :dim]) for each in pasts[1:]],
        1,
    )
    covs = np.stack(
        [each.spreads[asked[:, None, None], places[:, :, None], places[:, None]] for each in pasts[1:]], 1
    )
    found = Mixtures.of_equals(means, covs * (free[:, :, None] & free[:, None])[:, None])
    # Known coordinates stay exact.
    own, means = free[found.rows], nodes["centre"][found.rows, :dim]
    return replace(
        found, means=np.where(own, found.means, means), covs=found.covs * (own[:, :, None] & own[:, None])
    ), pasts[0]
