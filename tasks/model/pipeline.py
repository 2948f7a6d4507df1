"""The model of a site: its network, fluid, sensors and boundary flows, as arrays."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from leakflow.schemas.site import Site
from leakflow.tasks.hydraulics.elevation import ElevationProfile
from leakflow.tasks.hydraulics.fluids import Fluid
from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2
from leakflow.tasks.hydraulics.links import Pump
from leakflow.tasks.hydraulics.network import (
    CutNetwork,
    Network,
    Place,
    cut_into_cells,
    parts_of,
)
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.hydraulics.tree import hang_from
from leakflow.tasks.model.boundary.whole import Boundary, boundary_rows, find_boundary
from leakflow.tasks.model.pipe_runs import PipeRun, single_pipes, site_of_runs
from leakflow.tasks.model.sensors import Sensors, build_sensors, fluid_of
from leakflow.tasks.model.site_network import build_network, distinct_devices, storage_shares_m2
from leakflow.tasks.model.timeline import Timeline

# These values are engineering judgement.
_SLOWEST_M_S = 0.05  # lines run at about 1 m/s, and meters are unreliable at a twentieth of that
_UNDRAWN_RISE_M = 3.0  # how far a pipe may rise between the nodes that the site file gives
# A gauge is slack if it usually shows more than this head, and now less than this share of it.
_PRESSURISED_M, _SLACK_SHARE = 5.0, 0.02
# A flow is impossible at this multiple of the highest velocity at which the fluid is pumped. For
# water that is 100 m/s, the speed of a free jet at 50 bar.
_IMPOSSIBLE_SPEED = 10
_CELLS = 16  # the pieces in which the contents are followed; their cost is proportional to this


@dataclass(frozen=True)
class Line:
    """The pipes from the inlet to the outlet."""

    inlet: int
    outlet: int
    path: Ints
    direction: Floats  # along the path: +1 where a pipe is drawn towards the outlet


@dataclass(frozen=True)
class PipelineModel:
    """The network, and what is measured on it.

    Each pipe of `site` and `network` is a run of one or more of the site file's pipes.

    Values [case, sensor] are mass flows in kg/s, the fluid's pseudo-pressures in Pa,
    temperatures in K and densities in kg/m3.
    """

    site: Site
    fluid: Fluid
    network: Network
    sensors: Sensors
    pumps: dict[int, Pump]  # the pumps that feed the site, by the node that each delivers to
    runs: tuple[PipeRun, ...]  # by pipe
    profiles: dict[int, ElevationProfile]  # of the runs with nodes or surveyed points along them
    section: str | None = None  # the section's name, if the model is of one part of a site
    timeline: Timeline = Timeline()  # noqa: RUF009 (it is frozen)

    @cached_property
    def boundary(self) -> Boundary:
        """The flows by which fluid enters and leaves."""
        return find_boundary(self.site, self.sensors, self.network, self.density_kg_m3)

    @property
    def meters(self) -> Ints:
        """Every boundary flow, including those without a meter of their own."""
        return self.boundary.sensors

    @property
    def real_meters(self) -> Ints:
        """The boundary flows that a flow meter reads."""
        return self.boundary.metered

    @cached_property
    def parallel_runs(self) -> Bools:
        """Flag the pairs [sensor, sensor] of different meters that share a node and a direction."""
        node, inward = self.sensors.node, self.sensors.inward
        is_meter = np.isin(np.arange(len(node)), self.real_meters)
        is_alike = (node[:, None] == node) & (inward[:, None] == inward)
        return np.asarray(is_alike & np.outer(is_meter, is_meter) & ~np.eye(len(node), dtype=bool))

    @cached_property
    def checked_meters(self) -> dict[int, int]:
        """By check meter: the meter with which it stands in series."""
        row = self.sensors.name.index
        return {row(name): row(s.checks) for name, s in self.site.sensors.items() if s.checks}

    @cached_property
    def gauges(self) -> Ints:
        """The pressure and level sensors, with the levels first.

        The steady model starts from the first head, and does not need the flow at that node. A
        tank's flow is noisy, so a level is the best start.
        """
        gauges = self.sensors.measuring("pressure")
        return gauges[np.argsort(~np.isin(gauges, self.boundary.level_gauges), kind="stable")]

    @cached_property
    def is_gauge(self) -> Bools:
        """By sensor: whether it is one of the `gauges`."""
        return np.isin(np.arange(len(self.sensors)), self.gauges)

    @cached_property
    def pipe_gauges(self) -> Ints:
        """The `gauges` that do not give a tank's level."""
        return np.setdiff1d(self.gauges, self.boundary.level_gauges)

    @cached_property
    def device_losses(self) -> Ints:
        """By device: the row of the sensor table that holds its head loss beyond its curve."""
        return self.sensors.measuring("device_loss")

    @cached_property
    def instruments(self) -> Ints:
        """The sensors that have readings."""
        others = self.sensors.measuring("line_flow", "check_flow", "speed")
        return np.concatenate([self.real_meters, self.gauges, self.probes, others])

    @property
    def is_scheme(self) -> bool:
        """Whether the site has a pump or valve, or a boundary flow without a meter."""
        return bool(len(self.device_losses)) or not self.boundary.is_fully_metered

    @cached_property
    def probes(self) -> Ints:
        """The thermometers and densitometers."""
        return self.sensors.measuring("temperature", "density")

    @cached_property
    def drawn_network(self) -> Network:
        """The network with its true heights, which a gas's steady model leaves out."""
        elevation_m = np.array([node.elevation_m for node in self.site.nodes.values()], float)
        return replace(self.network, elevation_m=elevation_m, profiles=self.profiles)

    @cached_property
    def drawn_cells(self) -> CutNetwork:
        """`drawn_network`, cut into the short pieces in which the contents are followed."""
        return cut_into_cells(self.drawn_network, _CELLS)

    @cached_property
    def stated_heads(self) -> Ints:
        """The heads that the site file gives."""
        return self.sensors.measuring("stated_head")

    @cached_property
    def heads(self) -> Ints:
        """The sensors that give a head: the gauges, then the stated heads."""
        return np.concatenate([self.gauges, self.stated_heads])

    @cached_property
    def head_zones(self) -> Ints:
        """By head: the number of its zone. Devices with an unknown head loss divide the zones.

        Only the difference between two heads in one zone shows the pipes' head loss.
        """
        network = self.network
        joins = np.ones(network.pipe_count, bool)
        joins[network.devices] = network.device_curves.any(axis=1)
        return parts_of(network, joins)[self.sensors.node[self.heads]]

    @cached_property
    def part_of_node(self) -> Ints:
        """By node: the number of the part of the site, between pumps and valves, that holds it."""
        network = self.network
        return parts_of(network, ~np.isin(np.arange(network.pipe_count), network.devices))

    @cached_property
    def line(self) -> Line | None:
        """The site as a line, unless it has branches, loops, devices or draws along the way."""
        if self.is_scheme:
            return None
        nodes = self.sensors.node[self.meters][np.argsort(-self.boundary.inward)]
        tree = hang_from(self.network, int(nodes[0])) if len(set(nodes)) == 2 else None
        outlet = next((int(node) for node in nodes if node != nodes[0]), 0)
        if tree is None or len(path := tree.path_to(outlet)) < self.network.pipe_count:
            return None
        return Line(int(nodes[0]), outlet, path, tree.direction[path])

    @cached_property
    def flows(self) -> Ints:
        """The boundary flows, and then the shifts of flow between nodes."""
        return np.concatenate([self.meters, self.boundary.shifts])

    @property
    def draw_shares(self) -> Floats:
        """[flow, node]: what 1 kg/s of each of `flows` takes from each node."""
        return self.boundary.draw_shares

    @property
    def inlet(self) -> int:
        """The node of the first inflow meter; without meters, the first node."""
        if not len(self.meters):
            return 0
        return int(self.sensors.node[self.meters[self.boundary.inward.argmax()]])

    @cached_property
    def packing_kg_pa(self) -> Floats:
        """By head: the mass that the pipes take up when that head rises by one pascal."""
        return storage_shares_m2(self.network, self.sensors.node[self.heads]) / GRAVITY_M_S2

    @property
    def density_kg_m3(self) -> float:
        """The fluid's density, at its reference pressure."""
        return self.fluid.density_kg_m3

    @property
    def pa_per_m(self) -> float:
        """The pressure of a metre of head."""
        return self.density_kg_m3 * GRAVITY_M_S2

    @property
    def slack_head_m(self) -> float:
        """The standard error of a head where the pipes are not full.

        The liquid's surface may then stand anywhere up to the highest summit.
        """
        return float(np.hypot(self.network.relief_m / 2, _UNDRAWN_RISE_M))

    @cached_property
    def slowest_kg_s(self) -> float:
        """The flow below which the site is at rest."""
        return _SLOWEST_M_S * self.density_kg_m3 * float(self.network.area_m2.min())

    @cached_property
    def most_flow_kg_s(self) -> float:
        """The flow that the widest pipe could not carry, even into a full-bore break."""
        fastest_m_s = _IMPOSSIBLE_SPEED * self.fluid.priors.fastest_m_s
        return fastest_m_s * self.density_kg_m3 * float(self.network.area_m2.max())

    @property
    def can_locate(self) -> bool:
        """Whether the heads show the head loss along any pipe."""
        return bool(self.shows_head_loss(np.ones((1, len(self.heads)), bool))[0])

    def shows_head_loss(self, is_known: Bools) -> Bools:
        """Flag the cases [case, head] in which heads at two nodes of one zone are known."""
        nodes, first, node = np.unique(self.sensors.node[self.heads], True, True)
        at_nodes = is_known @ (node[:, None] == np.arange(len(nodes)))
        zones = self.head_zones[first]
        return np.asarray((at_nodes.astype(int) @ (zones[:, None] == zones) >= 2).any(axis=1))

    @property
    def packing_share(self) -> Floats:
        """By head: its share of the network's storage."""
        return self.packing_kg_pa / float(self.packing_kg_pa.sum() or 1.0)

    def is_resting(self, readings: Floats) -> Bools:
        """Flag the cases of readings [case, sensor] in which nothing flows in or out."""
        return ~self.boundary.shows_flow(readings, self.slowest_kg_s)

    def is_slack(self, readings: Floats, usual: Floats) -> Bools:
        """Flag the gauges [case, sensor] that show no pressure, though they usually show some."""
        gauge_m, usual_m = (self.fluid.gauge_pa(v) / self.pa_per_m for v in (readings, usual))
        return self.is_gauge & (usual_m > _PRESSURISED_M) & (gauge_m < _SLACK_SHARE * usual_m)

    def head_loss_share(self, readings: Floats, usual: Floats) -> Floats:
        """Return each case's head loss as a share of the usual, or NaN if the heads do not show it.

        The share is negative if the heads fall against the usual direction of the flow.
        """
        heads_m = self.heads_m(np.vstack([usual, readings]))
        is_read = np.isfinite(heads_m).mean(axis=0) > 0.5
        heads_m, zones = heads_m[:, is_read], self.head_zones[is_read]
        same_zone = zones[:, None] == zones
        heads_m = heads_m - heads_m @ (same_zone / same_zone.sum(axis=0))
        return np.asarray(heads_m[1:] @ heads_m[0] / (heads_m[0] @ heads_m[0] or np.nan))

    def droop_m(self, readings: Floats) -> tuple[Floats, Floats]:
        """Return each feeding pump's head less its shut-off head, and the slope of that by flow.

        Both are [case, head], and are zero for the heads that are not a pump's.
        """
        droop_m, slope = np.zeros((2, len(readings), len(self.heads)))
        for node, pump in self.pumps.items():
            loss_m, by_flow = pump.head_loss(-self.draws_m3_s(np.nan_to_num(readings))[:, node])
            own = np.isin(self.heads, self.stated_heads) & (self.sensors.node[self.heads] == node)
            droop_m[:, own], slope[:, own] = -(loss_m + pump.shut_off_m)[:, None], -by_flow[:, None]
        return droop_m, slope

    def heads_m(self, readings: Floats, droop_scale: float = 1.0) -> Floats:
        """Return the piezometric heads in readings [case, sensor]."""
        elevation_m = self.network.elevation_m[self.sensors.node[self.heads]]
        pressure_m = readings[:, self.heads] / self.pa_per_m
        return pressure_m + elevation_m + droop_scale * self.droop_m(readings)[0]

    def draws_m3_s(self, readings: Floats) -> Floats:
        """Return the metered flow out of each node, for readings [case, sensor]."""
        # A matrix product would spread an unknown flow (NaN) to every node, so sum by node.
        draws = np.zeros((len(readings), self.network.node_count))
        for flow, shares in zip(self.flows, self.draw_shares, strict=True):
            at = np.flatnonzero(shares)
            draws[:, at] += readings[:, flow, None] * shares[at]
        return draws / self.density_kg_m3

    def device_losses_m(self, readings: Floats) -> Floats:
        """Return each device's head loss beyond its curve, for readings [case, sensor]."""
        return readings[:, self.device_losses] / self.pa_per_m

    @cached_property
    def run_of_pipe(self) -> dict[str, int]:
        """By the name of each drawn pipe: the index of its run."""
        return {name: index for index, run in enumerate(self.runs) for name in run.pipes}

    def pipe_name(self, pipe: int) -> str:
        """Return the site file's name for a device, or the first and last pipes of a run."""
        if pipe >= len(self.runs):
            return [*distinct_devices(self.site)][pipe - len(self.runs)]
        first, last = self.runs[pipe].pipes[0], self.runs[pipe].pipes[-1]
        return first if first == last else f"{first} to {last}"

    def drawn_position(self, place: Place) -> tuple[str, float]:
        """Return the drawn pipe at a place, and the distance [m] from that pipe's `from` node."""
        if place.pipe >= len(self.runs):
            return self.pipe_name(place.pipe), 0.0
        run = self.runs[place.pipe]
        index = run.index_at(distance_m := place.fraction * run.length_m)
        return run.pipes[index], max(run.position_m(index, distance_m), 0.0)

    def position_m(self, place: Place) -> float:
        """Return a place's distance from the `from` node of the drawn pipe that it lies on."""
        return self.drawn_position(place)[1]

    def place_at(self, pipe: str, position_m: float) -> Place:
        """Return a position on a drawn pipe as a place. A position beyond an end moves to it."""
        run = self.runs[index := self.run_of_pipe[pipe]]
        begin_m, end_m = run.edges_m[run.pipes.index(pipe) :][:2]
        distance_m = min(max(run.distance_m(pipe, position_m), begin_m), end_m)
        return Place(index, float(distance_m / run.length_m))


