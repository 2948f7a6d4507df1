"""Read a valve test's pressure trace."""

import hashlib
from pathlib import Path

import polars as pl

from leakflow.schemas.errors import TraceError


def read_trace(path: Path) -> pl.DataFrame:
    """Return all columns as the file has them."""
    try:
        with path.open("rb") as file:  # given a path, Polars would take it for a glob
            return pl.read_parquet(file)
    except (pl.exceptions.PolarsError, OSError) as error:
        reason = str(error).partition("\n")[0]
        raise TraceError(f"{path}: cannot be read ({reason}); export it as Parquet") from None


def trace_digest(path: Path) -> str:
    """Return a digest of the file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:24]
