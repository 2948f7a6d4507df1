"""What the pages hold: text, tables and pictures, ready for a template that escapes them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from leakflow.tasks.reporting.canvas import Picture

_PHONE_LETTERS = 40  # about what one line of a table holds on a phone


@dataclass(frozen=True)
class Link:
    text: str
    address: str


@dataclass(frozen=True)
class Command:
    """A command line, set as code."""

    command: str


@dataclass(frozen=True)
class Swatch:
    """A patch of one of the map's colours."""

    colour: str


Text = str | Sequence[str | Link | Command | Swatch]


@dataclass(frozen=True)
class Table:
    """Cells of text. A heading that starts with a space heads a column of numbers."""

    headings: Sequence[str]
    rows: Sequence[Sequence[Text]]
    caption: str = ""
    unfolded: int | None = None  # the number of rows that show until the reader asks for all

    @property
    def is_wordy(self) -> bool:
        """Whether a phone should show each row as a card, because the columns would not fit."""
        texts = [[*map(_plain, row)] for row in self.rows]
        longest_words = [
            max(len(word) for text in column for word in text.split())
            for column in zip(self.headings, *texts, strict=True)
        ]
        is_too_wide = sum(longest_words) + len(longest_words) > _PHONE_LETTERS
        return is_too_wide or any(len(text) > _PHONE_LETTERS for row in texts for text in row)


def _plain(text: Text) -> str:
    """Return the words of a cell."""
    pieces = [text] if isinstance(text, str) else text
    return "".join(p if isinstance(p, str) else getattr(p, "text", "") for p in pieces)


@dataclass(frozen=True)
class Bullets:
    """A list. An empty one counts as absent."""

    bullets: Sequence[Text]
    is_numbered: bool = False

    def __bool__(self) -> bool:
        return bool(self.bullets)


@dataclass(frozen=True)
class Facts:
    """Named values, with a picture beside them."""

    facts: Sequence[tuple[str, Text]]
    picture: Picture | None = None


@dataclass(frozen=True)
class PageSection:
    """A heading over paragraphs, lists, pictures and tables."""

    title: str
    parts: Sequence[str | Picture | Table | Bullets | Facts | None] = field(default_factory=list)
    tone: str = ""  # a class of the style sheet


def number_cell(value: float | None, form: str) -> str:
    """Return a number as a cell, which is empty if it is unknown."""
    return "" if value is None else format(value, form)


def table_of(
    headings: Sequence[str],
    rows: Iterable[Sequence[Text | None]],
    caption: str = "",
    unfolded: int | None = None,
) -> Table | None:
    """Return the rows as a table, without the columns that are empty; None if all are."""
    cells = [[cell or "" for cell in row] for row in rows]
    if not (kept := [i for i in range(len(headings)) if any(row[i] for row in cells)]):
        return None
    cells = [[row[i] for i in kept] for row in cells]
    return Table([headings[i] for i in kept], cells, caption, unfolded)
