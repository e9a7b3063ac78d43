"""Where runs are carried out: in local processes, or on a Dask cluster.

Each way yields (index, outcome) as the tasks end. A task whose worker died has a `Failure` as its outcome.
"""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from dataclasses import dataclass
from typing import Any

from joblib.externals import loky
from threadpoolctl import threadpool_limits

from cooploc.inference.threads import THREADS_VARIABLE
from cooploc.models.errors import InputError
from cooploc.models.interrupts import interruptible
from cooploc.reports.studies.identity import code_version

Task = Callable[[], Any]

# The runs already fill the cores, and one thread also adds up in one order.
ONE_THREAD = dict.fromkeys(
    (
        THREADS_VARIABLE,
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",
    ),
    "1",
)
CONNECT_SECONDS = 10
# Batch queues can take minutes to start a cluster's workers.
NO_WORKER_SECONDS = 900


@dataclass(frozen=True)
class Failure:
    reason: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        return cls(str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}")


def attempt(task: Task) -> Any:
    try:
        with interruptible():
            return task()
    except (Exception, SystemExit) as error:
        return Failure.of(error)


def in_this_process(tasks: Sequence[Task]) -> Iterator[tuple[int, Any]]:
    with threadpool_limits(1):
        yield from enumerate(map(attempt, tasks))


def in_processes(tasks: Sequence[Task], workers: int) -> Iterator[tuple[int, Any]]:
    """Each worker is a pool of its own, so that a crash is charged to the run that caused it and no other."""
    waiting = list(enumerate(tasks))[::-1]
    pools = [_new_pool() for _ in range(min(workers, len(tasks)))]
    running: dict[Future[Any], tuple[int, int]] = {}

    def start_next(slot: int) -> None:
        if waiting:
            index, task = waiting.pop()
            running[pools[slot].submit(attempt, task)] = index, slot

    try:
        for slot in range(len(pools)):
            start_next(slot)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                index, slot = running.pop(future)
                error = future.exception()
                if isinstance(error, KeyboardInterrupt):
                    raise error
                if isinstance(error, BrokenExecutor):
                    pools[slot].shutdown(kill_workers=True)
                    pools[slot] = _new_pool()
                yield index, future.result() if error is None else _lost(error)
                start_next(slot)
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=bool(running))


def _lost(error: BaseException) -> Failure:
    if isinstance(error, loky.process_executor.TerminatedWorkerError):
        return Failure("the worker process died: it crashed, was killed or ran out of memory")
    return Failure(f"the run could not be sent to a worker ({error}); with 0 workers it need not be")


def _new_pool() -> loky.ProcessPoolExecutor:
    return loky.ProcessPoolExecutor(1, initializer=_follow_parent, initargs=(os.getpid(),), env=ONE_THREAD)


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def on_cluster(tasks: Sequence[Task], address: str) -> Iterator[tuple[int, Any]]:
    """The scheduler gives a lost worker's runs to the others. Results are saved here, not on the cluster."""
    try:
        import distributed
    except ImportError:
        raise InputError('a scheduler needs Dask: pip install "cooploc[cluster]"') from None
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        running = {
            client.submit(_attempt_remotely, task, code_version(), pure=False): index
            for index, task in enumerate(tasks)
        }
        staffed = time.monotonic()
        while running:
            for future in [each for each in running if each.done()]:
                index, outcome = running.pop(future), attempt(future.result)
                if future.cancelled():
                    raise InputError(f"lost the scheduler at {address}; the same command resumes the study")
                yield index, outcome
            time.sleep(0.1)
            workers = attempt(client.nthreads)
            if workers and not isinstance(workers, Failure):
                staffed = time.monotonic()
            elif time.monotonic() - staffed > NO_WORKER_SECONDS:
                raise InputError(f"the scheduler at {address} has no workers; start some and run again")


def _attempt_remotely(task: Task, expected_code: str) -> Any:
    if code_version() != expected_code:
        return Failure("the worker has other versions of cooploc or of its libraries than this machine")
    os.environ.update(ONE_THREAD)
    with threadpool_limits(1):
        return attempt(task)
