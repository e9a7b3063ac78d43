"""What people call each column, and the units that they put in its name."""

import re
import unicodedata
from dataclasses import dataclass
from fractions import Fraction

Units = dict[str, Fraction]


def _units(sizes: dict[str, str]) -> Units:
    return {name: Fraction(size) for names, size in sizes.items() for name in names.split()}


LENGTHS = _units({
    "m meter meters metre metres": "1",
    "mm millimeters millimetres": "1e-3",
    "cm centimeters centimetres": "1e-2",
    "dm": "1e-1",
    "km kilometers kilometres": "1e3",
    "ft feet foot": "0.3048",
    "in inch inches": "0.0254",
    "yd yards": "0.9144",
})  # fmt: skip
DURATIONS = _units({
    "s sec secs second seconds utc iso": "1",
    "ms msec millis milliseconds": "1e-3",
    "us μs usec micros microseconds": "1e-6",
    "ns nsec nanos nanoseconds": "1e-9",
    "ps picoseconds": "1e-12",
    "min minutes": "60",
    "h hours": "3600",
})  # fmt: skip
POWERS = _units({"dbm db": "1"})
ANGLES = _units({"deg degrees dd wgs84": "1"})


@dataclass(frozen=True)
class Role:
    """A column's meaning. Where a table has several of its names, the earliest is used."""

    names: tuple[str, ...]
    units: Units


def _role(names: str, units: Units | None = None) -> Role:
    return Role(tuple(names.split()), units or {})


def _axis(axis: str, others: str = "") -> Role:
    return _role(
        "_ pos_ _pos position_ _position _coord coord_ _coordinate true_ _true ".replace("_", axis) + others,
        LENGTHS,
    )


_TIME = _role("time timestamp datetime t ts stamp epoch unixtime clock step timestep", DURATIONS)
_DATE = _role("date day")
PLACE_ROLES = {
    "node": _role("node nodeid id name nodename device deviceid sensor sensorid "
            "anchorid tagid beacon beaconid label mac address anchor tag"),
    "x": _axis("x", "east easting"),
    "y": _axis("y", "north northing"),
    "z": _axis("z", "height alt altitude elevation"),
    "lat": _role("lat latitude gpslat", ANGLES),
    "lon": _role("lon longitude lng long gpslon", ANGLES),
    "sigma": _role("sigma sd std stddev stdev uncertainty", LENGTHS),
    "fixed": _role("isanchor fixed known type role kind"),
    "time": _TIME,
    "date": _DATE,
}  # fmt: skip
_ENDS = (
    "a/b from/to source/target src/dst src/dest source/destination nodea/nodeb node1/node2 id1/id2 ida/idb "
    "fromnode/tonode nodefrom/nodeto tx/rx txnode/rxnode sender/receiver transmitter/receiver "
    "initiator/responder tag/anchor node/neighbour node/neighbor node/peer device1/device2 devicea/deviceb "
    "i/j u/v node/anchor scanner/beacon"
)
_FIRST, _SECOND = zip(*(pair.split("/") for pair in _ENDS.split()), strict=True)
LINK_ROLES = {
    "a": _role(" ".join(f"{name} {name}id" for name in _FIRST)),
    "b": _role(" ".join(f"{name} {name}id" for name in _SECOND)),
    "range": _role("range distance dist measuredrange measureddistance ranges distances rng d", LENGTHS),
    "rss": _role("rss rssi rxpower receivedpower signalstrength signal power", POWERS),
    "toa": _role("toa tof timeofflight timeofarrival", DURATIONS),
    "time": _TIME,
    "date": _DATE,
}


def normalise_label(label: str) -> str:
    """A label without letter case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", label[:200]).casefold())


def recognise(label: str, roles: dict[str, Role]) -> tuple[str, int, Fraction | None] | None:
    """A header's role, the rank of its name there, and the size of its unit if it has one."""
    word = normalise_label(label)
    if not word[:1].isalpha():
        return None
    for key, role in roles.items():
        if word in role.names:
            return key, role.names.index(word), None
    for key, role in roles.items():
        for unit, size in role.units.items():
            stem = word.removesuffix(unit)
            # "xmin" is not x in inches, nor "ds" a distance, so a unit must be set apart from a short name.
            for name in (stem, stem.removesuffix("in")) if stem != word else ():
                if name in role.names and (
                    len(name) > 1 or not label.strip().islower() or not label.strip().isalpha()
                ):
                    return key, role.names.index(name), size
    return None
