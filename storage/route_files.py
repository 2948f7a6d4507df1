"""Read the lines in a GeoJSON, KML, KMZ or CSV file as routes. See docs/routes.md."""

import csv
import io
import json
import math
import re
import zipfile
import zlib
from collections.abc import Iterator, KeysView, Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException, ElementTree
from pydantic import ValidationError

from leakflow.schemas.base import reasons_of
from leakflow.schemas.errors import InputError, suggest
from leakflow.schemas.routes import MEAN_DEGREE_M, Route
from leakflow.schemas.units import FOOT_M
from leakflow.storage.encodings import encoding_of

MOST_BYTES = 20_000_000
# Parts of a line whose ends are this near are joined. A hand-drawn line is seldom more exact.
_JOINED_M = 5.0
_MOST_PARTS = 1000  # of one line; the time to join them grows with the square of their number

_LENGTH_UNITS_M = {"": 1.0, "m": 1.0, "km": 1000.0, "ft": FOOT_M, "mi": 5280 * FOOT_M}
# A CSV file's headings, in lower case and without spaces or punctuation. The first match is used.
_HEADINGS = {
    "lon": ("lon", "longitude", "long", "lng", "x", "easting"),
    "lat": ("lat", "latitude", "y", "northing"),
    "chainage_m": ("chainage", "distance", "station", "position", "ch"),
    "elevation_m": ("elevation", "elev", "ele", "altitude", "alt", "height", "level", "z"),
}
_NAME_KEYS = ("pipe", "name", "id")

_Point = dict[str, float]  # by the keys of a `Route`
_Line = tuple[str, list[_Point]]  # with its name, which may be empty


class _Unreadable(Exception):
    """What is wrong in a route file, and the cure."""


class RouteFile:
    """The lines in a file. Raises InputError, which names the file, the fault and the cure."""

    def __init__(self, path: Path) -> None:
        self.path, self._parts = path, dict[str, list[list[_Point]]]()
        try:
            for name, points in _lines(path):
                self._parts.setdefault(name, []).extend([points] if points else [])
        except _Unreadable as error:
            raise InputError(f"{path}: {error}") from None
        if not any(self._parts.values()):
            raise InputError(f"{path}: holds no line; draw the route as a line, not as points")

    @property
    def names(self) -> KeysView[str]:
        """The names of the lines. A line without a name has the empty one."""
        return self._parts.keys()

    def route(self, name: str | None = None) -> Route:
        """Return the line of this name; without a name, all the lines joined end to end."""
        if name is not None and name not in self._parts:
            cure = suggest(name, filter(None, self._parts)) if any(self._parts) else "remove line"
            raise InputError(f"{self.path}: no line is named '{name}'; {cure}")
        parts = [p for own, parts in self._parts.items() if name in (None, own) for p in parts]
        try:
            points = _joined(parts)
            columns = {key: [p[key] for p in points if key in p] for key in _HEADINGS}
            # Google Earth and many GIS exports write zero for a height that was never surveyed.
            if not any(columns["elevation_m"]) and columns["lon"]:
                del columns["elevation_m"]
            elif 0 < len(columns["elevation_m"]) < len(points):
                return _with_filled_elevations(columns, points)
            return Route.model_validate(columns)
        except _Unreadable as error:
            raise InputError(f"{self.path}: {error}") from None
        except ValidationError as invalid:
            raise InputError(f"{self.path}: {reasons_of(invalid)[0]}") from None


def _with_filled_elevations(columns: dict[str, list[float]], points: list[_Point]) -> Route:
    """Return the route, with each missing elevation interpolated between its neighbours."""
    level = Route.model_validate(columns | {"elevation_m": [0.0] * len(points)})
    fractions, is_known = level.fractions, ["elevation_m" in point for point in points]
    filled_m = np.interp(fractions, fractions[is_known], columns["elevation_m"])
    return level.model_copy(update={"elevation_m": (*filled_m.tolist(),)})


