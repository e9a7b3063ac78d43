"""Track readings as they arrive, in constant memory.

A group keeps a window of its latest readings and a sample of the earlier ones, and learns from both now and
then. A late reading is put in its place in the window, which is taken again from the checkpoint before it.
"""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cooploc.inference.tracking.filtering import Answers, Belief
from cooploc.inference.tracking.kernels.forward import DOUBT, LOST
from cooploc.inference.tracking.kernels.records import MAX_VARIABLES, POINT, Tables, Work, workspace
from cooploc.inference.tracking.learning import learn
from cooploc.inference.tracking.log import cautious
from cooploc.inference.tracking.past import Past
from cooploc.inference.tracking.scene import WHERE, Reading, Scene, Settings
from cooploc.inference.tracking.schedule import Schedule
from cooploc.models.errors import InputError

WINDOW = 2000
# Readings between checkpoints, and how many are kept.
SPACING, CHECKPOINTS = 32, 6
# Settings are fitted after this many readings, and then whenever they have doubled, at most this far apart.
# While a group has had few, a fit starts afresh, which is dear, so it waits for them to triple.
FIRST_FIT, LONGEST_GAP, FEW = 24, 2 * WINDOW, 400
# With one round, a fit stays close to the settings that it followed the track with.
ROUNDS, STEPS = 2, 4
# Shares of their priors' centres, below which these settings do not go.
LEAST = {"speed": 0.03, "agility": 1.5}


class Checkpoint(NamedTuple):
    taken: int  # readings of the window
    schedule: Schedule
    belief: Belief


@dataclass(eq=False)
class Group:
    """Nodes that readings have joined."""

    scene: Scene
    settings: Settings = field(default_factory=Settings)
    window: list[Reading] = field(default_factory=list)
    seen: int = 0
    next_fit: int = FIRST_FIT
    past: Past = field(default_factory=Past)
    # The latest state is that of the whole window.
    checkpoints: list[Checkpoint] = field(default_factory=list)
    schedule: Schedule = field(default_factory=Schedule)
    belief: Belief = field(default_factory=Belief.empty)
    _ready: tuple[tuple[int, ...], Tables, Work] | None = None

    def take(self, reading: Reading) -> Answers:
        """Where the reading's unknown nodes were at its time."""
        at = bisect_right(self.window, reading.time, key=lambda each: each.time)
        if at == 0 and self.seen > len(self.window):
            raise InputError(
                f"it is older than the {len(self.window):,} readings that the tracker keeps of these nodes"
            )
        if self.seen >= self.next_fit:
            self._refit()
        is_late, self.seen = at < len(self.window), self.seen + 1
        self.window.insert(at, reading)
        if is_late:
            self.catch_up(self._rewind(at), at)
        asked = [
            Reading(reading.time, WHERE, (name,), 0.0)
            for name in reading.nodes
            if name not in self.scene.anchors
        ]
        self._mark(at)
        answers = self._run([reading, *asked])
        self.catch_up(at + 1, len(self.window))
        if (extra := len(self.window) - WINDOW) >= SPACING:
            self.past.extend(self.window[:extra])
            del self.window[:extra]
            self.checkpoints = [
                each._replace(taken=each.taken - extra) for each in self.checkpoints if each.taken >= extra
            ]
        return answers

    def where(self, names: Sequence[str], time: float) -> Answers:
        """Nodes at a time no earlier than their last reading. It changes nothing."""
        trial = replace(self, schedule=self.schedule.copy(), belief=self.belief.compact())
        return trial._run([Reading(time, WHERE, (name,), 0.0) for name in names])

    def joined(self, other: "Group") -> "Group":
        """Two groups as one, which starts again from the time that both windows cover."""
        since = max(
            (each.window[0].time for each in (self, other) if each.seen > len(each.window)), default=-np.inf
        )
        # Of a node that fell silent before then, its last few readings still say where it was.
        kept = [
            r
            for each in (self, other)
            for at, r in enumerate(each.window[::-1])
            if r.time >= since or at < SPACING
        ]
        kept.reverse()
        window = sorted(kept, key=lambda each: each.time)[-WINDOW:]
        larger, smaller = sorted((self, other), key=lambda each: -each.seen)
        settings = replace(larger.settings, still=larger.settings.still | smaller.settings.still)
        seen = self.seen + other.seen
        next_fit = min(larger.next_fit + smaller.seen, seen + FEW)
        group = Group(self.scene, settings, window, seen, next_fit, larger.past)
        group.catch_up(0, len(window))
        return group

    def _refit(self) -> None:
        early, before = self.seen < FEW, self.settings
        readings = sorted(self.past.readings + self.window, key=lambda each: each.time)
        self.settings = learn(self.scene, readings, None if early else before, ROUNDS, STEPS)
        # That a node has not yet moved off says little of whether it will.
        floors = {key: each.centre for key, each in self.scene.priors((), self.settings.second).items()}
        least = {
            key: max(each, LEAST[key[1]] * floors[key])
            for key, each in self.settings.values.items()
            if key[1] in LEAST
        }
        self.settings = replace(self.settings, values=self.settings.values | least)
        self.next_fit, self._ready = self.seen + min((1 + early) * self.seen, LONGEST_GAP), None
        if self.seen == len(self.window) or before.still != self.settings.still:
            self.catch_up(self._rewind(0), len(self.window))

    def _rewind(self, at: int) -> int:
        """Go back to the last checkpoint before a reading, or else to the start, and say where that is."""
        self.checkpoints = [each for each in self.checkpoints if 0 < each.taken <= at]
        taken, schedule, belief = (
            self.checkpoints[-1] if self.checkpoints else (0, Schedule(), Belief.empty())
        )
        # Nodes and errors that first appeared since then may now appear in another order.
        self._ready = self._ready if self._ready and self._ready[0] == schedule.extent else None
        self.schedule, self.belief = schedule.copy(), belief.compact()
        return taken

    def catch_up(self, start: int, stop: int) -> None:
        for first in range(start, stop, SPACING):
            self._mark(first)
            self._run(self.window[first : min(first + SPACING, stop)])

    def _mark(self, taken: int) -> None:
        if taken >= (self.checkpoints[-1].taken if self.checkpoints else 0) + SPACING:
            newest = Checkpoint(taken, self.schedule.copy(), self.belief.compact())
            self.checkpoints = [*self.checkpoints[1 - CHECKPOINTS :], newest]

    def _run(self, readings: Iterable[Reading]) -> Answers:
        schedule = self.schedule
        rows = schedule.rows(self.scene, readings)
        if self._ready is None or self._ready[0] != schedule.extent:
            tables = schedule.tables(self.scene, cautious(self.settings))
            self._ready = schedule.extent, tables, workspace(schedule.size, tables)
        self.belief = self.belief.fitted(schedule.size, len(schedule.nodes))
        answers, _ = self.belief.run(rows, *self._ready[1:], POINT + 2 * MAX_VARIABLES)
        # A node that was taken for still, and is now lost, has been moved.
        if moved := {
            name
            for name in self.settings.still & schedule.numbers.keys()
            if self.belief.status[schedule.numbers[name], DOUBT] > LOST
        }:
            self.settings, self._ready = replace(self.settings, still=self.settings.still - moved), None
        return answers
