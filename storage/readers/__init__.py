"""Open a Parquet, CSV, TSV or Excel file as a table of times and readings.

A file passes through these modules in order:

1. `content` unpacks it, and recognises its format.
2. `text`, `workbook` or `parquet` gives its cells as a `grid`, in which `header` finds the names.
3. `layout` decides which columns hold the times, the readings and their qualities.
4. `cells` and `parsing` read those columns, with `clock`, `dates`, `zones`, `numbers` and
   `quality`. The plain columns of a Parquet file skip this step, and stay in the file.
5. `table` holds the result.

`opening` runs these steps for the columns that a site file names. `sniffing` guesses the columns.
"""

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
