"""Open a Parquet, CSV, TSV or Excel file as a table of times and readings."""

from leakflow.storage.readers.content import SUFFIXES
from leakflow.storage.readers.opening import open_table
from leakflow.storage.readers.problems import AmbiguousFile, reading
from leakflow.storage.readers.sniffing import sniff_columns, sniff_table
from leakflow.storage.readers.table import Table

__all__ = [
    "SUFFIXES",
    "AmbiguousFile",
    "Table",
    "open_table",
    "reading",
    "sniff_columns",
    "sniff_table",
]
