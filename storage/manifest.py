"""What a site's results were made from. It is also what lets a run redo only what changed."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import msgspec
import polars as pl

from leakflow.schemas.errors import StoreError
from leakflow.schemas.places import placed_leaks
from leakflow.schemas.resolution import with_verdicts, without_found
from leakflow.schemas.site import Site
from leakflow.schemas.units import TOTAL_UNITS, UNITS
from leakflow.storage.archive_index import ArchiveFile
from leakflow.storage.digests import fingerprint
from leakflow.storage.resolutions import load_resolutions
from leakflow.storage.store import SiteStore

_TEST_LEAK_ID = r"-leak\d+$"


# A night reads and writes these for every day, which takes five times as long with dataclasses.
class CondensedDay(msgspec.Struct, frozen=True, gc=False, omit_defaults=True):
    """A day's blocks, and what they were made from."""

    inputs: tuple[str, ...]  # a digest of each archive file
    settings: str  # digest of the sensors, units and block length
    blocks: str | None = None  # a stored file
    error: str | None = None
    dropped: dict[str, int] = {}  # rows or readings, by reason
    is_converted: bool = False  # from format 1, whose blocks say less


class AssessedDay(msgspec.Struct, frozen=True, gc=False, omit_defaults=True):
    """What detection made of a day."""

    lineage: str  # digests of the baselines, its blocks, and the verdicts that begin to count
    recorded_share: float
    assessed_share: float
    smallest_detectable_kg_s: float | None
    evidence: str  # a stored file
    state: str | None = None  # a stored checkpoint, kept for some days
    closings: str | None = None  # snapshots of the leaks that closed since the checkpoint before
    friction_change: float | None = None
    works_kg: float | None = None
    unassessed_sections: str | None = None
    causes: str | None = None


@dataclass(frozen=True)
class StoredStage:
    """The frames that a stage gave, and digests of what it was given."""

    inputs: tuple[str, ...]
    files: dict[str, str]


@dataclass(frozen=True)
class StoredTest:
    """One valve test's own rows. The digests are empty if it failed."""

    inputs: str  # digest of all that shapes the result
    trace: str  # digest of the trace alone
    tables: dict[str, str]


@dataclass(frozen=True)
class Manifest:
    """One site's published state. File names refer to the site's stored files."""

    format_version: int = 1  # of its blocks
    code_version: str = ""
    site_file: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    archive_settings: str = ""
    inputs: tuple[ArchiveFile, ...] = ()
    baselines: tuple[dict[str, str], ...] = ()
    baseline_inputs: str = ""
    block_s: float = 0.0
    condensed: dict[date, CondensedDay] = field(default_factory=dict)
    stages: dict[str, StoredStage] = field(default_factory=dict)
    assessed: dict[date, AssessedDay] = field(default_factory=dict)
    valve_tests: dict[str, StoredTest] = field(default_factory=dict)  # by test_id
    tables: dict[str, str] = field(default_factory=dict)
    register: str | None = None  # of the leaks' ids
    balances: str | None = None  # the `MeasuredBalances` of all the assessed days

    def files(self) -> set[str]:
        """Return the stored files that it refers to."""
        names = [day.blocks for day in self.condensed.values()]
        names += [
            name
            for day in self.assessed.values()
            for name in (day.evidence, day.state, day.closings)
        ]
        names += [name for stage in self.stages.values() for name in stage.files.values()]
        names += [name for test in self.valve_tests.values() for name in test.tables.values()]
        return {*filter(None, [*names, self.register, self.balances]), *self.tables.values()}


def manifest_of(store: SiteStore, content: bytes | None) -> Manifest:
    """Return the manifest that a site's file holds; an empty one before its first run."""
    if content is None:
        return Manifest()
    with suppress(ValueError):
        return msgspec.json.decode(content, type=Manifest)
    try:  # format 1 was written in Python's JSON, which allows Infinity
        return msgspec.convert(json.loads(content), Manifest)
    except ValueError:
        raise store.damaged("manifest") from None


def load_manifest(store: SiteStore) -> Manifest:
    """Return the site's manifest."""
    return manifest_of(store, store.document("manifest"))


def publish(store: SiteStore, manifest: Manifest) -> None:
    """Make the manifest's files the site's results."""
    manifest = replace(manifest, tables={**manifest.tables, **_with_test_rows(store, manifest)})
    if "leaks" in manifest.tables:
        verdicts = {verdict.leak_id: verdict for verdict in load_resolutions(store)}
        judged: dict[str, pl.DataFrame] = {}
        judged["leaks"] = with_verdicts(store.get_frame(manifest.tables["leaks"]), verdicts)
        if verdicts or manifest.valve_tests:  # both give positions that no stage has seen
            judged["leaks"] = placed_leaks(judged["leaks"], Site.model_validate(manifest.settings))
        if verdicts and (areas := manifest.tables.get("search_areas")):
            judged["search_areas"] = without_found(store.get_frame(areas), judged["leaks"])
        names = {name: store.put_frame(table) for name, table in judged.items()}
        manifest = replace(manifest, tables=manifest.tables | names)
    store.commit(msgspec.json.encode(manifest), manifest.tables, manifest.files())


def _with_test_rows(store: SiteStore, manifest: Manifest) -> dict[str, str]:
    """Return the tables that valve tests write to, with each test's rows in them once.

    Every flow publishes through here, so none needs to know of the others' rows.
    """
    parts: dict[str, list[pl.DataFrame]] = {}
    for test_id, test in manifest.valve_tests.items():
        for table, name in test.tables.items():
            try:
                parts.setdefault(table, []).append(store.get_frame(name))
            except StoreError:
                raise StoreError(
                    f"{store.folder}: the rows of {test_id} are missing or damaged; "
                    "run `leakflow transient` on that test again"
                ) from None
    for table in parts.keys() & {"leaks", "estimates"} if manifest.assessed else ():
        published = store.get_frame(manifest.tables[table])
        parts[table].insert(0, published.filter(~pl.col("leak_id").str.contains(_TEST_LEAK_ID)))
    return {
        table: store.put_frame(pl.concat(frames, how="diagonal_relaxed"))
        for table, frames in parts.items()
    }


def archive_settings(site: Site) -> str:
    """Return a digest of how the site's files are read."""
    reading = site.archive and site.archive.model_dump(exclude={"path"}, exclude_defaults=True)
    sources = [(name, s.source) for name, s in sorted(site.sensors.items()) if s.source]
    return fingerprint(site.timezone, reading, sorted(site.sensors), *sources)


def ingest_settings(site: Site, block_s: float) -> str:
    """Return a digest of all that shapes a day's blocks, apart from its files."""
    units = {name: UNITS[site.sensors[name].unit] for name in sorted(site.sensors)}
    totalisers = [name for name in units if site.sensors[name].unit in TOTAL_UNITS]
    return fingerprint(archive_settings(site), units, block_s, *totalisers)


def publish_beside(store: SiteStore, site: Site, tables: Mapping[str, pl.DataFrame]) -> None:
    """Publish a study's tables. The rest of the manifest stays as the monitoring left it."""
    manifest = load_manifest(store)
    names = {**manifest.tables, **{name: store.put_frame(f) for name, f in tables.items()}}
    settings = manifest.settings or site.model_dump(mode="json")  # for the report
    publish(store, replace(manifest, settings=settings, tables=names))
