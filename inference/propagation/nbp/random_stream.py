"""Random numbers for compiled loops, several times cheaper than calls to a NumPy `Generator`."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from cooploc.inference.jit import kernel

Stream = NDArray[np.uint64]  # (1,) the generator's state

# Equally likely quantiles of N(0, 1). They end at four standard deviations, which leaves out 6e-5.
_STEPS = 4096
_QUANTILES = ndtri(np.clip(np.linspace(0, 1, _STEPS + 1), 3e-5, 1 - 3e-5))
_GAMMA, _FIRST, _SECOND = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)


def new_stream(rng: np.random.Generator) -> Stream:
    return rng.integers(2**63, size=1, dtype=np.uint64)


@kernel(inner=True, allocates=False)
def uniform(stream: Stream) -> float:
    """The SplitMix64 generator, scaled to [0, 1)."""
    bits = stream[0] = stream[0] + _GAMMA
    bits = (bits ^ (bits >> 30)) * _FIRST
    bits = (bits ^ (bits >> 27)) * _SECOND
    return np.int64((bits ^ (bits >> 31)) >> 11) * 2.0**-53


@kernel(inner=True, allocates=False)
def normal(stream: Stream) -> float:
    """A standard normal number, by interpolation between quantiles."""
    place = uniform(stream) * _STEPS
    knot = np.int64(place)
    return _QUANTILES[knot] + (place - knot) * (_QUANTILES[knot + 1] - _QUANTILES[knot])
