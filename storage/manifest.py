"""What a site's results were made from. It is also what lets a run redo only what changed."""

import hashlib
import json
from dataclasses import dataclass, field
from datetime import date
from typing import Any

from leakflow.storage.archive import ArchiveFile
from leakflow.storage.codec import from_plain, to_plain
from leakflow.storage.store import SiteStore


def fingerprint(*parts: Any) -> str:
    """Return a short digest of plain data."""
    return hashlib.sha256(json.dumps(to_plain(parts)).encode()).hexdigest()[:24]


@dataclass(frozen=True)
class CondensedDay:
    """A day's blocks, and what they were made from."""

    inputs: tuple[str, ...]  # a digest of each archive file
    settings: str  # digest of the sensors, units and block length
    blocks: str | None = None  # a stored file
    error: str | None = None


@dataclass(frozen=True)
class AssessedDay:
    """What detection made of a day."""

    lineage: str  # digest of the settings, the baselines and all days up to this one
    recorded_share: float
    assessed_share: float
    smallest_detectable_kg_s: float | None
    evidence: str  # a stored file
    state: str | None = None  # a stored checkpoint, kept for some days


@dataclass(frozen=True)
class Manifest:
    """One site's published state. File names refer to the site's stored files."""

    code_version: str = ""
    site_file: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    archive_settings: str = ""
    inputs: tuple[ArchiveFile, ...] = ()
    baselines: tuple[dict[str, str], ...] = ()
    baseline_inputs: str = ""
    block_s: float = 0.0
    condensed: dict[date, CondensedDay] = field(default_factory=dict)
    calibrations: dict[str, str] = field(default_factory=dict)  # by digest of their inputs
    training_inputs: str = ""  # digest of the calibrations that the models came from
    models: tuple[str, ...] = ()  # a classifier for each baseline
    assessed: dict[date, AssessedDay] = field(default_factory=dict)
    tables: dict[str, str] = field(default_factory=dict)

    def files(self) -> set[str]:
        """Return the stored files that it refers to."""
        names = [day.blocks for day in self.condensed.values()]
        names += [name for day in self.assessed.values() for name in (day.evidence, day.state)]
        names += self.models
        return {*filter(None, names), *self.calibrations.values(), *self.tables.values()}


def load_manifest(store: SiteStore) -> Manifest:
    """Return the site's manifest; an empty one before its first run."""
    return from_plain(Manifest, store.manifest())


def publish(store: SiteStore, manifest: Manifest) -> None:
    """Make the manifest's files the site's results."""
    store.commit(to_plain(manifest), manifest.files())
