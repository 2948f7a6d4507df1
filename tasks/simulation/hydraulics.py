"""The true heads and flows under an operation: a run of steady states, or a transient."""

import math
from dataclasses import replace

import numpy as np

from leakflow.schemas.errors import InputError
from leakflow.schemas.units import HOUR_S
from leakflow.tasks.hydraulics.characteristics import Trace, Transient, longest_step_s
from leakflow.tasks.hydraulics.network import Network
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.hydraulics.steady import SteadyState
from leakflow.tasks.simulation.nominal import boost_shares
from leakflow.tasks.simulation.operation import Operation
from leakflow.tasks.simulation.scheme import LEVEL_M, tank_areas_m2
from leakflow.tasks.simulation.solving import solve_fed, solve_regulated

# The constants are engineering judgement.
_CONDITIONS_EVERY_S = 1.0  # the longest time between two values of a transient's conditions
_VALUES_AT_ONCE = 500_000  # which bounds the memory
_LEAST_REACHES = 20  # the fewest time steps in which a wave runs through all the pipes
_LEVELS_EVERY_S = 600.0  # the tanks' levels are extrapolated for this long at most
_BOOST_PER_FALL = 4.0  # the metres that the pumps add for each metre by which the tanks have fallen
_ADDED_TRAVEL_SHARE = 0.02  # by which short pipes may lengthen a wave's travel time


