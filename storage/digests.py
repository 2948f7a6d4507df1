"""Digests of what a result was made from. Stores hold them, so they must never change."""

import hashlib
import json
from datetime import date
from typing import Any

import msgspec


def _plain(value: Any) -> Any:
    # msgspec would end a time in UTC with "Z", and the digests in released stores have "+00:00".
    return value.isoformat() if isinstance(value, date) else msgspec.to_builtins(value)


_ENCODER = json.JSONEncoder(default=_plain, check_circular=False)


def fingerprint(*parts: Any) -> str:
    """Return a short digest of plain data."""
    return hashlib.sha256(_ENCODER.encode(parts).encode()).hexdigest()[:24]
