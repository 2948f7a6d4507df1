"""Sort the gauges' fronts into operations, their echoes, and waves from between the gauges."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from leakflow.tasks.hydraulics.network import Place, distances_m
from leakflow.tasks.inference.pressure_state import Front, PressureMemory, Transit, Wave
from leakflow.tasks.inference.wave_timing import Timing
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.wave_paths import Paths

_YEAR_S = 365.25 * 86_400
_SLOWNESS = (0.7, 1.5)  # within which the drawn wave speed is taken to hold
_ALIKE_TRAVEL = 0.015
_KEPT_TRANSITS, _KEPT_STRAYS, _KEPT_WAVES = 24, 200, 200
_MATCH_SD = 4.0
_BLIND_SHARE = 0.03  # of the way between two gauges: the speed may have moved since its calibration
_PASSED_ON = 0.7  # of the height at which an operation's front would arrive
_LIKE_HEIGHTS = 3.0
_WORST_MISFIT = 25.0
_FORGIVEN_STRAYS = 2
_ECHO_REACHES = 3


def fronts_in(blocks: pl.DataFrame, model: PipelineModel) -> list[Front]:
    """Return the fronts of some `Blocks`, in order."""
    fronts = []
    for name, found in blocks.select("sensor", "fronts").drop_nulls().iter_rows():
        gauge = model.sensors.name.index(name)
        pa = float(model.sensors.per_unit[gauge])
        fronts += [
            Front(
                gauge,
                one["time_s"],
                one["time_sd_s"],
                pa * one["height"],
                pa * one["height_sd"],
                pa * one["level"],
                span_s=one["span_s"],
                trace_pa=tuple(pa * value for value in one["trace"]),
            )
            for one in found
        ]
    return sorted(fronts, key=lambda front: front.time_s)


def sort_fronts(
    memory: PressureMemory, paths: Paths, new: Sequence[Front], now_s: float
) -> PressureMemory:
    """Return the memory with the fronts up to `now_s` taken in."""
    if not (fronts := [*memory.pending, *new]):
        return memory
    reach_s = _SLOWNESS[1] * max(paths.between_s(a, b) for a in paths.node_s for b in paths.node_s)
    candidates = _Fronts(fronts, reach_s)
    transits = _with_transits(memory.transits, candidates, paths, memory.sorted_to_s)
    sorter = _Sorter(candidates, Timing.of(paths, transits), memory)
    settled_s = now_s - reach_s
    for index, front in enumerate(fronts):
        if front.time_s <= settled_s:
            sorter.sort(index, is_new=front.time_s > memory.sorted_to_s)
    return replace(
        memory,
        transits=transits,
        strays=(*sorter.strays[-_KEPT_STRAYS:],),
        pending=tuple(
            front for front in fronts if front.time_s > settled_s - _ECHO_REACHES * reach_s
        ),
        sorted_to_s=settled_s,
        waves=(*memory.waves, *sorter.waves),
    )


def forgetting_waves(memory: PressureMemory) -> PressureMemory:
    """Return the memory with only its latest waves, for a site on which they raise no alarm."""
    return replace(memory, waves=memory.waves[-_KEPT_WAVES:])


class _Fronts:
    """Fronts in order, and the longest that a wave takes between gauges."""

    def __init__(self, fronts: Sequence[Front], reach_s: float) -> None:
        self.all, self.reach_s = fronts, reach_s
        self._times_s = [front.time_s for front in fronts]

    def near(self, front: Front, first_s: float, last_s: float) -> Iterator[tuple[int, Front]]:
        """Yield the other gauges' fronts that come this long after one."""
        first = bisect_left(self._times_s, front.time_s + first_s)
        for index in range(first, bisect_right(self._times_s, front.time_s + last_s)):
            if self.all[index].gauge != front.gauge:
                yield index, self.all[index]

    def lately(self, front: Front) -> Iterator[Front]:
        """Yield the fronts, at any gauge, whose reflections may still be about as one arrives."""
        found = self.near(replace(front, gauge=-1), -_ECHO_REACHES * self.reach_s, -1e-6)
        return (other for _, other in found)

    def follows_higher(self, front: Front, times: float) -> bool:
        """Whether one of those was this many times as high."""
        return any(abs(f.height_pa) > times * abs(front.height_pa) for f in self.lately(front))


def _left_share(paths: Paths, source: Front, target: Front) -> float:
    """Return what friction and junctions leave of a front between two gauges."""
    damping_1_s = paths.damping_1_s({f.gauge: f.level_pa for f in (source, target)})
    pipes = paths.pipes_to(target.gauge, paths.model.sensors.node[source.gauge])
    travel_s = paths.between_s(source.gauge, target.gauge)
    return paths.passed_share(pipes) * math.exp(-damping_1_s * travel_s)


