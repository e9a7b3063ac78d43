"""A live track's groups as plain values and arrays, and back.

The readings and the settings are enough to resume, and their form must stay readable. The filter's own state
only makes that exact: under another `LAYOUT` it is rebuilt from the readings.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cooploc.inference.tracking.filtering import Belief
from cooploc.inference.tracking.kernels.mixture import Mixture
from cooploc.inference.tracking.live import Checkpoint, Group
from cooploc.inference.tracking.past import Past
from cooploc.inference.tracking.scene import Reading, Scene, Settings
from cooploc.inference.tracking.schedule import Schedule

# Raise it whenever a `Schedule` or a `Belief` comes to mean something else.
LAYOUT = 1
_KEYED = "values", "spreads", "lasting"


def pack(group: Group, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """What JSON can hold. The rest is added to `arrays`."""
    settings, states = group.settings, []
    for taken, schedule, belief in [*group.checkpoints, (len(group.window), group.schedule, group.belief)]:
        compact, first = belief.compact(), len(arrays)
        arrays |= {str(first + at): each for at, each in enumerate([*compact.mixture, compact.status])}
        pairs = {name: list(getattr(schedule, name).items()) for name in ("lasting", "latents")}
        states.append({"taken": taken, "schedule": vars(schedule) | pairs, "arrays": first})
    return {
        "readings": group.window,
        "past": [group.past.readings, group.past.offered, group.past.stride],
        "settings": {name: list(getattr(settings, name).items()) for name in _KEYED},
        "still": sorted(settings.still),
        "second": settings.second,
        "seen": group.seen,
        "next_fit": group.next_fit,
        "layout": [LAYOUT, *group.scene.channels],
        "states": states,
    }


def unpack(scene: Scene, saved: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> Group:
    values, spreads, lasting = (_keyed(saved["settings"][name]) for name in _KEYED)
    settings = Settings(values, spreads, lasting, still=frozenset(saved["still"]), second=saved["second"])
    window, (earlier, *counts) = _readings(saved["readings"]), saved.get("past", [[]])
    past = Past(_readings(earlier), *counts)
    group = Group(scene, settings, window, saved["seen"], saved["next_fit"], past)
    if saved["layout"] != [LAYOUT, *scene.channels]:
        group.catch_up(0, len(window))
        return group
    for state in saved["states"]:
        own = state["schedule"] | {name: _keyed(state["schedule"][name]) for name in ("lasting", "latents")}
        own["nodes"] = [tuple(each) for each in own["nodes"]]
        *parts, status = (arrays[str(state["arrays"] + at)] for at in range(len(Mixture._fields) + 1))
        group.checkpoints.append(Checkpoint(state["taken"], Schedule(**own), Belief(Mixture(*parts), status)))
    _, group.schedule, group.belief = group.checkpoints.pop()
    return group


def _readings(rows: list[Any]) -> list[Reading]:
    return [Reading(time, kind, tuple(nodes), value, sd) for time, kind, nodes, value, sd in rows]


def _keyed(pairs: list[Any]) -> dict[Any, Any]:
    return {tuple(key): value for key, value in pairs}