def build_model(
    site: Site, section: str | None = None, runs: list[PipeRun] | None = None
) -> PipelineModel:
    """Return the site's model, with each of the `runs` as one pipe; by default as drawn."""
    runs = runs or single_pipes(site)
    profiles = {
        index: ElevationProfile.through(*points)
        for index, run in enumerate(runs)
        if len((points := run.elevations(site))[0]) > 2
    }
    site = site_of_runs(site, runs) if len(runs) < len(site.pipes) else site
    fluid, pumps, stated_m = fluid_of(site), {}, {}
    for index, (name, node) in enumerate(site.nodes.items()):
        if node.pump_curve:
            pumps[index] = Pump.through(node.pump_curve.flow_m3_s, node.pump_curve.head_m)
        if (head_m := pumps[index].shut_off_m if node.pump_curve else node.head_m) is not None:
            stated_m[name] = head_m - node.elevation_m
    for valve in site.valves.values():
        if valve.setting_m is not None:
            stated_m.setdefault(valve.to_node, valve.setting_m)
    stated_pa = {name: head_m * fluid.per_unit("head") for name, head_m in stated_m.items()}
    sensors = build_sensors(site, stated_pa, [*distinct_devices(site)], boundary_rows(site))
    network = build_network(site, profiles)
    return PipelineModel(site, fluid, network, sensors, pumps, (*runs,), profiles, section)
