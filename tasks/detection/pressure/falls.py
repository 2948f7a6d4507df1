"""Read the bends of a trapped pressure as leaks that open and close, and as top-ups."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from leakflow.tasks.detection.pressure.bends import Bends
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.pressure_state import Fall
from leakflow.tasks.model.zones import Zone

LEAST_PA_S = 15_000 / 3600  # a change of drift that the weather, or a tank's level, could make
_LEAST_FALL_PA = 2500.0
_ROUNDING_STEPS = 3
_OPEN_SD, _CLOSED_BELOW = 5.0, 0.35
_LASTING_BLOCKS, _LASTING_TRAVELS = 3, 3


@dataclass(frozen=True)
class Stretch:
    """Some blocks of one spell."""

    zone: Zone
    time_s: Floats
    pressure_pa: Floats
    noise_pa: Floats
    block_s: float
    rounding_pa: float

    @property
    def lasting_s(self) -> float:
        """How long a slope must hold to be more than a jump, or the ringing after one."""
        return max(_LASTING_BLOCKS * self.block_s, _LASTING_TRAVELS * self.zone.travel_s)

    def drive(self, start_s: float, end_s: float) -> float:
        """Return the mean root of the pressure, which a hole's flow follows."""
        pressure_pa = np.interp(np.linspace(start_s, end_s, 9), self.time_s, self.pressure_pa)
        return float(np.sqrt(np.maximum(pressure_pa, 1.0)).mean())


@dataclass
class _Opening:
    """A leak as its pieces come in: (start, end, fall in Pa/s, whether that slope lasted)."""

    pieces: list[tuple[float, float, float, bool]]
    end_s: float | None = None

    @property
    def fall_pa(self) -> float:
        return sum((end_s - start_s) * rate for start_s, end_s, rate, _ in self.pieces)


def read_falls(
    stretch: Stretch, bends: Bends, first_pa_s: float, running: Fall | None
) -> list[Fall]:
    """Return the openings in a stretch that begins by falling this much faster than its drift.

    The first carries on from `running`, if that is given.
    """
    edges_s = np.r_[stretch.time_s[0], bends.time_s, stretch.time_s[-1]]
    least_pa = max(_LEAST_FALL_PA, _ROUNDING_STEPS * stretch.rounding_pa)
    openings, jump = list[_Opening](), list[tuple[float, float, float, bool]]()
    current = _Opening([]) if first_pa_s > 0 else None
    openings += [current] if current else []
    rate, since, peak = first_pa_s, 0, 0.0
    for number, (start_s, end_s) in enumerate(pairwise(edges_s)):
        rate -= bends.change_pa_s[number - 1] if number else 0.0
        if end_s - start_s < stretch.lasting_s and (number or not current):
            jump.append((start_s, end_s, rate, False))
            if number < len(bends.time_s):
                continue
        sd = math.sqrt(abs(bends.covariance[since:number, since:number].sum()))
        drive, jumped_pa = stretch.drive(start_s, end_s), _Opening(jump).fall_pa
        steepest = max((abs(piece[2]) for piece in jump), default=0.0)
        calm = max(LEAST_PA_S, _OPEN_SD * sd, _CLOSED_BELOW * peak * drive)
        calm = max(calm, 0.0 if current else 0.1 * steepest)
        is_lasting = not jump or jump[-1][0] != start_s
        if not current and (jumped_pa > least_pa or (is_lasting and rate > calm)):
            openings.append(current := _Opening([]))
        if current and jumped_pa > 0:
            current.pieces += jump
        if is_lasting and current and rate > calm:
            # A bend gives the rate at its own pressure, and the trend takes up the decline.
            mean_rate = rate * drive / stretch.drive(start_s, start_s)
            current.pieces.append((start_s, end_s, mean_rate, True))
            peak = rate / drive
        elif is_lasting and (rate > -calm or not peak):
            if current:
                current.end_s, current = float(start_s), None
            # What is left is the trend's own error, unless it is a top-up's rise.
            rate, since, peak = (rate, since, 0.0) if rate < -calm else (0.0, number, 0.0)
        jump = []
    return [
        _fall(stretch, opening, running if opening is openings[0] and first_pa_s > 0 else None)
        for opening in openings
        if opening.fall_pa > least_pa or (running and opening is openings[0] and first_pa_s > 0)
    ]


def _fall(stretch: Stretch, opening: _Opening, running: Fall | None) -> Fall:
    zone, falling = stretch.zone, [piece for piece in opening.pieces if piece[2] > 0]
    if not falling:
        assert running
        return replace(running, end_s=float(stretch.time_s[0]))
    counted = [piece for piece in falling if piece[3]] or falling
    start_s, end_s, rate, _ = np.array(counted, float).T
    rate_pa_s = float(np.average(rate, weights=rate * (end_s - start_s)))
    onset_s = next(
        piece[0] for piece in falling if piece[3] or piece[2] > _CLOSED_BELOW * rate_pa_s
    )
    fall_pa, seen_s = opening.fall_pa, float(end_s[-1])
    ended_s = opening.end_s
    if not counted[0][3] and ended_s:  # the rest of a jump is its ringing
        ended_s = seen_s = min(ended_s, onset_s + fall_pa / rate_pa_s)
    wait_s = max(stretch.lasting_s, _LEAST_FALL_PA / rate_pa_s)
    found = Fall(
        zone.number,
        float(onset_s),
        detected_s=float(min(onset_s + wait_s, stretch.time_s[-1])),
        rate_kg_s=rate_pa_s * zone.kg_per_pa,
        lost_kg=fall_pa * zone.kg_per_pa,
        pa_per_s=float(rate[-1]),
        pressure_pa=stretch.drive(start_s[-1], end_s[-1]) ** 2,
        end_s=ended_s,
        seen_s=seen_s,
        is_lower_bound=bool(seen_s - onset_s <= 2 * stretch.block_s),
        began_unseen=bool(onset_s == stretch.time_s[0]),
    )
    if not running:
        return found
    # It is taken to have run unseen, and what was counted before is not counted again.
    lost_kg = running.lost_kg + found.lost_kg + running.rate_kg_s * (onset_s - running.seen_s)
    kept = {
        name: getattr(running, name)
        for name in ("onset_s", "detected_s", "began_unseen", "drift_pa_s")
    }
    return replace(found, lost_kg=max(lost_kg, 0.0), is_lower_bound=False, **kept)
