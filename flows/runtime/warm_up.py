"""What a run will need, imported and compiled while it can only wait for its server.

Numba compiles a kernel when it is first called, whatever the numbers, and one at a time in a
process. So on first use a second process compiles the kernels that a run needs last.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from importlib import import_module

import numpy as np

from leakflow.flows.runtime.workers import WORKERS, collect_garbage_seldom


def share_first_compilation(run: ExitStack) -> None:
    """On first use, start the second process. It ends with `run` at the latest."""
    from leakflow.tasks.hydraulics.numerics import has_added_to_cache
    from leakflow.tasks.ingest.spikes import find_spikes

    find_spikes(np.arange(9.0), 1.0)  # if this kernel is not in the cache, neither are the others
    if WORKERS > 1 and has_added_to_cache():
        quiet, command = subprocess.DEVNULL, [sys.executable, "-P", "-m", __name__]
        second = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
        run.enter_context(second)
        run.callback(second.kill)


def warm_up() -> Iterator[None]:
    """Take one short step at a time, so that the caller can stop as soon as the wait is over."""
    from leakflow.tasks.inference.changes import AlarmRules
    from leakflow.tasks.inference.residuals import ResidualSeries
    from leakflow.tasks.inference.scan import step_ratios
    from leakflow.tasks.model.error_states import Memory
    from leakflow.tasks.model.events import progress

    times_s, ones, column = np.arange(9.0), np.ones(9), np.ones((9, 1))
    for module in ("leakflow.tasks.reporting.site_page", "sklearn.neighbors"):
        import_module(module)
        yield
    progress(times_s, times_s + 1, 0.0, 1.0)
    yield
    residuals = ResidualSeries(
        times_s, times_s + 1, ones, ones, column, (Memory(),), ones, column, ones
    )
    residuals.deviance()
    yield
    step_ratios(residuals, 0.0, AlarmRules(1.0, 0.0, 0.0, 1.0))


def _compile_observers() -> None:
    from leakflow.tasks.hydraulics.head_observer import Uncertain, track_heads
    from leakflow.tasks.hydraulics.leak_observer import Conduit, track_leak
    from leakflow.tasks.hydraulics.network import Network

    one, five, first, ends = np.ones(1), np.ones(5), np.array([0]), np.ones((1, 2))
    pipe = Network(np.zeros(2), first, first + 1, one, one, one / 1e3, one, one, 1e-6)
    known = Uncertain(ends, ends)
    track_heads(pipe, first, np.array([True, False]), one, known, known)
    track_leak(Conduit.of(pipe, 0), one, np.ones((1, 4)), np.ones((1, 4)), five, five, five[:2])


if __name__ == "__main__":
    if hasattr(os, "nice"):
        os.nice(10)  # the server and the run come first
    collect_garbage_seldom()
    _compile_observers()
