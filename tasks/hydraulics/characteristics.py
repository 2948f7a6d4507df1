"""Transients in any network, by the method of characteristics.

Each point carries the waves H + BQ and H - BQ, where B is the pipe's impedance, and each wave moves
one reach a step. What is left of a pipe's travel time is interpolated once, where a wave arrives,
so wave speeds are not rounded to the grid. Friction is quasi-steady, and the liquid never parts.
"""

import math
from typing import NamedTuple

import numpy as np

from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2, head_gradients
from leakflow.tasks.hydraulics.network import Network
from leakflow.tasks.hydraulics.numerics import Floats, Ints, compiled, for_kernel
from leakflow.tasks.hydraulics.steady import solve_steady

_TABLE_SIZE = 1024
_TABLE_TOP_M_S = 20.0  # friction is extrapolated beyond
_BRISK_M_S = 5.0


class Trace(NamedTuple):
    """The state at the end of each row of conditions, as [row, watched node]."""

    head_m: Floats
    outflow_m3_s: Floats  # what the pipes deliver to the node; negative where it feeds them


class _Grid(NamedTuple):
    start: Ints
    end: Ints
    first_point: Ints  # by pipe, and then the number of points
    lag: Floats  # the share of a step by which a pipe is longer than its reaches
    impedance: Floats
    table: Floats  # pipe after pipe: a reach's head loss per unit difference of the two waves
    table_start: Ints  # by point, as is the next
    table_scale: Floats  # entries per root of that difference
    elevation: Floats
    fixed: Ints


def longest_step_s(network: Network) -> float:
    """Return a step at which each reach's friction stays well below its impedance."""
    slope = network.head_losses(_BRISK_M_S * network.area_m2[None])[1, 0]
    return float(0.5 * (network.inertance_s2_m2 / slope).min())


class Transient:
    """A network that starts in a steady state, and is advanced one stretch after another.

    Conditions mean what they do in `solve_steady`. A pipe that a wave crosses in less than a step
    keeps its friction and impedance, but delays the wave by a whole step.
    """

    def __init__(
        self,
        network: Network,
        step_s: float,
        fixed_node: Ints,
        fixed_head_m: Floats,
        demand_m3_s: Floats | None = None,
        orifice_m2_5_s: Floats | None = None,
    ) -> None:
        """Start from the steady state of the heads [fixed node] and draws [node]."""
        if not 0 < step_s <= (longest_s := longest_step_s(network)):
            raise ValueError(f"{step_s=} is unstable; give a step up to {longest_s:.3g} s")
        self._conditions = [
            np.zeros((1, network.node_count)) if given is None else np.array([given], float)
            for given in (fixed_head_m, demand_m3_s, orifice_m2_5_s)
        ]
        self.start = solve_steady(network, fixed_node, *self._conditions)  # type: ignore[arg-type]
        if not self.start.converged[0]:
            raise ValueError("the first conditions have no steady state")
        head_m, flow_m3_s = self.start.head_m[0], self.start.flow_m3_s[0]
        self._grid = grid = _build_grid(network, step_s, fixed_node, flow_m3_s)
        points = np.diff(grid.first_point)
        ends = np.column_stack([grid.first_point[:-1], grid.first_point[1:] - 1]).ravel()
        ends_m = head_m[np.column_stack([network.start, network.end]).ravel()]
        along_m = np.interp(np.arange(points.sum()), ends, ends_m)
        surge_m = np.repeat(grid.impedance * flow_m3_s, points)
        self._forward, self._backward = along_m + surge_m, along_m - surge_m
        self._late = np.array([self._forward[ends[1::2]], self._backward[ends[::2]]])

    @property
    def reach_count(self) -> int:
        """The number of reaches in all pipes."""
        return len(self._forward) - len(self._grid.start)

    def advance(
        self,
        fixed_head_m: Floats | None = None,
        demand_m3_s: Floats | None = None,
        orifice_m2_5_s: Floats | None = None,
        *,
        steps_per_row: int = 1,
        watched_node: Ints | None = None,
    ) -> Trace:
        """Run through rows of conditions [row, ...]; those left out stay as they were.

        Conditions ramp from each row to the next. A fixed head of NaN shuts that node off from
        its reservoir. By default every node is watched.
        """
        given = (fixed_head_m, demand_m3_s, orifice_m2_5_s)
        lengths = {len(rows) for rows in given if rows is not None}
        if len(lengths) != 1 or steps_per_row < 1:
            raise ValueError("give conditions with equally many rows, of one step or more each")
        count = lengths.pop()
        head, demand, orifice = (
            for_kernel(np.vstack([last, last.repeat(count, axis=0) if rows is None else rows]))
            for last, rows in zip(self._conditions, given, strict=True)
        )
        nodes = np.arange(len(self._grid.elevation))
        watched = nodes if watched_node is None else nodes[watched_node]
        self._conditions = [rows[-1:].copy() for rows in (head, demand, orifice)]
        waves = (self._forward, self._backward, self._late)
        return Trace(*_march(self._grid, *waves, head, demand, orifice, steps_per_row, watched))


