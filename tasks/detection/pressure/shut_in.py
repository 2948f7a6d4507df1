"""Follow one zone through its shut-in spells."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from leakflow.tasks.detection.pressure.bends import (
    BEND_SD,
    ROUGHNESS,
    Bends,
    block_noise_pa,
    fit_bends,
    stilled,
)
from leakflow.tasks.detection.pressure.falls import LEAST_PA_S, Stretch, read_falls
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.inference.pressure_state import Drift, Fall, ShutInPeriod
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import RawSeries, runs
from leakflow.tasks.model.zones import TRAPPED_ABOVE_M, Zone

_FEWEST_BLOCKS, _MOST_BLOCKS, _OVERLAP_BLOCKS, _LEAD_BLOCKS = 12, 480, 240, 60
_LONGEST_GAP_S, _BLIND_GAP_S = 7200.0, 600.0
_RESTART_S = 180.0
_FOUND_SD = 1.645  # 95 times in 100
_KEPT_SLOPES, _FORGETTING = 14, 0.9
_BALANCED = 0.7
_WEATHER_PA_S = (
    1.5e5 / 3600
)  # ground that warms or cools moves a trapped pressure this fast at most
_WEATHER_S = 3 * 3600.0  # in which that drift may turn
_COOLING_PA_S = 1e6 / 3600  # and warm oil, if nothing is known of it
_PA_PER_K = 1e6
_WATER_FROM_KG_M3 = 990.0


@dataclass
class ZoneWatch:
    """One zone's memory, which `advance` brings up to date."""

    zone: Zone
    model: PipelineModel
    drift: Drift
    falls: list[Fall]
    spells: list[ShutInPeriod]
    resume_s: float
    baselines_s: Floats  # [baseline, start or end]

    def advance(self, series: RawSeries, is_shut_in: Bools, new_s: float) -> Floats:
        """Take in the blocks, which are new from `new_s`. Return the smallest detectable leaks."""
        detectable_kg_s, resume_s = np.full(len(series), np.nan), self.resume_s
        is_read = np.isfinite(series.value[:, self.zone.gauges]).any(axis=1)
        is_due = series.start_s >= (new_s if np.isnan(resume_s) else resume_s)
        known = np.flatnonzero(is_read & is_due)
        self.resume_s = np.nan
        for rows in _spells(series, known, is_shut_in):
            is_resumed, is_over = series.start_s[rows[0]] == resume_s, rows[-1] != known[-1]
            if not is_over:
                self.resume_s = float(series.start_s[rows[0]])
            is_start = not is_resumed or self.drift.learnt_to_s <= resume_s
            while (
                left := self._examine(series, rows, is_start, is_over, new_s, detectable_kg_s)
            ) is not None:
                rows, is_start = left, False
        return detectable_kg_s

    def _examine(
        self,
        series: RawSeries,
        spell: Ints,
        is_start: bool,
        is_over: bool,
        new_s: float,
        detectable_kg_s: Floats,
    ) -> Ints | None:
        """Fit the spell's next stretch, and return the blocks that are left for the one after."""
        rows, block_s = spell[:_MOST_BLOCKS], float(series.duration_s[0])
        is_last, first_s = len(rows) == len(spell), series.start_s[rows[0]]
        # The stop's surge is still dying away, and the restart may have begun.
        settled_s = first_s + is_start * max(block_s, 4 * self.zone.travel_s)
        restart_s = series.end_s[rows[-1]] - (is_over and is_last) * max(block_s, _RESTART_S)
        used = rows[(series.start_s[rows] >= settled_s) & (series.end_s[rows] <= restart_s)]
        if len(used) < _FEWEST_BLOCKS:
            return None if is_last else spell[len(rows) :]
        pressures_pa, rounding_pa = _pressures_pa(series, used, self.zone)
        time_s, read_pa = series.middle_s[used], pressures_pa @ self.zone.weights
        # Gauges at opposite ends cancel the slowest ringing between them.
        period_s = self.zone.travel_s * (2 if self.zone.weights.max() > _BALANCED else 1)
        still_pa = stilled(time_s, read_pa, period_s) if period_s > block_s else read_pa
        noise_pa = block_noise_pa(time_s, read_pa, still_pa, rounding_pa)
        whole = np.minimum(time_s - time_s[0], time_s[-1] - time_s) >= 0.5 * (period_s - block_s)
        if whole.sum() < _FEWEST_BLOCKS:
            return None if is_last else spell[len(rows) :]
        used, pressures_pa = used[whole], pressures_pa[whole]
        stretch = Stretch(
            self.zone, time_s[whole], still_pa[whole], noise_pa[whole], block_s, rounding_pa
        )
        is_trapped = pressures_pa.min(axis=1) > TRAPPED_ABOVE_M * self.model.pa_per_m
        if is_trapped.any():
            bends = self._take_in(stretch, series[used], pressures_pa, is_trapped, is_start, new_s)
            least_pa_s = max((BEND_SD + _FOUND_SD) * bends.least_pa_s, 1.5 * LEAST_PA_S)
            detectable_kg_s[used[is_trapped]] = least_pa_s * self.zone.kg_per_pa
        if is_last and (is_over or len(rows) <= _OVERLAP_BLOCKS):
            return None
        next_s = self._calm_start_s(series.start_s[rows], block_s)
        left = spell[series.start_s[spell] >= next_s]
        self.drift = replace(self.drift, learnt_to_s=max(self.drift.learnt_to_s, next_s + block_s))
        if not is_over:
            self.resume_s = float(series.start_s[left[0]])
        return None if is_last else left

    def _calm_start_s(self, starts_s: Floats, block_s: float) -> float:
        """Return where the next stretch begins: clear of every opening and closing, if it can."""
        options_s = starts_s[-(3 * _OVERLAP_BLOCKS) // 2 : -_LEAD_BLOCKS]
        edges_s = np.array(
            [t for f in self.falls for t in (f.onset_s, f.end_s) if t and t > starts_s[0]]
        )
        ahead = (edges_s - options_s[:, None]) / block_s
        # One that lies ahead is found again, and needs more time before it than one behind.
        clearance = np.where(ahead > 0, ahead, -4 * ahead).min(axis=1, initial=_LEAD_BLOCKS)
        off = np.abs(options_s - starts_s[-_OVERLAP_BLOCKS])
        return float(options_s[np.lexsort((off, -clearance))[0]])

    def _take_in(
        self,
        stretch: Stretch,
        series: RawSeries,
        pressures_pa: Floats,
        is_trapped: Bools,
        is_start: bool,
        new_s: float,
    ) -> Bends:
        time_s, drift = stretch.time_s, self.drift
        bends, deviance = fit_bends(time_s, stretch.pressure_pa, stretch.noise_pa, drift.deviance)

        again = [fall for fall in self.falls if fall.onset_s >= time_s[0]]
        self.falls = self.falls[: len(self.falls) - len(again)]
        last = self.falls[-1] if self.falls else None
        running = self.falls.pop() if last and (last.end_s or np.inf) > time_s[0] else None
        early = slice(0, max(3, min(len(time_s) // 4, _FEWEST_BLOCKS)))
        slope_pa_s = float(np.polyfit(time_s[early] - time_s[0], bends.trend_pa[early], 1)[0])
        first_pa_s = self._first_fall_pa_s(stretch, series, slope_pa_s, running, is_start)
        if running and first_pa_s <= 0:
            self.falls.append(replace(running, end_s=float(time_s[0])))
        found = []
        for fall in read_falls(stretch, bends, first_pa_s, running):
            if fall.onset_s >= time_s[0]:
                if not (
                    _is_plain(fall, stretch)
                    and self._is_leak(fall, series, pressures_pa, is_trapped)
                ):
                    continue
                same = (f for f in again if abs(f.onset_s - fall.onset_s) < stretch.lasting_s)
                fresh_s = max(fall.detected_s, new_s)
                drift_pa_s = (
                    np.interp(fall.onset_s, time_s, np.gradient(bends.trend_pa, time_s))
                    + first_pa_s
                )
                detected_s = next((f.detected_s for f in same), fresh_s)
                fall = replace(fall, detected_s=detected_s, drift_pa_s=float(drift_pa_s))
            found.append(fall)
        self.falls += found

        # A leak's own decline would pass for roughness.
        if not any(fall.seen_s - fall.onset_s > 0.25 * np.ptp(time_s) for fall in found):
            slopes = (
                *drift.slopes_pa_s,
                *[slope_pa_s] * (is_start and not first_pa_s and not found),
            )
            pooled = _FORGETTING * drift.deviance + deviance - deviance.min()
            self.drift = replace(drift, deviance=pooled, slopes_pa_s=slopes[-_KEPT_SLOPES:])
        expected_pa = bends.trend_pa + first_pa_s * (time_s - time_s[0])
        for fall in found:  # the trend has taken up each leak's decline with the pressure
            root = np.sqrt(stretch.pressure_pa.clip(1) / fall.pressure_pa)
            is_running = (time_s > fall.onset_s) & (time_s <= fall.seen_s)
            less_pa = (root[is_running.argmax()] - root) * fall.pa_per_s * np.gradient(time_s)
            expected_pa -= np.cumsum(less_pa * is_running)
        spell = ShutInPeriod(
            self.zone.number, self.zone.name, time_s, stretch.pressure_pa, expected_pa
        )
        self.spells = [*self._spell_of_latest_onset(spell), spell]
        return bends

    def _spell_of_latest_onset(self, newer: ShutInPeriod) -> list[ShutInPeriod]:
        onset_s = self.falls[-1].onset_s if self.falls else np.inf
        return [s for s in self.spells if s.time_s[0] <= onset_s < newer.time_s[0]][-1:]

    def _first_fall_pa_s(
        self,
        stretch: Stretch,
        series: RawSeries,
        slope_pa_s: float,
        running: Fall | None,
        is_start: bool,
    ) -> float:
        """Return how much faster than its drift it falls at first; negative in a top-up."""
        slopes = self.drift.slopes_pa_s
        excess_pa_s = (float(np.median(slopes)) if slopes else 0.0) - slope_pa_s
        if running:
            due_pa_s = (
                running.pa_per_s * stretch.drive(*stretch.time_s[:2]) / running.pressure_pa**0.5
            )
            if not is_start:
                unsure_pa_s = _WEATHER_PA_S * (stretch.time_s[0] - running.onset_s) / _WEATHER_S
                is_still = running.drift_pa_s - slope_pa_s > 0.5 * due_pa_s - unsure_pa_s
                return float(due_pa_s * is_still)
            if excess_pa_s > 0.5 * due_pa_s:
                return excess_pa_s
        allowed_pa_s = max([_WEATHER_PA_S, *(2 * abs(slope) for slope in slopes)])
        thermometers = self.model.sensors.measuring("temperature")
        cooling_k_s = [
            np.polyfit(stretch.time_s[known] - stretch.time_s[0], column[known], 1)[0]
            for column in series.value[: 4 * _FEWEST_BLOCKS, thermometers].T
            if len(known := np.flatnonzero(np.isfinite(column))) >= _FEWEST_BLOCKS
        ]
        if cooling_k_s:
            allowed_pa_s += 2 * _PA_PER_K * float(np.abs(cooling_k_s).max())
        elif not slopes and self.model.density_kg_m3 < _WATER_FROM_KG_M3:
            allowed_pa_s = _COOLING_PA_S
        is_beyond = slope_pa_s > allowed_pa_s or (is_start and -slope_pa_s > allowed_pa_s)
        return excess_pa_s if is_beyond and not self._in_baseline(stretch.time_s[0]) else 0.0

    def _in_baseline(self, time_s: float) -> bool:
        """Whether a time lies in a baseline, or before the first."""
        starts_s, ends_s = self.baselines_s.T
        return bool(time_s < starts_s[0] or ((starts_s <= time_s) & (time_s < ends_s)).any())

    def _is_leak(
        self, fall: Fall, series: RawSeries, pressures_pa: Floats, is_trapped: Bools
    ) -> bool:
        """Whether trapped fluid left, by every gauge, and no meter or outage accounts for it."""
        time_s, zone = series.middle_s, self.zone
        first, last = np.searchsorted(time_s, [fall.onset_s, fall.seen_s]).clip(0, len(time_s) - 1)
        if self._in_baseline(fall.onset_s) or not is_trapped[first]:
            return False
        if fall.end_s and np.diff(time_s[first : last + 1]).max(initial=0) > max(
            _BLIND_GAP_S, 2 * series.duration_s[0], 0.5 * (fall.seen_s - fall.onset_s)
        ):
            return False
        fall_pa, around = fall.lost_kg / zone.kg_per_pa, max(3, min(last - first, _FEWEST_BLOCKS))
        apart_pa = pressures_pa - (pressures_pa @ zone.weights)[:, None]
        moved_pa = np.median(apart_pa[last:][:around], axis=0)
        moved_pa -= np.median(apart_pa[: first + 1][-around:], axis=0)
        if moved_pa.max() > 0.5 * fall_pa:
            return False
        ends = zone.meters[self.model.sensors.inward[zone.meters] != 0]
        outflow_kg_s = -np.nan_to_num(series.value[:, ends]) @ self.model.sensors.inward[ends]
        zero_kg_s = np.median(outflow_kg_s[: first + 1]) if first else 0.0
        during = outflow_kg_s[first : last + 1] - zero_kg_s
        error_kg_s = np.std(outflow_kg_s[: first + 1]) * np.sqrt(1 / len(during) + 1 / (first + 1))
        metered_kg = (during.mean() - 3 * error_kg_s) * len(during) * series.duration_s[0]
        return bool(metered_kg < 0.5 * fall.lost_kg)


def new_drift(zone: Zone) -> Drift:
    """Return the memory of a zone that has not yet been shut in."""
    return Drift(zone.number, np.zeros(len(ROUGHNESS)))


def _is_plain(fall: Fall, stretch: Stretch) -> bool:
    """Whether the readings themselves fall faster than before, by half of what the fit says."""
    time_s, pressure_pa = stretch.time_s, stretch.pressure_pa
    first, last = np.searchsorted(time_s, [fall.onset_s, fall.seen_s]).clip(0, len(time_s) - 1)
    if first < 2 or last == first:
        return True
    last = min(last, first + _LEAD_BLOCKS)
    before = slice(max(first - _LEAD_BLOCKS, 0), first + 1)
    lag = max(1, (first - before.start) // 6)
    slopes = (pressure_pa[before][lag:] - pressure_pa[before][:-lag]) / (
        time_s[before][lag:] - time_s[before][:-lag]
    )
    during = (pressure_pa[last] - pressure_pa[first]) / (time_s[last] - time_s[first])
    return bool(np.median(slopes) - during > 0.5 * fall.rate_kg_s / stretch.zone.kg_per_pa)


def _spells(series: RawSeries, known: Ints, is_shut_in: Bools) -> Iterator[Ints]:
    for run in runs(is_shut_in[known]):
        gaps = np.diff(series.start_s[known[run]]) > _LONGEST_GAP_S
        yield from np.split(known[run], np.flatnonzero(gaps) + 1)


def _pressures_pa(series: RawSeries, rows: Ints, zone: Zone) -> tuple[Floats, float]:
    """Return the gauges' readings, each hole filled from the others, and their rounding step."""
    values = series.value[np.ix_(rows, zone.gauges)]
    is_known = np.isfinite(values)
    if not (whole := is_known.all(axis=1)).any():
        whole = np.ones(len(rows), bool)
        values = np.repeat(values[:, [is_known.sum(axis=0).argmax()]], values.shape[1], axis=1)
        values = np.where(np.isnan(values), np.nanmedian(values), values)
    apart = values[whole] - values[whole].mean(axis=1, keepdims=True)
    apart = np.column_stack([np.interp(rows, rows[whole], column) for column in apart.T])
    values = np.where(np.isnan(values), np.nanmean(values - apart, axis=1)[:, None] + apart, values)
    # Readings that mostly stand still move in steps of their rounding.
    steps = np.abs(values[2:] - values[:-2])
    is_coarse = (series.moves[np.ix_(rows, zone.gauges)] == 0).mean(axis=0) > 0.3
    moved = [np.quantile(s[s > 1e-3], 0.25) for s in steps.T[is_coarse] if (s > 1e-3).any()]
    return values, float(max(moved, default=0.0))
