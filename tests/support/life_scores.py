"""Compare the tables that were published for a simulated life with what happened in it."""

from datetime import timedelta

import numpy as np
from scipy.optimize import linear_sum_assignment

TOLERANCE = timedelta(hours=12)  # on a leak's onset and end
_FAULT_TOLERANCE = timedelta(hours=6)
_RATE_FACTOR = 3  # a row whose rate is further from the truth than this is not that leak
_OUTAGES = ("frozen", "zero", "missing", "interpolated")
_INLET_CLOCK = "clock", "clock", "F_IN"
_LARGEST_SUPPLY = 3  # times the mean flow, which no pump in these lives delivers


def impossible_rows(life, tables):
    """Return the rows of `leaks` that cannot be true, whatever happened."""

    def is_possible(row):
        onset = row["onset"] or row["detected_at"]
        pipe = life.site.pipes.get(row["pipe"])
        return (
            0 < row["rate_kg_s"] <= _LARGEST_SUPPLY * life.flow_kg_s
            and onset <= row["detected_at"]
            and (None in (row["onset"], row["ended_at"]) or onset <= row["ended_at"])
            and (row["lost_kg"] or 0) >= 0
            and (row["position_m"] is None or 0 <= row["position_m"] <= pipe.length_m + 1e-6)
        )

    return [row for row in tables["leaks"].to_dicts() if not is_possible(row)]


def score_leaks(life, tables):
    """Return a row of scores for each true leak, and the published rows that match no leak.

    A leak that is published twice is not found once, and its second row counts as false.
    """
    rows, leaks = tables["leaks"].to_dicts(), life.scenario.leaks
    costs = np.reshape(
        [_mismatch(life, k, r) for k in leaks for r in rows], (len(leaks), len(rows))
    )
    pairs = zip(*linear_sum_assignment(np.minimum(costs, 1e9)), strict=True)
    matched = {true: row for true, row in pairs if np.isfinite(costs[true, row])}
    spare = [row for row in range(len(rows)) if row not in matched.values()]
    scores = []
    for true, leak in enumerate(leaks):
        is_once = true in matched and not np.isfinite(costs[true, spare]).any()
        score = {"share": round(leak.rate_kg_s / life.flow_kg_s, 3), "once": is_once}
        if true in matched:
            score |= _score_found_leak(life, leak, rows[matched[true]], tables)
        scores.append(score)
    return scores, [rows[row] for row in spare]


def names_a_changed_meter(life, row):
    """Return whether a leak's note names a meter whose gain had changed when it was detected."""
    return any(
        fault.kind == "gain"
        and fault.sensor in (row["note"] or "")
        and life.at(fault.start_h) <= row["detected_at"]
        for fault in life.scenario.faults
    )


def _mismatch(life, leak, row):
    """Return how unlike a published row is to a true leak; infinite if it cannot be that leak."""
    onset, true_onset = row["onset"] or row["detected_at"], life.at(leak.start_h)
    ratio = row["rate_kg_s"] / leak.rate_kg_s
    last = life.at(leak.end_h or life.scenario.duration_h)
    is_in_time = _unseen(life, leak.start_h)[0] - TOLERANCE <= onset <= last
    if not (is_in_time and 1 / _RATE_FACTOR <= ratio <= _RATE_FACTOR):
        return np.inf
    return abs(onset - true_onset) / TOLERANCE + abs(np.log(ratio))


def _unseen(life, at_h):
    """Return the outage of the mass balance around a moment. No reading can date a change in it."""
    sensors, first_h, last_h = life.site.sensors, at_h, at_h
    outages_h = [
        (fault.start_h, fault.end_h or life.scenario.duration_h)
        for fault in life.scenario.faults
        if fault.kind in _OUTAGES and sensors[fault.sensor].measures != "pressure"
    ]
    for start_h, end_h in outages_h * len(outages_h):  # outages may overlap in any order
        if start_h <= last_h and first_h <= end_h:
            first_h, last_h = min(first_h, start_h), max(last_h, end_h)
    return life.at(first_h), life.at(last_h)


def _score_found_leak(life, leak, row, tables):
    """Return how well a row gives a leak's times and, if the row has one, its place."""
    end, true_end = row["ended_at"], life.at(leak.end_h)
    end_right = end == true_end
    if end and true_end:
        earliest, latest = _unseen(life, leak.end_h)
        end_right = earliest - TOLERANCE <= end <= latest + TOLERANCE
    score = {
        "delay_min": (row["detected_at"] - life.at(leak.start_h)) / timedelta(minutes=1),
        "end_right": end_right,
    }
    if row["pipe"] is None:
        return score
    length_m = sum(pipe.length_m for pipe in life.site.pipes.values())
    miss = abs(row["position_m"] - leak.position_m) / length_m
    score["miss"] = miss if row["pipe"] == leak.pipe else np.inf
    if "search_areas" in tables:
        area = tables["search_areas"].filter(leak_id=row["leak_id"]).to_dicts()
        score["searched"] = sum(part["to_m"] - part["from_m"] for part in area) / length_m
        score["inside"] = any(
            part["pipe"] == leak.pipe and part["from_m"] <= leak.position_m <= part["to_m"]
            for part in area
        )
    return score


def false_faults(life, tables):
    """Return the rows of `sensor_faults` that blame only sensors that were sound at the time.

    An `unexplained` fault blames no sensor. Compression is no fault, so it excuses no blame.
    A `clock` row gives an offset from the inlet's clock, so it is also true if that clock slipped.
    """
    last = life.at(life.scenario.duration_h)

    def is_true(row):
        return any(
            (
                fault.sensor in row["suspects"]
                or (fault.kind, row["kind"], fault.sensor) == _INLET_CLOCK
            )
            and fault.kind != "compressed"
            and row["start"] < (life.at(fault.end_h) or last) + _FAULT_TOLERANCE
            and life.at(fault.start_h) - _FAULT_TOLERANCE < (row["end"] or last)
            for fault in life.scenario.faults
        )

    rows = tables["sensor_faults"].to_dicts()
    return [row for row in rows if row["kind"] != "unexplained" and not is_true(row)]
