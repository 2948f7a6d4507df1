"""The flow-only paper's model: a line as a Liénard system, driven by the flows at its ends."""

import math

import numpy as np

from leakflow.tasks.hydraulics.network import Network
from leakflow.tasks.hydraulics.numerics import Floats, Ints, compiled, for_kernel

SECTIONS = 22
_LOWEST_REYNOLDS = 2000.0
_SMOOTHEST = 2.25e-6  # the power law's range begins here


@compiled
def power_law_terms(relative_roughness: float) -> tuple[float, float, float]:
    """Return a, b and c of the paper's explicit friction factor, f = a + b Re^c (eq. 5).

    It strays from Colebrook by up to 21%, and only damps the model: no position depends on it.

    >>> a, b, c = power_law_terms(1e-4)
    >>> round(a + b * 1e5**c, 6)
    0.018153
    """
    return (
        0.4133 * relative_roughness + 0.1110 * math.pow(relative_roughness, 0.2598),
        42.6463 * math.pow(relative_roughness, 0.3273),
        -1.3624 * math.pow(relative_roughness, 0.1124),
    )


def section_flows(
    network: Network, path: Ints, step_s: Floats, inflow_m3_s: Floats, outflow_m3_s: Floats
) -> Floats:
    """Return the flow [step, point] at the ends of equal sections along a path (eq. 15).

    The equation is barely damped, so steps are implicit. The first starts from rest.
    """
    ends_m = np.cumsum(network.length_m[path])
    pipe = path[np.searchsorted(ends_m[:-1], np.linspace(0, ends_m[-1], SECTIONS + 1))]
    return _integrate(
        (network.wave_speed_m_s[pipe] * SECTIONS / ends_m[-1]) ** 2,
        network.diameter_m[pipe],
        np.maximum(network.roughness_m / network.diameter_m, _SMOOTHEST)[pipe],
        network.viscosity_m2_s,
        *(for_kernel(series) for series in (step_s, inflow_m3_s, outflow_m3_s)),
    )


def zero_crossing(residuals: Floats) -> float:
    """Return the share of the line at which eq. 19's residuals, inlet first, pass zero."""
    side = 1.0 if residuals[0] > residuals[-1] else -1.0
    return float(np.interp(0.0, -side * residuals, np.linspace(0, 1, len(residuals))))


def split_equivalent(
    position_m: float, flow: float, earlier_m: Floats, earlier_flow: Floats
) -> float:
    """Return the newest leak's position, given the one leak equivalent to all (eq. 23-24).

    >>> round(split_equivalent(19.25, 9.4, np.array([13.75]), np.array([5.3])), 2)
    26.36
    """
    return float((position_m * flow - earlier_m @ earlier_flow) / (flow - earlier_flow.sum()))


@compiled
def _integrate(
    stiffness: Floats,
    diameter: Floats,
    relative_roughness: Floats,
    viscosity: float,
    step_s: Floats,
    inflow: Floats,
    outflow: Floats,
) -> Floats:
    points = len(diameter)
    flows, flow, momentum = np.empty((len(step_s), points)), np.empty(points), np.empty(points)
    carry, solution = np.zeros(points), np.empty(points)
    rough, scale, power = np.empty(points), np.empty(points), np.empty(points)
    for i in range(points):
        rough[i], scale[i], power[i] = power_law_terms(relative_roughness[i])
        flow[i] = inflow[0] + (outflow[0] - inflow[0]) * i / (points - 1)
    for t in range(len(step_s)):
        dt, solution[0] = step_s[t], inflow[t]
        for i in range(1, points - 1):  # the Thomas algorithm's forward sweep
            area = 0.25 * math.pi * diameter[i] ** 2
            reynolds = max(abs(flow[i]) * diameter[i] / (area * viscosity), _LOWEST_REYNOLDS)
            viscous = scale[i] * math.pow(reynolds, power[i])
            factor, by_reynolds = rough[i] + viscous, power[i] * viscous
            per_flow = abs(flow[i]) / (2 * diameter[i] * area)
            friction = factor * per_flow * flow[i]  # F in eq. 14
            if t == 0:
                momentum[i] = friction
            damping = 1 / dt + (2 * factor + by_reynolds) * per_flow
            coupling = dt * stiffness[i]
            pivot = damping + coupling * (2 - carry[i - 1])
            carry[i] = coupling / pivot
            pushed = damping * flow[i] + momentum[i] - friction + coupling * solution[i - 1]
            solution[i] = pushed / pivot
        flow[0], flow[-1] = inflow[t], outflow[t]
        for i in range(points - 2, 0, -1):
            flow[i] = solution[i] + carry[i] * flow[i + 1]
        for i in range(points):
            if 0 < i < points - 1:
                momentum[i] += dt * stiffness[i] * (flow[i - 1] - 2 * flow[i] + flow[i + 1])
            flows[t, i] = flow[i]
    return flows
