"""Carry heat and batches along the pipes with the flow.

Each pipe holds a train of parcels that moves as a whole, so an interface stays sharp however far
it travels. Parcels cool towards the ground, and mix only where pipes meet.
"""

import math
from dataclasses import dataclass

import numpy as np

from leakflow.tasks.hydraulics.network import CutNetwork, Network
from leakflow.tasks.hydraulics.numerics import Floats, Ints, compiled, for_kernel

# What a parcel carries. The last two are the shares of it for which the first two are guesses.
TEMPERATURE, STANDARD_DENSITY, UNKNOWN_TEMPERATURE, UNKNOWN_DENSITY = range(4)

_PARCELS = 32
_GROUND_FOLLOWS_S = 6 * 3600.0
_GROUND_K = (258.0, 323.0)
_LARGEST_SURPRISE_K = 2.0  # so a failing thermometer moves the ground little


@dataclass(frozen=True)
class Carried:
    """What the pipes hold through some steps."""

    cells: Floats  # [step, cell, property], as each step ends
    nodes: Floats  # [step, node, property]: what passed in each step
    ground_k: Floats  # by step
    state: Floats


def cooling_rates(pipes: Network, transfer_w_m2_k: float, capacity_j_m3_k: float) -> Floats:
    """Return the share of its warmth that each pipe's contents lose in a second."""
    return 4 * transfer_w_m2_k / (capacity_j_m3_k * pipes.diameter_m)


def filled_with(pipes: Network, ground_k: float, standard_density_kg_m3: float) -> Floats:
    """Return the state of pipes whose contents are a guess."""
    parcels = np.tile([ground_k, standard_density_kg_m3, 1, 1], pipes.pipe_count * (_PARCELS + 1))
    return np.concatenate([parcels, np.zeros(pipes.pipe_count), [ground_k]])


def held_in(pipes: Network, cells: CutNetwork, state: Floats) -> Floats:
    """Return what a state has in each cell [cell, property]."""
    still = np.zeros(1), np.zeros((1, pipes.pipe_count)), np.zeros((1, pipes.node_count))
    nothing = np.zeros((1, pipes.node_count, 4))
    return np.asarray(
        carry(pipes, cells, state, *still, nothing, np.ones(pipes.pipe_count)).cells[0]
    )


def carry(
    pipes: Network,
    cells: CutNetwork,
    state: Floats,
    step_s: Floats,
    flow_m3_s: Floats,
    inflow_m3_s: Floats,
    entering: Floats,
    cooling_per_s: Floats,
    sensed_k: Floats | None = None,
) -> Carried:
    """Move the contents by flows [step, pipe], with what is `entering` [step, node, property].

    The ground's temperature follows the thermometers `sensed_k` [step, node], where not NaN.
    """
    state = np.array(state, float)
    found = _carry(
        pipes.start,
        pipes.end,
        pipes.volume_m3 / _PARCELS,
        np.lexsort((cells.begins, cells.parent)),
        np.append(0, np.cumsum(np.bincount(cells.parent))),
        state[: -1 - pipes.pipe_count].reshape(pipes.pipe_count, _PARCELS + 1, -1),
        state[-1 - pipes.pipe_count :],
        for_kernel(step_s),
        for_kernel(flow_m3_s),
        for_kernel(inflow_m3_s),
        for_kernel(entering),
        for_kernel(cooling_per_s),
        np.full(inflow_m3_s.shape, np.nan) if sensed_k is None else for_kernel(sensed_k),
    )
    return Carried(*found, state)


@compiled
def _push(train: Floats, first: float, moved: float, entering: Floats, left: Floats) -> float:
    """Push `moved` parcels into the train, adding what leaves to `left`.

    The pipe holds the share `first` of the first parcel, and the rest of the last. Returns it.
    """
    last = len(train) - 1
    while moved > 0:
        taken = min(moved, 1 - first)
        for k in range(len(left)):
            left[k] += taken * train[last, k]
            if taken > 0:
                train[0, k] += (entering[k] - train[0, k]) * taken / (first + taken)
        first, moved = first + taken, moved - taken
        if moved > 0:
            for j in range(last, 0, -1):
                for k in range(len(left)):
                    train[j, k] = train[j - 1, k]
            first = 0.0
    return first


@compiled
def _sample(train: Floats, first: float, cell: Ints, means: Floats) -> None:
    """Add the train's mean over each of the pipe's cells to `means`."""
    per_parcel = len(cell) / (len(train) - 1)
    at = 0.0
    for j in range(len(train)):
        stop = min((j + first) * per_parcel, float(len(cell)))
        while at < stop:
            index = int(at)
            width = min(stop, index + 1.0) - at
            for k in range(train.shape[1]):
                means[cell[index], k] += width * train[j, k]
            at = min(stop, index + 1.0)


