"""Random numbers for compiled loops, several times cheaper than calls to a NumPy `Generator`."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from cooploc.inference.propagation.nbp.kernels import uncounted
from cooploc.models.arrays import Floats

# They end at four standard deviations, beyond which a kernel holds 6e-5 of its mass.
_NORMAL_QUANTILES = ndtri(np.clip(np.linspace(0, 1, 4097), 3e-5, 1 - 3e-5))


class Stream(NamedTuple):
    state: NDArray[np.uint64]  # (1,)
    normals: Floats  # equally likely quantiles of N(0, 1)


def new_stream(rng: np.random.Generator) -> Stream:
    return Stream(rng.integers(2**63, size=1, dtype=np.uint64), _NORMAL_QUANTILES)


@uncounted
def uniform(stream: Stream) -> float:
    """The SplitMix64 generator, scaled to [0, 1)."""
    stream.state[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = stream.state[0]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@uncounted
def normal(stream: Stream) -> float:
    """A standard normal number, by interpolation between quantiles."""
    place = uniform(stream) * (len(stream.normals) - 1)
    knot = int(place)
    return stream.normals[knot] + (place - knot) * (stream.normals[knot + 1] - stream.normals[knot])
