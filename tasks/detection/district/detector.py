"""Take a district through its days: screen each one, and ask the inflow and then the loggers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl

from leakflow.schemas.calendar import day_bounds, wall_times
from leakflow.schemas.units import DAY_S
from leakflow.tasks.detection.district import inflow as by_inflow
from leakflow.tasks.detection.district import loggers
from leakflow.tasks.detection.district.inflow import RISE_DAYS, SIZED_DAYS, Inflow
from leakflow.tasks.detection.district.logger_days import day_of_loggers, learnt_noise
from leakflow.tasks.detection.district.screen import screened
from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.inference.district.residuals import FEWEST_WINDOW_DAYS, Residuals
from leakflow.tasks.inference.district.state import (
    Day,
    DistrictCalibration,
    DistrictState,
    Loss,
    Shift,
)
from leakflow.tasks.model.district.demand import HISTORY_DAYS, known_mean, learn_demand
from leakflow.tasks.model.district.layout import District, Readings
from leakflow.tasks.model.district.network import DistrictNetwork

# The loggers must favour an event by these odds, at the default rate of false alarms. The value was
# chosen on the replica of L-Town, as were the three below and `_STEADY_SHARE` (docs/districts.md).
_LEAST_LN_ODDS = 14.0
# A loss that the loggers show is reported from this share of its section's supply. A smaller one is
# within what a few customers' habits can do, and is followed without an alarm.
_REPORTED_SHARE = 0.015
# It must also stand this far out of the noise, whose tails are heavier than its model's.
_REPORTED_SD = 9.0
# A slow rise may be the model's error on another leak, so one of that size is first followed for
# this long. A larger one is reported sooner, in proportion.
_GROWS_FOR_S = 10 * DAY_S
# A loss has stopped growing if its rate stays within this share for two weeks.
_SETTLES_IN_DAYS, _STEADY_SHARE = 14, 0.1
# The next three values are engineering judgement.
_FADED_SHARE = 0.5  # a reported loss has faded when it is below this share of the reported size
_LOGGED_SHARE = 0.3  # the loggers are used on a day if they give more than this share of outputs
_BURST_REVISED_FOR_S = 1.5 * DAY_S  # a burst's end is final once it is this old
_MOST_BURSTS = 4  # in a section and day, which bounds a night's work


class DayResult(NamedTuple):
    """What one day showed, by step and by section."""

    readings: Readings  # screened
    is_recorded: Bools  # by step: whether any sensor has a reading, good or bad
    usual_kg_s: Floats  # [step, section]: the customers' demand, as the week before forecasts it
    detectable_kg_s: Floats  # by section; NaN while its demand is not yet known
    limit_kg_s: Floats  # by section: the lasting rise that raises an alarm
    supply_kg_s: Floats


@dataclass
class DistrictDetector:
    """Carries a district's state from day to day."""

    district: District
    calibrations: Sequence[DistrictCalibration]
    state: DistrictState

    def __post_init__(self) -> None:
        self._take_up(max(self.state.baseline, 0))

    def _take_up(self, baseline: int) -> None:
        self.calibration = self.calibrations[baseline]
        self.model: DistrictNetwork | None = self.calibration.network(self.district)

    def advance(self, day: date, blocks: pl.DataFrame) -> DayResult:
        """Take in one day's `Blocks`."""
        start_s, end_s = (edge.timestamp() for edge in day_bounds(day, self.district.site.zone))
        self._renew(start_s, end_s)
        readings = self.district.readings(blocks, start_s, end_s, self.calibration.step_s)
        is_recorded = np.asarray(np.isfinite(readings.value).any(axis=1))
        readings, self.state = screened(self.district, self.calibration, self.state, readings)
        in_works = self.district.timeline.in_works(
            readings.start_s, readings.start_s + readings.step_s
        )
        is_out = in_works | (readings.start_s < self.calibrations[0].start_s)
        usable = replace(readings, value=np.where(is_out[:, None], np.nan, readings.value))
        step = _clock_steps(readings, self.district)
        self._remember(Day(day.toordinal(), start_s, end_s, self._by_clock(usable, step)), usable)
        is_watched = end_s > self.calibration.end_s
        for inflow in self._inflows() if is_watched else ():
            self._follow_bursts(inflow.section)
        residuals = self._ask_loggers(is_watched)
        for inflow in self._inflows() if is_watched else ():
            self._follow_rises(inflow.section, residuals)
        return self._result(readings, is_recorded, step, residuals)

    def _renew(self, start_s: float, end_s: float) -> None:
        """Take up a later baseline unless a leak runs into it, and note declared changes."""
        state = replace(self.state, baseline=max(self.state.baseline, 0))
        is_leaking = any(loss.is_open and loss.alarmed_s for loss in state.losses)
        for index, one in enumerate(self.calibrations):
            if index > state.baseline and start_s <= one.start_s < end_s and not is_leaking:
                self._take_up(index)
                losses = (replace(loss, end_s=min(loss.end_s, start_s)) for loss in state.losses)
                days = (replace(day, states=None, outputs=None) for day in state.days)
                state = replace(state, baseline=index, losses=(*losses,), days=(*days,), noise=None)
        outputs = [] if self.model is None else self.model.output_sensors.tolist()
        shifts = [
            Shift(
                "declared",
                one.start_s,
                end_s,
                outputs.index(one.sensor) if one.sensor in self.district.gauges else -1,
            )
            for one in self.district.timeline.renewals
            if self.model and start_s <= one.start_s < end_s
        ]
        self.state = replace(state, shifts=(*state.shifts, *shifts), now_s=end_s)

    def _by_clock(self, readings: Readings, step: Floats) -> Floats:
        """Return the net inflow [section, step] by the local clock, which the customers follow."""
        net_kg_s = np.full((len(self.district.sections), round(DAY_S / readings.step_s)), np.nan)
        net_kg_s[:, step.astype(np.int64)] = self.district.net_inflow_kg_s(readings).T
        return net_kg_s

    def _remember(self, day: Day, readings: Readings) -> None:
        """Add a day to the history, and learn the demand again when that is due."""
        state = self.state
        if self.model:
            states = self.district.states(readings)
            day, noise = day_of_loggers(self.model, day, states, state.losses, state.noise)
            state = replace(state, noise=noise)
        demands = [*(state.demands or [None] * len(self.district.sections))]
        # The last days may hold a leak that has not been found yet.
        history = state.days[:-RISE_DAYS] if all(demands) else state.days
        for section, known in enumerate(demands if history else ()):
            if known is None or day.ordinal % 7 == 0:
                drawn_kg_s = by_inflow.customers_kg_s(history, section, state.losses)
                demands[section] = learn_demand(drawn_kg_s, by_inflow.weekdays_of(history)) or known
        days = [*state.days[1 - HISTORY_DAYS :], day]
        if len(days) > loggers.WINDOW_DAYS:
            oldest = -loggers.WINDOW_DAYS - 1
            days[oldest] = replace(days[oldest], states=None, outputs=None)
        self.state = replace(state, days=(*days,), demands=(*demands,))

    def _inflow(self, section: int) -> Inflow | None:
        state, district = self.state, self.district
        if (demand := state.demands[section]) is None:
            return None
        is_own = (district.inward != 0) | (district.tank_kg_pa != 0)
        changed_s = max(
            (
                one.start_s
                for one in district.timeline.until(state.now_s).renewals
                if one.sensor is None or is_own[one.sensor, section]
            ),
            default=-math.inf,
        )
        supply_kg_s = float(self.calibration.supply_kg_s[section])
        return Inflow(section, state.days, demand, state.losses, changed_s, supply_kg_s)

    def _inflows(self) -> list[Inflow]:
        return [*filter(None, map(self._inflow, range(len(self.district.sections))))]

    def _put(self, new: Loss, old: Loss | None = None) -> None:
        losses = [*(loss for loss in self.state.losses if loss is not old), new]
        self.state = replace(self.state, losses=(*sorted(losses, key=lambda loss: loss.onset_s),))

    def _follow_bursts(self, section: int) -> None:
        for loss in self.state.losses:
            is_recent = loss.found_by == "burst" and loss.age_days(self.state.now_s) <= RISE_DAYS
            is_recent &= loss.end_s > self.state.now_s - _BURST_REVISED_FOR_S
            if is_recent and loss.section == section and (inflow := self._inflow(section)):
                self._put(by_inflow.follow_burst(inflow.without(loss), loss), loss)
        for _ in range(_MOST_BURSTS):
            burst = by_inflow.find_burst(inflow) if (inflow := self._inflow(section)) else None
            if burst is None or burst.onset_s < self.calibration.end_s:
                break
            # A burst's flow is uneven, and what is left of it is no second burst.
            if any(
                o.section == section
                and o.found_by == "burst"
                and o.end_s >= burst.onset_s
                and o.age_days(burst.found_s) < 1
                for o in self.state.losses
            ):
                break
            self._put(burst)

    def _follow_rises(self, section: int, residuals: Residuals | None) -> None:
        """Revise and end the losses by the inflow, unless the loggers do that; find a rise."""
        now_s = self.state.now_s
        own = [
            o for o in self.state.losses if o.section == section and o.is_open and o.rate_kg_s > 0
        ]
        # A change that the loggers could not explain may hide a repair from them.
        is_unclear = any(
            shift.kind == "unexplained" and shift.onset_s > now_s - SIZED_DAYS * DAY_S
            for shift in self.state.shifts
        )
        if (inflow := self._inflow(section)) and (is_unclear or not residuals):
            own = [
                loss
                for loss in own
                if loss.rate_kg_s > 0.5 * inflow.rise_limit_kg_s or not loss.place
            ]
            if ended := by_inflow.find_end(inflow, own):
                self._put(replace(ended[0], end_s=ended[1]), ended[0])
            elif (
                own
                and not residuals
                and RISE_DAYS < own[-1].age_days(now_s) <= SIZED_DAYS
                and len(own[-1].rates_kg_s) == 1
            ):
                self._put(by_inflow.resized(inflow.without(own[-1]), own[-1]), own[-1])
        own = [
            loss
            for loss in self.state.losses
            if loss.section == section and loss.is_open and loss.alarmed_s
        ]
        rise = by_inflow.find_rise(inflow) if (inflow := self._inflow(section)) else None
        if rise is None or rise.onset_s < self.calibration.end_s - DAY_S:
            return
        latest = max(own, key=lambda loss: loss.onset_s, default=None)
        if latest and residuals and abs(latest.onset_s - rise.onset_s) < 2 * DAY_S:
            return  # the loggers revise its rate
        if latest and not residuals and (wider := by_inflow.widened(latest, rise)):
            self._put(wider, latest)
        elif not (residuals and loggers.is_demand(residuals, rise)):
            self._put(rise)

    @property
    def _least_ln_odds(self) -> float:
        return _LEAST_LN_ODDS + math.log(
            self.district.site.detection.years_between_false_alarms / 10
        )

    def _ask_loggers(self, is_watched: bool) -> Residuals | None:
        """Update the events by the loggers. Return their residuals; None if they cannot be used."""
        state = self.state
        rows = [
            row
            for row, day in enumerate(state.days)
            if day.outputs is not None and np.isfinite(day.outputs).mean() > _LOGGED_SHARE
        ]
        is_usable = len(rows) >= FEWEST_WINDOW_DAYS and rows[-1] == len(state.days) - 1
        if not (self.model and state.noise and is_usable):
            return None
        levels_kg_s = np.full((len(rows), len(state.demands)), np.nan)
        scatter_kg_s = self.calibration.supply_kg_s.copy()
        for inflow in self._inflows():
            levels_kg_s[:, inflow.section] = replace(
                inflow, losses=(), comparable_from_s=-math.inf
            ).levels_kg_s[rows]
            scatter_kg_s[inflow.section] = inflow.scatter_kg_s
        days = [state.days[row] for row in rows]
        past = [loss for loss in state.losses if loss.end_s <= days[0].start_s]
        losses = tuple(loss for loss in state.losses if loss.end_s > days[0].start_s)
        residuals = Residuals(
            self.model, days, levels_kg_s, scatter_kg_s, state.noise, losses, state.shifts
        )
        if is_watched:
            residuals = loggers.followed(residuals, self.calibration.end_s, self._least_ln_odds)
        losses = tuple(map(self._judged, residuals.refitted()))
        losses = tuple(
            loss for loss in losses if loss.alarmed_s or abs(loss.rates_kg_s[-3:]).max() > 1e-5
        )
        noise = learnt_noise(residuals, is_baseline=not is_watched)
        self.state = replace(
            state, losses=(*past, *losses), shifts=loggers.lasting_shifts(residuals), noise=noise
        )
        return residuals

    def _judged(self, loss: Loss) -> Loss:
        """Return a loss with an alarm once it is clear, and without one if it has faded again."""
        least_kg_s = _REPORTED_SHARE * self.calibration.supply_kg_s[loss.section]
        now_s = self.state.now_s
        if not loss.is_open:
            return loss
        lately_kg_s = loss.rates_kg_s[-_SETTLES_IN_DAYS:]
        if len(lately_kg_s) == _SETTLES_IN_DAYS and np.ptp(lately_kg_s) < _STEADY_SHARE * abs(
            loss.rate_kg_s
        ):
            loss = replace(loss, is_growing=False)
        if loss.alarmed_s is None:
            size = loss.rate_kg_s / least_kg_s
            has_lasted = not loss.is_gradual or size * (now_s - loss.found_s) >= _GROWS_FOR_S
            is_clear = size >= 1 and loss.fit and loss.fit.strength >= _REPORTED_SD
            return replace(loss, alarmed_s=now_s) if is_clear and has_lasted else loss
        if loss.rate_kg_s > _FADED_SHARE * least_kg_s:
            return loss
        # Leaks do not heal. Another event has taken over the change that this one explained.
        return (
            replace(loss, alarmed_s=None)
            if loss.found_by == "pressure"
            else replace(loss, end_s=now_s)
        )

    def _result(
        self, readings: Readings, is_recorded: Bools, step: Floats, residuals: Residuals | None
    ) -> DayResult:
        sections = len(self.district.sections)
        usual_kg_s = np.full((len(step), sections), np.nan)
        detectable_kg_s, limit_kg_s, supply_kg_s = np.full((3, sections), np.nan)
        for inflow in self._inflows():
            at, pattern = inflow.section, inflow.demand.pattern[inflow.weekdays[-1]]
            level_kg_s = known_mean(inflow.levels_kg_s[-8:-1])
            usual_kg_s[:, at] = pattern[step.astype(np.int64)] + level_kg_s
            detectable_kg_s[at], limit_kg_s[at] = inflow.detectable_kg_s, inflow.rise_limit_kg_s
            supply_kg_s[at] = inflow.supply_kg_s
        if residuals:
            by_loggers = loggers.detectable_kg_s(residuals, self._least_ln_odds, RISE_DAYS)
            reported_kg_s = _REPORTED_SHARE * self.calibration.supply_kg_s
            detectable_kg_s = np.minimum(detectable_kg_s, np.maximum(by_loggers, reported_kg_s))
        return DayResult(
            readings, is_recorded, usual_kg_s, detectable_kg_s, limit_kg_s, supply_kg_s
        )


def _clock_steps(readings: Readings, district: District) -> Floats:
    """Return the number of each step of a day, by the local clock."""
    if len(readings.start_s) * readings.step_s == DAY_S:
        return np.arange(len(readings.start_s), dtype=float)
    times = pl.Series((readings.start_s * 1e6).astype(np.int64)).cast(pl.Datetime("us", "UTC"))
    wall_s = wall_times(times, district.site.zone).to_physical().to_numpy() / 1e6
    return np.asarray(wall_s % DAY_S // readings.step_s)
