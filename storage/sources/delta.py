"""Delta tables among an archive's files. Only a table's log says which of its files count.

A folder of a Delta, Iceberg or Hudi table keeps the files that were overwritten or deleted. To read
them with the live ones would mix wrong readings with right ones, and nothing would show it.
"""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import numpy as np
import polars as pl

from leakflow.schemas.errors import ArchiveError, InputError
from leakflow.storage import s3
from leakflow.storage.digests import fingerprint
from leakflow.storage.files import S3_SCHEME
from leakflow.storage.readers import reading
from leakflow.storage.readers.parquet import flattened
from leakflow.storage.readers.partitions import Keys
from leakflow.storage.sources.copies import local_copy
from leakflow.storage.sources.file_source import DELTA, FileSource
from leakflow.storage.sources.protocol import Listing

# Features of the Delta protocol that a reader must understand, and that this one does.
_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("typeWidening", "typeWidening-preview", "variantType", "variantType-preview"),
}
_EDITED = "edited "  # starts the stamp of a file whose rows or names the log changes


@dataclass(frozen=True)
class _LiveFile:
    """A file in a table's newest version."""

    size_bytes: int
    keys: Keys
    names: Mapping[str, str]  # each column's name by its name in the file; empty if they are equal
    kept: pl.Series | None  # false for each deleted row

    @property
    def stamp(self) -> str:
        """A table's files are never written twice, so only the log can change one."""
        if not self.names and self.kept is None:
            return f"{self.size_bytes}-"
        deleted = b"" if self.kept is None else np.flatnonzero(~self.kept.to_numpy()).tobytes()
        return _EDITED + fingerprint(dict(self.names), hashlib.sha256(deleted).hexdigest())


# The edited files that this process has seen, so that fetching each need not read the log again.
_edited: dict[tuple[str, str], _LiveFile] = {}


@dataclass(frozen=True)
class DeltaTables:
    """Local files or S3 objects, of which those in a Delta table are chosen by its log."""

    files: FileSource

    def listing(self, known: Mapping[str, str]) -> Listing:
        """See `Source`. A table's files are listed in the order in which they were written."""
        listing = self.files.listing(known)
        tables = self.files.table_formats(listing.stamps)
        for root, kind in tables.items():
            if kind != DELTA:
                raise InputError(
                    f"{self.place(root)}: an Apache {kind} table, which leakflow cannot read: its "
                    "folder also keeps deleted rows. Export it as Parquet or Delta, or read it "
                    "through a database with archive.url_env"
                )
        if roots := tuple(sorted(tables)):
            listing.stamps = {n: s for n, s in listing.stamps.items() if not n.startswith(roots)}
            listing.skipped = [name for name in listing.skipped if not name.startswith(roots)]
        may_hold = cache(lambda keys: self.files.selection.may_hold(keys, listing.others))
        for root in roots:
            for name, file in self._live_files(root).items():
                if may_hold(file.keys) and self.files.covers(name):
                    listing.stamps[name] = file.stamp
                    listing.keys |= {name: file.keys} if file.keys else {}
        return listing

    def fetch(self, name: str, stamp: str) -> Path:
        """See `Source`. A copy is made without the deleted rows, and with the columns' names."""
        if not stamp.startswith(_EDITED):
            return self.files.fetch(name, stamp)

        def write(copy: IO[bytes]) -> None:
            if (key := (self.place(name), stamp)) not in _edited:
                for root in self.files.table_formats([name]):
                    self._live_files(root)
            if (file := _edited.get(key)) is None:
                raise OSError("the table was changed during the run")
            with reading(Path(self.place(name)), "Parquet"):
                path = self.files.fetch(name, f"{file.size_bytes}-")
                rows = flattened(pl.scan_parquet(path, glob=False, hive_partitioning=False))
                frame = rows.collect()
                if file.names:  # a column that the table has dropped stays in its older files
                    frame = pl.DataFrame(
                        {file.names[c.name]: c for c in frame if c.name in file.names}
                    )
                if file.kept is not None:
                    rest = pl.repeat(True, len(frame) - len(file.kept), eager=True)
                    frame = frame.filter(pl.concat([file.kept, rest]))
            frame.write_parquet(copy)

        return local_copy(self.place(name), stamp, write)

    def place(self, name: str) -> str:
        """See `Source`."""
        return self.files.place(name)

    def _live_files(self, root: str) -> dict[str, _LiveFile]:
        files = {root + path: file for path, file in _read_log(self.place(root)).items()}
        for name, file in files.items():
            if file.names or file.kept is not None:
                _edited[self.place(name), file.stamp] = file
        return files


def _read_log(place: str) -> dict[str, _LiveFile]:
    """Return the live files by their paths within the table, the oldest first."""
    try:
        from deltalake import DeltaTable
        from deltalake.exceptions import DeltaError
    except ImportError:
        raise InputError(
            f"{place}: a Delta table, which must be read through its log; install leakflow[delta]"
        ) from None
    is_on_s3 = place.startswith(S3_SCHEME)
    try:
        if is_on_s3:
            table = DeltaTable(place, storage_options=s3.options_for_delta())
        else:
            table = DeltaTable(Path(place).absolute())
        features = {*(table.protocol().reader_features or ())}
        if unknown := sorted(features - _FEATURES):
            raise InputError(
                f"{place}: the Delta table uses {', '.join(unknown)}, which leakflow cannot read; "
                "export the readings to a table without that feature"
            )
        if not table.file_uris():
            return {}
        actions = pl.DataFrame(table.get_add_actions(flatten=False))
        kept = {}
        if "deletionVectors" in features:
            uris, masks = pl.DataFrame(table.deletion_vectors())
            kept = {unquote(uri).rpartition("/")[2]: masks[row] for row, uri in enumerate(uris)}
        is_mapped = table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none"
        names = dict(_mapped_names(json.loads(table.schema().to_json()))) if is_mapped else {}
    except (DeltaError, OSError, ValueError, pl.exceptions.PanicException) as error:
        # As elsewhere, the text of an error from S3 is not shown, because it can quote keys.
        reason = type(error).__name__ if is_on_s3 else " ".join(str(error).split())[:200]
        raise ArchiveError(
            f"{place}: the Delta table's log cannot be read ({reason}); "
            "restore its folder _delta_log, or run again"
        ) from None
    files = {}
    columns = {"path", "size_bytes", "partition"} & {*actions.columns}
    for action in actions.sort("modification_time", "path").select(*columns).iter_rows(named=True):
        if re.match(r"/|\w+:/", path := unquote(action["path"])):
            raise InputError(
                f"{place}: the Delta table's files are in another folder, as in a shallow clone; "
                "give that table as archive.path"
            )
        partition = (action.get("partition") or {}).items()
        keys = tuple((key, None if value is None else str(value)) for key, value in partition)
        mask = kept.get(path.rpartition("/")[2])
        files[path] = _LiveFile(action["size_bytes"], keys, names, mask)
    return files


def _mapped_names(struct: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield each column's name in the files and in the table. A struct's fields are columns."""
    for field in struct["fields"]:
        stored, name = field["metadata"]["delta.columnMapping.physicalName"], field["name"]
        if isinstance(field["type"], dict) and field["type"]["type"] == "struct":
            yield from ((f"{stored}.{a}", f"{name}.{b}") for a, b in _mapped_names(field["type"]))
        else:
            yield stored, name
