"""Check a site and decide what a run must do for it. Nothing here needs Prefect."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from pathlib import Path

from leakflow.schemas.calendar import day_bounds, days_between, days_touched
from leakflow.schemas.errors import ArchiveError, InputError, LeakflowError
from leakflow.schemas.site import Period, Site
from leakflow.storage.archive import SiteArchive, open_archive
from leakflow.storage.archive_index import ArchiveFile, check_columns
from leakflow.storage.files import S3_SCHEME
from leakflow.storage.manifest import Manifest, fingerprint, load_manifest
from leakflow.storage.repair import without_lost_days
from leakflow.storage.store import SiteStore, Store
from leakflow.storage.toml_files import load_toml
from leakflow.tasks.ingest.condense import choose_block_s, reading_interval_s

_ENOUGH_BASELINE_S = 86_400.0


class _NoArchiveError(InputError):
    """The archive's path matches no file, and never has."""


@dataclass(frozen=True)
class Request:
    """Which days a run is asked for. An open end is the archive's."""

    first: date | None = None
    last: date | None = None
    force: bool = False

    def covers(self, day: date) -> bool:
        """Whether the day is among them."""
        return (self.first or day) <= day <= (self.last or day)


@dataclass(frozen=True)
class Job:
    """One site, checked and ready to run."""

    site_file: Path
    archive: SiteArchive
    store: SiteStore
    before: Manifest
    files: dict[date, list[ArchiveFile]]
    baselines: tuple[Period, ...]
    baseline_inputs: str
    block_s: float
    lost: frozenset[str] = frozenset()  # stored files that are missing or damaged

    @property
    def site(self) -> Site:
        """The site file's content."""
        return self.archive.site

    @cached_property
    def ingest_settings(self) -> str:
        """A digest of all that shapes a day's blocks, apart from its files."""
        units = {name: list(self.site.conversion(name)) for name in sorted(self.site.sensors)}
        return fingerprint(archive_settings(self.site), units, self.block_s)

    def baseline_days(self, period: Period) -> list[date]:
        """Return the days of a baseline for which there are, or were, readings."""
        days = days_touched(period.start, period.end, self.site.zone)
        return [day for day in days if day in self.files or day in self.before.condensed]

    def days_to_publish(self, request: Request) -> list[date]:
        """Return the days asked for, the baseline's before them, and all published already.

        A day without readings is listed too, so that it shows as not assessed.
        """
        recorded = {*self.files, *self.before.condensed}
        watched_from = self.baselines[0].start.astimezone(self.site.zone).date()
        last = request.last or max(recorded)
        asked = {*recorded, *days_between(max(request.first or watched_from, watched_from), last)}
        baseline = {day for p in self.baselines for day in self.baseline_days(p) if day <= last}
        return sorted(
            {day for day in asked if request.covers(day)} | baseline | {*self.before.assessed}
        )

    def days_to_condense(self, request: Request) -> list[date]:
        """Return the days whose stored blocks are absent or out of date.

        A day whose files have left the archive keeps its blocks.
        """
        needed = {*self.days_to_publish(request)}
        needed.update(day for period in self.baselines for day in self.baseline_days(period))
        settings = self.ingest_settings

        def is_current(day: date) -> bool:
            done = self.before.condensed.get(day)
            return (
                done is not None
                and (done.inputs, done.settings, done.error)
                == (inputs_of(self.files[day]), settings, None)
                and done.blocks not in self.lost
                and not (request.force and request.covers(day))
            )

        return sorted(day for day in needed if day in self.files and not is_current(day))

    def baseline_days_to_condense(self) -> list[date]:
        """Return those of the days to condense that some baseline needs."""
        needed = {day for period in self.baselines for day in self.baseline_days(period)}
        return [day for day in self.days_to_condense(Request()) if day in needed]


def inputs_of(files: Sequence[ArchiveFile]) -> tuple[str, ...]:
    """Return a digest of each file that changes when the file does."""
    return tuple(fingerprint(file.path, file.stamp) for file in files)


def archive_settings(site: Site) -> str:
    """Return a digest of how the site's files are read."""
    reading = site.archive and site.archive.model_dump(exclude={"path"}, exclude_defaults=True)
    return fingerprint(site.timezone, reading, sorted(site.sensors))


def load_sites(site_files: Sequence[Path], needs_archive: bool = True) -> dict[Path, Site]:
    """Load the files of sites to monitor, or raise InputError with all that is wrong in them."""
    sites: dict[Path, Site] = {}
    named: dict[str, Path] = {}
    problems = []
    for path in dict.fromkeys(site_files):
        try:
            site = sites[path] = load_toml(path, Site)
        except InputError as error:
            problems.append(str(error))
            continue
        found = site.metering_gaps()
        if needs_archive and site.archive is None:
            found.append("archive: missing; add [archive] with 'path' and 'time'")
        if (other := named.setdefault(site.name.casefold(), path)) != path:
            found.append(f"name: '{site.name}' is also the name in {other}; make it unique")
        problems += [f"{path}: {problem}" for problem in found]
    if problems:
        raise InputError("\n".join(problems))
    return sites


