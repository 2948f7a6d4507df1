"""Sensors that are not simply the column of their name: `column`, `file` and `where`."""

from collections.abc import Mapping
from datetime import datetime
from fnmatch import fnmatchcase
from pathlib import PurePath

import polars as pl

from leakflow.schemas.site import Sensor, Site
from leakflow.storage.readers.table import Table, named


def sensors_in(site: Site, file: str) -> dict[str, Sensor]:
    """Return the sensors that a file may hold. A `file` glob matches the end of its path."""
    parts = PurePath(file.casefold()).parts
    endings = ["/".join(parts[first:]) for first in range(len(parts))]
    return {
        name: sensor
        for name, sensor in site.sensors.items()
        if sensor.file is None or any(fnmatchcase(end, sensor.file.casefold()) for end in endings)
    }


def rows_where(values: Mapping[str, str | int]) -> pl.Expr:
    """Return whether a row's text columns hold these values, whatever their letter case."""
    tests = (named(key).str.to_lowercase() == str(value).lower() for key, value in values.items())
    return pl.all_horizontal(True, *tests)


def columns_of_sensors(
    table: Table,
    names: list[str],
    held: Mapping[str, Sensor],
    start: datetime | None = None,
    end: datetime | None = None,
) -> pl.LazyFrame:
    """Return the time and these sensors' readings, from a table that may hold some of them."""
    own = {name: held[name] for name in names if name in held}
    if len(own) == len(names) and not any(sensor.source for sensor in own.values()):
        return table.rows(names, start, end)
    needed = {key for name, sensor in own.items() for key in (*sensor.columns(name), *sensor.where)}
    readings = {
        name: pl.when(rows_where(sensor.where)).then(
            pl.coalesce(map(named, sensor.columns(name)[::-1]))
        )
        for name, sensor in own.items()
    }
    columns = (readings.get(name, pl.lit(None, pl.Float64)).alias(name) for name in names)
    return table.rows(sorted(needed), start, end).select(pl.first(), *columns)
