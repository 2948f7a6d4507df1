"""What local files and S3 objects share: which of the names that match a path are read."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path, PurePath

from leakflow.storage.readers import SUFFIXES
from leakflow.storage.readers.content import HIDDEN
from leakflow.storage.readers.partitions import keys_in
from leakflow.storage.sources.protocol import Listing
from leakflow.storage.sources.selection import Selection

DELTA, ICEBERG, HUDI = "Delta", "Iceberg", "Hudi"

_MAY_BE_HIDDEN = re.compile(r"[/\\][._~]")
_NEVER_READINGS = (".toml", ".md", ".crc", ".lock", ".tmp", ".part")
# Hive, Trino and Athena give Parquet files no suffix, or end them in a counter or a codec's name.
_NO_SUFFIX = re.compile(r"|\.(c?\d.*|parq|snappy|zstd|gzip|lz4)")


@dataclass(frozen=True)
class FileSource(ABC):
    """The files that a glob, a folder or a file's name stands for."""

    pattern: str
    selection: Selection

    @abstractmethod
    def matching(self, listing: Listing) -> tuple[dict[str, str], str | None]:
        """Return the stamps of all that match, and the glob; None if the path names one file."""

    @abstractmethod
    def first_bytes(self, name: str) -> bytes:
        """Return a file's first four bytes."""

    @abstractmethod
    def table_formats(self, names: Iterable[str]) -> dict[str, str]:
        """Return the folders above these files that are a Delta, Iceberg or Hudi table."""

    @abstractmethod
    def fetch(self, name: str, stamp: str) -> Path:
        """See `Source`."""

    @abstractmethod
    def place(self, name: str) -> str:
        """See `Source`."""

    def listing(self, known: Mapping[str, str]) -> Listing:
        """See `Source`. Files in partitions that the site does not need are left out."""
        stamps, search = self.matching(listing := Listing())
        if search is None:
            return Listing(stamps)
        is_needed = {
            folder: self.selection.may_hold(keys_in(folder), listing.others)
            for folder in dict.fromkeys(folder_of(name) for name in stamps if "=" in name)
        }
        if not all(is_needed.values()):
            stamps = {n: stamp for n, stamp in stamps.items() if is_needed.get(folder_of(n), True)}

        def is_parquet(name: str) -> bool:
            if not _NO_SUFFIX.fullmatch(PurePath(name).suffix) or stamps[name].startswith("0-"):
                return False
            return known.get(name) == stamps[name] or self.first_bytes(name) == b"PAR1"

        names = _visible(stamps, search)
        if search.endswith("*"):  # the glob names no kind of file
            names = [name for name in names if name.lower().endswith(SUFFIXES) or is_parquet(name)]
        listing.stamps = {name: stamps[name] for name in names}
        listing.skipped = _worth_naming([*listing.skipped, *stamps], names)
        return listing

    def covers(self, name: str) -> bool:
        """Return whether the path stands for a file of this name, were there one."""
        parts, pattern = PurePath(name).parts, PurePath(self.pattern).parts
        return parts[: len(pattern)] == pattern or matches(parts, pattern)


def folder_of(name: str) -> str:
    """Return a name up to and with its last separator. It is empty for the site file's folder."""
    return name[: max(name.rfind("/"), name.rfind("\\")) + 1]


def folders_above(names: Iterable[str]) -> set[str]:
    """Return the folders that hold these files, and all the folders that their names lead through.

    >>> sorted(folders_above(["a/b/c.csv"]))
    ['', 'a/', 'a/b/']
    """
    found: set[str] = set()
    for folder in map(folder_of, names):
        while folder not in found:
            found.add(folder)
            folder = folder_of(folder[:-1])
    return found


def matches(parts: Sequence[str], pattern: Sequence[str]) -> bool:
    """Return whether a name matches a glob. Both are split into their folders."""
    if not parts or not pattern:
        return not parts and not pattern
    if pattern[0] == "**":
        rest = pattern[1:] or ["*"]
        return any(matches(parts[skipped:], rest) for skipped in range(len(parts)))
    return fnmatchcase(parts[0], pattern[0]) and matches(parts[1:], pattern[1:])


def _visible(names: Iterable[str], search: str) -> list[str]:
    """Leave out hidden files. As in Spark, a partition such as `_field=flow` is not hidden."""
    literal = len(PurePath(search.partition("*")[0] + "x").parts) - 1

    def is_hidden(name: str) -> bool:
        parts = PurePath(name).parts[literal:]
        return any(p.startswith(HIDDEN) and not (p[0] == "_" and "=" in p) for p in parts)

    return sorted(n for n in names if not (_MAY_BE_HIDDEN.search("/" + n) and is_hidden(n)))


def _worth_naming(names: Iterable[str], read: Iterable[str]) -> list[str]:
    return sorted(
        name
        for name in {*names} - {*read}
        if (path := PurePath(name)).suffix.lower() not in _NEVER_READINGS
        and not path.name.startswith((".", "~$"))
        and (path.suffix or not path.name.startswith("_"))  # Spark's _SUCCESS
    )
