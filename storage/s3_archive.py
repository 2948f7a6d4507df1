"""An archive's objects on S3: listed once, and fetched to a bounded cache for the readers."""

import hashlib
import os
import re
import shutil
import uuid
from collections.abc import Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath

from leakflow.storage import s3
from leakflow.storage.files import S3_SCHEME

CACHE_BYTES = 2_000_000_000


def list_objects(pattern: str) -> tuple[dict[str, str], str]:
    """Return the stamps of what an object's name, a folder or a glob matches, and its glob."""
    bucket, wanted = s3.split_url(pattern)
    top = f"{S3_SCHEME}{bucket}/"
    entries = s3.listing(top + re.split(r"[*?\[]", wanted)[0])
    stamps = {top + e["Key"]: "-".join([str(e["Size"]), e["ETag"].strip('"')]) for e in entries}
    stamps = {url: stamp for url, stamp in stamps.items() if not url.endswith("/")}
    if pattern in stamps:
        return {pattern: stamps[pattern]}, pattern
    folder = pattern.rstrip("/") + "/"
    if inside := {url: stamp for url, stamp in stamps.items() if url.startswith(folder)}:
        return inside, folder + "**/*"
    parts = pattern.split("/")
    return {url: s for url, s in stamps.items() if _matches(url.split("/"), parts)}, pattern


def _matches(parts: Sequence[str], pattern: Sequence[str]) -> bool:
    if not parts or not pattern:
        return not parts and not pattern
    if pattern[0] == "**":
        rest = pattern[1:] or ["*"]
        return any(_matches(parts[skipped:], rest) for skipped in range(len(parts)))
    return fnmatchcase(parts[0], pattern[0]) and _matches(parts[1:], pattern[1:])


def fetch(url: str, stamp: str) -> Path:
    """Return a local copy of the object as it was listed. The caller retries."""
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    folder, (size, _, etag) = Path(home, "leakflow", "archive"), stamp.partition("-")
    name = hashlib.sha256(f"{url} {stamp}".encode()).hexdigest()[:32]
    path, draft = folder / (name + PurePosixPath(url).suffix), folder / uuid.uuid4().hex
    with suppress(FileNotFoundError):
        if path.stat().st_size == int(size):
            return path
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    _make_room(folder, int(size))
    bucket, key = s3.split_url(url)
    try:
        with s3.as_os_error(url), draft.open("wb") as file:
            answer = s3.client().get_object(Bucket=bucket, Key=key)
            if answer["ETag"].strip('"') != etag:
                answer["Body"].close()
                raise OSError("it was replaced during the run")
            shutil.copyfileobj(answer["Body"], file)
            file.flush()
            os.fsync(file.fileno())
        return draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _make_room(folder: Path, needed_bytes: int) -> None:
    """Remove the copies fetched longest ago, until one more fits."""
    copies, used_bytes = [], needed_bytes
    # Other processes make room too, and Windows keeps a copy that one of them is reading.
    for path in folder.iterdir():
        with suppress(FileNotFoundError, PermissionError):
            copies.append((path, path.stat()))
    for path, status in sorted(copies, key=lambda copy: -copy[1].st_mtime):
        used_bytes += status.st_size
        if used_bytes > CACHE_BYTES:
            with suppress(FileNotFoundError, PermissionError):
                path.unlink()
