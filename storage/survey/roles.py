"""Recognise a table with a row for each reading, and find its tag, value and quality columns."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from leakflow.storage.readers import Table
from leakflow.storage.readers.layout import QUALITY_WORD

# For each key of [archive]: the column names that historians use for it, the best first.
_KNOWN_NAMES = {
    "tag": (
        *("tag_?name", "tag_?path", "tag", "var_?name", "_field", "point_?name", "name"),
        *("tag_?id", "sensor"),
    ),
    "value": ("_?value", "var_?value", "float_?value", "wert", "reading", "val"),
    "quality": (
        *("opc_?quality", "quality", "quality_?code", "dataintegrity", "validity", "good"),
        *("status", "questionable"),
    ),
}
# If no column has such a name, these parts of a name make a column a candidate.
_LIKELY_WORDS = {
    "tag": re.compile(r"(?i)tag|point|sensor|name|signal|channel|item|variable|\bid\b"),
    "value": re.compile(r"(?i)val|reading|wert"),
    "quality": QUALITY_WORD,
}


class Candidates(NamedTuple):
    """The columns that may play one role, the likeliest first."""

    names: list[str]
    is_sure: bool


def candidates(role: str, names: Sequence[str]) -> Candidates:
    """Return the columns whose names suggest a role: "tag", "value" or "quality"."""
    for known in _KNOWN_NAMES[role]:
        found = [n for n in names if re.fullmatch(known, n.replace(" ", "_"), re.IGNORECASE)]
        if found:
            return Candidates(found, is_sure=True)
    found = [name for name in names if _LIKELY_WORDS[role].search(name)]
    return Candidates(found, is_sure=len(found) == 1)


def column_roles(table: Table) -> tuple[dict[str, str], set[str]]:
    """Return the column for each role, and the roles whose column is only a guess.

    Both are empty for a table with a column for each sensor.
    """
    others = [name for name in table.columns if name != table.time]
    texts, numbers = (
        [name for name in kind if name in others and not QUALITY_WORD.search(name)]
        for kind in (table.texts, table.numbers)
    )
    tag, value = candidates("tag", texts + numbers), candidates("value", numbers)
    if not value.names:
        value = candidates("value", texts)
    quality = candidates("quality", others)
    found = {"tag": tag.names or texts, "value": value.names or numbers, "quality": quality.names}
    # A table with a column for each sensor would have at least two columns of numbers.
    is_narrow = len([name for name in numbers if name not in tag.names]) <= 1
    if not (found["tag"] and found["value"] and (is_narrow or (value.is_sure and tag.names))):
        return {}, set()
    by_role = {"tag": tag, "value": value, "quality": quality}
    guessed = {role for role, one in by_role.items() if not one.is_sure}
    return {role: names[0] for role, names in found.items() if names}, guessed
