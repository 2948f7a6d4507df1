"""A file's bytes, or those of each file that it packs."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

from leakflow.schemas.errors import ArchiveError
from leakflow.storage.readers import problems
from leakflow.storage.readers.problems import check_limit, reading

PARQUET, WORKBOOK, TEXT = "Parquet", "a workbook", "text"
_FORMS = {".parquet": PARQUET, ".pq": PARQUET, ".xlsx": WORKBOOK, ".xlsm": WORKBOOK}
_PLAIN = (*_FORMS, ".csv", ".tsv", ".txt", ".dat", ".lvm")
_PACKED = (".gz", ".bz2", ".xz", ".zip")
SUFFIXES = (*_PLAIN, *_PACKED)
HIDDEN = (".", "_", "~$")
_STREAMS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zX": lzma.open,
}
_ZIP = b"PK\x03\x04"
_OFFICE_PARTS = {"[Content_Types].xml", "content.xml"}
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    RuntimeError,
    NotImplementedError,
)
_MOST_MEMBERS = 2000


@dataclass(frozen=True)
class Content:
    """One table's file. `path` names it in messages, and `name` is its name in the archive."""

    path: Path
    name: PurePosixPath
    unpacked: bytes | None = None  # None if it is at `path`

    def open(self) -> IO[bytes]:
        return self.path.open("rb") if self.unpacked is None else io.BytesIO(self.unpacked)

    def read(self, count: int = -1) -> bytes:
        with self.open() as file:
            return file.read(count)

    @property
    def size(self) -> int:
        return self.path.stat().st_size if self.unpacked is None else len(self.unpacked)

    @property
    def form(self) -> str:
        """The form that its first bytes show, or else its suffix."""
        start = self.read(4)
        if start == b"\xd0\xcf\x11\xe0":
            raise ArchiveError(
                f"{self.path}: an old or password-protected workbook; save it as plain xlsx"
            )
        marked = {b"PAR1": PARQUET, _ZIP: WORKBOOK}.get(start)
        return marked or _FORMS.get(self.name.suffix.lower(), TEXT)


def contents_of(path: Path, name: str | None, unread: list[str]) -> Iterator[Content]:
    """Yield the file, or what it packs. `unread` is told of packed files of other kinds."""
    whole = Content(path, PurePosixPath(name or path.as_posix()))
    with reading(path, "a file"):
        start = whole.read(4)
    with reading(path, "a compressed file", *_DAMAGE):
        if opener := next((o for mark, o in _STREAMS.items() if start.startswith(mark)), None):
            is_marked = whole.name.suffix.lower() in _PACKED
            with opener(path) as file:
                data = _within_limit(path, file, 0)
            yield Content(path, whole.name.with_suffix("") if is_marked else whole.name, data)
        elif start == _ZIP and whole.name.suffix.lower() not in _FORMS:
            yield from _members(whole, unread)
        else:
            yield whole


def _members(whole: Content, unread: list[str]) -> Iterator[Content]:
    with zipfile.ZipFile(whole.path) as packed:
        if _OFFICE_PARTS & {*packed.namelist()}:
            yield whole
            return
        check_limit(whole.path, len(packed.infolist()), _MOST_MEMBERS, "packed files")
        used = 0
        for member in sorted(packed.infolist(), key=lambda member: member.filename):
            own = PurePosixPath(member.filename.lstrip("/"))
            if member.is_dir() or any(part.startswith((".", "__")) for part in own.parts):
                continue
            if own.suffix.lower() not in _PLAIN:
                unread.append(f"its file '{own}', which is of another kind")
                continue
            with packed.open(member) as file:
                data = _within_limit(whole.path, file, used)
            used += len(data)
            yield Content(whole.path / own, whole.name.with_suffix("") / own, data)


def _within_limit(path: Path, file: IO[bytes], used: int) -> bytes:
    """Unpack a file, and stop at the size limit. A packed file may state a false size."""
    parts, most = [], problems.MOST_TEXT_BYTES
    while part := file.read(1 << 24):
        if (used := used + len(part)) > most:
            raise ArchiveError(
                f"{path}: over {most:,} bytes when unpacked, which is the limit; "
                "export fewer days or sensors to each file"
            )
        parts.append(part)
    return b"".join(parts)
