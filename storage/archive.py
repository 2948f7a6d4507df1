"""A site's archive: one day's readings from whichever files hold them."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from functools import partial
from pathlib import Path

import polars as pl

from leakflow.schemas.calendar import day_bounds
from leakflow.schemas.cut_times import SAMPLED_ROWS, looks_cut, restored_times
from leakflow.schemas.errors import ArchiveError
from leakflow.schemas.phrases import counted
from leakflow.schemas.site import Site
from leakflow.schemas.units import contradicts
from leakflow.storage.archive_index import (
    ArchiveFile,
    index_files,
    read_file,
    settings_of,
)
from leakflow.storage.readers import Table
from leakflow.storage.sensor_columns import columns_of_sensors, sensors_in
from leakflow.storage.sources import Selection, Source, source_of
from leakflow.storage.tags import CUT, REPEATED, by_sensor, carried_into, readings_of

_VALUES_IN_MEMORY = 12_000_000
_LISTED = 5
_DAY = timedelta(days=1)


@dataclass(frozen=True)
class SiteArchive:
    """The files of one site."""

    site: Site
    source: Source
    files: tuple[ArchiveFile, ...]
    skipped: tuple[str, ...] = ()  # this and the next two are as in `Listing`
    others: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def by_day(self) -> dict[date, list[ArchiveFile]]:
        """Return the files that each day needs; a held value may come from the day before."""
        found: dict[date, list[ArchiveFile]] = {}
        for file in self.files:
            for day in file.days:
                found.setdefault(day, []).append(file)
        if not settings_of(self.site).tag:
            return found
        return {
            day: [f for f in found.get(day - _DAY, ()) if f not in own and not f.error] + own
            for day, own in found.items()
        }

    def read_times(self, files: Sequence[ArchiveFile], start: datetime, end: datetime) -> pl.Series:
        """Return the sorted, distinct UTC times of an interval's readings.

        Where sensors keep clocks of their own, they are those of the flow meter that has the most.
        """
        if not settings_of(self.site).tag:
            times = self._read(files, [], start, end, Counter()).to_series(0)
            if (distinct := times.unique().sort()).len() == times.len() and len(
                {f.found for f in files}
            ) == 1:
                return distinct
        meters = [name for name, sensor in self.site.sensors.items() if sensor.is_meter]
        meters = meters or [*self.site.sensors]
        frame = self._read(files, meters, start, end, Counter())
        return max(
            (frame.drop_nulls(name).to_series(0).unique().sort() for name in meters), key=len
        )

    def read_day(
        self, files: Sequence[ArchiveFile], day: date, dropped: Counter[str] | None = None
    ) -> Iterator[pl.DataFrame]:
        """Yield a day's rows, a few sensors at a time: UTC time, then raw readings.

        Rows are sorted. Of rows with one time, each sensor's last reading counts, files being
        taken in the order of their names. Times that were cut to the minute or second are restored
        first. From a table with a row for each reading, null means that nothing was stored and NaN
        a bad reading. `dropped` is told what was left out.
        """
        start, end = day_bounds(day, self.site.zone)
        sensors, dropped = list(self.site.sensors), Counter() if dropped is None else dropped
        for file in files:
            if file.error:
                raise ArchiveError(file.error)
            dropped.update(read_file(self.source, file, self.site, lambda t: t.dropped(start, end)))
        rows = sum(file.row_count // len(file.days) for file in files)
        width = max(1, _VALUES_IN_MEMORY // max(rows, 1))
        groups = [sensors[first : first + width] for first in range(0, len(sensors), width)]
        if not settings_of(self.site).tag:
            yield from self._read_columns(files, groups, start, end, dropped)
            return
        for names in groups:
            frame = self._read(files, names, start, end, dropped)
            earlier = self._read(files, names, start - _DAY, start, Counter())
            yield carried_into(frame, earlier, start, settings_of(self.site).hold_s)

    def undated(self) -> Counter[str]:
        """Return what is left out that belongs to no day, by reason."""
        counts: Counter[str] = Counter()
        for undated in filter(None, [file.undated for file in self.files]):
            counts.update(undated)
        counts["file without this site's sensors"] += sum(file.is_stray for file in self.files)
        return +counts

    def unused(self) -> list[str]:
        """Return a sentence on each thing in the archive that may hold readings and is not used."""
        notes = dict.fromkeys(
            (
                f"{name}, which is hidden, of another kind, or outside archive.path"
                for name in self.skipped
            ),
            0,
        )
        notes |= {
            f"{f.path}, which has none of the site's sensors": 0 for f in self.files if f.is_stray
        }
        first: dict[str, str] = {}
        for file in self.files:
            for note in file.unused:
                whole = first.setdefault(note, f"in {file.path}, {note}")
                notes[whole] = notes.get(whole, -1) + 1
        files, parts = [n for n in notes if n not in first.values()], [*first.values()]
        shown = [*files[:_LISTED], *parts[: 2 * _LISTED]]
        also = {n: f" (and in {counted(notes[n], 'more file')})" for n in shown if notes[n]}
        lines = [f"Not used: {n}{also.get(n, '')}." for n in shown]
        lines += [f"Not used: {len(notes) - len(shown):,} more."] * (len(notes) > len(shown))
        return [*lines, *self.notes]

    def warnings(self, dropped: Mapping[str, int], days: Collection[date]) -> list[str]:
        """Return the signs that readings are misread, given what some days' reading dropped."""
        wrong: dict[tuple[str, str], list[str]] = {}
        for file in self.files:
            for name, unit in file.units:
                if contradicts(unit, self.site.sensors[name].unit):
                    wrong.setdefault((name, unit), []).append(file.path)
        lines = [
            paths[0]
            + (f" and {counted(len(paths) - 1, 'more file')}" if paths[1:] else "")
            + f": {name} is stated to be in {unit}, "
            f"and is read in the site file's {self.site.sensors[name].unit}; "
            "correct its unit, or export it again in one unit."
            for (name, unit), paths in wrong.items()
        ]
        rows = (f.row_count * len({*f.days} & {*days}) / len(f.days) for f in self.files if f.days)
        if dropped.get(REPEATED) and dropped[REPEATED] > 0.4 * sum(rows) > 0:
            lines.append(
                "Most times occur more than once, and only the last reading counts. If the rows "
                "are of several stations, give each sensor its `where` or its `file`."
            )
        return lines

    def _read_columns(
        self,
        files: Sequence[ArchiveFile],
        groups: Sequence[Sequence[str]],
        start: datetime,
        end: datetime,
        dropped: Counter[str],
    ) -> Iterator[pl.DataFrame]:
        """Yield each group of sensors beside the times, which are read and checked only once."""

        def readings(names: Sequence[str], file: ArchiveFile, table: Table) -> pl.DataFrame:
            rows = columns_of_sensors(table, [*names], sensors_in(self.site, file.path), start, end)
            return rows.drop(pl.selectors.first()).collect()

        frame = self._read(files, groups[0], start, end, dropped)
        times = frame.to_series(0).rechunk()
        times_us = times.to_physical().to_numpy()
        is_ordered = (times_us[1:] > times_us[:-1]).all()
        frame.drop_in_place(times.name)  # unlike `drop`, this plans no query
        for number, names in enumerate(groups):
            if number:
                reads = ((file, partial(readings, names, file)) for file in files)
                frame = pl.concat(
                    read_file(self.source, file, self.site, read) for file, read in reads
                )
            if len(frame) != len(times):
                raise ArchiveError(f"{files[-1].path}: changed while it was read; run again")
            frame = frame.insert_column(0, times)
            if not is_ordered:
                read = frame.drop(times.name).count()
                frame = (
                    frame.group_by(times.name).agg(pl.all().drop_nulls().last()).sort(times.name)
                )
                lost = max(read[name].item() - frame[name].count() for name in names)
                dropped[REPEATED] += 0 if number else lost
            yield frame

    def _read(
        self,
        files: Sequence[ArchiveFile],
        sensors: Sequence[str],
        start: datetime,
        end: datetime,
        dropped: Counter[str],
    ) -> pl.DataFrame:
        settings = settings_of(self.site)

        def rows(file: ArchiveFile, table: Table) -> pl.DataFrame:
            held = sensors_in(self.site, file.path)
            if settings.tag:
                asked = {name: held[name] for name in sensors if name in held}
                return readings_of(table, settings, asked, file.good_quality, start, end)
            frame = table.collected(
                lambda own: columns_of_sensors(own, [*sensors], held, start, end), start, end
            )
            if looks_cut(frame.to_series(0)):
                # All the sensors decide, so that the times do not depend on which are asked for.
                sample = columns_of_sensors(table, [*held], held, start, end).head(SAMPLED_ROWS)
                if (times := restored_times(frame.to_series(0), sample.collect())) is not None:
                    frame.replace_column(0, times)
                    dropped[CUT] += len(frame)
            return frame

        parts = [read_file(self.source, file, self.site, partial(rows, file)) for file in files]
        return by_sensor(pl.concat(parts), sensors, dropped) if settings.tag else pl.concat(parts)


def open_archive(
    site: Site,
    site_file: Path,
    known: Mapping[str, ArchiveFile],
    selection: Selection | None = None,
) -> SiteArchive:
    """List the site's files, looking inside only those that `known` does not already describe."""
    stamps, selection = (
        {name: f.stamp for name, f in known.items()},
        selection or Selection.of(site),
    )
    source_for = partial(source_of, settings_of(site), site_file.parent, site.zone)
    listing = (source := source_for(selection)).listing(stamps)
    if not listing.stamps and selection.since:
        # All may be older than the baseline, and the error should then say which days there are.
        listing = source_for(replace(selection, since=None, sample=())).listing(stamps)
    files, others = index_files(site, source, listing, known), dict.fromkeys(listing.others)
    return SiteArchive(site, source, files, (*listing.skipped,), (*others,), (*listing.notes,))
