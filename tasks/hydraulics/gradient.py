"""González et al.'s steady-state localization along a path of any number of sections."""

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats


def section_residuals_m(head_drop_m: float, loss_before_m: Floats, loss_after_m: Floats) -> Floats:
    """Return E_k for k = 0..n: the head drop unexplained if the leak sat after section k.

    `loss_before_m` is each section's loss if it carries the leak's flow, `loss_after_m` if not.
    E_k is the numerator of the paper's r_k, whose own sign can flip where a branch injects.
    """
    extra_m = np.concatenate([[0.0], np.cumsum(loss_before_m - loss_after_m)])
    residuals_m: Floats = head_drop_m - loss_after_m.sum() - extra_m
    return residuals_m


def locate_on_path(
    head_drop_m: float, loss_before_m: Floats, loss_after_m: Floats
) -> tuple[int, float]:
    """Return the leaking section, by the residuals' signs, and the share of it before the leak.

    >>> locate_on_path(312.5, np.array([500.0]), np.array([250.0]))
    (0, 0.25)
    """
    residuals_m = section_residuals_m(head_drop_m, loss_before_m, loss_after_m)
    section = int((residuals_m[1:-1] > 0).sum())
    share = residuals_m[section] / (loss_before_m[section] - loss_after_m[section])
    return section, float(np.clip(share, 0.0, 1.0))
