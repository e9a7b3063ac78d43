"""Errors that last for the whole log: offsets, the scale, a path loss and the devices' biases.

Real errors depend on where a node is, and come back on each lap. Taken at their word, thousands of readings
would bend these few numbers to explain that, and the track with them. So a log counts for a few looks only.
"""

from dataclasses import replace

import numpy as np

from cooploc.inference.tracking.kernels.records import MAX_AXES
from cooploc.inference.tracking.log import Log
from cooploc.inference.tracking.scene import BIAS, Settings
from cooploc.inference.tracking.schedule import WANDER_TIME
from cooploc.inference.tracking.smoothing import refine
from cooploc.models.arrays import Floats
from cooploc.models.parameter import PRIOR_DEGREES

# A log counts as this many readings for each lasting error, or four times that if little of its error drifts.
LOOKS = 12
# In widths of the priors: the sd of a stand-in that hardly matters.
LOOSE = 5.0
# Nodes may move this many times faster here. Otherwise the scale would grow to make a track calmer.
FREER = 2.5


def fit_lasting(log: Log, lines: Floats, settings: Settings) -> Settings:
    scene, latents = log.scene, log.schedule.latents
    errors = [each for each in log.schedule.lasting if each[2] in latents[each[:2]]]
    if not errors:
        return settings
    slots = [latents[each[:2]][each[2]][0] for each in errors]
    centres, widths = np.array([scene.prior_of(each, {}) for each in errors]).T
    # Which readings are blocked is settled first, or a free bias would take a long blockage for the rule.
    tables, roles = log.tables(settings), [log.schedule.lasting[each] for each in errors]
    judged = refine(log.rows, lines, tables, log.size, 2).memory
    tables.roles["rate"][roles], tables.roles["sd"][roles] = 0.0, LOOSE * widths
    tables.motion[:MAX_AXES] *= FREER
    _, mean, cov = log.along(lines, tables, judged)

    # What the readings alone say, in units of the priors.
    variances, axes = np.linalg.eigh(cov[np.ix_(slots, slots)] / np.outer(widths, widths))
    precision = axes / np.clip(variances, 1e-12, LOOSE**2) @ axes.T
    drifting = max(1 - 1 / (1 + tables.channels["lasting"].max()), 0.5)
    weight = min(1.0, LOOKS / drifting**2 * len(errors) / len(log.rows))
    start = tables.roles["mean"][roles]
    information = weight * (precision - np.eye(len(errors)) / LOOSE**2)
    shift = weight * (precision @ ((mean[slots] - centres) / widths) - (start - centres) / widths / LOOSE**2)

    _, family = np.unique([f"{kind} {name}" for kind, name, _ in errors], return_inverse=True)
    # In a short log, a path that is blocked throughout looks like a great bias.
    is_bias, span = np.array([each[1] == BIAS for each in errors]), np.ptp(log.rows["time"]) / settings.second
    mean, spreads = _under_student(
        information, shift, family, np.where(is_bias, 1 + span / WANDER_TIME, np.inf)
    )
    # The errors wander independently. With their whole sds, an offset and a scale that trade against each
    # other would undo what is known of their sum, and given each other they would be too sure. So parameters
    # take the middle, and biases are taken given the parameters.
    precision = information + np.diag(spreads**-2)
    marginal = np.diag(np.linalg.inv(precision)) ** 0.5
    sds = (marginal / np.diag(precision) ** 0.5) ** 0.5
    sds[is_bias] = np.diag(np.linalg.inv(precision[np.ix_(is_bias, is_bias)])) ** 0.5
    found = zip((centres + widths * mean).tolist(), (widths * sds).tolist(), strict=True)
    biases = {
        each[:2]: float(sd) for each, sd in zip(errors, widths * spreads, strict=True) if each[1] == BIAS
    }
    lasting = settings.lasting | dict(zip(errors, found, strict=True))
    whole = zip(errors, (widths * marginal).tolist(), strict=True)
    sds_of = {each[:2]: sd for each, sd in whole if each[1] != BIAS}
    return replace(settings, values=settings.values | biases, lasting=lasting, parameter_sds=sds_of)


def _under_student(
    information: Floats, shift: Floats, family: np.ndarray, widest: Floats
) -> tuple[Floats, Floats]:
    """Means and prior sds, by expectation-maximisation. Each family shares one heavy-tailed width."""
    sizes = np.bincount(family)
    squares = np.full(len(sizes), LOOSE**2)
    for _ in range(30):
        cov = np.linalg.inv(information + np.diag(1 / np.minimum(squares[family], widest**2)))
        mean = cov @ shift
        squares = (PRIOR_DEGREES + np.bincount(family, mean**2 + np.diag(cov))) / (PRIOR_DEGREES + sizes)
    return mean, np.minimum(np.sqrt(squares[family]), widest)
