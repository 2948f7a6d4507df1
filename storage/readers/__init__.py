"""Open a Parquet, CSV, TSV or Excel file as a table of times and readings."""

from leakflow.storage.readers.table import SUFFIXES, AmbiguousFile, Table, open_table, sniff_table

__all__ = ["SUFFIXES", "AmbiguousFile", "Table", "open_table", "sniff_table"]
