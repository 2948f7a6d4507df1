"""Which values of a quality column mean good."""

import re
from collections.abc import Sequence

from leakflow.schemas.site import Archive

_GOOD_WORD = re.compile(r"(good|ok|valid|true|normal)\b|good[_a-z]", re.IGNORECASE)
_BAD_WORD = re.compile(r"bad|uncertain|questionable|invalid|false|fail|suspect", re.IGNORECASE)
_CLASSIC_GOOD = range(192, 256)  # OPC DA's
_UNIFIED_NOT_GOOD = 1 << 30  # OPC UA's codes from here up are uncertain or bad


def _code(quality: str) -> int | None:
    try:
        return int(quality, 16) if quality.lower().startswith("0x") else int(float(quality))
    except (ValueError, OverflowError):
        return None


def good_among(qualities: Sequence[str], settings: Archive) -> tuple[str, ...] | None:
    """Return the words, or OPC's codes, that mean good; None if that is unclear.

    Zero is bad in OPC DA and good in OPC UA, so other codes in the file must say which it is.
    """
    codes = {quality: code for quality in qualities if (code := _code(quality)) is not None}
    if settings.good_quality:
        listed = {str(good).lower() for good in settings.good_quality}
        return tuple(q for q in qualities if q.lower() in listed or str(codes.get(q)) in listed)
    good = [quality for quality in qualities if _GOOD_WORD.match(quality)]
    if any(not 0 <= code < _UNIFIED_NOT_GOOD for code in codes.values()):
        return (*good, *(q for q, code in codes.items() if 0 <= code < _UNIFIED_NOT_GOOD))
    good += [quality for quality, code in codes.items() if code in _CLASSIC_GOOD]
    return tuple(good) if good or all(map(_BAD_WORD.match, qualities)) else None
