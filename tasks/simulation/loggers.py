"""What a logger and a historian do to readings: a wrong clock, and compression."""

from collections.abc import Callable, Sequence

import numpy as np

from leakflow.schemas.scenario import Scenario
from leakflow.schemas.units import HOUR_S
from leakflow.tasks.hydraulics.numerics import Floats, compiled


class LoggerClocks:
    """The true values under the times that the loggers give them. Ask for each time once, in order.

    A clock that is ahead stamps an earlier value with the present time. A clock that is behind
    stamps a later value, so the hydraulics are simulated that far in advance.
    """

    def __init__(
        self, scenario: Scenario, sensors: Sequence[str], true_values: Callable[[Floats], Floats]
    ) -> None:
        self._true_values, self._interval_s = true_values, scenario.interval_s
        self._slips = [
            (fault, sensors.index(fault.sensor), round(fault.ahead_s / scenario.interval_s))
            for fault in scenario.faults
            if fault.kind == "clock"
        ]
        rows_ahead = [0, *(rows for _, _, rows in self._slips)]
        self._past_rows, self._future_rows = max(rows_ahead), -min(rows_ahead)
        self._kept: Floats | None = None  # the past and future rows around the next time

    def __call__(self, time_s: Floats) -> Floats:
        """Return the values [time, column]. The sensors are the first columns."""
        if not self._slips:
            return self._true_values(time_s)
        later_s = time_s + self._future_rows * self._interval_s
        if self._kept is None:
            lead_s = time_s[0] + self._interval_s * np.arange(self._future_rows)
            first = self._true_values(np.append(lead_s, later_s))
            stream = np.pad(first, ((self._past_rows, 0), (0, 0)), mode="edge")
        else:
            stream = np.vstack([self._kept, self._true_values(later_s)])
        self._kept = stream[len(time_s) :]
        present = self._past_rows + np.arange(len(time_s))
        values = stream[present]
        for fault, sensor, rows_ahead in self._slips:
            rows = (time_s / HOUR_S >= fault.start_h) & (time_s / HOUR_S < (fault.end_h or np.inf))
            values[rows, sensor] = stream[present[rows] - rows_ahead, sensor]
        return values


@compiled
def compress(readings: Floats, tolerance: float) -> Floats:
    """Return evenly spaced readings as a compressing historian exports them.

    The historian stores a reading when a straight line from the last stored one to the next
    reading would miss a reading between them by more than the tolerance. The export is the
    straight lines between the stored readings. The first and the last are always stored.

    >>> compress(np.array([0.0, 1.2, 2.0, 2.1, 2.0]), 0.25).tolist()
    [0.0, 1.0, 2.0, 2.0, 2.0]
    """
    exported, stored = readings.copy(), 0
    while stored < len(readings) - 1:
        # These bound the slopes of the lines that stay within the tolerance so far.
        lowest, highest, end = -np.inf, np.inf, stored
        while end + 1 < len(readings):
            steps, rise = end + 1 - stored, readings[end + 1] - readings[stored]
            if not lowest <= rise / steps <= highest:  # also true of a missing reading
                break
            lowest = max(lowest, (rise - tolerance) / steps)
            highest = min(highest, (rise + tolerance) / steps)
            end += 1
        for row in range(stored + 1, end):
            share = (row - stored) / (end - stored)
            exported[row] = readings[stored] + share * (readings[end] - readings[stored])
        stored = max(end, stored + 1)
    return exported
