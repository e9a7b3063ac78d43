"""From readings to the kernels' rows: which entries of the state each involves, and how long they waited."""

import math
import struct
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cooploc.inference.tracking.kernels.records import (
    ENDS,
    FRESH,
    MAX_AXES,
    MAX_TERMS,
    NODE,
    ROW,
    Tables,
)
from cooploc.inference.tracking.scene import BIAS, WHERE, Lasting, Reading, Scene, Settings

# The state holds this many devices' biases, and as many links' drifts, and two more for each unknown node.
# Beyond that, the one that has gone unused for longest is forgotten.
REMEMBERED = 24
# Seconds.
WANDER_TIME = 15.0
# Biases count this many times as much as drifts in `Answers.widened`.
UNAVERAGED = 3.5
# Rows are packed as bytes, which is several times faster than NumPy reads tuples.
_PACK = struct.Struct(
    "".join(f"{math.prod(ROW[name].shape)}{ROW[name].base.char}" for name in ROW.names or ()) + "0d"
).pack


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
        tables = scene.tables(self._node_table(settings.still), self.kinds, settings.values, lasting)
        # A tag at rest would average that wandering away, so regions also grow by what is unknown of biases.
        for kind in self.kinds:
            sds = [
                role[1] for each, role in zip(self.lasting, lasting, strict=True) if each[:2] == (kind, BIAS)
            ]
            tables.channels["biased"][scene.numbers[kind]] = UNAVERAGED * np.mean(np.square(sds or [0.0]))
        return tables

    def _node_table(self, still: Iterable[str]) -> np.ndarray:
        table = np.array(self.nodes, NODE)
        table["moves"][[self.numbers[name] for name in still if name in self.numbers]] = False
        return table

    def rows(self, scene: Scene, readings: Iterable[Reading]) -> np.ndarray:
        """Readings must come in order of time."""
        return np.frombuffer(bytearray().join([self._row(scene, each) for each in readings]), ROW)

    def _row(self, scene: Scene, reading: Reading) -> bytes:
        time, kind, names, value, sd = reading
        nodes, waits = [0] * ENDS, [0.0] * ENDS
        for end, name in enumerate(names):
            nodes[end] = number = self.numbers[name] if name in self.numbers else self._add(scene, name)
            last, self.clocks[number] = self.clocks[number], time
            waits[end] = FRESH if last is None else time - last
        link = scene.link(kind, names)
        if kind != WHERE and kind not in self.kinds:
            self.kinds.append(kind)
        slots, ages, roles = [0] * MAX_TERMS, [0.0] * MAX_TERMS, [0] * MAX_TERMS
        for term, (pool, owner, role) in enumerate(link.terms):
            slots[term], ages[term] = self._slot(pool, owner, time)
            if role is None:
                role = self.lasting.setdefault((*pool, owner), scene.shared_roles + len(self.lasting))
            elif pool[1] == "reference":
                ages[term] = 0.0 if ages[term] == 0 and self.references.get(owner) == names[2] else FRESH
                self.references[owner] = names[2]
            roles[term] = role
        counts = link.number, len(names), len(link.terms), link.paths
        return _PACK(
            time, value + link.heading, sd**2, *waits, *slots, *ages, *nodes, *counts, *roles, *link.signs
        )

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

    def _slot(self, key: tuple[str, str], owner: str, time: float) -> tuple[int, float]:
        """A latent's place in the state, and its age."""
        pool = self.latents.setdefault(key, {})
        if owner in pool:
            slot, last = pool.pop(owner)
            age = time - last
        elif key[1] in (BIAS, "drift") and len(pool) >= REMEMBERED + 2 * len(self.unknowns):
            slot, age = pool.pop(next(iter(pool)))[0], FRESH
        else:
            slot, age, self.size = self.size, FRESH, self.size + 1
        pool[owner] = slot, time
        return slot, age
