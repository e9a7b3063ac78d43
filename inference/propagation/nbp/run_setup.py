"""What every run on one field shares: settings, boxes, tables and the account of costs."""

import numpy as np

from cooploc.inference.options import Bandwidth, Options
from cooploc.inference.profiles import tabulate
from cooploc.inference.propagation.nbp import particles
from cooploc.inference.propagation.nbp.boxes import bounding_boxes
from cooploc.inference.propagation.passing import Ledger
from cooploc.models.field import Field


class Setup:
    def __init__(
        self,
        field: Field,
        options: Options,
        rng: np.random.Generator,
        count: int,
        bandwidth: Bandwidth | None = "thumb",
    ) -> None:
        """`count` and `bandwidth` are the method's defaults. A method without kernels has no bandwidth."""
        self.field, self.options, self.rng = field, options, rng
        self.count, self.corrected = int(options.particles or count), options.corrected
        self.bandwidth = None if self.corrected or not bandwidth else options.bandwidth or bandwidth
        self.ledger = Ledger.open(field)
        self.boxes = field.bounds if self.corrected else bounding_boxes(field, self.ledger)
        self.noise = particles.sharpest_noise(field)
        # Where messages are smoothed, only the anchors' are evaluated from the potential.
        tabulated = (self.bandwidth is None) | ~np.all(field.is_variable[field.edges], axis=1)
        self.profiles = tabulate(field.keeping_edges(tabulated))
        self.table = np.cumsum(tabulated) - 1
        self.unheard = field.unheard_pairs("two-hop")
