"""Find the unknown column or tag that starts when a sensor falls silent."""

import json
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime, timedelta
from difflib import SequenceMatcher

import polars as pl

from leakflow.schemas.calendar import day_bounds, days_touched
from leakflow.schemas.errors import ArchiveError
from leakflow.schemas.notes import Note, note
from leakflow.schemas.site import Sensor
from leakflow.storage.archive_index import settings_of
from leakflow.storage.plan import SitePlan

# Engineering judgement: an instrument is exchanged, or a tag is moved, within a working day.
_SAME_TIME = timedelta(days=1)
# A sensor whose last reading is this recent may only be late. Engineering judgement.
_SILENT_FOR = timedelta(hours=1)


def _last_reading(plan: SitePlan, name: str) -> datetime | None:
    """Return the time of a sensor's last reading, if it has any.

    The search bisects the days, so it assumes that the sensor has not also had long outages.
    """
    sensor = {name: plan.site.sensors[name]}
    since = sensor[name].since
    days = [d for d in sorted(plan.files) if not since or day_bounds(d, plan.site.zone)[1] > since]
    silent = bisect_left(days, True, key=lambda day: not _read_spans(plan, sensor, [day]))
    return _read_spans(plan, sensor, [days[silent - 1]])[name][1] if silent else None


def likely_successors(plan: SitePlan, silent: Iterable[str]) -> Iterator[Note]:
    """Yield a note for each silent sensor if an unknown column or tag began when it stopped."""
    site, settings = plan.site, settings_of(plan.site)
    known = {column for name, s in site.sensors.items() for column in (name, *s.columns(name))}
    known |= {settings.time or "", settings.tag or "", *settings.values}
    for name in dict.fromkeys(silent):
        if (at := _last_reading(plan, name)) is None:
            continue
        days = days_touched(at - 2 * _SAME_TIME, at + _SAME_TIME, site.zone)
        others = {
            other for day in days for file in plan.files.get(day, ()) for other in file.others
        }
        sensor = site.sensors[name].model_copy(update={"column": None, "file": None})
        spans = _read_spans(plan, dict.fromkeys(sorted(others - known - {""}), sensor), days)
        # A column that was already there has readings from the start of these days.
        earliest = min((day_bounds(d, site.zone)[0] for d in days if d in plan.files), default=at)
        begun = {
            other: first
            for other, (first, last) in spans.items()
            if abs(first - at) < min(_SAME_TIME, first - earliest) and last > at + _SILENT_FOR
        }
        if begun:
            other = min(begun, key=lambda other: (abs(begun[other] - at), _unlike(name, other)))
            columns = [*site.sensors[name].columns(name), other]
            yield note(
                "likely_successor",
                sensor=name,
                other=other,
                silent_at_s=at.timestamp(),
                begun_at_s=begun[other].timestamp(),
                columns=json.dumps(columns, ensure_ascii=False),  # which is also valid TOML
                until=at.astimezone(site.zone).isoformat(timespec="seconds"),
                since=max(at, begun[other]).astimezone(site.zone).isoformat(timespec="seconds"),
            )


def _unlike(name: str, other: str) -> float:
    """Return how much two names differ, from 0 to 1. Tags are often renamed together."""
    return 1 - SequenceMatcher(None, name.casefold(), other.casefold()).ratio()


def _read_spans(
    plan: SitePlan, sensors: dict[str, Sensor], days: Sequence[date]
) -> dict[str, tuple[datetime, datetime]]:
    """Return the first and last time at which each sensor has a reading on these days."""
    archive = replace(plan.archive, site=plan.site.model_copy(update={"sensors": sensors}))
    spans: dict[str, tuple[datetime, datetime]] = {}
    for day in (day for day in days if sensors and day in plan.files):
        with suppress(ArchiveError):  # the run itself reports a file that cannot be read
            for frame in archive.read_day(plan.files[day], day):
                # A value that is held from the day before is no new reading.
                stamps, *columns = frame.filter(pl.first() >= day_bounds(day, plan.site.zone)[0])
                for column in columns:
                    if len(times := stamps.filter(column.is_finite())):
                        spans[column.name] = spans.get(column.name, times)[0], times[-1]
    return spans
