"""Cut a site into zones at its pumps and valves, and tell when each zone is shut in.

A zone is shut in when it rests and nothing holds its pressure. It rests if its meters read zero, or
if its heads are level. The heads count as level if

    highest head - lowest head < friction loss at a slow flow + the errors of the heads

Its pressure is held if a stated head is near its own, or if a neighbouring zone flows or is held
and the valve between them may be open.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.ndimage import minimum_filter1d, uniform_filter1d

from leakflow.schemas.notes import Note, note
from leakflow.schemas.site import Period
from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2
from leakflow.tasks.hydraulics.network import shortest_paths
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries, build_series, runs

# The values in this file are engineering judgement.
# Two heads that differ by this much are not joined. An open valve, or the pipework of a tank farm,
# loses less.
SEPARATE_HEADS_M = 10.0
# The most that an uncalibrated meter reads at rest: a tenth of a usual pumping speed.
_METER_ZERO_M_S = 0.2
# The "slow flow" of the test for level heads. Lines are seldom pumped as slowly as this.
_SLOW_M_S = 0.35
# The errors of a head: a fixed one for the gauge's zero and its drawn elevation, a share of the
# reading for its span, and a share of the difference in elevation for the liquid's density.
_GAUGE_ERROR_M, _GAUGE_ERROR_SHARE, _DENSITY_ERROR = 2.0, 0.01, 0.05
# Meters show a real flow if they agree within this share for this many blocks on end. Errors of
# their zeros are unlikely to agree so well.
_AGREE_WITHIN, _AGREE_BLOCKS = 0.1, 5
_AGREE_ABOVE = 0.3  # of `slowest_kg_s`; below that, two zero errors might agree by chance
# A large draw-off tilts the heads while it runs, and a gauge may miss a few readings. A break in
# the level heads that is shorter than this, plus a wave's round trip, is no pumping run.
_LONGEST_BREAK_S = 200.0
# A period is spent shut in if this share of its blocks is. The rest allows for stray readings.
_RESTING_SHARE = 0.97


@dataclass(frozen=True)
class Zone:
    """Pipes with no pump or valve between them, which have a gauge and no tank or customers."""

    number: int
    name: str | None  # None if the zone is the whole site
    gauges: Ints
    weights: Floats  # of the gauges in the mean pressure
    meters: Ints
    kg_per_pa: float  # V / a^2: the mass that leaves for each pascal of a fall
    travel_s: float  # of a wave from the first gauge to the farthest node, as drawn


def zones_of(model: PipelineModel) -> list[Zone]:
    """Return the zones whose pressure can be trapped and read."""
    network, part_of_node, zones = model.network, model.part_of_node, list[Zone]()
    gauge_nodes, meters = model.sensors.node[model.gauges], _meters(model)
    for part in np.unique(part_of_node[gauge_nodes]) if model.fluid.is_stiff else ():
        is_inside = part_of_node == part
        links = np.flatnonzero(is_inside[network.start] & is_inside[network.end])
        pipes = np.setdiff1d(links, network.devices)
        if model.boundary.is_open[is_inside].any() or not len(pipes):
            continue
        is_own = is_inside[gauge_nodes]
        weights = model.packing_kg_pa[: len(model.gauges)][is_own]
        names = dict.fromkeys([model.runs[pipes[0]].pipes[0], model.runs[pipes[-1]].pipes[-1]])
        zones.append(
            Zone(
                len(zones),
                " to ".join(names) if len(network.devices) else None,
                model.gauges[is_own],
                weights / weights.sum(),
                meters[is_inside[model.sensors.node[meters]]],
                kg_per_pa=float(network.storage_m2[pipes].sum() / GRAVITY_M_S2),
                travel_s=float(_travel_s(model, gauge_nodes[is_own][0])[is_inside].max()),
            )
        )
    return zones


def why_never_shut_in(model: PipelineModel) -> Note | None:
    """Return why no fall of a trapped pressure can be read on the site; None if a fall can be."""
    if not (zones := zones_of(model)):
        return note("needs_trapped_zone")
    if not any(len(z.meters) or len({*model.sensors.node[z.gauges]}) > 1 for z in zones):
        return note("needs_sign_of_rest")
    return None


def is_whole_site(zones: list[Zone], model: PipelineModel) -> bool:
    """Whether every pipe lies in one of the zones."""
    stored_kg_pa = model.network.storage_m2[: len(model.site.pipes)].sum() / GRAVITY_M_S2
    return bool(sum(zone.kg_per_pa for zone in zones) > 0.999 * stored_kg_pa)  # to rounding


def is_shut_in(
    series: BlockSeries, model: PipelineModel, zones: list[Zone], is_calibrated: bool = False
) -> list[Bools]:
    """Flag, for each zone, the blocks in which it rests and nothing known holds its pressure.

    `is_calibrated` says that a baseline has calibrated the meters. Otherwise they may read far
    from zero at rest.
    """
    network, part_of_node, node = model.network, model.part_of_node, model.sensors.node
    heads_m, head_part = model.heads_m(series.value), part_of_node[node[model.heads]]
    is_gauge = model.is_gauge[model.heads]
    is_resting = {
        part: _is_resting(series, model, part, is_calibrated)
        for part in np.unique(part_of_node).tolist()
    }
    state_sensors = {s.device: name for name, s in model.site.sensors.items() if s.device}
    zone_parts, flags = [int(part_of_node[node[zone.gauges[0]]]) for zone in zones], []
    for part in zone_parts:
        is_shut = is_resting[part].copy()
        head_m = np.fmax.reduce(heads_m[:, is_gauge & (head_part == part)], axis=1)
        for stated_m in heads_m[:, ~is_gauge & (head_part == part)].T:
            is_shut &= ~(np.abs(head_m - stated_m) < SEPARATE_HEADS_M)
        for device in network.devices.tolist() if is_shut.any() else ():
            sides = part_of_node[[network.start[device], network.end[device]]]
            if (sides == part).sum() != 1:
                continue
            name, neighbour = model.pipe_name(device), int(sides.sum() - part)
            beyond_m = heads_m[:, head_part == neighbour].T
            if name in state_sensors:
                is_closed = series.value[:, model.sensors.name.index(state_sensors[name])] == 0
            else:
                is_closed = (head_m + SEPARATE_HEADS_M < beyond_m).all(axis=0)
                is_closed |= (head_m - SEPARATE_HEADS_M > beyond_m).all(axis=0)
                is_closed &= bool(len(beyond_m)) and name in model.site.valves
            # A neighbour that has a head and is not a zone has a tank, a reservoir or customers.
            is_neighbour_held = neighbour not in zone_parts and len(beyond_m) > 0
            is_shut &= is_closed | (is_resting[neighbour] & (not is_neighbour_held))
        flags.append(is_shut)
    return flags


def stands_shut_in(model: PipelineModel, blocks: pl.DataFrame, period: Period) -> bool:
    """Whether the whole site is shut in all through a period."""
    if not is_whole_site(zones := zones_of(model), model):
        return False
    inside = pl.col("time").is_between(period.start, period.end, "left")
    series = build_series(blocks.filter(inside), model)
    is_shut = np.all(is_shut_in(series, model, zones), axis=0)
    return bool(is_shut.sum() > _RESTING_SHARE * len(series))


def _meters(model: PipelineModel) -> Ints:
    """Return the flow meters at the ends and in the line."""
    return np.asarray(np.r_[model.real_meters, model.sensors.measuring("line_flow")])


def _travel_s(model: PipelineModel, node: int) -> Floats:
    """Return a wave's drawn travel time from a node to every node."""
    network = model.network
    return shortest_paths(network, network.travel_s, node)


