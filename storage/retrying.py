"""Retry after temporary I/O errors. Bad input, denied access and a full disk are not retried."""

import errno
import random
import re
import time
from collections.abc import Callable
from typing import TypeVar

_Value = TypeVar("_Value")

PAUSES_S = (0.2, 0.8, 3.0, 8.0)
_TEMPORARY = {
    errno.EIO,
    errno.ESTALE,
    errno.ETIMEDOUT,
    errno.EAGAIN,
    errno.EBUSY,
    errno.ECONNRESET,
    errno.ECONNABORTED,
    errno.ENETUNREACH,
    errno.EHOSTUNREACH,
    errno.EHOSTDOWN,
}
_HELD_OPEN = {5, 32, 33}  # Windows' errors for a file that a reader or a virus scanner holds
_RUST_ERRNO = re.compile(r"\(os error (\d+)\)")  # Polars gives the number only in its text


def passing_cause(error: BaseException | None) -> OSError | None:
    """Return the I/O error behind `error`, if it is of a kind that may be temporary."""
    while error is not None:
        if isinstance(error, OSError):
            in_text = _RUST_ERRNO.search(str(error))
            number = error.errno or (in_text and int(in_text[1]))
            is_held = getattr(error, "winerror", None) in _HELD_OPEN
            is_temporary = number in _TEMPORARY or is_held or isinstance(error, TimeoutError)
            return error if is_temporary else None
        error = error.__context__
    return None


def retried(action: Callable[[], _Value]) -> _Value:
    """Return the result of `action`, which must be safe to repeat."""
    for pause_s in PAUSES_S:
        try:
            return action()
        except Exception as error:
            if passing_cause(error) is None:
                raise
        time.sleep(pause_s * random.uniform(0.75, 1.25))  # so that workers do not retry together
    return action()
