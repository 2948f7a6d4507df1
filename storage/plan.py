"""Look at a site's archive and its earlier results, and decide what a run must do for it."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from pathlib import Path

import polars as pl

from leakflow.schemas.blocks import baseline_block_s, choose_block_s
from leakflow.schemas.calendar import day_bounds, days_to_cover, days_touched
from leakflow.schemas.errors import ArchiveError, InputError, LeakflowError, check_period, suggest
from leakflow.schemas.site import Period, Site
from leakflow.storage.archive import open_archive
from leakflow.storage.archive_index import ArchiveFile, check_columns, settings_of
from leakflow.storage.day_settings import DaySettings
from leakflow.storage.digests import fingerprint
from leakflow.storage.files import S3_SCHEME
from leakflow.storage.manifest import archive_settings, manifest_of
from leakflow.storage.migration import migrated
from leakflow.storage.repair import without_lost_days
from leakflow.storage.site_files import load_sites
from leakflow.storage.sources import Selection
from leakflow.storage.store import SiteStore, Store

_MOST_PLANS_KEPT = 32  # each holds a manifest
_checked: dict[Path, "SitePlan"] = {}


class NoArchiveError(InputError):
    """The site has no archive, or its path matches no file and never has."""


@dataclass(frozen=True)
class Request:
    """Which days a run is asked for. An open end is the archive's."""

    first: date | None = None
    last: date | None = None
    force: bool = False
    baselines_only: bool = False  # it reads their days, and publishes none

    def __post_init__(self) -> None:
        check_period(self.first, self.last)

    def redone(self, days: Iterable[date]) -> set[date]:
        """Return those that are to be done again though nothing changed."""
        return {*filter(self.covers, days)} if self.force and not self.baselines_only else set()

    def covers(self, day: date) -> bool:
        """Whether the day is among those asked for."""
        return (self.first or day) <= day <= (self.last or day)


