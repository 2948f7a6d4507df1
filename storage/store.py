"""The result store. docs/tables.md describes its layout.

A site's files are named by their content and never change. Its manifest lists the current ones,
so replacing the manifest publishes all tables at once. The Hive folders are copies made after.
This module is on the path of `leakflow show`, and imports little.
"""

import hashlib
import io
import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import polars as pl

from leakflow.schemas.errors import InputError, StoreError
from leakflow.storage.files import write_atomically

FORMAT_VERSION = 1
_MARKER = "leakflow-store.json"
_READ_ATTEMPTS = 3


def _read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError):
        raise StoreError(f"{path}: damaged; restore it, or delete it and run a backfill") from None


@dataclass(frozen=True)
class Store:
    """The results of any number of sites."""

    root: Path

    @classmethod
    def at(cls, location: str) -> "Store":
        """Return the store in a folder."""
        if "://" in location:
            raise InputError(f"--out {location}: the store must be a local folder")
        return cls(Path(location))

    def check(self) -> bool:
        """Return whether the store exists; refuse one that a later release wrote."""
        if not (marker := self.root / _MARKER).is_file():
            return False
        version = _read_json(marker).get("format_version")
        if not isinstance(version, int) or version > FORMAT_VERSION:
            raise StoreError(
                f"{self.root}: the store has format {version}, and this leakflow reads up to "
                f"{FORMAT_VERSION}; upgrade leakflow, or choose another --out"
            )
        return True

    def create(self) -> None:
        """Make the store, unless it exists."""
        if not self.check():
            content = json.dumps({"format_version": FORMAT_VERSION}).encode()
            try:
                write_atomically(self.root / _MARKER, content, self.root / "_scratch")
            except OSError as error:
                raise StoreError(f"{self.root}: {error.strerror}; choose another --out") from None

    def site(self, name: str) -> "SiteStore":
        """Return one site's part. Any name is safe: it is percent-encoded."""
        return SiteStore(self.root, "site=" + quote(name, safe=""))

    def sites(self) -> list["SiteStore"]:
        """Return the parts of all sites that have published."""
        manifests = sorted((self.root / "_sites").glob("site=*/manifest.json"))
        return [SiteStore(self.root, manifest.parent.name) for manifest in manifests]

    def read_table(self, table: str) -> pl.DataFrame:
        """Return a table as it was last published, for all sites."""
        if not self.check():
            raise InputError(f"{self.root}: no results here; give the --out of an earlier run")
        parts = [part for site in self.sites() if (part := site.read_table(table)) is not None]
        return pl.concat(parts, how="diagonal_relaxed") if parts else pl.DataFrame()


@dataclass(frozen=True)
class SiteStore:
    """One site's manifest, files and published copies."""

    root: Path
    partition: str

    @property
    def folder(self) -> Path:
        """Where its manifest is."""
        return self.root / "_sites" / self.partition

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Wait until no other run writes this site, and keep others out."""
        from filelock import FileLock

        self.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self.folder / "lock"):
            yield

    def manifest(self) -> dict[str, Any]:
        """Return the manifest; empty before the first run."""
        return self.read_document("manifest")

    def read_document(self, name: str) -> dict[str, Any]:
        """Return one of the JSON files beside the manifest; empty if there is none."""
        path = self.folder / f"{name}.json"
        return _read_json(path) if path.is_file() else {}

    def write_document(self, name: str, document: Mapping[str, Any]) -> None:
        """Replace one of those files. The caller holds the site's lock."""
        content = json.dumps(document, indent=1, ensure_ascii=False).encode()
        self._replace(self.folder / f"{name}.json", content)

    def put(self, content: bytes, suffix: str) -> str:
        """Store a file, and return its name."""
        name = hashlib.sha256(content).hexdigest()[:32] + suffix
        self._replace(self.folder / "files" / name, content)
        return name

    def put_frame(self, frame: pl.DataFrame) -> str:
        """Store a frame as Parquet, and return its name."""
        buffer = io.BytesIO()
        frame.rechunk().write_parquet(buffer)
        return self.put(buffer.getvalue(), ".parquet")

    def has(self, name: str) -> bool:
        """Whether a stored file is still there."""
        return (self.folder / "files" / name).is_file()

    def get(self, name: str) -> bytes:
        """Return a stored file, after checking it against its name."""
        path = self.folder / "files" / name
        content = path.read_bytes() if path.is_file() else b""
        if not name.startswith(hashlib.sha256(content).hexdigest()[:32]):
            raise StoreError(f"{path}: missing or damaged; run a backfill with --force")
        return content

    def get_frame(self, name: str) -> pl.DataFrame:
        """Return a stored frame."""
        return pl.read_parquet(io.BytesIO(self.get(name)))

    def read_table(self, table: str) -> pl.DataFrame | None:
        """Return the site's part of a table, if it has published one."""
        for attempt in range(_READ_ATTEMPTS):
            name = self.manifest().get("tables", {}).get(table)
            try:
                return self.get_frame(name) if name else None
            except (StoreError, FileNotFoundError):  # a run may have just published and swept
                if attempt == _READ_ATTEMPTS - 1:
                    raise
        return None

    def commit(self, manifest: Mapping[str, Any], in_use: Iterable[str]) -> None:
        """Publish the manifest's tables, then bring the Hive copies into line and tidy up."""
        self.write_document("manifest", manifest)
        for table, name in manifest["tables"].items():
            self._replace(self.root / table / self.partition / "data.parquet", self.get(name))
        kept = set(in_use)
        for path in [*self.folder.glob("files/*"), *self.folder.glob("scratch/*")]:
            if path.name not in kept:
                path.unlink(missing_ok=True)

    def _replace(self, path: Path, content: bytes) -> None:
        if not path.is_file() or path.read_bytes() != content:
            write_atomically(path, content, self.folder / "scratch")
