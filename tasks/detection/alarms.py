"""List what each detector has found. Whether two reports are of one leak is not decided here."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from leakflow.schemas.frames import instant
from leakflow.schemas.resolution import Resolution, match_verdicts
from leakflow.schemas.site import Site
from leakflow.tasks.detection.detector import Detector
from leakflow.tasks.inference.pressure_state import Finding


def list_alarms(
    site: Site,
    detectors: Sequence[Detector],
    findings: Sequence[Finding],
    resolutions: Sequence[Resolution],
) -> tuple[list[dict[str, Any]], tuple[Finding, ...]]:
    """Return the rows of `Alarms` in order of detection, and the findings with their rows' ids."""
    by_balance: list[dict[str, Any]] = [
        alarm_times(event.onset_s, event.changes[0].detected_s, event.end_s)
        | {
            "imbalance_kg_s": event.size_at(min(event.end_s, detector.state.now_s)),
            "section": detector.model.section,
            "source": "bounded" if event.is_bounded else "balance",
            "by_pressure": False,
        }
        for detector in detectors
        for event in detector.state.closed + detector.state.log
        if event.is_alarm
    ]
    by_pressure: list[dict[str, Any]] = [
        alarm_times(found.onset_s, found.detected_s, found.end_s or math.inf)
        | {
            "imbalance_kg_s": found.rate_kg_s,
            "section": None,
            "source": "wave" if found.wave else "shut-in",
            "by_pressure": True,
        }
        for found in findings
    ]
    rows = named_alarms(site, by_balance + by_pressure, resolutions)
    named = zip(findings, by_pressure, strict=True)
    return rows, tuple(replace(found, leak_id=row["leak_id"]) for found, row in named)


def named_alarms(
    site: Site, rows: list[dict[str, Any]], resolutions: Sequence[Resolution]
) -> list[dict[str, Any]]:
    """Give each row its id and whether it was dismissed, and return them in order of detection."""
    rows, counts = sorted(rows, key=lambda row: row["detected_at"]), Counter[str]()
    verdicts = match_verdicts(
        resolutions, [(r["section"], r["detected_at"].timestamp()) for r in rows]
    )
    for index, row in enumerate(rows):
        day = f"{row['detected_at'].astimezone(site.zone):%Y%m%d}"
        counts[day] += 1
        row["leak_id"] = f"{site.name}-{day}-{counts[day]}"
        row["dismissed"] = index in verdicts and verdicts[index].verdict == "false-alarm"
    return rows


def alarm_times(onset_s: float, detected_s: float, end_s: float) -> dict[str, Any]:
    """Return an alarm's columns of time. An open end is infinite."""
    return {
        "onset": instant(onset_s),
        "detected_at": instant(detected_s),
        "ended_at": instant(end_s) if end_s < math.inf else None,
    }
