"""Line-pack compensation: take what a gas line stores and gives back out of its flows.

The transient model, driven by the measured pressures and the known leaks, says how far each end's
flow stands from the steady flow at those pressures. With that difference subtracted, the
readings obey the steady model.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from leakflow.tasks.estimation.events import Event
from leakflow.tasks.estimation.gas import GasBlocks, GasCalibration, gas_blocks
from leakflow.tasks.estimation.line import distance_along_m, route
from leakflow.tasks.estimation.noise import Profile
from leakflow.tasks.estimation.pipeline import PipelineModel
from leakflow.tasks.estimation.series import BlockSeries
from leakflow.tasks.hydraulics.gas import GasLine, run_gas
from leakflow.tasks.hydraulics.network import cut_at
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.hydraulics.steady import solve_steady

_FORGOTTEN_AFTER = 10  # memories
_RESTART_ERROR = 0.5  # of the flow
_SHARP_ERROR = 0.3  # of a bend in the flow, which block means cannot resolve
_UNECHOED_SHARE = 0.02  # of the flow
_USELESS_ERROR = 0.05
_SLOW_BLOCKS = 13
_SMOOTHINGS = 3
_SHARP_ABOVE = 6  # times the median bend


@dataclass(frozen=True)
class LinePack:
    """The transient model's state at the end of a block, and how far its flows may be off."""

    time_s: float
    state: Floats
    error_share: float


@dataclass(frozen=True)
class ModelFlows:
    """Block means [block, (in, out)], and their error as a share of the flow."""

    flow_kg_s: Floats
    error_share: Floats
    last: LinePack


def model_flows(
    line: GasLine,
    memory_s: float,
    series: BlockSeries,
    ends: GasBlocks,
    leak_m: Floats,
    leak_kg_s: Floats,
    before: LinePack | None = None,
) -> ModelFlows:
    """Run the model through the blocks. It bridges short gaps, and restarts after long ones."""
    gap_s = series.start_s - np.append(before.time_s if before else -np.inf, series.end_s[:-1])
    flow_kg_s, state = run_over_blocks(
        line,
        series.start_s,
        series.end_s,
        np.column_stack([ends.inlet_pa, ends.outlet_pa, leak_kg_s]),
        gap_s > _FORGOTTEN_AFTER * memory_s,
        before.state if before else None,
        leak_m=leak_m,
    )
    upset = _RESTART_ERROR * np.minimum(gap_s / memory_s, 1.0)
    # A gauge that jumps while its meter does not is at fault, and so are the modelled flows.
    measured = np.column_stack([ends.inflow_kg_s, ends.outflow_kg_s])
    pulse, echo = (np.abs(_bend(flows)) for flows in (flow_kg_s, np.nan_to_num(measured)))
    share = pulse / max(float(np.abs(flow_kg_s).mean()), 1e-9)
    is_unechoed = (share > np.maximum(_UNECHOED_SHARE, 8 * np.median(share, axis=0))) & (
        maximum_filter1d(echo, 3, axis=0) < 0.25 * pulse
    )
    upset = np.maximum(upset, 3 * (share * is_unechoed).max(axis=1))
    error_share, error = np.empty(len(series)), before.error_share if before else 0.0
    for row, decay in enumerate(np.exp(-series.duration_s / memory_s)):
        error_share[row] = error = max(error * decay, upset[row])
    return ModelFlows(
        flow_kg_s, error_share, LinePack(float(series.end_s[-1]), state, float(error))
    )


def _bend(values: Floats) -> Floats:
    padded = np.concatenate([values[:1], values, values[-1:]])
    return 0.5 * np.diff(padded, 2, axis=0)


def _without_jitter(flow_kg_s: Floats, series: BlockSeries) -> tuple[Floats, Floats]:
    """Smooth away the model's response to the gauges' noise. Return the flows and their error.

    Block means cannot resolve a sharp bend, nor the slope at either end of an unbroken stretch.
    """
    bend = np.abs(_bend(flow_kg_s))
    limit = _SHARP_ABOVE * np.median(bend, axis=0)
    breaks = np.concatenate([[True], series.start_s[1:] > series.end_s[:-1], [True]])
    # Noisy gauges hide a pulse's bends, but not the pulse.
    pulse = np.abs(
        flow_kg_s - uniform_filter1d(flow_kg_s, 2 * _SLOW_BLOCKS - 1, axis=0, mode="nearest")
    )
    is_pulse = pulse > np.maximum(limit, _SHARP_ABOVE * np.median(pulse, axis=0))
    is_rough = ((bend > limit) | is_pulse).any(axis=1) | breaks[1:] | breaks[:-1]
    is_near = maximum_filter1d(is_rough, 2 * _SMOOTHINGS + 1)[:, None]
    sharp = _SHARP_ERROR * np.maximum(bend - limit, 0.0)
    smooth_kg_s = flow_kg_s
    for _ in range(_SMOOTHINGS):
        smooth_kg_s = smooth_kg_s + 0.5 * _bend(smooth_kg_s)
    return np.where(is_near, flow_kg_s, smooth_kg_s), maximum_filter1d(
        sharp, 3, axis=0
    ) + 0.5 * is_near * limit


