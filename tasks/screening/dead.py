"""Find readings without information: missing, frozen, interpolated, impossible or dropped out.

Let p be the share of a sensor's readings that moved in the baseline. A run of n equal readings is
frozen if n p > MISSED_MOVES. If moves are independent, such a run has a probability below exp(-n
p). The test for interpolation is the same, with p the share of readings that leave the straight
line through the two before. The tests are this project's own.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_propagation, maximum_filter1d, median_filter, minimum_filter1d

from leakflow.schemas.units import TOTAL_UNITS
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.model.conventions import FEWEST_BLOCKS
from leakflow.tasks.model.noise import Profile
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries, RawSeries, runs
from leakflow.tasks.screening.intervals import FaultInterval, interval_of

# The neighbours of a flag [block, sensor]: the same sensor in the blocks before and after.
IN_TIME = np.array([[0, 1, 0]] * 3)

# All of these are engineering judgement.
# The shortest gap that is reported as a fault.
SHORTEST_MISSING_BLOCKS = 6
# exp(-25) is about 1e-11, which leaves a wide margin for moves that are not independent.
MISSED_MOVES = 25
# A meter must rise at least this many times before it is taken for a totaliser.
_RISES = 10
# A reading below this share of the sensor's usual level counts as zero.
_NEAR_ZERO = 0.02
# A reading is unusual if it is outside the baseline's range by this share of the usual level.
_USUAL_RANGE_MARGIN = 0.3
# A real zero disturbs the other sensors well within this time: two hours of 5-minute blocks.
_CLEAR_DROPOUT_BLOCKS = 24
# A gauge with an offset may read somewhat below vacuum. No pipeline runs at 1000 bar.
_POSSIBLE_PA = (-2e5, 1e8)
# Pipes burst at about three times their working pressure. A baseline at low pressure may not show
# that pressure, so a rise of 40 bar, the highest common rating of water mains, is always believed.
_LEAST_RATING_PA = 40e5


def find_dead(
    series: RawSeries, model: PipelineModel, profile: Profile, explained: Bools
) -> Iterator[FaultInterval]:
    """Yield the intervals of dead readings, except those that are `explained` [block, sensor]."""
    impossible = is_impossible(series, model)
    highest_pa = profile.level[model.gauges].max(initial=0.0)
    rated_pa = highest_pa + max(3 * highest_pa, _LEAST_RATING_PA)
    impossible[:, model.gauges] |= series.value[:, model.gauges] > rated_pa
    absent = model.timeline.is_absent(series.start_s, series.end_s, len(model.sensors))
    is_open, is_flowing = ~(explained | impossible | absent), _is_flowing(series, model, profile)
    # A pump's speed may be constant or zero for any length of time.
    sensors = [s for s in model.instruments.tolist() if model.sensors.quantity[s] != "speed"]
    is_stuck = np.zeros_like(is_open)
    for sensor in sensors:
        # In a line at rest, a healthy sensor may give constant readings.
        for kind, rows in _stuck(series, model, profile, sensor, is_open[:, sensor] & is_flowing):
            is_stuck[rows, sensor] = True
            yield interval_of(series, rows, sensor, kind)
    # Stuck readings, and the blocks at their edges, do not show what other sensors should read.
    is_stuck = maximum_filter1d(is_stuck, 1 + 2 * model.boundary.resolving_blocks, axis=0)
    is_dropout = is_open & _is_silent(series.without(is_stuck, model), model, profile)
    for sensor in sensors:
        is_known = np.isfinite(series.value[:, sensor])
        known, briefest = np.flatnonzero(is_known), model.fluid.priors.unfed_blocks
        found = {
            "missing": runs(~(is_known | absent[:, sensor]), SHORTEST_MISSING_BLOCKS),
            "impossible": runs(impossible[:, sensor]),
            "dropout": (known[run] for run in runs(is_dropout[known, sensor], briefest)),
        }
        for kind, stretches in found.items():
            yield from (interval_of(series, rows, sensor, kind) for rows in stretches)


def _stuck(
    series: RawSeries, model: PipelineModel, profile: Profile, sensor: int, is_live: Bools
) -> Iterator[tuple[str, Ints]]:
    """Yield the kind and the blocks of each frozen or interpolated stretch among the live ones."""
    known = np.flatnonzero(np.isfinite(series.value[:, sensor]))
    # A closed meter or an empty pipe may read a constant zero. A level of zero is useless.
    if sensor not in model.boundary.level_gauges:
        is_live = is_live & (np.abs(series.value[:, sensor]) > _NEAR_ZERO * profile.level[sensor])

    def lasting(changes: Floats, share: float) -> list[Ints]:
        is_still = is_live & (changes[:, sensor] == 0)
        found = (known[run] for run in runs(is_still[known], FEWEST_BLOCKS))
        return [r for r in found if series.count[r, sensor].sum() * share > MISSED_MOVES]

    frozen = lasting(series.moves, profile.move_share[sensor])
    yield from (("frozen", rows) for rows in frozen)
    for rows in lasting(series.bends, min(profile.bend_share[sensor], profile.move_share[sensor])):
        if not any(np.isin(rows, own).mean() > 0.5 for own in frozen):
            yield "interpolated", rows


def is_impossible(series: RawSeries, model: PipelineModel) -> Bools:
    """Flag the blocks [block, sensor] with a reading that the pipes could not hold."""
    peak = series.peak
    flags = (peak < _POSSIBLE_PA[0]) | (peak > _POSSIBLE_PA[1])
    flags[:, model.meters] = np.abs(peak[:, model.meters]) > model.most_flow_kg_s
    flags[:, model.probes] = False
    return flags


def lasting_net_inflow_kg_s(series: BlockSeries, model: PipelineModel) -> Floats:
    """Return inflow less outflow, without the pulses that a tank's level gives at a flow step."""
    net_kg_s = model.boundary.net_inflow_kg_s(series.value)
    if (blocks := model.boundary.resolving_blocks) == 1:
        return net_kg_s
    return np.where(np.isnan(net_kg_s), np.nan, median_filter(np.nan_to_num(net_kg_s), blocks))


