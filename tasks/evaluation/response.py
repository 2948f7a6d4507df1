"""Add to recorded blocks what the calibrated model says that a leak would have done to them.

The readings keep their own departures from the model: only the model's difference is added.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from leakflow.schemas.errors import InputError
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.problem import Calibration
from leakflow.tasks.model.contents.compensation import compensated, follow, followable
from leakflow.tasks.model.contents.passage import Passage
from leakflow.tasks.model.equations import Equations, linearise
from leakflow.tasks.model.events import Change, Event
from leakflow.tasks.model.forecast import with_forecast
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries, build_series

# The constants are engineering judgement.
_NEWTON_STEPS = 4
# The readings move by least squares, each within its own freedom. This small factor lets the gauges
# move far more freely than the inlets, and the outlets far less.
_STIFFNESS = 1e-3
_LEAST_HEAD_M = 1.0  # under a lower pressure head, the leak is added as a constant flow
_UNMET_SHARE = 0.02  # a leak cannot be added if the meters leave more than this share of it unfed

Part = tuple[PipelineModel, Calibration]


@dataclass(frozen=True)
class AddedLeak:
    """A hole that opens at once, and passes `rate_kg_s` at the usual pressure."""

    pipe: str
    position_m: float
    rate_kg_s: float
    onset_s: float


def with_leak(
    blocks: pl.DataFrame, parts: Sequence[Part], leak: AddedLeak
) -> tuple[pl.DataFrame, float]:
    """Return the blocks with the leak, and its mean flow in their latter half after the onset.

    The leak's own section goes first. Those that feed it then carry what their meters must show.
    """
    times_s = blocks["time"].unique().sort().to_physical().to_numpy() / 1e6
    shifts: dict[str, Floats] = {}  # by sensor, in the SI unit of what it measures
    left, flow_kg_s = sorted(parts, key=lambda part: leak.pipe not in part[0].run_of_pipe), None
    while left:
        model, calibration = left.pop(0)
        series = with_forecast(build_series(blocks, model).plain(), model, calibration.forecast)
        series = replace(series, value=series.filled(calibration.profile.centre))
        names, scale = model.sensors.name, model.sensors.per_unit
        given = {
            number: np.interp(series.start_s, times_s, shifts[name]) * scale[number]
            for number, name in enumerate(names)
            if name in shifts
        }
        log = []
        if leak.pipe in model.run_of_pipe:
            change = Change(leak.onset_s, leak.onset_s, size=leak.rate_kg_s)
            log = [Event((change,), place=model.place_at(leak.pipe, leak.position_m))]
        if calibration.contents and not model.fluid.settles_quickly and log:
            moved, lost_kg_s = _transient_response(series, model, calibration, log), None
        else:
            moved, lost_kg_s = _steady_response(series, model, calibration, log, given)
        if log and lost_kg_s is not None:
            flow_kg_s = lost_kg_s[series.end_s >= 0.5 * (leak.onset_s + series.end_s[-1])].mean()
        gauges, usual = model.gauges, series.value[:, model.gauges]
        to_gauge = model.fluid.gauge_pa
        moved[:, gauges] = to_gauge(usual + moved[:, gauges]) - to_gauge(usual)
        for sensor in np.r_[model.real_meters, gauges]:
            shift = np.interp(times_s, series.start_s, moved[:, sensor] / scale[sensor])
            shifts.setdefault(names[sensor], shift)
        left.sort(key=lambda part: shifts.keys().isdisjoint(part[0].site.sensors))
    for model, _ in parts:
        shifts |= _of_other_instruments(shifts, model)
    return shifted(blocks, times_s, shifts), float(flow_kg_s or leak.rate_kg_s)


def _of_other_instruments(shifts: Mapping[str, Floats], model: PipelineModel) -> dict[str, Floats]:
    """Return the shifts of the check meters, and of the instruments that succeeded another."""
    names, per_unit, found = model.sensors.name, model.sensors.per_unit, {}
    for row in model.instruments.tolist():
        if names[main := model.checked_meters.get(row, row)] in shifts:
            for service in model.timeline.services_of(row, model.sensors):
                found[service.name] = shifts[names[main]] * (
                    per_unit[main] / per_unit[row] / service.scale
                )
    return found


def _steady_response(
    series: BlockSeries,
    model: PipelineModel,
    calibration: Calibration,
    log: Sequence[Event],
    given: Mapping[int, Floats],
) -> tuple[Floats, Floats]:
    """Return how the values move with the leak, and the leak's flow, by block.

    The values move so that the model's residuals stay as they were without the leak. The sources
    feed the leak, the first head and the tanks' levels stay, and the other heads fall. `given`
    holds the moves that another section has already fixed, by sensor.
    """
    parameters, level = calibration.parameters, calibration.profile.level
    places = [event.place for event in log if event.place]

    def equations(moved: Floats, events: Sequence[Event], orifice: Floats) -> Equations:
        seen = replace(series, value=series.value + moved)
        if calibration.contents and model.fluid.settles_quickly:
            passage = Passage(seen, model, calibration.profile, calibration.contents, events)
            seen = compensated(passage, follow(passage))
        packing = np.nan_to_num(series.packing_kg_s)
        return linearise(
            model, parameters, parameters.correct(seen.value), packing, places, orifice
        )

    moved, orifice = np.zeros_like(series.value), np.zeros((len(series), len(places)))
    before, nodes = equations(moved, (), orifice), model.network.node_count
    target, drawn_kg_s = before.residual, np.zeros(len(series))
    for event in log:
        rate_kg_s = event.shapes(series.start_s, series.end_s)[:, 0] * event.changes[0].size
        if len(model.heads) and (head_m := np.median(before.pressure_m[:, nodes])) > _LEAST_HEAD_M:
            orifice[:, 0] = rate_kg_s / (model.density_kg_m3 * np.sqrt(head_m))
        else:  # the pressure at the leak is unknown
            drawn_kg_s = rate_kg_s
            target = target - before.by_draw[:, :, nodes] * rate_kg_s[:, None]
    freedom, meters = np.zeros_like(moved), model.real_meters
    readiness = np.where(model.sensors.inward[meters] > 0, 1.0, _STIFFNESS)
    freedom[:, meters] = readiness * (np.abs(series.value) + _STIFFNESS * level)[:, meters] ** 2
    falling = np.setdiff1d(model.gauges, np.r_[model.heads[:1], model.boundary.level_gauges])
    freedom[:, falling] = (level[falling] / _STIFFNESS) ** 2
    freedom[:, model.device_losses] = (_STIFFNESS * level[model.device_losses]) ** 2
    for sensor, shift in given.items():
        moved[:, sensor], freedom[:, sensor] = shift, 0.0
    for _ in range(_NEWTON_STEPS):
        after = equations(moved, log, orifice)
        unmet = np.nan_to_num(target - after.residual)
        slopes = (
            np.nan_to_num(after.by_value) * (1 + parameters["gain"]) * np.sqrt(freedom)[:, None]
        )
        norm = np.linalg.norm(slopes, axis=2, keepdims=True).clip(1e-30)
        step = np.linalg.pinv(slopes / norm) @ (unmet[:, :, None] / norm)
        moved += np.sqrt(freedom) * step[:, :, 0]
    if log and np.median(np.abs(unmet[:, 0])) > _UNMET_SHARE * log[0].changes[0].size:
        raise InputError("no flow meter can feed a leak there")
    root_m = np.sqrt(np.nan_to_num(after.pressure_m[:, nodes:]).clip(0))
    return moved, drawn_kg_s + model.density_kg_m3 * (orifice * root_m).sum(axis=1)


def _transient_response(
    series: BlockSeries, model: PipelineModel, calibration: Calibration, log: Sequence[Event]
) -> Floats:
    """Return how the values move, as the line pack allows, if the meters' pressures stay."""
    assert calibration.contents
    nodes, meters = model.sensors.node, model.real_meters
    is_free = np.isin(np.arange(len(nodes)), model.gauges) & ~np.isin(nodes, nodes[meters])
    if len({*nodes[model.gauges]} & {*nodes[meters]}) < 2:
        raise InputError("a gas leak is added only where two meters have a gauge beside them")
    held = replace(series, value=np.where(is_free, np.nan, series.value))
    passage = followable(Passage(held, model, calibration.profile, calibration.contents))
    sound, leaking = follow(passage), follow(replace(passage, log=log))
    drawn_kg_s, fall_pa = (
        getattr(leaking, name) - getattr(sound, name) for name in ("drawn_kg_s", "gauges_pa")
    )
    moved, sharing = np.zeros_like(series.value), np.bincount(nodes[meters])[nodes[meters]]
    moved[:, meters] = -model.sensors.inward[meters] * drawn_kg_s[:, nodes[meters]] / sharing
    moved[:, model.gauges] = fall_pa
    return moved


def shifted(blocks: pl.DataFrame, times_s: Floats, shifts: Mapping[str, Floats]) -> pl.DataFrame:
    """Return the blocks with each sensor's shifts added. These are given at all blocks' times."""
    row = np.searchsorted(times_s, blocks["time"].to_physical().to_numpy() / 1e6)
    shift = np.zeros(len(blocks))
    for name, values in shifts.items():
        own = (blocks["sensor"] == name).to_numpy()
        shift[own] = values[row[own]]
    return blocks.with_columns(pl.col("mean", "first", "last", "peak") + pl.Series(shift))
