"""Write a simulated archive."""

from datetime import date
from pathlib import Path

import polars as pl


def write_day(folder: Path, day: date, frame: pl.DataFrame) -> None:
    """Write one day's rows as `<day>.parquet`."""
    folder.mkdir(parents=True, exist_ok=True)
    frame.write_parquet(folder / f"{day}.parquet")
