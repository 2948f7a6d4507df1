"""Turn notes into English. The sentences for each code are in the modules beside this one."""

from collections.abc import Iterable
from datetime import UTC, datetime

from leakflow.schemas.notes import Note, Value, merge_notes
from leakflow.schemas.site import Site
from leakflow.tasks.wording import (
    baseline_notes,
    day_notes,
    district_notes,
    fault_notes,
    leak_notes,
    method_notes,
    valve_test_notes,
)
from leakflow.tasks.wording.results import local_time
from leakflow.tasks.wording.site_units import amount_in_site_units, flow_in_site_units

SENTENCES = (
    leak_notes.SENTENCES
    | method_notes.SENTENCES
    | fault_notes.SENTENCES
    | day_notes.SENTENCES
    | district_notes.SENTENCES
    | baseline_notes.SENTENCES
    | valve_test_notes.SENTENCES
)
_MOST_NAMES = 5  # a longer list is cut short, so that the sentence stays readable


class _Names(tuple[str, ...]):
    """Names that format as a list in words: "{names}" joins by "and", "{names:or}" by "or"."""

    def __format__(self, conjunction: str) -> str:
        names = [*self]
        if len(names) > _MOST_NAMES:
            names[_MOST_NAMES - 1 :] = [f"{len(names) - _MOST_NAMES + 1} others"]
        return f" {conjunction or 'and'} ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


class _Quantity(str):
    """A number with its unit. "{rate_kg_s:+}" writes a sign before a positive number too."""

    def __format__(self, sign: str) -> str:
        return ("" if self.startswith("-") else sign) + self


def word_notes(notes: Iterable[Note], site: Site) -> str | None:
    """Return the notes as one text, with repeated notes merged; None if there are none."""
    return " ".join(_sentence(note, site) for note in merge_notes(notes)) or None


def _sentence(note: Note, site: Site) -> str:
    def shown(name: str, value: Value) -> object:
        if name.endswith("_at_s") and isinstance(value, int | float):
            return local_time(datetime.fromtimestamp(value, UTC), site)
        if name.endswith("_kg_s") and isinstance(value, int | float):
            return _Quantity(flow_in_site_units(value, site))
        if name.endswith("_kg") and isinstance(value, int | float):
            return amount_in_site_units(value, site)
        return _Names(value) if isinstance(value, tuple) else value

    return SENTENCES[note.code].format(**{k: shown(k, v) for k, v in note.values.items()})
