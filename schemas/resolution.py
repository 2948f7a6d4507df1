"""The operator's verdict on a leak."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import dataframely as dy
import polars as pl

from leakflow.schemas.frames import ResolvedLeaks, columns_of, conformed
from leakflow.schemas.verdict import Verdict

# Corrected readings rarely move a detection by more than this, and two leaks of one section are
# rarely detected closer together.
VERDICT_REACH_S = 3 * 3600.0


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


def match_verdicts(
    resolutions: Sequence[Resolution], detections: Sequence[tuple[str | None, float]]
) -> dict[int, Resolution]:
    """Return the verdicts, each under the index of the detection that it is about.

    A detection is a section and a time. A verdict belongs to the detection in its section that is
    nearest in time. If two verdicts belong to one detection, the nearer verdict is kept.
    """
    nearest = [
        min(
            (
                (abs(detected_s - verdict.detected_s), index)
                for index, (section, detected_s) in enumerate(detections)
                if verdict.section in (None, section)
            ),
            default=(VERDICT_REACH_S, 0),
        )
        for verdict in resolutions
    ]
    farthest_first = sorted(zip(nearest, resolutions, strict=True), key=lambda pair: -pair[0][0])
    return {
        index: verdict for (apart_s, index), verdict in farthest_first if apart_s < VERDICT_REACH_S
    }


def with_verdicts(
    leaks: pl.DataFrame, verdicts: Mapping[str, Resolution]
) -> dy.DataFrame[ResolvedLeaks]:
    """Return `leaks` with the operator's verdicts, notes and positions, given by leak id."""
    rows = conformed(ResolvedLeaks, leaks).to_dicts()
    for row in rows:
        if verdict := verdicts.get(row["leak_id"]):
            row["resolution"], row["resolution_note"] = verdict.verdict, verdict.note
            row["resolved_at"] = datetime.fromtimestamp(verdict.resolved_s, UTC)
            if verdict.position_m is not None:
                columns = "position_m", "position_low_m", "position_high_m"
                row |= dict.fromkeys(columns, verdict.position_m)
                row |= {"pipe": verdict.pipe, "method": "operator"}
    return conformed(ResolvedLeaks, pl.DataFrame(rows, columns_of(ResolvedLeaks)))


def without_found(search_areas: pl.DataFrame, leaks: pl.DataFrame) -> pl.DataFrame:
    """Return the search areas of the leaks that the operator has not yet found on site."""
    found = leaks.filter(method="operator")["leak_id"].to_list()
    return search_areas.filter(~pl.col("leak_id").is_in(found))
