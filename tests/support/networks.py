"""Bare hydraulic networks, and EPANET as an independent solver of them."""

import warnings

import numpy as np

from leakflow.tasks.hydraulics.network import Network

EPANET_VISCOSITY_M2_S = 1.1e-5 * 0.3048**2


def network_of(
    pipes,
    elevation_m,
    roughness_m=1e-4,
    wave_speed_m_s=1000.0,
    viscosity_m2_s=EPANET_VISCOSITY_M2_S,
):
    """Build a network from (start, end, length, diameter) rows."""
    start, end, length_m, diameter_m = (np.array(column) for column in zip(*pipes, strict=True))
    ones = np.ones(len(pipes))
    return Network(
        np.array(elevation_m, float), start, end, length_m * ones, diameter_m * ones,
        roughness_m * ones, wave_speed_m_s * ones, ones, viscosity_m2_s,
    )  # fmt: skip


def random_network(rng, nodes, loops):
    """A random tree with extra pipes that close loops, drawn in either direction."""
    ends = [(int(rng.integers(node)), node) for node in range(1, nodes)]
    ends += [tuple(rng.choice(nodes, 2, replace=False)) for _ in range(loops)]
    pipes = [(*rng.permutation(e), rng.uniform(200, 2000), rng.uniform(0.15, 0.3)) for e in ends]
    return network_of(pipes, rng.uniform(0, 20, nodes))


def epanet_model(network, fixed_head_m, demand_m3_s, orifice_m2_5_s):
    """Return the network as a wntr model; `fixed_head_m` maps nodes to heads."""
    import wntr

    model = wntr.network.WaterNetworkModel()
    with warnings.catch_warnings(action="ignore"):
        model.options.hydraulic.headloss = "D-W"
    model.options.hydraulic.accuracy = 1e-7
    model.options.hydraulic.inpfile_units = "LPS"
    for node, elevation_m in enumerate(network.elevation_m):
        if node in fixed_head_m:
            model.add_reservoir(f"n{node}", base_head=fixed_head_m[node])
        else:
            model.add_junction(f"n{node}", base_demand=demand_m3_s[node], elevation=elevation_m)
            model.get_node(f"n{node}").emitter_coefficient = orifice_m2_5_s[node] or None
    for pipe in range(network.pipe_count):
        model.add_pipe(
            f"p{pipe}", f"n{network.start[pipe]}", f"n{network.end[pipe]}",
            network.length_m[pipe], network.diameter_m[pipe], network.roughness_m[pipe],
        )  # fmt: skip
    return model
