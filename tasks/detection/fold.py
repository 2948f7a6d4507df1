"""Fold over a site's days in order. The state carries everything, so midnight means nothing."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from leakflow.schemas.resolution import Resolution
from leakflow.tasks.detection.balance import calibrated_balance
from leakflow.tasks.detection.causes import Story
from leakflow.tasks.detection.findings import (
    FaultFinding,
    LeakFinding,
    describe_leaks,
    describe_shift,
)
from leakflow.tasks.detection.history import RECENT_BLOCKS, age
from leakflow.tasks.detection.story import changes_of, update_story
from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.localization.evidence import Locator
from leakflow.tasks.model.dead_sensors import Spell, find_dead_spells, mask_spells, merge_spells
from leakflow.tasks.model.line import flow_pattern_ratios
from leakflow.tasks.model.plant import Plant
from leakflow.tasks.model.problem import Calibration, Problem, build_problem
from leakflow.tasks.model.record import Record
from leakflow.tasks.model.steadied import LinePack, steady_record

_GAS_PASSES = 3
_SPELL_NOTES = {
    "missing": "No readings, while other sensors recorded.",
    "frozen": "The reading did not move.",
    "dropout": "It read nothing while all else ran as usual; a break right beside it looks alike.",
}


@dataclass(frozen=True)
class Monitor:
    """What stays the same from day to day."""

    plant: Plant
    calibrations: Sequence[Calibration]
    locators: Sequence[Locator] = ()
    resolutions: Sequence[Resolution] = ()


@dataclass(frozen=True)
class Register:
    """Leaks and sensor faults."""

    leaks: tuple[LeakFinding, ...] = ()
    faults: tuple[FaultFinding, ...] = ()

    def __add__(self, other: "Register") -> "Register":
        return Register(self.leaks + other.leaks, self.faults + other.faults)


@dataclass(frozen=True)
class State:
    """All that the days so far leave for the next, under one baseline."""

    baseline: int = -1
    old: Record | None = None  # merged and thinned
    recent: Record | None = None
    spells: tuple[Spell, ...] = ()
    story: Story = ()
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


def advance(state: State, day: Record, monitor: Monitor) -> tuple[State, Assessment]:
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
    live = _describe(state, monitor, range(len(state.story))) if state.story else Register()
    names, last_s = monitor.plant.sensor_names, state.recent.end_s[-1]
    faults = live.faults + tuple(
        FaultFinding(
            s.start_s,
            s.end_s if s.end_s < last_s else None,
            s.kind,
            (names[s.sensor],),
            _SPELL_NOTES[s.kind],
        )
        for s in state.spells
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


def _screened(state: State, recent: Record, monitor: Monitor) -> Record:
    plant, profile = monitor.plant, monitor.calibrations[state.baseline].profile
    spells = [spell for spell in state.spells if spell.end_s >= recent.start_s[0]]
    uncalibrated = np.broadcast_to(profile.count == 0, recent.value.shape)
    return mask_spells(recent, plant, spells).without(uncalibrated, plant)


def _usable(state: State, recent: Record, monitor: Monitor) -> tuple[Record, LinePack | None]:
    """Return the leading recent blocks that have a balance, and a gas line's state after them."""
    plant, calibration = monitor.plant, monitor.calibrations[state.baseline]
    record, pack = _screened(state, recent, monitor), state.pack
    if gas := calibration.gas:
        record, pack = steady_record(record, plant, gas, calibration.profile, state.story, pack)
    return record.metered(plant), pack


def _record(state: State, monitor: Monitor) -> Record:
    assert state.recent is not None
    usable, _ = _usable(state, state.recent, monitor)
    return state.old + usable if state.old else usable


def _problem(state: State, monitor: Monitor) -> Problem:
    calibration = monitor.calibrations[state.baseline]
    problem = build_problem(monitor.plant, calibration, _record(state, monitor))
    if calibration.gas and state.recent:
        return replace(problem, unsteadied=_screened(state, state.recent, monitor))
    return problem


def _take_in(state: State, new: Record, monitor: Monitor) -> tuple[State, Floats]:
    plant, calibration = monitor.plant, monitor.calibrations[state.baseline]
    recent = state.recent + new if state.recent else new
    spells = merge_spells([*state.spells, *find_dead_spells(recent, plant, calibration.profile)])
    state = replace(state, recent=recent, spells=spells)
    figures = np.full((5, len(new)), np.nan)
    figures[2] = plant.site.detection.assessed_leak_share * calibration.profile.throughput_kg_s
    record = _record(state, monitor)
    if not (fresh := record.start_s >= new.start_s[0]).any():
        return state, figures
    balanced = np.isin(new.start_s, record.start_s[fresh])
    figures[:2, balanced] = np.array(calibrated_balance(record, plant, calibration))[:, fresh]
    figures[3:, balanced] = flow_pattern_ratios(record, plant, calibration.flow_pattern)[:, fresh]
    if record.end_s[-1] <= calibration.end_s:
        return state, figures
    # A leak that has been placed changes a gas line's pack, which in turn refines the leak.
    for _ in range(_GAS_PASSES if calibration.gas else 1):
        problem = _problem(state, monitor)
        story, explained_s = update_story(
            state.story, problem, new.start_s[0], recent.start_s[0], monitor.resolutions
        )
        state = replace(state, story=story)
        if not any(
            event.place and event.changes[-1].onset_s > recent.start_s[0] for event in story
        ):
            break
    figures[1, new.end_s > explained_s] = np.nan
    return state, figures


def _describe(state: State, monitor: Monitor, events: Sequence[int]) -> Register:
    problem, story = _problem(state, monitor), state.story
    leaks = [index for index in events if story[index].is_leak or story[index].is_dismissed]
    return Register(
        tuple(describe_leaks(story, leaks, problem, monitor.locators)),
        tuple(describe_shift(story[index], problem) for index in events if index not in leaks),
    )


def _forget(state: State, monitor: Monitor) -> State:
    """Age the blocks that leave the recent window, and close the events that ended before it."""
    if state.recent is None or len(state.recent) <= RECENT_BLOCKS:
        return state
    calibration, recent = monitor.calibrations[state.baseline], state.recent[-RECENT_BLOCKS:]
    over = _finished(state.story, recent.start_s[0])
    closed = state.closed + _describe(state, monitor, over) if over else state.closed
    leaving, pack = _usable(state, state.recent[:-RECENT_BLOCKS], monitor)
    onsets_s = [change.onset_s for change in changes_of(state.story)]
    old = age(state.old or leaving[:0], leaving, calibration, onsets_s)
    for index in over:  # without its blocks, the model need not remember it
        event = state.story[index]
        old = old[~old.overlaps(event.onset_s, event.end_s + calibration.profile.settling_s)]
    story = tuple(event for index, event in enumerate(state.story) if index not in over)
    return replace(state, old=old, recent=recent, story=story, closed=closed, pack=pack)


def _finished(story: Story, before_s: float) -> list[int]:
    """Return the events long over whose blocks no remaining event needs."""
    over = [i for i, event in enumerate(story) if event.end and event.end.detected_s < before_s]
    while True:
        needed_s = [c.onset_s for i, e in enumerate(story) if i not in over for c in e.all_changes]
        free = [i for i in over if not any(story[i].onset_s < t < story[i].end_s for t in needed_s)]
        if free == over:
            return over
        over = free
