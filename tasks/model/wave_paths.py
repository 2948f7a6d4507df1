"""The time that a pressure wave takes to reach each gauge, and the share of it that arrives.

A front takes the quickest path. At a junction, the share that passes on from pipe i is

    2 Y_i / (sum of Y over the junction's pipes),    with the admittance Y = A / a

for a pipe's area A and wave speed a. Friction lowers a small front as exp(-k t), with

    k = (g A / 2 L) * d(head loss) / d(flow)

in a pipe of length L. Both follow from the linearised water-hammer equations (Wylie and Streeter,
Fluid Transients in Systems).
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from leakflow.schemas.site import Site
from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2
from leakflow.tasks.hydraulics.network import Place, shortest_paths
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.sensors import fluid_of
from leakflow.tasks.model.site_network import build_network

# The values in this file are engineering judgement.
# A wave travels about a kilometre in a second, so slower readings would place a leak too roughly.
SLOWEST_INTERVAL_S = 1.0
# With this many readings in the travel between two gauges, an error of one reading moves a leak by
# 2% of their distance.
_READINGS_IN_TRAVEL = 25
# A node that reflects less than this share of a front is treated as plain pipe.
_LEAST_REFLECTION = 0.02
_BESIDE_S = 0.01  # a node within this travel time, about 10 m of pipe, is at the same station
_SPEEDS_M_S = np.geomspace(0.01, 10, 61)  # the grid on which a head loss is turned into a flow


def needed_interval_s(travel_s: float) -> float:
    """Return the longest time between readings at which fronts can be timed."""
    return min(SLOWEST_INTERVAL_S, travel_s / _READINGS_IN_TRAVEL)


def travel_to_next_gauge_s(site: Site, sensor: str) -> float | None:
    """Return a wave's time to the nearest gauge elsewhere; None if waves are not timed here."""
    own = site.sensors[sensor]
    others = {s.node for s in site.sensors.values() if s.measures == "pressure"} - {own.node}
    if own.measures != "pressure" or not fluid_of(site).is_stiff:
        return None
    nodes, network = list(site.nodes), build_network(site)
    travel_s = shortest_paths(network, network.travel_s, nodes.index(own.node))
    beside = {n for d in site.devices.values() for n in (d.from_node, d.to_node)}
    beside = {n for n in beside if travel_s[nodes.index(n)] < _BESIDE_S}
    return min((float(travel_s[nodes.index(node)]) for node in others - beside), default=None)


@dataclass(frozen=True)
class Paths:
    """The quickest paths from each gauge, at the drawn wave speeds. A gauge is a sensor number."""

    model: PipelineModel

    @cached_property
    def pipe_s(self) -> Floats:
        """By pipe: the time from one end to the other."""
        return self.model.network.travel_s

    @cached_property
    def node_s(self) -> dict[int, Floats]:
        """By gauge: the time to each node."""
        network, nodes = self.model.network, self.model.sensors.node
        return {
            g: shortest_paths(network, self.pipe_s, nodes[g]) for g in self.model.gauges.tolist()
        }

    @cached_property
    def is_source(self) -> Bools:
        """By node: whether an operation can start a wave there, or in a branch without a gauge."""
        model, network = self.model, self.model.network
        is_between = np.zeros(network.pipe_count, bool)
        for gauge in self.node_s:
            for other in self.node_s:
                is_between[self.pipes_to(gauge, self.model.sensors.node[other])] = True
        is_between[network.devices] = False
        meeting = np.abs(network.incidence())
        is_source = (meeting[~is_between].any(axis=0)) | (meeting.sum(axis=0) == 1)
        is_source[model.sensors.node[model.stated_heads]] = True
        return np.asarray(is_source | model.draw_shares.any(axis=0))

    @cached_property
    def reflects(self) -> Bools:
        """By node: whether a junction or a change of bore sends part of a wave back."""
        network = self.model.network
        meeting = np.abs(network.incidence()) * (network.area_m2 / network.wave_speed_m_s)[:, None]
        is_inner = (meeting > 0).sum(axis=0) > 1
        shares = np.where(meeting > 0, 2 * meeting / meeting.sum(axis=0), 1.0)
        return np.asarray(is_inner & (np.abs(shares - 1).max(axis=0) > _LEAST_REFLECTION))

    def between_s(self, gauge: int, other: int) -> float:
        """Return the time from one gauge to another."""
        return float(self.node_s[gauge][self.model.sensors.node[other]])

    def via_ends_s(self, gauge: int, place: Place) -> Floats:
        """Return the two times from a place to a gauge: by the pipe's start, and by its end."""
        network, (pipe, fraction) = self.model.network, place
        ends_s = self.node_s[gauge][[network.start[pipe], network.end[pipe]]]
        return np.asarray(ends_s + self.pipe_s[pipe] * np.array([fraction, 1 - fraction]))

    def place_s(self, gauge: int, place: Place) -> float:
        """Return the time from a place to a gauge."""
        return float(self.via_ends_s(gauge, place).min())

    def pipes_to(self, gauge: int, node: int) -> Ints:
        """Return the pipes from a node to a gauge, in order."""
        network, time_s, pipes = self.model.network, self.node_s[gauge], []
        while time_s[node] > 0:
            meeting = np.flatnonzero((network.start == node) | (network.end == node))
            far = (network.start + network.end)[meeting] - node
            way = int((time_s[far] + self.pipe_s[meeting]).argmin())
            pipes.append(meeting[way])
            node = far[way]
        return np.array(pipes, np.int64)

    def passed_share(self, pipes: Ints) -> float:
        """Return the share of a front that the junctions between these pipes pass on."""
        network, share = self.model.network, 1.0
        admittance = network.area_m2 / network.wave_speed_m_s
        for pipe, following in pairwise(pipes):
            node = network.start[pipe]
            if node not in (network.start[following], network.end[following]):
                node = network.end[pipe]
            meeting = (network.start == node) | (network.end == node)
            share *= 2 * admittance[pipe] / admittance[meeting].sum()
        return float(share)

    def arriving_share(self, gauge: int, place: Place, damping_1_s: float) -> float:
        """Return the share of a front's height that is left between a place and a gauge."""
        network, via_s = self.model.network, self.via_ends_s(gauge, place)
        node = (network.start, network.end)[int(via_s.argmin())][place.pipe]
        share = self.passed_share(np.r_[place.pipe, self.pipes_to(gauge, node)])
        return float(share * np.exp(-damping_1_s * via_s.min()))

    def damping_1_s(self, levels_pa: dict[int, float]) -> float:
        """Return friction's decay rate k, at the flow that these gauges' pressures imply."""
        model, network = self.model, self.model.network
        heads_m = {
            gauge: level_pa / model.pa_per_m + network.elevation_m[model.sensors.node[gauge]]
            for gauge, level_pa in levels_pa.items()
        }
        high, low = max(heads_m, key=heads_m.__getitem__), min(heads_m, key=heads_m.__getitem__)
        pipes = np.setdiff1d(self.pipes_to(high, model.sensors.node[low]), network.devices)
        if not len(pipes):
            return 0.0
        flow_m3_s = np.outer(
            _SPEEDS_M_S * network.area_m2[pipes].min(), np.ones(network.pipe_count)
        )
        loss_m, slope, _ = network.head_losses(flow_m3_s)[:, :, pipes]
        decay = slope @ (0.5 * GRAVITY_M_S2 * network.area_m2 / network.wave_speed_m_s)[pipes]
        fall_m = heads_m[high] - heads_m[low]
        return float(np.interp(fall_m, loss_m.sum(axis=1), decay) / self.pipe_s[pipes].sum())
