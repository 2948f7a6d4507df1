"""The true heads and flows under an operation: a run of steady states, or a transient."""

import math

import numpy as np

from leakflow.tasks.hydraulics.characteristics import Trace, Transient, longest_step_s
from leakflow.tasks.hydraulics.network import Network
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.simulation.operation import Operation, solve_fed

_CONDITIONS_EVERY_S = 1.0
_VALUES_AT_ONCE = 500_000
_LEAST_REACHES = 20
_ADDED_TRAVEL_SHARE = 0.02


def steady_states(operation: Operation, time_s: Floats) -> Trace:
    """Return every node's head and outflow, as if each instant lasted for ever."""
    network, given = operation.cut.network, operation.at(time_s)
    draws = given.demand_m3_s, given.orifice_m2_5_s
    scale = np.interp(time_s, *operation.friction)
    state = solve_fed(
        network, operation.fixed_node, given.head_m, operation.pumps, *draws, friction_scale=scale
    )
    return Trace(state.head_m, state.flow_m3_s @ network.incidence())


class DynamicStates:
    """The same with pressure waves. It must be asked for each reading's time once, in order."""

    def __init__(self, operation: Operation) -> None:
        network, interval_s = operation.cut.network, operation.scenario.interval_s
        self._operation = operation
        self._rows_per_reading = math.ceil(interval_s / _CONDITIONS_EVERY_S)
        self._row_s = interval_s / self._rows_per_reading
        self._steps_per_row = _count_steps(network, self._row_s)
        first = operation.at(np.array([-interval_s]))
        self._transient = Transient(
            network,
            self._row_s / self._steps_per_row,
            operation.fixed_node,
            first.head_m[0],
            first.demand_m3_s[0],
            first.orifice_m2_5_s[0],
        )

    def __call__(self, time_s: Floats) -> Trace:
        """Advance to each of these times."""
        rows, nodes = self._rows_per_reading, self._operation.cut.network.node_count
        lead_s = self._row_s * np.arange(1 - rows, 1)
        width, heads, outflows = max(1, _VALUES_AT_ONCE // (rows * nodes)), [], []
        for first in range(0, len(time_s), width):
            given = self._operation.at((time_s[first : first + width, None] + lead_s).ravel())
            trace = self._transient.advance(
                given.head_m,
                given.demand_m3_s,
                given.orifice_m2_5_s,
                steps_per_row=self._steps_per_row,
            )
            heads.append(trace.head_m[rows - 1 :: rows].copy())
            outflows.append(trace.outflow_m3_s[rows - 1 :: rows].copy())
        return Trace(np.vstack(heads), np.vstack(outflows))


def _count_steps(network: Network, span_s: float) -> int:
    """Return enough steps that pipes shorter than one add little to the network's travel time."""
    travel_s = network.length_m / network.wave_speed_m_s
    total_s = travel_s.sum()
    steps = math.floor(span_s / min(total_s / _LEAST_REACHES, longest_step_s(network))) + 1
    while np.maximum(span_s / steps - travel_s, 0).sum() > _ADDED_TRAVEL_SHARE * total_s:
        steps += 1 + steps // 10
    return steps