def _is_resting(series: BlockSeries, model: PipelineModel, part: int, is_calibrated: bool) -> Bools:
    """Flag the blocks in which nothing flows in one part of the site."""
    is_inside, meters = model.part_of_node[model.sensors.node] == part, _meters(model)
    own = meters[is_inside[meters]]
    flow_kg_s, slowest_kg_s = np.abs(series.value[:, own]), model.slowest_kg_s

    # Meters that agree with each other show a real flow, even a very slow one.
    inflow_kg_s = series.value[:, own] * model.sensors.inward[own]
    through_kg_s = 0.5 * np.abs(inflow_kg_s).sum(axis=1)
    agree = np.abs(inflow_kg_s.sum(axis=1)) < _AGREE_WITHIN * through_kg_s
    agree &= through_kg_s > _AGREE_ABOVE * slowest_kg_s
    is_flowing = np.asarray(minimum_filter1d(agree, _AGREE_BLOCKS, mode="nearest"))
    if is_flowing.all():
        return ~is_flowing

    is_level, is_known = _has_level_heads(series, model, model.gauges[is_inside[model.gauges]])
    is_site_still = (np.abs(series.value[:, meters]) <= slowest_kg_s).all(axis=1)
    is_site_still &= bool(len(meters)) and model.boundary.is_fully_measured
    is_still = (flow_kg_s <= slowest_kg_s).all(axis=1) & bool(len(own))
    # Two meters at zero outweigh heads that are not level, since heads need the drawn elevations.
    is_still &= is_level | ~is_known | (len(own) > 1)
    zero_kg_s = _METER_ZERO_M_S * model.density_kg_m3 * model.network.area_m2.min()
    is_slow = ~(flow_kg_s > (slowest_kg_s if is_calibrated else zero_kg_s)).any(axis=1)
    return np.asarray((is_site_still | is_still | (is_level & is_slow)) & ~is_flowing)


