"""Run detection over one section's blocks, in order of time.

All state is in a `Checkpoint`, so a change that spans midnight is treated like any other. New
blocks are first screened for sensor faults. If they show no sign of a change, the `Lookout` takes
them in cheaply. Otherwise `update_log` analyses all the remembered blocks.
"""

import operator
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from leakflow.schemas.resolution import Resolution
from leakflow.tasks.detection.episodes import STABLE_BLOCKS, episode_end_s
from leakflow.tasks.detection.event_log import is_settled, update_log, without_head_changes
from leakflow.tasks.detection.figures import Figures, empty_columns
from leakflow.tasks.detection.forgetting import with_new_baseline, with_old_blocks_merged
from leakflow.tasks.detection.friction import friction_by_block, usual_ln_friction
from leakflow.tasks.detection.history import RECENT_BLOCKS
from leakflow.tasks.detection.lookout import pass_if_quiet, post_lookout
from leakflow.tasks.detection.new_baseline import first_log, leak_runs_on, with_recalibrated_meters
from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.inference.alarm_rules import (
    Balance,
    MeterCurves,
    alarm_rules,
    has_new_flows,
    meter_curves,
    with_flows_seen,
)
from leakflow.tasks.inference.checkpoint import Checkpoint, Lookout, problem_of, usable
from leakflow.tasks.inference.fitting import FitError
from leakflow.tasks.inference.problem import Calibration, plain_problem
from leakflow.tasks.model.conventions import CONTEXT_BLOCKS
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries, RawSeries
from leakflow.tasks.screening.intervals import FaultInterval, merge_intervals
from leakflow.tasks.screening.screen import find_fault_intervals

# The most passes between the leaks and the line's contents, which depend on each other. Engineering
# judgement: it bounds the cost.
_CONTENTS_PASSES = 3