class SitePlan:
    """One site, checked against its archive. Not a dataclass, which Prefect would search."""

    def __init__(
        self, site_file: Path, site: Site, store: SiteStore, selection: Selection | None = None
    ) -> None:
        if site.archive is None:
            raise NoArchiveError(f"{site_file}: archive: missing")
        self.site_file, self.store, self.request = site_file, store, Request()
        self.published = store.document("manifest")
        self.before, self.lost = without_lost_days(store, manifest_of(store, self.published))
        known = self.before.inputs if self.before.archive_settings == archive_settings(site) else ()
        self.archive = open_archive(site, site_file, {file.path: file for file in known}, selection)
        self.files = self._files_by_day()
        self.site = site if site.baseline else self._with_first_day(site)
        spans = [(p, [d for d in self._days_of(p) if d in self.files]) for p in self.site.baseline]
        inputs = fingerprint(
            archive_settings(site),
            [(p.start, p.end, [inputs_of(self.files[d]) for d in days]) for p, days in spans],
        )
        block_s = self.before.block_s
        if inputs != self.before.baseline_inputs:
            block_s = min(map(self._block_s, self.site.baseline))
        self.block_s = site.detection.block_s or block_s
        self.baseline_inputs = "" if site.detection.block_s else inputs
        self.day_settings = DaySettings(site, self.block_s, self.files)

    @property
    def baseline_days(self) -> list[date]:
        """The days of the baselines for which there are, or were, readings."""
        days = {day for period in self.site.baseline for day in self._days_of(period)}
        return sorted(day for day in days if day in self.files or day in self.before.condensed)

    @cached_property
    def days(self) -> list[date]:
        """The days to publish: those asked for, the baseline's before them, and earlier runs'."""
        if self.request.baselines_only:
            return []
        recorded = {*self.files, *self.before.condensed}
        watched_from = self.site.baseline[0].start.astimezone(self.site.zone).date()
        last = self.request.last or max(recorded)
        published = self.before.assessed
        new = (day for day in days_to_cover(recorded, watched_from, last) if day not in published)
        added = {*filter(self.request.covers, new), *(d for d in self.baseline_days if d <= last)}
        return sorted(published | dict.fromkeys(added))  # nearly in order, so quickly sorted

    @cached_property
    def days_to_ingest(self) -> list[date]:
        """The days whose stored blocks are absent or out of date, and whose files are there."""
        needed = {*self.days, *self.baseline_days} & self.files.keys()
        current = {
            day
            for day, done in self.before.condensed.items()
            if self.day_settings.suits(day, done.settings)
            and done.inputs == inputs_of(self.files.get(day, ()))
            and not (done.error or done.is_converted or done.blocks in self.lost)
        }
        return sorted(needed - current | self.request.redone(needed))

    def _days_of(self, period: Period) -> list[date]:
        return days_touched(period.start, period.end, self.archive.site.zone)

    def _files_by_day(self) -> dict[date, list[ArchiveFile]]:
        archive, path = self.archive, settings_of(self.archive.site).path or ""
        if not archive.files and archive.others:
            raise (ArchiveError if self.before.condensed else InputError)(
                f"{self.site_file}: sensors: the archive has no rows with their tags and `where` "
                f"values; {suggest('', archive.others)}"
            )
        if not archive.files and not path:
            raise ArchiveError(f"{self.site_file}: archive: no row of the table has a time")
        if not archive.files:
            kind = ArchiveError if self.before.condensed else NoArchiveError
            cure = "the path counts from the site file's folder"
            if path.startswith(S3_SCHEME):
                cure = "check the prefix and AWS_ENDPOINT_URL"
            raise kind(f"{self.site_file}: archive.path: no file matches '{path}'; {cure}")
        check_columns(archive.site, archive.files, self.site_file, archive.others)
        if not (files := archive.by_day()):
            errors = "\n".join(file.error for file in archive.files if file.error)
            raise ArchiveError(errors or f"{self.site_file}: the archive's files hold no rows")
        done, left = self.before.condensed.get(min(files)), {*inputs_of(files[min(files)])}
        if len(files) > 1 and done and not done.error and left < {*done.inputs}:
            del files[min(files)]  # retention took part of this day; its blocks hold the whole
        return files

    def _with_first_day(self, site: Site) -> Site:
        """Take the first 24 hours as the baseline, even if their files have since been removed."""
        starts = [Period.model_validate(period).start for period in self.before.baselines[:1]]
        for day in sorted(self.files):
            if readable := [file for file in self.files[day] if not file.error]:
                starts.extend(self.archive.read_times(readable, *day_bounds(day, site.zone))[:1])
                break
        if not starts:
            raise ArchiveError("\n".join(file.error for file in self.archive.files if file.error))
        return site.with_baseline(min(starts))

    def _block_s(self, period: Period) -> float:
        """Return the block length that suits a baseline; refuse a baseline without readings."""
        zone, days = self.site.zone, {day: self.files.get(day, []) for day in self._days_of(period)}
        damaged = {day for day, files in days.items() if any(file.error for file in files)}
        if any(day in damaged or not days[day] for day in days.keys() & self.before.condensed):
            return self.before.block_s

        def times() -> Iterator[pl.Series]:
            for day, files in days.items():
                if readable := [file for file in files if not file.error]:
                    start, end = day_bounds(day, zone)
                    start, end = max(start, period.start), min(end, period.end)
                    yield self.archive.read_times(readable, start, end)

        if block_s := baseline_block_s(times()):
            return block_s
        if damaged:  # any length will do: the run names the file and marks the days as failed
            return choose_block_s(0.0, 86_400.0)
        start, end = (f"{t.astimezone(zone):%Y-%m-%d %H:%M %Z}" for t in (period.start, period.end))
        raise InputError(
            f"{self.site_file}: baseline: no readings from {start} to {end}; choose a time in the "
            f"archive, which runs from {min(self.files)} to {max(self.files)}"
        )


def inputs_of(files: Sequence[ArchiveFile]) -> tuple[str, ...]:
    """Return a digest of each file that changes when the file does."""
    return tuple([file.digest for file in files])


def plan_run(site_file: Path, site: Site, store: SiteStore, request: Request) -> SitePlan:
    """Return the site's plan for a run that holds its lock."""
    plan = _checked.pop(site_file, None)
    if request.force and site.archive and site.archive.is_database:
        forced = (request.first or date.min, request.last or date.max)
        plan = SitePlan(site_file, site, store, replace(Selection.of(site), forced=forced))
    if not plan or (plan.archive.site, plan.published) != (site, store.document("manifest")):
        plan = SitePlan(site_file, site, store)
    plan.store, plan.request, plan.published = store, request, None
    plan.before = migrated(store, plan.before, site)
    return plan


@contextmanager
def checked(site_files: Sequence[Path], store: Store, needs_archive: bool = True) -> Iterator[None]:
    """Raise InputError if any site file is wrong. A run within starts from the same plans."""
    store.check()
    problems = []
    try:
        for path, site in load_sites(site_files, needs_archive).items():
            try:
                plan = SitePlan(path, site, store.site(site.name))
                _checked.update({path: plan} if len(_checked) < _MOST_PLANS_KEPT else {})
            except InputError as error:
                problems += [str(error)] * (needs_archive or not isinstance(error, NoArchiveError))
            except (LeakflowError, OSError):
                continue  # not the site file's fault: this site alone fails, in the run
        if problems:
            raise InputError("\n".join(problems))
        yield
    finally:
        _checked.clear()
