"""The store's files on S3, where a lock is a lease that its holder renews."""

import errno
import json
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from functools import cache
from threading import Event, Thread
from typing import Any

from leakflow.schemas.errors import StoreError
from leakflow.storage import s3
from leakflow.storage.files import LockLost, unchecked
from leakflow.storage.lock_wait import wait_for_lock

LEASE_S = 120.0
_RENEWALS_PER_LEASE = 8
_SAFE_SHARE = 0.25  # of a lease, that must be left for a write to start


@dataclass(frozen=True)
class _Lease:
    """A lock's object as it was just seen."""

    url: str
    seen: dict[str, Any] | None
    token: str = ""
    left_s: float = 0.0

    @classmethod
    def at(cls, url: str) -> "_Lease":
        if (seen := s3.get(url)) is None:
            return cls(url, None)
        # Both times are the server's, so the machines' clocks need not agree.
        now = parsedate_to_datetime(seen["ResponseMetadata"]["HTTPHeaders"]["date"][:29])
        age_s = (now - seen["LastModified"]).total_seconds()
        try:
            held = json.loads(seen["Body"])
            return cls(url, seen, held["token"], held["lease_s"] - age_s)
        except (ValueError, KeyError, TypeError):
            return cls(url, seen)

    def grant(self, token: str) -> bool:
        """Give the lease to a token; an empty one frees it. Fail if it has changed meanwhile."""
        content = {"token": token, "lease_s": LEASE_S, "write": uuid.uuid4().hex}  # a new ETag
        return s3.swap(self.url, json.dumps(content).encode(), self.seen)


@cache
def _try_conditional_writes(root: str) -> None:
    url, is_accepted, is_ignored = f"{root}/_probes/{uuid.uuid4().hex}", False, False
    try:
        if s3.swap(url, b"1", None):
            first = s3.get(url)
            is_accepted = s3.swap(url, b"2", first)
            is_ignored = s3.swap(url, b"3", first) or s3.swap(url, b"4", None)
    except OSError as error:
        if error.errno != errno.ENOTSUP:
            raise
    finally:
        with suppress(OSError):
            s3.delete(url)
    if not is_accepted:
        raise StoreError(
            f"{root}: the storage refuses conditional writes (If-Match, If-None-Match), which "
            "the locks need; choose another --out"
        )
    if is_ignored:
        print(
            f"warning: {root} ignores the conditions of writes; never run a site twice at once",
            file=sys.stderr,
        )


@dataclass(frozen=True)
class S3Files:
    """The objects under a prefix. See `Files`."""

    root: str

    def read(self, key: str) -> bytes | None:
        seen = s3.get(f"{self.root}/{key}")
        return bytes(seen["Body"]) if seen else None

    def write(self, key: str, content: bytes, check: Callable[[], None] = unchecked) -> None:
        seen = s3.get(url := f"{self.root}/{key}")
        if seen and seen["Body"] == content:
            return
        if check is unchecked:  # a file such as the fleet's page, where the last writer wins
            s3.put(url, content)
            return
        # The lock is checked after the read, and the write is conditional on that read. So a writer
        # that stalls here cannot overwrite the work of the lock's next holder.
        check()
        if not s3.swap(url, content, seen):
            raise LockLost(url)

    def create(self, key: str, content: bytes) -> None:
        s3.swap(f"{self.root}/{key}", content, None)

    def names(self, folder: str) -> list[str]:
        entries = s3.listing(f"{self.root}/{folder}/", Delimiter="/")
        return [entry["Key"].rpartition("/")[2] for entry in entries]

    def folders(self, folder: str) -> list[str]:
        entries = s3.listing(f"{self.root}/{folder}/", "CommonPrefixes", Delimiter="/")
        return [entry["Prefix"].split("/")[-2] for entry in entries]

    def remove(self, keys: Sequence[str], check: Callable[[], None] = unchecked) -> None:
        for key in keys:
            check()
            s3.delete(f"{self.root}/{key}")

    def try_locking(self) -> None:
        _try_conditional_writes(self.root)

    @contextmanager
    def locked(self, folder: str) -> Iterator[str]:
        url, token, done = f"{self.root}/{folder}/lock", uuid.uuid4().hex, Event()

        def take() -> bool:
            lease = _Lease.at(url)
            return (not lease.token or lease.left_s < 0) and lease.grant(token)

        wait_for_lock(take, f"{self.root}/{folder}", pause_s=LEASE_S / 60)

        def hand_to(holder: str) -> None:
            with suppress(OSError):  # then the lease expires, which `fenced` detects
                if (lease := _Lease.at(url)).token == token:
                    lease.grant(holder)

        def renew() -> None:
            while not done.wait(LEASE_S / _RENEWALS_PER_LEASE):
                hand_to(token)

        (renewer := Thread(target=renew, daemon=True)).start()
        try:
            yield token
        finally:
            done.set()
            renewer.join()
            hand_to("")

    @contextmanager
    def fenced(self, folder: str, token: str) -> Iterator[Callable[[], None]]:
        def check() -> None:
            lease = _Lease.at(f"{self.root}/{folder}/lock")
            if lease.token != token or lease.left_s < _SAFE_SHARE * LEASE_S:
                raise LockLost(f"{self.root}/{folder}")

        check()
        yield check
