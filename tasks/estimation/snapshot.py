"""The detector's memory at one moment, and the least-squares problem that it poses."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from leakflow.schemas.plain import from_plain
from leakflow.tasks.estimation.bad_readings import FaultInterval, mask_intervals
from leakflow.tasks.estimation.events import EventLog
from leakflow.tasks.estimation.line_pack import LinePack, compensate_line_pack
from leakflow.tasks.estimation.pipeline import PipelineModel
from leakflow.tasks.estimation.problem import Calibration, Problem, build_problem
from leakflow.tasks.estimation.series import BlockSeries


@dataclass(frozen=True)
class Snapshot:
    """All that the days so far leave for the next."""

    baseline: int = -1  # the one in force, by its index
    merged: BlockSeries | None = None  # the older blocks under it, thinned
    recent: BlockSeries | None = None
    line_pack: LinePack | None = None  # where the recent blocks begin
    intervals: tuple[FaultInterval, ...] = ()
    log: EventLog = ()  # the events that are in the model
    closed: EventLog = ()  # and those that no longer are
    closing: tuple[int, ...] | None = None  # in a copy kept for `locate`: the events that close


def snapshots_of(frame: pl.DataFrame) -> list[Snapshot]:
    """Return the rows of a `Snapshots` frame."""
    return [from_plain(Snapshot, row) for row in frame.iter_rows(named=True)]


def screened(
    state: Snapshot, blocks: BlockSeries, model: PipelineModel, calibration: Calibration
) -> BlockSeries:
    """Return some recent blocks without the readings that are faulty or were never calibrated."""
    intervals = [interval for interval in state.intervals if interval.end_s >= blocks.start_s[0]]
    uncalibrated = np.broadcast_to(calibration.profile.count == 0, blocks.value.shape)
    return mask_intervals(blocks, model, intervals).without(uncalibrated, model)


def usable(
    state: Snapshot, blocks: BlockSeries, model: PipelineModel, calibration: Calibration
) -> tuple[BlockSeries, LinePack | None]:
    """Return those of the leading recent blocks that have a balance, and the line pack after."""
    series, pack = screened(state, blocks, model, calibration), state.line_pack
    if gas := calibration.line_pack:
        series, pack = compensate_line_pack(
            series, model, gas, calibration.profile, state.log, pack
        )
    return series.metered(model), pack


def remembered(state: Snapshot, model: PipelineModel, calibration: Calibration) -> BlockSeries:
    """Return all the snapshot's blocks that have a balance."""
    assert state.recent is not None
    recent, _ = usable(state, state.recent, model, calibration)
    return state.merged + recent if state.merged else recent


def problem_of(state: Snapshot, model: PipelineModel, calibration: Calibration) -> Problem:
    """Return those blocks, weighed."""
    problem = build_problem(model, calibration, remembered(state, model, calibration))
    if calibration.line_pack and state.recent:
        return replace(problem, uncompensated=screened(state, state.recent, model, calibration))
    return problem
