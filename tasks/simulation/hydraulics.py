"""The true heads and flows under an operation: a run of steady states, or a transient."""

import math

import numpy as np

from leakflow.tasks.hydraulics.characteristics import Trace, Transient, longest_step_s
from leakflow.tasks.hydraulics.network import Network
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.hydraulics.steady import SteadyState
from leakflow.tasks.simulation.operation import Operation, boost_shares, solve_fed, solve_regulated
from leakflow.tasks.simulation.scheme import tank_areas_m2

_CONDITIONS_EVERY_S = 1.0
_VALUES_AT_ONCE = 500_000
_LEAST_REACHES = 20
_LEVELS_EVERY_S = 600.0
_BOOST_PER_FALL = 4.0
_ADDED_TRAVEL_SHARE = 0.02


class SteadyStates:
    """Heads and flows as if each instant lasted for ever. Ask for each time once, in order.

    Tanks fill and empty with the flows, and the pumps that feed them speed up as they fall.
    """

    def __init__(self, operation: Operation) -> None:
        self._operation, areas_m2 = operation, tank_areas_m2(operation.model)
        self._tanks, self._area_m2 = np.array([*areas_m2], np.int64), np.array([*areas_m2.values()])
        self._risen_m, self._rising_m_s = np.zeros((2, len(areas_m2)))
        self._last_s = 0.0
        self.flow_m3_s = np.empty((0, operation.cut.network.pipe_count))  # of the latest call

    def __call__(self, time_s: Floats) -> Trace:
        """Return every node's head, and its outflow other than to customers."""
        edges = np.flatnonzero(np.diff(time_s // _LEVELS_EVERY_S) * len(self._tanks)) + 1
        heads, outflows, flows = zip(*map(self._advance, np.split(time_s, edges)), strict=True)
        self.flow_m3_s = np.vstack(flows)
        return Trace(np.vstack(heads), np.vstack(outflows))

    def _advance(self, time_s: Floats) -> tuple[Floats, Floats, Floats]:
        operation, model = self._operation, self._operation.model
        network, given, fixed = operation.cut.network, operation.at(time_s), operation.fixed_node
        risen_m = self._risen_m + np.outer(time_s - self._last_s, self._rising_m_s)
        boost_m = -_BOOST_PER_FALL * risen_m @ self._area_m2[:, None] / (self._area_m2.sum() or 1.0)
        by_head, by_device = boost_shares(model, fixed)
        head_m = given.head_m + boost_m * by_head + risen_m @ (self._tanks[:, None] == fixed)

        def solve(loss_m: Floats) -> SteadyState:
            draws = given.demand_m3_s, given.orifice_m2_5_s
            scale = np.interp(time_s, *operation.friction)
            return solve_fed(
                network,
                fixed,
                head_m,
                operation.pumps,
                *draws,
                friction_scale=scale,
                device_loss_m=loss_m,
            )

        state = solve_regulated(model, solve, operation.device_loss_m - boost_m * by_device)
        outflow_m3_s = state.flow_m3_s @ network.incidence()
        outflow_m3_s[:, operation.customers.node] -= operation.customers.draws_m3_s(time_s)
        rising_m_s = outflow_m3_s[:, self._tanks] / self._area_m2
        steps_s = np.diff(time_s, prepend=self._last_s)[:, None]
        level_m = self._risen_m + np.cumsum(rising_m_s * steps_s, axis=0)
        state.head_m[:, self._tanks] += level_m - risen_m
        self._risen_m, self._rising_m_s, self._last_s = level_m[-1], rising_m_s[-1], time_s[-1]
        return state.head_m, outflow_m3_s, state.flow_m3_s


def steady_states(operation: Operation, time_s: Floats) -> Trace:
    """Return the states at some times, from the start."""
    return SteadyStates(operation)(time_s)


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
