"""What makes two pieces of work the same: hashes of settings, of this package and of users' code."""

import dataclasses
import hashlib
import json
import sys
import sysconfig
import uuid
from collections.abc import Iterator, Mapping
from functools import cache, partial
from importlib import import_module
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from cooploc.reports.output import plain

LAYERS = ("models", "inference", "datasets", "reports")
# The libraries whose releases can change a result.
LIBRARIES = ("cooploc", "numpy", "scipy", "numba", "networkx", "pgmpy", "pymc", "pytensor", "arviz")


def digest(*parts: Any) -> str:
    """A hash of plain values, the same in every process."""
    return hashlib.sha256(json.dumps(plain(parts), sort_keys=True).encode()).hexdigest()[:24]


def seeded(seed: int, *identity: Any) -> np.random.Generator:
    """A random stream that depends on the seed and on what it is for, and not on what ran before."""
    return np.random.default_rng(int(digest(seed, *identity), 16))


@cache
def code_version(layers: tuple[str, ...] = LAYERS) -> str:
    """A hash of the source of some of this package's layers, and of the libraries' versions."""
    sources = hashlib.sha256()
    for layer in layers:
        for path in sorted(Path(import_module(f"cooploc.{layer}").__path__[0]).rglob("*.py")):
            sources.update(path.read_text(encoding="utf-8").encode())
    return digest(sources.hexdigest(), [_release(name) for name in LIBRARIES])


def fingerprint(value: Any) -> str:
    """A hash that changes with anything that a function or a setting refers to.

    It follows code, defaults, closures, globals and attributes. It cannot see files that code opens.
    """
    return digest(_Describer().describe(value))


@cache
def _release(package: str) -> str:
    try:
        return version(package)
    except (PackageNotFoundError, ValueError):
        return str(getattr(sys.modules.get(package), "__version__", ""))


def _is_installed(path: str) -> bool:
    """Libraries can also lie outside this environment, as in the user's or the system's site-packages."""
    folders = {"site-packages", "dist-packages"}
    return path.startswith(sysconfig.get_path("stdlib")) or not folders.isdisjoint(PurePath(path).parts)


def _library_of(module_name: str | None) -> str | None:
    """The installed library that holds a module, with its version. None for the user's own code."""
    package = (module_name or "").partition(".")[0]
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    built_in = package in sys.builtin_module_names
    if package == "cooploc" or built_in or (package != "__main__" and _is_installed(path)):
        return f"{module_name} {_release(package)}"
    return None


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


class _Describer:
    """Turns objects into hashes, each object once."""

    def __init__(self) -> None:
        # By id: each object, kept so that its id is not used again, and its hash.
        self._seen: dict[int, tuple[Any, str]] = {}
        self._modules: set[str] = set()

    def describe(self, value: Any) -> str:
        if value is None or isinstance(value, bool | int | float | complex | str | bytes | PurePath):
            return repr(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "itself"  # code can refer to itself
            try:
                described = digest(self._parts(value))
            except Exception:
                # What cannot be inspected may have changed, so it equals nothing that came before.
                described = uuid.uuid4().hex
            self._seen[id(value)] = value, described
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return [self.describe(item) for item in value]
        if type(value) is dict:
            return self.describe(list(value.items()))
        if isinstance(value, set | frozenset):
            return sorted(map(self.describe, value))
        if isinstance(value, np.ndarray | np.generic):
            import joblib  # slow to import, and solve seldom comes here

            return joblib.hash(value)
        if isinstance(value, ModuleType):
            return _library_of(value.__name__) or self._module(value)
        return self.describe(self._contents(value))

    def _module(self, module: ModuleType) -> Any:
        """A user's module: its file, and those of their other modules that it draws on."""
        if module.__name__ in self._modules:
            return module.__name__
        self._modules.add(module.__name__)
        members = [item for name, item in vars(module).items() if not name.startswith("__")]
        used = [
            item if isinstance(item, ModuleType) else sys.modules.get(getattr(item, "__module__", ""))
            for item in members
        ]
        settings = [item for item in members if isinstance(item, int | float | str | np.ndarray)]
        path = getattr(module, "__file__", None)
        return [path and hashlib.sha256(Path(path).read_bytes()).hexdigest(), self.describe([used, settings])]

    def _contents(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names]
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            if library := _library_of(value.__module__):
                return [library, value.__qualname__]
            members = [item for item in vars(value).items() if callable(item[1]) or item[0][0] != "_"]
            return [value.__qualname__, value.__bases__, members]
        if isinstance(value, partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, property):
            return value.fget
        if dataclasses.is_dataclass(value):
            compared = (each.name for each in dataclasses.fields(value) if each.compare)
            return [type(value), [getattr(value, name) for name in compared]]
        # Compiled, cached and static functions keep the plain one inside.
        for inner in ("py_func", "__wrapped__", "func"):
            if callable(getattr(value, inner, None)) and _library_of(type(value).__module__):
                return getattr(value, inner)
        if isinstance(value, Mapping):
            return dict(value)
        state = value.__reduce_ex__(4) if value is not Ellipsis else "..."
        return state if isinstance(state, str) else [list(x) if isinstance(x, Iterator) else x for x in state]

    def _function(self, function: FunctionType) -> Any:
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        if library := _library_of(function.__globals__.get("__name__")):
            return [library, function.__qualname__, function.__code__, closure]
        names = dict.fromkeys(_names(function.__code__))
        used = {name: function.__globals__[name] for name in names if name in function.__globals__}
        # A module that is imported inside the function is not among its globals.
        imported = [_own_source(name) for name in names if name not in used]
        return [function.__code__, function.__defaults__, function.__kwdefaults__, closure, used, imported]


def _own_source(name: str) -> bytes | None:
    """The source of the user's module of this name, if there is one. It need not have been imported."""
    paths = (Path(folder, f"{name}.py") for folder in sys.path if not _is_installed(folder))
    return next((path.read_bytes() for path in paths if path.is_file()), None)
