"""Interpolate between block means, for models that need a value at every instant."""

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats, Ints


def trajectory(start_s: Floats, end_s: Floats, means: Floats) -> tuple[Floats, Floats, Ints]:
    """Return a piecewise linear course whose mean in each block is the block's mean.

    The course has a point at the start, the middle and the end of each block. The results are the
    points' times, their values [point, column], and the index of each block's first point.
    """
    middle_s = 0.5 * (start_s + end_s)
    start, end = (
        np.column_stack([np.interp(edge_s, middle_s, column) for column in means.T])
        for edge_s in (start_s, end_s)
    )
    if len(means) > 1 and start_s[-1] == end_s[-2]:
        end[-1] = 2 * means[-1] - start[-1]
    time_s = np.column_stack([start_s, middle_s, end_s]).ravel()
    values = np.stack([start, 2 * means - 0.5 * (start + end), end], axis=1)
    time_s, first, index = np.unique(time_s.round(6), return_index=True, return_inverse=True)
    return time_s, values.reshape(-1, means.shape[1])[first], index[::3]


def bend(values: Floats) -> Floats:
    """Return the mean of each block's two neighbours, less the block's own value."""
    padded = np.concatenate([values[:1], values, values[-1:]])
    return 0.5 * np.diff(padded, 2, axis=0)
