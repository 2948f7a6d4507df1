"""An archive in local files. Every run lists all of them, so the time for each matters."""

# pathlib would take ten times as long as the functions of os.path.
# ruff: noqa: PTH112, PTH116, PTH118, PTH207

import fnmatch
import glob
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePath
from stat import S_ISREG

from leakflow.storage.readers.partitions import keys_in
from leakflow.storage.retrying import retried
from leakflow.storage.sources.file_source import DELTA, HUDI, ICEBERG, FileSource, folders_above
from leakflow.storage.sources.protocol import Listing


@dataclass(frozen=True)
class LocalArchive(FileSource):
    """Names are relative to `folder`, unless the pattern is absolute."""

    folder: Path

    def matching(self, listing: Listing) -> tuple[dict[str, str], str | None]:
        path = self.folder / self.pattern
        is_file, is_folder = path.is_file(), path.is_dir()
        search = glob.escape(self.pattern) if is_file or is_folder else self.pattern
        search += "/**/*" if is_folder else ""
        if not (is_file or search.endswith("*")):  # logrotate adds a number to older files' names
            listing.skipped += retried(lambda: self._stamps(f"{search}.*", []))
        return retried(lambda: self._stamps(search, listing.others)), None if is_file else search

    def first_bytes(self, name: str) -> bytes:
        def read() -> bytes:
            with (self.folder / name).open("rb") as file:
                return file.read(4)

        try:
            return retried(read)
        except OSError:  # the file is then named among those that are not used
            return b""

    def table_formats(self, names: Iterable[str]) -> dict[str, str]:
        found, top = {}, str(self.folder)
        for folder in folders_above(names):
            path = os.path.join(top, folder)
            if os.path.isdir(path + "_delta_log"):
                found[folder] = DELTA
            elif os.path.isdir(path + ".hoodie"):
                found[folder] = HUDI
            elif os.path.isdir(path + "metadata") and glob.glob(
                "metadata/*.metadata.json*", root_dir=path
            ):
                found[folder] = ICEBERG
        return found

    def fetch(self, name: str, stamp: str) -> Path:
        return self.folder / name

    def place(self, name: str) -> str:
        return str(self.folder / name)

    def _stamps(self, search: str, others: list[str]) -> dict[str, str]:
        stamps, top = {}, "" if PurePath(search).anchor else f"{self.folder}{os.sep}"
        for name in self._names(search, others):
            try:
                status = os.stat(top + name)
            except (FileNotFoundError, NotADirectoryError):  # a broken link, or just removed
                continue
            if S_ISREG(status.st_mode):
                stamps[name] = f"{status.st_size}-{status.st_mtime_ns}-{status.st_ctime_ns}"
        return stamps

    def _names(self, search: str, others: list[str]) -> Iterator[str]:
        """Yield what `glob` would, without entering the partitions that the site does not need."""
        head, tail = os.path.split(search)
        if not (tail and glob.has_magic(head)):
            yield from glob.glob(search, root_dir=self.folder, recursive=True)
            return
        for folder in self._folders(head, others):
            found = glob.glob(tail, root_dir=os.path.join(self.folder, folder), recursive=True)
            yield from (os.path.join(folder, name) for name in found)

    def _folders(self, search: str, others: list[str]) -> list[str]:
        """Return the needed folders that match a glob."""
        if not glob.has_magic(search):
            return [search]
        head, tail = os.path.split(search)
        parents = self._folders(head, others)
        if not glob.has_magic(tail):
            return [os.path.join(parent, tail) for parent in parents]
        if tail != "**":
            return [folder for parent in parents for folder in self._within(parent, tail, others)]
        for folder in parents:  # the loop goes on to the folders that it adds
            parents += self._within(folder, "*", others)
        return parents

    def _within(self, parent: str, pattern: str, others: list[str]) -> list[str]:
        try:
            with os.scandir(os.path.join(self.folder, parent)) as entries:
                names = [entry.name for entry in entries if _is_folder(entry)]
        except (FileNotFoundError, NotADirectoryError, PermissionError):
            return []
        folders = [
            os.path.join(parent, name)
            for name in fnmatch.filter(names, pattern)
            if pattern.startswith(".") or not name.startswith(".")
        ]
        return [f for f in folders if self.selection.may_hold(keys_in(f + "/"), others)]


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # a link that leads to itself
        return False
