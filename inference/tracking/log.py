"""One group's readings, ready for any number of passes."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from cooploc.inference.tracking.filtering import Pass, filter_rows
from cooploc.inference.tracking.kernels.linear import Memory, run_forward
from cooploc.inference.tracking.kernels.records import Tables, workspace
from cooploc.inference.tracking.scene import MOTION, Reading, Scene, Settings
from cooploc.inference.tracking.schedule import Schedule
from cooploc.models.arrays import Floats
from cooploc.models.motion import MOTION_PRIORS

# An error is slow if it lasts this many turn times. Tracks allow for this many times its fitted sd.
SLOW, CAUTION = 3.0, 2.5
_NO_MEMORY = Memory(*(np.empty((0,) * dims) for dims in (2, 2, 3, 2, 2, 2, 3, 2)))


class Log:
    def __init__(self, scene: Scene, readings: Iterable[Reading]) -> None:
        self.scene, self.schedule = scene, Schedule()
        self.rows = self.schedule.rows(scene, readings)
        self.size = self.schedule.size

    def tables(self, settings: Settings) -> Tables:
        return self.schedule.tables(self.scene, settings)

    def filter(self, settings: Settings, histories: int = 0, rows: int | None = None) -> Pass:
        return filter_rows(self.rows[:rows], self.tables(settings), self.size, histories)

    def along(
        self, lines: Floats, tables: Tables, memory: Memory = _NO_MEMORY
    ) -> tuple[Floats, Floats, Floats]:
        """Each reading's log likelihood along given lines, and the last mean and covariance."""
        evidence = np.zeros(len(self.rows))
        mean, cov = run_forward(self.rows, lines, tables, workspace(self.size, tables), memory, evidence)
        return evidence, mean, cov


def cautious(settings: Settings) -> Settings:
    """The settings to track with.

    An error that changes more slowly than a node turns passes mostly for motion, so the fit sees only part.
    """
    values = dict(settings.values)
    slow = SLOW * values.get((MOTION, "turn_time"), MOTION_PRIORS["turn_time"].centre * settings.second)
    for kind in [kind for kind, name in values if name == "drift"]:
        drifts = [name for name in ("drift", "device_drift") if (kind, name) in values]
        hidden = sum(
            values[kind, name] ** 2 / (1 + (slow / values[kind, f"{name}_time"]) ** 2) for name in drifts
        )
        # Where noise outweighs the drift, the track is too vague to absorb it.
        hidden *= (1 - 1 / (1 + sum(values[kind, name] ** 2 for name in drifts))) ** 2
        values[kind, "drift"] = (values[kind, "drift"] ** 2 + CAUTION**2 * hidden) ** 0.5
    return replace(settings, values=values)
