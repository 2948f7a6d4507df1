"""Darcy-Weisbach friction, from laminar to fully rough."""

import math

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats, compiled

GRAVITY_M_S2 = 9.80665
LAMINAR_REYNOLDS = 2000.0
TURBULENT_REYNOLDS = 4000.0
_TWO_OVER_LN_10 = 2 / math.log(10)


@compiled
def _colebrook(reynolds: float, relative_roughness: float) -> tuple[float, float, float]:
    rough, viscous = relative_roughness / 3.7, 2.51 / reynolds
    root = -_TWO_OVER_LN_10 * math.log(rough + 7.0 * viscous)  # 1/sqrt(f), first guess
    for _ in range(2):  # Halley's method: two steps reach rounding error
        inner = rough + viscous * root
        misfit = root + _TWO_OVER_LN_10 * math.log(inner)
        ratio = viscous / inner
        slope = 1 + _TWO_OVER_LN_10 * ratio
        root -= misfit / (slope + 0.5 * misfit * _TWO_OVER_LN_10 * ratio * ratio / slope)
    weight = 2 * _TWO_OVER_LN_10 / (rough + viscous * (root + _TWO_OVER_LN_10))
    return 1 / (root * root), -weight * viscous, weight * rough / root


@compiled
def friction_factor(reynolds: float, relative_roughness: float) -> tuple[float, float, float]:
    """Return Darcy's f, d ln f / d ln Re and d ln f / d ln roughness.

    64/Re below Re 2000, Colebrook above 4000, and a smooth blend between them.

    >>> round(friction_factor(1e5, 1e-4)[0], 5)
    0.01851
    """
    if reynolds <= LAMINAR_REYNOLDS:
        return 64 / reynolds, -1.0, 0.0
    turbulent, by_reynolds, by_roughness = _colebrook(reynolds, relative_roughness)
    if reynolds >= TURBULENT_REYNOLDS:
        return turbulent, by_reynolds, by_roughness
    laminar, width = 64 / reynolds, TURBULENT_REYNOLDS - LAMINAR_REYNOLDS
    along = (reynolds - LAMINAR_REYNOLDS) / width
    share = along * along * (3 - 2 * along)
    factor = laminar + share * (turbulent - laminar)
    blending = 6 * along * (1 - along) * reynolds / width * (turbulent - laminar)
    change = share * turbulent * by_reynolds - (1 - share) * laminar + blending
    return factor, change / factor, share * turbulent * by_roughness / factor


@compiled
def head_gradient(
    flow_m3_s: float, diameter_m: float, roughness_m: float, viscosity_m2_s: float
) -> tuple[float, float, float]:
    """Return the head lost per metre, and its derivatives by flow and by ln roughness.

    The loss has the flow's sign, and its slope stays positive at zero flow.
    """
    area_m2 = 0.25 * math.pi * diameter_m * diameter_m
    speed_m_s = max(abs(flow_m3_s) / area_m2, viscosity_m2_s / diameter_m)
    factor, by_reynolds, by_roughness = friction_factor(
        speed_m_s * diameter_m / viscosity_m2_s, roughness_m / diameter_m
    )
    per_flow = factor * speed_m_s / (2 * GRAVITY_M_S2 * diameter_m * area_m2)
    return per_flow * flow_m3_s, per_flow * (2 + by_reynolds), per_flow * flow_m3_s * by_roughness


@compiled
def head_gradients(
    flow_m3_s: Floats, diameter_m: Floats, roughness_m: Floats, viscosity_m2_s: float
) -> Floats:
    """Return `head_gradient` as [3, case, pipe] for flows [case, pipe]."""
    cases, pipes = flow_m3_s.shape
    result = np.empty((3, cases, pipes))
    for case in range(cases):
        for pipe in range(pipes):
            result[0, case, pipe], result[1, case, pipe], result[2, case, pipe] = head_gradient(
                flow_m3_s[case, pipe], diameter_m[pipe], roughness_m[pipe], viscosity_m2_s
            )
    return result
