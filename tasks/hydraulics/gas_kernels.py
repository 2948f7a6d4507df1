"""Compiled steps of the gas models. Pressures are reduced ones; `gas.py` is the interface.

A step solves for the increments of the flows (on faces) and pressures (in cells):

    face i:  drag[i] dq[i] + ahead[i] dp[i] - behind[i] dp[i - 1] = push[i]
    cell j:  store[j] dp[j] + weight (dq[j + 1] - dq[j]) = fill[j]
"""

import math

import numpy as np

from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2, head_gradient
from leakflow.tasks.hydraulics.gas_grid import Grid
from leakflow.tasks.hydraulics.numerics import Floats, compiled

BASE, ATM, AMDA = range(3)
_DRAG, _AHEAD, _BEHIND, _PUSH, _STORE, _FILL, _FLOW, _PRESSURE, _SPARE = range(9)
_LINEAR_WITHIN = 0.05  # of the flow: a larger change is linearised afresh
_STILL_KG_S = 1e-7
_MOST_ITERATIONS = 60
_LONGEST_RATIO = 2.4  # the second-order formula is unstable where steps grow faster


@compiled
def _friction(grid: Grid, flow: Floats, fall: Floats, slope: Floats) -> None:
    """Fill in each face's steady fall in squared pressure, and its derivative by flow."""
    for face in range(len(flow)):
        fall[face] = slope[face] = 0.0
    for piece in range(len(grid.face)):
        face, diameter_m = grid.face[piece], grid.diameter_m[piece]
        if math.isnan(grid.friction_factor):
            gradient, by_flow, _ = head_gradient(
                flow[face], diameter_m, grid.roughness_m[piece], grid.viscosity_pa_s
            )
        else:
            per_square = 8 * grid.friction_factor / (GRAVITY_M_S2 * math.pi**2 * diameter_m**5)
            per_flow = per_square * max(abs(flow[face]), _STILL_KG_S)
            gradient, by_flow = per_flow * flow[face], 2 * per_flow
        fall[face] += grid.weight[piece] * gradient
        slope[face] += grid.weight[piece] * by_flow


@compiled
def steady(
    grid: Grid, inlet: Floats, outlet: Floats, leak: Floats, shares: Floats, by_demand: bool
) -> tuple[Floats, Floats]:
    """Return each instant's steady flows [time, face] and pressures [time, node] (eq. 31-34)."""
    faces = len(grid.inertance_per_m)
    flows, pressures = np.empty((len(inlet), faces)), np.empty((len(inlet), faces + 1))
    fall, slope, lost, flow = np.empty(faces), np.empty(faces), np.empty(faces + 1), np.empty(faces)
    through = 1.0
    for row in range(len(inlet)):
        total = 0.0
        for node in range(faces + 1):
            for hole in range(len(shares)):
                total += leak[row, hole] * shares[hole, node]
            lost[node] = total
        if by_demand:
            through = outlet[row] + total
        for _ in range(4 * _MOST_ITERATIONS):
            for face in range(faces):
                flow[face] = through - lost[face]
            _friction(grid, flow, fall, slope)
            change = (inlet[row] ** 2 - outlet[row] ** 2 - fall.sum()) / slope.sum()
            if by_demand or not abs(change) > 1e-11 * (1 + abs(through)):
                break
            through += change
        squared = inlet[row] ** 2
        pressures[row, 0] = inlet[row]
        for face in range(faces):
            squared -= fall[face]
            flows[row, face], pressures[row, face + 1] = flow[face], np.sqrt(squared)
        if not by_demand:
            pressures[row, faces] = outlet[row]
    return flows, pressures


@compiled
def _solve_thomas(work: Floats, weight: float) -> None:
    """ATM: eliminate the flows, and sweep the tridiagonal system of pressures (eq. 28)."""
    cells = work.shape[1] - 1
    left, carried, partial = weight / work[_DRAG, 0], 0.0, 0.0
    for j in range(cells):
        right = weight / work[_DRAG, j + 1]
        below = left * work[_BEHIND, j]
        diagonal = work[_STORE, j] + left * work[_AHEAD, j] + right * work[_BEHIND, j + 1]
        known = work[_FILL, j] + left * work[_PUSH, j] - right * work[_PUSH, j + 1]
        pivot = 1 / (diagonal - below * carried)
        carried, partial = right * work[_AHEAD, j + 1] * pivot, (known + below * partial) * pivot
        work[_SPARE, j], work[_PRESSURE, j], left = carried, partial, right
    after = 0.0
    for i in range(cells, -1, -1):
        before = work[_PRESSURE, i - 1] + work[_SPARE, i - 1] * after if i else 0.0
        pushed = work[_PUSH, i] - work[_AHEAD, i] * after + work[_BEHIND, i] * before
        work[_FLOW, i], work[_PRESSURE, i], after = pushed / work[_DRAG, i], after, before


