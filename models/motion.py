"""How nodes move, on each axis alike.

A declared `sigma` is a random walk. Otherwise the velocity is smooth and returns towards zero:

    position' = velocity,   velocity'' + 2 · damping · velocity' / turn_time + velocity / turn_time² = noise

A long `turn_time` gives constant velocity, a high `damping` a velocity that jerks, and a low one circles.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from cooploc.models.arrays import Floats
from cooploc.models.parameter import Parameter

# In metres and seconds. They span people, robots and drones, and their tails take in much else.
MOTION_PRIORS = {
    "speed": Parameter(0.7, 1.3),
    "turn_time": Parameter(1.5, 1.3),
    "damping": Parameter(1.2, 0.7),
    "climb": Parameter(0.4, 1.0),
    "agility": Parameter(0.1, 0.7),
}
# Where noise is learned, each link's error also drifts, as an Ornstein-Uhlenbeck process.
DRIFT_PRIORS = {
    "drift": Parameter(0.8, 0.8),
    "drift_time": Parameter(5.0, 1.3),
    "device_drift": Parameter(0.4, 1.0),
    "device_drift_time": Parameter(5.0, 1.3),
    "blocked_time": Parameter(2.0, 1.3),
    "wild_share": Parameter(0.01, 1.0, "share"),
}
TRACK_MEANINGS = {
    "speed": "sd of the velocity along a level axis while calm, m per unit of time",
    "turn_time": "how long the velocity takes to change",
    "damping": "below 1 a node tends to circle, and above it to jerk",
    "climb": "vertical speed, as a share of `speed`",
    "agility": "how quickly the speed adapts when a node starts or stops",
    "drift": "sd of a link's slow error, in units of its noise",
    "drift_time": "how long a link's slow error lasts",
    "device_drift": "the same for the error that all of a node's links share",
    "device_drift_time": "how long that lasts",
    "blocked_time": "how long a path stays blocked",
    "wild_share": "share of wild readings",
    "heading_time": "how long a moving node takes to turn by a radian",
}


@dataclass(frozen=True)
class Motion:
    """Nodes move. With `sigma` they take a random walk of that many metres per √(unit of time).

    Without it, how they move is learned. With `step`, readings are binned into steps of that length.
    """

    sigma: float | None = None
    step: float | None = None


def transition(speed: float, turn_time: float, damping: float, wait: float) -> tuple[Floats, Floats]:
    """What (position, velocity, acceleration) is multiplied by over a wait, and the covariance it gains."""
    rate = 1 / turn_time
    drift = np.array([[0, 1, 0], [0, 0, 1], [0, -(rate**2), -2 * damping * rate]])
    noise = np.diag([0, 0, 4 * damping * rate**3 * speed**2])
    # Van Loan's method overflows on a long wait, so that is built by doubling a short one.
    doublings = max(0, int(np.ceil(np.log2(max(wait * rate * (1 + 2 * damping), 1e-300)))))
    block = linalg.expm(np.block([[-drift, noise], [np.zeros((3, 3)), drift.T]]) * wait / 2**doublings)
    factor = block[3:, 3:].T
    gain = factor @ block[:3, 3:]
    for _ in range(doublings):
        factor, gain = factor @ factor, factor @ gain @ factor.T + gain
    return factor, (gain + gain.T) / 2
