"""A site as arrays. Sensors are ordered: flow meters, pressure sensors, then fixed heads."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import laplacian

from leakflow.schemas.site import Gas, Node, Site
from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2
from leakflow.tasks.hydraulics.network import Network, Place
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints

_SLOWEST_M_S = 0.05
_METER_ACCURACY = 0.005
_PRESSURE_ACCURACY = 0.001


@dataclass(frozen=True)
class PipelineModel:
    """The network as drawn, and what is measured on it.

    A head that the site file gives counts as a pressure sensor that never moves. For a pump it
    reads the shut-off pressure, and the curve's droop is added from the metered flow.
    """

    site: Site
    network: Network
    sensor_names: tuple[str, ...]
    sensor_node: Ints
    accuracy: Floats
    meter_sign: Floats  # +1 for an inflow, -1 for an outflow
    fixed_pa: Floats
    droop: Floats  # [2, head]: metres per m3/s delivered, and per its square
    packing_kg_pa: Floats  # mass that the network takes up as each head's pressure rises

    @property
    def density_kg_m3(self) -> float:
        """The fluid's density."""
        return self.site.fluid.density_kg_m3

    @property
    def pa_per_m(self) -> float:
        """The pressure of a metre of head."""
        return self.density_kg_m3 * GRAVITY_M_S2

    @property
    def slowest_kg_s(self) -> float:
        """The flow below which the site is at rest."""
        return _SLOWEST_M_S * self.density_kg_m3 * float(self.network.area_m2.min())

    @property
    def meters(self) -> slice:
        """The flow meters among the sensors."""
        return slice(0, len(self.meter_sign))

    @property
    def heads(self) -> slice:
        """The pressure sensors and fixed heads."""
        return slice(len(self.meter_sign), len(self.sensor_names))

    @property
    def gauges(self) -> slice:
        """The pressure sensors."""
        return slice(len(self.meter_sign), len(self.sensor_names) - len(self.fixed_pa))

    @property
    def head_count(self) -> int:
        """The number of pressure sensors and fixed heads."""
        return len(self.packing_kg_pa)

    @property
    def can_locate(self) -> bool:
        """Whether some head loss is known, which takes heads at two nodes."""
        return len(set(self.sensor_node[self.heads])) >= 2

    @property
    def packing_share(self) -> Floats:
        """The share of the network's storage about each head."""
        return self.packing_kg_pa / float(self.packing_kg_pa.sum() or 1.0)

    @property
    def packing_doubt(self) -> float:
        """The share by which the rate of packing may be off, before calibration."""
        return 0.05 if self.site.is_gas else 0.5

    def is_resting(self, readings: Floats) -> Bools:
        """Flag the cases of readings [case, sensor] in which no meter shows a flow."""
        return np.asarray(~(np.abs(readings[:, self.meters]) > self.slowest_kg_s).any(axis=1))

    def droop_m(self, readings: Floats) -> tuple[Floats, Floats]:
        """Return what the pumps' flows add to each head [case, head], and its slope by flow."""
        delivered = -self.draws_m3_s(np.nan_to_num(readings))[:, self.sensor_node[self.heads]]
        linear, square = self.droop
        return (linear + square * delivered) * delivered, linear + 2 * square * delivered

    def heads_m(self, readings: Floats, droop_scale: float = 1.0) -> Floats:
        """Return the piezometric heads in readings [case, sensor]."""
        elevation_m = self.network.elevation_m[self.sensor_node[self.heads]]
        pressure_m = readings[:, self.heads] / self.pa_per_m
        return pressure_m + elevation_m + droop_scale * self.droop_m(readings)[0]

    def draws_m3_s(self, readings: Floats) -> Floats:
        """Return the metered flow out of each node, for readings [case, sensor]."""
        draws = np.zeros((len(readings), self.network.node_count))
        for meter, sign in enumerate(self.meter_sign):
            draws[:, self.sensor_node[meter]] -= sign * readings[:, meter] / self.density_kg_m3
        return draws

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
    pipes = site.pipes.values()
    network = Network(
        elevation_m=np.array([node.elevation_m for node in site.nodes.values()], float),
        start=np.array([index[pipe.from_node] for pipe in pipes], np.int64),
        end=np.array([index[pipe.to_node] for pipe in pipes], np.int64),
        length_m=np.array([pipe.length_m for pipe in pipes], float),
        diameter_m=np.array([pipe.diameter_m for pipe in pipes], float),
        roughness_m=np.array([pipe.roughness_m for pipe in pipes], float),
        wave_speed_m_s=np.array([pipe.wave_speed_m_s for pipe in pipes], float),
        friction_scale=np.ones(len(pipes)),
        viscosity_m2_s=site.fluid.kinematic_viscosity_m2_s,
    )
    if isinstance(site.fluid, Gas):  # its slopes are the transient model's business
        speed_m_s = np.full(len(pipes), site.fluid.sound_speed_m_s)
        return replace(network, elevation_m=0 * network.elevation_m, wave_speed_m_s=speed_m_s)
    return network


def head_curve(node: Node) -> Floats:
    """Return a, b, c of the head a + b q + c q² at a flow q; two points give a level start."""
    if node.pump_curve is None:
        return np.array([node.head_m, 0.0, 0.0])
    powers = [0, 1, 2] if len(set(node.pump_curve.flow_m3_s)) > 2 else [0, 2]
    curve = node.pump_curve
    return np.asarray(
        np.polynomial.polynomial.polyfit(curve.flow_m3_s, curve.head_m, powers), float
    )


def build_model(site: Site) -> PipelineModel:
    """Return the site as arrays."""
    network, nodes = build_network(site), list(site.nodes)
    sensors = dict(sorted(site.sensors.items(), key=lambda item: not item[1].is_meter))
    given = {name: node for name, node in site.nodes.items() if node.gives_head}
    curves = np.array([head_curve(node) for node in given.values()]).reshape(-1, 3).T
    fixed_m = curves[0] - [node.elevation_m for node in given.values()]
    sensor_node = np.array([nodes.index(n) for n in (*(s.node for s in sensors.values()), *given)])
    meter_sign = [1.0 if s.measures == "inflow" else -1.0 for s in sensors.values() if s.is_meter]
    accuracy = [
        sensor.accuracy or (_METER_ACCURACY if sensor.is_meter else _PRESSURE_ACCURACY)
        for sensor in sensors.values()
    ]
    if site.is_gas:  # its record holds the squares of the pressures
        accuracy[len(meter_sign) :] = [2 * share for share in accuracy[len(meter_sign) :]]
    return PipelineModel(
        site=site,
        network=network,
        sensor_names=(
            *sensors,
            *(f"{name}.{'pump_curve' if n.pump_curve else 'head_m'}" for name, n in given.items()),
        ),
        sensor_node=sensor_node,
        accuracy=np.array(accuracy + [_PRESSURE_ACCURACY] * len(fixed_m)),
        meter_sign=np.array(meter_sign),
        fixed_pa=fixed_m * site.fluid.density_kg_m3 * GRAVITY_M_S2,
        droop=np.hstack([np.zeros((2, len(sensors) - len(meter_sign))), curves[1:]]),
        packing_kg_pa=_storage_shares_m2(network, sensor_node[len(meter_sign) :]) / GRAVITY_M_S2,
    )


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
