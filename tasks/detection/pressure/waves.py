"""Sort the gauges' fronts into operations, their echoes, and waves from between the gauges.

This is the negative pressure wave method. A leak that opens suddenly sends a falling front both
ways. `wave_timing` places the leak by the fronts' arrival times. Joukowsky's equation gives its
rate from the height dp of the front at the leak, the pipe's area A and the wave speed a:

    rate = -2 A dp / a

Unrelated fronts at two gauges look like a wave if they come within the travel time T between the
gauges. If the gauges have n1 and n2 such stray fronts in a scanned time S, that happens by chance

    2 T n1 n2 / S^2    times per second.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from leakflow.schemas.units import YEAR_S
from leakflow.tasks.detection.pressure.arrivals import Arrivals
from leakflow.tasks.detection.pressure.transits import (
    SLOWNESS_RANGE,
    surviving_share,
    updated_transits,
)
from leakflow.tasks.hydraulics.network import Place, distances_m
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.pressure_state import Front, PressureMemory, Wave
from leakflow.tasks.inference.wave_timing import Timing
from leakflow.tasks.model.conventions import OUTLIER_SD
from leakflow.tasks.model.wave_paths import Paths

# The values in this file are engineering judgement, unless a derivation is given.
# This many stray fronts, and waves that raise no alarm, are kept. It bounds the checkpoint's size.
_KEPT = 200
# A wave that starts within this share of the way between two gauges from a pump or valve may be an
# operation. The share allows for a wave speed that has changed by 3% since its calibration.
_BLIND_SHARE = 0.015
# A front has travelled on whole if it arrives with this share of its expected height.
_WHOLE_SHARE = 0.7
# A leak sends the same height both ways. The gauges' gains, which reflections put between 0 and 2,
# may not be known yet, so the two heights may differ by this factor.
_HEIGHT_RATIO = 3.0
# The first stray fronts at a gauge do not stop alarms. So few say little of how often strays come.
_FORGIVEN_STRAYS = 2
# A front of this many times another's height is much higher. Closer heights are alike.
_MUCH_HIGHER = 2.0
# The wave speed is uneven along the way, which gives a travel time this relative error.
_UNEVEN_SPEED = 0.005


def sort_fronts(
    memory: PressureMemory, paths: Paths, new: Sequence[Front], now_s: float
) -> PressureMemory:
    """Return the memory with the fronts up to `now_s` taken in.

    The latest fronts stay pending, because their wave may not yet have reached the other gauges.
    """
    if not (fronts := [*memory.pending, *new]):
        return memory
    drawn_s = max(paths.between_s(a, b) for a in paths.node_s for b in paths.node_s)
    arrivals = Arrivals(fronts, SLOWNESS_RANGE[1] * drawn_s)
    transits = updated_transits(memory.transits, arrivals, paths, memory.sorted_to_s)
    sorter = _Sorter(arrivals, Timing.of(paths, transits), memory)
    settled_s = now_s - arrivals.crossing_s
    for index, front in enumerate(fronts):
        if front.time_s <= settled_s:
            sorter.sort(index, is_new=front.time_s > memory.sorted_to_s)
    return replace(
        memory,
        transits=transits,
        strays=tuple(sorter.strays[-_KEPT:]),
        pending=tuple(front for front in fronts if front.time_s > settled_s - arrivals.echo_s),
        sorted_to_s=settled_s,
        waves=(*memory.waves, *sorter.waves),
    )


def with_latest_waves(memory: PressureMemory) -> PressureMemory:
    """Return the memory without its oldest waves, for a site on which waves raise no alarm."""
    return replace(memory, waves=memory.waves[-_KEPT:])


def gauges_needed(paths: Paths) -> int:
    """Return how many gauges must see a wave. Where junctions reflect, two can see an echo."""
    return 3 if paths.reflects.any() else 2


class _Sorter:
    """Goes through the fronts in order. Each front belongs to one wave at most."""

    def __init__(self, arrivals: Arrivals, timing: Timing, memory: PressureMemory) -> None:
        self._arrivals, self._timing, self._paths = arrivals, timing, timing.paths
        self._scanned_s = memory.scanned_s
        self._taken: set[int] = set()  # the indices of the fronts that belong to a wave
        gauges = self._paths.node_s
        self._delays = {(a, b): timing.delay_s(a, b) for a in gauges for b in gauges if a != b}
        self.waves, self.strays = list[Wave](), [*memory.strays]

    def sort(self, index: int, is_new: bool) -> None:
        """Decide whether a front is the first of a wave, a stray front, or neither.

        A front that is not new was recorded by an earlier run. It only claims its wave's fronts.
        """
        front, crossing_s = self._arrivals.fronts[index], self._arrivals.crossing_s
        earlier = self._arrivals.at_other_gauges(front, -crossing_s, 0.0)
        if index in self._taken or any(self._is_transit(other, front) for _, other in earlier):
            return
        later = [
            (number, other)
            for number, other in self._arrivals.at_other_gauges(front, 0.0, crossing_s)
            if number not in self._taken and other.height_pa * front.height_pa > 0
        ]
        onward = [other for _, other in later if self._is_transit(front, other)]
        partners: dict[int, tuple[int, Front]] = {}  # each gauge's first front that comes in time
        for number, other in later:
            delay_s, sd_s = self._delays[front.gauge, other.gauge]
            if other.time_s - front.time_s < delay_s + _tolerance_s(front, other, sd_s):
                partners.setdefault(other.gauge, (number, other))
        is_at_source = self._paths.is_source[self._paths.model.sensors.node[front.gauge]]
        # Any two fronts fit some place between their gauges, so an operation is tried first.
        if len(partners) < 2 and is_at_source and any(self._is_whole(front, o) for o in onward):
            return
        if partners and (wave := self._wave([front, *(other for _, other in partners.values())])):
            self._taken.update(number for number, _ in partners.values())
            is_operation = len(wave.fronts) > 2 and is_at_source and len(onward) >= len(partners)
            if is_new and (wave.is_clear_of_sources or not is_operation):
                self.waves.append(wave)
        elif is_new and front.height_pa < 0 and not onward:
            self.strays.append(replace(front, trace_pa=()))

    def _is_transit(self, first: Front, second: Front) -> bool:
        """Whether the second front comes just when the first would reach its gauge."""
        delay_s, sd_s = self._delays[first.gauge, second.gauge]
        return abs(second.time_s - first.time_s - delay_s) < _tolerance_s(first, second, sd_s)

    def _is_whole(self, first: Front, second: Front) -> bool:
        """Whether the second front is high enough to be the first itself, not its reflection."""
        gain = self._timing.gain(second.gauge) or 1.0
        expected = gain * surviving_share(self._paths, first, second)
        return second.height_pa / first.height_pa > _WHOLE_SHARE * expected

    def _wave(self, fronts: list[Front]) -> Wave | None:
        """Return the wave of these fronts, if one place explains their times and heights."""
        timing, paths, network = self._timing, self._paths, self._paths.model.network
        onset_s, place, fits = timing.origin(fronts)
        best = next(fit for fit in fits if fit.pipe == place.pipe)
        if best.misfit > OUTLIER_SD**2:  # the latest front may be unrelated
            return self._wave(fronts[:-1]) if len(fronts) > 2 else None
        heights_pa = self._heights_at_pa(place, fronts)
        if len(fronts) == 2 and heights_pa.max() > _HEIGHT_RATIO * heights_pa.min():
            return None
        if self._is_reflection(fronts[0], onset_s, place, heights_pa.max()):
            return None
        speed_m_s = float(network.wave_speed_m_s[place.pipe]) / timing.slowness
        height_pa = math.copysign(math.exp(np.log(heights_pa).mean()), fronts[0].height_pa)
        travel_s = paths.between_s(fronts[0].gauge, fronts[1].gauge)
        blind_m = max(_BLIND_SHARE * travel_s * speed_m_s, OUTLIER_SD * best.sd_m)
        # While a much higher front is echoing, every junction is a source of waves too.
        is_echoing = self._arrivals.follows_higher(fronts[0], _MUCH_HIGHER)
        is_source = paths.is_source | (paths.reflects & is_echoing)
        to_source_m = distances_m(network, place)[:-1][is_source].min(initial=np.inf)
        is_seen_enough = len(fronts) >= min(gauges_needed(paths), len(paths.node_s))
        strays = [self._strays_like(front) for front in fronts[:2]]
        per_pair_year = 2 * travel_s * YEAR_S / max(self._scanned_s, travel_s) ** 2
        seen_per_year = per_pair_year * math.prod(max(n - _FORGIVEN_STRAYS, 0) for n in strays)
        return Wave(
            onset_s,
            tuple(fronts),
            tuple(fits),
            rate_kg_s=-2 * float(network.area_m2[place.pipe]) * height_pa / speed_m_s,
            speed_m_s=speed_m_s,
            transits=len(timing.transits),
            is_clear_of_sources=bool(to_source_m > blind_m and is_seen_enough),
            by_chance_per_year=per_pair_year * math.prod(n + 1 for n in strays),
            is_recurrent=seen_per_year * paths.model.site.detection.years_between_false_alarms > 1,
        )

    def _is_reflection(self, first: Front, onset_s: float, place: Place, height_pa: float) -> bool:
        """Whether a higher front reached the place just as the wave began there.

        A junction reflects part of a passing front, and so does a leak that is already open.
        """
        speed_sd_s = _UNEVEN_SPEED * self._arrivals.crossing_s
        for earlier in self._arrivals.still_echoing(first):
            travel_s = self._timing.slowness * self._paths.place_s(earlier.gauge, place)
            late_s = onset_s - earlier.time_s - travel_s
            is_timely = abs(late_s) < _tolerance_s(earlier, first, speed_sd_s)
            if is_timely and abs(earlier.height_pa) > height_pa:
                return True
        return False

    def _heights_at_pa(self, place: Place, fronts: Sequence[Front]) -> Floats:
        """Return the height that each front had at the place where it began."""
        damping_1_s = self._paths.damping_1_s({front.gauge: front.level_pa for front in fronts})
        shares = [
            self._paths.arriving_share(front.gauge, place, damping_1_s)
            * (self._timing.gain(front.gauge) or 1.0)
            for front in fronts
        ]
        return np.asarray(np.abs([front.height_pa for front in fronts]) / shares)

    def _strays_like(self, front: Front) -> int:
        """Count the stray fronts at this front's gauge that fell about as far as it, or further."""
        return sum(
            stray.gauge == front.gauge and stray.height_pa < -abs(front.height_pa) / _MUCH_HIGHER
            for stray in self.strays
        )


def _tolerance_s(first: Front, second: Front, travel_sd_s: float) -> float:
    """Return how far the delay between two fronts may be from a travel time, and still match."""
    return OUTLIER_SD * math.hypot(travel_sd_s, first.time_sd_s, second.time_sd_s)
