"""What the readers refuse, and how they say so."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from leakflow.schemas.errors import ArchiveError

MOST_COLUMNS = 20_000
MOST_ROW_BYTES = 1_000_000
MOST_TEXT_BYTES = 500_000_000
MOST_TEXT_ROWS = 20_000_000
MOST_TEXT_CELLS = 100_000_000  # in the columns that are read
MOST_WORKBOOK_BYTES = 500_000_000  # unzipped
MOST_SHEET_CELLS = 20_000_000
MOST_ROWS_AT_ONCE = 40_000_000  # of Parquet: in one day, or in a file whose times must be parsed

_DAMAGE = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError)


class AmbiguousFile(ArchiveError):
    """A file can be read in more than one way; a key of the site file settles it."""

    def __init__(self, cause: str, cure: str = "") -> None:
        super().__init__(f"{cause}; {cure}" if cure else cause)
        self.cause = cause


def check_limit(path: Path, count: int, most: int, what: str) -> None:
    """Raise ArchiveError if the file has too many of something."""
    if count > most:
        raise ArchiveError(
            f"{path}: {count:,} {what}, and the limit is {most:,}; "
            "export fewer days or sensors to each file"
        )


@contextmanager
def reading(path: Path, form: str = "", *more: type[Exception]) -> Iterator[None]:
    """Turn a library's complaint about a file into an ArchiveError."""
    damage: tuple[type[BaseException], ...] = (*_DAMAGE, *more)
    try:
        yield
    except damage as error:
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
        what = f"cannot be read as {form}" if form else "cannot be read"
        raise ArchiveError(f"{path}: {what} ({reason}); export it again, or remove it") from None
