"""An archive's objects on S3: listed once, and copied to a local cache for the readers."""

import re
import shutil
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from leakflow.storage import s3
from leakflow.storage.files import S3_SCHEME
from leakflow.storage.readers.partitions import keys_in
from leakflow.storage.retrying import retried
from leakflow.storage.sources.copies import local_copy
from leakflow.storage.sources.file_source import (
    DELTA,
    HUDI,
    ICEBERG,
    FileSource,
    folder_of,
    matches,
)
from leakflow.storage.sources.protocol import Listing

_MARK = re.compile(r"(.*?/)(_delta_log/|\.hoodie/|metadata/(?=[^/]*\.metadata\.json))")
_FORMATS = {"_delta_log/": DELTA, ".hoodie/": HUDI, "metadata/": ICEBERG}
_INSIDE_A_TABLE = re.compile(r"(?<=/)(data/)?([^/]*=[^/]*/)*$")  # Iceberg's files are under data/


@dataclass(frozen=True)
class S3Objects(FileSource):
    """Names are whole URLs."""

    _tables: dict[str, str] = field(default_factory=dict)  # that the last listing showed

    @property
    def _prefix(self) -> str:
        bucket, wanted = s3.split_url(self.pattern)
        return f"{S3_SCHEME}{bucket}/" + re.split(r"[*?\[]", wanted)[0]

    def matching(self, listing: Listing) -> tuple[dict[str, str], str | None]:
        stamps = self._stamps(self._prefix, listing.others)
        self._tables.clear()
        self._tables.update(_tables_among(stamps))
        if self.pattern in stamps:
            return {self.pattern: stamps[self.pattern]}, None
        folder = self.pattern.rstrip("/") + "/"
        if inside := {url: stamp for url, stamp in stamps.items() if url.startswith(folder)}:
            return inside, folder + "**/*"
        parts = self.pattern.split("/")
        return {url: s for url, s in stamps.items() if matches(url.split("/"), parts)}, self.pattern

    def _stamps(self, prefix: str, others: list[str]) -> dict[str, str]:
        """List the objects under a prefix, but not those in other sites' or tags' partitions.

        Folders are listed one level at a time only while their keys are those that the sensors
        name. Below that, one request gives a thousand objects from any number of folders.
        """
        top = f"{S3_SCHEME}{s3.split_url(prefix)[0]}/"
        if any(self.selection.sensors):
            folders = [
                top + e["Prefix"] for e in s3.listing(prefix, "CommonPrefixes", Delimiter="/")
            ]
            is_ours = [self.selection.is_of_the_site(keys_in(folder)) for folder in folders]
            if len(folders) == 1 or not all(is_ours):
                stamps = _stamps_of(top, s3.listing(prefix, Delimiter="/"))
                for folder in folders:
                    if self.selection.may_hold(keys_in(folder), others):
                        stamps |= self._stamps(folder, others)
                return stamps
        return _stamps_of(top, s3.listing(prefix))

    def first_bytes(self, name: str) -> bytes:
        bucket, key = s3.split_url(name)

        def attempt() -> bytes:
            with s3.as_os_error(name):
                answer = s3.client().get_object(Bucket=bucket, Key=key, Range="bytes=0-3")
                return bytes(answer["Body"].read(4))

        return retried(attempt)

    def table_formats(self, names: Iterable[str]) -> dict[str, str]:
        names, found = [*names], dict(self._tables)
        # A path may point inside a table, whose marks the listing then did not reach.
        is_folder = any(name.startswith(self._prefix + "/") for name in names[:1])
        root = _INSIDE_A_TABLE.sub("", folder_of(self._prefix + "/" * is_folder), count=1)
        if names and not found and not root.startswith(self._prefix):
            top = f"{S3_SCHEME}{s3.split_url(root)[0]}/"
            for mark in _FORMATS:
                with suppress(PermissionError):  # the keys may be for the path alone
                    found |= _tables_among(_stamps_of(top, s3.listing(root + mark)))
        return {
            root: kind for root, kind in found.items() if any(n.startswith(root) for n in names)
        }

    def fetch(self, name: str, stamp: str) -> Path:
        """Return a local copy of the object as it was listed. A Delta file's stamp has no ETag."""
        (bucket, key), etag = s3.split_url(name), stamp.partition("-")[2]

        def download(file: IO[bytes]) -> None:
            with s3.as_os_error(name):
                answer = s3.client().get_object(Bucket=bucket, Key=key)
                if etag and answer["ETag"].strip('"') != etag:
                    answer["Body"].close()
                    raise OSError("it was replaced during the run")
                shutil.copyfileobj(answer["Body"], file)

        return local_copy(name, stamp, download)

    def place(self, name: str) -> str:
        return name


def _stamps_of(top: str, entries: Iterable[dict[str, Any]]) -> dict[str, str]:
    return {
        top + entry["Key"]: "-".join([str(entry["Size"]), entry["ETag"].strip('"')])
        for entry in entries
        if not entry["Key"].endswith("/")
    }


def _tables_among(urls: Iterable[str]) -> dict[str, str]:
    """Return the tables' folders. One that is also a Delta table is read through its log."""
    marks = {found.groups() for url in urls if (found := _MARK.match(url))}
    ordered = sorted(marks, key=lambda found: _FORMATS[found[1]] == DELTA)
    return {root: _FORMATS[mark] for root, mark in ordered}
