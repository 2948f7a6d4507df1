"""Take a district through its days: screen each one, and ask the inflow and then the loggers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl

from leakflow.schemas.calendar import day_bounds, wall_times
from leakflow.schemas.resolution import Resolution, match_verdicts
from leakflow.schemas.units import DAY_S
from leakflow.tasks.detection.district import loggers
from leakflow.tasks.detection.district.bursts import follow_bursts
from leakflow.tasks.detection.district.inflow import RISE_DAYS, Inflow, customers_kg_s, weekdays_of
from leakflow.tasks.detection.district.logger_alarms import (
    REPORTED_SHARE,
    judged_losses,
    least_ln_odds,
)
from leakflow.tasks.detection.district.logger_days import day_of_loggers, learnt_noise
from leakflow.tasks.detection.district.rises import follow_rises, follow_rises_beside_loggers
from leakflow.tasks.detection.district.screen import screened
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.inference.district.residuals import FEWEST_WINDOW_DAYS, Residuals
from leakflow.tasks.inference.district.state import Day, DistrictCalibration, DistrictState, Shift
from leakflow.tasks.model.district.demand import HISTORY_DAYS, learn_demand
from leakflow.tasks.model.district.layout import District, Readings
from leakflow.tasks.model.district.network import DistrictNetwork
from leakflow.tasks.model.missing_values import known_mean

# The loggers are used on a day if they give more than this share of the model's outputs.
# Engineering judgement.
_LOGGED_SHARE = 0.3


class DayResult(NamedTuple):
    """What one day showed, by step and by section."""

    readings: Readings  # screened
    is_recorded: Bools  # by step: whether any sensor has a reading, good or bad
    usual_kg_s: Floats  # [step, section]: the customers' demand, as the week before forecasts it
    detectable_kg_s: Floats  # by section; NaN while its demand is not yet known
    limit_kg_s: Floats  # by section: the lasting rise that raises an alarm
    supply_kg_s: Floats  # by section: the flow that the limits are shares of
    lacks_reference: Bools  # by section: there are no earlier days to compare this day with


@dataclass
class DistrictDetector:
    """Carries a district's state from day to day."""

    district: District
    calibrations: Sequence[DistrictCalibration]
    state: DistrictState
    resolutions: Sequence[Resolution] = ()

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
        clock_steps = _clock_steps(readings, self.district)
        net_kg_s = self._by_clock(usable, clock_steps)
        self._remember(Day(day.toordinal(), start_s, end_s, net_kg_s), usable)
        inflows, watched_from_s = self._inflows(), self.calibration.end_s
        is_watched = end_s > watched_from_s
        if is_watched:
            inflows = self._follow(inflows, lambda one: follow_bursts(one, watched_from_s))
        residuals = self._ask_loggers(inflows, is_watched)
        if residuals:
            inflows = [inflow.knowing(self.state.losses) for inflow in inflows]
        if is_watched and residuals:
            inflows = self._follow(
                inflows, lambda one: follow_rises_beside_loggers(one, watched_from_s, residuals)
            )
        elif is_watched:
            inflows = self._follow(inflows, lambda one: follow_rises(one, watched_from_s))
        return self._result(readings, is_recorded, clock_steps, inflows, residuals)

    def _renew(self, start_s: float, end_s: float) -> None:
        """Take up a later baseline unless a leak runs into it, and note declared changes."""
        state = replace(self.state, baseline=max(self.state.baseline, 0))
        for index, one in enumerate(self.calibrations):
            is_due = index > state.baseline and start_s <= one.start_s < end_s
            if is_due and not self._leak_runs_into(one.start_s):
                self._take_up(index)
                losses = (replace(loss, end_s=min(loss.end_s, start_s)) for loss in state.losses)
                days = (replace(day, states=None, outputs=None) for day in state.days)
                state = replace(state, baseline=index, losses=(*losses,), days=(*days,), noise=None)
        shifts = (*state.shifts, *self._declared_shifts(start_s, end_s))
        self.state = replace(state, shifts=shifts, now_s=end_s)

    def _leak_runs_into(self, baseline_start_s: float) -> bool:
        """Return whether a reported loss is open, and no verdict rules it out of a new baseline.

        A repair counts only if it was recorded by the baseline's start. A later one may have been
        made during or after the baseline, which would then learn the leak as demand.
        """
        reported = [loss for loss in self.state.losses if loss.alarmed_s]
        verdicts = match_verdicts(
            [one for one in self.resolutions if one.detected_s <= self.state.now_s + 0.01],
            [(self.district.sections[one.section].name, one.alarmed_s or 0.0) for one in reported],
        )
        ruled_out = {
            index
            for index, one in verdicts.items()
            if one.verdict == "false-alarm"
            or (one.verdict == "repaired" and one.resolved_s <= baseline_start_s)
        }
        return any(loss.is_open and index not in ruled_out for index, loss in enumerate(reported))

    def _declared_shifts(self, start_s: float, end_s: float) -> list[Shift]:
        """Return a day's declared changes. Each frees one logger's residual, or else all."""
        if self.model is None:
            return []
        outputs, gauges = self.model.output_sensors.tolist(), self.district.gauges
        return [
            Shift(
                "declared",
                one.start_s,
                end_s,
                outputs.index(one.sensor) if one.sensor in gauges else -1,
            )
            for one in self.district.timeline.renewals
            if start_s <= one.start_s < end_s
        ]

    def _by_clock(self, readings: Readings, clock_steps: Ints) -> Floats:
        """Return the net inflow [section, step] by the local clock, which the customers follow."""
        net_kg_s = np.full((len(self.district.sections), round(DAY_S / readings.step_s)), np.nan)
        net_kg_s[:, clock_steps] = self.district.net_inflow_kg_s(readings).T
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
            if known is None or day.ordinal % 7 == 0:  # on Sundays
                drawn_kg_s = customers_kg_s(history, section, state.losses)
                demands[section] = learn_demand(drawn_kg_s, weekdays_of(history)) or known
        days = [*state.days[1 - HISTORY_DAYS :], day]
        if len(days) > loggers.WINDOW_DAYS:  # the loggers need fewer days than the demand does
            oldest = -loggers.WINDOW_DAYS - 1
            days[oldest] = replace(days[oldest], states=None, outputs=None)
        self.state = replace(state, days=(*days,), demands=(*demands,))

    def _inflows(self) -> list[Inflow]:
        """Return the history of each section whose demand is known."""
        state, supply_kg_s = self.state, self.calibration.supply_kg_s.tolist()
        return [
            Inflow(at, state.days, demand, state.losses, self._changed_s(at), supply_kg_s[at])
            for at, demand in enumerate(state.demands)
            if demand is not None
        ]

    def _changed_s(self, section: int) -> float:
        """Return when the network, or one of a section's meters, was last declared to change.

        New friction in a pipe does not count, because it does not change the inflow.
        """
        district, timeline = self.district, self.district.timeline
        is_own = (district.inward[:, section] != 0) | (district.tank_kg_pa[:, section] != 0)
        changes_s = [
            one.start_s
            for one in timeline.renewals
            if (one.pipe is None if one.sensor is None else is_own[one.sensor])
        ]
        # Without nodes in the site file, a new meter has no renewal, because it succeeds no other.
        changes_s += [one.span.start_s for one in timeline.services if is_own[one.sensor]]
        return max((at_s for at_s in changes_s if at_s < self.state.now_s), default=-math.inf)

    def _follow(self, inflows: list[Inflow], test: Callable[[Inflow], Inflow]) -> list[Inflow]:
        """Run a test on each section. Keep the losses that result, and pass them on to all."""
        for at, inflow in enumerate(inflows):
            inflows[at] = test(inflow.knowing(self.state.losses))
            self.state = replace(self.state, losses=inflows[at].losses)
        return [inflow.knowing(self.state.losses) for inflow in inflows]

    def _ask_loggers(self, inflows: Sequence[Inflow], is_watched: bool) -> Residuals | None:
        """Update the events by the loggers. Return their residuals; None if they cannot be used."""
        if (residuals := self._residuals(inflows)) is None:
            return None
        state, calibration = self.state, self.calibration
        past = [loss for loss in state.losses if loss.end_s <= residuals.recorded[0].start_s]
        if is_watched:
            ln_odds = least_ln_odds(self.district.site)
            residuals = loggers.follow_events(residuals, calibration.end_s, ln_odds)
        self.state = replace(
            state,
            losses=(
                *past,
                *judged_losses(residuals.refitted(), calibration.supply_kg_s, state.now_s),
            ),
            shifts=loggers.lasting_shifts(residuals),
            noise=learnt_noise(residuals, is_baseline=not is_watched),
        )
        return residuals

    def _residuals(self, inflows: Sequence[Inflow]) -> Residuals | None:
        """Return the window of logged days; None if it is too short, or if it lacks today."""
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
        for inflow in inflows:
            # The window fits the losses and the declared changes itself.
            metered = replace(inflow, losses=(), comparable_from_s=-math.inf)
            levels_kg_s[:, inflow.section] = metered.levels_kg_s[rows]
            scatter_kg_s[inflow.section] = inflow.scatter_kg_s
        days = [state.days[row] for row in rows]
        losses = tuple(loss for loss in state.losses if loss.end_s > days[0].start_s)
        return Residuals(
            self.model, days, levels_kg_s, scatter_kg_s, state.noise, losses, state.shifts
        )

    def _result(
        self,
        readings: Readings,
        is_recorded: Bools,
        clock_steps: Ints,
        inflows: Sequence[Inflow],
        residuals: Residuals | None,
    ) -> DayResult:
        sections = len(self.district.sections)
        usual_kg_s = np.full((len(clock_steps), sections), np.nan)
        detectable_kg_s, limit_kg_s, supply_kg_s = np.full((3, sections), np.nan)
        lacks_reference = np.zeros(sections, bool)
        for inflow in inflows:
            at, pattern = inflow.section, inflow.demand.pattern[inflow.weekdays[-1]]
            last_week_kg_s = known_mean(inflow.levels_kg_s[-8:-1])
            usual_kg_s[:, at] = pattern[clock_steps] + last_week_kg_s
            detectable_kg_s[at], limit_kg_s[at] = inflow.detectable_kg_s, inflow.rise_limit_kg_s
            supply_kg_s[at] = inflow.supply_kg_s
            lacks_reference[at] = not (residuals or inflow.has_reference)
        if residuals:
            ln_odds = least_ln_odds(self.district.site)
            by_loggers = loggers.detectable_kg_s(residuals, ln_odds, RISE_DAYS)
            reported_kg_s = REPORTED_SHARE * self.calibration.supply_kg_s
            detectable_kg_s = np.minimum(detectable_kg_s, np.maximum(by_loggers, reported_kg_s))
        return DayResult(
            readings,
            is_recorded,
            usual_kg_s,
            detectable_kg_s,
            limit_kg_s,
            supply_kg_s,
            lacks_reference,
        )


def _clock_steps(readings: Readings, district: District) -> Ints:
    """Return the number of each step of a day, by the local clock."""
    if len(readings.start_s) * readings.step_s == DAY_S:
        return np.arange(len(readings.start_s))
    times = pl.Series((readings.start_s * 1e6).astype(np.int64)).cast(pl.Datetime("us", "UTC"))
    wall_s = wall_times(times, district.site.zone).to_physical().to_numpy() / 1e6
    return np.asarray(wall_s % DAY_S // readings.step_s, np.int64)
