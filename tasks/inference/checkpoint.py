"""The detector's state at one moment, and the least-squares problem built from that state."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import dataframely as dy
import polars as pl

from leakflow.schemas.frames import frame_of, unpacked_rows
from leakflow.schemas.packing import pack
from leakflow.schemas.stages import Snapshots
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.alarm_rules import MeterCurves
from leakflow.tasks.inference.pressure_state import PressureMemory
from leakflow.tasks.inference.problem import Calibration, Problem, build_problem
from leakflow.tasks.inference.scan import RunningTest
from leakflow.tasks.model.contents.compensation import compensate
from leakflow.tasks.model.contents.passage import ContentsState, Passage
from leakflow.tasks.model.events import EventLog
from leakflow.tasks.model.forecast import with_forecast
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries, RawSeries
from leakflow.tasks.screening.intervals import FaultInterval
from leakflow.tasks.screening.screen import screened

# Later than any reading (the year 5138). It is the time of a checkpoint that has no blocks.
_FAR_FUTURE_S = 1e11


@dataclass(frozen=True)
class Lookout:
    """The state that lets a quiet day be tested without earlier blocks and without a fit."""

    until_s: float
    curves: MeterCurves
    tests: tuple[RunningTest, ...]  # the test of the balance, then one for each head
    prior_offset: Floats | None = None  # where the last fit was linearised
    usual_ln_friction: float = 0.0


@dataclass(frozen=True)
class Checkpoint:
    """Everything that detection carries from one day to the next."""

    baseline: int = -1  # the index of the baseline in force; -1 before the first
    merged: BlockSeries | None = None  # older blocks of that baseline, merged and thinned
    recent: RawSeries | None = None
    contents: ContentsState | None = None  # the line's contents at the start of `recent`
    intervals: tuple[FaultInterval, ...] = ()
    log: EventLog = ()  # the events that are in the model
    closed: EventLog = ()  # the events that have ended and left the model
    closing: tuple[int, ...] | None = None  # in a copy kept for `locate`: the events that close
    section: int = 0
    pressure: PressureMemory | None = None  # only in the checkpoint of the whole site
    lookout: Lookout | None = None  # present only while all events are settled

    @property
    def now_s(self) -> float:
        """The end of the latest block."""
        return float(self.recent.end_s[-1]) if self.recent else _FAR_FUTURE_S


def unpack_checkpoints(snapshots: pl.DataFrame, **equal: bool) -> list[Checkpoint]:
    """Return the checkpoints in a `Snapshots` frame whose columns have the `equal` values."""
    return unpacked_rows(Checkpoint, snapshots, **equal)


def pack_checkpoints(states: Iterable[Checkpoint]) -> dy.DataFrame[Snapshots]:
    """Return checkpoints as a `Snapshots` frame."""
    rows = ({"is_closing": state.closing is not None, "packed": pack(state)} for state in states)
    return frame_of(Snapshots, rows)


def usable(
    state: Checkpoint, model: PipelineModel, calibration: Calibration, count: int | None = None
) -> tuple[BlockSeries, ContentsState | None]:
    """Return the fully metered blocks among the first `count` recent ones.

    The blocks are screened and compensated. The second result is the line's contents after them.
    """
    series, after = screened_recent(state, model, calibration)[:count], state.contents
    if calibration.contents:
        known = calibration.profile, calibration.contents
        series, after = compensate(Passage(series, model, *known, state.log, state.contents))
    return series.metered(model), after


def screened_recent(
    state: Checkpoint, model: PipelineModel, calibration: Calibration
) -> BlockSeries:
    """Return the recent blocks, with faults treated and unmetered demand forecast."""
    assert state.recent is not None
    series = screened(state.recent, model, calibration.profile, state.intervals).plain()
    return with_forecast(series, model, calibration.forecast)


def remembered(state: Checkpoint, model: PipelineModel, calibration: Calibration) -> BlockSeries:
    """Return all the checkpoint's fully metered blocks, both merged and recent."""
    recent, _ = usable(state, model, calibration)
    return state.merged + recent if state.merged else recent


def problem_of(
    state: Checkpoint,
    model: PipelineModel,
    calibration: Calibration,
    series: BlockSeries | None = None,
) -> Problem:
    """Return the checkpoint's problem. Pass `series` if `remembered` was already computed."""
    problem = build_problem(model, calibration, series or remembered(state, model, calibration))
    if not model.fluid.settles_quickly:
        return replace(problem, uncompensated=screened_recent(state, model, calibration))
    return problem
