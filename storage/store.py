"""The result store. docs/tables.md describes its layout.

A site's files are named by their content and never change. Its manifest lists the current ones,
so replacing the manifest publishes all tables at once. The Hive folders are copies made after.
This module is on the path of `leakflow show`, and imports little.
"""

import hashlib
import io
import json
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote

import polars as pl

from leakflow.schemas.errors import InputError, StoreError
from leakflow.storage.files import S3_SCHEME, Files, LocalFiles, unchecked

FORMAT_VERSION = 2
_MARKER = "leakflow-store.json"
_FORMAT = json.dumps({"format_version": FORMAT_VERSION}).encode()
_SCRATCH = "_scratch"
_LOSS_NOTE = "loss-noted"  # among a site's files, from a failed read until the next commit

_tokens: dict[tuple[int, Path | str, str], str] = {}  # of held locks, by thread, store and site
_REMAKE = "restore it, or delete it and run a backfill"  # for a file that a run can make again


def _files_at(root: Path | str, scratch: str) -> Files:
    if isinstance(root, Path):
        return LocalFiles(root, scratch)
    from leakflow.storage.s3_files import S3Files

    return S3Files(root)


def _parse(content: bytes, damaged: StoreError) -> dict[str, Any]:
    try:
        return dict(json.loads(content))
    except (ValueError, TypeError):
        raise damaged from None


def _encoded(document: Mapping[str, Any]) -> bytes:
    return json.dumps(document, ensure_ascii=False).encode()  # indenting is far slower


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


@dataclass(frozen=True)
class Store:
    """The results of any number of sites."""

    root: Path | str  # a folder, or an S3 address

    @classmethod
    def at(cls, location: str | os.PathLike[str]) -> "Store":
        """Return the store in a folder, or under s3://BUCKET/PREFIX."""
        location = os.fspath(location)
        if location.startswith(S3_SCHEME):
            from leakflow.storage.s3 import split_url

            split_url(location)
            return cls(location.rstrip("/"))
        if "://" in location:
            scheme = location.partition("://")[0]
            raise InputError(f"--out {scheme}://...: give a local folder or s3://BUCKET/PREFIX")
        return cls(Path(location))

    @property
    def _files(self) -> Files:
        return _files_at(self.root, _SCRATCH)

    def check(self) -> int:
        """Return the store's format, or 0 if there is no store; refuse a later release's."""
        if (content := self._files.read(_MARKER)) is None:
            return 0
        cure = "restore it, or delete it and run again"
        marker = _parse(content, StoreError(f"{self.root}/{_MARKER}: damaged; {cure}"))
        version = marker.get("format_version")
        if not isinstance(version, int) or version > FORMAT_VERSION:
            raise StoreError(
                f"{self.root}: the store has format {version}, and this leakflow reads up to "
                f"{FORMAT_VERSION}; upgrade leakflow, or choose another --out"
            )
        return version

    def create(self) -> None:
        """Make the store, unless it exists."""
        if self.check():
            self._files.try_locking()
        else:
            try:
                self._files.try_locking()
                self._files.create(_MARKER, _FORMAT)
            except OSError as error:
                if not self.check():
                    cure = "put that right, or choose another --out"
                    raise StoreError(f"{self.root}: {error.strerror}; {cure}") from None
            self.check()  # another release may have been first
        self._files.remove([f"{_SCRATCH}/{name}" for name in self._files.names(_SCRATCH)])

    def site(self, name: str) -> "SiteStore":
        """Return one site's part. Any name is safe: it is percent-encoded.

        Taken under the site's lock, it can publish from any process, until that lock is lost.
        """
        partition = "site=" + quote(name, safe="")
        token = _tokens.get((threading.get_ident(), self.root, partition))
        return SiteStore(self.root, partition, token)

    def require(self) -> None:
        """Raise InputError unless the store exists."""
        if not self.check():
            raise InputError(f"{self.root}: no results here; give the --out of an earlier run")

    def write_file(self, key: str, content: bytes) -> None:
        """Replace a file that is derived from the results, such as a page of the report."""
        _files_at(self.root, "_drafts").write(key, content)

    def read_table(self, table: str) -> pl.DataFrame:
        """Return a table as it was last published, for all sites."""
        self.require()
        # A manifest is written before its copies, so a copy that is listed first must have one.
        copied = {name for name in self._files.folders(table) if name.startswith("site=")}
        parts = {site.partition: site.read_table(table) for site in self.sites()}
        for partition in sorted(name for name in copied if parts.get(name) is None):
            SiteStore(self.root, partition).require_manifest(table)
        found = [part for part in parts.values() if part is not None]
        return pl.concat(found, how="diagonal_relaxed") if found else pl.DataFrame()

    def sites(self, or_in_table: str | None = None) -> list["SiteStore"]:
        """Return the parts of all sites that a run has touched, or that have a copy of a table."""
        copied = self._files.folders(or_in_table) if or_in_table else ()
        names = sorted({*self._files.folders("_sites"), *copied})
        return [SiteStore(self.root, name) for name in names if name.startswith("site=")]


