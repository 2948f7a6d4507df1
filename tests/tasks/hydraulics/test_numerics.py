"""The shared numerical helpers."""

import statistics

import numpy as np

from leakflow.tasks.hydraulics.numerics import quick_median


def test_the_quick_median_is_the_median():
    rng = np.random.default_rng(0)
    for count in range(1, 40):
        values = rng.normal(size=count).round(1)  # with ties
        assert quick_median(values) == statistics.median(values)
