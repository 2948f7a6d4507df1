"""Follow one zone through the periods in which it is shut in, and keep its falls up to date.

A long period is fitted in overlapping windows, so that the work per day is bounded. In each window,
`zone_pressure` gives the mean pressure, `bends` fits it, `falls` reads the fit, and `fall_checks`
rejects the falls that are no leak.

A leak that is already running as a window begins makes no bend. It shows as an initial slope that
is steeper than temperature can explain:

    -dp/dt > max(weather, 2 * largest earlier initial slope) + 2 * (dp/dT) * |dT/dt|

The last term is used where the site has thermometers.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from leakflow.tasks.detection.pressure.bends import ALARM_SD, ROUGHNESS, Bends, fit_bends
from leakflow.tasks.detection.pressure.fall_checks import SLOPE_BLOCKS, is_leak
from leakflow.tasks.detection.pressure.falls import LEAST_PA_S, read_falls
from leakflow.tasks.detection.pressure.open_tank import (
    FASTEST_LEVEL_M_S,
    has_moved,
    is_within_tank_height,
    keeps_flowing_pressure,
)
from leakflow.tasks.detection.pressure.zone_pressure import (
    FEWEST_BLOCKS,
    ZonePressure,
    zone_pressure,
)
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.inference.pressure_state import Drift, Fall, ShutInPeriod
from leakflow.tasks.model.conventions import CONFIDENCE
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import RawSeries, runs
from leakflow.tasks.model.zones import Zone

# The values in this file are engineering judgement, unless a derivation is given.
# The longest window limits the work, which grows with the cube of its blocks.
_MOST_BLOCKS = 480
_OVERLAP_BLOCKS = _MOST_BLOCKS // 2
# The weather's drift can turn within this time, a small part of its daily cycle.
_WEATHER_S = 3 * 3600.0
# After a longer gap in the record, the trend is unknown, and a new period begins.
_LONGEST_GAP_S = 7200.0
# An operator may open the outlet this long before the inlet, which makes the pressure fall.
_RESTART_S = 180.0
# The drift is learnt from about this many earlier windows, so that it follows the seasons. That is
# two weeks of nightly shut-ins.
_KEPT_WINDOWS = 14
# A trapped liquid's pressure moves with its temperature by its bulk modulus times its expansivity.
# For an oil, that is about 1.3 GPa times 8e-4 per kelvin. Water's is several times smaller.
_PA_PER_K = 1e6
# The ground is assumed to warm or cool a line by 0.15 K an hour at most. An oil may have been
# pumped warm, and is assumed to cool by 1 K an hour at most.
_WEATHER_PA_S, _COOLING_PA_S = 0.15 * _PA_PER_K / 3600, _PA_PER_K / 3600
# A leak counts as detectable only from this multiple of the fixed lower limits on a fall.
_OVER_LIMITS = 1.5
# The roughness is not learnt from a window in which a leak ran for more than this share of it.
_LONG_LEAK_SHARE = 0.25
_WATER_FROM_KG_M3 = 990.0  # water's density at 45 degC; a lighter liquid is taken for an oil


def new_drift(zone: Zone) -> Drift:
    """Return the memory of a zone that has not yet been shut in."""
    return Drift(zone.number, np.zeros(len(ROUGHNESS)))


def is_outside_baselines(time_s: float, baselines_s: Floats) -> bool:
    """Whether a time follows the first baseline, and lies in no baseline [baseline, edge]."""
    starts_s, ends_s = baselines_s.T
    return bool(time_s >= starts_s[0] and not ((starts_s <= time_s) & (time_s < ends_s)).any())


@dataclass
class ZoneWatch:
    """What is known of one zone. `advance` brings it up to date."""

    zone: Zone
    model: PipelineModel
    drift: Drift
    falls: list[Fall]
    periods: list[ShutInPeriod]  # the windows that the report draws
    resume_s: float  # where the next window starts, if the zone is still shut in; otherwise NaN
    baselines_s: Floats  # [baseline, start or end]

    def advance(self, series: RawSeries, is_shut_in: Bools, new_s: float) -> Floats:
        """Take in the blocks, which are new from `new_s` on.

        Returns each block's smallest detectable leak in kg/s; NaN if the block is not assessed.
        """
        detectable_kg_s, resume_s = np.full(len(series), np.nan), self.resume_s
        is_read = np.isfinite(series.value[:, self.zone.gauges]).any(axis=1)
        is_due = series.start_s >= (new_s if np.isnan(resume_s) else resume_s)
        known = np.flatnonzero(is_read & is_due)
        self.resume_s = np.nan
        for rows in _shut_in_periods(series, known, is_shut_in):
            is_resumed, is_over = series.start_s[rows[0]] == resume_s, rows[-1] != known[-1]
            if not is_over:
                self.resume_s = float(series.start_s[rows[0]])
            if not is_resumed:
                self._check_for_tank(series, rows, is_shut_in)
            is_start = not is_resumed or self.drift.learnt_to_s <= resume_s
            while len(rows):
                rows = self._next_window(series, rows, is_start, is_over, new_s, detectable_kg_s)
                is_start = False
        return detectable_kg_s

    def _check_for_tank(self, series: RawSeries, period: Ints, is_shut_in: Bools) -> None:
        """If the period begins with a stop, decide whether the line was left open to a tank."""
        before = np.arange(period[0])[-SLOPE_BLOCKS:]
        # A few blocks of flow are a draw-off or a stray reading, and the last decision stands.
        if 2 * len(flowing := before[~is_shut_in[before]]) > len(before):
            gauges_m = series.value[:, self.zone.gauges] / self.model.pa_per_m
            is_on_tank = keeps_flowing_pressure(gauges_m[flowing], gauges_m[period[:SLOPE_BLOCKS]])
            self.drift = replace(self.drift, is_on_tank=is_on_tank)

    def _next_window(
        self,
        series: RawSeries,
        period: Ints,
        is_start: bool,
        is_over: bool,
        new_s: float,
        detectable_kg_s: Floats,
    ) -> Ints:
        """Fit the first window of a period's blocks, and return the blocks for the later windows.

        `is_start` says that the zone has just been shut in, and `is_over` that flow resumes after
        the last block. The window's part of `detectable_kg_s` is filled in.
        """
        rows, block_s = period[:_MOST_BLOCKS], float(series.duration_s[0])
        is_last, first_s = len(rows) == len(period), series.start_s[rows[0]]
        # The surge of the stop is left out for two round trips, and so is the restart.
        settled_s = first_s + is_start * max(block_s, 4 * self.zone.travel_s)
        restart_s = series.end_s[rows[-1]] - (is_over and is_last) * max(block_s, _RESTART_S)
        used = rows[(series.start_s[rows] >= settled_s) & (series.end_s[rows] <= restart_s)]
        if len(used) < FEWEST_BLOCKS:
            return period[len(rows) :]
        window = zone_pressure(series, used, self.zone)
        if len(window.rows) < FEWEST_BLOCKS:
            return period[len(rows) :]
        is_low = is_within_tank_height(window.gauges_pa / self.model.pa_per_m)
        # Without pressure at a gauge, the line may not be full.
        is_watched = ~(is_low & self.drift.is_on_tank) & (window.gauges_pa > 0).all(axis=1)
        if is_watched.any():
            # By block: the fall beyond the drift that a leak must cause; infinite if none counts.
            least_pa_s = np.where(is_low, FASTEST_LEVEL_M_S * self.model.pa_per_m, 0.0)
            least_pa_s[~is_watched] = np.inf
            bends = self._fit(window, series[window.rows], least_pa_s, is_start, new_s)
            # A bend of this size is found 95 times in 100, and is clear of the lower limits.
            found_pa_s = (ALARM_SD + ndtri(CONFIDENCE)) * bends.further_sd_pa_s
            found_pa_s = np.maximum(found_pa_s, _OVER_LIMITS * np.maximum(least_pa_s, LEAST_PA_S))
            is_assessed = is_watched & (~is_low | has_moved(window, bends))
            detectable_kg_s[window.rows[is_assessed]] = (
                found_pa_s[is_assessed] * self.zone.kg_per_pa
            )
        if is_last and (is_over or len(rows) <= _OVERLAP_BLOCKS):
            return period[:0]
        next_s = self._next_start_s(series.start_s[rows], block_s)
        later = period[series.start_s[period] >= next_s]
        self.drift = replace(self.drift, learnt_to_s=max(self.drift.learnt_to_s, next_s + block_s))
        if not is_over:
            self.resume_s = float(series.start_s[later[0]])
        return period[:0] if is_last else later

    def _next_start_s(self, starts_s: Floats, block_s: float) -> float:
        """Return where the next window begins: if possible, away from every opening and closing."""
        options_s = starts_s[-(3 * _OVERLAP_BLOCKS) // 2 : -SLOPE_BLOCKS]
        edges_s = np.array(
            [t for f in self.falls for t in (f.onset_s, f.end_s) if t and t > starts_s[0]]
        )
        blocks_ahead = (edges_s - options_s[:, None]) / block_s
        # An opening or closing inside the next window must be found again, which needs blocks
        # before it. One that lies before the window needs only a quarter of that distance.
        clearance = np.where(blocks_ahead > 0, blocks_ahead, -4 * blocks_ahead)
        clearance = clearance.min(axis=1, initial=SLOPE_BLOCKS)
        from_usual_s = np.abs(options_s - starts_s[-_OVERLAP_BLOCKS])
        return float(options_s[np.lexsort((from_usual_s, -clearance))[0]])

    def _fit(
        self,
        window: ZonePressure,
        series: RawSeries,
        least_pa_s: Floats,
        is_start: bool,
        new_s: float,
    ) -> Bends:
        """Fit a window, whose blocks are `series`. Update the falls, the drift and the drawing."""
        time_s = window.time_s
        bends, deviance = fit_bends(
            time_s, window.pressure_pa, window.noise_pa, self.drift.deviance
        )
        # The falls that the previous window found in the overlap are replaced by this fit's.
        replaced = [fall for fall in self.falls if fall.onset_s >= time_s[0]]
        self.falls = self.falls[: len(self.falls) - len(replaced)]
        last = self.falls[-1] if self.falls else None
        running = self.falls.pop() if last and (last.end_s or np.inf) > time_s[0] else None
        early = slice(0, max(3, min(len(time_s) // 4, FEWEST_BLOCKS)))
        slope_pa_s = float(np.polyfit(time_s[early] - time_s[0], bends.trend_pa[early], 1)[0])
        initial_pa_s = self._initial_fall_pa_s(window, series, slope_pa_s, running, is_start)
        if running and initial_pa_s <= 0:
            self.falls.append(replace(running, end_s=float(time_s[0])))

        found, drifts_pa_s = [], np.gradient(bends.trend_pa, time_s) + initial_pa_s
        for fall in read_falls(window, bends, initial_pa_s, running):
            first = min(int(np.searchsorted(time_s, fall.onset_s)), len(time_s) - 1)
            if fall.onset_s < time_s[0]:  # the running leak, which has been checked before
                found.append(fall)
            elif (
                is_outside_baselines(fall.onset_s, self.baselines_s)
                and fall.rate_kg_s > least_pa_s[first] * self.zone.kg_per_pa
                and is_leak(fall, window, series, self.model)
            ):
                # A fall that is found again keeps the time of its first detection.
                same = (
                    f for f in replaced if abs(f.onset_s - fall.onset_s) < window.shortest_slope_s
                )
                detected_s = next((f.detected_s for f in same), max(fall.detected_s, new_s))
                drift_pa_s = float(np.interp(fall.onset_s, time_s, drifts_pa_s))
                found.append(replace(fall, detected_s=detected_s, drift_pa_s=drift_pa_s))
        self.falls += found

        # A long leak slows as the pressure falls. The trend follows that curve, so such a window
        # says nothing of the roughness that the weather causes.
        if not any(
            fall.seen_s - fall.onset_s > _LONG_LEAK_SHARE * np.ptp(time_s) for fall in found
        ):
            is_leak_free_start = is_start and not initial_pa_s and not found
            slopes = (*self.drift.slopes_pa_s, *([slope_pa_s] if is_leak_free_start else []))
            pooled = (1 - 1 / _KEPT_WINDOWS) * self.drift.deviance + deviance - deviance.min()
            self.drift = replace(self.drift, deviance=pooled, slopes_pa_s=slopes[-_KEPT_WINDOWS:])
        self._keep_for_report(window, _leak_free_pa(window, bends, initial_pa_s, found))
        return bends

    def _keep_for_report(self, window: ZonePressure, leak_free_pa: Floats) -> None:
        """Keep this window, and the earlier window that shows the latest onset, if there is one."""
        onset_s = self.falls[-1].onset_s if self.falls else np.inf
        with_onset = [p for p in self.periods if p.time_s[0] <= onset_s < window.time_s[0]]
        latest = ShutInPeriod(
            self.zone.number, self.zone.name, window.time_s, window.pressure_pa, leak_free_pa
        )
        self.periods = [*with_onset[-1:], latest]

    def _initial_fall_pa_s(
        self,
        window: ZonePressure,
        series: RawSeries,
        slope_pa_s: float,
        running: Fall | None,
        is_start: bool,
    ) -> float:
        """Return how much faster than its drift the pressure falls as the window begins.

        The result is zero if temperature explains the slope, and negative in a top-up.
        """
        slopes = self.drift.slopes_pa_s
        excess_pa_s = (float(np.median(slopes)) if slopes else 0.0) - slope_pa_s
        if running:  # it still runs if at least half of its fall shows
            root_pa = window.mean_root_pa(*window.time_s[:2])
            expected_pa_s = running.pa_per_s * root_pa / running.pressure_pa**0.5
            if not is_start:
                # The drift may have changed since the onset, and doubt goes to the leak.
                doubt_pa_s = _WEATHER_PA_S * (window.time_s[0] - running.onset_s) / _WEATHER_S
                is_running = running.drift_pa_s - slope_pa_s > 0.5 * expected_pa_s - doubt_pa_s
                return float(expected_pa_s) if is_running else 0.0
            if excess_pa_s > 0.5 * expected_pa_s:
                return excess_pa_s
        thermal_pa_s = self._fastest_thermal_pa_s(window, series)
        is_beyond = slope_pa_s > thermal_pa_s or (is_start and -slope_pa_s > thermal_pa_s)
        is_watched = is_outside_baselines(window.time_s[0], self.baselines_s)
        return excess_pa_s if is_beyond and is_watched else 0.0

    def _fastest_thermal_pa_s(self, window: ZonePressure, series: RawSeries) -> float:
        """Return the steepest initial slope that temperature could explain."""
        slopes = self.drift.slopes_pa_s
        fastest_pa_s = max([_WEATHER_PA_S, *(2 * abs(slope) for slope in slopes)])
        thermometers = self.model.sensors.measuring("temperature")
        warming_k_s = [
            np.polyfit(window.time_s[known] - window.time_s[0], column[known], 1)[0]
            for column in series.value[: 4 * FEWEST_BLOCKS, thermometers].T
            if len(known := np.flatnonzero(np.isfinite(column))) >= FEWEST_BLOCKS
        ]
        if warming_k_s:
            return fastest_pa_s + 2 * _PA_PER_K * float(np.abs(warming_k_s).max())
        is_unknown_oil = not slopes and self.model.density_kg_m3 < _WATER_FROM_KG_M3
        return _COOLING_PA_S if is_unknown_oil else fastest_pa_s


def _leak_free_pa(
    window: ZonePressure, bends: Bends, initial_pa_s: float, falls: list[Fall]
) -> Floats:
    """Return the pressure that the window would have had without its leaks."""
    time_s = window.time_s
    pressure_pa = bends.trend_pa + initial_pa_s * (time_s - time_s[0])
    for fall in falls:  # the trend includes each leak's slowing as the pressure falls
        root = np.sqrt(window.pressure_pa.clip(1) / fall.pressure_pa)
        is_running = (time_s > fall.onset_s) & (time_s <= fall.seen_s)
        slowing_pa = (root[is_running.argmax()] - root) * fall.pa_per_s * np.gradient(time_s)
        pressure_pa -= np.cumsum(slowing_pa * is_running)
    return np.asarray(pressure_pa)


def _shut_in_periods(series: RawSeries, known: Ints, is_shut_in: Bools) -> Iterator[Ints]:
    """Yield the `known` blocks of each unbroken period in which the zone is shut in."""
    for run in runs(is_shut_in[known]):
        is_gap = np.diff(series.start_s[known[run]]) > _LONGEST_GAP_S
        yield from np.split(known[run], np.flatnonzero(is_gap) + 1)
