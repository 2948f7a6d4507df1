"""What each sensor usually reads, and the scales of the site's flow.

The statistics are medians and other quantiles, so that a few bad blocks do not move them.
"""

import numpy as np

from leakflow.tasks.baseline.new_sensors import with_new_sensors
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.boundary.flow import LEAST_NOISE, SensorScales
from leakflow.tasks.model.conventions import AVERAGED_BLOCKS
from leakflow.tasks.model.noise import Profile
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import RawSeries

# These values are engineering judgement.
# Errors are shares of a sensor's usual level, so that level needs a floor.
_SMALLEST_METER_SHARE = 0.02  # of the throughput
_LOWEST_HEAD_M = 0.5  # for a site without heads, or whose gauges all read about zero
_SMALLEST_HEAD_SHARE, _SMALLEST_LOSS_SHARE = 0.05, 0.01  # of the highest head
# The usual level is an upper quantile, so a line that pumps for part of the day gets its pumping
# level. The site is running while its flow is above a share of that level.
_USUAL_QUANTILE, _RUNNING_SHARE = 0.8, 0.5
_FEWEST_READINGS = 3  # a block with fewer readings does not show their spread
# A block is calm up to the larger of two spreads: a multiple of the median, and a multiple of the
# spread at `_USUAL_QUANTILE`.
_CALM_MEDIANS, _CALM_QUANTILES = 2, 1.5
# The calmest stretches, as quantiles: for how often readings move, and for how often they bend.
_CALM_FOR_MOVES, _CALM_FOR_BENDS = 0.1, 0.25
_NEGATIVE_SHARE = 0.1  # a reading is clearly negative at this share of the usual level below zero
# A disturbance rings for one period of the pipe, 4 L / a. The flow then settles in four time
# constants of a rigid column, each of inertia * flow / (2 head loss). With little friction that
# time is very long, so it is limited to ten periods.
_RINGING_TRAVELS, _MOST_SETTLING_TRAVELS = 4, 40
# The noise of one reading, where blocks hold too few readings to show it. The baseline rescales it.
_USUAL_FLOW_NOISE = 0.003
_USUAL_PRESSURE_NOISE = 0.001
_CURVE_SCATTER = 0.005  # of a pump's head about its curve, as a share of the shut-off head
_IDLE_SHARE = 0.05  # a meter below this share of its usual flow is idle, and shows no usual noise
_LARGEST_DEADBAND = 0.01  # of the usual reading; a larger single move is a true step


def describe_sensors(series: RawSeries, model: PipelineModel) -> Profile:
    """Summarise a leak-free series in which every flow meter has readings."""
    meters, heads, network = model.meters, model.heads, model.network

    def quantile(values: Floats, share: float, absent: float = 0.0) -> Floats:
        known = [column[np.isfinite(column)] for column in values.T]
        return np.array([np.quantile(k, share) if len(k) else absent for k in known])

    def where_known(values: Floats) -> Floats:
        return np.where(np.isnan(series.value), np.nan, values)

    level = quantile(np.abs(series.value), _USUAL_QUANTILE)
    throughput_kg_s = max(0.5 * float(level[meters].sum()), model.slowest_kg_s)
    level[meters] = np.maximum(level[meters], _SMALLEST_METER_SHARE * throughput_kg_s)
    highest_pa = level[heads].max(initial=_LOWEST_HEAD_M * model.pa_per_m)
    level[heads] = np.maximum(level[heads], _SMALLEST_HEAD_SHARE * highest_pa)
    level[[*model.checked_meters]] = level[[*model.checked_meters.values()]]
    level[model.probes] = np.maximum(level[model.probes], 1.0)
    level[model.sensors.measuring("speed")] = 1.0
    shut_off_pa = model.pa_per_m * np.abs(network.device_curves[:, 0])
    level[model.device_losses] = np.where(shut_off_pa > 0, shut_off_pa, highest_pa)

    count = quantile(where_known(series.count), 0.5)
    usual = np.full(len(level), _USUAL_PRESSURE_NOISE)
    usual[meters], usual[model.stated_heads] = _USUAL_FLOW_NOISE, 0.0
    flow_kg_s = np.nansum(np.abs(series.value[:, meters]), axis=1)
    running = flow_kg_s >= _RUNNING_SHARE * np.quantile(flow_kg_s, _USUAL_QUANTILE)
    # A pump that fills a tank stands still for hours while the rest of the site runs.
    is_idle = (model.sensors.inward != 0) & (np.abs(series.value) < _IDLE_SHARE * level)

    def while_running(values: Floats) -> Floats:
        return np.asarray(np.where(is_idle, np.nan, where_known(values))[running])

    shows_spread = count >= _FEWEST_READINGS
    spread = np.where(shows_spread, quantile(while_running(series.spread), 0.5), usual * level)
    spread = np.maximum(spread, LEAST_NOISE * level)
    edge_kg, block_s = np.zeros(len(level)), float(series.duration_s[0])
    for flow in model.boundary:
        flow.describe(SensorScales(level, spread, edge_kg), series.value, block_s)
    spread[model.device_losses] = _CURVE_SCATTER * level[model.device_losses]
    upper_spread = quantile(while_running(series.spread), _USUAL_QUANTILE)
    calm_spread = np.maximum(_CALM_MEDIANS * spread, _CALM_QUANTILES * upper_spread)
    moving = while_running(series.moves / np.maximum(series.count, 1))
    move_share = np.where(shows_spread, quantile(moving, 0.5), _calm_share(moving, _CALM_FOR_MOVES))
    if model.site.archive and model.site.archive.tag:
        # A value stored on change may rest for hours, so it is judged by its calm stretches.
        move_share = _calm_share(moving, _CALM_FOR_MOVES)
    # A compressing historian stores long straight lines, so bends are judged by calm stretches too.
    bending = while_running(series.bends / np.maximum(series.count, 1))
    bend_share = _calm_share(bending, _CALM_FOR_BENDS)
    for tank, gauge in zip(model.boundary.derived, model.boundary.level_gauges, strict=True):
        if bend_share[gauge] == 0:
            edge_kg[tank] = max(edge_kg[tank], _compressed_level_error_kg(series, model))
    # The spread of a block with a single move is about a third of the deadband.
    deadband = 3 * quantile(np.where(series.moves == 1, series.spread, np.nan), 0.3)
    resting = _mean(while_running((series.moves == 0).astype(float))) * shows_spread
    # While a reading rests, its error is even within the deadband, with a variance of a third of
    # the deadband's square.
    rounding = np.minimum(deadband, _LARGEST_DEADBAND * level) * np.sqrt(resting / 3)

    head_loss_pa, inertia, travel_s = _hydraulic_scales(
        series.value[running], model, throughput_kg_s
    )
    head_loss_pa = max(head_loss_pa, _SMALLEST_LOSS_SHARE * highest_pa)
    column_s = min(2 * inertia * throughput_kg_s / head_loss_pa, _MOST_SETTLING_TRAVELS * travel_s)
    profile = Profile(
        level=level,
        centre=quantile(series.value[running], 0.5, absent=highest_pa),
        low=quantile(series.value, 0.0, absent=-np.inf),
        high=quantile(series.value, 1.0, absent=np.inf),
        spread=spread,
        calm_spread=calm_spread,
        count=count,
        move_share=move_share,
        bend_share=bend_share,
        peak=quantile(where_known(np.abs(series.peak)), 0.99),
        least=np.where(series.least > 0, series.least, np.inf).min(axis=0),
        negative_share=_mean(where_known((series.peak < -_NEGATIVE_SHARE * level).astype(float))),
        rounding=rounding,
        edge_kg=edge_kg,
        throughput_kg_s=throughput_kg_s,
        head_loss_pa=head_loss_pa,
        inertia_pa_s2_kg=inertia,
        travel_s=travel_s,
        settling_s=_RINGING_TRAVELS * travel_s + column_s,
    )
    return with_new_sensors(profile, series, model)


