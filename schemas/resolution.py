"""The operator's verdict on a leak."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

import polars as pl

Verdict = Literal["confirmed", "repaired", "false-alarm"]
SAME_LEAK_WITHIN_S = 3 * 3600.0
_COLUMNS = {
    "resolution": pl.String(),
    "resolved_at": pl.Datetime("us", "UTC"),
    "resolution_note": pl.String(),
}


@dataclass(frozen=True)
class Resolution:
    """What was found on site. Times are Unix seconds."""

    leak_id: str
    detected_s: float  # finds the leak again if corrected readings give it another id
    verdict: Verdict
    resolved_s: float
    pipe: str | None = None
    position_m: float | None = None
    note: str | None = None
    section: str | None = None


def with_resolutions(leaks: pl.DataFrame, resolutions: Sequence[Resolution]) -> pl.DataFrame:
    """Return `leaks` with the operator's verdicts, notes and positions."""
    rows = {row["leak_id"]: row for row in leaks.to_dicts()}
    resolved = {found.leak_id for found in resolutions}
    for found in resolutions:
        unclaimed = [
            row
            for leak_id, row in rows.items()
            if leak_id not in resolved and found.section in (None, row.get("section"))
        ]
        apart_s = [abs(row["detected_at"].timestamp() - found.detected_s) for row in unclaimed]
        nearest = (
            unclaimed[apart_s.index(min(apart_s))]
            if min(apart_s, default=1e99) < SAME_LEAK_WITHIN_S
            else None
        )
        if (row := rows.get(found.leak_id, nearest)) is None:
            continue
        resolved_at = datetime.fromtimestamp(found.resolved_s, UTC)
        row |= {
            "resolution": found.verdict,
            "resolved_at": resolved_at,
            "resolution_note": found.note,
        }
        if found.position_m is not None:
            row |= dict.fromkeys(
                ("position_m", "position_low_m", "position_high_m"), found.position_m
            )
            row |= {"pipe": found.pipe, "method": "operator"}
    return pl.DataFrame(list(rows.values()), schema={**leaks.schema, **_COLUMNS})
