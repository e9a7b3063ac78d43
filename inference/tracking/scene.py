"""What stays the same along a track: the site as the tracker sees it, and the settings that it learns."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cooploc.inference.tracking.channels import (
    DEVICE_DRIFT,
    DRIFT,
    HEADING,
    REFERENCE,
    ROLES,
    TURNING,
    Channel,
    describe,
)
from cooploc.inference.tracking.kernels.records import CHANNEL, MAX_TERMS, QUERY, ROLE, Tables
from cooploc.models.arrays import AXES, Floats
from cooploc.models.errors import InputError
from cooploc.models.model import Model
from cooploc.models.motion import MOTION_PRIORS
from cooploc.models.network import Network
from cooploc.models.parameter import Parameter
from cooploc.models.readings import KINDS
from cooploc.models.readings.noise import Noise

MOTION = "motion"
# The kind of a `Reading` that only asks where its one node is.
WHERE = ""
# Metres. Without an area, a node is first looked for at least this far around the anchors.
LEAST_MARGIN = 10.0

Key = tuple[str, str]  # a kind or `MOTION`, and a name
Lasting = tuple[str, str, str]  # a kind, and a parameter or else `BIAS` and a device
BIAS = "device_sigma"


class Reading(NamedTuple):
    time: float
    kind: str
    nodes: tuple[str, ...]
    value: float
    sd: float = 0.0


class Link(NamedTuple):
    """What all readings of one kind among the same nodes involve."""

    number: int  # of the kind
    terms: list[tuple[tuple[str, str], str, int | None]]  # each latent's pool, owner and any shared role
    signs: list[int]
    paths: int
    heading: float  # that readings are counted from


@dataclass(frozen=True)
class Settings:
    """What has been learned of one group of nodes. Whatever is missing is at the centre of its prior."""

    values: dict[Key, float] = field(default_factory=dict)
    spreads: dict[Key, float] = field(default_factory=dict)  # posterior sd, on the unconstrained scale
    lasting: dict[Lasting, tuple[float, float]] = field(default_factory=dict)  # mean, and sd of its wandering
    parameter_sds: dict[Key, float] = field(default_factory=dict)  # for reports
    still: frozenset[str] = frozenset()
    second: float = 1.0  # the span of the log's time that the priors take for one


class Scene:
    """The known nodes, the area, and how nodes move and readings err."""

    def __init__(self, network: Network, model: Model) -> None:
        assert model.motion is not None
        self.sigma, self.dim = model.motion.sigma, network.dim
        self.known = dict(zip(network.names, network.known, strict=True))
        self.anchors = {name for name, fixed in zip(network.names, network.is_anchor, strict=True) if fixed}
        self.sds = dict(zip(network.names, np.diagonal(network.covariances, 0, 1, 2) ** 0.5, strict=True))
        headings = np.full(len(network.names), np.nan) if network.headings is None else network.headings
        self.headings = dict(zip(network.names, headings.tolist(), strict=True))
        if not self.anchors:
            raise InputError("a track needs anchors: give the coordinates of some nodes in nodes.csv")
        self.walls = np.array([model.area.get(axis, (-np.inf, np.inf)) for axis in AXES[: self.dim]], float)
        anchors = network.known[network.is_anchor]
        margin = max(float(np.ptp(anchors, axis=0).max()), LEAST_MARGIN)
        around = np.column_stack([anchors.min(axis=0) - margin, anchors.max(axis=0) + margin])
        self.box: Floats = np.where(np.isfinite(self.walls), self.walls, around)
        self.channels: dict[str, Channel] = {
            name: describe(kind, model.noises.get(name), self.dim)
            for name, kind in KINDS.items()
            if kind.axes <= self.dim
        }
        self.numbers = {name: number for number, name in enumerate(self.channels)}
        self.shared_roles, self.link = ROLES * len(self.channels), lru_cache(100_000)(self._link)
        tapes = [channel.tape for channel in self.channels.values()]
        self._tape = np.array([step for tape in tapes for step in tape], float)
        self._starts = np.cumsum([0, *map(len, tapes)]).tolist()

    def _link(self, kind: str, names: tuple[str, ...]) -> Link:
        if kind == WHERE:
            return Link(QUERY, [], [0] * MAX_TERMS, 0, 0.0)
        channel, base, first = self.channels[kind], ROLES * self.numbers[kind], names[0]
        signs, heading = (
            channel.kind.bias_signs,
            self.headings.get(first, math.nan) if channel.kind.from_heading else 0.0,
        )
        terms: list[tuple[str, str, int | None, float]] = [(name, "", None, 0) for name in channel.parameters]
        if channel.bias:
            terms += [(BIAS, name, None, sign) for name, sign in zip(names, signs, strict=True) if sign]
        if "device_drift" in channel.priors:
            terms += [
                ("device_drift", name, base + DEVICE_DRIFT, 1) for name in names if name not in self.anchors
            ]
        if channel.is_shared:
            terms.append(("reference", first, base + REFERENCE, -1))
        if math.isnan(heading):
            terms.append(("heading", first, base + (HEADING if first in self.anchors else TURNING), -1))
        paths = [(sorted(names) if channel.kind.is_radial else [*names], 1.0)]
        if channel.is_shared:
            paths = [([first, name], sign) for name, sign in zip(names[1:], signs[1:], strict=True)]
        terms += [("drift", "\n".join(ends), base + DRIFT, sign) for ends, sign in paths if channel.learns]
        return Link(
            self.numbers[kind],
            [((kind, purpose), owner, role) for purpose, owner, role, _ in terms],
            [int(each[3]) for each in terms] + [0] * (MAX_TERMS - len(terms)),
            len(paths) * channel.learns,
            0.0 if math.isnan(heading) else heading,
        )

    def priors(self, kinds: Iterable[str], second: float) -> dict[Key, Parameter]:
        """Of every setting, where these kinds are read."""
        priors = {(kind, name): each for kind in kinds for name, each in self.channels[kind].priors.items()}
        if self.sigma is None:
            names = [name for name in MOTION_PRIORS if name != "climb" or self.dim == len(AXES)]
            priors |= {(MOTION, name): MOTION_PRIORS[name] for name in names}
        powers = {key: 1 if key[1].endswith("_time") else -(key[1] == "speed") for key in priors}
        return {
            key: replace(each, centre=each.centre * second ** powers[key]) for key, each in priors.items()
        }

    def noise(self, kind: str, settings: Settings) -> Noise:
        """A kind's noise, as fitted."""
        values = {name: each for (owner, name), each in settings.values.items() if owner == kind}
        values |= {name: each[0] for (owner, name, _), each in settings.lasting.items() if owner == kind}
        return self.channels[kind].stand_in_for or self.channels[kind].noise(values)

    def prior_of(self, error: Lasting, values: dict[Key, float]) -> tuple[float, float]:
        """The mean and sd of a lasting error, before any reading."""
        kind, name, _ = error
        channel = self.channels[kind]
        if name == BIAS and channel.bias:
            return 0.0, values.get((kind, BIAS), channel.bias.centre)
        prior = channel.parameters[name]
        return prior.centre, prior.spread * (1.0 if prior.support == "real" else prior.centre)

    def tables(
        self, nodes: np.ndarray, kinds: Iterable[str], values: dict[Key, float], lasting: list[Any]
    ) -> Tables:
        """`lasting` are the roles of the lasting errors."""
        shared, channels = self.shared_roles, np.zeros(len(self.channels), CHANNEL)
        roles = np.zeros(shared + len(lasting), ROLE)
        roles[shared:] = lasting
        for kind in kinds:
            channel, number = self.channels[kind], self.numbers[kind]
            own = {name: each.centre for name, each in channel.priors.items()}
            own |= {name: value for (owner, name), value in values.items() if owner == kind}
            channels[number] = channel.record(own, self._starts[number])
            roles[ROLES * number : ROLES * (number + 1)] = channel.roles(own)
        speed, turn_time, damping, climb, agility = (
            values.get((MOTION, name), each.centre) for name, each in MOTION_PRIORS.items()
        )
        speeds = (speed, speed, speed * climb) if self.sigma is None else (self.sigma,) * len(AXES)
        motion = np.array([*speeds, turn_time, damping, agility * (self.sigma is None)])
        return Tables(nodes, roles, channels, self._tape, motion, self.walls)
