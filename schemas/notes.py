"""A note is a code with values. Stages pass notes on, and `tasks/wording` makes them English."""

from collections.abc import Iterable

import msgspec
import numpy as np

# A list of names is a tuple. Times are Unix seconds, under keys that end in `_at_s`.
Value = bool | int | float | str | tuple[str, ...] | None


class Note(msgspec.Struct, frozen=True):
    """One thing to tell the reader about a result."""

    code: str
    values: dict[str, Value] = {}


def note(code: str, **values: Value) -> Note:
    """Return a note, with NumPy's numbers as Python's."""
    return Note(code, {k: v.item() if isinstance(v, np.generic) else v for k, v in values.items()})


def merge_notes(notes: Iterable[Note]) -> tuple[Note, ...]:
    """Return the notes in order, with those that differ only in their lists of names joined.

    >>> merge_notes([note("out", gauges=("P1",)), note("out", gauges=("P2", "P1"))])
    (Note(code='out', values={'gauges': ('P1', 'P2')}),)
    """
    merged: dict[tuple[object, ...], Note] = {}
    for new in notes:
        single = sorted((k, v) for k, v in new.values.items() if not isinstance(v, tuple))
        values = merged.get(key := (new.code, *single), new).values.copy()
        for name, names in new.values.items():
            if isinstance(names, tuple) and isinstance(known := values[name], tuple):
                values[name] = (*dict.fromkeys(known + names),)
        merged[key] = Note(new.code, values)
    return (*merged.values(),)


def encode_notes(notes: Iterable[Note]) -> str:
    """Return notes as JSON, for a frame's cell."""
    return msgspec.json.encode([*notes]).decode()


def decode_notes(text: str) -> tuple[Note, ...]:
    """Return the notes in a frame's cell."""
    return msgspec.json.decode(text, type=tuple[Note, ...])
