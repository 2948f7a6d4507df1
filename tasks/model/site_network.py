"""A site's pipes, pumps and valves as the network that the solvers work on."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import laplacian

from leakflow.schemas.site import Site
from leakflow.tasks.hydraulics.elevation import ElevationProfile
from leakflow.tasks.hydraulics.links import Pump
from leakflow.tasks.hydraulics.network import Network
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.model.sensors import fluid_of

# For `storage_shares_m2`, as shares of the pipes' conductances. Any very small and very large
# values would do: a pump or valve passes on almost no change, and a known head does not yield.
_DEVICE_CONDUCTANCE, _PIN_CONDUCTANCE = 1e-3, 1e6


def distinct_devices(site: Site) -> dict[str, Pump | None]:
    """Return the pumps and valves by name, each with its curve if that is known.

    Devices that join the same two nodes count as one device, whose head loss is unknown.
    """
    by_ends: dict[frozenset[str], list[str]] = {}
    for name, device in site.devices.items():
        by_ends.setdefault(frozenset([device.from_node, device.to_node]), []).append(name)
    curves = {name: pump.curve for name, pump in site.pumps.items() if pump.curve}
    return {
        name: Pump.through(curves[name].flow_m3_s, curves[name].head_m)
        if name in curves and not others
        else None
        for name, *others in by_ends.values()
    }


def build_network(site: Site, profiles: dict[int, ElevationProfile] | None = None) -> Network:
    """Return the site's network as drawn: its pipes, then its devices.

    Each device becomes a very short pipe, as wide as the widest pipe that meets it.
    """
    index = {name: i for i, name in enumerate(site.nodes)}
    pipes, fluid, devices = [*site.pipes.values()], fluid_of(site), distinct_devices(site)
    for name in devices:
        ends = {key: getattr(site.devices[name], key) for key in ("from_node", "to_node")}
        beside = [p for p in pipes if {p.from_node, p.to_node} & {*ends.values()}] or pipes
        widest = max(beside, key=lambda pipe: pipe.diameter_m)
        pipes.append(widest.model_copy(update={**ends, "length_m": widest.diameter_m}))
    curves = [(pump and pump.loss_curve) or (0.0, 0.0, 0.0) for pump in devices.values()]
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
        devices=np.arange(len(site.pipes), len(pipes)),
        device_curves=np.reshape(curves, (-1, 3)),
        profiles=profiles or {},
    )
    return fluid.network(network)


def storage_shares_m2(network: Network, head_node: Ints) -> Floats:
    """Divide the network's storage among the nodes at which the head is known.

    A change of head at one of these nodes spreads through the network like a voltage through
    resistors, with the other known heads held. The node's share is the storage of each pipe,
    weighted by the mean change along that pipe. On a uniform line, each end gets half.
    """
    if not len(head_node):
        return np.zeros(0)
    size, ends = network.node_count, (network.start, network.end)
    conductance = network.diameter_m**5 / network.length_m
    conductance[network.devices] = _DEVICE_CONDUCTANCE * conductance.min()
    links = coo_array((conductance / conductance.max(), ends), (size, size))
    matrix = laplacian((links + links.T).toarray())
    pins = np.zeros((size, len(head_node)))
    pins[head_node, np.arange(len(head_node))] = _PIN_CONDUCTANCE
    shape = np.linalg.solve(matrix + np.diag(pins.sum(axis=1)), pins)
    shares: Floats = 0.5 * network.storage_m2 @ (shape[network.start] + shape[network.end])
    return shares
