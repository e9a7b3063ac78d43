import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numba
import numpy as np
import pytest

from cooploc.models.interrupts import interruptible


@numba.njit(nogil=True)
def spin(count):
    total = 0.0
    for step in range(count):
        total += np.sin(step)
    return np.full(2, total), np.zeros(1)


def test_ctrl_c_in_a_kernel_is_an_interrupt():
    spin(1)
    timer = threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt), interruptible():
        timer.start()
        while True:
            spin(10_000_000)


def test_a_swallowed_interrupt_comes_back_from_every_level():
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt), interruptible():
        with pytest.raises(KeyboardInterrupt), interruptible(), suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        raise ValueError("a consequence")
    assert signal.getsignal(signal.SIGINT) is handler


def test_an_error_caused_by_an_interrupt_is_one():
    with pytest.raises(KeyboardInterrupt), interruptible():
        raise SystemError from KeyboardInterrupt()


def test_other_errors_pass_in_any_thread():
    @interruptible()
    def fail():
        raise SystemError

    with pytest.raises(SystemError):
        fail()
    with ThreadPoolExecutor(1) as pool, pytest.raises(SystemError):
        pool.submit(fail).result()
