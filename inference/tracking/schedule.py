"""From readings to the kernels' rows: which entries of the state each involves, and how long they waited."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cooploc.inference.tracking.channels import DEVICE_DRIFT, DRIFT, HEADING, REFERENCE, ROLES, TURNING
from cooploc.inference.tracking.kernels.records import (
    ENDS,
    FRESH,
    MAX_AXES,
    MAX_TERMS,
    NODE,
    QUERY,
    ROW,
    Tables,
)
from cooploc.inference.tracking.scene import BIAS, Lasting, Reading, Scene, Settings

# The state holds this many devices' biases, and as many links' drifts, and two more for each unknown node.
# Beyond that, the one that has gone unused for longest is forgotten.
REMEMBERED = 24
# Seconds.
WANDER_TIME = 15.0
# The kind of a `Reading` that only asks where its one node is.
WHERE = ""


@dataclass
class Schedule:
    """The layout of one group's state, which grows as nodes and links appear."""

    size: int = 0
    numbers: dict[str, int] = field(default_factory=dict)  # of the nodes
    nodes: list[Any] = field(default_factory=list)  # as records
    unknowns: list[str] = field(default_factory=list)
    clocks: list[float | None] = field(default_factory=list)  # each node's last time
    kinds: list[str] = field(default_factory=list)
    lasting: dict[Lasting, int] = field(default_factory=dict)  # the role of each
    # By kind and purpose, then by owner, oldest first: the latent's slot and its last time.
    latents: dict[tuple[str, str], dict[str, tuple[int, float]]] = field(default_factory=dict)
    references: dict[str, str] = field(default_factory=dict)  # of each source's last time difference

    @property
    def extent(self) -> tuple[int, ...]:
        """Its tables hold for as long as this does not grow."""
        return self.size, len(self.nodes), len(self.lasting), len(self.kinds)

    def copy(self) -> "Schedule":
        parts = {name: each.copy() for name, each in vars(self).items() if name not in ("size", "latents")}
        return replace(self, **parts, latents={pool: each.copy() for pool, each in self.latents.items()})

    def tables(self, scene: Scene, settings: Settings) -> Tables:
        """Lasting errors wander about their estimates, so that no length of log pins them down further."""
        rate, known = 1 / (WANDER_TIME * settings.second), settings.lasting
        lasting = [
            (*(known.get(each) or scene.prior_of(each, settings.values)), rate, 0) for each in self.lasting
        ]
        return scene.tables(self._node_table(settings.still), self.kinds, settings.values, lasting)

    def _node_table(self, still: Iterable[str]) -> np.ndarray:
        table = np.array(self.nodes, NODE)
        table["moves"][[self.numbers[name] for name in still if name in self.numbers]] = False
        return table

    def rows(self, scene: Scene, readings: Iterable[Reading]) -> np.ndarray:
        """Readings must come in order of time."""
        return np.array([self._row(scene, each) for each in readings], ROW)

    def _row(self, scene: Scene, reading: Reading) -> tuple[Any, ...]:
        time, kind, names, value, sd = reading
        nodes, waits = [0] * ENDS, [0.0] * ENDS
        for end, name in enumerate(names):
            nodes[end] = number = self.numbers[name] if name in self.numbers else self._add(scene, name)
            last, self.clocks[number] = self.clocks[number], time
            waits[end] = FRESH if last is None else time - last
        terms = [] if kind == WHERE else self._terms(scene, reading)
        if kind != WHERE and scene.channels[kind].kind.from_heading:
            heading = scene.headings.get(names[0], math.nan)
            value += 0.0 if math.isnan(heading) else heading
        columns = zip(*terms, *[(0, 0, 0, 0)] * (MAX_TERMS - len(terms)), strict=True)
        number = QUERY if kind == WHERE else scene.numbers[kind]
        paths = len(names) - 1 if kind != WHERE and scene.channels[kind].learns else 0
        return time, value, sd**2, number, len(names), len(terms), nodes, waits, paths, *columns

    def _add(self, scene: Scene, name: str) -> int:
        known, is_anchor = scene.known.get(name, np.full(scene.dim, np.nan)), name in scene.anchors
        order = 1 if is_anchor or scene.sigma is not None else 3
        slots, centres, sds = [-1] * MAX_AXES, [0.0] * MAX_AXES, [0.0] * MAX_AXES
        for axis, (given, (low, high)) in enumerate(zip(known, scene.box, strict=True)):
            free, sigma = math.isnan(given), scene.sds[name][axis] if is_anchor else 0.0
            centres[axis], sds[axis] = ((low + high) / 2, (high - low) / 12**0.5) if free else (given, sigma)
            if free or sigma > 0:
                slots[axis], self.size = self.size, self.size + order
        self.numbers[name] = len(self.nodes)
        self.nodes.append((slots, centres, sds, order, not is_anchor, not is_anchor))
        self.clocks.append(None)
        self.unknowns += [name] * (not is_anchor)
        return self.numbers[name]

    def _terms(self, scene: Scene, reading: Reading) -> list[tuple[int, int, float, float]]:
        time, kind, names = reading[:3]
        channel, base = scene.channels[kind], ROLES * scene.numbers[kind]
        if kind not in self.kinds:
            self.kinds.append(kind)

        def use(purpose: str, role: int | None, owner: str, sign: float) -> tuple[int, int, float, float]:
            if role is None:
                role = self.lasting.setdefault(
                    (kind, purpose, owner), ROLES * len(scene.channels) + len(self.lasting)
                )
            slot, age = self._slot(kind, purpose, owner, time)
            return slot, role, sign, age

        signs, first = channel.kind.bias_signs, names[0]
        terms = [use(name, None, "", 0) for name in channel.parameters]
        if channel.bias:
            terms += [use(BIAS, None, name, sign) for name, sign in zip(names, signs, strict=True) if sign]
        if "device_drift" in channel.priors:
            terms += [
                use("device_drift", base + DEVICE_DRIFT, name, 1)
                for name in names
                if name not in scene.anchors
            ]
        if channel.is_shared:
            slot, role, sign, age = use("reference", base + REFERENCE, first, -1)
            same = age == 0 and self.references.get(first) == names[2]
            self.references[first] = names[2]
            terms.append((slot, role, sign, 0.0 if same else FRESH))
        if channel.kind.from_heading and math.isnan(scene.headings.get(first, math.nan)):
            terms.append(use("heading", base + (HEADING if first in scene.anchors else TURNING), first, -1))
        if channel.learns and channel.is_shared:
            terms += [use("drift", base + DRIFT, f"{first}\n{names[end]}", signs[end]) for end in (1, 2)]
        elif channel.learns:
            terms.append(
                use("drift", base + DRIFT, "\n".join(sorted(names) if channel.kind.is_radial else names), 1)
            )
        return terms

    def _slot(self, kind: str, purpose: str, owner: str, time: float) -> tuple[int, float]:
        """A latent's place in the state, and its age."""
        pool = self.latents.setdefault((kind, purpose), {})
        if owner in pool:
            slot, last = pool.pop(owner)
            age = time - last
        elif purpose in (BIAS, "drift") and len(pool) >= REMEMBERED + 2 * len(self.unknowns):
            slot, age = pool.pop(next(iter(pool)))[0], FRESH
        else:
            slot, age, self.size = self.size, FRESH, self.size + 1
        pool[owner] = slot, time
        return slot, age
