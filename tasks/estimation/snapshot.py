"""The detector's memory at one moment, and the least-squares problem that it poses."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, replace

import dataframely as dy
import polars as pl

from leakflow.schemas.frames import nested_frame
from leakflow.schemas.plain import from_plain, to_plain
from leakflow.schemas.stages import Snapshots
from leakflow.tasks.estimation.alarm_rules import MeterCurves
from leakflow.tasks.estimation.contents.compensation import compensate
from leakflow.tasks.estimation.contents.model import ContentsState, Passage
from leakflow.tasks.estimation.demand import with_demand
from leakflow.tasks.estimation.events import EventLog
from leakflow.tasks.estimation.pipeline import PipelineModel
from leakflow.tasks.estimation.pressure.memory import PressureMemory
from leakflow.tasks.estimation.problem import Calibration, Problem, build_problem
from leakflow.tasks.estimation.screening.intervals import FaultInterval
from leakflow.tasks.estimation.screening.screen import screened
from leakflow.tasks.estimation.series import BlockSeries, RawSeries
from leakflow.tasks.estimation.whitening import FilterState
from leakflow.tasks.hydraulics.numerics import Floats

_FAR_FUTURE_S = 1e11


@dataclass(frozen=True)
class RunningTest:
    """The sequential test of one residual, with its sums for each onset that it still tries."""

    state: FilterState
    score: Floats
    information: Floats


@dataclass(frozen=True)
class Lookout:
    """What lets a quiet day be tested without the days before it, and without a fit."""

    until_s: float
    curves: MeterCurves
    tests: tuple[RunningTest, ...]  # the balance's, then the heads'
    prior_offset: Floats | None = None  # where the last fit was linearised
    usual_ln_friction: float = 0.0


@dataclass(frozen=True)
class Snapshot:
    """All that the days so far leave for the next."""

    baseline: int = -1  # the one in force, by its index
    merged: BlockSeries | None = None  # the older blocks under it, thinned
    recent: RawSeries | None = None
    contents: ContentsState | None = None  # where the recent blocks begin
    intervals: tuple[FaultInterval, ...] = ()
    log: EventLog = ()  # the events that are in the model
    closed: EventLog = ()  # and those that no longer are
    closing: tuple[int, ...] | None = None  # in a copy kept for `locate`: the events that close
    section: int = 0
    pressure: PressureMemory | None = None  # in the one snapshot that is of the whole site
    lookout: Lookout | None = None  # while all events are settled

    @property
    def now_s(self) -> float:
        """The end of the latest block."""
        return float(self.recent.end_s[-1]) if self.recent else _FAR_FUTURE_S


def snapshots_of(frame: pl.DataFrame) -> list[Snapshot]:
    """Return the rows of a `Snapshots` frame."""
    rows = (row | {"pressure": json.loads(row["pressure"] or "null")} for row in frame.to_dicts())
    return [from_plain(Snapshot, row) for row in rows]


def snapshots_frame(states: Iterable[Snapshot]) -> dy.DataFrame[Snapshots]:
    """Return them as a frame."""
    rows = (vars(s) | {"pressure": s.pressure and json.dumps(to_plain(s.pressure))} for s in states)
    return nested_frame(Snapshots, rows)


def usable(
    state: Snapshot, model: PipelineModel, calibration: Calibration, count: int | None = None
) -> tuple[BlockSeries, ContentsState | None]:
    """Return the first `count` recent blocks, if they have a balance, and the contents after."""
    series, after = screened_recent(state, model, calibration)[:count], state.contents
    if calibration.contents:
        known = calibration.profile, calibration.contents
        series, after = compensate(Passage(series, model, *known, state.log, state.contents))
    return series.metered(model), after


def screened_recent(state: Snapshot, model: PipelineModel, calibration: Calibration) -> BlockSeries:
    """Return the recent blocks, with what their fault intervals call for."""
    assert state.recent is not None
    series = screened(state.recent, model, calibration.profile, state.intervals).plain()
    return with_demand(series, model, calibration.demand)


def remembered(state: Snapshot, model: PipelineModel, calibration: Calibration) -> BlockSeries:
    """Return all the snapshot's blocks that have a balance."""
    recent, _ = usable(state, model, calibration)
    return state.merged + recent if state.merged else recent


def problem_of(
    state: Snapshot,
    model: PipelineModel,
    calibration: Calibration,
    series: BlockSeries | None = None,
) -> Problem:
    """Return those blocks, weighed. They may be given, if they are at hand."""
    problem = build_problem(model, calibration, series or remembered(state, model, calibration))
    if model.fluid.has_line_pack:
        return replace(problem, uncompensated=screened_recent(state, model, calibration))
    return problem