def _has_level_heads(
    series: BlockSeries, model: PipelineModel, gauges: Ints
) -> tuple[Bools, Bools]:
    """Flag the blocks in which the gauges' heads are level, and those in which that is known."""
    network, nodes = model.network, model.sensors.node[gauges]
    if len(set(nodes)) < 2:
        return np.zeros(len(series), bool), np.zeros(len(series), bool)
    pressure_m, elevation_m = series.value[:, gauges] / model.pa_per_m, network.elevation_m[nodes]
    heads_m, travel_s = pressure_m + elevation_m, _travel_s(model, nodes[0])[nodes].max()
    # The heads are averaged over the slowest ringing, 4 L / a in a pipe that is open at one end.
    if len(series) and (period := round(4 * travel_s / series.duration_s[0])) > 1:
        is_read = np.isfinite(heads_m).all(axis=1)
        heads_m[is_read] = uniform_filter1d(heads_m[is_read], period, axis=0, mode="nearest")
    loss_m = network.head_losses(_SLOW_M_S * network.area_m2[None])[0, 0]
    allowed_m = shortest_paths(network, loss_m, nodes[0])[nodes].max() + _GAUGE_ERROR_M
    allowed_m += _DENSITY_ERROR * np.ptp(elevation_m)
    allowed_m += _GAUGE_ERROR_SHARE * np.fmax.reduce(np.abs(pressure_m), axis=1)
    is_known = (np.isfinite(heads_m) @ (nodes[:, None] == np.unique(nodes))).sum(axis=1) > 1
    is_level = np.fmax.reduce(heads_m, axis=1) - np.fmin.reduce(heads_m, axis=1) < allowed_m
    is_level &= is_known
    for rows in runs(~is_level):
        if rows[0] > 0 and rows[-1] + 1 < len(series):
            break_s = series.start_s[rows[-1] + 1] - series.end_s[rows[0] - 1]
            is_level[rows] = break_s < _LONGEST_BREAK_S + 2 * travel_s
    return is_level, is_known | is_level
