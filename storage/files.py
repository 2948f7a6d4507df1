"""What the store asks of a place for files, and how a local folder provides it."""

import errno
import os
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from leakflow.schemas.errors import StoreError
from leakflow.storage.lock_wait import wait_for_lock
from leakflow.storage.retrying import retried

S3_SCHEME = "s3://"


class LockLost(StoreError):
    """Another run may be writing the site by now."""

    def __init__(self, place: object) -> None:
        super().__init__(f"{place}: this run lost the site's lock, and stopped writing; run again")


class Files(Protocol):
    """Whole files under keys such as `a/b`. Errors are OSError; temporary ones are retried."""

    def read(self, key: str) -> bytes | None:
        """Return a file, or None if it certainly does not exist."""

    def write(self, key: str, content: bytes, check: Callable[[], None] = ...) -> None:
        """Replace a file atomically and durably, unless it has that content or `check` raises."""

    def create(self, key: str, content: bytes) -> None:
        """Write a file, unless there is one."""

    def names(self, folder: str) -> list[str]:
        """Return the names of the files in a folder."""

    def folders(self, folder: str) -> list[str]:
        """Return the names of the folders in a folder."""

    def remove(self, keys: Sequence[str], check: Callable[[], None] = ...) -> None:
        """Remove files, for as long as `check` does not raise."""

    def try_locking(self) -> None:
        """Raise StoreError if no lock could ever be taken here."""

    def locked(self, folder: str) -> AbstractContextManager[str]:
        """Wait for a folder's lock, and hold it. Give a token, which any process can show."""

    def fenced(self, folder: str, token: str) -> AbstractContextManager[Callable[[], None]]:
        """Give a check that raises LockLost unless the lock is still the token's."""


def unchecked() -> None:
    """Do nothing. This is the `check` of a write that needs no lock."""


def write_atomically(path: Path, content: bytes, scratch: Path, replace: bool = True) -> None:
    """Write a draft in the folder `scratch`, then move it to `path`.

    A reader of `path`'s folder thus never sees a partial file. Without `replace`, an existing file
    is kept.
    """
    draft = scratch / uuid.uuid4().hex
    try:
        _make_folder(scratch)
        _make_folder(path.parent)
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if replace or not _linked(draft, path):
            draft.replace(path)
        _sync_folder(path.parent)
    except OSError as error:
        if error.errno is None:
            raise
        error.filename = str(path)  # not the draft's name
        del error.filename2
        raise
    finally:
        with suppress(OSError):
            draft.unlink()


def _linked(draft: Path, path: Path) -> bool:
    """Give the draft its name unless that is taken, and return whether `path` now exists."""
    with suppress(OSError):  # taken, or a file system without links
        os.link(draft, path)
    return path.exists()


def _make_folder(folder: Path) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        _sync_folder(folder.parent)


def _sync_folder(folder: Path) -> None:
    """Make a folder's names outlast a power cut, where the system allows it."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # Windows
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


@contextmanager
def _holding(path: Path) -> Iterator[None]:
    from filelock import FileLock, Timeout

    def take() -> bool:
        try:
            lock.acquire(blocking=False)
        except Timeout:
            return False
        return True

    lock = FileLock(path)
    wait_for_lock(take, path.parent, pause_s=0.05)
    try:
        yield
    finally:
        lock.release()


@dataclass(frozen=True)
class LocalFiles:
    """The files of a folder. See `Files`."""

    root: Path
    scratch: str

    def read(self, key: str) -> bytes | None:
        try:
            return retried((self.root / key).read_bytes)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, key: str, content: bytes, check: Callable[[], None] = unchecked) -> None:
        path = self.root / key
        check()
        if self.read(key) == content:
            retried(
                lambda: _sync_folder(path.parent)
            )  # the last writer may have died before syncing
        else:
            retried(lambda: write_atomically(path, content, self.root / self.scratch))

    def create(self, key: str, content: bytes) -> None:
        retried(lambda: write_atomically(self.root / key, content, self.root / self.scratch, False))

    def names(self, folder: str) -> list[str]:
        return [entry.name for entry in self._entries(folder) if entry.is_file()]

    def folders(self, folder: str) -> list[str]:
        return [entry.name for entry in self._entries(folder) if entry.is_dir()]

    def remove(self, keys: Sequence[str], check: Callable[[], None] = unchecked) -> None:
        check()
        for key in keys:
            with suppress(FileNotFoundError):
                retried((self.root / key).unlink)

    def try_locking(self) -> None:
        """Do nothing: a file system without locks refuses the first one at once."""

    @contextmanager
    def locked(self, folder: str) -> Iterator[str]:
        token, holder = uuid.uuid4().hex, self.root / folder / "holder"
        _make_folder(holder.parent)
        with _holding(holder.with_name("lock")):
            with _holding(holder.with_name("commit-lock")):
                retried(lambda: holder.write_bytes(token.encode()))
            try:
                yield token
            finally:
                with suppress(OSError):  # the next holder overwrites it
                    holder.unlink()

    @contextmanager
    def fenced(self, folder: str, token: str) -> Iterator[Callable[[], None]]:
        # A worker can outlive its run. While it holds this second lock, no new run can start.
        with _holding(self.root / folder / "commit-lock"):
            if self.read(f"{folder}/holder") != token.encode():
                raise LockLost(self.root / folder)
            yield unchecked

    def _entries(self, folder: str) -> list[os.DirEntry[str]]:
        try:
            return retried(lambda: list(os.scandir(self.root / folder)))
        except (FileNotFoundError, NotADirectoryError):
            return []
