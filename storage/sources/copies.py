"""A bounded cache of local copies of the parts that are not local files."""

import hashlib
import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import IO

from leakflow.schemas.errors import ArchiveError

CACHE_BYTES = 2_000_000_000


def local_copy(name: str, stamp: str, write: Callable[[IO[bytes]], object]) -> Path:
    """Return the copy of a part with this stamp. `write` makes it if there is none."""
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    folder = Path(home, "leakflow", "archive")
    digest = hashlib.sha256(f"{name} {stamp}".encode()).hexdigest()[:32]
    path, draft = folder / (digest + PurePosixPath(name).suffix[:12]), folder / uuid.uuid4().hex
    with suppress(OSError):
        if _is_whole(path, stamp):
            return path
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft.touch()
    except OSError as error:
        raise ArchiveError(
            f"{folder}: copies of the archive cannot be kept here ({error.strerror}); "
            "set XDG_CACHE_HOME to a folder that can be written"
        ) from None
    try:
        with draft.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        _make_room(draft)
        return draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _is_whole(path: Path, stamp: str) -> bool:
    """Whether a copy is complete.

    An S3 object's stamp starts with its size. All other copies are Parquet, which ends in PAR1.
    """
    if (size := stamp.partition("-")[0]).isdigit():
        return path.stat().st_size == int(size)
    with path.open("rb") as file:
        file.seek(-4, os.SEEK_END)
        return file.read() == b"PAR1"


def _make_room(new: Path) -> None:
    """Remove the copies fetched longest ago, until the new one fits."""
    copies, used_bytes = [], new.stat().st_size
    # Other processes make room too, and Windows keeps a copy that one of them is reading.
    for path in new.parent.iterdir():
        with suppress(FileNotFoundError, PermissionError):
            if path != new:
                copies.append((path, path.stat()))
    for path, status in sorted(copies, key=lambda copy: -copy[1].st_mtime):
        used_bytes += status.st_size
        if used_bytes > CACHE_BYTES:
            with suppress(FileNotFoundError, PermissionError):
                path.unlink()
