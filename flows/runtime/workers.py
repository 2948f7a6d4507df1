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
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from importlib import import_module
from typing import ParamSpec, TypeVar

from leakflow.schemas.errors import LeakflowError

_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
WORKERS = min(_CORES or 1, 4)  # each takes half a gigabyte
_SPARE_NICENESS = 5  # detection comes first, yet a busy machine still gives the spare process time

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_pool = ContextVar[Executor | None]("pool", default=None)
_spare = ContextVar[Executor | None]("spare", default=None)
_detecting = threading.Event()  # a stage cannot hold this, because a cluster pickles the stages


def worker_processes() -> AbstractContextManager[None]:
    """Give `elsewhere` its processes, in this context and in the tasks that it submits."""
    return _processes(_pool, WORKERS)


def spare_process() -> AbstractContextManager[None]:
    """Give `aside` one process in the same way. It serves a run of one site."""
    return _processes(_spare, 1, _SPARE_NICENESS)


def elsewhere(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Return the function as it runs in a worker process, if the run has any."""
    return _run_by(_pool.get(), function)


def aside(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Do as `elsewhere`, or use the run's spare process, so that detection is not held up."""
    return _run_by(_pool.get() or _spare.get(), function)


@contextmanager
def detecting() -> Iterator[None]:
    """Mark the time in which detection needs a core to itself."""
    _detecting.set()
    try:
        yield
    finally:
        _detecting.clear()


def is_detecting() -> bool:
    """Return whether a stage is within `detecting`."""
    return _detecting.is_set()


def import_aside(module: str) -> None:
    """Have the spare process, if there is one, import a module that it will need later."""
    if spare := _spare.get():
        with suppress(BrokenExecutor):  # the next call of `aside` reports that
            spare.submit(_import, module)


def _import(module: str) -> None:
    import_module(module)


@contextmanager
def _processes(
    variable: ContextVar[Executor | None], count: int, niceness: int = 0
) -> Iterator[None]:
    from loky import ProcessPoolExecutor  # which, unlike Python's, never reruns the user's script

    threads = dict.fromkeys(("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    pool = ProcessPoolExecutor(
        count, initializer=_prepare, initargs=(os.getpid(), niceness), env=threads
    )
    token = variable.set(pool)
    try:
        yield
    finally:
        variable.reset(token)
        pool.shutdown(kill_workers=True)


def _run_by(
    pool: Executor | None, function: Callable[_Arguments, _Result]
) -> Callable[_Arguments, _Result]:
    if pool is None:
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


def _prepare(parent: int, niceness: int) -> None:
    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if hasattr(os, "nice"):
        os.nice(niceness)
    collect_garbage_seldom()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the run stops its workers itself
    if os.getppid() == parent:  # on Windows, a launcher may stand between them
        threading.Thread(target=follow_parent, daemon=True).start()
