"""The mode of a few settings, by the method of Berndt, Hall, Hall and Hausman."""

from collections.abc import Callable

import numpy as np

from cooploc.models.arrays import Floats
from cooploc.models.parameter import PRIOR_DEGREES, Parameter, log_student

NUDGE, LONGEST_STEP = 1e-4, 1.5
# Nats, for each thousand readings: a smaller gain ends the climb.
ENOUGH = 0.5


def climb(
    evidence: Callable[[Floats], Floats], priors: list[Parameter], limits: Floats, raw: Floats, steps: int
) -> tuple[Floats, Floats, float]:
    """The unconstrained mode, its sds, and the nats gained.

    `evidence` gives each reading's log likelihood. `limits` are (2, setting), from the priors' centres.
    """
    centres, widths = np.array([(each.location, each.spread) for each in priors]).T

    low, high = centres + limits

    def height(at: Floats, terms: Floats) -> float:
        return float(np.nan_to_num(terms.sum() + log_student(np, at, centres, widths).sum(), nan=-np.inf))

    terms = evidence(raw)
    first = best = height(raw, terms)
    for _ in range(steps):
        scores = np.nan_to_num([(evidence(raw + NUDGE * unit) - terms) / NUDGE for unit in np.eye(len(raw))])
        firmness = (PRIOR_DEGREES + 1) / (PRIOR_DEGREES * widths**2 + (raw - centres) ** 2)
        information = scores @ scores.T + np.diag(firmness)
        slope, step = scores.sum(axis=1) - firmness * (raw - centres), np.zeros(len(raw))
        free = np.where(slope > 0, raw < high, raw > low)
        step[free] = np.linalg.solve(information[np.ix_(free, free)], slope[free])
        step /= max(1.0, np.abs(step).max() / LONGEST_STEP)
        # Far from the mode the method's steps are too short, so longer ones are tried while they gain.
        before, origin, length = best, raw, 1.0
        while 1 / 64 < length <= 8:
            trial = np.clip(origin + length * step, low, high)
            found = evidence(trial)
            if height(trial, found) > best:
                raw, terms, best = trial, found, height(trial, found)
                length = 2 * length if length >= 1 and length * np.abs(step).max() < LONGEST_STEP else 0
            else:
                length = length / 3 if best == before else 0
        if best - before < ENOUGH * max(1, len(terms) / 1000):
            break
    return raw, np.sqrt(np.diag(np.linalg.inv(information))), best - first