def check_sites(
    site_files: Sequence[Path], store: Store, needs_archive: bool = True
) -> dict[Path, Site]:
    """Raise InputError if any site file is wrong, by itself or against its archive."""
    store.check()
    sites, problems = load_sites(site_files, needs_archive), []
    for path, site in sites.items():
        try:
            (prepare if needs_archive else prepare_if_archived)(path, site, store)
        except InputError as error:
            problems.append(str(error))
        except (LeakflowError, OSError):
            continue  # not the site file's fault: this site alone fails, in the run
    if problems:
        raise InputError("\n".join(problems))
    return sites


def prepare(site_file: Path, site: Site, store: Store) -> Job:
    """Look at the site's archive and its earlier results."""
    assert site.archive is not None
    site_store = store.site(site.name)
    before, lost = without_lost_days(site_store, load_manifest(site_store))
    known = before.inputs if before.archive_settings == archive_settings(site) else ()
    archive = open_archive(site, site_file, {file.path: file for file in known})
    if not archive.files:
        kind = ArchiveError if before.condensed else _NoArchiveError
        cure = "the path counts from the site file's folder"
        if site.archive.path.startswith(S3_SCHEME):
            cure = "check the prefix and AWS_ENDPOINT_URL"
        raise kind(f"{site_file}: archive.path: no file matches '{site.archive.path}'; {cure}")
    check_columns(site, archive.files, site_file)
    if not (files := archive.by_day()):
        errors = [file.error for file in archive.files if file.error]
        raise ArchiveError("\n".join(errors) or f"{site_file}: the archive's files hold no rows")
    oldest = min(files)
    done = before.condensed.get(oldest)
    if len(files) > 1 and done and not done.error and {*inputs_of(files[oldest])} < {*done.inputs}:
        del files[oldest]  # retention took part of this day; its stored blocks hold the whole
    baselines = site.baseline or (_first_day(archive, files, before),)
    spans = [
        (p, [d for d in days_touched(p.start, p.end, site.zone) if d in files]) for p in baselines
    ]
    inputs = fingerprint(
        archive_settings(site),
        [(p.start, p.end, [inputs_of(files[d]) for d in days]) for p, days in spans],
    )
    lengths_s = [before.block_s]
    if inputs != before.baseline_inputs:
        lengths_s = [_block_s(site_file, archive, files, before, period) for period in baselines]
    block_s = site.detection.block_s or min(lengths_s)
    inputs = "" if site.detection.block_s else inputs
    return Job(site_file, archive, site_store, before, files, baselines, inputs, block_s, lost)


def prepare_if_archived(site_file: Path, site: Site, store: Store) -> Job | None:
    """Do as `prepare` does, or return None for a site that has no readings yet."""
    try:
        return prepare(site_file, site, store) if site.archive else None
    except _NoArchiveError:
        return None


def _first_day(
    archive: SiteArchive, files: dict[date, list[ArchiveFile]], before: Manifest
) -> Period:
    """Return the first 24 hours of readings, even if their files have since been removed."""
    periods = [Period.model_validate(period) for period in before.baselines[:1]]
    for day in sorted(files):
        if readable := [file for file in files[day] if not file.error]:
            times = archive.read_times(readable, *day_bounds(day, archive.site.zone))
            periods += [Period(start=t, end=t + timedelta(days=1)) for t in times[:1]]
            break
    if not periods:
        raise ArchiveError("\n".join(file.error for file in archive.files if file.error))
    start = min(period.start for period in periods)
    return Period(start=start, end=start + timedelta(days=1))


def _block_s(
    site_file: Path,
    archive: SiteArchive,
    files: dict[date, list[ArchiveFile]],
    before: Manifest,
    period: Period,
) -> float:
    """Return the block length that suits a baseline; refuse a baseline without readings."""
    zone, interval_s, recorded_s, any_damaged = archive.site.zone, 0.0, 0.0, False
    for day in days_touched(period.start, period.end, zone):
        readable = [file for file in files.get(day, ()) if not file.error]
        is_damaged = len(readable) < len(files.get(day, ()))
        if day in before.condensed and (is_damaged or day not in files):
            return before.block_s
        any_damaged |= is_damaged
        if readable and recorded_s < _ENOUGH_BASELINE_S:
            start, end = day_bounds(day, zone)
            times = archive.read_times(readable, max(start, period.start), min(end, period.end))
            if len(times) > 1:
                interval_s = reading_interval_s(times.to_physical().to_numpy())
                recorded_s += interval_s * len(times)
    if recorded_s:
        return choose_block_s(interval_s, recorded_s)
    if any_damaged:  # any length will do: the run names the file and marks the days as failed
        return choose_block_s(0.0, _ENOUGH_BASELINE_S)
    raise InputError(
        f"{site_file}: baseline: no readings from {period.start.astimezone(zone):%Y-%m-%d %H:%M} "
        f"to {period.end.astimezone(zone):%Y-%m-%d %H:%M %Z}; choose a time in the archive, "
        f"which runs from {min(files)} to {max(files)}"
    )
