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
from cooploc.models.arrays import Floats, Ints
from cooploc.models.parameter import PRIOR_DEGREES

# A log counts as one reading for each lasting error whenever they have had time to wander, up to this many.
# It counts four times as much if little of its error drifts.
LOOKS = 12
# In widths of the priors: the sd of a stand-in that hardly matters.
LOOSE = 5.0
# The estimate is made again with nodes this many times faster, to see how much rests on the motion model.
FREER = 2.5


def fit_lasting(log: Log, lines: Floats, settings: Settings) -> Settings:
    scene, latents = log.scene, log.schedule.latents
    errors = [each for each in log.schedule.lasting if each[2] in latents[each[:2]]]
    if not errors or not _has_spare_links(log):
        return settings
    slots = [latents[each[:2]][each[2]][0] for each in errors]
    centres, widths = np.array([scene.prior_of(each, {}) for each in errors]).T
    _, family = np.unique([f"{kind} {name}" for kind, name, _ in errors], return_inverse=True)
    # In a short log, a path that is blocked throughout looks like a great bias.
    is_bias, span = np.array([each[1] == BIAS for each in errors]), np.ptp(log.rows["time"]) / settings.second
    widest = np.where(is_bias, 1 + span / WANDER_TIME, np.inf)
    # Which readings are blocked is settled first, for the same reason.
    tables, roles = log.tables(settings), [log.schedule.lasting[each] for each in errors]
    judged = refine(log.rows, lines, tables, log.size)
    tables.roles["rate"][roles], tables.roles["sd"][roles] = 0.0, LOOSE * widths
    drifting = max(1 - 1 / (1 + tables.channels["lasting"].max()), 0.5)
    looks = min(LOOKS, 1 + span / WANDER_TIME) / drifting**2
    weight = min(1.0, looks * len(errors) / len(log.rows))
    start = (tables.roles["mean"][roles] - centres) / widths

    def estimate() -> tuple[Floats, Floats, Floats]:
        """In widths of the priors: the means, their precision, and the priors' sds."""
        _, mean, cov = log.along(lines, tables, judged)
        variances, axes = np.linalg.eigh(cov[np.ix_(slots, slots)] / np.outer(widths, widths))
        precision = axes / np.clip(variances, 1e-12, LOOSE**2) @ axes.T
        # What the readings alone say.
        information = weight * (precision - np.eye(len(errors)) / LOOSE**2)
        shift = weight * (precision @ ((mean[slots] - centres) / widths) - start / LOOSE**2)
        mean, spreads = _under_student(information, shift, family, widest)
        return mean, information + np.diag(spreads**-2), spreads

    mean, precision, spreads = estimate()
    tables.motion[:MAX_AXES] *= FREER
    doubt = mean - estimate()[0]
    # The errors wander independently. With their whole sds, an offset and a scale that trade against each
    # other would undo what is known of their sum, and given each other they would be too sure. So parameters
    # take the middle, and biases are taken given the parameters.
    marginal = np.hypot(np.diag(np.linalg.inv(precision)) ** 0.5, doubt)
    sds = (marginal / np.diag(precision) ** 0.5) ** 0.5
    sds[is_bias] = np.diag(np.linalg.inv(precision[np.ix_(is_bias, is_bias)])) ** 0.5

    values, lasting, whole = dict(settings.values), dict(settings.lasting), {}
    for at, (error, width) in enumerate(zip(errors, widths, strict=True)):
        lasting[error] = float(centres[at] + width * mean[at]), float(width * sds[at])
        if is_bias[at]:
            values[error[:2]] = float(width * spreads[at])
        else:
            whole[error[:2]] = float(width * marginal[at])
    return replace(settings, values=values, lasting=lasting, parameter_sds=whole)


def _has_spare_links(log: Log) -> bool:
    """Without more links than coordinates any offset fits, and only the motion model would choose one."""
    links = np.unique(np.column_stack([log.rows["kind"], np.sort(log.rows["node"], axis=1)]), axis=0)
    nodes = log.tables(Settings()).nodes
    return len(links) > int((nodes["slot"][nodes["unknown"]] >= 0).sum())


def _under_student(information: Floats, shift: Floats, family: Ints, widest: Floats) -> tuple[Floats, Floats]:
    """Means and prior sds, by expectation-maximisation. Each family shares one heavy-tailed width."""
    sizes = np.bincount(family)
    squares = np.full(len(sizes), LOOSE**2)
    for _ in range(30):
        cov = np.linalg.inv(information + np.diag(1 / np.minimum(squares[family], widest**2)))
        mean = cov @ shift
        squares = (PRIOR_DEGREES + np.bincount(family, mean**2 + np.diag(cov))) / (PRIOR_DEGREES + sizes)
    return mean, np.minimum(np.sqrt(squares[family]), widest)