def _lines(path: Path) -> list[_Line]:
    suffix = path.suffix.lower()
    if suffix not in (".geojson", ".json", ".kml", ".kmz", ".csv", ".tsv", ".txt"):
        raise _Unreadable("not a kind of route file; save it as .geojson, .kml, .kmz or .csv")
    try:
        if not path.is_file():
            raise _Unreadable("no such file; a route's path counts from the site file's folder")
        with path.open("rb") as file:
            data = _within_limit(file.read(MOST_BYTES + 1))
    except OSError as error:
        raise _Unreadable(f"{error.strerror}; check the path and its permissions") from None
    if suffix in (".kml", ".kmz"):
        return _kml_lines(_unzipped(data) if suffix == ".kmz" else data)
    text = data.decode(encoding_of(data), "replace")
    text = text.removeprefix("\ufeff")
    return _geojson_lines(text) if suffix.endswith("json") else _csv_lines(text)


def _within_limit(data: bytes) -> bytes:
    if len(data) > MOST_BYTES:
        raise _Unreadable(f"over {MOST_BYTES:,} bytes; export this site's pipes alone")
    return data


def _unzipped(data: bytes) -> bytes:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            name = next(name for name in archive.namelist() if name.lower().endswith(".kml"))
            with archive.open(name) as file:
                return _within_limit(file.read(MOST_BYTES + 1))
    except (zipfile.BadZipFile, zlib.error, StopIteration, RuntimeError, EOFError):
        raise _Unreadable("not a KMZ file that can be read; save it as KML") from None


def _point(values: Any, where: str) -> _Point:
    """Return [lon, lat] or [lon, lat, elevation] as a point."""
    try:
        numbers = [float(value) for value in values[:3] if value is not None]
    except (TypeError, ValueError, KeyError, OverflowError):
        numbers = []
    if len(numbers) < 2 or isinstance(values, str) or not all(map(math.isfinite, numbers)):
        raise _Unreadable(f"{where}: {str(values)[:60]!r} is not a longitude and a latitude")
    return dict(zip(("lon", "lat", "elevation_m"), numbers, strict=False))


def _geojson_lines(text: str) -> list[_Line]:
    def lines_in(item: Any, name: str) -> Iterator[_Line]:
        if not isinstance(item, dict):
            return
        given = {key.lower(): value for key, value in (item.get("properties") or {}).items()}
        names = [*map(given.get, _NAME_KEYS), item.get("id"), name]
        name = str(next(one for one in names if one is not None))
        if item.get("type") in ("LineString", "MultiLineString"):
            parts = item["coordinates"]
            for part in [parts] if item["type"] == "LineString" else parts:
                yield name, [_point(one, f"point {n}") for n, one in enumerate(part, start=1)]
        for inner in (*item.get("features", ()), *item.get("geometries", ()), item.get("geometry")):
            yield from lines_in(inner, name)

    try:
        return [*lines_in(json.loads(text), "")]
    except json.JSONDecodeError as error:
        raise _Unreadable(f"line {error.lineno}: not valid JSON; export it again") from None
    except (RecursionError, TypeError, KeyError, AttributeError, ValueError):
        raise _Unreadable("not laid out as GeoJSON; export it again") from None


def _kml_lines(data: bytes) -> list[_Line]:
    try:
        root: Element = ElementTree.fromstring(data, forbid_dtd=True)
    except DefusedXmlException:
        raise _Unreadable(
            "declares XML entities or a DOCTYPE, which are refused; remove the declaration"
        ) from None
    except (ParseError, ValueError, LookupError) as error:
        raise _Unreadable(f"not valid XML ({error}); export it again") from None
    lines = []
    for placemark in root.iterfind(".//{*}Placemark"):
        name = placemark.findtext("{*}name", "").strip()
        for line in placemark.iterfind(".//{*}LineString"):
            tuples = re.sub(r" ?, ?", ",", " ".join(line.findtext("{*}coordinates", "").split()))
            # Heights that count from the ground are not elevations.
            kept = 2 if line.findtext("{*}altitudeMode", "").startswith("relative") else 3
            numbered = enumerate(tuples.split(), start=1)
            lines.append((name, [_point(t.split(",")[:kept], f"point {n}") for n, t in numbered]))
    return lines


