"""The steady state of a network whose heads follow pump curves."""

import numpy as np
from scipy.optimize import newton

from leakflow.tasks.hydraulics.network import Network
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.hydraulics.steady import SteadyState, solve_steady


def solve_pumped(
    network: Network,
    fixed_node: Ints,
    shut_off_m: Floats,
    droop: Floats,
    demand_m3_s: Floats | None = None,
    orifice_m2_5_s: Floats | None = None,
) -> SteadyState:
    """Solve with each head at shut-off + b q + c q|q|, where `droop` is [(b, c), fixed node]."""
    pumps = np.flatnonzero(droop.any(axis=0))

    def state(added_m: Floats) -> SteadyState:
        head_m = shut_off_m.copy()
        head_m[:, pumps] += added_m
        return solve_steady(network, fixed_node, head_m, demand_m3_s, orifice_m2_5_s)

    def off_the_curve_m(flat_m: Floats) -> Floats:
        added_m = np.reshape(flat_m, (-1, len(pumps)))
        delivered = -state(added_m).flow_m3_s @ network.incidence()[:, fixed_node[pumps]]
        on_curve_m = (droop[0, pumps] + droop[1, pumps] * np.abs(delivered)) * delivered
        return np.reshape(on_curve_m - added_m, np.shape(flat_m))

    added_m = np.zeros((len(shut_off_m), len(pumps)))
    if len(pumps):
        added_m = newton(off_the_curve_m, added_m.ravel(), tol=1e-7).reshape(added_m.shape)
    return state(added_m)
