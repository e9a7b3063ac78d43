"""Groups of links that share an unknown offset:  reading = (a draw of the noise) + offset.

One source's arrivals share the time at which it sent, and one observer's azimuths an unknown heading. The
offset's prior is flat. The samplers infer it, and everything else integrates it out.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cooploc.models.arrays import Bools, Floats, Ints
from cooploc.models.readings.kind import Kind
from cooploc.models.readings.noise import Noise
from cooploc.models.readings.tdoa import GaussianArrival

# The integrand peaks where some link puts the offset, or at their mean. Panels widen away from each such
# centre, in sd of the noise. A large group has its peaks among its first few links'.
_PANELS, MAX_CENTRES = np.sinh(np.linspace(-6.0, 6.0, 20)), 12
_GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)
# Links within this many sd of an offset agree with it.
AGREEING = 2.5
_ENTRIES_AT_ONCE = 200_000


def numbered_groups(labels: Ints) -> Ints | None:
    """Labels from 0 with no gaps, but for −1, which is no group. None if all are that."""
    return np.unique(np.append(labels, -1), return_inverse=True)[1][:-1] - 1 if (labels >= 0).any() else None


def by_size(groups: Ints) -> list[Ints]:
    """A (group, member) array of links for each size of group. Links of group −1 stand alone."""
    order = np.argsort(groups, kind="stable")[(groups < 0).sum() :]
    sizes = np.bincount(groups[order])[groups[order]]
    return [order[sizes == size].reshape(-1, size) for size in np.unique(sizes)]


@dataclass(frozen=True, eq=False)
class Group:
    """The readings of groups of one size, and a geometry for each. Arrays are (..., member)."""

    kind: Kind
    noise: Noise
    values: Floats
    geometry: Floats

    @cached_property
    def _errors(self) -> Floats:
        """The offset that each link suggests. Angles are put in one turn, about their mean."""
        errors = self.kind.nominal(self.noise, self.values) - self.geometry
        if not self.kind.period:
            return errors
        radius = self.kind.period / (2 * np.pi)
        mean = radius * np.angle(np.exp(1j * errors / radius).sum(axis=-1, keepdims=True))
        return mean + self.kind.difference(errors, mean)

    @cached_property
    def _sd(self) -> float:
        return float(self.kind.spread(self.noise, self.geometry.ravel()[:1])[0])

    @property
    def _centres(self) -> Floats:
        return np.concatenate(
            [self._errors.mean(axis=-1, keepdims=True), self._errors[..., :MAX_CENTRES]], -1
        )

    def _log_likelihoods(self, offsets: Floats, slack: Floats | None = None) -> Floats:
        """At (..., candidate) offsets. With `slack`, each geometry moves that far towards its reading."""
        offsets, geometry = offsets[..., None], self.geometry[..., None, :]
        if slack is not None:
            gaps = self.kind.difference(self._errors[..., None, :], offsets)
            geometry = geometry + np.clip(gaps, -slack[..., None, :], slack[..., None, :])
        return self.noise.log_likelihood(self.values[..., None, :] - offsets, geometry).sum(axis=-1)

    def _best_of(self, offsets: Floats) -> Floats:
        return np.take_along_axis(offsets, self._log_likelihoods(offsets).argmax(axis=-1)[..., None], -1)

    def best_offset(self) -> Floats:
        """(...) nearly the most likely one."""
        best = self._best_of(self._centres)
        gaps = self.kind.difference(self._errors, best)
        agree = np.abs(gaps) < AGREEING * self._sd
        step = (gaps * agree).sum(axis=-1, keepdims=True) / agree.sum(axis=-1, keepdims=True).clip(1)
        return self._best_of(np.concatenate([best, best + step], axis=-1))[..., 0]

    def _quadrature(self, slack: Floats | None = None) -> tuple[Floats, Floats]:
        """(..., knot) offsets, and the log of the integral's share at each."""
        ends = self._centres[..., None] + self._sd * _PANELS
        if slack is not None:
            ends[..., 1:, :] += slack[..., :MAX_CENTRES, None] * np.sign(_PANELS)
        ends = ends.reshape(*ends.shape[:-2], -1)
        if period := self.kind.period:
            circle = np.broadcast_to(np.linspace(-period / 2, period / 2, 13), (*ends.shape[:-1], 13))
            ends = np.concatenate([self.kind.difference(ends, 0.0), circle], axis=-1)
        ends = np.sort(ends, axis=-1)
        widths = np.diff(ends, axis=-1)
        knots = np.concatenate([ends[..., :-1] + each * widths for each in _GAUSS_POINTS], axis=-1)
        return knots, self._log_likelihoods(knots, slack) + np.log(np.tile(widths / 2, 2) + 1e-300)

    def _parts(self, slack: Floats | None = None) -> list[tuple["Group", Floats | None]]:
        """Runs of the flattened leading axes, each small enough for the cache."""
        size = self.geometry.shape[-1]
        arrays = np.broadcast_arrays(self.values, self.geometry, 0.0 if slack is None else slack)
        values, geometry, slacks = (each.reshape(-1, size) for each in arrays)
        step = max(_ENTRIES_AT_ONCE // evaluations(self.noise, size), 1)
        runs = [slice(start, start + step) for start in range(0, len(values), step)]
        return [
            (Group(self.kind, self.noise, values[run], geometry[run]), None if slack is None else slacks[run])
            for run in runs
        ]

    def log_likelihood(self, slack: Floats | None = None) -> Floats:
        """(...) with the offset integrated out; or at least its most, with each geometry within `slack`."""
        if type(self.noise) is GaussianArrival:
            size, errors = self.geometry.shape[-1], self._errors
            miss = np.linalg.norm(errors - errors.mean(axis=-1, keepdims=True), axis=-1)
            miss = miss if slack is None else np.maximum(miss - np.linalg.norm(slack, axis=-1), 0.0)
            constant = (size - 1) * math.log(2 * math.pi * self._sd**2) + math.log(size)
            return -0.5 * ((miss / self._sd) ** 2 + constant)
        totals = []
        for part, own in self._parts(slack):
            logs = part._quadrature(own)[1]
            peak = logs.max(axis=-1)
            totals.append(peak + np.log(np.exp(logs - peak[..., None]).sum(axis=-1)))
        return np.concatenate(totals).reshape(self._errors.shape[:-1])

    def draw_offset(self, rng: np.random.Generator) -> Floats:
        """(...) a draw from its posterior, among the knots."""
        drawn = []
        for part, _ in self._parts():
            knots, logs = part._quadrature()
            drawn.append(knots[np.arange(len(knots)), (logs + rng.gumbel(size=logs.shape)).argmax(axis=-1)])
        return np.concatenate(drawn).reshape(self._errors.shape[:-1])


def evaluations(noise: Noise, size: int) -> int:
    """How many times the likelihood of a group evaluates that of a link."""
    knots = len(_GAUSS_POINTS) * len(_PANELS) * (min(size, MAX_CENTRES) + 1)
    return size if type(noise) is GaussianArrival else size * knots


@dataclass(frozen=True, eq=False)
class OffsetVariables:
    """A channel's offsets as variables of the factor graph, which their groups' first nodes hold.

    An unknown node's offset would have to follow its every move. So that variable is counted from the offset
    that one link, the *pivot*, suggests, which makes a factor of three nodes. Any pivot gives one posterior.
    """

    kind: str
    nodes: Ints  # (link, 2)
    values: Floats
    groups: Ints
    is_anchor: Bools

    @cached_property
    def leaders(self) -> Ints:
        """(group,) its earliest link, which is seldom blocked, and to an anchor if it has any."""
        order = np.lexsort((self.values, ~self.is_anchor[self.nodes[:, 1]], self.groups))
        labels, first = np.unique(self.groups[order], return_index=True)
        return order[first[labels >= 0]]

    @cached_property
    def owners(self) -> Ints:
        """(group,) ascending."""
        return self.nodes[self.leaders, 0]

    @cached_property
    def slots(self) -> Ints:
        """(group,) which of its owner's variables each has. Few nodes own more than one."""
        return np.arange(len(self.owners)) - np.searchsorted(self.owners, self.owners)

    @property
    def keys(self) -> list[str]:
        """The slots' names among a graph's biases."""
        return [f"{self.kind}.offset{slot}" for slot in range(self.slots.max() + 1)]

    @cached_property
    def is_pivoted(self) -> Bools:
        """(group,)."""
        return ~self.is_anchor[self.owners]

    def by_link(self, by_group: Any, alone: Any) -> Any:
        """What each link's group has, and `alone` where it is in none."""
        return np.where(self.groups >= 0, by_group[..., self.groups], alone)
