"""The operator's word is input: it is kept beside the manifest, and no run rewrites it."""

from datetime import UTC, datetime

import polars as pl

from leakflow.schemas.resolution import SAME_LEAK_WITHIN_S, Resolution
from leakflow.storage.codec import from_plain, to_plain
from leakflow.storage.store import SiteStore

_DOCUMENT = "resolutions"
_COLUMNS = {
    "resolution": pl.String(),
    "resolved_at": pl.Datetime("us", "UTC"),
    "resolution_note": pl.String(),
}


def load_resolutions(store: SiteStore) -> dict[str, Resolution]:
    """Return the latest word on each leak."""
    entries = store.read_document(_DOCUMENT).get("entries", [])
    return {entry["leak_id"]: from_plain(Resolution, entry) for entry in entries}


def add_resolution(store: SiteStore, resolution: Resolution) -> None:
    """Append an entry; earlier ones stay as a record. The caller holds the site's lock."""
    document = store.read_document(_DOCUMENT)
    entries = [*document.get("entries", []), to_plain(resolution)]
    store.write_document(_DOCUMENT, {**document, "entries": entries})


def with_resolutions(leaks: pl.DataFrame, resolutions: dict[str, Resolution]) -> pl.DataFrame:
    """Return `leaks` with the operator's verdicts, notes and positions."""
    rows = {row["leak_id"]: row for row in leaks.to_dicts()}
    for word in resolutions.values():
        unclaimed = [row for leak_id, row in rows.items() if leak_id not in resolutions]
        apart_s = [abs(row["detected_at"].timestamp() - word.detected_s) for row in unclaimed]
        nearest = (
            unclaimed[apart_s.index(min(apart_s))]
            if min(apart_s, default=1e99) < SAME_LEAK_WITHIN_S
            else None
        )
        if (row := rows.get(word.leak_id, nearest)) is None:
            continue
        resolved_at = datetime.fromtimestamp(word.resolved_s, UTC)
        row |= {
            "resolution": word.verdict,
            "resolved_at": resolved_at,
            "resolution_note": word.note,
        }
        if word.position_m is not None:
            row |= dict.fromkeys(
                ("position_m", "position_low_m", "position_high_m"), word.position_m
            )
            row |= {"pipe": word.pipe, "method": "operator"}
    return pl.DataFrame(list(rows.values()), schema={**leaks.schema, **_COLUMNS})