class SteadyStates:
    """Heads and flows as if each instant lasted for ever. Ask for each time once, in order.

    Tanks fill and empty with the flows. The pumps that feed them speed up as the levels fall,
    unless the scenario has a level control, which starts and stops one pump instead.
    """

    def __init__(self, operation: Operation) -> None:
        self._operation, areas_m2 = operation, tank_areas_m2(operation.model)
        self._tanks, self._area_m2 = np.array([*areas_m2], np.int64), np.array([*areas_m2.values()])
        self._risen_m, self._rising_m_s = np.zeros((2, len(areas_m2)))
        self._last_s = 0.0
        self._control, self._nodes = operation.scenario.level_control, [*operation.model.site.nodes]
        self._is_stopped = self._has_just_switched = False
        self._boost_shares = boost_shares(operation.model, operation.fixed_node)
        self.flow_m3_s = np.empty((0, operation.cut.network.pipe_count))  # of the latest call

    def __call__(self, time_s: Floats) -> Trace:
        """Return every node's head, and its outflow other than to customers."""
        is_edge = np.diff(time_s // _LEVELS_EVERY_S) * len(self._tanks) != 0
        is_edge |= np.diff(self._operation.local_losses_at(time_s), axis=0).any(axis=1)
        parts = []
        for left_s in np.split(time_s, np.flatnonzero(is_edge) + 1):
            while len(left_s):
                parts.append(self._advance(left_s))
                left_s = left_s[len(parts[-1][0]) :]
        heads, outflows, flows = zip(*parts, strict=True)
        self.flow_m3_s = np.vstack(flows)
        return Trace(np.vstack(heads), np.vstack(outflows))

    def _advance(self, time_s: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the heads, outflows and flows at these times, or until the pump switches."""
        if self._has_just_switched:  # levels are extrapolated at a rate that is now out of date
            first = self._solve(time_s[:1], self._risen_m[None])
            self._rising_m_s = self._outflows(time_s[:1], first)[1][0]
        risen_m = self._risen_m + np.outer(time_s - self._last_s, self._rising_m_s)
        state = self._solve(time_s, risen_m)
        outflow_m3_s, rising_m_s = self._outflows(time_s, state)
        steps_s = np.diff(time_s, prepend=self._last_s)[:, None]
        level_m = self._risen_m + np.cumsum(rising_m_s * steps_s, axis=0)
        state.head_m[:, self._tanks] += level_m - risen_m
        last = self._switch_pump(time_s, LEVEL_M + level_m)
        self._risen_m, self._rising_m_s = level_m[last], rising_m_s[last]
        self._last_s = time_s[last]
        return state.head_m[: last + 1], outflow_m3_s[: last + 1], state.flow_m3_s[: last + 1]

    def _outflows(self, time_s: Floats, state: SteadyState) -> tuple[Floats, Floats]:
        """Return each node's outflow [m3/s], and how fast each tank's level rises [m/s]."""
        operation, tanks = self._operation, self._tanks
        outflow_m3_s = state.flow_m3_s @ operation.cut.network.incidence()
        outflow_m3_s[:, operation.customers.node] -= operation.customers.draws_m3_s(time_s)
        kept_m3_s = outflow_m3_s[:, tanks] - operation.metered_draws_m3_s(time_s)[:, tanks]
        return outflow_m3_s, kept_m3_s / self._area_m2

    def _solve(self, time_s: Floats, risen_m: Floats) -> SteadyState:
        """Solve the network with the tanks' levels [time, tank] risen so far from the start."""
        operation, model, control = self._operation, self._operation.model, self._control
        network, given, fixed = operation.cut.network, operation.at(time_s), operation.fixed_node
        added = operation.local_losses_at(time_s[:1])[0] @ operation.local_loss_scale
        network = replace(network, friction_scale=network.friction_scale * (1 + added))
        gain = 0.0 if control else -_BOOST_PER_FALL
        boost_m = gain * risen_m @ self._area_m2[:, None] / (self._area_m2.sum() or 1.0)
        (by_head, by_device), pumps = self._boost_shares, operation.pumps
        head_m = given.head_m + boost_m * by_head + risen_m @ (self._tanks[:, None] == fixed)
        if control and self._is_stopped:  # the stopped pump holds no head
            stopped = self._nodes.index(control.node)
            fixed, head_m = fixed[fixed != stopped], head_m[:, fixed != stopped]
            pumps = {node: pump for node, pump in pumps.items() if node != stopped}
            given.demand_m3_s[:, stopped] += control.backflow_kg_s / model.density_kg_m3

        def solve(loss_m: Floats) -> SteadyState:
            return solve_fed(
                network,
                fixed,
                head_m,
                pumps,
                given.demand_m3_s,
                given.orifice_m2_5_s,
                friction_scale=np.interp(time_s, *operation.friction),
                device_loss_m=loss_m,
            )

        return solve_regulated(model, solve, operation.device_loss_m - boost_m * by_device)

    def _switch_pump(self, time_s: Floats, levels_m: Floats) -> int:
        """Switch the pump if a level [time, tank] calls for it. Return the last row before that."""
        if not (control := self._control):
            return len(time_s) - 1
        level_m = levels_m[:, self._tanks.tolist().index(self._nodes.index(control.tank))]
        if level_m[0] < 0:
            raise InputError(
                f"level_control: tank '{control.tank}' runs dry at hour {time_s[0] / HOUR_S:.1f}; "
                "raise flow_ratio, or lower flows_kg_s"
            )
        is_due = (
            level_m < control.start_below_m if self._is_stopped else level_m > control.stop_above_m
        )
        self._has_just_switched = bool(is_due.any())
        self._is_stopped ^= self._has_just_switched
        return int(is_due.argmax()) if self._has_just_switched else len(time_s) - 1


def steady_states(operation: Operation, time_s: Floats) -> Trace:
    """Return the states at some times, from the start."""
    return SteadyStates(operation)(time_s)


class DynamicStates:
    """Heads and flows with pressure waves. Ask for each reading's time once, in order."""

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
    travel_s = network.travel_s
    total_s = travel_s.sum()
    steps = math.floor(span_s / min(total_s / _LEAST_REACHES, longest_step_s(network))) + 1
    while np.maximum(span_s / steps - travel_s, 0).sum() > _ADDED_TRAVEL_SHARE * total_s:
        steps += 1 + steps // 10
    return steps
