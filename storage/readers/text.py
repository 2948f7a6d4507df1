"""Split a CSV or TSV file into cells."""

import csv
import io
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import islice, pairwise
from pathlib import Path

import polars as pl

from leakflow.schemas.errors import ArchiveError
from leakflow.storage.encodings import likely_encoding, marked_encoding
from leakflow.storage.readers import problems
from leakflow.storage.readers.content import Content
from leakflow.storage.readers.grid import MISSHAPEN, Grid, tidy_text
from leakflow.storage.readers.header import HEAD_ROWS, find_header, trimmed
from leakflow.storage.readers.problems import AmbiguousFile, check_limit

_SEPARATORS = ",;\t| "
_SPARE_COLUMNS = 3  # looked at to catch rows that are longer than the header
_RULER = re.compile(rb"(?m)^-{2,}( +-+)+ *$")
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1e]")


def text_grid(content: Content, encoding: str | None, wanted: Sequence[str]) -> Grid:
    """Return the file's cells, split by the separator that best shows a header."""
    path, data = content.path, _without_ruler(_as_utf8(content, encoding, wanted))
    head = data[: 2 * problems.MOST_ROW_BYTES]
    head = head if len(head) == len(data) else head[: head.rfind(b"\n") + 1]
    lines = [line.decode() for line in islice(io.BytesIO(head), HEAD_ROWS)]
    declared = re.match(r'(?i)"?sep=([,;\t|])', lines[0]) if lines else None
    grids: list[Grid] = []
    for separator in declared[1] if declared else _SEPARATORS:
        if separator == " " and any(grid.header.merit[2] > 1 for grid in grids):
            break
        rows, ends = _split_head(lines, separator)
        check_limit(path, max(map(len, rows), default=0), problems.MOST_COLUMNS, "columns")
        header = find_header(rows, wanted)
        skipped = ends[header.first_data_row]
        start = sum(len(line.encode()) for line in lines[:skipped])
        load = partial(_load, path, data, start, skipped, separator, len(header.names))
        sample = rows[header.first_data_row :]
        grids.append(Grid(header, sample, load, "line", skipped + 1, separator))
    return max(grids, key=lambda grid: grid.header.merit)


def _as_utf8(content: Content, encoding: str | None, wanted: Sequence[str]) -> bytes:
    path = content.path
    check_limit(path, content.size, problems.MOST_TEXT_BYTES, "bytes of text")
    head = content.read(4 * problems.MOST_ROW_BYTES)
    marked = marked_encoding(head)
    if not marked and not encoding and len(_CONTROL.findall(head[:4000])) > 8:
        raise ArchiveError(f"{path}: not a text file; export it as CSV, xlsx or Parquet")
    _check_rows(path, head)  # before the whole file is in memory
    data = content.read()
    chosen = marked or encoding or likely_encoding(data, wanted)
    try:
        if not (chosen == "utf-8" and data.isascii()):
            data = data.decode(chosen, "strict" if chosen == encoding else "replace").encode()
    except (LookupError, UnicodeError) as error:
        cause = f"{path}: cannot be read as '{chosen}' ({error})"
        raise AmbiguousFile(cause, 'set archive.encoding to its own, such as "cp1252"') from None
    for stray in ("\ufeff".encode(), b"\0", b"\x1a"):  # joined files, power cuts, DOS
        data = data.replace(stray, b"")
    data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    _check_rows(path, data)
    return data


def _without_ruler(data: bytes) -> bytes:
    """Return text whose columns a line of dashes marks out, as databases print it, with tabs."""
    if not (ruler := _RULER.search(data, 0, problems.MOST_ROW_BYTES)):
        return data
    starts = [dashes.start() for dashes in re.finditer(rb"-+", ruler[0])]
    line, widths = pl.first(), [*(b - a for a, b in pairwise(starts)), None]
    cells = (
        line.str.slice(start, width).str.strip_chars()
        for start, width in zip(starts, widths, strict=True)
    )
    is_footer = line.str.contains(r"^[- ]*$|^\(\d+ \w+.*\)$")
    tabbed = pl.when(is_footer).then(pl.lit("")).otherwise(pl.concat_str(cells, separator="\t"))
    lines = pl.Series([data.decode()]).str.split("\n").explode().to_frame()
    return str(lines.select(tabbed.str.join("\n")).item()).encode()


