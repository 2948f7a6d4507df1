"""Read the table that says where an EPANET model's sensors are."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path

import fastexcel
import polars as pl

from leakflow.schemas.epanet import ListedSensor
from leakflow.schemas.errors import ArchiveError, InputError
from leakflow.schemas.site import Archive
from leakflow.storage.encodings import encoding_of
from leakflow.storage.readers.content import PARQUET, WORKBOOK
from leakflow.storage.readers.header import folded, positions, trimmed
from leakflow.storage.readers.opening import Part, parts_of

# The headings that each column may have, the preferred one first.
_HEADINGS = {
    "measures": ("measures", "quantity", "type", "kind"),
    "name": ("tag", "column", "sensor", "name", "id"),
    "unit": ("unit", "units"),
    "node": ("node", "junction"),
    "link": ("link", "pipe"),
    "either": ("node or link", "node_or_link", "element", "location", "at"),
}
_ON_A_LINK = ("flow", "speed", "state")
_EXAMPLE = "its first row should be: tag,measures,node,link,unit"


def read_sensor_table(path: Path, encoding: str | None = None) -> list[ListedSensor]:
    """Return the rows of a CSV, TSV, Excel or Parquet file, or raise InputError."""
    wanted = [heading for headings in _HEADINGS.values() for heading in headings]
    if not path.is_file():
        raise InputError(f"{path}: no such file; give the path of the table of sensors")
    try:
        parts = list(parts_of(path, Archive(path=path.name), wanted, []))
    except ArchiveError as error:
        raise InputError(str(error)) from None
    headed = [part for part in parts if len(positions(part.grid.header.names, wanted)) > 1]
    if (part := max(headed, key=lambda part: part.grid.header.matches, default=None)) is None:
        raise InputError(f"{path}: not a table of sensors; {_EXAMPLE}")
    (_, headings), *rows = _numbered_rows(part, encoding)
    columns = _columns(path, headings)
    sensors: dict[str, ListedSensor] = {}
    for number, cells in rows:
        if not any(cells):
            continue
        sensor = _sensor(f"{path}: {part.grid.row_word} {number}", cells, columns)
        if sensor.name in sensors:
            raise InputError(f"{sensor.row}: '{sensor.name}' is listed twice; remove one row")
        sensors[sensor.name] = sensor
    if not sensors:
        raise InputError(f"{path}: no sensor is listed; add a row for each")
    return list(sensors.values())


def _numbered_rows(part: Part, encoding: str | None) -> list[tuple[int, list[str]]]:
    """Return the header and every row below it.

    The archive's reader has checked the size, and found the sheet, the separator and the header.
    That reader cannot give the rows: it starts at the first row with a number, and this table may
    hold only names.
    """
    grid, data = part.grid, part.content.read()
    if part.form == PARQUET:
        cells = pl.read_parquet(io.BytesIO(data)).rows()
        texts = ([trimmed("" if cell is None else str(cell)) for cell in row] for row in cells)
        return list(enumerate([[*grid.header.names], *texts]))
    rows: list[Sequence[str | None]]
    if part.form == WORKBOOK:
        book = fastexcel.read_excel(data)
        sheet = book.load_sheet(grid.sheet or 0, header_row=None, skip_rows=0, dtypes="string")
        rows = [*sheet.to_polars().iter_rows()]
    else:
        try:
            text = io.StringIO(data.decode(encoding_of(data, encoding), "replace"), newline=None)
            rows = [*csv.reader(text, delimiter=grid.separator or ",", skipinitialspace=True)]
        except (LookupError, csv.Error) as error:
            raise InputError(f"{part.content.path}: {error}; save it as CSV in UTF-8") from None
    return list(enumerate(([*map(trimmed, row)] for row in rows), 1))[len(grid.header.preamble) :]


def _columns(path: Path, headings: list[str]) -> dict[str, int]:
    """Return the position of each column that the table has."""
    at = {folded(heading): index for index, heading in enumerate(headings)}
    columns = {
        key: found[0]
        for key, known in _HEADINGS.items()
        if (found := [at[heading] for heading in known if heading in at])
    }
    missing = [_HEADINGS[key][0] for key in ("name", "measures", "unit") if key not in columns]
    if columns.keys().isdisjoint(("node", "link", "either")):
        missing.append("node")
    if missing:
        raise InputError(f"{path}: there is no column '{missing[0]}'; {_EXAMPLE}")
    return columns


def _sensor(row: str, cells: list[str], columns: dict[str, int]) -> ListedSensor:
    given = dict.fromkeys(_HEADINGS, "")
    given |= {key: cells[index] for key, index in columns.items() if index < len(cells)}
    measures = folded(given["measures"])
    place = "link" if measures in _ON_A_LINK else "node"  # EPANET lets the two share a name
    given[place] = given[place] or given["either"]
    needed = {
        "tag": given["name"],
        "measures": measures,
        "node or link": given["node"] or given["link"],
        "unit": given["unit"],
    }
    for heading, cell in needed.items():
        if not cell:
            raise InputError(f"{row}: '{heading}' is empty; fill it in")
    return ListedSensor(row, given["name"], measures, given["node"], given["link"], given["unit"])
