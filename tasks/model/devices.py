"""The head across pumps and valves, from their curves and from the gauges beside them.

A pump's curve is a quadratic head loss a + b q + c q^2 in the flow q. By the affinity laws, at the
share n of its full speed the loss is n^2 a + n b q + c q^2. Where no curve holds, the device's
loss is unknown, and the gauges on its two sides give only a first guess for the fit.
"""

import numpy as np

from leakflow.tasks.hydraulics.network import node_offsets, shortest_paths
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.site_network import distinct_devices

UNKNOWN_COUNT = 1e-12  # so small a count of readings gives a device's loss no weight in a fit

# These values are engineering judgement.
# The gauges may differ from a pump's curve by this share of its shut-off head, and of the friction
# up to the gauges. A worn pump differs by less, and a stopped or bypassed pump by far more.
_ON_CURVE_WITHIN = 0.3
_RUNNING_SPEED = 0.3  # below this share of its full speed, a pump gives under a tenth of its head
_REGULATING_M = 3.0  # a valve that loses less head than this is taken to be fully open


def heads_beside(model: PipelineModel) -> Ints:
    """Return [device, side]: the nearest head that is reached through pipes alone, or -1."""
    network, nodes = model.network, model.sensors.node[model.heads]
    cost, found = network.length_m.copy(), np.full((len(network.devices), 2), -1)
    cost[network.devices] = np.inf
    for row, pipe in zip(found, network.devices, strict=True):
        for side, node in enumerate((network.start[pipe], network.end[pipe])):
            apart_m = shortest_paths(network, cost, int(node))[nodes]
            row[side] = apart_m.argmin() if np.isfinite(apart_m).any() else -1
    return found


def is_gauged(model: PipelineModel) -> Bools:
    """Flag the devices with a head at each of their ends."""
    network, nodes = model.network, model.sensors.node[model.heads]
    return (
        np.isin(network.start, nodes)[network.devices]
        & np.isin(network.end, nodes)[network.devices]
    )


def measured_losses_m(model: PipelineModel, values: Floats) -> Floats:
    """Return [block, device]: the fall between the nearest heads; NaN if a side has none."""
    if not len(model.device_losses):
        return np.empty((len(values), 0))
    heads_m = np.column_stack([model.heads_m(values), np.full(len(values), np.nan)])
    upstream, downstream = heads_beside(model).T
    return np.asarray(heads_m[:, upstream] - heads_m[:, downstream])


def speeds(model: PipelineModel, values: Floats) -> Floats:
    """Return [block, device]: the speed or opening as a share of its full value, or NaN."""
    names = [*distinct_devices(model.site)]
    found = np.full((len(values), len(model.device_losses)), np.nan)
    for sensor in model.sensors.measuring("speed"):
        if (device := model.site.sensors[model.sensors.name[sensor]].device) in names:
            found[:, names.index(device)] = values[:, sensor]
    return found


def device_readings(model: PipelineModel, values: Floats) -> tuple[Floats, Bools]:
    """Return each device's loss beyond its curve [Pa], and whether the curve holds.

    The curve holds while the pump runs, unless the gauges plainly show that it is off or bypassed.
    """
    network, measured_m = model.network, measured_losses_m(model, values)
    # Find the flows as if head losses were linear. This is exact in a network without loops.
    weighted = network.incidence().T * np.sqrt(network.diameter_m**5 / network.length_m)
    by_draw = np.linalg.pinv(weighted @ network.incidence(), hermitian=True) @ weighted
    flow_m3_s = model.draws_m3_s(np.nan_to_num(values)) @ by_draw
    curve_m, speed = network.curve_losses(flow_m3_s)[0], speeds(model, values)
    # Subtract the loss in the pipes between each device and the nearest heads.
    level_m = node_offsets(network, network.head_losses(flow_m3_s)[0])
    beside = np.append(model.sensors.node[model.heads], 0)[heads_beside(model)].T
    piped_m = level_m[:, beside[0]] - level_m[:, network.start[network.devices]]
    piped_m += level_m[:, network.end[network.devices]] - level_m[:, beside[1]]
    measured_m -= piped_m
    within_m = _ON_CURVE_WITHIN * (np.abs(network.device_curves[:, 0]) + np.abs(piped_m))
    constant, linear, _ = network.device_curves.T
    share, through_m3_s = np.nan_to_num(speed, nan=1.0), flow_m3_s[:, network.devices]
    by_speed_m = (share**2 - 1) * constant + (share - 1) * linear * through_m3_s
    holds = (share > _RUNNING_SPEED) & (through_m3_s * model.density_kg_m3 > model.slowest_kg_s)
    holds &= ~(np.abs(measured_m - curve_m - by_speed_m) > within_m)
    holds &= constant != 0
    return model.pa_per_m * np.where(holds, by_speed_m, np.nan_to_num(measured_m - curve_m)), holds


def idle_heads(model: PipelineModel, values: Floats) -> Bools:
    """Flag the stated heads [block, sensor] of stopped pumps, and of valves not regulating."""
    idle, sensors, site = np.zeros(values.shape, bool), model.sensors, model.site
    idle[np.ix_(model.is_resting(values), model.stated_heads)] = True
    names, nodes = [*distinct_devices(site)], [*site.nodes]
    for head in model.stated_heads if model.is_scheme else ():
        node = int(sensors.node[head])
        if node in model.pumps:
            fed_kg_s = -model.density_kg_m3 * model.draws_m3_s(values)[:, node]
            idle[:, head] |= fed_kg_s < model.slowest_kg_s
        for device, name in enumerate(names):
            if name in site.valves and site.valves[name].to_node == nodes[node]:
                idle[:, head] |= measured_losses_m(model, values)[:, device] < _REGULATING_M
                idle[:, head] |= speeds(model, values)[:, device] < _RUNNING_SPEED
    return idle
