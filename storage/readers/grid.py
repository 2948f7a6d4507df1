"""The cells of a text file or a sheet, before they are read as times and numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import polars as pl

from leakflow.storage.readers.header import BLANKS, Header, Rows

MISSHAPEN = "misshapen"


@dataclass(frozen=True)
class Grid:
    """A header, and a way to load the rows below it."""

    header: Header
    sample: Rows  # the first rows of data
    # Given column positions, returns a text column named by each, and the flag MISSHAPEN.
    load: Callable[[Sequence[int]], pl.DataFrame]
    row_word: str  # "line" or "sheet 'A', row"
    first_number: int  # of the first row of data, as an editor shows it
    separator: str | None = None
    sheet: str | None = None


def tidy_text(cells: pl.Expr) -> pl.Expr:
    """Trim the cells; empty ones become null."""
    cells = cells.str.strip_chars(BLANKS)
    return pl.when(cells != "").then(cells)
