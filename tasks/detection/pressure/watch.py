"""Run the two methods that need only the gauges, shut-in and wave, over a site's days in order."""

from dataclasses import replace

import numpy as np
import polars as pl

from leakflow.tasks.detection.pressure.arrivals import fronts_in
from leakflow.tasks.detection.pressure.gauge_faults import HISTORY_BLOCKS, find_gauge_faults
from leakflow.tasks.detection.pressure.shut_in import ZoneWatch, new_drift
from leakflow.tasks.detection.pressure.waves import gauges_needed, sort_fronts, with_latest_waves
from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.inference.checkpoint import Checkpoint
from leakflow.tasks.inference.pressure_state import PressureMemory
from leakflow.tasks.inference.wave_timing import Timing
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import RawSeries
from leakflow.tasks.model.wave_paths import Paths
from leakflow.tasks.model.zones import is_shut_in, is_whole_site, zones_of
from leakflow.tasks.screening.dead import is_impossible
from leakflow.tasks.screening.intervals import FaultInterval, merge_intervals

# The blocks that are carried into the next day: a gauge's history, and as many again in which the
# gauge may have begun to freeze.
_KEPT_BLOCKS = 2 * HISTORY_BLOCKS
# A front that raises an alarm 95 times in 100 is taken to be this many times as high as the lowest
# front that `ingest` finds. This is engineering judgement.
_ALARM_OVER_FOUND = 2.0


