"""The alarms of the balance and of the pressures as one list, in which no leak stands twice."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from leakflow.schemas.frames import instant
from leakflow.schemas.resolution import SAME_LEAK_WITHIN_S, Resolution
from leakflow.schemas.site import Site
from leakflow.tasks.detection.detector import Detector
from leakflow.tasks.inference.pressure_state import Finding

_ALIKE_RATES = 4.0
_SAME_ONSET_BLOCKS = 12
_RECURS_WITHIN_S = 8 * 86_400.0


@dataclass(eq=False)
class _Alarm:
    onset_s: float
    detected_s: float
    end_s: float
    rate_kg_s: float
    is_dismissed: bool = False
    section: str | None = None
    is_bound: bool = False
    finding: Finding | None = None
    first: "_Alarm | None" = None  # of the same leak
    leak_id: str = ""


def list_alarms(
    site: Site,
    detectors: Sequence[Detector],
    findings: Sequence[Finding],
    resolutions: Sequence[Resolution],
    block_s: float,
) -> tuple[list[dict[str, Any]], tuple[Finding, ...]]:
    """Return the rows of `Alarms`, and the findings that have one.

    A leak is named by the day of its detection, which later nights cannot revise.
    """
    balance = [
        _Alarm(
            event.onset_s,
            event.changes[0].detected_s,
            event.end_s,
            event.size_at(min(event.end_s, detector.state.now_s)),
            event.is_dismissed,
            detector.model.section,
            event.is_bounded,
        )
        for detector in detectors
        for event in detector.state.closed + detector.state.log
        if event.is_alarm
    ]
    for alarm in balance:
        alarm.first = next((loss for loss in balance if _explains(alarm, loss, block_s)), None)
    pressure: list[_Alarm] = []
    for found in findings:
        alarm = _Alarm(found.onset_s, found.detected_s, found.end_s or math.inf, found.rate_kg_s)
        alarm.finding, alarm.is_bound = found, bool(found.fall and found.fall.is_lower_bound)
        same = [other for other in balance if _is_one_leak(alarm, other, block_s)]
        if any(other.detected_s <= alarm.detected_s or other.is_bound for other in same):
            continue
        alarm.first = next((a.first or a for a in pressure[::-1] if _recurs(a, alarm)), None)
        first = alarm.first or alarm
        alarm.is_dismissed = any(
            r.verdict == "false-alarm" and abs(r.detected_s - first.detected_s) < SAME_LEAK_WITHIN_S
            for r in resolutions
        )
        for later in [] if alarm.is_dismissed else same[:1]:  # the balance takes it over
            later.first, alarm.end_s = first, min(alarm.end_s, max(later.onset_s, alarm.onset_s))
        pressure.append(alarm)
    alarms, counts = sorted(balance + pressure, key=lambda a: a.detected_s), Counter[str]()
    for alarm in alarms:
        day = f"{datetime.fromtimestamp(alarm.detected_s, site.zone):%Y%m%d}"
        counts[day] += 1
        alarm.leak_id = f"{site.name}-{day}-{counts[day]}"
    named = (replace(a.finding, leak_id=a.leak_id) for a in pressure if a.finding)
    return [*map(_row, alarms)], (*named,)


def _explains(leak: _Alarm, loss: _Alarm, block_s: float) -> bool:
    """Whether a plain loss ended only because the balance then recognised it as this leak."""
    return (
        loss.is_bound
        and not (leak.is_bound or leak.is_dismissed or loss.is_dismissed)
        and leak.section == loss.section
        and loss.detected_s < leak.detected_s
        and leak.onset_s < loss.end_s
        and abs(leak.detected_s - loss.end_s) <= _SAME_ONSET_BLOCKS * block_s
    )


def _is_one_leak(pressure: _Alarm, balance: _Alarm, block_s: float) -> bool:
    """Whether they begin together, or run together at about the same rate."""
    margin_s = _SAME_ONSET_BLOCKS * block_s
    if abs(pressure.onset_s - balance.onset_s) < margin_s and balance.end_s > pressure.onset_s:
        return True
    overlap = pressure.onset_s < balance.end_s + margin_s and balance.onset_s < pressure.end_s
    if balance.onset_s < pressure.onset_s:  # a known leak may drain the line faster than it shows
        return overlap and (
            balance.is_bound or pressure.rate_kg_s < _ALIKE_RATES * balance.rate_kg_s
        )
    return overlap and (pressure.is_bound or balance.rate_kg_s < _ALIKE_RATES * pressure.rate_kg_s)


def _recurs(earlier: _Alarm, later: _Alarm) -> bool:
    """Whether a fall is of a leak that the pressures have shown before, as far as they can tell."""
    before, now = earlier.finding, later.finding
    if not (before and now and now.fall) or (before.wave and now.wave):  # places tell those apart
        return False
    if not before.fall:
        return now.fall.began_unseen and earlier.end_s > later.onset_s
    is_near = not before.zones or not {*before.zones}.isdisjoint(now.zones)
    return is_near and not earlier.is_dismissed and later.onset_s - earlier.end_s < _RECURS_WITHIN_S


def _row(alarm: _Alarm) -> dict[str, Any]:
    return {
        "leak_id": alarm.leak_id,
        "onset": instant(alarm.onset_s),
        "detected_at": instant(alarm.detected_s),
        "ended_at": instant(alarm.end_s) if alarm.end_s < math.inf else None,
        "imbalance_kg_s": alarm.rate_kg_s,
        "dismissed": alarm.is_dismissed,
        "section": alarm.section,
        "by_pressure": alarm.finding is not None,
        "continues": alarm.first and alarm.first.leak_id,
    }
