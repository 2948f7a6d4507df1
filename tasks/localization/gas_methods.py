"""The `gas-*` methods: Tatara and Kowalczuk's estimators, on each of their four flow models.

A model of the leak-free line is driven by the measured end pressures. Its residuals are the
measured end flows less the modelled ones, r_in and r_out. A leak raises r_in and lowers r_out:

    rate = r_in - r_out        share of the line before the leak = -r_out / (r_in - r_out)

The indicator is the residuals' cross-correlation, which turns negative when a leak runs. The
estimators are in `hydraulics/gas_estimators.py`, and the models in `hydraulics/gas_models.py`.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter1d

from leakflow.schemas.notes import Note, note
from leakflow.schemas.units import DAY_S
from leakflow.tasks.hydraulics.gas_estimators import EndFlows, alarm_threshold
from leakflow.tasks.hydraulics.gas_models import MODELS, GasLine, GasModel, run_gas, stable_step_s
from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.inference.search import FEWEST_BLOCKS_TO_PLACE
from leakflow.tasks.localization.fitted_leak import FittedLeak
from leakflow.tasks.localization.locator import (
    TRACK_POINTS,
    MethodEstimate,
    abstain,
    second_opinion,
)
from leakflow.tasks.model.contents.line_pack import sound_speed_m_s
from leakflow.tasks.model.conventions import SETTLED_AFTER
from leakflow.tasks.model.events import Event
from leakflow.tasks.model.gas_line import GasBlocks, gas_line, why_no_gas_line
from leakflow.tasks.model.line import distance_along_m, place_along
from leakflow.tasks.model.trajectory import trajectory

_CELLS = 10  # as in the paper's experiments
# The other constants are engineering judgement.
# The indicator's memory, about ten blocks, and its lags. The paper's are for single readings.
_FORGETTING, _MOST_LAG = 0.9, 6
_STEADY_OVER_BLOCKS = 24  # the packing is averaged over these, to remove the gauges' noise
_STEADY_WITHIN = 0.5  # of the leak's rate: more packing would swamp the steady model's residuals
# Bounds on a night's work: explicit time steps, and crossings of the line by sound for AMDA.
_MOST_STEPS, _MOST_CROSSINGS = 3e6, 5e5


@dataclass(frozen=True)
class _Stretch:
    """Blocks to run a model through, with the leaks that are known in them."""

    blocks: GasBlocks
    block_s: float
    memory_s: float
    leak_m: Floats
    leak_kg_s: Floats  # [block, leak]

    @property
    def gap_s(self) -> Floats:
        return np.diff(self.blocks.time_s, prepend=-np.inf) - self.block_s

    @property
    def is_settled(self) -> Bools:
        """Flag the blocks in which a model has forgotten its start and the gaps."""
        time_s = self.blocks.time_s
        resumed_s = np.maximum.accumulate(np.where(self.gap_s > 0.5 * self.block_s, time_s, 0))
        settled: Bools = time_s - resumed_s >= SETTLED_AFTER * self.memory_s
        return settled

    def flows(self, line: GasLine, gas_model: GasModel) -> EndFlows:
        """Return the block means. The model bridges short gaps, and restarts after long ones."""
        blocks, half_s = self.blocks, 0.5 * self.block_s
        given = np.column_stack([blocks.inlet_pa, blocks.outlet_pa, self.leak_kg_s])
        step_s = stable_step_s(
            line, _CELLS, np.append(blocks.inflow_kg_s, blocks.outflow_kg_s), given[:, :2]
        )
        if step_s and len(given) * self.block_s > _MOST_STEPS * step_s:
            step_s = None
        restarts = self.gap_s > SETTLED_AFTER * self.memory_s + self.block_s
        modelled = np.empty((len(given), 2))
        for rows in filter(len, np.split(np.arange(len(given)), np.flatnonzero(restarts))):
            middle_s = blocks.time_s[rows]
            time_s, course, first = trajectory(middle_s - half_s, middle_s + half_s, given[rows])
            run = run_gas(
                line,
                time_s,
                *course.T[:2],
                model=gas_model,
                cells=_CELLS,
                leak_m=self.leak_m,
                leak_kg_s=course[:, 2:],
                implicit=step_s is None,
                longest_step_s=step_s or self.block_s,
            )
            mass_kg = np.column_stack([run.mass_in_kg, run.mass_out_kg])
            modelled[rows] = (mass_kg[first + 2] - mass_kg[first]) / self.block_s
        return EndFlows(blocks.inflow_kg_s, blocks.outflow_kg_s, *modelled.T)

    def unsteadiness_kg_s(self, line: GasLine, rows: Bools) -> float:
        """Return the typical rate at which the line packs or unpacks in these blocks."""
        flows = self.flows(line, "atm")
        packing = flows.model_inflow - flows.model_outflow - self.leak_kg_s.sum(axis=1)
        return math.sqrt(np.mean(uniform_filter1d(packing[rows], _STEADY_OVER_BLOCKS) ** 2))


def _locate(gas_model: GasModel, leak: FittedLeak) -> MethodEstimate:
    model, gas = leak.model, leak.fit.problem.calibration.contents
    assert gas is not None
    assert gas.baseline is not None
    line = replace(gas_line(model), sound_speed_m_s=sound_speed_m_s(model, gas))
    blocks = leak.gas_blocks()
    block_s = leak.fit.problem.calibration.block_s
    known_kg_s = _other_leaks_kg_s(leak, blocks.time_s, block_s)
    known_m = np.array([distance_along_m(model, place) for place in leak.other_leaks()[0]])
    recent = _Stretch(blocks, block_s, gas.memory_s, known_m, known_kg_s)
    none = np.empty((len(gas.baseline.time_s), 0))
    baseline = _Stretch(gas.baseline, block_s, gas.memory_s, np.empty(0), none)
    rows, sound = _leaking_rows(leak, recent), _whole_days(baseline, baseline.is_settled)
    if reason := _objection(gas_model, line, leak.rate_kg_s, recent, rows, baseline, sound):
        return MethodEstimate(why_unplaced=(reason,))
    return _estimate(leak, gas_model, line, recent, rows, baseline, sound)


def _objection(
    gas_model: GasModel,
    line: GasLine,
    rate_kg_s: float,
    recent: _Stretch,
    rows: Bools,
    baseline: _Stretch,
    sound: Bools,
) -> Note | None:
    """Return why a model cannot be used, if it cannot."""
    if sound.sum() < FEWEST_BLOCKS_TO_PLACE:
        return note("gas_baseline_too_short")
    if rows.sum() < FEWEST_BLOCKS_TO_PLACE:
        return note("gas_leak_too_new")
    span_s = max(len(rows), len(sound)) * recent.block_s
    if (
        gas_model == "amda"
        and span_s * line.sound_speed_m_s > _MOST_CROSSINGS * line.total_length_m
    ):
        return note("gas_line_too_short")
    if gas_model == "amss":
        swing_kg_s = max(
            recent.unsteadiness_kg_s(line, rows), baseline.unsteadiness_kg_s(line, sound)
        )
        if swing_kg_s > _STEADY_WITHIN * rate_kg_s:
            return note("gas_unsteady", swing_kg_s=swing_kg_s, rate_kg_s=rate_kg_s)
    return None


def _estimate(
    leak: FittedLeak,
    gas_model: GasModel,
    line: GasLine,
    recent: _Stretch,
    rows: Bools,
    baseline: _Stretch,
    sound: Bools,
) -> MethodEstimate:
    line, leak_free = _calibrate(line, gas_model, baseline, sound)
    bias = leak_free[sound].mean()
    flows = _unbiased(recent.flows(line, gas_model), bias)
    mean = flows[rows].mean()
    if not (rate_kg_s := float(mean.size_kg_s[0])) > 0:
        return abstain("no_steady_loss")

    quiet = _unbiased(leak_free, bias)[baseline.is_settled]
    threshold = alarm_threshold(quiet.indicator(_FORGETTING, _MOST_LAG))
    time_s = recent.blocks.time_s[recent.is_settled]
    indicator = flows[recent.is_settled].indicator(_FORGETTING, _MOST_LAG)
    event = leak.fit.events[leak.event]
    alarms_s = time_s[(indicator < threshold) & (time_s > event.onset_s) & (time_s < event.end_s)]
    indicated = note("gas_indicator_quiet")
    if len(alarms_s):
        indicated = note("gas_indicator_passed", passed_at_s=alarms_s[0] + 0.5 * recent.block_s)
    share, size_kg_s = flows[rows].tracks(_FORGETTING)
    tracks = {
        "indicator_time_s": time_s,
        "indicator_kg2_s2": indicator,
        "threshold_kg2_s2": np.array([threshold]),
        "time_s": recent.blocks.time_s[rows],
        "distance_m": line.distance_at(share),
        "rate_kg_s": size_kg_s,
    }
    return MethodEstimate(
        place_along(leak.model, float(line.distance_at(mean.share)[0])),
        rate_kg_s,
        (indicated, note("gas_means_over", hours=rows.sum() * recent.block_s / 3600)),
        {k: tuple(v[:: 1 + len(v) // TRACK_POINTS].tolist()) for k, v in tracks.items()},
    )


def _calibrate(
    line: GasLine, gas_model: GasModel, baseline: _Stretch, rows: Bools
) -> tuple[GasLine, EndFlows]:
    """Scale the friction so that the model carries the baseline's flow, by inverting eq. 31."""
    flows = baseline.flows(line, gas_model)[rows]
    modelled = np.abs(flows.model_inflow + flows.model_outflow).sum()
    measured = np.abs(flows.inflow + flows.outflow).sum()
    if modelled > 0 and measured > 0:
        line = replace(line, friction_scale=line.friction_scale * (modelled / measured) ** 2)
    return line, baseline.flows(line, gas_model)


