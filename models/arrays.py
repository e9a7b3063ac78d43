"""Array types and the one geometric helper that every layer needs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
# A NumPy array, a compiled scalar or a PyTensor variable. Formulas take the matching namespace as `xp`.
Tensor = Any

AXES = ("x", "y", "z")


def distance_between(first: Tensor, second: Tensor, xp: Any = np) -> Tensor:
    """Euclidean distance along the last axis, with broadcasting."""
    if xp is not np and first.type.shape[-1] == 1:  # PyTensor 2.38 rewrites sqrt(x²) to NaN where x < 0
        return abs(first - second)[..., 0]
    return xp.sqrt(((first - second) ** 2).sum(axis=-1))
