"""Fold over a site's days in order. The state carries everything, so midnight means nothing."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from leakflow.schemas.resolution import Resolution
from leakflow.tasks.detection.balance import calibrated_balance
from leakflow.tasks.detection.causes import EventLog
from leakflow.tasks.detection.event_log import changes_of, update_log
from leakflow.tasks.detection.history import RECENT_BLOCKS, age
from leakflow.tasks.estimation.bad_readings import (
    FaultInterval,
    find_fault_intervals,
    mask_intervals,
    merge_intervals,
)
from leakflow.tasks.estimation.line import flow_pattern_ratios
from leakflow.tasks.estimation.line_pack import LinePack, compensate_line_pack
from leakflow.tasks.estimation.pipeline import PipelineModel
from leakflow.tasks.estimation.problem import Calibration, Problem, build_problem
from leakflow.tasks.estimation.series import BlockSeries
from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.localization.leaks import (
    FaultFinding,
    LeakEstimate,
    describe_leaks,
    describe_shift,
)
from leakflow.tasks.localization.locator import Locator

_GAS_PASSES = 3
_SPELL_NOTES = {
    "missing": "No readings, while other sensors recorded.",
    "frozen": "The reading did not move.",
    "dropout": "It read nothing while all else ran as usual; a break right beside it looks alike.",
}


@dataclass(frozen=True)
class Monitor:
    """What stays the same from day to day."""

    model: PipelineModel
    calibrations: Sequence[Calibration]
    locators: Sequence[Locator] = ()
    resolutions: Sequence[Resolution] = ()


@dataclass(frozen=True)
class Register:
    """Leaks and sensor faults."""

    leaks: tuple[LeakEstimate, ...] = ()
    faults: tuple[FaultFinding, ...] = ()

    def __add__(self, other: "Register") -> "Register":
        return Register(self.leaks + other.leaks, self.faults + other.faults)


@dataclass(frozen=True)
class State:
    """All that the days so far leave for the next, under one baseline."""

    baseline: int = -1
    old: BlockSeries | None = None  # merged and thinned
    recent: BlockSeries | None = None
    intervals: tuple[FaultInterval, ...] = ()
    log: EventLog = ()
    closed: Register = Register()
    pack: LinePack | None = None  # a gas line's state where the recent blocks begin


@dataclass(frozen=True)
class Assessment:
    """By block of a day: the calibrated imbalance, and the smallest leak that would show.

    Both are NaN where there is no balance.
    """

    imbalance_kg_s: Floats
    detectable_kg_s: Floats
    limit_kg_s: Floats  # a block is assessed if a leak this large would show
    # The flow-only PCA, over its limits. Operations move it too, so it never raises an alarm.
    t2_ratio: Floats
    q_ratio: Floats

    @property
    def is_assessed(self) -> Bools:
        """Flag the blocks in which a leak would have been noticed."""
        return self.detectable_kg_s <= self.limit_kg_s


def advance(state: State, day: BlockSeries, monitor: Monitor) -> tuple[State, Assessment]:
    """Take in one day's blocks."""
    assessment = Assessment(*np.full((5, len(day)), np.nan))
    starts_s = [calibration.start_s for calibration in monitor.calibrations]
    baselines = np.searchsorted(starts_s, day.middle_s, side="right") - 1
    for baseline in np.unique(baselines[baselines >= 0]).tolist():
        if baseline != state.baseline:
            closed = register(state, monitor, ended_s=starts_s[baseline])
            state = State(baseline, closed=closed)
        rows = np.flatnonzero(baselines == baseline)
        for part in np.array_split(rows, -(-len(rows) // RECENT_BLOCKS)):
            state, figures = _take_in(_forget(state, monitor), day[part], monitor)
            for whole, figure in zip(vars(assessment).values(), figures, strict=True):
                whole[part] = figure
    return state, assessment


def register(state: State, monitor: Monitor, ended_s: float | None = None) -> Register:
    """Return every leak and fault so far. `ended_s`, a new baseline's start, ends the open ones."""
    if state.recent is None:
        return state.closed
    live = _describe(state, monitor, range(len(state.log))) if state.log else Register()
    names, last_s = monitor.model.sensor_names, state.recent.end_s[-1]
    faults = live.faults + tuple(
        FaultFinding(
            s.start_s,
            s.end_s if s.end_s < last_s else None,
            s.kind,
            (names[s.sensor],),
            _SPELL_NOTES[s.kind],
        )
        for s in state.intervals
    )
    if ended_s is None:
        return state.closed + Register(live.leaks, faults)
    note = "A new baseline declares the line leak-free from here."
    return state.closed + Register(
        tuple(
            leak if leak.ended_s else replace(leak, ended_s=ended_s, notes=(*leak.notes, note))
            for leak in live.leaks
        ),
        tuple(replace(fault, end_s=fault.end_s or ended_s) for fault in faults),
    )


def _screened(state: State, recent: BlockSeries, monitor: Monitor) -> BlockSeries:
    model, profile = monitor.model, monitor.calibrations[state.baseline].profile
    intervals = [interval for interval in state.intervals if interval.end_s >= recent.start_s[0]]
    uncalibrated = np.broadcast_to(profile.count == 0, recent.value.shape)
    return mask_intervals(recent, model, intervals).without(uncalibrated, model)


def _usable(
    state: State, recent: BlockSeries, monitor: Monitor
) -> tuple[BlockSeries, LinePack | None]:
    """Return the leading recent blocks that have a balance, and a gas line's state after them."""
    model, calibration = monitor.model, monitor.calibrations[state.baseline]
    series, pack = _screened(state, recent, monitor), state.pack
    if gas := calibration.gas:
        series, pack = compensate_line_pack(
            series, model, gas, calibration.profile, state.log, pack
        )
    return series.metered(model), pack


def _record(state: State, monitor: Monitor) -> BlockSeries:
    assert state.recent is not None
    usable, _ = _usable(state, state.recent, monitor)
    return state.old + usable if state.old else usable


def _problem(state: State, monitor: Monitor) -> Problem:
    calibration = monitor.calibrations[state.baseline]
    problem = build_problem(monitor.model, calibration, _record(state, monitor))
    if calibration.gas and state.recent:
        return replace(problem, uncompensated=_screened(state, state.recent, monitor))
    return problem


def _take_in(state: State, new: BlockSeries, monitor: Monitor) -> tuple[State, Floats]:
    model, calibration = monitor.model, monitor.calibrations[state.baseline]
    recent = state.recent + new if state.recent else new
    intervals = merge_intervals(
        [*state.intervals, *find_fault_intervals(recent, model, calibration.profile)]
    )
    state = replace(state, recent=recent, intervals=intervals)
    figures = np.full((5, len(new)), np.nan)
    figures[2] = model.site.detection.assessed_leak_share * calibration.profile.throughput_kg_s
    series = _record(state, monitor)
    if not (fresh := series.start_s >= new.start_s[0]).any():
        return state, figures
    balanced = np.isin(new.start_s, series.start_s[fresh])
    figures[:2, balanced] = np.array(calibrated_balance(series, model, calibration))[:, fresh]
    figures[3:, balanced] = flow_pattern_ratios(series, model, calibration.flow_pattern)[:, fresh]
    if series.end_s[-1] <= calibration.end_s:
        return state, figures
    # A leak that has been placed changes a gas line's pack, which in turn refines the leak.
    for _ in range(_GAS_PASSES if calibration.gas else 1):
        problem = _problem(state, monitor)
        log, explained_s = update_log(
            state.log, problem, new.start_s[0], recent.start_s[0], monitor.resolutions
        )
        state = replace(state, log=log)
        if not any(event.place and event.changes[-1].onset_s > recent.start_s[0] for event in log):
            break
    figures[1, new.end_s > explained_s] = np.nan
    return state, figures


def _describe(state: State, monitor: Monitor, events: Sequence[int]) -> Register:
    problem, log = _problem(state, monitor), state.log
    leaks = [index for index in events if log[index].is_leak or log[index].is_dismissed]
    return Register(
        tuple(describe_leaks(log, leaks, problem, monitor.locators)),
        tuple(describe_shift(log[index], problem) for index in events if index not in leaks),
    )


def _forget(state: State, monitor: Monitor) -> State:
    """Age the blocks that leave the recent window, and close the events that ended before it."""
    if state.recent is None or len(state.recent) <= RECENT_BLOCKS:
        return state
    calibration, recent = monitor.calibrations[state.baseline], state.recent[-RECENT_BLOCKS:]
    over = _finished(state.log, recent.start_s[0])
    closed = state.closed + _describe(state, monitor, over) if over else state.closed
    leaving, pack = _usable(state, state.recent[:-RECENT_BLOCKS], monitor)
    onsets_s = [change.onset_s for change in changes_of(state.log)]
    old = age(state.old or leaving[:0], leaving, calibration, onsets_s)
    for index in over:  # without its blocks, the model need not remember it
        event = state.log[index]
        old = old[~old.overlaps(event.onset_s, event.end_s + calibration.profile.settling_s)]
    log = tuple(event for index, event in enumerate(state.log) if index not in over)
    return replace(state, old=old, recent=recent, log=log, closed=closed, pack=pack)


def _finished(log: EventLog, before_s: float) -> list[int]:
    """Return the events long over whose blocks no remaining event needs."""
    over = [i for i, event in enumerate(log) if event.end and event.end.detected_s < before_s]
    while True:
        needed_s = [c.onset_s for i, e in enumerate(log) if i not in over for c in e.all_changes]
        free = [i for i in over if not any(log[i].onset_s < t < log[i].end_s for t in needed_s)]
        if free == over:
            return over
        over = free