def run_over_blocks(
    line: GasLine,
    start_s: Floats,
    end_s: Floats,
    means: Floats,
    restarts: Bools,
    state: Floats | None = None,
    **options: Any,
) -> tuple[Floats, Floats]:
    """Return the mean flows [block, (in, out)] and the last state, by `run_gas` with `options`.

    `means` [block, k] are the inlet's pressure, the outlet's, and each leak's flow.
    """
    flow_kg_s = np.empty((len(means), 2))
    for rows in filter(len, np.split(np.arange(len(means)), np.flatnonzero(restarts))):
        time_s, given, first = _trajectory(start_s[rows], end_s[rows], means[rows])
        state = None if restarts[rows[0]] else state
        run = run_gas(line, time_s, *given.T[:2], leak_kg_s=given[:, 2:], state=state, **options)
        mass_kg, state = np.column_stack([run.mass_in_kg, run.mass_out_kg]), run.state
        flow_kg_s[rows] = (mass_kg[first + 2] - mass_kg[first]) / (end_s - start_s)[rows, None]
    assert state is not None
    return flow_kg_s, state


def _trajectory(start_s: Floats, end_s: Floats, means: Floats) -> tuple[Floats, Floats, Ints]:
    """Return times and values that keep each block's mean, and each block's first index."""
    middle_s = 0.5 * (start_s + end_s)
    start, end = (
        np.column_stack([np.interp(edge_s, middle_s, column) for column in means.T])
        for edge_s in (start_s, end_s)
    )
    if len(means) > 1 and start_s[-1] == end_s[-2]:
        end[-1] = 2 * means[-1] - start[-1]
    time_s = np.column_stack([start_s, middle_s, end_s]).ravel()
    values = np.stack([start, 2 * means - 0.5 * (start + end), end], axis=1)
    time_s, first, index = np.unique(time_s.round(6), return_index=True, return_inverse=True)
    return time_s, values.reshape(-1, means.shape[1])[first], index[::3]


def compensate_line_pack(
    series: BlockSeries,
    model: PipelineModel,
    gas: GasCalibration,
    profile: Profile,
    log: Sequence[Event] = (),
    before: LinePack | None = None,
) -> tuple[BlockSeries, LinePack | None]:
    """Return the blocks in which the model's error is small, compensated, and its last state.

    The slow part of the packing stays in `packing_kg_s`, where its error can still be fitted.
    """
    series = series[np.flatnonzero(np.isfinite(series.value[:, model.gauges]).all(axis=1))]
    if not len(series):
        return series, before
    leaks = [(event, event.place) for event in log if event.place]
    leak_kg_s = np.zeros((len(series), len(leaks)))
    for column, (event, _) in enumerate(leaks):
        sizes = [change.size for change in event.changes]
        leak_kg_s[:, column] = event.shapes(series.start_s, series.end_s) @ sizes
    places, line, ends = [place for _, place in leaks], gas.line(model), route(model)
    leak_m = np.array([distance_along_m(model, place) for place in places])
    blocks = gas_blocks(model, series.middle_s, series.value)
    modelled = model_flows(line, gas.memory_s, series, blocks, leak_m, leak_kg_s, before)

    drawn_speed_m_s = float(model.network.wave_speed_m_s[0])
    scale = gas.friction_scale * (gas.sound_speed_m_s / drawn_speed_m_s) ** 2
    network = cut_at(
        replace(model.network, friction_scale=scale * model.network.friction_scale), places
    ).network
    draws = np.hstack(
        [np.zeros((len(series), model.network.node_count)), leak_kg_s / model.density_kg_m3]
    )
    steady = solve_steady(
        network, model.sensors.node[model.gauges], model.heads_m(series.value), draws
    )
    steady_kg_s = steady.flow_m3_s @ network.incidence()[:, [ends.inlet, ends.outlet]] * [-1, 1]
    smooth_kg_s, unresolved_kg_s = _without_jitter(modelled.flow_kg_s, series)
    excess = smooth_kg_s - model.density_kg_m3 * steady_kg_s
    packing = uniform_filter1d(excess[:, 0] - excess[:, 1], _SLOW_BLOCKS, mode="nearest")
    at_inlet = model.packing_share[model.sensors.node[model.gauges] == ends.inlet].sum()
    excess -= packing[:, None] * [at_inlet, at_inlet - 1]

    meters, is_inlet = model.meters, model.sensors.node[model.meters] == ends.inlet
    end = np.where(is_inlet, 0, 1)
    per_meter = np.where(is_inlet, 1, -1) * model.boundary.inward / np.bincount(end)[end]
    value, count = series.value.copy(), np.broadcast_to(series.count, series.value.shape).copy()
    value[:, meters] -= excess[:, end] * per_meter
    error = np.hypot(unresolved_kg_s, profile.throughput_kg_s * modelled.error_share[:, None])
    # The model's error is expressed as a meter that gave fewer readings.
    count[:, meters] = 1 / (
        1 / np.maximum(count[:, meters], 1) + (error[:, end] / profile.spread[meters]) ** 2
    )
    compensated = replace(
        series, value=value, count=count, spread=0 * series.spread, packing_kg_s=packing
    )
    return compensated[modelled.error_share < _USELESS_ERROR], modelled.last
