"""Which of an archive's rows a site needs, so that a source can leave the others unread."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Self

from leakflow.schemas.site import Site
from leakflow.storage.readers.header import folded
from leakflow.storage.readers.partitions import Keys, last_day_of

# An archive's days may be those of another zone, and zones differ by up to 26 hours. A value that
# is stored on change may also come from the day before.
_DAYS_BEFORE_THE_BASELINE = timedelta(days=3)


@dataclass(frozen=True)
class Selection:
    """By default, everything."""

    # For each sensor, the values that its rows have in the tag column and in its `where` columns.
    sensors: tuple[Mapping[str, tuple[str, ...]], ...] = ()
    columns: tuple[str, ...] = ()  # all that the site file names
    since: date | None = None  # no stage uses earlier readings
    forced: tuple[date, date] | None = None  # a database rereads these days, however old they are
    sample: tuple[date, ...] | None = None  # a database lists only these days and a few more

    @classmethod
    def of(cls, site: Site) -> Self:
        """Return what a run needs."""
        settings = site.archive
        assert settings is not None
        sensors, columns = [], [settings.tag, *settings.values, settings.quality]
        for name, sensor in site.sensors.items():
            wanted: dict[str, tuple[str, ...]] = {k: (str(v),) for k, v in sensor.where.items()}
            sensors.append(wanted | ({settings.tag: sensor.columns(name)} if settings.tag else {}))
            columns += [*sensor.where, *(() if settings.tag else sensor.columns(name))]
        starts = [period.start.date() - _DAYS_BEFORE_THE_BASELINE for period in site.baseline]
        named = tuple(dict.fromkeys(filter(None, columns)))
        return cls(tuple(sensors), named, min(starts, default=None))

    def is_of_the_site(self, keys: Keys) -> bool:
        """Return whether a partition may hold the rows of any sensor."""
        held = {folded(key): (value or "").lower() for key, value in keys}
        return not (self.sensors and held) or any(
            all(
                held[folded(column)] in map(str.lower, values)
                for column, values in sensor.items()
                if folded(column) in held
            )
            for sensor in self.sensors
        )

    def may_hold(self, keys: Keys, others: list[str]) -> bool:
        """Return whether a partition is needed. `others` is told of other sites' and tags' keys."""
        if not self.is_of_the_site(keys):
            named = {folded(column) for column in self.columns}
            others += [value for key, value in keys if value and folded(key) in named]
            return False
        last = self.since and last_day_of(keys)
        return not (self.since and last and last < self.since)

    def values_by_column(self) -> dict[str, list[str]]:
        """Return the columns that select every sensor's rows, with the values that they take."""
        return {
            column: [*dict.fromkeys(value for sensor in self.sensors for value in sensor[column])]
            for column in self.columns
            if self.sensors and all(column in sensor for sensor in self.sensors)
        }
