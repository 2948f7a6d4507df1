"""Read the bends of a trapped pressure as leaks that open and close, and as top-ups.

A shut-in zone of volume V and wave speed a loses V / a^2 kilograms for each pascal of its fall.
Between two bends, the pressure falls faster than its trend by the sum r of the bends so far, so

    rate = r * V / a^2        lost mass = (integral of r over time) * V / a^2

A leak is open while r is clearly positive. A hole's flow is proportional to the square root of the
pressure (the orifice law), so rates at different pressures are compared after dividing by the root.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from leakflow.tasks.detection.pressure.bends import Bends
from leakflow.tasks.detection.pressure.zone_pressure import ZonePressure
from leakflow.tasks.inference.pressure_state import Fall
from leakflow.tasks.model.conventions import OUTLIER_SD

# The values in this file are engineering judgement.
# The smallest change of slope that counts as a leak: 0.15 bar/h. The weather, or the level of a
# tank to which the line is open, could make a smaller one.
LEAST_PA_S = 15_000 / 3600
# The smallest total fall that counts as a leak: ten minutes at that slope, or 0.025 bar.
_LEAST_FALL_PA = 600 * LEAST_PA_S
# The fall must also span this many steps of a coarse gauge. One or two steps can be rounding.
_LEAST_STEPS = 3
# A leak has closed once its rate is below this share of its previous rate. The bends that open and
# close a leak never cancel exactly.
_CLOSED_BELOW = 0.35
# A jump that is fitted imperfectly may leave this share of its steepest slope behind.
_LEFT_BY_JUMP = 0.1


class _Segment(NamedTuple):
    """The time between two bends."""

    start_s: float
    end_s: float
    fall_pa_s: float  # beyond the trend; negative in a rise
    is_sustained: bool  # if not, the segment is part of a jump, and its slope is not a rate


@dataclass
class _Opening:
    """The segments in which a leak was open."""

    segments: list[_Segment]
    end_s: float | None = None


def _total_fall_pa(segments: list[_Segment]) -> float:
    return sum((segment.end_s - segment.start_s) * segment.fall_pa_s for segment in segments)


def read_falls(
    window: ZonePressure, bends: Bends, initial_pa_s: float, running: Fall | None
) -> list[Fall]:
    """Return one `Fall` for each time that a leak was open in the window.

    `initial_pa_s` is how much faster than its drift the pressure falls as the window begins. If it
    is positive, the first fall continues `running`, the leak that the previous window left open.
    """
    least_pa = max(_LEAST_FALL_PA, _LEAST_STEPS * window.resolution_pa)
    falls = []
    for number, opening in enumerate(_openings(window, bends, initial_pa_s, least_pa)):
        if running and number == 0 and initial_pa_s > 0:
            falls.append(_continued(running, window, opening))
        elif _total_fall_pa(opening.segments) > least_pa:
            fall = _measured(window, opening)
            # The drift before the onset must be known as well as the fall after it. So it must
            # have been watched for as long as the leak takes to cause the least fall.
            lead_pa = (fall.onset_s - window.time_s[0]) * fall.rate_kg_s / window.zone.kg_per_pa
            if fall.began_unseen or lead_pa > _LEAST_FALL_PA:
                falls.append(fall)
    return falls


def _openings(
    window: ZonePressure, bends: Bends, initial_pa_s: float, least_pa: float
) -> list[_Opening]:
    """Go through the segments in order, and group those in which a leak is open."""
    edges_s = np.r_[window.time_s[0], bends.time_s, window.time_s[-1]]
    current = _Opening([]) if initial_pa_s > 0 else None
    openings = [current] if current else []
    jump: list[_Segment] = []  # the short segments since the last sustained one
    fall_pa_s, first_bend = initial_pa_s, 0  # the sum of the bends from `first_bend` on
    hole_size = 0.0  # the open leak's fall, over the root of the pressure
    for number, (start_s, end_s) in enumerate(pairwise(edges_s)):
        previous_pa_s = fall_pa_s
        fall_pa_s -= bends.change_pa_s[number - 1] if number else 0.0
        is_sustained = end_s - start_s >= window.shortest_slope_s or bool(current and not number)
        if (
            not is_sustained
            and end_s == edges_s[-1]
            and abs(fall_pa_s) < _CLOSED_BELOW * previous_pa_s
        ):
            # The window ends just after a fall has levelled off. The slope that is left is too
            # short to measure, and must not be carried on as a running leak.
            is_sustained, fall_pa_s = True, 0.0
        if not is_sustained:
            jump.append(_Segment(start_s, end_s, fall_pa_s, False))
            if number < len(bends.time_s):
                continue
        sd_pa_s = math.sqrt(abs(bends.covariance[first_bend:number, first_bend:number].sum()))
        root_pa, jump_pa = window.mean_root_pa(start_s, end_s), _total_fall_pa(jump)
        # A slope within this limit counts as no flow.
        limit_pa_s = max(LEAST_PA_S, OUTLIER_SD * sd_pa_s, _CLOSED_BELOW * hole_size * root_pa)
        if jump and not current:
            limit_pa_s = max(limit_pa_s, _LEFT_BY_JUMP * max(abs(part.fall_pa_s) for part in jump))
        is_leaking = is_sustained and fall_pa_s > limit_pa_s
        if not current and (jump_pa > least_pa or is_leaking):
            openings.append(current := _Opening([]))
        if current and jump_pa > 0:
            current.segments += jump
        if current and is_leaking:
            # A bend gives the rate at the pressure of its own time. The rate then declines with
            # the pressure, and the fit has put that decline into the trend.
            mean_pa_s = fall_pa_s * root_pa / window.mean_root_pa(start_s, start_s)
            current.segments.append(_Segment(start_s, end_s, mean_pa_s, True))
            hole_size = fall_pa_s / root_pa
        elif is_sustained and (fall_pa_s > -limit_pa_s or not hole_size):
            if current:
                current.end_s, current = float(start_s), None
            hole_size = 0.0
            # A clear rise is a top-up. Any other slope that is left is an error of the trend.
            if fall_pa_s >= -limit_pa_s:
                fall_pa_s, first_bend = 0.0, number
        jump = []
    return openings


def _measured(window: ZonePressure, opening: _Opening) -> Fall:
    """Return the times, rate and lost mass of an opening in which the pressure fell."""
    falling = [segment for segment in opening.segments if segment.fall_pa_s > 0]
    counted = [segment for segment in falling if segment.is_sustained] or falling
    start_s, end_s, fall_pa_s, _ = np.array(counted, float).T
    mean_pa_s = float(np.average(fall_pa_s, weights=fall_pa_s * (end_s - start_s)))  # by mass
    onset_s = next(
        segment.start_s
        for segment in falling
        if segment.is_sustained or segment.fall_pa_s > _CLOSED_BELOW * mean_pa_s
    )
    fall_pa, seen_s, ended_s = _total_fall_pa(opening.segments), float(end_s[-1]), opening.end_s
    if ended_s and not counted[0].is_sustained:
        # A jump lasts as long as its fall takes at its rate. The segments after that are ringing.
        ended_s = seen_s = min(ended_s, onset_s + fall_pa / mean_pa_s)
    wait_s = max(window.shortest_slope_s, _LEAST_FALL_PA / mean_pa_s)
    return Fall(
        window.zone.number,
        float(onset_s),
        detected_s=float(min(onset_s + wait_s, window.time_s[-1])),
        rate_kg_s=mean_pa_s * window.zone.kg_per_pa,
        lost_kg=fall_pa * window.zone.kg_per_pa,
        pa_per_s=float(fall_pa_s[-1]),
        pressure_pa=window.mean_root_pa(start_s[-1], end_s[-1]) ** 2,
        end_s=ended_s,
        seen_s=seen_s,
        is_lower_bound=bool(seen_s - onset_s <= 2 * window.period_s),
        began_unseen=bool(onset_s == window.time_s[0]),
    )


def _continued(running: Fall, window: ZonePressure, opening: _Opening) -> Fall:
    """Return the running leak, brought up to date by the window's first opening."""
    if not any(segment.fall_pa_s > 0 for segment in opening.segments):
        return replace(running, end_s=float(window.time_s[0]))
    found = _measured(window, opening)
    # The leak is assumed to have run between the two windows. If the windows overlap, this term is
    # negative, and removes the mass that both have counted.
    between_kg = running.rate_kg_s * (found.onset_s - running.seen_s)
    return replace(
        found,
        onset_s=running.onset_s,
        detected_s=running.detected_s,
        lost_kg=max(running.lost_kg + found.lost_kg + between_kg, 0.0),
        drift_pa_s=running.drift_pa_s,
        is_lower_bound=False,
        began_unseen=running.began_unseen,
    )
