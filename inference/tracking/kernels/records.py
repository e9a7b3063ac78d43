"""What the tracker's kernels are given.

The *state* is one vector: each unknown coordinate, with its velocity and acceleration if motion is learned,
and *latents*, which are scalar errors that last or drift. A *row* is a reading, or a query for a position.

A mean has twice the state's entries. The second half holds what is not Gaussian: for a drift, the chance that
its path is blocked, and for a node, its pace.
"""

from typing import NamedTuple

import numpy as np

from cooploc.models.arrays import Floats, Ints

ENDS, MAX_AXES, MAX_TERMS, MAX_ERRORS = 3, 3, 12, 9
# A formula's first registers: the coordinates of its nodes, its parameters, and the reading.
PARAMETERS, MAX_PARAMETERS = ENDS * MAX_AXES, 4
MEASURED = MAX_VARIABLES = PARAMETERS + MAX_PARAMETERS
CLEAR, WILD = 2, 3
QUERY = -1  # in place of a kind
FRESH = -1.0  # in place of a wait: this is the first use

ROW = np.dtype(
    [
        ("time", "f8"),
        ("value", "f8"),
        ("variance", "f8"),  # that the radio states
        ("wait", "f8", ENDS),  # since the node's last row
        ("slot", "i8", MAX_TERMS),  # in the state, of each latent that it involves; the parameters first
        ("age", "f4", MAX_TERMS),  # since the latent's last row
        ("node", "i4", ENDS),
        ("kind", "i4"),
        ("ends", "i4"),
        ("terms", "i4"),
        ("paths", "i4"),  # the last terms are the drifts of this many paths
        ("role", "i4", MAX_TERMS),
        ("sign", "i1", MAX_TERMS),
    ],
    align=True,
)
NODE = np.dtype(
    [
        ("slot", "i8", MAX_AXES),  # -1 for an exact coordinate
        ("centre", "f8", MAX_AXES),  # of its prior
        ("sd", "f8", MAX_AXES),
        ("order", "i8"),  # entries of the state for each coordinate
        ("unknown", "?"),
        ("moves", "?"),
    ],
    align=True,
)
# A latent is an Ornstein-Uhlenbeck process. One that is `scaled` counts in units of the reading's noise.
ROLE = np.dtype([("mean", "f8"), ("sd", "f8"), ("rate", "f8"), ("scaled", "?")], align=True)
CHANNEL = np.dtype(
    [
        ("sigma", "f8"),
        ("per_metre", "f8"),
        ("period", "f8"),
        ("lasting", "f8"),  # variance of the drifts, in units of the clear noise's
        ("biased", "f8"),  # variance of a device's bias
        # The noise is a mixture of Gaussians: the clear one, and others with a mean and further variance.
        ("errors", "i8"),
        ("share", "f8", MAX_ERRORS),
        ("path", "i8", MAX_ERRORS),  # that must be blocked for it, or `CLEAR` or `WILD`
        ("blocked", "f8"),  # the share of the time that a path is
        ("clearing", "f8"),  # the rate at which a path forgets whether it was
        ("mean", "f8", MAX_ERRORS),
        ("variance", "f8", MAX_ERRORS),
        ("start", "i8"),  # of its formula on the tape
        ("stop", "i8"),
        ("parameters", "i8"),
        ("geometry", "i8"),  # registers of the formula's two results
        ("error", "i8"),
        ("is_length", "?"),
    ],
    align=True,
)
# A *line* is a reading's error, made linear: these entries, then the point, then the slope at it.
ERROR, CURVATURE, GEOMETRY, BIRTH, POINT = 0, 1, 2, 3, 3 + ENDS


class Tables(NamedTuple):
    nodes: np.ndarray
    roles: np.ndarray
    channels: np.ndarray
    tape: Floats  # (operation, 5): its code, its register, and up to three arguments
    motion: Floats  # speed or sigma on each axis, turn time, damping, agility
    walls: Floats  # (axis, 2); infinite where the area is not declared


class Work(NamedTuple):
    """Scratch space, since the inner kernels do not allocate."""

    slots: Ints  # of a row's variables in the state
    inputs: Ints  # and their registers
    registers: Floats
    spread: Floats  # the variables' covariance, and then its Cholesky factor
    bend: Floats
    steps: Floats  # (4, 3, 3): a node's transition, the covariance that it adds, and two spare
    cross: Floats  # the state's covariance with a reading
    odds: Floats  # of each Gaussian of the noise
    chances: Floats  # that the first path is blocked, the second, neither, and 1


def workspace(size: int, tables: Tables) -> Work:
    slots, inputs = np.zeros((2, MAX_VARIABLES), np.int64)
    return Work(
        slots,
        inputs,
        np.zeros((MEASURED + 1 + len(tables.tape), 2 * MAX_VARIABLES + 1)),
        np.zeros((MAX_VARIABLES, MAX_VARIABLES)),
        np.zeros(MAX_VARIABLES),
        np.zeros((4, 3, 3)),
        np.zeros(size),
        np.zeros(MAX_ERRORS),
        np.ones(4),
    )
