"""One section's measured mass balance over one day. It needs no model of the pipes.

A block is recorded if all its flows are known. Each term is a sum over the recorded blocks:

    mass = sum of flow * block length

A meter's error is taken as a fixed share of its reading, and the errors of different meters as
independent. The balance's uncertainty, at 95% confidence, follows from their sum of squares:

    uncertainty = 1.96 sqrt(sum over the meters of (accuracy * mass through the meter)^2)

The night flow is the lowest hourly mean of supplied - delivered - stored, from local midnight to
06:00. Customers draw least then, so water utilities follow this "minimum night flow" for leakage.
"""

from datetime import date, datetime, time
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from leakflow.schemas.calendar import day_bounds
from leakflow.schemas.units import HOUR_S
from leakflow.tasks.hydraulics.numerics import Floats

_SD_AT_95 = 1.96  # a normal error is within this many standard deviations 95 times in 100
_NIGHT_ENDS = time(6)
# An hour of the night counts if this share of it is recorded, and one hour may be missing.
# Engineering judgement: the flow is near its minimum for two or three hours, so one is left.
_HOUR_RECORDED, _MISSING_HOURS = 0.5, 1


def day_balance(
    day: date,
    zone: ZoneInfo,
    start_s: Floats,
    end_s: Floats,
    *,
    supplied_kg_s: Floats,
    accuracy: Floats | float,
    delivered_kg_s: Floats | None = None,
    stored_kg_s: Floats | None = None,
    customers_kg_s: Floats | None = None,
    is_transfer: Floats | bool = False,
    works_kg: float = 0.0,
    section: str | None = None,
) -> dict[str, Any]:
    """Return a row of `MeasuredBalances`.

    The blocks are in order of time, in Unix seconds. Any part of them outside the day is ignored.
    A flow is NaN where it is unknown, and None if the section has no flow of that kind.

    `supplied_kg_s` and `delivered_kg_s` are by block, or [block, meter]. `accuracy` is the standard
    deviation of a meter's gain, as in the site file: one for all the meters, or one for each
    supplying and then each delivering meter. `is_transfer` flags the supplying meters that another
    section of the site feeds. `works_kg` is NaN if it could not be measured. Only a section with
    customers has a night flow.

    Two meters of 1%, and the first twelve hours recorded:

    >>> start_s, flow = HOUR_S * np.arange(12), np.full(12, 10.0)
    >>> row = day_balance(date(1970, 1, 1), ZoneInfo("UTC"), start_s, start_s + HOUR_S,
    ...     supplied_kg_s=flow, delivered_kg_s=0.75 * flow, accuracy=0.01)
    >>> row["supplied_kg"], row["meter_uncertainty_kg"], row["recorded_share"], row["gaps_s"]
    (432000.0, 10584.0, 0.5, [43200.0, 86400.0])
    """
    first_s, last_s = (moment.timestamp() for moment in day_bounds(day, zone))
    supplied, delivered, stored, customers = (
        np.zeros((len(start_s), 0)) if flow is None else np.column_stack([flow])
        for flow in (supplied_kg_s, delivered_kg_s, stored_kg_s, customers_kg_s)
    )
    start_s, end_s = start_s.clip(first_s, last_s), end_s.clip(first_s, last_s)
    is_known = np.isfinite(np.hstack([supplied, delivered, stored, customers])).all(axis=1)
    rows = np.flatnonzero(is_known & (end_s > start_s))
    start_s, end_s, duration_s = start_s[rows], end_s[rows], (end_s - start_s)[rows]
    gaps_s = np.column_stack([np.append(first_s, end_s), np.append(start_s, last_s)])
    row = {
        "section": section,
        "day": day,
        "recorded_share": min(1.0, round(float(duration_s.sum()) / (last_s - first_s), 6)),
        "gaps_s": gaps_s[gaps_s[:, 1] - gaps_s[:, 0] > 1e-3].ravel().tolist(),
    }
    if not len(rows):
        return row
    supplied_kg = duration_s @ supplied[rows]
    through_meters_kg = duration_s @ np.abs(np.hstack([supplied, delivered])[rows])
    if customers_kg_s is not None:
        net_kg_s = np.hstack([supplied, -delivered, -stored])[rows].sum(axis=1)
        night_end_s = datetime.combine(day, _NIGHT_ENDS, zone).timestamp()
        row["night_flow_kg_s"] = _lowest_hour_kg_s(start_s, end_s, net_kg_s, first_s, night_end_s)
    return row | {
        "supplied_kg": float(supplied_kg.sum()),
        "transferred_kg": float((supplied_kg * is_transfer).sum()),
        "delivered_kg": float((duration_s @ delivered[rows]).sum()),
        "stored_kg": float((duration_s @ stored[rows]).sum()),
        "customers_kg": float((duration_s @ customers[rows]).sum()),
        "works_kg": None if np.isnan(works_kg) else float(works_kg),
        "meter_uncertainty_kg": _SD_AT_95 * float(np.linalg.norm(accuracy * through_meters_kg)),
    }


def _lowest_hour_kg_s(
    start_s: Floats, end_s: Floats, flow_kg_s: Floats, from_s: float, to_s: float
) -> float | None:
    """Return the lowest mean flow of the hours between two moments; None if too few are known."""
    hours_s = np.arange(from_s, to_s, HOUR_S)[:, None]
    shared_s = (np.minimum(end_s, hours_s + HOUR_S) - np.maximum(start_s, hours_s)).clip(0)
    recorded = shared_s[shared_s.sum(axis=1) >= _HOUR_RECORDED * HOUR_S]
    if len(recorded) < len(hours_s) - _MISSING_HOURS:
        return None
    return float((recorded @ flow_kg_s / recorded.sum(axis=1)).min())