@dataclass(frozen=True)
class SiteStore:
    """One site's manifest, files and published copies."""

    root: Path | str
    partition: str
    token: str | None = field(default=None, compare=False)  # of the lock it was taken under

    @property
    def folder(self) -> Path | str:
        """Where its manifest is."""
        return self.root / self._key if isinstance(self.root, Path) else f"{self.root}/{self._key}"

    @property
    def _key(self) -> str:
        return f"_sites/{self.partition}"

    @property
    def _files(self) -> Files:
        return _files_at(self.root, f"{self._key}/scratch")

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Wait until no other run writes this site, and keep others out."""
        holder = threading.get_ident(), self.root, self.partition
        Store(self.root).check()
        with self._files.locked(self._key) as token:
            # The run waited for may have been a later release's. Earlier ones must now keep out.
            if 0 < Store(self.root).check() < FORMAT_VERSION:
                self._files.write(_MARKER, _FORMAT)
            _tokens[holder] = token
            try:
                yield
            finally:
                del _tokens[holder]

    def manifest(self) -> dict[str, Any]:
        """Return the manifest; empty before the first run."""
        return self.read_document("manifest")

    def require_manifest(self, table: str) -> None:
        """Raise StoreError if the site has a copy of this table, but its manifest is lost."""
        if self._files.read(self._copy_key(table)) and self.document("manifest") is None:
            raise StoreError(
                f"{self.folder}/manifest.json: missing, although the site has published {table}; "
                "restore it from a backup, or run a backfill of the site. To drop the site "
                f"instead, delete {self.partition} from each table's folder"
            )

    def read_document(self, name: str, cure: str = _REMAKE) -> dict[str, Any]:
        """Return one of the JSON files beside the manifest; empty if there is none."""
        content = self.document(name)
        return {} if content is None else _parse(content, self.damaged(name, cure))

    def document(self, name: str) -> bytes | None:
        """Return such a file unparsed."""
        return self._files.read(f"{self._key}/{name}.json")

    def damaged(self, name: str, cure: str = _REMAKE) -> StoreError:
        """Return the error for such a file that cannot be parsed."""
        return StoreError(f"{self.folder}/{name}.json: damaged; {cure}")

    def write_document(self, name: str, document: Mapping[str, Any]) -> None:
        """Replace one of those files. The caller holds the site's lock."""
        with self._fenced() as check:
            self._files.write(f"{self._key}/{name}.json", _encoded(document), check)

    def put(self, content: bytes, suffix: str) -> str:
        """Store a file, and return its name."""
        name = _digest(content) + suffix
        self._files.write(self._file_key(name), content)
        return name

    def put_frame(self, frame: pl.DataFrame) -> str:
        """Store a frame as Parquet, and return its name."""
        buffer = io.BytesIO()
        # No query can use statistics on nested state, whose many leaves make them bulky.
        is_flat = not any(isinstance(kind, pl.Struct) for kind in frame.dtypes)
        frame.rechunk().write_parquet(buffer, statistics=is_flat)
        return self.put(buffer.getvalue(), ".parquet")

    def has(self, name: str) -> bool:
        """Whether a stored file is still there, and whole."""
        return bool(name) and self._whole(name, self._file_key(name)) is not None

    def get(self, name: str) -> bytes:
        """Return a stored file, after checking it against its name."""
        if (content := self._whole(name, self._file_key(name))) is not None:
            return content
        tables = self.manifest().get("tables", {})
        copies = [self._copy_key(table) for table in tables if tables[table] == name]
        if (content := self._whole(name, *copies)) is not None:
            return content
        with suppress(OSError, StoreError), self._fenced() as check:
            self._files.write(self._file_key(_LOSS_NOTE), b"", check)
        raise StoreError(
            f"{self.folder}/files/{name}: missing or damaged; run again, and it is rebuilt from "
            "the archive (a day whose files have left the archive becomes not assessed)"
        )

    def get_frame(self, *names: str) -> pl.DataFrame:
        """Return a stored frame, or several of the same columns as one."""
        return pl.read_parquet([*map(self.get, names)])

    def lost_among(self, names: set[str], likely_read: set[str]) -> tuple[set[str], bool]:
        """Return those files that are missing or damaged, and whether a run has failed on one.

        One listing shows the missing. Until a run fails, only `likely_read` are read, so that a
        run's cost does not grow with the site's history.
        """
        stored = {*self._files.names(f"{self._key}/files")}
        has_failed = _LOSS_NOTE in stored
        suspects = (names if has_failed else likely_read) & stored
        return names - stored | {name for name in suspects if not self.has(name)}, has_failed

    def read_table(self, table: str) -> pl.DataFrame | None:
        """Return the site's part of a table, if it has published one."""
        failed = []  # a run may publish and sweep between the two reads, any number of times
        while name := self.manifest().get("tables", {}).get(table):
            content = self._whole(name, self._file_key(name), self._copy_key(table))
            if content is not None:
                return pl.read_parquet(io.BytesIO(content))
            failed.append(name)
            if failed[-3:] == [name] * 3:
                raise StoreError(
                    f"{self.folder}/files/{name}: the table {table} is missing or damaged; "
                    "run the command that made it again"
                )
        return None

    def commit(self, manifest: bytes, tables: Mapping[str, str], in_use: Iterable[str]) -> None:
        """Publish the manifest, then bring the Hive copies of its tables into line and tidy up."""
        files, kept = self._files, set(in_use)
        with self._fenced() as check:
            files.write(f"{self._key}/manifest.json", manifest, check)
            for table, name in tables.items():
                own, copy = self._file_key(name), self._copy_key(table)
                if (content := self._whole(name, own)) is not None:
                    files.write(copy, content, check)
                elif (content := self._whole(name, copy)) is not None:
                    files.write(own, content, check)
            for folder in (f"{self._key}/files", f"{self._key}/scratch"):
                unused = {*files.names(folder)} - kept
                files.remove([f"{folder}/{name}" for name in sorted(unused)], check)

    def _fenced(self) -> AbstractContextManager[Callable[[], None]]:
        token = self.token or _tokens.get((threading.get_ident(), self.root, self.partition))
        return self._files.fenced(self._key, token) if token else nullcontext(unchecked)

    def _whole(self, name: str, *keys: str) -> bytes | None:
        """Return the first of these files that has the content that `name` stands for."""
        contents = map(self._files.read, keys)
        return next((c for c in contents if c is not None and name.startswith(_digest(c))), None)

    def _file_key(self, name: str) -> str:
        return f"{self._key}/files/{name}"

    def _copy_key(self, table: str) -> str:
        return f"{table}/{self.partition}/data.parquet"
