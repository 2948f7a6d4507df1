"""What every kind of archive offers.

A source divides its archive into parts: a file, an object, or one day of a database's table. It
lists them with a stamp each, and fetches one as a local file. The readers do the rest, so times,
numbers and qualities mean the same in every kind of archive.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from leakflow.storage.readers.partitions import Keys


@dataclass
class Listing:
    """The parts that may hold a site's readings. If two have a reading, the later part counts."""

    stamps: dict[str, str] = field(default_factory=dict)  # by name; it changes when the part does
    keys: dict[str, Keys] = field(default_factory=dict)  # of parts whose names do not show them
    skipped: list[str] = field(default_factory=list)  # files that may hold readings, and are unread
    others: list[str] = field(default_factory=list)  # columns, tags and partitions not asked for
    notes: list[str] = field(default_factory=list)  # sentences for the user


class Source(Protocol):
    """An archive. It is sent to worker processes, so it holds no connection and no secret."""

    def listing(self, known: Mapping[str, str]) -> Listing:
        """Return the parts as they are now. `known` has the stamps that the last run saw."""

    def fetch(self, name: str, stamp: str) -> Path:
        """Return a local file with a part's rows. The caller retries after an OSError."""

    def place(self, name: str) -> str:
        """Return what messages call a part."""
