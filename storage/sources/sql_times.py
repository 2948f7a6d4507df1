"""How a database's column stores times, so that a query can ask for one day of them."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time
from zoneinfo import ZoneInfo

import polars as pl

from leakflow.schemas.archive import Archive
from leakflow.schemas.calendar import day_bounds
from leakflow.storage.readers.clock import COUNTS, count_at, from_counts, likely_unit

_INSTANT, _WALL, _DATE, _TEXT = "instant", "wall", "date", "text"


@dataclass(frozen=True)
class StoredTimes:
    """Times that the database can put in order.

    The days of instants and epochs are the site's. Other times are cut at their own midnights,
    whatever their zone, so one such day may hold readings of two of the site's days.
    """

    kind: str  # one of those above, or a unit of `COUNTS`
    zone: ZoneInfo
    separator: str = "-"  # within a date that is text

    def start_of(self, day: date) -> object:
        """Return the value to compare the column with, for the start of a day."""
        midnight, instant = datetime.combine(day, time()), day_bounds(day, self.zone)[0]
        if self.kind in COUNTS:
            is_local = self.kind == "serial"
            return count_at(midnight.replace(tzinfo=UTC) if is_local else instant, self.kind)
        text = day.isoformat().replace("-", self.separator)
        return {_INSTANT: instant, _WALL: midnight, _DATE: day, _TEXT: text}[self.kind]

    def day_of(self, value: pl.Series) -> date | None:
        """Return the day of a single stored time, or None if it is stored in another way."""
        moment = value[0]
        if self.kind == _TEXT:
            form = self.separator.join(["%Y", "%m", "%d"])
            moment = value.cast(pl.String).str.head(10).str.to_date(form, strict=False)[0]
        elif self.kind in COUNTS:
            numbers = value.cast(pl.Float64, strict=False)
            moment, offset_s = from_counts(value, numbers, self.kind).row(0)
            moment = moment.replace(tzinfo=UTC) if moment and offset_s == 0 else moment
        if isinstance(moment, datetime):
            return (moment.astimezone(self.zone) if moment.tzinfo else moment).date()
        return moment if isinstance(moment, date) else None


def stored_times(sample: pl.Series, settings: Archive, zone: ZoneInfo) -> StoredTimes | None:
    """Return how a sample's times are stored; None if they do not sort, as 31/01/2026 does not."""
    sample = sample.drop_nulls()
    if sample.is_empty() or settings.start:
        return None
    if isinstance(sample.dtype, pl.Datetime):
        return StoredTimes(_INSTANT if sample.dtype.time_zone else _WALL, zone)
    if sample.dtype == pl.Date:
        return StoredTimes(_DATE, zone)
    if sample.dtype.is_numeric():
        unit = settings.time_format or likely_unit(sample.cast(pl.Float64))
        return StoredTimes(unit, zone) if unit and unit in COUNTS else None
    if sample.dtype != pl.String or "%Y-%d" in (settings.time_format or ""):
        return None
    # Cells without a digit, such as an empty one, are no times in any form.
    written = sample.filter(sample.str.contains(r"\d"))
    for mark in "-/.":
        if len(written) and written.str.contains(rf"^\d{{4}}[{mark}]\d\d[{mark}]\d\d").all():
            return StoredTimes(_TEXT, zone, mark)
    return None
