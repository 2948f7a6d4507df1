"""Find the stored days that are lost, so that a run makes them again."""

from dataclasses import replace

from msgspec import structs

from leakflow.storage.manifest import Manifest
from leakflow.storage.store import SiteStore

_LATEST_DAYS = 14  # whose files most runs read


def without_lost_days(store: SiteStore, manifest: Manifest) -> tuple[Manifest, frozenset[str]]:
    """Return the manifest with what must be redone marked as out of date, and the lost files.

    Only blocks and evidence are checked here; other frames are checked where they are used.
    Lost blocks keep their entry until a run has failed for lack of them, because their archive
    files may be gone while their results are still valid.
    """
    blocks = [done.blocks for done in manifest.condensed.values() if done.blocks]
    evidence = [done.evidence for done in manifest.assessed.values()]
    latest = {*blocks[-_LATEST_DAYS:], *evidence[-_LATEST_DAYS:]}
    lost, was_needed = store.lost_among({*blocks, *evidence}, latest)
    if not lost:
        return manifest, frozenset()
    condensed = {
        day: structs.replace(done, inputs=(), blocks=None)
        if was_needed and done.blocks in lost
        else done
        for day, done in manifest.condensed.items()
    }
    assessed = {
        day: structs.replace(done, lineage="") if done.evidence in lost else done
        for day, done in manifest.assessed.items()
    }
    return replace(manifest, condensed=condensed, assessed=assessed), frozenset(lost)