class Detector:
    """The detector of one section.

    `state` is the current checkpoint. `closings` holds a copy from each moment at which a leak left
    the model, so that `locate` still has that leak's blocks.
    """

    def __init__(
        self,
        model: PipelineModel,
        calibrations: Sequence[Calibration],
        resolutions: Sequence[Resolution],
        state: Checkpoint,
    ) -> None:
        self.model, self.calibrations, self.resolutions = model, calibrations, resolutions
        self.state, self.closings = state, list[Checkpoint]()
        self._usable: tuple[tuple[object, ...], BlockSeries] | None = None

    @property
    def calibration(self) -> Calibration:
        """The calibration of the baseline that is in force."""
        return self.calibrations[self.state.baseline]

    def advance(self, day: RawSeries) -> tuple[dict[str, Floats], Bools]:
        """Process a day's blocks. Return their output columns, and flag the assessed blocks."""
        figures = empty_columns(len(day))
        limit_kg_s = np.zeros(len(day))
        starts_s = [calibration.start_s for calibration in self.calibrations]
        baselines = np.searchsorted(starts_s, day.middle_s, side="right") - 1
        for baseline in np.unique(baselines[baselines >= 0]).tolist():
            if self._begins(baseline):
                log = first_log(self.calibrations[baseline], self.model, self.resolutions)
                self._move_on(*with_new_baseline(self.state, baseline, starts_s[baseline], log))
            rows = np.flatnonzero(baselines == baseline)
            share = self.model.site.detection.assessed_leak_share
            limit_kg_s[rows] = share * self.calibration.profile.throughput_kg_s
            for part in np.array_split(rows, -(-len(rows) // RECENT_BLOCKS)):
                self._move_on(*with_old_blocks_merged(self.state, self.model, self.calibration))
                new = day[part]
                self._take_in(new, Figures(new, part, figures))
        return figures, figures["detectable_kg_s"] <= limit_kg_s

    def usable_series(self) -> BlockSeries:
        """Return the recent blocks, screened and compensated.

        Following the line's contents is slow, so the series is kept until its inputs change.
        """
        model, state = self.model, self.state
        inputs = model, state.recent, state.intervals, state.log, state.contents
        if not (self._usable and all(map(operator.is_, inputs, self._usable[0]))):
            self._usable = inputs, usable(state, model, self.calibration)[0]
        return self._usable[1]

    def _remembered(self) -> BlockSeries:
        """Return the merged blocks, followed by the usable recent ones."""
        merged, recent = self.state.merged, self.usable_series()
        return merged + recent if merged else recent

    def _move_on(self, state: Checkpoint, closings: list[Checkpoint]) -> None:
        self.state = state
        self.closings += closings

    def _begins(self, baseline: int) -> bool:
        """Return whether a baseline comes into force now. If a leak runs on, it never does."""
        state, new = self.state, self.calibrations[baseline]
        if state.recent is None:
            return baseline != state.baseline
        is_reached = state.recent.middle_s[-1] >= new.start_s
        return not (is_reached or leak_runs_on(state.log, self.calibration, new, self.model))

    def _take_in(self, new: RawSeries, figures: Figures) -> None:
        """Screen the new blocks, and test them by the lookout or else by the full analysis."""
        model, calibration, state = self.model, self.calibration, self.state
        recent = state.recent + new if state.recent else new
        intervals = find_fault_intervals(recent, model, calibration.profile, state.intervals)
        since_s, lookout = new.start_s[0], state.lookout
        episodes = [i for i in state.intervals if i.kind == "unexplained"]
        if _before(intervals, since_s) != _before(state.intervals, since_s):
            # The lookout's tests have used readings that are now known to be faulty. The same
            # fault may explain a recent episode.
            lookout, episodes = None, [i for i in episodes if i.start_s < recent.start_s[0]]
        self.state = replace(state, recent=recent, intervals=intervals, lookout=lookout)
        if running := [i for i in episodes if i.end_s >= state.now_s]:
            self._add_episode(running[0].start_s, state.now_s - STABLE_BLOCKS * calibration.block_s)
        ended = (i for i in episodes if i not in running)
        self.state = state = replace(self.state, intervals=(*self.state.intervals, *ended))
        series = self.usable_series()
        if not (series.start_s >= since_s).any():
            return
        if not (lookout and self._passes_quietly(lookout, series, figures)):
            self.state = replace(state, lookout=None)
            self._judge_in_full(recent.start_s[0], figures)

    def _add_episode(self, start_s: float, unstable_until_s: float) -> None:
        """Mark the flows as unusable from `start_s` until they are stable again."""
        model, calibration, state = self.model, self.calibration, self.state
        residuals = Balance.of(self._remembered(), model, calibration).watched()
        rules, from_s = alarm_rules(model, calibration), max(start_s, unstable_until_s)
        end_s = min(episode_end_s(residuals, start_s, from_s, rules), state.now_s)
        added = (FaultInterval(m, "unexplained", start_s, end_s) for m in model.meters.tolist())
        self.state = replace(state, intervals=(*state.intervals, *added), lookout=None)

    def _set_gauges_aside(self, start_s: float) -> None:
        """Leave out the pressures from `start_s` until now. The next night tries them again."""
        model, state = self.model, self.state
        gauges = model.pipe_gauges.tolist()
        added = (FaultInterval(g, "heads_unexplained", start_s, state.now_s) for g in gauges)
        log = without_head_changes(state.log, model, start_s)
        self.state = replace(state, intervals=merge_intervals([*state.intervals, *added]), log=log)

    def _judge_in_full(self, recent_s: float, figures: Figures, episodes_left: int = 2) -> None:
        """Update the log from all remembered blocks, and start a lookout if the log is settled."""
        model, calibration, state = self.model, self.calibration, self.state
        since_s, series = figures.since_s, self._remembered()
        balance, curves = self._weigh(series, figures)
        if series.end_s[-1] <= calibration.end_s:
            return
        # A located leak changes how the contents move, and the contents change the leak's estimate.
        for number in range(_CONTENTS_PASSES if calibration.contents else 1):
            problem = problem_of(
                state, model, calibration, self._remembered() if number else series
            )
            if not len(problem.series):
                figures.unassessed_after(-np.inf)
                return
            update = update_log(state.log, problem, since_s, recent_s, self.resolutions)
            log, until_s, fit, unstable_until_s, wild_heads_s, open_from_s = update
            later = self.calibrations[state.baseline + 1 :]
            set_aside_s = [one.start_s for one in later if one.start_s < state.now_s]
            log = with_recalibrated_meters(log, problem, set_aside_s)
            self.state = state = replace(state, log=log)
            if (unstable_until_s or wild_heads_s) and episodes_left:
                if unstable_until_s:
                    self._add_episode(until_s - calibration.block_s, unstable_until_s)
                elif wild_heads_s:
                    self._set_gauges_aside(wild_heads_s)
                self._judge_in_full(recent_s, figures, episodes_left - 1)
                return
            if not any(event.place and event.changes[-1].onset_s > recent_s for event in log):
                break
        if calibration.contents and any(event.place for event in log):
            balance, curves = self._weigh(self._remembered(), figures)
        figures.unassessed_after(until_s)
        if fit:
            ln_friction, weight = friction_by_block(fit.problem, fit.linearised)
            ln_friction -= usual_ln_friction(fit.problem, ln_friction, weight)
            figures.fill_friction(fit.problem.series, ln_friction, weight)
        is_explained = until_s == np.inf and bool(fit) == model.can_locate
        if is_explained and is_settled(log, open_from_s):
            curves = with_flows_seen(curves, balance, since_s)
            self.state = replace(state, lookout=post_lookout(problem, log, curves, fit))

    def _passes_quietly(self, lookout: Lookout, series: BlockSeries, figures: Figures) -> bool:
        """Return whether the lookout found no sign of a change. If so, fill in the figures."""
        model, calibration, since_s = self.model, self.calibration, figures.since_s
        series = series[max(int(np.searchsorted(series.start_s, since_s)) - CONTEXT_BLOCKS, 0) :]
        balance = Balance.of(series, model, calibration)
        # A standby meter that takes the duty must be calibrated, which needs the earlier blocks.
        if has_new_flows(balance, lookout.curves, model, calibration):
            return False
        with suppress(FitError):
            problem = plain_problem(model, calibration, series)
            if quiet := pass_if_quiet(lookout, problem, balance, self.state.log, since_s):
                curves = with_flows_seen(lookout.curves, balance, since_s)
                self.state = replace(self.state, lookout=replace(quiet.lookout, curves=curves))
                figures.fill_balance(balance, lookout.curves, model, calibration)
                if quiet.friction:
                    figures.fill_friction(series, *quiet.friction)
                return True
        return False

    def _weigh(self, series: BlockSeries, figures: Figures) -> tuple[Balance, MeterCurves]:
        """Estimate the meters' errors from a series, and fill in the new blocks' balance."""
        model, calibration = self.model, self.calibration
        balance = Balance.of(series, model, calibration)
        curves = meter_curves(balance, model, calibration, figures.since_s)
        figures.fill_balance(balance, curves, model, calibration)
        return balance, curves


def _before(intervals: Sequence[FaultInterval], moment_s: float) -> set[tuple[int, str, float]]:
    """Return the sensor, kind and start of each screened fault that starts before a moment."""
    screened = (i for i in intervals if i.kind != "unexplained")
    return {(i.sensor, i.kind, i.start_s) for i in screened if i.start_s < moment_s}
