"""Batches of particle mixtures: the two forms that a message takes, and their values at points."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cooploc.inference.profiles import Profiles
from cooploc.inference.propagation.nbp.kernels import gaussian_sums, ring_logs, unheard_logs
from cooploc.inference.threads import thread_map
from cooploc.models.arrays import Floats, Ints

# Pairs of particles in one task for a thread: about two milliseconds, well above the cost of starting it.
PAIRS_PER_TASK = 8_000_000


@dataclass(frozen=True, eq=False)
class Kernels:
    """Gaussian kernel density estimates."""

    receiver: Ints  # (mixture,) the row of points that each is evaluated at
    centres: Floats  # (mixture, particle, axis)
    weights: Floats  # (mixture, particle); rows sum to 1
    widths: Floats  # (mixture, axis) standard deviations; 0 on known axes

    def log_values(self, points: Floats) -> Floats:
        """(mixture, point) log densities at (receiver, point, axis) points."""
        sums = np.empty((len(self.receiver), points.shape[1]), np.float32)
        parts = (self.receiver, self.centres, self.weights, self.widths, sums)
        _in_tasks(lambda rows: gaussian_sums(points, *(part[rows] for part in parts)), self.centres, points)
        volumes = np.where(self.widths > 0, self.widths * math.sqrt(2 * math.pi), 1.0)
        return np.log(sums) - np.log(volumes).sum(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Rings:
    """Sums of an edge's potential around particles, with no smoothing. An anchor is one particle."""

    receiver: Ints
    centres: Floats
    weights: Floats
    edge: Ints  # (mixture,) in the profiles
    power: Floats  # (mixture,) of the potential
    profiles: Profiles

    def log_values(self, points: Floats) -> Floats:
        """(mixture, point) unnormalised log values at (receiver, point, axis) points."""
        logs = np.empty((len(self.receiver), points.shape[1]))
        parts = (self.receiver, self.centres, self.weights, self.edge, self.power, logs)
        _in_tasks(
            lambda rows: ring_logs(self.profiles, points, *(part[rows] for part in parts)),
            self.centres,
            points,
        )
        return logs


def log_unheard(profiles: Profiles, points: Floats, clouds: Floats, pairs: Ints) -> Floats:
    """(receiver, point) the log product of the messages on unheard (receiver, sender) pairs."""
    logs = np.zeros(points.shape[:2])
    step = max(PAIRS_PER_TASK // (points.shape[1] * clouds.shape[1]), 1)
    # Tasks split between receivers, so that no two write to one row.
    cuts = [*np.unique(np.searchsorted(pairs[:, 0], pairs[::step, 0])), len(pairs)]
    thread_map(lambda cut: unheard_logs(profiles, points, clouds, pairs[slice(*cut)], logs), pairwise(cuts))
    return logs


def _in_tasks(work: Callable[[slice], None], centres: Floats, points: Floats) -> None:
    step = max(PAIRS_PER_TASK // (centres.shape[1] * points.shape[1]), 1)
    if len(centres) > step:
        thread_map(work, (slice(start, start + step) for start in range(0, len(centres), step)))
    elif len(centres):
        work(slice(None))
