"""Generalised least squares in linear time, by a Kalman filter that whitens correlated errors.

The errors y at time t follow a linear Gaussian state-space model:

    x[t] = A x[t-1] + w,   w ~ N(0, I - A²),   A = diag(exp(-dt / Memory.time_s))
    y[t] = H[t] x[t] + v,  v ~ N(0, R[t]),     x[0] ~ N(0, diag(Memory.first_variance))

H is `loading`, R is `white`, and dt is the time since the previous block. Each state is a
Gauss-Markov process with a stationary variance of one. A state with infinite memory is an unknown
constant. A state's entry in A is zero at the blocks where it is renewed (`Memory.renewed_at`).

The filter (Kalman 1960) first multiplies y and H by the inverse Cholesky factor of R, which makes
the rows independent. It then takes one row h at a time, with state mean m and covariance P:

    predict, once for each time:   m = A m,  P = A P A + I - A²
    innovation:                    s = 1 + h P h',  e = (y - h m) / sqrt(s)
    update:                        g = P h' / sqrt(s),  m = m + g e,  P = P - g g'

If the covariance of all the errors is C = L L', then e = L^-1 y, and ln det C is the sum of all ln
s and ln det R. The gains do not depend on y, so one pass whitens a residual and all its regressors.
Ordinary least squares on the results is then generalised least squares.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats, compiled, for_kernel
from leakflow.tasks.model.conventions import LEAST_VARIANCE_SHARE
from leakflow.tasks.model.error_states import Memory


@dataclass(frozen=True)
class FilterState:
    """The mean and covariance of the error states at one time."""

    time_s: float
    mean: Floats  # [state, column]
    covariance: Floats


def whiten(
    columns: Floats, white: Floats, loading: Floats, memory: Sequence[Memory], time_s: Floats
) -> tuple[Floats, float]:
    """Return the standardised innovations of `columns`, and the errors' log determinant.

    The shapes are `columns` [time, row, column], `white` [time, row, row] and `loading` [time, row,
    state]. The filter is causal: the result at a time does not depend on later times.
    """
    return whiten_on(None, np.array(columns, float, order="C"), white, loading, memory, time_s)[:2]


def whiten_on(
    before: FilterState | None,
    columns: Floats,
    white: Floats,
    loading: Floats,
    memory: Sequence[Memory],
    time_s: Floats,
) -> tuple[Floats, float, FilterState]:
    """Whiten `columns` in place, continuing from the state `before`. Also return the new state.

    Columns beyond those in `before` are taken to have been zero at all earlier times.
    """
    assert loading.shape[2] == len(memory)  # the kernel checks no bounds
    memory_s, first_variance, renewed_at = for_kernel([*zip(*memory, strict=True)])
    mean, covariance = np.zeros((len(memory), columns.shape[2])), np.diag(first_variance)
    known, last_s = 0, float(time_s[0]) if len(time_s) else 0.0
    if before:
        known, last_s = before.mean.shape[1], before.time_s
        mean[:, :known], covariance[:] = before.mean, before.covariance
    log_determinant = _filter(
        columns := for_kernel(columns),
        _roots(for_kernel(white)),
        np.array(loading, dtype=float, order="C"),
        memory_s,
        renewed_at,
        np.diff(time_s, prepend=last_s),
        mean,
        covariance,
        known,
    )
    return (
        columns,
        log_determinant,
        FilterState(float(time_s.max(initial=last_s)), mean, covariance),
    )


@compiled
def _roots(covariance: Floats) -> Floats:
    """Return the Cholesky factor at each time, with a floor that keeps each pivot positive."""
    root = np.zeros_like(covariance)
    for t in range(len(root)):
        for i in range(root.shape[1]):
            for j in range(i + 1):
                left = covariance[t, i, j]
                for k in range(j):
                    left -= root[t, i, k] * root[t, j, k]
                least = max(LEAST_VARIANCE_SHARE * covariance[t, i, i], 1e-300)
                root[t, i, j] = math.sqrt(max(left, least)) if i == j else left / root[t, j, j]
    return root


@compiled
def _filter(
    columns: Floats,
    root: Floats,
    loading: Floats,
    memory_s: Floats,
    renewed_at: Floats,
    step_s: Floats,
    mean: Floats,
    covariance: Floats,
    width: int,  # columns from this index on have been zero so far, and are skipped
) -> float:
    (steps, rows, most), states = columns.shape, len(memory_s)
    kept, gain = np.ones(states), np.empty(states)
    log_determinant = 0.0
    for t in range(steps):
        for k in range(most - 1, width - 1, -1):
            for row in range(rows):
                width = max(width, (k + 1) * (columns[t, row, k] != 0.0))
            if width > k:
                break
        for i in range(states):  # predict
            if t == 0 or step_s[t] != step_s[t - 1]:
                kept[i] = math.exp(-step_s[t] / memory_s[i])
            factor = kept[i] * (t % 2 != renewed_at[i])
            if factor < 1.0:
                for j in range(states):
                    covariance[i, j] *= factor
                for j in range(states):
                    covariance[j, i] *= factor
                covariance[i, i] += 1 - factor * factor
                for k in range(width):
                    mean[i, k] *= factor
        for row in range(rows):  # make the rows' white errors independent, of unit variance
            for earlier in range(row):
                factor = root[t, row, earlier]
                for k in range(width):
                    columns[t, row, k] -= factor * columns[t, earlier, k]
                for i in range(states):
                    loading[t, row, i] -= factor * loading[t, earlier, i]
            factor = 1 / root[t, row, row]
            for k in range(width):
                columns[t, row, k] *= factor
            for i in range(states):
                loading[t, row, i] *= factor
        for row in range(rows):  # form the innovation, and update
            innovation, seen = columns[t, row], loading[t, row]
            gain.fill(0.0)
            for i in range(states):
                factor = seen[i]
                if factor != 0.0:
                    for j in range(states):
                        gain[j] += factor * covariance[i, j]
                    for k in range(width):
                        innovation[k] -= factor * mean[i, k]
            variance = 1.0
            for i in range(states):
                variance += seen[i] * gain[i]
            log_determinant += math.log(variance * root[t, row, row] ** 2)
            factor = 1 / math.sqrt(variance)
            for i in range(states):
                gain[i] *= factor
            for k in range(width):
                innovation[k] *= factor
            for i in range(states):
                factor = gain[i]
                for j in range(states):
                    covariance[i, j] -= factor * gain[j]
                for k in range(width):
                    mean[i, k] += factor * innovation[k]
    return log_determinant