def _with_transits(
    known: Sequence[Transit], fronts: _Fronts, paths: Paths, since_s: float
) -> tuple[Transit, ...]:
    """Return the latest transits: pairs of fronts that keep the time that most pairs keep."""
    pairs: dict[tuple[int, int], list[tuple[Front, Front]]] = {}
    for front in fronts.all:
        # What follows a higher front is mostly its reflections.
        if front.time_s <= since_s or fronts.follows_higher(front, 1.0):
            continue
        onward: dict[int, Front] = {}
        for _, later in fronts.near(front, 0.0, fronts.reach_s):
            slowness = (later.time_s - front.time_s) / max(
                paths.between_s(front.gauge, later.gauge), 1e-6
            )
            highest = (
                onward[later.gauge].height_pa / front.height_pa if later.gauge in onward else 0
            )
            if (
                _SLOWNESS[0] < slowness < _SLOWNESS[1]
                and later.height_pa / front.height_pa > highest
            ):
                onward[later.gauge] = later
        for gauge, later in onward.items():
            pairs.setdefault((front.gauge, gauge), []).append((front, later))
    by_way = {way: [t for t in known if (t.source, t.target) == way] for way in pairs}
    for way, found in pairs.items():
        found = found[-10 * _KEPT_TRANSITS :]
        travel_s = np.array([b.time_s - a.time_s for a, b in found])
        sd_s = np.array([math.hypot(a.time_sd_s, b.time_sd_s) for a, b in found])
        all_s = np.r_[travel_s, [transit.travel_s for transit in by_way[way]]]
        # A leak's fronts fall, are small, and are never further apart than an operation's.
        votes = np.r_[[1.0 + (a.height_pa > 0) for a, _ in found], np.ones(len(by_way[way]))]
        support = (np.abs(all_s[:, None] - all_s) < _ALIKE_TRAVEL * all_s) @ votes
        usual_s = all_s[np.lexsort((all_s, support))[-1]]
        back = [b.time_s - a.time_s for a, b in pairs.get(way[::-1], ())]
        back += [t.travel_s for t in known if (t.target, t.source) == way]
        if support.max() < 2 and not (back and abs(usual_s / np.median(back) - 1) < _ALIKE_TRAVEL):
            continue
        for i in np.flatnonzero(np.abs(travel_s - usual_s) < _ALIKE_TRAVEL * usual_s + 2 * sd_s)[
            -_KEPT_TRANSITS:
        ]:
            gain = found[i][1].height_pa / found[i][0].height_pa / _left_share(paths, *found[i])
            by_way[way].append(Transit(*way, float(travel_s[i]), float(sd_s[i]), gain))
    others = (transit for transit in known if (transit.source, transit.target) not in pairs)
    return (*others, *(t for own in by_way.values() for t in own[-_KEPT_TRANSITS:]))


