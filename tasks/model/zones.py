"""The parts of a site between its valves and pumps, and when each is shut in."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.ndimage import uniform_filter1d

from leakflow.schemas.notes import Note, note
from leakflow.schemas.site import Period
from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2
from leakflow.tasks.hydraulics.network import shortest_paths
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries, build_series, runs

TRAPPED_ABOVE_M = 30.0  # a lower pressure may just be that of a tank to which the line is open
_METER_ZERO_M_S = 0.2  # the most that a meter reads at rest, if the heads are level
_LEVEL_BELOW_M_S = 0.35
_GAUGE_ERROR_M, _GAUGE_ERROR_SHARE, _DENSITY_ERROR = 2.0, 0.01, 0.05
_SHUT_FROM_M = 10.0
_AGREE_WITHIN, _AGREE_BLOCKS = 0.1, 5
_TILTED_S = 200.0
_RESTING_SHARE = 0.97


@dataclass(frozen=True)
class Zone:
    """Pipes that no device parts, with gauges and with no tank or customers."""

    number: int
    name: str | None  # None if it is the whole site
    gauges: Ints
    weights: Floats  # of the gauges in the mean pressure
    meters: Ints
    kg_per_pa: float
    travel_s: float


def zones_of(model: PipelineModel) -> list[Zone]:
    """Return the zones whose pressure can be trapped and read."""
    network, part, node, zones = model.network, model.part_of_node, model.sensors.node, list[Zone]()
    meters = np.r_[model.real_meters, model.sensors.measuring("line_flow")]
    for own in np.unique(part[node[model.gauges]]) if model.fluid.is_stiff else ():
        pipes = np.flatnonzero((part[network.start] == own) & (part[network.end] == own))
        pipes = np.setdiff1d(pipes, network.devices)
        if model.boundary.is_open[part == own].any() or not len(pipes):
            continue
        is_own = part[node[model.gauges]] == own
        weights = model.packing_kg_pa[: len(model.gauges)][is_own]
        names = dict.fromkeys([model.runs[pipes[0]].pipes[0], model.runs[pipes[-1]].pipes[-1]])
        travel_s = network.length_m / network.wave_speed_m_s
        zones.append(
            Zone(
                len(zones),
                " to ".join(names) if len(network.devices) else None,
                model.gauges[is_own],
                weights / weights.sum(),
                meters[part[node[meters]] == own],
                float(network.storage_m2[pipes].sum() / GRAVITY_M_S2),
                float(
                    shortest_paths(network, travel_s, node[model.gauges][is_own][0])[
                        part == own
                    ].max()
                ),
            )
        )
    return zones


def why_never_shut_in(model: PipelineModel) -> Note | None:
    """Return why no fall of a trapped pressure can be read on the site, if none can."""
    if not (zones := zones_of(model)):
        return note("needs_trapped_zone")
    if not any(len(z.meters) or len({*model.sensors.node[z.gauges]}) > 1 for z in zones):
        return note("needs_sign_of_rest")
    return None


def is_whole_site(zones: list[Zone], model: PipelineModel) -> bool:
    """Whether every pipe lies in one of the zones."""
    stored_kg_pa = model.network.storage_m2[: len(model.site.pipes)].sum() / GRAVITY_M_S2
    return bool(sum(zone.kg_per_pa for zone in zones) > 0.999 * stored_kg_pa)


def is_shut_in(
    series: BlockSeries, model: PipelineModel, zones: list[Zone], is_calibrated: bool = False
) -> list[Bools]:
    """Flag, for each zone, the blocks in which it rests and nothing holds its pressure.

    Meters that no baseline has calibrated may read far from zero at rest.
    """
    network, part, node = model.network, model.part_of_node, model.sensors.node
    heads_m, head_part = model.heads_m(series.value), part[node[model.heads]]
    is_gauge = np.isin(model.heads, model.gauges)
    meters = np.r_[model.real_meters, model.sensors.measuring("line_flow")]
    speed_m_s = np.abs(series.value[:, meters]) / model.density_kg_m3 / network.area_m2.min()
    slowest_m_s = model.slowest_kg_s / model.density_kg_m3 / network.area_m2.min()
    all_still = (speed_m_s <= slowest_m_s).all(axis=1) & bool(len(meters))
    all_still &= model.boundary.is_fully_measured

    def rests(own: int) -> Bools:
        speeds = speed_m_s[:, part[node[meters]] == own]
        is_level, is_known = _level(series, model, model.gauges[part[node[model.gauges]] == own])
        is_still = (speeds <= slowest_m_s).all(axis=1) & bool(speeds.shape[1])
        is_slow = ~(speeds > (slowest_m_s if is_calibrated else _METER_ZERO_M_S)).any(axis=1)
        # Two meters at rest outweigh the heads, which also rest on the drawn elevations.
        is_still &= is_level | ~is_known | (speeds.shape[1] > 1)
        # Meters that agree show a flow, however slow.
        ends = meters[part[node[meters]] == own]
        signed_kg_s = series.value[:, ends] * model.sensors.inward[ends]
        through_kg_s = 0.5 * np.abs(signed_kg_s).sum(axis=1)
        is_flowing = np.abs(signed_kg_s.sum(axis=1)) < _AGREE_WITHIN * through_kg_s
        is_flowing &= through_kg_s > 0.3 * model.slowest_kg_s
        is_flowing = uniform_filter1d(is_flowing * 1.0, _AGREE_BLOCKS, mode="nearest") > 0.9
        return np.asarray((all_still | is_still | (is_level & is_known & is_slow)) & ~is_flowing)

    resting = {own: rests(own) for own in np.unique(part).tolist()}
    states = {s.device: n for n, s in model.site.sensors.items() if s.device}
    found = []
    for zone in zones:
        own = part[node[zone.gauges[0]]]
        is_shut = resting[own].copy()
        head_m = np.fmax.reduce(heads_m[:, is_gauge & (head_part == own)], axis=1)
        for stated_m in heads_m[:, ~is_gauge & (head_part == own)].T:
            is_shut &= ~(np.abs(head_m - stated_m) < _SHUT_FROM_M)
        for device in network.devices.tolist() if is_shut.any() else ():
            sides, name = (
                part[[network.start[device], network.end[device]]],
                model.pipe_name(device),
            )
            if (sides == own).sum() != 1:
                continue
            beyond_m = heads_m[:, head_part == (other := int(sides.sum() - own))]
            is_apart = (head_m + _SHUT_FROM_M < beyond_m.T).all(axis=0)
            is_apart |= (head_m - _SHUT_FROM_M > beyond_m.T).all(axis=0)
            is_apart &= bool(beyond_m.shape[1]) and name in model.site.valves
            if name in states:
                is_apart = series.value[:, model.sensors.name.index(states[name])] == 0
            is_held = other not in {part[node[z.gauges[0]]] for z in zones} and beyond_m.shape[1]
            is_shut &= is_apart | (resting[other] & (not is_held))
        found.append(is_shut)
    return found


def stands_shut_in(model: PipelineModel, blocks: pl.DataFrame, period: Period) -> bool:
    """Whether the whole site is shut in under pressure all through a period."""
    if not is_whole_site(zones := zones_of(model), model):
        return False
    inside = pl.col("time").is_between(period.start, period.end, "left")
    series = build_series(blocks.filter(inside), model)
    is_trapped = ~(series.value[:, model.gauges] <= TRAPPED_ABOVE_M * model.pa_per_m).any(axis=1)
    is_shut = np.all([is_trapped, *is_shut_in(series, model, zones)], axis=0)
    return bool(is_shut.sum() > _RESTING_SHARE * len(series))


def _level(series: BlockSeries, model: PipelineModel, gauges: Ints) -> tuple[Bools, Bools]:
    """Flag the blocks in which the gauges' heads are level, and those in which that is known."""
    network, nodes = model.network, model.sensors.node[gauges]
    if len(set(nodes)) < 2:
        return np.zeros(len(series), bool), np.zeros(len(series), bool)
    pressure_m, elevation_m = series.value[:, gauges] / model.pa_per_m, network.elevation_m[nodes]
    travel_s = shortest_paths(network, network.length_m / network.wave_speed_m_s, nodes[0])[nodes]
    heads_m = pressure_m + elevation_m
    if len(series) and (ringing := round(4 * travel_s.max() / series.duration_s[0])) > 1:
        is_whole = np.isfinite(heads_m).all(axis=1)
        heads_m[is_whole] = uniform_filter1d(heads_m[is_whole], ringing, axis=0, mode="nearest")
    loss_m = network.head_losses(_LEVEL_BELOW_M_S * network.area_m2[None])[0, 0]
    allowed_m = shortest_paths(network, loss_m, nodes[0])[nodes].max() + _GAUGE_ERROR_M
    allowed_m += _DENSITY_ERROR * np.ptp(elevation_m)
    allowed_m += _GAUGE_ERROR_SHARE * np.fmax.reduce(np.abs(pressure_m), axis=1)
    fall_m = np.fmax.reduce(heads_m, axis=1) - np.fmin.reduce(heads_m, axis=1)
    read_at = np.isfinite(heads_m) @ (nodes[:, None] == np.unique(nodes))
    is_level = fall_m < allowed_m
    for rows in runs(~is_level):  # a large draw-off tilts the heads while it runs
        if rows[0] > 0 and rows[-1] + 1 < len(series):
            tilted_s = series.start_s[rows[-1] + 1] - series.end_s[rows[0] - 1]
            is_level[rows] = tilted_s < _TILTED_S + 2 * travel_s.max()
    return is_level, read_at.sum(axis=1) > 1
