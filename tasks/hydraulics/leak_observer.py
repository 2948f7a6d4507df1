"""EKF 2 of Delgado-Aguiñaga et al.: one pipe in two sections, with a leak between them.

The state is the flow before the leak, the head at it, the flow after it, its distance and its
orifice coefficient (their eq. 25). End heads drive the model and end flows correct it.
Backward Euler replaces Heun's method, which is unstable at slow rates and near a pipe's end.
"""

import math
from typing import NamedTuple

import numpy as np

from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2, head_gradient
from leakflow.tasks.hydraulics.network import Network
from leakflow.tasks.hydraulics.numerics import Floats, compiled, for_kernel

END_MARGIN = 0.002  # of the length: a section of none has no dynamics
_NEWTON_STEPS = 8
_NEWTON_TOLERANCE = 2e-3  # of the flow; the error left is about its square
_LEAST_PRESSURE_M = 1e-3


class Conduit(NamedTuple):
    """One pipe's constants."""

    length_m: float
    diameter_m: float
    roughness_m: float
    friction_scale: float
    viscosity_m2_s: float
    storage_m2: float
    start_elevation_m: float
    end_elevation_m: float

    @classmethod
    def of(cls, network: Network, pipe: int) -> "Conduit":
        """Return a network's pipe."""
        return cls(
            length_m=float(network.length_m[pipe]),
            diameter_m=float(network.diameter_m[pipe]),
            roughness_m=float(network.roughness_m[pipe]),
            friction_scale=float(network.friction_scale[pipe]),
            viscosity_m2_s=network.viscosity_m2_s,
            storage_m2=0.5 * float(network.storage_m2[pipe]),
            start_elevation_m=float(network.elevation_m[network.start[pipe]]),
            end_elevation_m=float(network.elevation_m[network.end[pipe]]),
        )


class LeakTrack(NamedTuple):
    """The filter's state after each step, and how surprised it was."""

    state: Floats  # [step, 5]
    surprise: Floats  # squared innovations per flow, in units of their variance


def track_leak(
    conduit: Conduit,
    step_s: Floats,
    measured: Floats,
    variance: Floats,
    first_state: Floats,
    first_sd: Floats,
    wander: Floats,
    tolerance: float = _NEWTON_TOLERANCE,
) -> LeakTrack:
    """Run the filter over `measured` [step, (start head, end head, start flow, end flow)].

    The heads' `variance` becomes process noise, and the flows' is the measurement noise.
    `wander` is the variance per second of the distance and of the coefficient.
    """
    arrays = (for_kernel(a) for a in (step_s, measured, variance, first_state, first_sd, wander))
    return LeakTrack(*_run(conduit, tolerance, *arrays))


@compiled
def _run(
    conduit: Conduit,
    tolerance: float,
    step_s: Floats,
    measured: Floats,
    variance: Floats,
    first_state: Floats,
    first_sd: Floats,
    wander: Floats,
) -> tuple[Floats, Floats]:
    length, diameter, roughness, scale, viscosity, storage, low, high = conduit
    inertia = 1 / (GRAVITY_M_S2 * 0.25 * math.pi * diameter * diameter)
    rise, typical_flow = (high - low) / length, abs(first_state[0]) + abs(first_state[2])
    states, surprise = np.empty((len(step_s), 5)), np.empty(len(step_s))
    x, covariance = first_state.copy(), np.diag(first_sd * first_sd)
    jacobian, product = np.empty((3, 7)), np.empty((3, 5))
    gain = np.empty(5)
    for t in range(len(step_s)):
        rate = 1 / step_s[t]
        before, after, coefficient = x[3], length - x[3], x[4]
        mass_in, mass_out, store = inertia * before * rate, inertia * after * rate, storage * rate
        q_in, head, q_out = x[0], x[1], x[2]
        for _ in range(_NEWTON_STEPS):
            loss_in, slope_in, _ = head_gradient(q_in, diameter, roughness, viscosity)
            loss_out, slope_out, _ = head_gradient(q_out, diameter, roughness, viscosity)
            pressure = head - low - rise * before
            root = math.sqrt(max(pressure, 0.0))
            opening = 0.5 * coefficient / root if pressure > _LEAST_PRESSURE_M else 0.0
            # Head that each section needs per metre, and the three equations' misfits.
            need_in = scale * loss_in + inertia * rate * (q_in - x[0])
            need_out = scale * loss_out + inertia * rate * (q_out - x[2])
            misfit_in = measured[t, 0] - head - before * need_in
            misfit_out = head - measured[t, 1] - after * need_out
            misfit_mass = q_in - q_out - coefficient * root - store * (head - x[1])
            give_in = 1 / (mass_in + scale * slope_in * before)
            give_out = 1 / (mass_out + scale * slope_out * after)
            stiffness = 1 / (store + opening + give_in + give_out)
            d_head = stiffness * (misfit_mass + give_in * misfit_in - give_out * misfit_out)
            d_in, d_out = give_in * (misfit_in - d_head), give_out * (misfit_out + d_head)
            q_in, head, q_out = q_in + d_in, head + d_head, q_out + d_out
            if abs(d_in) + abs(d_out) <= tolerance * typical_flow:
                break
        # How the three misfits move with the old state and with the two end heads.
        by_in = (mass_in, 0.0, 0.0, -need_in, 0.0, 1.0, 0.0)
        by_mass = (0.0, store, 0.0, opening * rise, -root, 0.0, 0.0)
        by_out = (0.0, 0.0, mass_out, need_out, 0.0, 0.0, -1.0)
        for k in range(7):
            d_head = stiffness * (by_mass[k] + give_in * by_in[k] - give_out * by_out[k])
            jacobian[0, k] = give_in * (by_in[k] - d_head)
            jacobian[1, k] = d_head
            jacobian[2, k] = give_out * (by_out[k] + d_head)
        x[0], x[1], x[2] = q_in, head, q_out

        for i in range(3):
            for j in range(5):
                total = 0.0
                for k in range(5):
                    total += jacobian[i, k] * covariance[k, j]
                product[i, j] = total
        for i in range(3):
            for j in range(i, 3):
                total = jacobian[i, 5] * jacobian[j, 5] * variance[t, 0]
                total += jacobian[i, 6] * jacobian[j, 6] * variance[t, 1]
                for k in range(5):
                    total += product[i, k] * jacobian[j, k]
                covariance[i, j] = covariance[j, i] = total
            for j in range(3, 5):
                covariance[i, j] = covariance[j, i] = product[i, j]
        covariance[3, 3] += wander[0] * step_s[t]
        covariance[4, 4] += wander[1] * step_s[t]

        surprise[t] = 0.0
        for flow in range(2):  # independent errors, so one at a time
            seen = 2 * flow
            weight = 1 / (covariance[seen, seen] + variance[t, 2 + flow])
            innovation = measured[t, 2 + flow] - x[seen]
            surprise[t] += 0.5 * innovation * innovation * weight
            for i in range(5):
                gain[i] = covariance[seen, i]
            for i in range(5):
                x[i] += gain[i] * weight * innovation
                for j in range(5):
                    covariance[i, j] -= gain[i] * gain[j] * weight
        x[3] = min(max(x[3], END_MARGIN * length), (1 - END_MARGIN) * length)
        x[4] = max(x[4], 0.0)
        for i in range(5):
            states[t, i] = x[i]
    return states, surprise