def _csv_lines(text: str) -> list[_Line]:
    delimiter = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter)
    try:
        rows = [(reader.line_num, row) for row in reader if any(map(str.strip, row))]
    except csv.Error as error:
        raise _Unreadable(f"line {reader.line_num}: {error}; save it as CSV again") from None
    headings = [re.sub(r"[\W_]", "", cell.lower()) for _, row in rows[:1] for cell in row]
    columns = {key: found for key in _HEADINGS if (found := _column(key, headings))}
    if not ({"lon", "lat"} <= {*columns} or {"chainage_m", "elevation_m"} == {*columns}):
        raise _Unreadable(
            "the first row must name the columns lon and lat, or chainage_m and elevation_m"
        )
    lines: dict[str, list[_Point]] = {}
    for number, row in rows[1:]:
        cells, point = [cell.strip() for cell in row] + [""] * len(headings), {}
        for key, (index, scale) in columns.items():
            if cells[index] or key != "elevation_m":
                point[key] = scale * _number(cells[index], key, delimiter, number)
        name = cells[headings.index("pipe")] if "pipe" in headings else ""
        lines.setdefault(name, []).append(point)
    return [*lines.items()]


def _column(key: str, headings: list[str]) -> tuple[int, float] | None:
    """Return the index of a key's column, and the factor from the unit in its heading."""
    units = _LENGTH_UNITS_M if key.endswith("_m") else dict.fromkeys(("", "deg", "m"), 1.0)
    spellings = {stem + unit: scale for stem in _HEADINGS[key] for unit, scale in units.items()}
    return next(((headings.index(s), by) for s, by in spellings.items() if s in headings), None)


def _number(cell: str, key: str, delimiter: str, line: int) -> float:
    text = cell if delimiter == "," else cell.replace(",", ".")
    if key == "chainage_m" and re.fullmatch(r"\d+\+\d{2,3}(\.\d*)?", text):
        text = text.replace("+", "")  # surveyors write 1,250 m as 1+250, and 1,250 ft as 12+50
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise _Unreadable(f"line {line}: {key} is {cell[:40]!r}, which is not a number; mend that row")


def _joined(parts: Sequence[list[_Point]]) -> list[_Point]:
    """Return parts in any order and direction as one line, which runs as the first part does."""
    if len(parts) > _MOST_PARTS:
        raise _Unreadable(f"holds {len(parts):,} lines; name each after its pipe, or merge them")
    line, others = [*parts[0]] if parts else [], [*parts[1:]]
    for _ in range(2):  # extend the line's end; then turn it round, and extend its start
        while others:
            ends = [
                (_gap_m(line[-1], p[end]), i, end) for i, p in enumerate(others) for end in (0, -1)
            ]
            gap_m, index, end = min(ends, key=lambda found: found[0])
            if gap_m > _JOINED_M:
                break
            line += others.pop(index)[:: -1 if end else 1][1:]
        line.reverse()
    if others:
        raise _Unreadable(
            f"holds {len(parts):,} lines that do not join end to end; name each line after its "
            'pipe, or choose one with route = { file = "...", line = "NAME" }'
        )
    return line


def _gap_m(point: _Point, other: _Point) -> float:
    if "lon" not in point:
        return abs(point["chainage_m"] - other["chainage_m"])
    east_m, north_m = MEAN_DEGREE_M * math.cos(math.radians(point["lat"])), MEAN_DEGREE_M
    return math.hypot(
        (point["lon"] - other["lon"]) * east_m, (point["lat"] - other["lat"]) * north_m
    )