def _check_rows(path: Path, data: bytes) -> None:
    most, start = problems.MOST_ROW_BYTES, 0
    while start + most < len(data):
        end = max(data.rfind(mark, start, start + most + 1) for mark in (b"\n", b"\r"))
        if end < 0:
            line = data.count(b"\n", 0, start) + 1
            raise ArchiveError(
                f"{path}: line {line} is longer than the limit of {most:,} bytes; "
                "export it with a line for each row"
            )
        start = end + 1
    check_limit(path, data.count(b"\n"), problems.MOST_TEXT_ROWS, "lines")


def _split_head(lines: Sequence[str], separator: str) -> tuple[list[list[str]], list[int]]:
    """Return the rows, and how many lines come before each row and before the end."""
    if separator == " ":
        lines = [line.strip() for line in lines]
    reader = csv.reader(
        (line.removeprefix("# ") for line in lines), delimiter=separator, skipinitialspace=True
    )
    rows, ends = [], [0]
    with suppress(csv.Error):  # a huge cell: the header, if there is one, came before it
        for row in reader:
            rows.append([trimmed(cell) for cell in row])
            ends.append(reader.line_num)
    return rows, ends


def _load(
    path: Path,
    data: bytes,
    start: int,
    skipped: int,
    separator: str,
    width: int,
    columns: Sequence[int],
) -> pl.DataFrame:
    body = data[start:]
    if separator == " ":
        body = re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t]+", b" ", body))
    lines = body.count(b"\n") + (body[-1:] not in (b"\n", b""))
    spare = range(width, width + _SPARE_COLUMNS)
    check_limit(path, lines * (len(columns) + len(spare)), problems.MOST_TEXT_CELLS, "cells")
    last = [width - 1] if separator == " " else []
    names = separator.join(map(str, range(spare.stop))).encode() + b"\n"

    def parse(text: bytes) -> pl.DataFrame:
        return pl.read_csv(
            names + text,
            separator=separator,
            columns=[str(index) for index in sorted({*columns, *last, *spare})],
            infer_schema=False,
            truncate_ragged_lines=True,
        )

    plain = b'"' not in body or _quotes_are_plain(body, separator)
    cells = parse(body if plain else _requoted(path, body, skipped, separator))
    cells = cells.select(tidy_text(pl.col(name)).alias(name) for name in cells.columns)
    misshapen = pl.any_horizontal(
        *(pl.col(str(index)).is_not_null() for index in spare),
        *(pl.col(str(index)).is_null() for index in last),  # spaces cannot mark an empty cell
    )
    tail = body[body.rfind(b"\n") + 1 :]
    if tail and tail.count(separator.encode()) < width - 1:  # the logger was still writing it
        misshapen |= pl.int_range(pl.len()) == pl.len() - 1
    return cells.select(*map(str, columns), misshapen.alias(MISSHAPEN))


def _quotes_are_plain(body: bytes, separator: str) -> bool:
    """Whether every quote encloses a whole cell on one line, as Polars expects."""
    mark = re.escape(separator)
    cell = f'(?:"(?:[^"\\n]|"")*"|[^"\\n{mark}]*)'
    pattern = rf"\A(?:{cell}[\n{mark}])*{cell}\z"
    return bool(pl.Series([body.decode()]).str.contains(pattern).item())


def _requoted(path: Path, body: bytes, skipped: int, separator: str) -> bytes:
    """Rewrite stray quotes and line breaks in cells, keeping the lines' numbers."""
    text = re.sub(f'" +(?=[\n{re.escape(separator)}])', '"', body.decode())
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    out, done = io.StringIO(), 0
    writer = csv.writer(out, delimiter=separator, lineterminator="\n")
    try:
        for row in reader:
            writer.writerow(cell.replace("\n", " ") for cell in row)
            out.write("\n" * (reader.line_num - done - 1))
            done = reader.line_num
    except csv.Error:
        if "\n" in text.split("\n", done)[-1]:  # else the last line was cut off inside a quote
            raise ArchiveError(
                f"{path}: line {skipped + done + 1}: a quotation mark is not closed at the end of "
                "its cell; mend that line"
            ) from None
        out.write("cut off\n")
    return out.getvalue().encode()
