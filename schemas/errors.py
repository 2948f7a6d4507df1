"""Errors that a user can act on. The command line prints them without a traceback."""

import difflib
from collections.abc import Iterable
from datetime import date

from leakflow.schemas.phrases import listed

_MOST_CHOICES = 30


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
    """Return the cure for an unknown name: the most similar known name, or else the choices."""
    choices = {name.casefold(): name for name in known}
    if nearest := difflib.get_close_matches(word.casefold(), choices, n=1, cutoff=0.7):
        return f"did you mean '{choices[nearest[0]]}'?"
    if not choices:
        return "there is none to choose from"
    return f"use one of: {listed(choices.values(), _MOST_CHOICES)}"


def check_period(first: date | None, last: date | None) -> None:
    """Raise InputError if the days of `--from` and `--to` are in the wrong order."""
    if first and last and first > last:
        raise InputError(f"--from {first} comes after --to {last}; swap them")