def _build_grid(network: Network, step_s: float, fixed_node: Ints, flow_m3_s: Floats) -> _Grid:
    steps = np.maximum(network.travel_s / step_s, 1.0)
    reaches = np.floor(steps + 1e-9).astype(np.int64)
    impedance = network.wave_speed_m_s / (GRAVITY_M_S2 * network.area_m2)
    # Entries are even in the root of the flow. One lies on the starting flow, which makes the
    # steady state exact.
    spacing = np.sqrt(_TABLE_TOP_M_S * network.area_m2) / _TABLE_SIZE
    root = np.sqrt(np.abs(flow_m3_s))
    spacing = np.where(root > spacing, root / np.maximum(np.floor(root / spacing), 1), spacing)
    flows = (np.maximum(np.arange(_TABLE_SIZE), 1e-3)[:, None] * spacing) ** 2
    gradient = head_gradients(
        flows, network.diameter_m, network.roughness_m, network.viscosity_m2_s
    )[0]
    reach_m = network.length_m * network.friction_scale / reaches
    return _Grid(
        start=np.array(network.start, np.int64),
        end=np.array(network.end, np.int64),
        first_point=np.concatenate([[0], np.cumsum(reaches + 1)]),
        lag=np.maximum(steps - reaches, 0.0),
        impedance=impedance,
        table=for_kernel((gradient / flows * reach_m / (2 * impedance)).T.ravel()),
        table_start=np.repeat(_TABLE_SIZE * np.arange(network.pipe_count), reaches + 1),
        table_scale=np.repeat(1 / (spacing * np.sqrt(2 * impedance)), reaches + 1),
        elevation=for_kernel(network.elevation_m),
        fixed=np.array(fixed_node, np.int64),
    )


@compiled
def _march(
    grid: _Grid,
    forward: Floats,
    backward: Floats,
    late: Floats,
    fixed_head: Floats,
    demand: Floats,
    orifice: Floats,
    steps_per_row: int,
    watched: Ints,
) -> tuple[Floats, Floats]:
    """Advance the waves in place. Row 0 of the conditions is the present."""
    start, end, first_point, lag, impedance, table, table_start, table_scale, elevation, fixed = (
        grid
    )
    rows, nodes, pipes = len(demand) - 1, len(elevation), len(start)
    heads, outflows = np.empty((rows, len(watched))), np.empty((rows, len(watched)))
    admittance, node_admittance = 1 / impedance, np.zeros(nodes)
    for pipe in range(pipes):
        node_admittance[start[pipe]] += admittance[pipe]
        node_admittance[end[pipe]] += admittance[pipe]
    node_impedance = 1 / node_admittance
    head, supply = np.empty(nodes), np.empty(nodes)
    points = len(forward)
    entry, beyond = np.empty(points, np.uint32), np.empty(points)
    resistance, ahead, behind = np.empty(points), np.empty(points), np.empty(points)
    for row in range(rows):
        for step in range(1, steps_per_row + 1):
            # Plain passes over all points at once, which the compiler turns into vector code.
            for point in range(points):
                gap = forward[point] - backward[point]
                place = math.sqrt(abs(gap)) * table_scale[point]
                below = np.int32(place if place < _TABLE_SIZE - 2 else _TABLE_SIZE - 2)
                entry[point], beyond[point] = table_start[point] + below, place - below
            for point in range(points):
                low, high = table[entry[point]], table[entry[point] + np.uint64(1)]
                resistance[point] = low + beyond[point] * (high - low)
            for point in range(points):
                loss = resistance[point] * (forward[point] - backward[point])
                ahead[point], behind[point] = forward[point] - loss, backward[point] + loss
            for point in range(points - 1):  # what spills into the next pipe is replaced below
                forward[point + 1], backward[point] = ahead[point], behind[point + 1]
            supply.fill(0.0)
            for pipe in range(pipes):
                first, last = first_point[pipe], first_point[pipe + 1] - 1
                arriving, leaving = forward[last], backward[first]
                forward[last] += lag[pipe] * (late[0, pipe] - arriving)
                backward[first] += lag[pipe] * (late[1, pipe] - leaving)
                late[0, pipe], late[1, pipe] = arriving, leaving
                supply[end[pipe]] += forward[last] * admittance[pipe]
                supply[start[pipe]] += backward[first] * admittance[pipe]
            left = 1 - step / steps_per_row
            for node in range(nodes):
                draw = _ramp(demand[row, node], demand[row + 1, node], left)
                opening = _ramp(orifice[row, node], orifice[row + 1, node], left)
                head[node] = (supply[node] - draw) * node_impedance[node]
                pressure = head[node] - elevation[node]
                if opening > 0.0 and pressure > 0.0:
                    half = 0.5 * opening * node_impedance[node]
                    root = pressure / (half + math.sqrt(half * half + pressure))
                    head[node] = elevation[node] + root * root
            for index in range(len(fixed)):
                before, after = fixed_head[row, index], fixed_head[row + 1, index]
                if not math.isnan(after):
                    head[fixed[index]] = after if math.isnan(before) else _ramp(before, after, left)
            for pipe in range(pipes):
                at_start, at_end = first_point[pipe], first_point[pipe + 1] - 1
                forward[at_start] = 2 * head[start[pipe]] - backward[at_start]
                backward[at_end] = 2 * head[end[pipe]] - forward[at_end]
        for index in range(len(watched)):
            node = watched[index]
            heads[row, index] = head[node]
            outflows[row, index] = supply[node] - node_admittance[node] * head[node]
    return heads, outflows


@compiled
def _ramp(before: float, after: float, share_left: float) -> float:
    return after + share_left * (before - after)
