"""Which files an archive has. Each night lists them all, so the cost of one counts."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path, PurePath
from stat import S_ISREG

from leakflow.storage.files import S3_SCHEME
from leakflow.storage.readers import SUFFIXES
from leakflow.storage.readers.content import HIDDEN
from leakflow.storage.retrying import retried
from leakflow.storage.s3_archive import list_objects

_MAY_BE_HIDDEN = re.compile(r"[/\\][._~]")
_NEVER_READINGS = (".toml", ".md", ".crc", ".lock", ".tmp", ".part")


def stamps_of(folder: Path, pattern: str, skipped: list[str]) -> dict[str, str]:
    """Return what `list_files` does, for an archive that may be on S3."""
    if not pattern.startswith(S3_SCHEME):
        return retried(lambda: list_files(folder, pattern, skipped))
    stamps, search = list_objects(pattern)
    read = stamps if search in stamps else {n: stamps[n] for n in _readable(stamps, search)}
    skipped += _worth_naming(stamps, read)
    return read


def list_files(folder: Path, pattern: str, skipped: list[str]) -> dict[str, str]:
    """Return the files that a glob, a folder or a file's name stands for, relative to `folder`.

    Each comes with a stamp, which changes when the file does. `skipped` is told of those among
    them, or beside them, that may hold readings and are not read.
    """
    is_file, is_folder = (folder / pattern).is_file(), (folder / pattern).is_dir()
    search = glob.escape(pattern) if is_file or is_folder else pattern
    search += "/**/*" if is_folder else ""
    stamps = _matching(folder, search)
    readable = [*stamps] if is_file else _readable(stamps, search)
    rotated = {} if search.endswith("*") else _matching(folder, f"{search}.*")  # as by logrotate
    skipped += _worth_naming([*rotated, *stamps], readable)
    return {name: stamps[name] for name in readable}


def _matching(folder: Path, search: str) -> dict[str, str]:
    stamps, top = {}, "" if PurePath(search).anchor else f"{folder}{os.sep}"
    # pathlib would take ten times as long.
    for name in glob.glob(search, root_dir=folder, recursive=True):  # noqa: PTH207
        try:
            status = os.stat(top + name)  # noqa: PTH116
        except (FileNotFoundError, NotADirectoryError):  # a broken link, or just removed
            continue
        if S_ISREG(status.st_mode):
            stamps[name] = f"{status.st_size}-{status.st_mtime_ns}-{status.st_ctime_ns}"
    return stamps


def _readable(names: Iterable[str], search: str) -> list[str]:
    """Leave out hidden files, and those of other kinds if the glob names none."""
    literal = len(PurePath(search.partition("*")[0] + "x").parts) - 1

    def is_hidden(name: str) -> bool:
        return any(part.startswith(HIDDEN) for part in PurePath(name).parts[literal:])

    if search.endswith("*"):
        names = [name for name in names if name.lower().endswith(SUFFIXES)]
    return sorted(n for n in names if not (_MAY_BE_HIDDEN.search("/" + n) and is_hidden(n)))


def _worth_naming(names: Iterable[str], read: Iterable[str]) -> list[str]:
    return sorted(
        name
        for name in {*names} - {*read}
        if (path := PurePath(name)).suffix.lower() not in _NEVER_READINGS
        and not path.name.startswith((".", "~$"))
        and (path.suffix or not path.name.startswith("_"))  # Spark's _SUCCESS
    )
