"""`model.toml` to a `Model` and back.

A noise section with all its textbook values is exactly that `Noise`. One that leaves some out, or sets
them to "learn", is a `Learn`. An absent or empty one is None, and everything about it is learned.
"""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from cooploc.datasets.sites.model_schema import FORMAT_VERSION, AreaSection, checked_sections
from cooploc.datasets.tables.limits import MOST_MODEL_BYTES
from cooploc.datasets.tables.text import decode, listed, quoted, read_bytes
from cooploc.models.detection import Detection, Disk, Exponential
from cooploc.models.errors import InputError
from cooploc.models.limits import SMALLEST_LENGTH
from cooploc.models.model import Learn, Model, Motion
from cooploc.models.readings import KINDS
from cooploc.models.readings.noise import Noise
from cooploc.models.readings.range import GaussianRange, NlosRange
from cooploc.models.readings.rss import PathLoss

FAMILIES = {name: {family.name: family for family in kind.families} for name, kind in KINDS.items()}
_DETECTIONS: dict[str, type[Detection]] = {family.name: family for family in (Disk, Exponential)}
# Keys that a textbook section may leave at their defaults.
_OPTIONAL: dict[type[Noise], set[str]] = {
    GaussianRange: {"offset"},
    NlosRange: {"offset", "sigma_per_metre"},
    PathLoss: {"d0"},
}
_LEARN = "learn"
# What word processors make of quotes, minus signs and spaces.
_TYPOGRAPHY = str.maketrans("“”„‘’−–\u00a0\u202f", '"""\'\'--  ', "\u200b")


def read_model(path: Path) -> Model:
    """Read a model file."""
    # Only comments can hold letters beyond ASCII, so a guess at the code page needs no warning.
    text = decode(read_bytes(path, MOST_MODEL_BYTES), path.name, []).translate(_TYPOGRAPHY)
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path.name}: not valid TOML: {error}{_syntax_hint(text, str(error))}") from None
    return parse_model(content, path.name)


def _syntax_hint(text: str, message: str) -> str:
    place = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1 if place else -1][:200]
    if re.search(r"=\s*-?\d+,\d", line):
        return f"; in {quoted(line)}, write a decimal point, not a comma"
    if re.search(r"=\s*[A-Za-z]", line):
        return f"; in {quoted(line)}, put the word in double quotes"
    return f"; the line is {quoted(line)}"


