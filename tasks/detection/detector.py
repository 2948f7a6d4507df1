"""Go over a site's blocks in order. The snapshot carries everything, so midnight means nothing."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from leakflow.schemas.resolution import Resolution
from leakflow.tasks.detection.event_log import update_log
from leakflow.tasks.detection.friction import friction_by_block
from leakflow.tasks.detection.history import RECENT_BLOCKS, age
from leakflow.tasks.estimation.alarm_rules import calibrated_balance, threshold_share
from leakflow.tasks.estimation.events import Change, EventLog, changes_of
from leakflow.tasks.estimation.line import flow_pattern_ratios
from leakflow.tasks.estimation.pipeline import PipelineModel
from leakflow.tasks.estimation.problem import Calibration
from leakflow.tasks.estimation.screening.screen import find_fault_intervals
from leakflow.tasks.estimation.series import BlockSeries, RawSeries
from leakflow.tasks.estimation.snapshot import Snapshot, problem_of, remembered, usable
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints

_CONTENTS_PASSES = 3
_FIGURES = ("imbalance_kg_s", "detectable_kg_s", "threshold_kg_s", "t2_ratio", "q_ratio")
_FRICTION = ("ln_friction", "friction_weight")


class Detector:
    """Holds the current snapshot, and a copy from each moment at which a leak was closed."""

    def __init__(
        self,
        model: PipelineModel,
        calibrations: Sequence[Calibration],
        resolutions: Sequence[Resolution],
        state: Snapshot,
    ) -> None:
        self.model, self.calibrations, self.resolutions = model, calibrations, resolutions
        self.state, self.closings = state, list[Snapshot]()

    @property
    def calibration(self) -> Calibration:
        """The one in force."""
        return self.calibrations[self.state.baseline]

    def advance(self, day: RawSeries) -> tuple[dict[str, Floats], Bools]:
        """Take in a day's blocks. Return their figures, and which were assessed."""
        figures = {name: np.full(len(day), np.nan) for name in _FIGURES + _FRICTION}
        limit_kg_s = np.zeros(len(day))
        starts_s = [calibration.start_s for calibration in self.calibrations]
        baselines = np.searchsorted(starts_s, day.middle_s, side="right") - 1
        for baseline in np.unique(baselines[baselines >= 0]).tolist():
            if baseline != self.state.baseline:
                self._start_afresh(baseline)
            rows = np.flatnonzero(baselines == baseline)
            share = self.model.site.detection.assessed_leak_share
            limit_kg_s[rows] = share * self.calibration.profile.throughput_kg_s
            for part in np.array_split(rows, -(-len(rows) // RECENT_BLOCKS)):
                self._forget()
                self._take_in(day[part], part, figures)
        return figures, figures["detectable_kg_s"] <= limit_kg_s

    def _take_in(self, new: RawSeries, rows: Ints, figures: dict[str, Floats]) -> None:
        model, calibration, state = self.model, self.calibration, self.state
        recent = state.recent + new if state.recent else new
        intervals = find_fault_intervals(recent, model, calibration.profile, state.intervals)
        self.state = state = replace(state, recent=recent, intervals=intervals)
        series = remembered(state, model, calibration)
        if not (series.start_s >= new.start_s[0]).any():
            return
        self._weigh(series, new, rows, figures)
        if series.end_s[-1] <= calibration.end_s:
            return
        # A leak that has been placed changes the contents, which in turn refine the leak.
        for _ in range(_CONTENTS_PASSES if calibration.contents else 1):
            problem, recent_s = problem_of(state, model, calibration), recent.start_s[0]
            if not len(problem.series):
                figures["detectable_kg_s"][rows] = np.nan
                return
            log, until_s, fit = update_log(
                state.log, problem, new.start_s[0], recent_s, self.resolutions
            )
            self.state = state = replace(state, log=log)
            if not any(event.place and event.changes[-1].onset_s > recent_s for event in log):
                break
        if calibration.contents and any(event.place for event in log):
            self._weigh(remembered(state, model, calibration), new, rows, figures)
        figures["detectable_kg_s"][rows[new.end_s > until_s]] = np.nan
        if fit:
            _, own, fitted = np.intersect1d(
                new.start_s, fit.problem.series.start_s, return_indices=True
            )
            for name, values in zip(_FRICTION, friction_by_block(fit), strict=True):
                figures[name][rows[own]] = values[fitted]

    def _weigh(
        self, series: BlockSeries, new: RawSeries, rows: Ints, figures: dict[str, Floats]
    ) -> None:
        """Fill in the new blocks' figures of the balance."""
        model, calibration = self.model, self.calibration
        imbalance, detectable = calibrated_balance(series, model, calibration)
        threshold = detectable * threshold_share(model, calibration)
        # Operations move the flow-only PCA too, so it is published but never raises an alarm.
        t2, q = flow_pattern_ratios(series, model, calibration.flow_pattern)
        _, own, fresh = np.intersect1d(new.start_s, series.start_s, return_indices=True)
        for name, values in zip(_FIGURES, (imbalance, detectable, threshold, t2, q), strict=True):
            figures[name][rows] = np.nan
            figures[name][rows[own]] = values[fresh]

    def _keep_for_locate(self, closing: Sequence[int]) -> None:
        state = self.state
        if state.recent and any(state.log[index].is_alarm for index in closing):
            current = tuple(i for i in state.intervals if i.end_s >= state.recent.start_s[0])
            self.closings.append(replace(state, intervals=current, closed=(), closing=(*closing,)))

    def _start_afresh(self, baseline: int) -> None:
        """Begin a baseline. It declares the line sound, and so ends all that is open."""
        state, start_s = self.state, self.calibrations[baseline].start_s
        self._keep_for_locate(range(len(state.log)))
        ended = (replace(event, end=event.end or Change(start_s, start_s)) for event in state.log)
        last_s = state.now_s
        intervals = (i if i.end_s < last_s else replace(i, end_s=start_s) for i in state.intervals)
        self.state = Snapshot(
            baseline, intervals=(*intervals,), closed=(*state.closed, *ended), section=state.section
        )

    def _forget(self) -> None:
        """Age the blocks that leave the recent window, and close the events that ended before."""
        state, calibration = self.state, self.calibration
        if state.recent is None or len(state.recent) <= RECENT_BLOCKS:
            return
        recent = state.recent[-RECENT_BLOCKS:]
        over = _finished(state.log, recent.start_s[0])
        self._keep_for_locate(over)
        leaving, contents = usable(state, self.model, calibration, -RECENT_BLOCKS)
        onsets_s = [change.onset_s for change in changes_of(state.log)]
        merged = age(state.merged or leaving[:0], leaving, calibration, onsets_s)
        closed = tuple(state.log[index] for index in over)
        for event in closed:  # without its blocks, the model need not remember it
            settled_s = event.end_s + calibration.profile.settling_s
            merged = merged[~merged.overlaps(event.onset_s, settled_s)]
        log = tuple(event for index, event in enumerate(state.log) if index not in over)
        self.state = replace(
            state,
            merged=merged,
            recent=recent,
            contents=contents,
            log=log,
            closed=state.closed + closed,
        )


def _finished(log: EventLog, before_s: float) -> list[int]:
    """Return the events long over whose blocks no remaining event needs."""
    over = [i for i, event in enumerate(log) if event.end and event.end.detected_s < before_s]
    while True:
        needed_s = [c.onset_s for i, e in enumerate(log) if i not in over for c in e.all_changes]
        free = [i for i in over if not any(log[i].onset_s < t < log[i].end_s for t in needed_s)]
        if free == over:
            return over
        over = free