class PressureWatch:
    """Holds the checkpoint of the pressure methods, and advances it day by day.

    `is_alone` says that the site has no mass balance. Only then do waves raise alarms, and only
    then are the gauges' faults reported from here.
    """

    def __init__(
        self, model: PipelineModel, baselines_s: Floats, state: Checkpoint, is_alone: bool
    ) -> None:
        self.model, self.baselines_s = model, baselines_s
        self.state, self.is_alone = state, is_alone
        self.zones, self.paths = zones_of(model), Paths(model)

    @property
    def memory(self) -> PressureMemory:
        return self.state.pressure or PressureMemory()

    def advance(self, day: RawSeries, blocks: pl.DataFrame) -> Floats:
        """Take in a day. Return each block's smallest detectable leak in kg/s; NaN if none is."""
        if not len(day) or not len(self.model.gauges):
            return np.full(len(day), np.nan)
        series = self.state.recent + day if self.state.recent else day
        usable, intervals = self._screened(series)
        flags = is_shut_in(usable, self.model, self.zones, is_calibrated=not self.is_alone)
        at_rest_kg_s = self._watch_zones(usable, flags, float(day.start_s[0]))[-len(day) :]
        by_wave_kg_s = self._watch_waves(usable[-len(day) :], blocks, at_rest_kg_s)
        kept_s = np.nanmin([*self.memory.resume_s, series.start_s[-_KEPT_BLOCKS:][0]])
        self.state = replace(
            self.state, recent=series[series.start_s >= kept_s], intervals=intervals
        )
        detectable_kg_s = np.fmin(at_rest_kg_s, by_wave_kg_s if self.is_alone else np.nan)
        return np.where(day.middle_s < self.baselines_s[0, 0], np.nan, detectable_kg_s)

    def _screened(self, series: RawSeries) -> tuple[RawSeries, tuple[FaultInterval, ...]]:
        """Return the blocks without faulty gauges, and the fault intervals to remember."""
        is_bad = is_impossible(series, self.model)
        found = find_gauge_faults(series, self.model, is_bad, self.state.intervals)
        faults = merge_intervals([*self.state.intervals, *found])
        for fault in faults:
            is_bad[series.overlaps(fault.start_s, fault.end_s), fault.sensor] = True
        kept = tuple(f for f in faults if self.is_alone or f.end_s > series.start_s[0])
        return series.without(is_bad, self.model), kept

    def _watch_zones(self, series: RawSeries, shut_in: list[Bools], new_s: float) -> Floats:
        """Advance every zone. Return each block's smallest leak that would show in any zone.

        The result is NaN unless the whole site is shut in.
        """
        memory, watches, detectable = self.memory, [], []
        for zone, flags in zip(self.zones, shut_in, strict=True):
            watch = ZoneWatch(
                zone,
                self.model,
                memory.drifts[zone.number] if memory.drifts else new_drift(zone),
                [fall for fall in memory.falls if fall.zone == zone.number],
                [period for period in memory.spells if period.zone == zone.number],
                memory.resume_s[zone.number] if memory.resume_s else np.nan,
                self.baselines_s,
            )
            detectable.append(watch.advance(series, flags, new_s))
            watches.append(watch)
        memory = replace(
            memory,
            falls=tuple(fall for watch in watches for fall in watch.falls),
            drifts=tuple(watch.drift for watch in watches),
            resume_s=tuple(watch.resume_s for watch in watches),
            spells=tuple(period for watch in watches for period in watch.periods),
        )
        self.state = replace(self.state, pressure=memory)
        if not is_whole_site(self.zones, self.model):
            return np.full(len(series), np.nan)
        return np.asarray(np.max(detectable, axis=0))

    def _watch_waves(self, day: RawSeries, blocks: pl.DataFrame, at_rest_kg_s: Floats) -> Floats:
        """Sort the day's fronts. Return each block's smallest sudden leak that would show."""
        if blocks["least_front"].null_count() == len(blocks):
            return np.full(len(day), np.nan)
        model, scanned = self.model, blocks.filter(pl.col("least_front").is_not_null())
        if scanned["sensor"].n_unique() < 2:
            return np.full(len(day), np.nan)
        least_pa = np.full((len(day), len(model.sensors)), np.nan)
        for (name,), own in scanned.group_by("sensor"):
            gauge = model.sensors.name.index(name)
            rows = np.searchsorted(day.middle_s, own["time"].to_physical().to_numpy() / 1e6)
            least_pa[rows, gauge] = own["least_front"].to_numpy() * model.sensors.per_unit[gauge]
        least_pa[np.isnan(day.value)] = np.nan
        gauges = np.flatnonzero(np.isfinite(least_pa).any(axis=0)).tolist()
        is_seen = np.isfinite(least_pa[:, gauges]).all(axis=1) & (len(gauges) > 1)
        scanned_s = self.memory.scanned_s + float(day.duration_s[is_seen].sum())
        memory = replace(self.memory, scanned_s=scanned_s)
        memory = sort_fronts(memory, self.paths, fronts_in(scanned, model), float(day.end_s[-1]))
        known, is_at_rest = len(self.memory.waves), np.isfinite(at_rest_kg_s)
        waves = (
            replace(wave, is_at_rest=bool(np.interp(wave.onset_s, day.middle_s, is_at_rest)))
            for wave in memory.waves[known:]
        )
        memory = replace(memory, waves=(*memory.waves[:known], *waves))
        self.state = replace(
            self.state, pressure=memory if self.is_alone else with_latest_waves(memory)
        )
        if not is_seen.any():
            return np.full(len(day), np.nan)
        levels_pa = {g: float(np.median(day.value[is_seen, g])) for g in gauges}
        return np.where(
            is_seen,
            self._least_by_wave_kg_s(np.nanmedian(least_pa[:, gauges], axis=0), levels_pa),
            np.nan,
        )

    def _least_by_wave_kg_s(self, least_pa: Floats, levels_pa: dict[int, float]) -> float:
        """Return the smallest rate whose fronts enough gauges show, from the middle of any pipe.

        `least_pa` is the lowest front that each gauge can show. The rate is Joukowsky's.
        """
        paths, network = self.paths, self.model.network
        timing, damping_1_s = Timing.of(paths, self.memory.transits), paths.damping_1_s(levels_pa)
        least_pa = _ALARM_OVER_FOUND * least_pa / [timing.gain(g) or 1.0 for g in levels_pa]
        needed, rates_kg_s = min(gauges_needed(paths), len(levels_pa)), []
        for pipe in range(len(self.model.site.pipes)):
            shares = [paths.arriving_share(g, Place(pipe, 0.5), damping_1_s) for g in levels_pa]
            height_pa = np.sort(least_pa / shares)[needed - 1]
            rates_kg_s.append(2 * height_pa * network.area_m2[pipe] / network.wave_speed_m_s[pipe])
        return float(max(rates_kg_s))
