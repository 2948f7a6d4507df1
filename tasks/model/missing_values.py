"""Means and medians of arrays in which NaN stands for an unknown value.

Unlike NumPy's `nanmean` and `nanmedian`, these give no warning where no value is known.
"""

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats


def known_median(values: Floats) -> Floats:
    """Return the median of the known values along the first axis, or NaN if there are none."""
    if not len(values):
        return np.full(values.shape[1:], np.nan)
    ordered, count = np.sort(values, axis=0), np.isfinite(values).sum(axis=0)
    middle = np.maximum([(count - 1) // 2, count // 2], 0)
    return np.asarray(np.take_along_axis(ordered, middle, axis=0).mean(axis=0))


def known_mean(values: Floats, axis: int = 0) -> Floats:
    """Return the mean of the known values, or NaN if there are none."""
    count = np.isfinite(values).sum(axis=axis)
    return np.asarray(np.nansum(values, axis=axis) / np.where(count > 0, count, np.nan))
