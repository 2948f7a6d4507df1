"""Time zones and offsets that a file states beside its times."""

import re
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from leakflow.storage.readers.dates import zone_names

_OFFSET = r"([-+\u2212])\s*(\d{1,2})(?::?([0-5]\d))?(?::00)?(?![\d.])"
_IN_LABEL = re.compile(rf"(?i:utc|gmt)\s*{_OFFSET}|(?<=[\s(\[])(?=.\d\d:\d\d\W*$){_OFFSET}")
_ALONE = re.compile(rf"(?i:utc|gmt)?\s*{_OFFSET}")
_WITH_SUMMER_TIME = re.compile(r"\((?:UTC|GMT)[^)]*\) +[A-Z][a-z]")  # as Windows names its zones
_SAYS_UTC = re.compile(r"(?i:(?<![a-z])(utc|gmt)|(?-i:[a-z](UTC|Utc)))(?![a-z])")
_ABBREVIATION = re.compile(
    r"(?<![A-Za-z])([ECMP][SD]T|[CEW]ES?T|ME[S]?Z|BST|A[ECW][SD]T|[IJK]ST|MSK)(?![A-Za-z])"
)
_REGION = re.compile(r"[A-Z][A-Za-z]+/[\w/+-]+")


@cache
def _regions() -> frozenset[str]:
    return frozenset(available_timezones())


def _seconds(sign: str, hours: str, minutes: str | None) -> int:
    return (1 if sign == "+" else -1) * (3600 * int(hours) + 60 * int(minutes or 0))


def zone_in_label(label: str, zone: ZoneInfo) -> ZoneInfo | int | str | None:
    """Return the zone or the offset [s] that a header states, or None if it states none.

    If the header is ambiguous, return words that describe it, for an error message.
    """
    if (region := _REGION.search(label)) and region[0] in _regions():
        return ZoneInfo(region[0])
    if offset := _IN_LABEL.search(label):
        if _WITH_SUMMER_TIME.search(label):
            return "a zone that may keep summer time"
        return _seconds(*(offset.group(1, 2, 3) if offset[1] else offset.group(4, 5, 6)))
    if _SAYS_UTC.search(label):
        return None if zone.key in ("UTC", "Etc/UTC") else "UTC"
    named = _ABBREVIATION.search(label)
    return named[0] if named and named[0] not in zone_names(zone) else None


def is_zone(cell: str) -> bool:
    """Whether a cell names a zone or an offset, and nothing else."""
    is_offset = _ALONE.fullmatch(cell) and not re.fullmatch(r".\d{1,3}", cell)
    return bool(
        is_offset
        or cell in ("Z", "UTC", "GMT")
        or _ABBREVIATION.fullmatch(cell)
        or cell in _regions()
    )


def zone_in_cell(cell: str, zone: ZoneInfo) -> ZoneInfo | int | None:
    """Return the zone or the offset that a cell names, if that is certain."""
    if offset := _ALONE.fullmatch(cell):
        return _seconds(*offset.groups())
    if (offset_s := zone_names(zone).get(cell.upper())) is not None:
        return offset_s
    return ZoneInfo(cell) if "/" in cell and cell in _regions() else None
