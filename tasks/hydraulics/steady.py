"""The steady state of any network, by Todini and Pilati's gradient method.

The matrix is factorised sparsely, so a network costs time about in proportion to its pipes. Each
probe's response is one more solve with the last factors, which are their own adjoint.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from leakflow.tasks.hydraulics.friction import head_gradient
from leakflow.tasks.hydraulics.links import Link
from leakflow.tasks.hydraulics.network import Network
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints, compiled, for_kernel
from leakflow.tasks.hydraulics.sparse import Pattern, factor, pattern_of, substitute

_MAX_ITERATIONS = 100
_FLOW_TOLERANCE = 1e-7  # Newton's next step would be of the order of its square
_LEAST_FLOW_M3_S = 1e-9  # a valve's change of flow that is not passed on
_LEAST_SLOPE_S_M2 = 1e-2  # of a link's loss, whose curve may start level


@dataclass(frozen=True)
class SteadyState:
    """Solutions of many cases; the first axis is the case."""

    head_m: Floats
    flow_m3_s: Floats
    leak_m3_s: Floats  # by node
    response_s_m2: Floats  # [case, probe, node]: a probe's head per unit inflow at a node
    converged: Bools
    supply_m3_s: Floats  # [case, fixed node]: what enters there


def solve_steady(
    network: Network,
    fixed_node: Ints,
    fixed_head_m: Floats,
    demand_m3_s: Floats | None = None,
    orifice_m2_5_s: Floats | None = None,
    probe_node: Ints | None = None,
    links: Mapping[tuple[int, int], Link] | None = None,
    friction_scale: Floats | None = None,
    device_loss_m: Floats | None = None,
    fed_from: Ints | None = None,
    flow_tolerance: float = _FLOW_TOLERANCE,
) -> SteadyState:
    """Solve each case, given its heads [case, fixed node] and draws [case, node].

    An orifice of coefficient c passes c sqrt(pressure head), and nothing under suction.
    `links` are by start and end node. One of unknown loss is left out: give its flow as draws.
    `friction_scale` multiplies all pipes' friction, by case.
    `device_loss_m` [case, device] is lost beside what the devices' curves say.
    `fed_from` gives, by fixed node, the node that its supply is drawn from, or -1. The outlet of a
    pressure-reducing valve is such a fixed node.
    The iteration ends when the flows move by less than the share `flow_tolerance`.
    """
    shape = (len(fixed_head_m), network.node_count)
    curves = {ends: link.loss_curve for ends, link in (links or {}).items() if link.loss_curve}
    start = [*network.start.tolist(), *(ends[0] for ends in curves)]
    end = [*network.end.tolist(), *(ends[1] for ends in curves)]
    pattern = pattern_of(network.node_count, tuple(start), tuple(end))
    rank = pattern.rank
    fed_from = np.full(len(fixed_node), -1) if fed_from is None else fed_from
    by_rank = np.argsort(rank)

    def ranked(values: Floats | None) -> Floats:
        return np.zeros(shape) if values is None else for_kernel(values[:, by_rank])

    device = np.full(len(start), -1)
    device[network.devices] = np.arange(len(network.devices))
    if device_loss_m is None:
        device_loss_m = np.zeros((shape[0], len(network.devices)))
    head, flow, leak, response, converged, supply = _solve_cases(
        rank[start],
        rank[end],
        for_kernel([*curves.values()]).reshape(-1, 3),
        device,
        for_kernel(network.device_curves),
        for_kernel(device_loss_m),
        network.length_m * network.friction_scale,
        np.ones(shape[0]) if friction_scale is None else for_kernel(friction_scale),
        network.diameter_m,
        network.roughness_m,
        network.viscosity_m2_s,
        network.elevation_m[by_rank],
        rank[fixed_node],
        for_kernel(fixed_head_m),
        np.where(fed_from < 0, -1, rank[fed_from]),
        ranked(demand_m3_s),
        ranked(orifice_m2_5_s),
        rank[:0] if probe_node is None else rank[probe_node],
        pattern,
        flow_tolerance,
    )
    flow = flow[:, : network.pipe_count]
    return SteadyState(head[:, rank], flow, leak[:, rank], response[:, :, rank], converged, supply)


@compiled
def _solve_cases(
    start: Ints,
    end: Ints,
    curves: Floats,  # of the links, which follow the pipes
    device: Ints,  # by pipe, or -1
    device_curves: Floats,
    device_loss: Floats,
    friction_length: Floats,
    friction_scale: Floats,
    diameter: Floats,
    roughness: Floats,
    viscosity: float,
    elevation: Floats,
    fixed: Ints,
    fixed_head: Floats,
    fed_from: Ints,
    demand: Floats,
    orifice: Floats,
    probes: Ints,
    pattern: Pattern,
    tolerance: float,
) -> tuple[Floats, Floats, Floats, Floats, Bools, Floats]:
    cases, nodes = demand.shape
    pipes = len(start)
    heads, flows, leaks = (
        np.empty((cases, nodes)),
        np.empty((cases, pipes)),
        np.empty((cases, nodes)),
    )
    response = np.zeros((cases, len(probes), nodes))
    converged = np.zeros(cases, np.bool_)
    free = np.ones(nodes, np.bool_)
    for node in fixed:
        free[node] = False
    head, flow, leak = np.empty(nodes), np.empty(pipes), np.empty(nodes)
    matrix, step = np.empty(len(pattern.row)), np.empty(nodes)
    supplies, supply, owed = np.empty((cases, len(fixed))), np.empty(len(fixed)), np.zeros(nodes)
    conductance, opening = np.empty(pipes), np.empty(nodes)
    previous = np.empty(pipes)
    for case in range(cases):
        if case == 0 or not converged[case - 1]:  # otherwise start from the case before
            for pipe in range(pipes):
                flow[pipe] = 0.5 * diameter[pipe] ** 2 if pipe < len(diameter) else 0.0
            for node in range(nodes):
                head[node], leak[node] = fixed_head[case, 0], 0.0
            supply.fill(0.0)
        for index in range(len(fixed)):
            head[fixed[index]] = fixed_head[case, index]
        for _ in range(_MAX_ITERATIONS):
            matrix.fill(0.0)
            for node in range(nodes):
                coefficient, pressure = orifice[case, node], head[node] - elevation[node]
                if coefficient <= 0.0 or leak[node] <= 0.0:
                    leak[node] = max(coefficient, 0.0) * math.sqrt(max(pressure, 0.0))
                opening[node] = 0.0
                if leak[node] > 0.0:  # linear in its flow, which is smooth where sqrt is not
                    opening[node] = coefficient * coefficient / (2 * leak[node])
                    leak[node] = 0.5 * leak[node] + opening[node] * pressure
                matrix[node] = opening[node]
                step[node] = -demand[case, node] - leak[node]
            for pipe in range(pipes):
                a, b = start[pipe], end[pipe]
                q, link = flow[pipe], pipe - len(diameter)
                previous[pipe] = q
                if link < 0:
                    loss, slope, _ = head_gradient(q, diameter[pipe], roughness[pipe], viscosity)
                    length = friction_length[pipe] * friction_scale[case]
                    loss, slope = loss * length, slope * length
                else:
                    growth = curves[link, 2] * abs(q)
                    loss = curves[link, 0] + (curves[link, 1] + growth) * q
                    slope = max(curves[link, 1] + 2 * growth, _LEAST_SLOPE_S_M2)
                own = device[pipe]
                if own >= 0:
                    growth = device_curves[own, 2] * abs(q)
                    loss += device_loss[case, own] + device_curves[own, 0]
                    loss += (device_curves[own, 1] + growth) * q
                    slope += max(device_curves[own, 1] + 2 * growth, 0.0)
                conductance[pipe] = 1 / slope
                flow[pipe] += (head[a] - head[b] - loss) * conductance[pipe]
                step[a] -= flow[pipe]
                step[b] += flow[pipe]
                matrix[a] += conductance[pipe]
                matrix[b] += conductance[pipe]
                if free[a] and free[b]:
                    matrix[pattern.of_link[pipe]] -= conductance[pipe]
            for index in range(len(fixed)):
                if fed_from[index] >= 0:  # as the last iteration gave it
                    step[fed_from[index]] -= supply[index]
            for node in fixed:
                owed[node], step[node] = -step[node], 0.0
                matrix[node] += 1.0  # a fixed node may have no pipe
            factor(matrix, pattern)
            moved, total = 0.0, 1e-7
            for _ in range(len(fixed)):  # a change of supply passes up a chain of valves
                substitute(matrix, pattern, step)
                for pipe in range(pipes):
                    added = (step[start[pipe]] - step[end[pipe]]) * conductance[pipe]
                    flow[pipe] += added
                    owed[start[pipe]] += added
                    owed[end[pipe]] -= added
                for node in range(nodes):
                    head[node] += step[node]
                    leak[node] += opening[node] * step[node]
                    step[node] = 0.0
                moved = 0.0
                for index in range(len(fixed)):
                    change, before = owed[fixed[index]] - supply[index], fed_from[index]
                    supply[index] = supplies[case, index] = owed[fixed[index]]
                    if before >= 0:
                        moved += abs(change)
                        step[before] -= change * free[before]
                        owed[before] += change
                if moved < _LEAST_FLOW_M3_S:
                    break
            for pipe in range(pipes):
                moved += abs(flow[pipe] - previous[pipe])
                total += abs(flow[pipe])
            for node in range(nodes):
                pressure = max(head[node] - elevation[node], 0.0)
                passed = max(orifice[case, node], 0.0) * math.sqrt(pressure)
                moved += abs(leak[node] - passed)
                leaks[case, node], heads[case, node] = passed, head[node]
            if moved <= tolerance * total:
                converged[case] = True
                break
        for pipe in range(pipes):
            flows[case, pipe] = flow[pipe]
        for index in range(len(probes)):
            if free[probes[index]]:
                response[case, index, probes[index]] = 1.0
                substitute(matrix, pattern, response[case, index])
    return heads, flows, leaks, response, converged, supplies
