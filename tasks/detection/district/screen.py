"""Find a district's readings that carry no information, without a model.

A sensor is missing while others record, frozen when it stands still for far longer than it ever did
in the baseline, and has dropped out when it reads zero though it never came near zero then.
"""

from dataclasses import replace

import numpy as np

from leakflow.schemas.units import HOUR_S
from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.inference.district.state import DistrictCalibration, DistrictState
from leakflow.tasks.model.district.layout import District, Readings, still_runs
from leakflow.tasks.model.series import runs
from leakflow.tasks.screening.intervals import FaultInterval, merge_intervals

# All of these are engineering judgement.
_SHORTEST_FAULT_S = 6 * HOUR_S  # a shorter gap or frozen reading is not reported
_STILL_FOR = 3  # a frozen reading lasts this multiple of the baseline's longest run of equal ones
_NEAR_ZERO = 0.05  # a dropout reads less than this share of the baseline's lowest reading
# No burst passes this multiple of the district's supply, and no water main holds this pressure.
_MOST_SUPPLIES, _MOST_PA = 50.0, 40e5


def screened(
    district: District, calibration: DistrictCalibration, state: DistrictState, readings: Readings
) -> tuple[Readings, DistrictState]:
    """Return a day's readings with the faulty ones unknown, and the state with their intervals."""
    value, step_s, sensors = readings.value, readings.step_s, district.sensors
    start_s, end_s = readings.start_s, readings.start_s + step_s
    is_absent = district.timeline.is_absent(start_s, end_s, len(sensors))
    is_absent |= district.timeline.in_works(start_s, end_s)[:, None]
    quantity = np.array(sensors.quantity)
    is_flow, is_pressure = np.isin(quantity, ("flow", "line_flow")), quantity == "pressure"
    most = np.where(is_flow, _MOST_SUPPLIES * calibration.supply_kg_s.max(), _MOST_PA)
    still_steps, last_values, run_steps = still_runs(readings, state.last_values, state.run_steps)
    longest = np.maximum(_STILL_FOR * calibration.still_steps, _SHORTEST_FAULT_S / step_s)
    # A pump that stands, or a factory that is shut, reads zero for any length of time.
    is_frozen = _whole_runs((still_steps > longest) & (value != 0), still_steps)
    # A meter that stands still while the demand falls would pass for a burst, so its readings are
    # left out before the fault is certain. The first hour stays, because a real burst can drive a
    # meter to the end of its range.
    is_still = is_flow & (still_steps > _STILL_FOR * calibration.still_steps) & (value != 0)
    is_doubted = _whole_runs(is_still, still_steps) & (still_steps > 1 + HOUR_S / step_s)
    can_drop = (calibration.least > 0) & (is_pressure | (sensors.inward > 0))
    # If there are several inlets, any one of them may be shut.
    can_drop &= is_pressure | (np.count_nonzero(sensors.inward > 0) == 1)
    flags: dict[str, Bools] = {
        "impossible": np.abs(value) > most,
        "frozen": is_frozen,
        "dropout": can_drop & (value < _NEAR_ZERO * calibration.least),
        "missing": np.isnan(value) & np.isfinite(value).any(axis=1, keepdims=True),
    }
    found, is_bad = [], np.zeros(value.shape, bool)
    for kind, own in flags.items():
        own = own & (is_flow | is_pressure) & ~is_absent & ~is_bad
        is_bad |= own
        shortest = round(_SHORTEST_FAULT_S / step_s) if kind == "missing" else 1
        for sensor in np.flatnonzero(own.any(axis=0)).tolist():
            for rows in runs(own[:, sensor], shortest):
                # A reading may have stood still since the evening before.
                earlier_s = step_s * (still_steps[rows[0], sensor] - 1) if kind == "frozen" else 0
                from_s = float(start_s[rows[0]] - max(earlier_s, 0))
                found.append(FaultInterval(sensor, kind, from_s, float(end_s[rows[-1]])))
    intervals = merge_intervals([*state.intervals, *found]) if found else state.intervals
    return (
        replace(readings, value=np.where(is_bad | is_doubted, np.nan, value)),
        replace(state, intervals=intervals, last_values=last_values, run_steps=run_steps),
    )


def _whole_runs(flags: Bools, still_steps: Floats) -> Bools:
    """Return flags [step, sensor] extended back to the start of each run of equal readings."""
    extended = flags.copy()
    for row, sensor in np.argwhere(flags):
        extended[max(row - int(still_steps[row, sensor]) + 1, 0) : row, sensor] = True
    return extended
