"""A site as arrays: its network, fluid, sensors and sections."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import laplacian

from leakflow.schemas.site import Site
from leakflow.tasks.estimation.sensors import Sensors, build_sensors, fluid_of
from leakflow.tasks.hydraulics.fluids import Fluid
from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2
from leakflow.tasks.hydraulics.links import Pump
from leakflow.tasks.hydraulics.network import CutNetwork, Network, Place, cut_into_cells
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints

_SLOWEST_M_S = 0.05
_UNDRAWN_RISE_M = 3.0
_CELLS = 16


@dataclass(frozen=True)
class Section:
    """Pipes between flow meters, which have a mass balance of their own."""

    pipes: Ints
    meters: Ints
    inward: Floats  # by meter: +1 if it counts flow into the section, -1 if out of it

    def net_inflow_kg_s(self, values: Floats) -> Floats:
        """Return what enters less what leaves, for values [case, sensor]."""
        return values[:, self.meters] @ self.inward


@dataclass(frozen=True)
class PipelineModel:
    """The network as drawn, and what is measured on it.

    Values [case, sensor] are mass flows in kg/s, the fluid's pseudo-pressures in Pa,
    temperatures in K and densities in kg/m3.
    """

    site: Site
    fluid: Fluid
    network: Network
    sensors: Sensors
    pumps: dict[int, Pump]  # by the node that each delivers to

    @cached_property
    def meters(self) -> Ints:
        return self.sensors.measuring("flow")

    @cached_property
    def gauges(self) -> Ints:
        return self.sensors.measuring("pressure")

    @cached_property
    def instruments(self) -> Ints:
        """The sensors that have readings."""
        return self.sensors.measuring("flow", "pressure", "temperature", "density")

    @cached_property
    def probes(self) -> Ints:
        """The sensors that say what the pipes hold."""
        return self.sensors.measuring("temperature", "density")

    @cached_property
    def drawn_network(self) -> Network:
        """The network with its true heights, which a gas's steady model leaves out."""
        elevation_m = np.array([node.elevation_m for node in self.site.nodes.values()], float)
        return replace(self.network, elevation_m=elevation_m)

    @cached_property
    def drawn_cells(self) -> CutNetwork:
        """The same in the short pieces by which its contents are followed."""
        return cut_into_cells(self.drawn_network, _CELLS)

    @cached_property
    def stated_heads(self) -> Ints:
        """The heads that the site file gives."""
        return self.sensors.measuring("stated_head")

    @cached_property
    def heads(self) -> Ints:
        """The sensors that give a head: the gauges, then the stated heads."""
        return self.sensors.measuring("pressure", "stated_head")

    @cached_property
    def boundary(self) -> Section:
        """The whole site, between the meters through which fluid enters and leaves it."""
        pipes = np.arange(self.network.pipe_count)
        return Section(pipes, self.meters, self.sensors.inward[self.meters])

    @property
    def sections(self) -> tuple[Section, ...]:
        """Its smallest metered parts. Meters stand only at its boundary, so there is one."""
        return (self.boundary,)

    @property
    def inlet(self) -> int:
        """The node of the first inflow meter."""
        return int(self.sensors.node[self.meters[self.boundary.inward.argmax()]])

    @cached_property
    def packing_kg_pa(self) -> Floats:
        """By head: the mass that the network takes up as its pressure rises."""
        return _storage_shares_m2(self.network, self.sensors.node[self.heads]) / GRAVITY_M_S2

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
        """How far a head may be out where the pipes are not full: they may drain to any summit."""
        return float(np.hypot(np.ptp(self.network.elevation_m) / 2, _UNDRAWN_RISE_M))

    @property
    def slowest_kg_s(self) -> float:
        """The flow below which the site is at rest."""
        return _SLOWEST_M_S * self.density_kg_m3 * float(self.network.area_m2.min())

    @property
    def can_locate(self) -> bool:
        """Whether some head loss is known, which takes heads at two nodes."""
        return len(set(self.sensors.node[self.heads])) >= 2

    @property
    def packing_share(self) -> Floats:
        """The share of the network's storage about each head."""
        return self.packing_kg_pa / float(self.packing_kg_pa.sum() or 1.0)

    def is_resting(self, readings: Floats) -> Bools:
        """Flag the cases of readings [case, sensor] in which no meter shows a flow."""
        return np.asarray(~(np.abs(readings[:, self.meters]) > self.slowest_kg_s).any(axis=1))

    def droop_m(self, readings: Floats) -> tuple[Floats, Floats]:
        """Return the pumps' heads less their shut-off heads [case, head], and the slope by flow."""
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
        draws, sensors = np.zeros((len(readings), self.network.node_count)), self.sensors
        for meter in self.meters:
            draws[:, sensors.node[meter]] -= sensors.inward[meter] * readings[:, meter]
        return draws / self.density_kg_m3

    def pipe_name(self, pipe: int) -> str:
        """Return the site file's name for a pipe."""
        return list(self.site.pipes)[pipe]

    def position_m(self, place: Place) -> float:
        """Return a place's distance from its pipe's `from` node."""
        return float(place.fraction * self.network.length_m[place.pipe])

    def place_at(self, pipe: str, position_m: float) -> Place:
        """Return a position as a place; the pipe's end, if it has since been shortened."""
        pipes = self.site.pipes
        return Place(list(pipes).index(pipe), min(position_m / pipes[pipe].length_m, 1.0))


