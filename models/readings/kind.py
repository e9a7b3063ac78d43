"""What a kind of reading declares. Nothing outside its own module needs to know more of it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cooploc.models.arrays import Bools, Floats, Ints, Tensor
from cooploc.models.factors import distance
from cooploc.models.readings.noise import Noise
from cooploc.models.repeats import Tolerance, link_means, wild_repeats


@dataclass(frozen=True, eq=False)
class Kind:
    """reading ~ noise(geometry(positions)), on two or three nodes."""

    name: str
    families: tuple[type[Noise], ...]  # the first is learned if the model says nothing
    # Takes `xp` and a `Point` for each node. The noise is given its value as `distance`.
    geometry: Callable[..., Tensor] = distance
    # What each node's bias adds to the reading, and so also how many nodes a reading has.
    bias_signs: tuple[float, ...] = (1.0, 1.0)
    unit: str = "m"
    # The parameters without which a reading says nothing of metres.
    calibration: tuple[str, ...] = ()
    # Repeats within the first tolerance support each other. One beyond the second from them is an outlier.
    repeats: tuple[Tolerance, Tolerance] | None = None
    combine: Callable[[Ints, Floats, int], Floats] = link_means  # a link's repeats, when noise is learned
    # Which readings no radio could have meant, under a noise model.
    impossible: Callable[[Noise, Floats], Bools] = lambda noise, values: ~np.isfinite(values)
    # Devices have biases only while an unknown node has, on average, at most this many unknown neighbours.
    densest_biased: float = np.inf
    floor: float = -np.inf  # the weakest reading that a simulated receiver hears

    @property
    def is_radial(self) -> bool:
        """Whether it depends on one distance, as grids and message passing need."""
        return self.geometry is distance

    def measure(self, layout: Floats, nodes: Ints) -> Floats:
        """(..., link) the geometry of (link, end) nodes, at (..., node, axis) positions."""
        return self.geometry(np, *(np.moveaxis(layout[..., end, :], -1, 0) for end in nodes.T))

    def outliers(self, link: Ints, values: Floats) -> Bools:
        """Which readings are far from the other repeats of their link."""
        return wild_repeats(*self.repeats, link, values) if self.repeats else np.zeros(len(values), bool)
