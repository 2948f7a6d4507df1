"""Take the cells of an Excel workbook's sheet."""

import re
import zipfile
import zlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import fastexcel
import polars as pl

from leakflow.schemas.errors import ArchiveError, suggest
from leakflow.storage.readers import problems
from leakflow.storage.readers.grid import MISSHAPEN, Grid, tidy_text
from leakflow.storage.readers.header import HEAD_ROWS, find_header, positions, trimmed
from leakflow.storage.readers.problems import AmbiguousFile, check_limit, reading

_FILLED_CELL = re.compile(rb""" r=["']([A-Z]{1,9}\d{1,12})["'][^>/]*>""")
_DAMAGE = (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError)


def workbook_grid(path: Path, sheet: str | None, wanted: Sequence[str]) -> Grid:
    """Return the named sheet, or else the one that has the wanted columns."""
    with reading(path, "a workbook", *_DAMAGE):
        _check_size(path)
        book = fastexcel.read_excel(path.read_bytes())
        names = book.sheet_names
        if sheet is not None:
            if not (at := positions(names, [sheet])):
                cure = f"set archive.sheet: {suggest(sheet, names)}"
                raise AmbiguousFile(f"{path}: no sheet '{sheet}'", cure)
            names = [names[at[sheet][0]]]
        grids = [_sheet_grid(path, book, name, wanted) for name in names]
    if not grids:
        raise ArchiveError(f"{path}: the workbook has no sheet; export it again, or remove it")
    fitting = [grid for grid in grids if grid.header.matches >= 2 and grid.header.has_data]
    if len(fitting) > 1:
        raise AmbiguousFile(
            f"{path}: sheets '{fitting[0].sheet}' and '{fitting[1].sheet}' both hold readings",
            "name one in archive.sheet, or save each as a file of its own",
        )
    return max(fitting or grids, key=lambda grid: (grid.header.merit[:2], len(grid.sample)))


def _check_size(path: Path) -> None:
    """A sheet is loaded as a full rectangle, so one far-off cell could take all memory."""
    with zipfile.ZipFile(path) as book:
        size = sum(part.file_size for part in book.infolist())
        check_limit(path, size, problems.MOST_WORKBOOK_BYTES, "bytes when unzipped")
        for name in book.namelist():
            if (name.endswith(".bin") and "worksheets" in name) or name == "content.xml":
                raise ArchiveError(f"{path}: not an xlsx workbook; save it as xlsx or CSV")
            width, height, overlap = 0, 0, b""
            with book.open(name) as part:
                while chunk := part.read(4_000_000):
                    if cells := _FILLED_CELL.findall(overlap + chunk):
                        letters = {cell.rstrip(b"0123456789") for cell in cells}
                        width = max(width, *map(_column_number, letters))
                        height = max(height, *map(int, re.findall(rb"\d+", b"".join(cells))))
                    overlap = chunk[-200:]
                    what = "cells from A1 to a sheet's last filled row and column"
                    check_limit(path, width * height, problems.MOST_SHEET_CELLS, what)


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _sheet_grid(path: Path, book: fastexcel.ExcelReader, name: str, wanted: Sequence[str]) -> Grid:
    sheet = book.load_sheet(name, header_row=None, skip_rows=0, n_rows=HEAD_ROWS, dtypes="string")
    rows = [[trimmed(cell) for cell in row] for row in sheet.to_polars().iter_rows()]
    header = find_header(rows, wanted)
    first = header.first_data_row
    left = sheet.selected_columns[0].absolute_index if rows else 0  # empty columns are left out
    load = partial(_load, path, book, name, first, left)
    return Grid(header, rows[first:], load, f"sheet '{name}', row", first + 1, sheet=name)


def _load(
    path: Path,
    book: fastexcel.ExcelReader,
    name: str,
    first: int,
    left: int,
    columns: Sequence[int],
) -> pl.DataFrame:
    with reading(path, "a workbook", *_DAMAGE):
        sheet = book.load_sheet(
            name,
            header_row=None,
            skip_rows=0,
            use_columns=[left + c for c in columns],
            dtypes="string",
        )
        cells = sheet.to_polars().slice(first)
    return cells.select(
        tidy_text(pl.nth(place)).alias(str(index)) for place, index in enumerate(columns)
    ).with_columns(pl.lit(False).alias(MISSHAPEN))