def build_network(site: Site) -> Network:
    """Return the site's network as drawn."""
    index = {name: i for i, name in enumerate(site.nodes)}
    pipes, fluid = site.pipes.values(), fluid_of(site)
    network = Network(
        elevation_m=np.array([node.elevation_m for node in site.nodes.values()], float),
        start=np.array([index[pipe.from_node] for pipe in pipes], np.int64),
        end=np.array([index[pipe.to_node] for pipe in pipes], np.int64),
        length_m=np.array([pipe.length_m for pipe in pipes], float),
        diameter_m=np.array([pipe.diameter_m for pipe in pipes], float),
        roughness_m=np.array([pipe.roughness_m for pipe in pipes], float),
        wave_speed_m_s=np.array([pipe.wave_speed_m_s for pipe in pipes], float),
        friction_scale=np.ones(len(pipes)),
        viscosity_m2_s=fluid.kinematic_viscosity_m2_s,
    )
    return fluid.network(network)


def build_model(site: Site) -> PipelineModel:
    """Return the site as arrays."""
    fluid, pumps, stated_pa = fluid_of(site), {}, {}
    for index, (name, node) in enumerate(site.nodes.items()):
        if node.pump_curve:
            pumps[index] = Pump.through(node.pump_curve.flow_m3_s, node.pump_curve.head_m)
        if (head_m := pumps[index].shut_off_m if node.pump_curve else node.head_m) is not None:
            stated_pa[name] = (head_m - node.elevation_m) * fluid.per_unit("head")
    return PipelineModel(site, fluid, build_network(site), build_sensors(site, stated_pa), pumps)


def _storage_shares_m2(network: Network, head_node: Ints) -> Floats:
    """Split the network's storage among the known heads, interpolating between them."""
    if not len(head_node):
        return np.zeros(0)
    size, ends = network.node_count, (network.start, network.end)
    conductance = network.diameter_m**5 / network.length_m
    links = coo_array((conductance / conductance.max(), ends), (size, size))
    matrix = laplacian((links + links.T).toarray())
    pins = np.zeros((size, len(head_node)))
    pins[head_node, np.arange(len(head_node))] = 1e6
    shape = np.linalg.solve(matrix + np.diag(pins.sum(axis=1)), pins)
    shares: Floats = 0.5 * network.storage_m2 @ (shape[network.start] + shape[network.end])
    return shares
