import numpy as np
import pytest

from leakflow.tasks.hydraulics.gradient import locate_on_path, section_residuals_m

AREA_M2 = np.pi * 0.1016**2 / 4


def slope(flow):
    """González's example: a constant friction factor of 0.022."""
    return 0.022 * flow * abs(flow) / (2 * 9.81 * 0.1016 * AREA_M2**2)


def test_gonzalez_example_with_two_branches():
    before, lengths = 0.0248357 - np.array([0, 0.003, 0.006]), np.array([50, 50, 100])
    losses = slope(before) * lengths, slope(before - 0.002) * lengths
    scale = slope(before[-1] - 0.002) - slope(before[:2])
    assert section_residuals_m(14.3, *losses)[1:3] / scale == pytest.approx(
        [-18.920, -11.069], abs=0.01
    )
    assert locate_on_path(14.3, *losses) == pytest.approx((2, 0.3), abs=1e-3)


@pytest.mark.parametrize("branches", range(13))
def test_any_number_of_branches_even_injecting_ones(branches):
    rng = np.random.default_rng(branches)
    for _ in range(50):
        lengths = rng.uniform(20, 200, branches + 1)
        before = 0.05 - np.cumsum([0, *rng.uniform(-0.002, 0.003, branches)])
        losses = slope(before) * lengths, slope(before - 0.001) * lengths
        section, share = int(rng.integers(branches + 1)), rng.random()
        passed = np.clip(section + share - np.arange(branches + 1), 0, 1)
        drop = passed @ losses[0] + (1 - passed) @ losses[1]
        assert locate_on_path(drop, *losses) == pytest.approx((section, share))