def _hydraulic_scales(
    values: Floats, model: PipelineModel, throughput_kg_s: float
) -> tuple[float, float, float]:
    """Return the site's head loss [Pa], inertia [Pa s2/kg] and wave travel time [s].

    They are rough, because they treat the network as equal parallel branches. The head loss is
    measured instead, if the running blocks' `values` show it.
    """
    network = model.network
    branches = max(len(model.boundary.measured) - 1, 1)
    flow_m3_s = np.full((1, network.pipe_count), throughput_kg_s / model.density_kg_m3 / branches)
    head_loss_pa = model.pa_per_m * float(network.head_losses(flow_m3_s)[0].sum()) / branches**0.5
    heads_m = model.heads_m(values)
    if model.can_locate and (complete := np.isfinite(heads_m).all(axis=1)).any():
        zones = model.part_of_node[model.sensors.node[model.heads]]
        falls_m = sum(np.ptp(heads_m[complete][:, zones == zone], axis=1) for zone in set(zones))
        head_loss_pa = model.pa_per_m * float(np.median(falls_m))
    inertia = float((network.length_m / network.area_m2).sum()) / branches**1.5
    travel_s = float(network.travel_s.sum()) / branches**0.5
    return head_loss_pa, inertia, travel_s


def _compressed_level_error_kg(series: RawSeries, model: PipelineModel) -> float:
    """Return the error of a tank's stored mass, when the historian draws its level as lines.

    Such a level has no noise from block to block. Its error shows in the summed imbalance from one
    hour to the next, once the part that follows the meters' readings has been removed.
    """
    lag, series = round(3600 / series.duration_s[0]) or 1, series.metered(model)
    if len(series) <= 2 * lag:
        return 0.0
    net_kg_s = model.boundary.net_inflow_kg_s(series.value)
    flows = np.column_stack([np.ones(len(series)), series.value[:, model.real_meters]])
    mass_kg = np.cumsum(
        (net_kg_s - flows @ np.linalg.lstsq(flows, net_kg_s)[0]) * series.duration_s
    )
    bend_kg = mass_kg[2 * lag :] - 2 * mass_kg[lag:-lag] + mass_kg[: -2 * lag]
    # A second difference has 1 + 4 + 1 times the variance of one value.
    return float(np.sqrt(np.mean(bend_kg**2) / 6))


def _calm_share(shares: Floats, quantile: float) -> Floats:
    """Return, by sensor, a quantile of the means of `shares` over stretches of blocks."""
    stretches = np.array_split(shares, max(1, len(shares) // AVERAGED_BLOCKS))
    return np.asarray(np.quantile([_mean(stretch) for stretch in stretches], quantile, axis=0))


def _mean(values: Floats) -> Floats:
    """Return each column's mean without its unknown values, or zero if all are unknown."""
    mean: Floats = np.nansum(values, axis=0) / np.maximum(np.isfinite(values).sum(axis=0), 1)
    return mean
