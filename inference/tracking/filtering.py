"""One group's belief, and rows run through it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cooploc.inference.tracking.kernels.forward import FIRMNESS, SHOWN, STATUS, Output, run_filter, trace_back
from cooploc.inference.tracking.kernels.mixture import Mixture
from cooploc.inference.tracking.kernels.records import (
    CURVATURE,
    ENDS,
    POINT,
    QUERY,
    Tables,
    Work,
    workspace,
)
from cooploc.models.arrays import Floats, Ints
from cooploc.models.errors import TooLargeError
from cooploc.models.track import Mixtures

# Components of the state: fewer as it grows, since each costs the square of its size.
MOST_ROOM, LEAST_ROOM, ROOM_ENTRIES = 96, 12, 400_000
# How many pasts the smoother takes: the likeliest, and a sample.
HISTORIES = 8
CHUNK, LARGEST_STATE = 1024, 2500
# Readings see a node this many times a link's lasting error away from where it is.
APPARENT = 0.5


class Answers(NamedTuple):
    """For each query."""

    positions: Mixtures
    status: Floats  # of its node: see `kernels.forward`

    def widened(self) -> Mixtures:
        """The positions, allowing for the error that all of a node's links share, which no reading shows."""
        found, covs = self.positions, self.positions.covs.copy()
        added = [APPARENT**2 / each if each else 0.0 for each in self.status[:, FIRMNESS].tolist()]
        variances = covs.reshape(len(covs), -1)[:, :: covs.shape[1] + 1]
        variances += np.array(added)[found.rows, None] * (variances > 0)
        return Mixtures(found.rows, found.weights, found.means, covs)


@dataclass
class Belief:
    mixture: Mixture
    status: Floats  # by node: see `kernels.forward`

    @classmethod
    def empty(cls, histories: int = 0) -> "Belief":
        mixture = _mixture(1, 0, histories)
        mixture.tally[0], mixture.weights[0] = 1, 0.0
        return cls(mixture, np.zeros((0, STATUS)))

    def resized(self, room: int, size: int, nodes: int) -> "Belief":
        """A copy, with room for more."""
        old, count = self.mixture, int(self.mixture.tally[0])
        new, had = _mixture(max(room, count), size, old.histories.shape[1]), old.covs.shape[1]
        new.tally[:], new.weights[:count], new.histories[:count] = (
            old.tally,
            old.weights[:count],
            old.histories[:count],
        )
        new.means.reshape(len(new.means), 2, size)[:count, :, :had] = old.means[:count].reshape(count, 2, had)
        new.covs[:count, :had, :had] = old.covs[:count]
        status = np.zeros((nodes, STATUS))
        status[: len(self.status)] = self.status
        return Belief(new, status)

    def compact(self) -> "Belief":
        return self.resized(0, self.mixture.covs.shape[1], len(self.status))

    def fitted(self, size: int, nodes: int) -> "Belief":
        """Itself if it is ready for a state of that size, or else a copy that is."""
        if size > LARGEST_STATE:
            raise TooLargeError(
                "too many moving nodes range to each other for their correlations to be kept: "
                "give [motion] sigma and step, and use the method pbp or mcmc"
            )
        room = max(
            min(ROOM_ENTRIES // max(size, 1) ** 2, MOST_ROOM), LEAST_ROOM, 2 * self.mixture.tally.item(0)
        )
        ready = self.mixture.covs.shape[1] == size and len(self.status) == nodes
        return self if ready and len(self.mixture.weights) >= room else self.resized(room, size, nodes)

    def run(
        self, rows: np.ndarray, tables: Tables, work: Work, width: int, lines: int = 0
    ) -> tuple[Answers, Output]:
        """Take rows in. `width` is that of a line, and `lines` how many to make room for."""
        queries, dim = np.count_nonzero(rows["kind"] == QUERY), len(tables.walls)
        room = queries * SHOWN
        parts: tuple[Any, Any, Any, Any] = (
            np.empty(room, np.int64),
            np.empty(room),
            np.empty((room, dim)),
            np.empty((room, dim, dim)),
        )
        history = np.empty((lines, width)), np.empty((lines, self.mixture.histories.shape[1]), np.int64)
        output = Output(np.empty(len(rows)), np.empty((queries, STATUS)), *parts, *history)
        used = run_filter(self.mixture, self.status, rows, tables, work, output)
        return Answers(Mixtures(*[each[:used].copy() for each in parts]), output.status), output


def _mixture(room: int, size: int, histories: int) -> Mixture:
    return Mixture(
        np.zeros(3, np.int64),
        np.full(room, -np.inf),
        np.zeros((room, 2 * size)),
        np.zeros((room, size, size)),
        np.full((room, histories), -1),
        np.zeros((room, ENDS)),
    )


def line_width(rows: np.ndarray, tables: Tables) -> int:
    free = (tables.nodes["slot"] >= 0).sum(axis=1)[rows["node"]] * (np.arange(ENDS) < rows["ends"][:, None])
    return POINT + 2 * int(free.sum(axis=1).max() + tables.channels["parameters"].max())


class Pass(NamedTuple):
    """The filter's run over a whole log."""

    answers: Answers
    evidence: Floats  # by row; NaN for a query, or a reading that tied no node down
    lines: Floats
    histories: list[Ints]  # the lines of each sampled past, the likeliest first

    def along(self, history: int) -> Floats:
        """A line for each row."""
        lines = np.zeros((len(self.evidence), self.lines.shape[1]))
        lines[:, CURVATURE] = np.inf
        lines[~np.isnan(self.evidence)] = self.lines[self.histories[history]]
        return lines


def filter_rows(rows: np.ndarray, tables: Tables, size: int, histories: int = 0) -> Pass:
    belief, work = Belief.empty(histories).fitted(size, len(tables.nodes)), workspace(size, tables)
    mixture, width = belief.mixture, line_width(rows, tables)
    answers, evidence, lines, parents = [], [], [], []
    for start in range(0, len(rows), CHUNK):
        before = int(mixture.tally[2])
        found, output = belief.run(
            rows[start : start + CHUNK], tables, work, width, CHUNK * len(mixture.weights) * bool(histories)
        )
        answers.append(found)
        evidence.append(output.evidence)
        lines.append(output.lines[: mixture.tally[2] - before].copy())
        parents.append(output.parents[: mixture.tally[2] - before].copy())
    taken, tree, pasts = np.concatenate(evidence), np.concatenate(parents), []
    weights = np.exp(mixture.weights[: mixture.tally[0]])
    for history in range(histories):
        mark = (history - 0.5) / max(histories - 1, 1)
        last = np.searchsorted(np.cumsum(weights), mark * weights.sum()) if history else weights.argmax()
        pasts.append(np.empty(np.count_nonzero(~np.isnan(taken)), np.int64))
        trace_back(tree, mixture.histories[last, history], history, pasts[-1])
    positions, statuses = zip(*answers, strict=True)
    return Pass(
        Answers(Mixtures.chain(positions), np.concatenate(statuses)), taken, np.concatenate(lines), pasts
    )
