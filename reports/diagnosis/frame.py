"""The frame of a self-survey: which nodes set it, and the draws and the truth placed in it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cooploc.inference.methods import Run, with_headings
from cooploc.models.arrays import AXES, Floats, Ints
from cooploc.models.field import Field
from cooploc.models.freedom import Freedom
from cooploc.reports.diagnosis.modes import find_shapes
from cooploc.reports.text import listing, shortened

# To set a direction, a node must lie off the earlier ones by this many of its sd, and by this share of
# what the farthest node does.
CLEAR_SIGMAS, CLEAR_SHARE = 4.0, 0.1
# The area tells a network from its mirror image if it holds the one this much less often.
EXCLUDED = 0.05


@dataclass(frozen=True, eq=False)
class Frame:
    freedom: Freedom
    rigid: Ints  # the nodes on which draws, and the truth, are aligned
    summary: dict[str, Any]  # as docs/solving.md describes it
    warnings: list[str]

    def aligned_truth(self, field: Field, truth: Floats, mean: Floats) -> Floats:
        """(unknown node, axis) true positions, moved onto the estimates in ways that no reading sees."""
        counted = np.flatnonzero(np.isin(field.unknowns, self.rigid) & np.isfinite(truth).all(axis=1))
        # So few true positions could be laid on their estimates exactly.
        if len(counted) <= self.freedom.shifts.any():
            return np.full_like(truth, np.nan)
        return self.freedom.fitted(truth, mean, counted)


def state_frame(run: Run, named: tuple[str, ...]) -> tuple[Run, Frame | None]:
    """The run in its stated frame. There is none to state if the anchors, with the area, fix it."""
    field, posterior = run.field, run.posterior
    if (freedom := field.freedom) is None:
        return run, None
    draws = np.broadcast_to(field.known, (*posterior.draws.shape[:2], *field.known.shape)).copy()
    draws[:, :, field.unknowns] = posterior.draws
    flat = draws.reshape(-1, *field.known.shape)

    def placed(origin: Floats, turn: Floats) -> Run:
        moved = freedom.moved(posterior.draws, origin, turn, 0.0)
        turned = replace(posterior, draws=moved)
        if len(turn) and "headings" in posterior.diagnostics:
            # Each chain had its headings in a frame of its own.
            others = {key: each for key, each in posterior.diagnostics.items() if key != "headings"}
            turned = with_headings(replace(turned, diagnostics=others), field, np.random.default_rng(0))
        return replace(run, posterior=turned)

    if freedom.only_mirrors:
        sides = [placed(freedom.pivot, sign * np.eye(1)) for sign in (1, -1)]
        inside = [_share_inside(field, side.posterior.samples) for side in sides]
        if min(inside) < EXCLUDED * max(inside):
            return replace(sides[int(np.argmax(inside))], field=replace(field, freedom=None)), None
    rigid = freedom.rigid_part(flat)[0]
    given = [field.names.index(name) for name in named if not field.is_anchor[field.names.index(name)]]
    places = flat.mean(axis=0)
    # The mean of a node that flips is a place where it is not.
    loose = [node for node in given if node not in rigid]
    places[loose] = np.reshape(
        [shape.modes[0].centre for shape in find_shapes(flat[:, loose], np.zeros(len(loose)))],
        (-1, field.dim),
    )
    chosen, turn, weak = _choose(freedom, places, flat.std(axis=0).max(axis=1), rigid, given)
    names = [field.names[node] for node in chosen]
    anchors = [field.names[node] for node in np.flatnonzero(field.is_anchor)]
    statement = _statement(freedom, names, anchors)
    warnings = [_warning(field, freedom, statement)]
    if doubtful := [field.names[node] for node in given if node in weak or node in loose]:
        warnings.append(
            f"the frame is ill-conditioned: {listing(doubtful)} can flip or swing, or lie(s) too near the "
            "nodes named before. Another run may come out turned or mirrored; name others"
        )
    summary = {"nodes": names, "anchors": anchors, "statement": statement}
    origin = places[chosen[0]] if freedom.shifts.any() else freedom.pivot
    return placed(origin, turn), Frame(freedom, rigid, summary, warnings)


def _share_inside(field: Field, draws: Floats) -> float:
    """How often all the linked nodes are within the area."""
    assert field.freedom is not None
    linked = np.isin(field.unknowns, field.freedom.nodes)
    low, high = np.moveaxis(field.bounds[field.unknowns], 2, 0)
    return float(((draws >= low - 1e-9) & (draws <= high + 1e-9))[:, linked].all(axis=(1, 2)).mean())


def _choose(
    freedom: Freedom, places: Floats, sd: Floats, rigid: Ints, given: list[int]
) -> tuple[list[int], Floats, list[int]]:
    """The nodes that set the origin and each direction, the turn into their frame, and the unfit ones."""
    waiting, size = list(given), len(freedom.basis)
    chosen = [waiting.pop(0) if waiting else int(rigid[0])] if freedom.shifts.any() else []
    origin = np.where(freedom.shifts, places[chosen[0]], freedom.pivot) if chosen else freedom.pivot
    offsets, directions, weak = (places - origin) @ freedom.basis.T, np.empty((0, size)), []
    # Without a mirror, the last direction follows from the others.
    for _ in range(size - (size > 0 and not freedom.mirrors)):
        rest = offsets - offsets @ directions.T @ directions
        clearance = np.linalg.norm(rest, axis=1)
        # Where only the earlier nodes are rigid, a loose one has to do.
        others = np.setdiff1d(rigid, chosen) if clearance[rigid].max() > 1e-9 else freedom.nodes
        clear = clearance > np.maximum(CLEAR_SIGMAS * sd, CLEAR_SHARE * clearance[others].max())
        best = others[clear[others].argmax() if clear[others].any() else clearance[others].argmax()]
        chosen.append(node := waiting.pop(0) if waiting else int(best))
        weak += [node] * (not clear[node])
        if clearance[node] > 1e-9:
            directions = np.vstack([directions, rest[node] / clearance[node]])
    turn = np.vstack([directions, np.linalg.svd(directions)[2][len(directions) :]]).T
    if size and not freedom.mirrors:
        turn[:, -1] *= np.linalg.det(turn)
    return chosen, turn, weak


def _statement(freedom: Freedom, names: list[str], anchors: list[str]) -> str:
    names, pivots = [shortened(name, 40) for name in names], " and ".join(shortened(a, 40) for a in anchors)
    parts = []
    if freedom.shifts.any():
        zeros = " = ".join(np.array(AXES[: len(freedom.shifts)])[freedom.shifts])
        parts.append(f"{names.pop(0)} is at {'the origin' if freedom.shifts.all() else f'{zeros} = 0'}")
    for rank, (name, direction) in enumerate(zip(names, freedom.basis, strict=False)):
        way = f"+{AXES[int(direction.argmax())]}"
        if direction.max() < 1 - 1e-6:
            way = f"({', '.join(f'{each:z.2f}' for each in direction)})"
        if len(anchors) > 1:
            parts.append(f"{name} is on the {way} side of {pivots}")
        elif rank == 0:
            parts.append(f"{name} lies along {way}" + f" from {pivots}" * bool(anchors))
        else:
            parts.append(f"{name} is on the {way} side")
    return ", ".join(parts)


def _warning(field: Field, freedom: Freedom, statement: str) -> str:
    count = int(field.is_anchor.sum())
    cause = ("there is no anchor", "one anchor cannot fix a frame", f"{count} anchors cannot fix a frame")
    ways = ["shifted"] * bool(freedom.shifts.any()) + ["turned"] * (len(freedom.basis) > 1)
    ways += ["mirrored"] * (freedom.mirrors and len(freedom.basis) > 0)
    motions = " or ".join(filter(None, [", ".join(ways[:-1]), ways[-1]]))
    return (
        f"{cause[min(count, 2)]}, so this is a {field.dim}-D self-survey: {statement}. The real site may be "
        f"{motions}, and the regions leave that out. --frame A,B,C chooses the frame"
    )
