"""Wait for a lock, saying so, and not for ever."""

import math
import os
import sys
import time
from collections.abc import Callable

from leakflow.schemas.errors import InputError, StoreError

_VARIABLE = "LEAKFLOW_LOCK_WAIT_S"
_DEFAULT_S = 3600.0
_SILENT_S = 2.0


def wait_for_lock(take: Callable[[], bool], place: object, pause_s: float) -> None:
    """Call `take` until it has the lock of `place`."""
    limit_s, started_s, is_told = _limit_s(), time.monotonic(), False
    while not take():
        if (waited_s := time.monotonic() - started_s) >= limit_s:
            raise StoreError(
                f"{place}: another run still holds its lock after {limit_s:g} s; "
                f"let that run end or stop it, or raise {_VARIABLE}"
            )
        if waited_s >= _SILENT_S and not is_told:
            waiting = f"Waiting up to {limit_s:g} s for another run to release {place}"
            print(waiting, file=sys.stderr, flush=True)
            is_told = True
        time.sleep(pause_s)


def _limit_s() -> float:
    try:
        limit_s = float(os.environ.get(_VARIABLE) or _DEFAULT_S)
    except ValueError:
        limit_s = math.nan
    if not 0 <= limit_s < math.inf:
        raise InputError(f"{_VARIABLE}: give a number of seconds, such as {_DEFAULT_S:g}")
    return limit_s
