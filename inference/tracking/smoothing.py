"""The smoother: pasts sampled from the filter, each refined until its lines fit the smoothed track."""

from collections.abc import Iterator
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
# In sd: two pasts that are nowhere further apart are one.
SAME = 1.0


class Past(NamedTuple):
    """The part of a `Memory` that is worth keeping. The rest is as large as the log times the state."""

    means: Floats
    spreads: Floats
    misfits: Floats


def refine(rows: np.ndarray, lines: Floats, tables: Tables, size: int) -> Memory:
    """What the smoother holds after its last round."""
    *_, memory = _rounds(rows, lines, tables, size)
    return memory


def _rounds(rows: np.ndarray, lines: Floats, tables: Tables, size: int) -> Iterator[Memory]:
    """Smooth and relinearise in turn."""
    count, variables = len(rows), (lines.shape[1] - POINT) // 2
    if 8 * count * (variables + 1) * size > MAX_BYTES:
        raise TooLargeError(f"smoothing this log would take over {MAX_BYTES / 1e9:g} GB: split it")
    shapes = [(2,), (variables,), (variables, size), (size,), (2,), (4,), (variables, variables), (2,)]
    memory, work = Memory(*(np.zeros((count, *shape)) for shape in shapes)), workspace(size, tables)
    memory.sites[:] = memory.misfits[:] = np.nan
    lines = lines.copy()
    for _ in range(ROUNDS):
        run_forward(rows, lines, tables, work, memory, np.empty(count))
        run_backward(rows, lines, tables, work, memory)
        yield memory


def _past(rounds: Iterator[Memory], known: list[Past]) -> Past:
    """It stops as soon as it falls in with one of the `known` pasts."""
    for memory in rounds:
        sds = np.maximum(np.sqrt(np.diagonal(memory.spreads, axis1=1, axis2=2)), 1e-12)
        for other in known:
            if (np.abs(other.means - memory.means) / sds).max() < SAME:
                return other
    return Past(memory.means, memory.spreads, memory.misfits)


def smooth(rows: np.ndarray, tables: Tables, size: int, filtered: Pass) -> tuple[Mixtures, Floats]:
    """Each query's position, and each row's misfits along the likeliest past."""
    pasts: list[Past] = []
    for history, lines in enumerate(filtered.histories):
        twins = [
            at for at, earlier in enumerate(filtered.histories[:history]) if np.array_equal(earlier, lines)
        ]
        pasts.append(
            pasts[twins[0]] if twins else _past(_rounds(rows, filtered.along(history), tables, size), pasts)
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
    ), pasts[0].misfits
