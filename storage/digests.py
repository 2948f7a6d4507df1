"""Digests of what a result was made from. Stores hold them, so they must never change."""

import hashlib
import json
from typing import Any

from leakflow.schemas.plain import to_plain

_ENCODER = json.JSONEncoder(default=to_plain, check_circular=False)


def fingerprint(*parts: Any) -> str:
    """Return a short digest of plain data."""
    return hashlib.sha256(_ENCODER.encode(parts).encode()).hexdigest()[:24]