@compiled
def _solve_diagonal(work: Floats, weight: float) -> None:
    """AMDA: keep only the diagonals of the matrices of eq. 27 and 28."""
    cells = work.shape[1] - 1
    for i in range(cells + 1):
        ahead = work[_AHEAD, i] / work[_STORE, i] if i < cells else 0.0
        behind = work[_BEHIND, i] / work[_STORE, i - 1] if i else 0.0
        known = work[_PUSH, i] - ahead * work[_FILL, i] + behind * work[_FILL, i - 1]
        work[_FLOW, i] = known / (work[_DRAG, i] + weight * (ahead + behind))
    for j in range(cells):
        left, right = weight / work[_DRAG, j], weight / work[_DRAG, j + 1]
        diagonal = work[_STORE, j] + left * work[_AHEAD, j] + right * work[_BEHIND, j + 1]
        known = work[_FILL, j] + left * work[_PUSH, j] - right * work[_PUSH, j + 1]
        work[_PRESSURE, j] = known / diagonal


@compiled
def _invert(work: Floats, weight: float) -> Floats:
    """Return the inverse of the whole matrix of eq. 5, flows first."""
    faces = work.shape[1]
    matrix = np.zeros((2 * faces - 1, 2 * faces - 1))
    for i in range(faces):
        matrix[i, i] = work[_DRAG, i]
    for j in range(faces - 1):
        cell = faces + j
        matrix[j, cell], matrix[j + 1, cell] = work[_AHEAD, j], -work[_BEHIND, j + 1]
        matrix[cell, j], matrix[cell, j + 1], matrix[cell, cell] = -weight, weight, work[_STORE, j]
    if not math.isfinite(matrix.sum()):
        return matrix * np.nan
    inverse: Floats = np.ascontiguousarray(np.linalg.inv(matrix))
    return inverse


