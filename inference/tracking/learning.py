"""Fitting a group's settings to its readings, by their posterior mode.

The filter finds the track and makes each reading linear along it. That leaves a smooth likelihood to climb.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cooploc.inference.tracking.climb import ENOUGH, climb
from cooploc.inference.tracking.filtering import Pass
from cooploc.inference.tracking.lasting import fit_lasting
from cooploc.inference.tracking.log import Log
from cooploc.inference.tracking.scene import MOTION, Key, Reading, Scene, Settings
from cooploc.models.arrays import Floats
from cooploc.models.parameter import Parameter

# A longer log is learned from this many readings, in a few stretches across it.
MOST_READINGS, STRETCHES = 6000, 4
# The speeds that are tried first, on a log's start, as multiples of the prior's.
FIRST_SPEEDS, FIRST_READINGS = (1.0, 8.0, 64.0), 300
# If a link's readings come less often than this, or more, the unit of time is probably not the second.
USUAL_INTERVALS = (0.002, 2.0)
# In ln units from the priors' centres. Less damping would count on a node keeping to its circle.
ANY, LIMITS = (-10.0, 10.0), {"damping": (-0.9, 10.0), "agility": (-3.0, 1.5)}
# At first, and in a log of under so many seconds, drift is kept small, or it would explain blocked paths.
SHORT = 40.0
FIRST_LIMITS = LIMITS | {"drift": (-10.0, 0.5)}
# A state of more entries than this is slow, and gets few rounds.
LARGE, FEW_ROUNDS = 50, 3
# Nats: a node counts as still if that gains more than this.
STILL = 5.0


def learn(
    scene: Scene, readings: Sequence[Reading], start: Settings | None, rounds: int, steps: int
) -> Settings:
    """Each round follows the track afresh, and then takes at most so many steps uphill."""
    readings = _sample(readings)
    log = Log(scene, readings)
    second = _second(readings) if start is None else start.second
    priors = _priors(log, second)
    if not priors:
        return Settings()
    settings, judged = start or _first_settings(log, priors, second), False
    for _ in range(rounds if log.size <= LARGE else min(rounds, FEW_ROUNDS)):
        filtered = log.filter(settings, 1)
        if np.isnan(filtered.evidence).all():
            break
        if settings.spreads and not judged:
            (settings, filtered), judged = _find_still(log, settings, filtered), True
        lines = filtered.along(0)
        settings, gain = _fit(log, lines, priors, fit_lasting(log, lines, settings), steps)
        if judged and gain < 10 * ENOUGH * max(1, len(readings) / 1000):
            break
    return settings


def find_excess(scene: Scene, readings: Sequence[Reading], settings: Settings) -> dict[str, float]:
    """By kind: at least how many times wider than declared the noise is. Learned motion would hide that."""
    if scene.sigma is not None or all(scene.channels[each.kind].learns for each in readings):
        return {}
    log = Log(scene, _sample(readings))
    keys = [(kind, "excess") for kind in log.schedule.kinds if not scene.channels[kind].learns]
    priors = _priors(log, settings.second) | dict.fromkeys(keys, Parameter(1.0, 1.0))
    start = replace(_first_settings(log, priors, settings.second), still=settings.still)
    found, _ = _fit(log, log.filter(settings, 1).along(0), priors, start, 8)
    return {key[0]: found.values[key] * float(np.exp(-2 * found.spreads[key])) for key in keys}


def _sample(readings: Sequence[Reading]) -> Sequence[Reading]:
    if len(readings) <= MOST_READINGS:
        return readings
    length = MOST_READINGS // STRETCHES
    firsts = np.linspace(0, len(readings) - length, STRETCHES).astype(int)
    return [each for first in firsts for each in readings[first : first + length]]


def _second(readings: Sequence[Reading]) -> float:
    last: dict[tuple[str, ...], float] = {}
    intervals = []
    for each in readings:
        intervals.append(each.time - last.get(each.nodes, each.time))
        last[each.nodes] = each.time
    interval = float(np.median([each for each in intervals if each > 0] or 1.0))
    return interval / float(np.clip(interval, *USUAL_INTERVALS))


def _priors(log: Log, second: float) -> dict[Key, Parameter]:
    """Of the settings that bear on this log."""
    scene, schedule = log.scene, log.schedule
    priors = scene.priors(schedule.kinds, second)
    for kind in schedule.kinds:
        if not schedule.latents.get((kind, "heading"), {}).keys() - scene.anchors:
            priors.pop((kind, "heading_time"), None)
    if all(schedule.nodes[schedule.numbers[name]][0][2] < 0 for name in schedule.unknowns):
        priors.pop((MOTION, "climb"), None)
    return priors


def _first_settings(log: Log, priors: dict[Key, Parameter], second: float) -> Settings:
    centres, key = {key: each.centre for key, each in priors.items()}, (MOTION, "speed")
    if key not in centres:
        return Settings(centres, second=second)
    tried = [Settings(centres | {key: times * centres[key]}, second=second) for times in FIRST_SPEEDS]
    scores: list[float] = []
    for each in tried:
        scores.append(np.nansum(log.filter(each, rows=FIRST_READINGS).evidence) - STILL * len(scores))
        # Too high a speed keeps many components, which is dear, and a higher one still would be no better.
        if scores[-1] < scores[0] - 2 * STILL:
            break
    return tried[int(np.argmax(scores))]


def _find_still(log: Log, settings: Settings, best: Pass) -> tuple[Settings, Pass]:
    """Which nodes explain the readings better if they stand still. A lone node's speed says as much."""
    unknowns = log.schedule.unknowns
    for name in unknowns if len(unknowns) > 1 and log.scene.sigma is None else ():
        trial = replace(settings, still=settings.still ^ {name})
        # A node that moves gives itself away early, which saves most of the work.
        for rows in (len(log.rows) // 16, len(log.rows) // 4, len(log.rows)):
            found = log.filter(trial, int(rows == len(log.rows)), max(rows, 1))
            gain = np.nansum(found.evidence - best.evidence[: len(found.evidence)])
            if gain < -6 * STILL:
                break
        else:
            if gain > (STILL if name in trial.still else -STILL):
                settings, best = trial, found
    return settings, best


def _fit(
    log: Log, lines: Floats, priors: dict[Key, Parameter], start: Settings, steps: int
) -> tuple[Settings, float]:
    def settings_at(raw: Floats) -> Settings:
        values = {key: float(each.constrain(at)) for (key, each), at in zip(priors.items(), raw, strict=True)}
        return replace(start, values=start.values | values)

    def evidence(raw: Floats) -> Floats:
        return log.along(lines, log.tables(settings_at(raw)))[0]

    first = np.array([each.unconstrain(start.values.get(key, each.centre)) for key, each in priors.items()])
    is_early = not start.spreads or np.ptp(log.rows["time"]) < SHORT * start.second
    limits = np.array([(FIRST_LIMITS if is_early else LIMITS).get(name, ANY) for _, name in priors]).T
    raw, spreads, gain = climb(evidence, list(priors.values()), limits, first, steps)
    return replace(settings_at(raw), spreads=dict(zip(priors, spreads.tolist(), strict=True))), gain