def implied_flows(series: BlockSeries, model: PipelineModel) -> Iterator[tuple[int, Floats]]:
    """Yield each flow meter, and the readings [kg/s] with which it would close the mass balance."""
    net_kg_s = lasting_net_inflow_kg_s(series, model)
    for meter in model.real_meters.tolist():
        yield meter, series.value[:, meter] - model.sensors.inward[meter] * net_kg_s


def _is_flowing(series: BlockSeries, model: PipelineModel, profile: Profile) -> Bools:
    flow_kg_s: Floats = np.nansum(np.abs(series.value[:, model.meters]), axis=1)
    return flow_kg_s > 0.1 * profile.throughput_kg_s


def _is_silent(series: BlockSeries, model: PipelineModel, profile: Profile) -> Bools:
    """Flag dropouts: readings of about zero while all other sensors are in their usual ranges.

    A true zero affects other sensors. A closed valve shows in the other meters, and a full-bore
    break shows in both flows and pressures.
    """
    value, meters, gauges = series.value, model.meters, model.gauges
    silent = np.abs(value) < _NEAR_ZERO * profile.level
    silent[:, gauges] = value[:, gauges] < _NEAR_ZERO * profile.level[gauges]
    silent[:, gauges] &= profile.low[gauges] > 0.2 * profile.level[gauges]
    if not silent.any():
        return silent
    silent[:, gauges] &= _is_flowing(series, model, profile)[:, None]
    net_kg_s = lasting_net_inflow_kg_s(replace(series, value=np.nan_to_num(value)), model)
    owed = -np.outer(net_kg_s, model.boundary.inward)
    is_parallel = np.asarray(model.parallel_runs.any(axis=1))
    usual = profile.centre.copy()
    standby = [sensor for sensor in profile.new_sensors if is_parallel[sensor]]
    usual[standby] = profile.level[standby]
    least = 0.5 * np.abs(usual[meters])
    resolved_s = series.duration_s[0] * model.boundary.resolving_blocks
    least += model.boundary.hidden_kg_s(profile, resolved_s, sigmas=4)
    owed *= np.sign(usual[meters])
    # A dropout that has been seen goes on through hours of lower demand, while the zero lasts.
    may_go_on = silent[:, meters] & (owed > 0.25 * np.abs(usual[meters]))
    is_owed = binary_propagation(may_go_on & (owed > least), IN_TIME, may_go_on)
    is_owed &= ~(np.isnan(value) @ model.parallel_runs)[:, meters]
    # While a tank's level is missing, the tank may supply what a stopped pump does not.
    is_owed &= ~np.isnan(value[:, model.boundary.derived]).any(axis=1, keepdims=True)
    # A parallel run that was shut while the balance held is on standby, and has not dropped out.
    for column in np.flatnonzero(is_parallel[meters]):
        for rows in runs(silent[:, meters[column]] | np.isnan(value[:, meters[column]])):
            is_owed[rows, column] &= is_owed[rows[:FEWEST_BLOCKS], column].any()
    silent[:, meters] &= is_owed & (np.abs(usual[meters]) > 0.2 * profile.level[meters])
    silent[:, np.setdiff1d(np.arange(value.shape[1]), np.r_[meters, model.heads])] = False
    silent[:, np.r_[model.boundary.unmetered, model.boundary.level_gauges]] = False
    # If a gauge and a meter fall to zero together and the gauge still moves, the zeros are real.
    together = (silent & (series.spread > 0))[:, gauges].any(axis=1) & silent[:, meters].any(axis=1)
    is_disturbed = (is_unusual(series, model, profile) & ~silent).any(axis=1)
    is_alone = silent & ~np.asarray(is_disturbed | together)[:, None]
    # A sensor that has clearly dropped out stays so while its zero lasts, whatever the others read.
    is_clear = minimum_filter1d(is_alone, _CLEAR_DROPOUT_BLOCKS, axis=0, mode="constant")
    lasts = is_alone | is_dead_zero(series, profile)
    return np.asarray(is_alone | binary_propagation(is_clear, IN_TIME, lasts))


