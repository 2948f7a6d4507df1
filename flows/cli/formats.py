"""A published table as text."""

import json
from datetime import date
from typing import Any

import polars as pl

from leakflow.flows.runtime.outcome import printable

# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_START = r"^([=+\-@\t\r])"


def as_json(table: pl.DataFrame) -> str:
    """Return one array of objects, with times in ISO 8601."""

    def plain(value: Any) -> str:
        return value.isoformat() if isinstance(value, date) else str(value)

    return json.dumps(table.to_dicts(), default=plain, indent=1)


def as_csv(table: pl.DataFrame) -> str:
    """Return CSV in which no text cell can be taken for a formula."""
    flat = _flat(table).with_columns(pl.col(pl.String).str.replace(_FORMULA_START, "'${1}"))
    return flat.write_csv(datetime_format="%Y-%m-%dT%H:%M:%S%.f%:z").rstrip("\n")


def as_table(table: pl.DataFrame) -> str:
    """Return aligned columns, every row and cell in full."""
    if table.is_empty():
        return "No rows. `leakflow show days` and `show valve_tests` tell what was assessed."

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4g}"
        if hasattr(value, "tzinfo"):
            return f"{value:%Y-%m-%d %H:%M:%S}Z"
        return "-" if value is None else printable(str(value))

    rows = [table.columns, *([cell(value) for value in row] for row in _flat(table).iter_rows())]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _flat(table: pl.DataFrame) -> pl.DataFrame:
    return table.with_columns(pl.selectors.list().cast(pl.List(pl.String)).list.join("; "))
