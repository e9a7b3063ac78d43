"""What was observed: the nodes, their known coordinates and the raw readings. It holds no truth."""

from dataclasses import dataclass

import numpy as np

from cooploc.models.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Readings:
    """Readings of one kind, in its unit."""

    pairs: Ints  # (reading, 2 or 3) different nodes; repeats are allowed
    values: Floats
    times: Floats | None = None
    sd: Floats | None = None  # the error that the radio states for each reading; NaN where it states none

    def take(self, rows: Ints | Bools) -> "Readings":
        times, sd = (None if each is None else each[rows] for each in (self.times, self.sd))
        return Readings(self.pairs[rows], self.values[rows], times, sd)


@dataclass(frozen=True, eq=False)
class Network:
    """Nodes and readings."""

    names: tuple[str, ...]
    known: Floats  # (node, axis) in metres; NaN where a coordinate is unknown
    readings: dict[str, Readings]  # by kind
    anchor_sigma: Floats | None = None  # (node,) sd of each anchor's coordinates; 0 where exact
    headings: Floats | None = None  # (node,) radians counter-clockwise from +x; NaN where unknown
    # (node, axis, axis) where anchors' errors differ by axis. `anchor_sigma` is then the largest axis's sd.
    anchor_covariance: Floats | None = None

    @property
    def dim(self) -> int:
        return self.known.shape[1]

    @property
    def is_anchor(self) -> Bools:
        return np.all(np.isfinite(self.known), axis=1)

    @property
    def covariances(self) -> Floats:
        """(node, axis, axis) of the listed coordinates; 0 where they are exact or unknown."""
        if self.anchor_covariance is not None:
            return self.anchor_covariance
        sigma = np.zeros(len(self.names)) if self.anchor_sigma is None else self.anchor_sigma
        return sigma[:, None, None] ** 2 * np.eye(self.dim)
