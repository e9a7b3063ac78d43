"""The check of the keyword arguments that every workflow passes on to its methods."""

from numbers import Integral
from typing import Any

from cooploc.datasets.tables.text import suggestion
from cooploc.inference.options import Options
from cooploc.models.errors import InputError


def checked_options(options: dict[str, Any], seed: int) -> Options:
    if unknown := options.keys() - Options.__dataclass_fields__.keys():
        name = min(unknown)
        raise InputError(f"unknown option {name!r}: {suggestion(name, Options.__dataclass_fields__)}")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"the seed must be a whole number from 0, not {seed!r}")
    return Options(**options)
