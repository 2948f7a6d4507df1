"""Progress bars. Stages report here, and nothing shows unless the command line is watching."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

_lock = threading.Lock()
_displays: list[Progress] = []
_is_remote = ContextVar("is_remote", default=False)


@contextmanager
def shown() -> Iterator[None]:
    """Show the bars on standard error."""
    columns = "{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as display:
        _displays.append(display)
        try:
            yield
        finally:
            _displays.remove(display)


@contextmanager
def remote() -> Iterator[None]:
    """Make no new bars: the steps are taken in other processes, and would never be counted."""
    token = _is_remote.set(True)
    try:
        yield
    finally:
        _is_remote.reset(token)


def expect(label: str, steps: int) -> None:
    """Add steps to a bar, making it if need be."""
    with _lock:
        for display in _displays if steps and not _is_remote.get() else ():
            if bar := next((bar for bar in display.tasks if bar.description == label), None):
                display.update(bar.id, total=(bar.total or 0) + steps)
            else:
                display.add_task(label, total=steps)


def advance(label: str, steps: int = 1) -> None:
    """Count steps that are done."""
    for display in _displays:
        for bar in display.tasks:
            if bar.description == label:
                display.advance(bar.id, steps)
