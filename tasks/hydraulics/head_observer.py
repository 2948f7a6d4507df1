"""EKF 1 of Delgado-Aguiñaga et al.: the heads at junctions that have no sensor.

Each pipe is a rigid column and each junction stores fluid (their eq. 24, for any layout).
Known heads drive the model, and the flows at those nodes correct it. Steps are backward Euler.
"""

from typing import NamedTuple

import numpy as np

from leakflow.tasks.hydraulics.friction import head_gradient
from leakflow.tasks.hydraulics.network import Network
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints, compiled, for_kernel

_NEWTON_STEPS = 30
_NEWTON_TOLERANCE = 1e-3


class Uncertain(NamedTuple):
    """Values [step, node] and their variance."""

    value: Floats
    variance: Floats


def track_heads(
    network: Network,
    pipes: Ints,
    is_known: Bools,
    step_s: Floats,
    head_m: Uncertain,
    draw_m3_s: Uncertain,
) -> tuple[Uncertain, Floats]:
    """Return every node's head, and each step's squared innovations in units of their variance.

    Only `pipes` take part, and each group of them must reach a node whose head `is_known`.
    The filter starts from the steady state of the first step.
    """
    incidence = network.incidence()[pipes]
    free = np.flatnonzero(~is_known)
    known = np.flatnonzero(is_known & incidence.any(axis=0))
    storage_m2 = 0.5 * network.storage_m2[pipes] @ np.abs(incidence[:, free])
    states, spread, surprise = _run(
        for_kernel(incidence[:, free]),
        for_kernel(incidence[:, known]),
        np.concatenate([network.inertance_s2_m2[pipes], storage_m2]),
        (network.length_m * network.friction_scale)[pipes],
        network.diameter_m[pipes],
        network.roughness_m[pipes],
        network.viscosity_m2_s,
        for_kernel([np.inf, *step_s[1:]]),
        *(
            for_kernel(np.hstack([h[:, known], d[:, free]]))
            for h, d in zip(head_m, draw_m3_s, strict=True)
        ),
        *(for_kernel(d[:, known]) for d in draw_m3_s),
    )
    heads = Uncertain(head_m.value.copy(), head_m.variance.copy())
    heads.value[:, free], heads.variance[:, free] = states[:, len(pipes) :], spread[:, len(pipes) :]
    return heads, surprise


@compiled
def _solve_in_place(matrix: Floats, columns: Floats) -> None:
    """Gauss-Jordan. Pipes come first and have positive diagonals, so no pivoting is needed."""
    size, width = columns.shape
    for i in range(size):
        for row in range(size):
            factor = matrix[row, i] / matrix[i, i]
            if row != i and factor != 0.0:
                for k in range(i, size):
                    matrix[row, k] -= factor * matrix[i, k]
                for k in range(width):
                    columns[row, k] -= factor * columns[i, k]
    for i in range(size):
        for k in range(width):
            columns[i, k] /= matrix[i, i]


@compiled
def _run(
    to_free: Floats,
    to_known: Floats,
    capacity: Floats,
    friction_length: Floats,
    diameter: Floats,
    roughness: Floats,
    viscosity: float,
    step_s: Floats,
    inputs: Floats,
    input_variance: Floats,
    outputs: Floats,
    output_variance: Floats,
) -> tuple[Floats, Floats, Floats]:
    (pipes, frees), knowns = to_free.shape, to_known.shape[1]
    size, drivers = pipes + frees, knowns + frees
    states, spread = np.empty((len(step_s), size)), np.empty((len(step_s), size))
    surprise = np.zeros(len(step_s))
    x, old, covariance = np.zeros(size), np.zeros(size), np.zeros((size, size))
    matrix, product, gain = np.empty((size, size)), np.empty((size, size)), np.empty(size)
    # Solved together: the Jacobians by the old state and by the inputs, then Newton's step.
    solved = np.empty((size, size + drivers + 1))
    for pipe in range(pipes):
        x[pipe] = 0.5 * diameter[pipe] ** 2
    for t in range(len(step_s)):
        for i in range(size):
            old[i] = x[i]
        for _ in range(_NEWTON_STEPS):
            matrix.fill(0.0)
            solved.fill(0.0)
            for i in range(size):
                matrix[i, i] = solved[i, i] = capacity[i] / step_s[t]
                solved[i, -1] = matrix[i, i] * (old[i] - x[i])
            for node in range(frees):
                solved[pipes + node, size + knowns + node] = -1.0
                solved[pipes + node, -1] -= inputs[t, knowns + node]
            for pipe in range(pipes):
                loss, slope, _ = head_gradient(x[pipe], diameter[pipe], roughness[pipe], viscosity)
                matrix[pipe, pipe] += slope * friction_length[pipe]
                solved[pipe, -1] -= loss * friction_length[pipe]
                for node in range(knowns):
                    solved[pipe, size + node] = -to_known[pipe, node]
                    solved[pipe, -1] -= to_known[pipe, node] * inputs[t, node]
                for node in range(frees):
                    sign = to_free[pipe, node]
                    matrix[pipe, pipes + node], matrix[pipes + node, pipe] = sign, -sign
                    solved[pipe, -1] -= sign * x[pipes + node]
                    solved[pipes + node, -1] += sign * x[pipe]
            _solve_in_place(matrix, solved)
            moved = total = 0.0
            for i in range(size):
                x[i] += solved[i, -1]
            for pipe in range(pipes):
                moved, total = moved + abs(solved[pipe, -1]), total + abs(x[pipe])
            if moved <= _NEWTON_TOLERANCE * total:
                break

        product.fill(0.0)
        for i in range(size):
            for k in range(size):
                for j in range(size):
                    product[i, j] += solved[i, k] * covariance[k, j]
        for i in range(size):
            for j in range(i, size):
                total = 0.0
                for k in range(size):
                    total += product[i, k] * solved[j, k]
                for k in range(drivers):
                    total += solved[i, size + k] * solved[j, size + k] * input_variance[t, k]
                covariance[i, j] = covariance[j, i] = total

        for node in range(knowns):
            gain.fill(0.0)
            innovation, total = outputs[t, node], output_variance[t, node]
            for pipe in range(pipes):
                innovation -= to_known[pipe, node] * x[pipe]
                for i in range(size):
                    gain[i] += to_known[pipe, node] * covariance[pipe, i]
            for pipe in range(pipes):
                total += to_known[pipe, node] * gain[pipe]
            surprise[t] += innovation * innovation / total
            for i in range(size):
                x[i] += gain[i] * innovation / total
                for j in range(size):
                    covariance[i, j] -= gain[i] * gain[j] / total
        for i in range(size):
            states[t, i], spread[t, i] = x[i], covariance[i, i]
    return states, spread, surprise
