"""Counts and lists of names, as messages write them."""

from collections.abc import Iterable


def counted(number: float, noun: str) -> str:
    """Return a number with its noun, which takes an "s" unless the number is 1.

    >>> counted(1, "day"), counted(1200, "pipe"), counted(2.5, "day")
    ('1 day', '1,200 pipes', '2.5 days')
    """
    return f"{number:,.12g} {noun}" + ("" if number == 1 else "s")


def listed(names: Iterable[str], most: int) -> str:
    """Return the first `most` names, and the number of the others.

    >>> listed("ABCD", most=2), listed("AB", most=2)
    ('A, B and 2 more', 'A, B')
    """
    names = list(names)
    shown = ", ".join(names[:most])
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown
