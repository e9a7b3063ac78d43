"""The time that a method itself takes, without compiling its kernels or importing its libraries."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from cooploc.inference.jit import compile_seconds

_excluded = 0.0


def clock() -> float:
    """Wall seconds from an arbitrary start. They stand still while kernels compile, and in `untimed`."""
    return time.perf_counter() - compile_seconds() - _excluded


@contextmanager
def untimed() -> Iterator[None]:
    """For work that a process does only once, such as a slow import."""
    global _excluded
    start = clock()
    try:
        yield
    finally:
        _excluded += clock() - start