def is_dead_zero(series: BlockSeries, profile: Profile) -> Bools:
    """Flag the blocks [block, sensor] that read about zero, with none of a live sensor's noise."""
    return np.asarray((np.abs(series.value) < _NEAR_ZERO * profile.level) & (series.spread == 0))


def is_unusual(series: BlockSeries, model: PipelineModel, profile: Profile) -> Bools:
    """Flag the flows and heads [block, sensor] that are well outside the baseline's range."""
    margin = _USUAL_RANGE_MARGIN * profile.level
    flags = (series.value < profile.low - margin) | (series.value > profile.high + margin)
    is_counted = np.isin(np.arange(len(margin)), np.r_[model.meters, model.heads])
    # The duty may pass between parallel runs.
    return np.asarray(flags & is_counted & ~model.parallel_runs.any(axis=1))


def why_totaliser(series: RawSeries, model: PipelineModel) -> str | None:
    """Return advice for the user if any flow meter only rises, as a totaliser does."""
    names = []
    for meter in model.real_meters.tolist():
        steps = np.diff(series.value[np.isfinite(series.value[:, meter]), meter])
        is_rate = model.site.sensors[model.sensors.name[meter]].unit not in TOTAL_UNITS
        if is_rate and (steps > 0).sum() >= max(_RISES, 0.3 * len(steps), 50 * (steps < 0).sum()):
            names.append(model.sensors.name[meter])
    cure = 'set its unit to what it counts, such as "m3"'
    return f"{' and '.join(names)} only ever rises, like a totaliser; {cure}" if names else None