class _Sorter:
    """Takes the fronts in order. Each belongs to one wave at most."""

    def __init__(self, fronts: _Fronts, timing: Timing, memory: PressureMemory) -> None:
        self._fronts, self._timing, self._paths, self._memory = fronts, timing, timing.paths, memory
        self._taken: set[int] = set()
        self._delays = {
            (a, b): timing.delay_s(a, b)
            for a in self._paths.node_s
            for b in self._paths.node_s
            if a != b
        }
        self.waves, self.strays = list[Wave](), [*memory.strays]

    def sort(self, index: int, is_new: bool) -> None:
        front, reach_s = self._fronts.all[index], self._fronts.reach_s
        earlier = self._fronts.near(front, -reach_s, 0.0)
        if index in self._taken or any(self._has_passed(other, front) for _, other in earlier):
            return
        later = [
            (number, other)
            for number, other in self._fronts.near(front, 0.0, reach_s)
            if number not in self._taken and other.height_pa * front.height_pa > 0
        ]
        onward = [(n, other) for n, other in later if self._has_passed(front, other)]
        is_source = self._paths.is_source[self._paths.model.sensors.node[front.gauge]]
        firsts: dict[int, tuple[int, Front]] = {}
        for number, other in later:
            delay_s, sd_s = self._delays[front.gauge, other.gauge]
            if other.time_s - front.time_s < delay_s + self._slack_s(front, other, sd_s):
                firsts.setdefault(other.gauge, (number, other))
        # Two fronts fit some place whatever they are, so an operation is tried first.
        if len(firsts) < 2 and is_source and any(self._is_whole(front, o) for _, o in onward):
            return
        if firsts and (wave := self._wave([front, *(other for _, other in firsts.values())])):
            self._taken.update(number for number, _ in firsts.values())
            is_operation = len(wave.fronts) > 2 and is_source and len(onward) >= len(firsts)
            self.waves += [wave] * (is_new and (wave.is_clear_of_sources or not is_operation))
        elif is_new and front.height_pa < 0 and not onward:
            self.strays.append(replace(front, trace_pa=()))

    def _slack_s(self, first: Front, second: Front, sd_s: float) -> float:
        return _MATCH_SD * math.hypot(sd_s, first.time_sd_s, second.time_sd_s)

    def _has_passed(self, first: Front, second: Front) -> bool:
        """Whether the second front comes just when the first would have travelled on to it."""
        delay_s, sd_s = self._delays[first.gauge, second.gauge]
        return abs(second.time_s - first.time_s - delay_s) < self._slack_s(first, second, sd_s)

    def _is_whole(self, first: Front, second: Front) -> bool:
        """Whether all of the first front travelled on, and not just its reflection."""
        share = (self._timing.gain(second.gauge) or 1.0) * _left_share(self._paths, first, second)
        return second.height_pa / first.height_pa > _PASSED_ON * share

    def _wave(self, fronts: list[Front]) -> Wave | None:
        """Return their wave, if one place accounts for their times and heights."""
        timing, paths, network = self._timing, self._paths, self._paths.model.network
        onset_s, place, fits = timing.origin(fronts)
        best = next(fit for fit in fits if fit.pipe == place.pipe)
        if best.misfit > _WORST_MISFIT:
            return self._wave(fronts[:-1]) if len(fronts) > 2 else None
        heights_pa = np.array([self._height_at(place, front, fronts) for front in fronts])
        if len(fronts) == 2 and heights_pa.max() > _LIKE_HEIGHTS * heights_pa.min():
            return None
        # A junction reflects a wave, as does a leak that is already there.
        is_echoing = self._fronts.follows_higher(fronts[0], 2.0)
        for other in self._fronts.lately(fronts[0]):
            late_s = onset_s - other.time_s - timing.slowness * paths.place_s(other.gauge, place)
            is_high = abs(other.height_pa) > heights_pa.max()
            if is_high and abs(late_s) < self._slack_s(
                other, fronts[0], 0.005 * self._fronts.reach_s
            ):
                return None
        speed_m_s = float(network.wave_speed_m_s[place.pipe]) / timing.slowness
        height_pa = math.copysign(math.exp(np.log(heights_pa).mean()), fronts[0].height_pa)
        apart_s = paths.between_s(fronts[0].gauge, fronts[1].gauge)
        blind_m = max(0.5 * _BLIND_SHARE * apart_s * speed_m_s, _MATCH_SD * best.sd_m)
        clear_m = distances_m(network, place)[:-1][
            paths.is_source | paths.reflects & is_echoing
        ].min(initial=np.inf)
        is_seen_enough = not paths.reflects.any() or len(fronts) >= min(3, len(paths.node_s))
        strays = [
            sum(
                s.gauge == front.gauge and s.height_pa < -0.5 * abs(front.height_pa)
                for s in self.strays
            )
            for front in fronts[:2]
        ]
        pairs_per_year = 2 * apart_s * _YEAR_S / max(self._memory.scanned_s, apart_s) ** 2
        seen_per_year = pairs_per_year * math.prod(max(n - _FORGIVEN_STRAYS, 0) for n in strays)
        return Wave(
            onset_s,
            (*fronts,),
            (*fits,),
            rate_kg_s=-2 * float(network.area_m2[place.pipe]) * height_pa / speed_m_s,  # Joukowsky
            speed_m_s=speed_m_s,
            transits=len(timing.transits),
            is_clear_of_sources=bool(clear_m > blind_m and is_seen_enough),
            by_chance_per_year=pairs_per_year * math.prod(n + 1 for n in strays),
            is_recurrent=seen_per_year * paths.model.site.detection.years_between_false_alarms > 1,
        )

    def _height_at(self, place: Place, front: Front, fronts: Sequence[Front]) -> float:
        """Return how high a front was where it began."""
        damping_1_s = self._paths.damping_1_s({f.gauge: f.level_pa for f in fronts})
        share = self._paths.left_share(front.gauge, place, damping_1_s)
        return abs(front.height_pa) / (share * (self._timing.gain(front.gauge) or 1.0))