@compiled
def _solve_dense(work: Floats, inverse: Floats) -> None:
    """The base model: apply the full inverse (eq. 25)."""
    faces = work.shape[1]
    for row in range(len(inverse)):
        total = 0.0
        for i in range(faces):
            total += inverse[row, i] * work[_PUSH, i]
        for j in range(faces - 1):
            total += inverse[row, faces + j] * work[_FILL, j]
        work[_FLOW + row // faces, row % faces] = total


@compiled
def advance(
    grid: Grid,
    time_s: Floats,
    inlet: Floats,
    outlet: Floats,
    leak: Floats,
    shares: Floats,
    state: Floats,
    solver: int,
    implicit: bool,
    by_demand: bool,
    longest_step_s: float,
) -> tuple[Floats, Floats]:
    """Return the ends' flows and masses [4, time] and pressures [time, node]; update `state`.

    `state` holds the flows, the pressures, the last increments of both, those of the masses in
    and out, and the last step. `outlet` is a flow if `by_demand`, which needs `implicit`.
    """
    faces = len(grid.inertance_per_m)
    cells, size = faces - 1, 2 * faces + 1
    q, p = state[:faces], state[faces:size]
    q_gain, p_gain = state[size : size + faces], state[size + faces : 2 * size]
    gain_in, gain_out, last_s = state[-3], state[-2], state[-1]
    weight = 1.0 if implicit else 0.5  # of the new step, in differences along the line
    work, inverse, inverted_for = np.zeros((9, faces)), np.zeros((1, 1)), 0.0
    fall, slope = np.empty(faces), np.empty(faces)
    q_new, p_new, lost = np.empty(faces), np.empty(faces + 1), np.zeros(faces + 1)
    ends, pressures = np.zeros((4, len(time_s))), np.empty((len(time_s), faces + 1))
    mass_in = mass_out = 0.0
    p[0] = inlet[0]
    if not by_demand:
        p[faces] = outlet[0]
    for row in range(len(time_s)):
        span_s = time_s[row] - time_s[row - 1] if row else 0.0
        steps = max(1, math.ceil(span_s / longest_step_s - 1e-6)) if row else 0
        for step in range(steps):
            step_s, along = span_s / steps, (step + 1) / steps
            ratio = step_s / last_s if last_s else 1.0
            ratio = ratio if ratio < _LONGEST_RATIO else 0.0
            now, past = (1 + 2 * ratio) / (1 + ratio) / step_s, ratio**2 / (1 + ratio) / step_s
            for node in range(faces + 1):
                p_new[node], lost[node] = p[node], 0.0
            for face in range(faces):
                q_new[face] = q[face]
            for hole in range(len(shares)):
                earlier = 1 - along + (1 - weight) / steps
                rate = leak[row, hole] + earlier * (leak[row - 1, hole] - leak[row, hole])
                for node in range(faces + 1):
                    lost[node] += rate * shares[hole, node]
            p_new[0] = inlet[row - 1] + along * (inlet[row] - inlet[row - 1])
            at_outlet = outlet[row - 1] + along * (outlet[row] - outlet[row - 1])
            if by_demand:
                q_new[cells] = at_outlet + lost[faces]
            else:
                p_new[faces] = at_outlet
            for iteration in range(_MOST_ITERATIONS):
                _friction(grid, q_new, fall, slope)
                for i in range(faces):
                    per_sum = 1 / (p_new[i] + p_new[i + 1] if implicit else p[i] + p[i + 1])
                    loss, inertance = fall[i] * per_sum, grid.inertance_per_m[i]
                    thinning = min(max(loss * per_sum, -0.5), 0.5) if implicit else 0.0
                    work[_DRAG, i] = inertance * now + (slope[i] * per_sum if implicit else 0.0)
                    work[_AHEAD, i], work[_BEHIND, i] = weight - thinning, weight + thinning
                    drop = weight * (p_new[i] - p_new[i + 1]) + (1 - weight) * (p[i] - p[i + 1])
                    speeding = now * (q_new[i] - q[i]) - past * q_gain[i]
                    work[_PUSH, i] = drop - loss - inertance * speeding
                for j in range(cells):
                    net = weight * (q_new[j] - q_new[j + 1]) + (1 - weight) * (q[j] - q[j + 1])
                    rising = now * (p_new[j + 1] - p[j + 1]) - past * p_gain[j + 1]
                    work[_STORE, j] = grid.capacity_kg_pa[j] * now
                    work[_FILL, j] = net - lost[j + 1] - grid.capacity_kg_pa[j] * rising
                if by_demand:
                    work[_PUSH, cells] = work[_BEHIND, cells] = 0.0
                if solver == ATM:
                    _solve_thomas(work, weight)
                elif solver == AMDA:
                    _solve_diagonal(work, weight)
                else:
                    if implicit or abs(now - inverted_for) > 1e-9 * now:
                        inverse, inverted_for = _invert(work, weight), now
                    _solve_dense(work, inverse)
                moved = largest = 0.0
                for i in range(faces):
                    q_new[i] += work[_FLOW, i]
                    moved, largest = max(moved, abs(work[_FLOW, i])), max(largest, abs(q_new[i]))
                for j in range(cells):
                    p_new[j + 1] += max(work[_PRESSURE, j], -0.9 * p_new[j + 1])
                if by_demand:
                    p_new[faces] = np.sqrt(p_new[cells] ** 2 - fall[cells])
                # AMDA's solve is approximate, so it sweeps twice to make up for its longer step.
                is_settled = not moved > _LINEAR_WITHIN * largest + _STILL_KG_S
                if not implicit or (is_settled and (iteration > 0 or solver != AMDA)):
                    break
            entering = weight * q_new[0] + (1 - weight) * q[0] + lost[0]
            leaving = weight * q_new[cells] + (1 - weight) * q[cells] - lost[faces]
            if not last_s:
                gain_in, gain_out = gain_in * step_s, gain_out * step_s
            gain_in, gain_out = (entering + past * gain_in) / now, (leaving + past * gain_out) / now
            mass_in, mass_out, last_s = mass_in + gain_in, mass_out + gain_out, step_s
            for face in range(faces):
                q_gain[face], q[face] = q_new[face] - q[face], q_new[face]
            for node in range(faces + 1):
                p_gain[node], p[node] = p_new[node] - p[node], p_new[node]
        ends[0, row], ends[1, row], ends[2, row], ends[3, row] = q[0], q[cells], mass_in, mass_out
        for node in range(faces + 1):
            pressures[row, node] = p[node]
    state[-3], state[-2], state[-1] = gain_in, gain_out, last_s
    return ends, pressures