@compiled
def _carry(
    start: Ints,
    end: Ints,
    parcel_m3: Floats,
    cell: Ints,
    first_cell: Ints,
    parcels: Floats,
    rest: Floats,  # each pipe's share of its first parcel, then the ground's temperature
    step_s: Floats,
    flow: Floats,
    inflow: Floats,
    entering: Floats,
    cooling: Floats,
    sensed: Floats,
) -> tuple[Floats, Floats, Floats]:
    steps, nodes, width = entering.shape
    pipes = len(start)
    in_cells, at_nodes = np.zeros((steps, len(cell), width)), np.zeros((steps, nodes, width))
    ground = np.empty(steps)
    total, left, volume = np.empty((nodes, width)), np.empty(width), np.empty(nodes)
    waiting, done = np.empty(nodes, np.int64), np.empty(pipes, np.bool_)
    follows_s = max(_GROUND_FOLLOWS_S, 2 / cooling.mean())
    for t in range(steps):
        for node in range(nodes):
            volume[node], waiting[node] = max(inflow[t, node], 0.0) * step_s[t], 0
            for k in range(width):
                total[node, k] = volume[node] * entering[t, node, k]
        for pipe in range(pipes):
            done[pipe] = False
            waiting[end[pipe] if flow[t, pipe] >= 0 else start[pipe]] += 1
            kept = math.exp(-cooling[pipe] * step_s[t])
            for j in range(parcels.shape[1]):
                parcels[pipe, j, TEMPERATURE] += (1 - kept) * (
                    rest[-1] - parcels[pipe, j, TEMPERATURE]
                )
                parcels[pipe, j, UNKNOWN_TEMPERATURE] *= kept
            # A trace of what stands beside a node gives it a value when nothing flows.
            trace = 1e-6 * parcel_m3[pipe]
            for node, j in ((start[pipe], 0), (end[pipe], parcels.shape[1] - 1)):
                volume[node] += trace
                for k in range(width):
                    total[node, k] += trace * parcels[pipe, j, k]
        remaining, is_stuck = pipes, False
        while remaining:  # each pipe after those that feed it, unless the flow runs in a ring
            before = remaining
            for pipe in range(pipes):
                is_forward = flow[t, pipe] >= 0
                a, b = (start[pipe], end[pipe]) if is_forward else (end[pipe], start[pipe])
                if done[pipe] or (waiting[a] and not is_stuck):
                    continue
                moved = min(abs(flow[t, pipe]) * step_s[t] / parcel_m3[pipe], 1e3 * _PARCELS)
                mixed = at_nodes[t, a]
                for k in range(width):
                    mixed[k], left[k] = total[a, k] / volume[a], 0.0
                pushed = min(moved, _PARCELS + 2.0)  # any more only passes through
                if is_forward:
                    rest[pipe] = _push(parcels[pipe], rest[pipe], pushed, mixed, left)
                else:
                    rest[pipe] = 1 - _push(parcels[pipe, ::-1], 1 - rest[pipe], pushed, mixed, left)
                volume[b] += moved * parcel_m3[pipe]
                for k in range(width):
                    total[b, k] += (left[k] + (moved - pushed) * mixed[k]) * parcel_m3[pipe]
                waiting[b] -= 1
                done[pipe], remaining, is_stuck = True, remaining - 1, False
            is_stuck = remaining == before
        surprise, thermometers = 0.0, 0
        for node in range(nodes):
            for k in range(width):
                at_nodes[t, node, k] = total[node, k] / volume[node]
            if math.isfinite(sensed[t, node]) and at_nodes[t, node, UNKNOWN_TEMPERATURE] < 0.1:
                miss = sensed[t, node] - at_nodes[t, node, TEMPERATURE]
                surprise += max(-_LARGEST_SURPRISE_K, min(miss, _LARGEST_SURPRISE_K))
                thermometers += 1
        ground[t] = rest[-1]
        moved_k = min(step_s[t] / follows_s, 1.0) * surprise / max(thermometers, 1)
        rest[-1] = max(_GROUND_K[0], min(rest[-1] + moved_k, _GROUND_K[1]))
        for pipe in range(pipes):
            own = cell[first_cell[pipe] : first_cell[pipe + 1]]
            _sample(parcels[pipe], rest[pipe], own, in_cells[t])
    return in_cells, at_nodes, ground
