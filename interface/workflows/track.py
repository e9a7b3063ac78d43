"""`Tracker`: positions as readings arrive."""

import json
import math
import time as clock
import zipfile
import zlib
from dataclasses import replace
from datetime import UTC, datetime
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cooploc.datasets.load import find_site
from cooploc.datasets.sites.model_file import describe_model
from cooploc.datasets.sites.site import Site
from cooploc.datasets.sites.stream import Record
from cooploc.datasets.tables.limits import LARGEST_TIME
from cooploc.inference.tracking.live import Group
from cooploc.inference.tracking.saved import pack, unpack
from cooploc.inference.tracking.scene import Reading, Scene
from cooploc.models.errors import InputError
from cooploc.models.limits import LARGEST_LENGTH
from cooploc.models.motion import Motion
from cooploc.models.readings import KINDS
from cooploc.reports.output import StrPath, plain
from cooploc.reports.results.live_rows import live_rows
from cooploc.reports.studies.runner import atomic_file

FORMAT_VERSION = 1
Time = float | datetime | None


class Tracker:
    """Follows a site's tags as their readings arrive, and learns their motion and noise on the way.

    It takes the site's nodes and model, but none of its readings. Any id that the site lacks is a new tag.
    """

    def __init__(self, site: str | Path | Site) -> None:
        self._site = site = find_site(site, links_required=False)
        self._scene = Scene(site.network, replace(site.model, motion=site.model.motion or Motion()))
        self._groups: dict[str, Group] = {}
        self._kinds = {
            next((each.header or name for each in kind.columns if not each.is_time), name): kind
            for name, kind in KINDS.items()
            if name in self._scene.channels
        }

    def update(
        self,
        a: str,
        b: str,
        time: Time = None,
        *,
        ref: str | None = None,
        sd: float | None = None,
        **values: float,
    ) -> list[dict[str, Any]]:
        """Take one row of links.csv, as in `update("tag", "A1", 12.5, range=3.2)`. With no time, it is now.

        Returns a row of estimates for each of its unknown nodes. A bad reading raises `InputError`, and
        changes nothing.
        """
        if not values or values.keys() - self._kinds.keys():
            raise InputError(
                f"a reading is one of {', '.join(self._kinds)}, not {', '.join(values) or 'nothing'}"
            )
        readings, seconds = [], self._seconds(time)
        for column, value in values.items():
            kind = self._kinds[column]
            nodes, size = (a, b, ref)[: len(kind.bias_signs)], kind.shown[1]
            if None in nodes:
                raise InputError(f"{column} needs a ref")
            stated = size * _number(sd, "sd") if sd is not None and len(values) == 1 else 0.0
            reading = Reading(
                seconds, kind.name, tuple(map(str, nodes)), size * _number(value, column), stated
            )
            readings.append(self._checked(reading))
        return [self._take(each) for each in readings][-1]

    def estimates(self, time: Time = None) -> pd.DataFrame:
        """Every node heard so far, at the time of the latest reading or, predicted, at a later one."""
        groups = self._each_group()
        latest = max((each.window[-1].time for each in groups), default=-math.inf)
        seconds = latest if time is None else self._seconds(time)
        if seconds < latest:
            raise InputError("that time is before the latest reading; solve the log for the past")
        rows = [
            row
            for each in groups
            for names in [list(each.schedule.unknowns)]
            for row in live_rows(self._site, self._scene.box, names, seconds, each.where(names, seconds), 0)
        ]
        return pd.DataFrame(rows, columns=None if rows else ["node", "time"])

    def save(self, path: StrPath) -> None:
        """Write all that it needs to resume. If that fails, an earlier file is unchanged."""
        arrays: dict[str, Any] = {}
        groups = [pack(each, arrays) for each in self._each_group()]
        facts = {"format_version": FORMAT_VERSION, "site": self._identity(), "groups": groups}
        try:
            with atomic_file(Path(path).expanduser()) as file:
                np.savez_compressed(file, facts=np.frombuffer(json.dumps(facts).encode(), np.uint8), **arrays)
        except OSError as error:
            raise InputError(f"{path} cannot be written: {error.strerror}") from error

    @classmethod
    def load(cls, path: StrPath, site: str | Path | Site) -> "Tracker":
        """Resume from a file that `save` wrote for the same site."""
        tracker = cls(site)
        try:
            with open(Path(path).expanduser(), "rb") as file, np.load(file, allow_pickle=False) as saved:
                facts = json.loads(saved["facts"].tobytes())
                if facts["format_version"] > FORMAT_VERSION:
                    raise InputError(f"{path} has a newer format than this cooploc reads: upgrade cooploc")
                if facts["site"] != tracker._identity():
                    raise InputError(f"{path} was saved for other nodes or another model: start without it")
                groups = [unpack(tracker._scene, each, saved) for each in facts["groups"]]
        except InputError:
            raise
        except (
            OSError,
            EOFError,
            ValueError,
            LookupError,
            TypeError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            raise InputError(f"{path} is missing or damaged, or no tracker saved it") from error
        tracker._groups = {name: each for each in groups for name in each.schedule.unknowns}
        return tracker

    def __repr__(self) -> str:
        return f"<Tracker of {self._site.name!r}: {len(self._groups)} node(s)>"

    def _each_group(self) -> list[Group]:
        return list(dict.fromkeys(self._groups.values()))

    def _identity(self) -> Any:
        known = {name: each for name, each in self._scene.known.items() if np.isfinite(each).any()}
        return plain({"nodes": known, "model": describe_model(self._site.model)})

    def _seconds(self, time: Time) -> float:
        if isinstance(time, datetime):
            return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
        return clock.time() if time is None else _number(time, "time", LARGEST_TIME)

    def _checked(self, reading: Reading) -> Reading:
        channel, values = self._scene.channels[reading.kind], np.array([reading.value])
        if len(set(reading.nodes)) < len(reading.nodes):
            raise InputError(f"a reading needs different nodes, not {', '.join(reading.nodes)}")
        if channel.impossible(values)[0] or reading.sd < 0:
            raise InputError(f"no radio could have meant that {reading.kind} reading")
        return reading._replace(value=float(channel.convert(values)[0]))

    def _take(self, reading: Reading) -> list[dict[str, Any]]:
        names = [name for name in reading.nodes if name not in self._scene.anchors]
        if not names:
            return []
        groups = list(dict.fromkeys(self._groups[name] for name in names if name in self._groups))
        group = reduce(Group.joined, groups) if groups else Group(self._scene)
        answers = group.take(reading)
        joined = [name for each in groups if each is not group for name in each.schedule.unknowns]
        self._groups |= dict.fromkeys([*joined, *names], group)
        return live_rows(self._site, self._scene.box, names, reading.time, answers, 1)


def take_record(tracker: Tracker, record: Record) -> list[dict[str, Any]]:
    """`Tracker.update` for a line of a stream."""
    reading = Reading(
        tracker._seconds(record.time), record.kind, record.nodes, record.value, record.sd or 0.0
    )
    if record.kind not in tracker._scene.channels:
        raise InputError(f"{record.kind} readings need a site with more axes")
    return tracker._take(tracker._checked(reading))


def _number(value: Any, name: str, largest: float = LARGEST_LENGTH) -> float:
    try:
        if abs(number := float(value)) <= largest:
            return number
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a finite number, not {value!r}")
