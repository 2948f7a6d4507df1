"""Take the cells of an Excel workbook's sheet."""

import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import fastexcel
import polars as pl

from leakflow.schemas.errors import ArchiveError, suggest
from leakflow.storage.readers import problems
from leakflow.storage.readers.content import Content
from leakflow.storage.readers.grid import MISSHAPEN, Grid, tidy_text
from leakflow.storage.readers.header import HEAD_ROWS, find_header, positions, trimmed
from leakflow.storage.readers.problems import AmbiguousFile, check_limit, reading

_FILLED_CELL = re.compile(rb"""\sr=["']([A-Z]{1,9}\d{1,12})["'][^>/]*>""")
_UNADDRESSED = re.compile(rb"""<(?:\w+:)?c(?=[\s>])(?![^>]*\sr=["'][A-Z]+\d)""")
_ROW_OR_CELL = re.compile(rb"<(?:\w+:)?(row|c)(?=[\s/>])([^>]*)>")
_ADDRESS = re.compile(rb"""(?i)\sr\s*=\s*["']([A-Z]{0,9})(\d{1,12})["']""")
_DAMAGE = (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError)


def workbook_grids(content: Content, sheet: str | None, wanted: Sequence[str]) -> list[Grid]:
    """Return the named sheet, or else all."""
    path = content.path
    with reading(path, "a workbook", *_DAMAGE):
        _check_size(content)
        book = fastexcel.read_excel(content.read())
        names = book.sheet_names
        if sheet is not None:
            if not (at := positions(names, [sheet])):
                cure = f"set archive.sheet: {suggest(sheet, names)}"
                raise AmbiguousFile(f"{path}: no sheet '{sheet}'", cure)
            names = [names[at[sheet][0]]]
        grids = [_sheet_grid(path, book, name, wanted) for name in names]
    if not grids:
        raise ArchiveError(f"{path}: the workbook has no sheet; export it again, or remove it")
    return grids


def _check_size(content: Content) -> None:
    """Refuse a huge sheet. It is loaded as a rectangle, so one distant cell can fill the memory."""
    path = content.path
    with content.open() as file, zipfile.ZipFile(file) as book:
        size = sum(part.file_size for part in book.infolist())
        check_limit(path, size, problems.MOST_WORKBOOK_BYTES, "bytes when unzipped")
        for name in book.namelist():
            if (name.endswith(".bin") and "worksheets" in name) or name == "content.xml":
                raise ArchiveError(f"{path}: not an xlsx workbook; save it as xlsx or CSV")
            lacks_addresses = any(map(_UNADDRESSED.search, _chunks(book, name)))
            sizes = _sizes_by_counting if lacks_addresses else _sizes_by_address
            for width, height in sizes(_chunks(book, name)):
                what = "cells from A1 to a sheet's last filled row and column"
                check_limit(path, width * height, problems.MOST_SHEET_CELLS, what)


def _chunks(book: zipfile.ZipFile, name: str) -> Iterator[bytes]:
    """Yield a part's text, cut between its tags."""
    rest = b""
    with book.open(name) as part:
        while chunk := part.read(4_000_000):
            whole, mark, rest = (rest + chunk).rpartition(b">")
            yield whole + mark


def _sizes_by_address(chunks: Iterator[bytes]) -> Iterator[tuple[int, int]]:
    """Yield the width and height so far, of a sheet whose cells all give their addresses."""
    width = height = 0
    for cells in filter(None, map(_FILLED_CELL.findall, chunks)):
        width = max(width, *map(_column_number, {cell.rstrip(b"0123456789") for cell in cells}))
        height = max(height, *map(int, re.findall(rb"\d+", b"".join(cells))))
        yield width, height


def _sizes_by_counting(chunks: Iterator[bytes]) -> Iterator[tuple[int, int]]:
    """Yield the width and height so far. A row or cell without an address follows the last."""
    width = height = row = column = 0
    for chunk in chunks:
        for tag, attributes in _ROW_OR_CELL.findall(chunk):
            letters, digits = (
                found.groups() if (found := _ADDRESS.search(attributes)) else (b"", b"")
            )
            if tag == b"row":
                row, column = int(digits or row + 1), 0
                continue
            column = _column_number(letters) if letters else column + 1
            if not attributes.endswith(b"/"):
                width, height = max(width, column), max(height, int(digits or row))
        yield width, height


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters.upper())))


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
