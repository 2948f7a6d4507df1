"""Errors that a user can act on. The command line prints them without a traceback."""

import difflib
from collections.abc import Iterable


class LeakflowError(Exception):
    """Something the user can put right; the message names the place and the cure."""


class InputError(LeakflowError):
    """Bad usage or a bad site file, found before any work starts."""


class ArchiveError(LeakflowError):
    """An archive file cannot be read."""


class BaselineError(LeakflowError):
    """The baseline's readings cannot calibrate the site."""


class TraceError(LeakflowError):
    """No part of a valve test's trace can be used."""


class StoreError(LeakflowError):
    """The result store cannot be read or written."""


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a cure for a name that was not recognised: the nearest one, or the choices."""
    choices = {name.casefold(): name for name in known}
    if nearest := difflib.get_close_matches(word.casefold(), choices, n=1, cutoff=0.7):
        return f"did you mean '{choices[nearest[0]]}'?"
    listed = list(choices.values())
    return "use one of: " + ", ".join(listed[:30]) + (", ..." if len(listed) > 30 else "")
