"""Worker processes for a run's pure functions, which threads would only take in turns.

This module and all that a worker runs leave Prefect unimported, so a worker starts quickly.
"""

import atexit
import gc
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

from leakflow.schemas.errors import LeakflowError

_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
WORKERS = min(_CORES or 1, 4)  # each takes half a gigabyte

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_pool = ContextVar[Executor | None]("pool", default=None)


@contextmanager
def worker_processes(count: int = WORKERS) -> Iterator[None]:
    """Give `elsewhere` its processes, in this context and in the tasks that it submits."""
    from loky import ProcessPoolExecutor  # which, unlike Python's, never reruns the user's script

    threads = dict.fromkeys(("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    pool = ProcessPoolExecutor(count, initializer=_prepare, initargs=(os.getpid(),), env=threads)
    token = _pool.set(pool)
    try:
        yield
    finally:
        _pool.reset(token)
        pool.shutdown(kill_workers=True)


def elsewhere(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Return the function as it runs in a worker process, if the run has any."""
    if (pool := _pool.get()) is None:
        return function

    def call(*positional: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        try:
            return pool.submit(function, *positional, **named).result()
        except BrokenExecutor:
            raise LeakflowError(
                "a worker process was killed, perhaps for lack of memory; "
                "run again, with fewer sites at a time"
            ) from None

    return call


def collect_garbage_seldom() -> None:
    """Imports make many objects and little garbage, and the arrays hold no cycles."""
    gc.set_threshold(100_000, 20, 20)
    atexit.register(gc.freeze)  # the last collection would take a second


def _prepare(parent: int) -> None:
    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    collect_garbage_seldom()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the run stops its workers itself
    if os.getppid() == parent:  # on Windows, a launcher may stand between them
        threading.Thread(target=follow_parent, daemon=True).start()