def parse_model(content: Mapping[str, Any], source: str = "model") -> Model:
    """The model that TOML content declares. An area in `lat` and `lon` is left for the site to project."""
    try:
        sections = checked_sections(content)
        detection = sections.get("detection", {})
        return Model(
            area=_area(sections.get("area", {})),
            range=_noise("range", sections.get("range", {})),
            rss=_noise("rss", sections.get("rss", {})),
            detection=_detection(detection),
            negative=detection.get("negative", "all"),
            motion=Motion(**sections["motion"]) if "motion" in sections else None,
        )
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _area(limits: dict[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
    for axis, (low, high) in limits.items():
        # Longitudes run from west to east, which across the antimeridian is from high to low.
        if (abs(high - low) if axis == "lon" else high - low) < SMALLEST_LENGTH:
            raise InputError(f"[area] {axis} must run from low to high, not from {low:g} to {high:g}")
    if {"lat", "lon"} & set(limits) and set(limits) - {"z"} != {"lat", "lon"}:
        raise InputError("[area] takes either x and y, or both lat and lon")
    return limits


def _detection(values: dict[str, Any]) -> Detection | None:
    if "radius" in values and "model" not in values:
        raise InputError('[detection] has a radius but no model: add model = "disk" or "exponential"')
    if values.get("model", "none") == "none":
        return None
    if "radius" not in values:
        raise InputError(f"[detection] model {values['model']!r} needs a radius")
    return _DETECTIONS[values["model"]](values["radius"])


def _noise(kind: str, values: dict[str, Any]) -> Noise | Learn | None:
    if not values:
        return None
    family = FAMILIES[kind][values.pop("noise", None) or _implied_family(kind, set(values))]
    keys = _parameters(family)
    if foreign := [key for key in values if key not in keys]:
        raise InputError(
            f"[{kind}] noise {family.name!r} has no {foreign[0]}; its keys are {', '.join(keys)}"
        )
    given = {key: value for key, value in values.items() if value != _LEARN}
    if family.name == "empirical":
        _check_samples(kind, family, given)
    elif len(given) < len(values) or set(keys) - _OPTIONAL.get(family, set()) - set(given):
        return Learn(family, given)
    return family(**given)


def _parameters(family: Any) -> list[str]:
    return [parameter.name for parameter in fields(family)] if is_dataclass(family) else []


def _implied_family(kind: str, keys: set[str]) -> str:
    if keys & {"distances", "errors"}:
        return "empirical"
    if kind == "rss":
        return "path-loss"
    return "gaussian" if keys in ({"sigma"}, {"sigma", "offset"}) else "nlos"


def _check_samples(kind: str, family: Any, given: dict[str, Any]) -> None:
    missing = [key.name for key in fields(family) if key.default is MISSING and key.name not in given]
    if missing:
        raise InputError(
            f"[{kind}] empirical noise cannot be learned, and needs {', '.join(missing)}; "
            "`cooploc fit-channel SITE --noise empirical` prints them from a survey"
        )
    if len(given["errors"]) != len(given["distances"]):
        raise InputError(f"[{kind}] errors must hold one list of samples for each of the distances")
    if any(near >= far for near, far in pairwise(given["distances"])):
        raise InputError(f"[{kind}] distances must ascend")


def describe_noise(noise: Noise | Learn) -> dict[str, Any]:
    """A noise section as plain values. Parameters that are to be learned read "learn"."""
    if isinstance(noise, Learn):
        learned = dict.fromkeys(noise.family.priors, _LEARN)
        return {"noise": noise.family.name, **learned, **_plain(noise.given)}
    values = {key: getattr(noise, key) for key in _parameters(noise)}
    return {"noise": noise.name, **_plain({key: value for key, value in values.items() if value is not None})}


def describe_model(model: Model) -> dict[str, Any]:
    """The content of the model's file, as plain values."""
    content: dict[str, Any] = {"area": _plain(model.area)} if model.area else {}
    for kind in FAMILIES:
        if (noise := getattr(model, kind)) is not None:
            content[kind] = describe_noise(noise)
    if model.detection is not None:
        radius = float(model.detection.radius)
        content["detection"] = {"model": model.detection.name, "radius": radius, "negative": model.negative}
    if model.motion is not None:
        step = {} if model.motion.step is None else {"step": model.motion.step}
        content["motion"] = _plain({"sigma": model.motion.sigma, **step})
    return content


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return value if isinstance(value, str | int | float) else repr(value)


def checked_model(model: Model) -> Model:
    """Hold a model built in Python to the rules of the file. A noise class of the user's own is trusted."""
    if strangers := set(model.area) - set(AreaSection.model_fields):
        raise InputError(f"model: the area has no axis {listed(strangers)}; choose from x, y, z")
    built_in = {family for families in FAMILIES.values() for family in families.values()}
    custom: dict[str, Any] = {}
    for kind, families in FAMILIES.items():
        noise = getattr(model, kind)
        family = noise.family if isinstance(noise, Learn) else type(noise)
        is_noise = isinstance(family, type) and issubclass(family, Noise)
        if is_noise and family not in built_in:
            custom[kind] = None
        elif noise is not None and family not in families.values():
            choices = ", ".join(f"{each.__name__}(…)" for each in families.values())
            raise InputError(f"model: {kind} cannot be {quoted(noise)}; give a Noise such as {choices}")
    parse_model(describe_model(replace(model, **custom)))
    return model


def format_model(model: Model) -> str:
    """The text of a model file that reads back as this model."""
    for kind, families in FAMILIES.items():
        noise = getattr(model, kind)
        family = noise.family if isinstance(noise, Learn) else type(noise)
        if noise is not None and family not in families.values():
            raise InputError(
                f"model.toml cannot name {family.__name__} as [{kind}] noise; use it from Python"
            )
    content = {"format_version": FORMAT_VERSION, **describe_model(model)}
    parse_model(content)
    # tomli-w gives every number of an array its own line, which would bury a model under its samples.
    return re.sub(
        r"\[\n([^\[\]]*),\n *\]", lambda row: f"[{' '.join(row[1].split())}]", tomli_w.dumps(content)
    )
