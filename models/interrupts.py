"""Ctrl-C that cannot be mistaken for a failure.

Numba turns an interrupt into a SystemError, LLVM's callbacks drop it, and PyMC returns a short trace.
So code that catches failures and carries on runs the work like this:

    try:
        with interruptible():
            run()
    except Exception as error:
        failures.append(error)
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def interruptible() -> Iterator[None]:
    """End with KeyboardInterrupt if one was raised in the block, whatever became of it. Also a decorator."""
    previous, pressed = signal.getsignal(signal.SIGINT), False
    # Only the main thread receives signals, and a worker process ignores this one.
    listening = callable(previous) and threading.current_thread() is threading.main_thread()

    def listen(number: int, frame: FrameType | None) -> None:
        nonlocal pressed
        try:
            previous(number, frame)  # type: ignore[misc, operator]
        except KeyboardInterrupt:
            pressed = True
            raise

    if listening:
        signal.signal(signal.SIGINT, listen)
    try:
        yield
    except (Exception, SystemExit) as error:
        if pressed or _follows_interrupt(error):
            raise KeyboardInterrupt from None
        raise
    finally:
        if listening:
            signal.signal(signal.SIGINT, previous)
    if pressed:
        raise KeyboardInterrupt


def _follows_interrupt(error: BaseException | None) -> bool:
    seen = set()
    while error is not None and id(error) not in seen and not isinstance(error, KeyboardInterrupt):
        seen.add(id(error))
        error = error.__cause__
    return isinstance(error, KeyboardInterrupt)