def _unbiased(flows: EndFlows, bias: EndFlows) -> EndFlows:
    at_inlet, at_outlet = bias.residuals
    return replace(flows, inflow=flows.inflow - at_inlet, outflow=flows.outflow - at_outlet)


def _other_leaks_kg_s(leak: FittedLeak, time_s: Floats, block_s: float) -> Floats:
    """Return the other leaks' fitted flows [block, leak]."""
    fit, numbers = leak.fit, leak.other_leaks()[1]
    leaks, flows = [e for e in fit.events if e.is_leak], np.zeros((len(time_s), len(numbers)))
    for column, number in enumerate(numbers):
        fitted = np.interp(time_s, fit.problem.series.middle_s, fit.linearised.leak_kg_s[:, number])
        flows[:, column] = fitted * (_size(leaks[number], time_s, block_s) > 0)
    return flows


def _size(event: Event, middle_s: Floats, block_s: float) -> Floats:
    shapes = event.shapes(middle_s - 0.5 * block_s, middle_s + 0.5 * block_s)
    size: Floats = shapes @ np.array([change.size for change in event.changes])
    return size


def _leaking_rows(leak: FittedLeak, recent: _Stretch) -> Bools:
    """Flag the blocks in which the leak ran at half its peak or more, after the line settled.

    Blocks from before any later leak or sensor shift are preferred.
    """
    events, time_s = leak.fit.events, recent.blocks.time_s
    size = _size(events[leak.event], time_s, recent.block_s)
    rows = recent.is_settled & (size > 0.5 * size.max(initial=0.0))
    rows &= time_s > events[leak.event].onset_s + SETTLED_AFTER * recent.memory_s
    later_s = [e.onset_s for e in events if e.onset_s > events[leak.event].onset_s]
    alone = rows & (time_s + recent.block_s < min(later_s, default=np.inf))
    return _whole_days(recent, alone if alone.sum() >= _STEADY_OVER_BLOCKS else rows)


def _whole_days(stretch: _Stretch, rows: Bools) -> Bools:
    """Keep only the latest whole days, if there are any. Errors in line pack cancel over a day."""
    time_s = stretch.blocks.time_s
    if not rows.any() or not (days := (np.ptp(time_s[rows]) + stretch.block_s) // DAY_S):
        return rows
    kept: Bools = rows & (time_s > time_s[rows][-1] - days * DAY_S)
    return kept if kept.sum() >= 0.5 * rows.sum() else rows


GAS = [
    second_opinion(
        f"gas-{name}",
        "gas",
        why_no_gas_line,
        partial(_locate, name),
    )
    for name in MODELS
]
