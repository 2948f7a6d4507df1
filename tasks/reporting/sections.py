"""What the pages hold: text, tables and pictures, ready for a template that escapes them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from leakflow.tasks.reporting.canvas import Picture


@dataclass(frozen=True)
class Table:
    """Cells of text. A heading that starts with a space heads a column of numbers."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class PageSection:
    """A heading over paragraphs, pictures and tables."""

    title: str
    parts: Sequence[str | Picture | Table | None] = field(default_factory=list)


def number_cell(value: float | None, form: str) -> str:
    """Return a number as a cell, which is empty if it is unknown."""
    return "" if value is None else format(value, form)


def table_of(headings: Sequence[str], rows: Iterable[Sequence[str | None]]) -> Table | None:
    """Return the rows as a table; None if there are none."""
    cells = [[cell or "" for cell in row] for row in rows]
    return Table(headings, cells) if cells else None
