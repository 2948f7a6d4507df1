"""Run detection over one section's blocks, in order of time.

All state is in a `Checkpoint`, so a change that spans midnight is treated like any other. New
blocks are first screened for sensor faults. If they show no sign of a change, the `Lookout` takes
them in cheaply. Otherwise `update_log` analyses all the remembered blocks.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from leakflow.schemas.resolution import Resolution
from leakflow.tasks.detection.blind_blocks import CAUSE, Cause, causes_by_block
from leakflow.tasks.detection.episodes import STABLE_BLOCKS, episode_end_s
from leakflow.tasks.detection.event_log import is_settled, update_log, without_head_changes
from leakflow.tasks.detection.friction import friction_by_block, usual_ln_friction
from leakflow.tasks.detection.history import RECENT_BLOCKS, age, finished, fold
from leakflow.tasks.detection.lookout import pass_if_quiet, post_lookout
from leakflow.tasks.detection.new_baseline import first_log, leak_runs_on, with_recalibrated_meters
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.inference.alarm_rules import (
    Balance,
    MeterCurves,
    alarm_rules,
    calibrated_balance,
    has_new_flows,
    meter_curves,
    threshold_share,
    with_flows_seen,
)
from leakflow.tasks.inference.checkpoint import Checkpoint, Lookout, problem_of, remembered, usable
from leakflow.tasks.inference.fitting import FitError
from leakflow.tasks.inference.flow_pattern import flow_pattern_ratios
from leakflow.tasks.inference.new_meters import renewal_times_s
from leakflow.tasks.inference.problem import Calibration, build_problem
from leakflow.tasks.model.conventions import CONTEXT_BLOCKS
from leakflow.tasks.model.events import Change, changes_of
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries, RawSeries
from leakflow.tasks.screening.intervals import FaultInterval, merge_intervals
from leakflow.tasks.screening.screen import find_fault_intervals

# The most passes between the leaks and the line's contents, which depend on each other. Engineering
# judgement: it bounds the cost.
_CONTENTS_PASSES = 3
_BALANCE = ("imbalance_kg_s", "detectable_kg_s", "threshold_kg_s", CAUSE)
_PATTERN = ("t2_ratio", "q_ratio")
_FRICTION = ("ln_friction", "friction_weight")


@dataclass(frozen=True)
class _Figures:
    """A day's output columns, by name. `rows` are the positions of the new `blocks` in the day."""

    blocks: RawSeries
    rows: Ints
    columns: dict[str, Floats]

    def fill(self, series: BlockSeries, names: Sequence[str], values: Sequence[Floats]) -> None:
        """Copy the new blocks' values from a series. A block that the series lacks gets NaN."""
        _, own, given = np.intersect1d(self.blocks.start_s, series.start_s, True, True)
        for name, column in zip(names, values, strict=True):
            self.columns[name][self.rows] = np.nan
            self.columns[name][self.rows[own]] = column[given]

    def unassessed_after(self, moment_s: float) -> None:
        """Mark the new blocks that end after a moment as not assessed."""
        rows = self.rows[self.blocks.end_s > moment_s]
        self.columns["detectable_kg_s"][rows] = np.nan
        self.columns[CAUSE][rows[np.isfinite(self.columns[CAUSE][rows])]] = Cause.BLIND_UNMODELLED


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

    @property
    def calibration(self) -> Calibration:
        """The calibration of the baseline that is in force."""
        return self.calibrations[self.state.baseline]

    def advance(self, day: RawSeries) -> tuple[dict[str, Floats], Bools]:
        """Process a day's blocks. Return their output columns, and flag the assessed blocks."""
        figures = {name: np.full(len(day), np.nan) for name in _BALANCE + _PATTERN + _FRICTION}
        limit_kg_s = np.zeros(len(day))
        starts_s = [calibration.start_s for calibration in self.calibrations]
        baselines = np.searchsorted(starts_s, day.middle_s, side="right") - 1
        for baseline in np.unique(baselines[baselines >= 0]).tolist():
            if self._begins(baseline):
                self._start_afresh(baseline)
            rows = np.flatnonzero(baselines == baseline)
            share = self.model.site.detection.assessed_leak_share
            limit_kg_s[rows] = share * self.calibration.profile.throughput_kg_s
            for part in np.array_split(rows, -(-len(rows) // RECENT_BLOCKS)):
                self._forget()
                new = day[part]
                self._take_in(new, _Figures(new, part, figures))
        return figures, figures["detectable_kg_s"] <= limit_kg_s

    def _take_in(self, new: RawSeries, figures: _Figures) -> None:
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
        series, _ = usable(state, model, calibration)
        if not (series.start_s >= since_s).any():
            return
        if not (lookout and self._passes_quietly(lookout, series, figures)):
            self.state = replace(state, lookout=None)
            whole = state.merged + series if state.merged else series
            self._judge_in_full(whole, recent.start_s[0], figures)

    def _add_episode(self, start_s: float, unstable_until_s: float) -> None:
        """Mark the flows as unusable from `start_s` until they are stable again."""
        model, calibration, state = self.model, self.calibration, self.state
        residuals = Balance.of(remembered(state, model, calibration), model, calibration).watched()
        rules, from_s = alarm_rules(model, calibration), max(start_s, unstable_until_s)
        end_s = min(episode_end_s(residuals, start_s, from_s, rules), state.now_s)
        added = (FaultInterval(m, "unexplained", start_s, end_s) for m in model.meters.tolist())
        self.state = replace(state, intervals=(*state.intervals, *added), lookout=None)

    def _set_gauges_aside(self, start_s: float) -> None:
        """Leave out the pressures from `start_s` until now. The next night tries them again."""
        model, state = self.model, self.state
        gauges = np.setdiff1d(model.gauges, model.boundary.level_gauges).tolist()
        added = (FaultInterval(g, "heads_unexplained", start_s, state.now_s) for g in gauges)
        log = without_head_changes(state.log, model, start_s)
        self.state = replace(state, intervals=merge_intervals([*state.intervals, *added]), log=log)

    def _judge_in_full(
        self, series: BlockSeries, recent_s: float, figures: _Figures, episodes_left: int = 2
    ) -> None:
        """Update the log from all remembered blocks, and start a lookout if the log is settled."""
        model, calibration, state = self.model, self.calibration, self.state
        since_s = figures.blocks.start_s[0]
        curves = self._weigh(Balance.of(series, model, calibration), None, figures)
        if series.end_s[-1] <= calibration.end_s:
            return
        # A located leak changes how the contents move, and the contents change the leak's estimate.
        for number in range(_CONTENTS_PASSES if calibration.contents else 1):
            problem = problem_of(state, model, calibration, None if number else series)
            if not len(problem.series):
                figures.unassessed_after(-np.inf)
                return
            update = update_log(state.log, problem, since_s, recent_s, self.resolutions)
            log, until_s, fit, unstable_until_s, wild_heads_s = update
            later = self.calibrations[state.baseline + 1 :]
            set_aside_s = [one.start_s for one in later if one.start_s < state.now_s]
            log = with_recalibrated_meters(log, problem, set_aside_s)
            self.state = state = replace(state, log=log)
            if (unstable_until_s or wild_heads_s) and episodes_left:
                if unstable_until_s:
                    self._add_episode(until_s - calibration.block_s, unstable_until_s)
                elif wild_heads_s:
                    self._set_gauges_aside(wild_heads_s)
                series = remembered(self.state, model, calibration)
                self._judge_in_full(series, recent_s, figures, episodes_left - 1)
                return
            if not any(event.place and event.changes[-1].onset_s > recent_s for event in log):
                break
        if calibration.contents and any(event.place for event in log):
            series = remembered(state, model, calibration)
            curves = self._weigh(Balance.of(series, model, calibration), None, figures)
        figures.unassessed_after(until_s)
        if fit:
            ln_friction, weight = friction_by_block(fit.problem, fit.linearised)
            ln_friction -= usual_ln_friction(fit.problem, ln_friction, weight)
            figures.fill(fit.problem.series, _FRICTION, (ln_friction, weight))
        is_explained = until_s == np.inf and bool(fit) == model.can_locate
        if is_explained and is_settled(log, model, recent_s):
            curves = with_flows_seen(curves, Balance.of(series, model, calibration), since_s)
            self.state = replace(state, lookout=post_lookout(problem, log, curves, fit))

    def _passes_quietly(self, lookout: Lookout, series: BlockSeries, figures: _Figures) -> bool:
        """Return whether the lookout found no sign of a change. If so, fill in the figures."""
        model, calibration, since_s = self.model, self.calibration, figures.blocks.start_s[0]
        series = series[max(int(np.searchsorted(series.start_s, since_s)) - CONTEXT_BLOCKS, 0) :]
        balance = Balance.of(series, model, calibration)
        # A standby meter that takes the duty must be calibrated, which needs the earlier blocks.
        if has_new_flows(balance, lookout.curves, model, calibration):
            return False
        with suppress(FitError):
            problem = build_problem(model, calibration, series)
            if quiet := pass_if_quiet(lookout, problem, balance, self.state.log, since_s):
                curves = with_flows_seen(lookout.curves, balance, since_s)
                self.state = replace(self.state, lookout=replace(quiet.lookout, curves=curves))
                self._weigh(balance, lookout.curves, figures)
                if quiet.friction:
                    figures.fill(series, _FRICTION, quiet.friction)
                return True
        return False

    def _weigh(
        self, balance: Balance, curves: MeterCurves | None, figures: _Figures
    ) -> MeterCurves:
        """Fill in the new blocks' balance columns, and return the meter curves that were used."""
        model, calibration, series = self.model, self.calibration, balance.series
        curves = curves or meter_curves(balance, model, calibration, figures.blocks.start_s[0])
        imbalance, detectable = calibrated_balance(balance, curves.as_seen(), model, calibration)
        threshold = detectable * threshold_share(model, calibration)
        causes = causes_by_block(balance, curves.as_seen(), threshold, model, calibration)
        figures.fill(series, _BALANCE, (imbalance, detectable, threshold, causes))
        # Operations move the flow-only PCA too, so it is published but never raises an alarm.
        series = series[-len(figures.blocks) - CONTEXT_BLOCKS :]
        figures.fill(
            series, _PATTERN, [*flow_pattern_ratios(series, model, calibration.flow_pattern)]
        )
        return curves

    def _keep_for_locate(self, closing: Sequence[int]) -> None:
        """Save a copy of the checkpoint if any of the events that are closing is an alarm."""
        state = self.state
        if state.recent and any(state.log[index].is_alarm for index in closing):
            current = tuple(i for i in state.intervals if i.end_s >= state.recent.start_s[0])
            self.closings.append(
                replace(state, intervals=current, closed=(), lookout=None, closing=(*closing,))
            )

    def _begins(self, baseline: int) -> bool:
        """Return whether a baseline comes into force now. If a leak runs on, it never does."""
        state, new = self.state, self.calibrations[baseline]
        if state.recent is None:
            return baseline != state.baseline
        is_reached = state.recent.middle_s[-1] >= new.start_s
        return not (is_reached or leak_runs_on(state.log, self.calibration, new, self.model))

    def _start_afresh(self, baseline: int) -> None:
        """Begin a new baseline. Its readings show no leak, so all open events end."""
        state, start_s = self.state, self.calibrations[baseline].start_s
        self._keep_for_locate(range(len(state.log)))
        ended = (replace(event, end=event.end or Change(start_s, start_s)) for event in state.log)
        last_s = state.now_s
        intervals = (i if i.end_s < last_s else replace(i, end_s=start_s) for i in state.intervals)
        self.state = Checkpoint(
            baseline,
            intervals=(*intervals,),
            log=first_log(self.calibrations[baseline], self.model, self.resolutions),
            closed=(*state.closed, *ended),
            section=state.section,
        )

    def _forget(self) -> None:
        """Merge the blocks that leave the recent window, and close events that ended earlier."""
        state, calibration = self.state, self.calibration
        if state.recent is None or len(state.recent) <= RECENT_BLOCKS:
            return
        recent = state.recent[-RECENT_BLOCKS:]
        # An old leak stays in the model even after its repair, because the baseline holds it.
        over = [i for i in finished(state.log, recent.start_s[0]) if not state.log[i].is_old]
        self._keep_for_locate(over)
        leaving, contents = usable(state, self.model, calibration, -RECENT_BLOCKS)
        onsets_s = [change.onset_s for change in changes_of(state.log)]
        onsets_s += renewal_times_s(
            (state.merged or leaving[:0]) + leaving, self.model, calibration
        )
        merged = age(state.merged or leaving[:0], leaving, calibration, onsets_s)
        closed = tuple(state.log[index] for index in over)
        # A closed event leaves the model, so the blocks that it affected must leave too.
        for event in closed:
            settled_s = event.end_s + calibration.profile.settling_s
            merged = merged[~merged.overlaps(event.onset_s, settled_s)]
        log = tuple(event for index, event in enumerate(state.log) if index not in over)
        log, folded, merged = fold(log, merged, recent.start_s[0])
        closed += folded
        self.state = replace(
            state,
            merged=merged,
            recent=recent,
            contents=contents,
            log=log,
            closed=state.closed + closed,
            lookout=None if closed else state.lookout,
        )


def _before(intervals: Sequence[FaultInterval], moment_s: float) -> set[tuple[int, str, float]]:
    """Return the sensor, kind and start of each screened fault that starts before a moment."""
    screened = (i for i in intervals if i.kind != "unexplained")
    return {(i.sensor, i.kind, i.start_s) for i in screened if i.start_s < moment_s}
