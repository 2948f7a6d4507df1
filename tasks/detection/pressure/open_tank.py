"""Tell a low trapped pressure from the pressure of a tank that the site file does not name.

A line that rests open to a tank shows the tank's level. A leak does not lower that pressure, and
the tank's own use does. So a pressure that a tank could give is treated with three cautions:

- If a gauge has kept the low pressure that it showed while the line flowed, the line is taken to be
  open to a tank at that gauge, and is not watched.
- A fall counts as a leak only if it is faster than a tank's level can move.
- A pressure that does not move at all is not assessed. A trapped liquid always drifts, because a
  thousandth of a kelvin moves its pressure by up to 10 mbar.
"""

import numpy as np

from leakflow.tasks.detection.pressure.bends import Bends
from leakflow.tasks.detection.pressure.zone_pressure import ZonePressure
from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.model.zones import SEPARATE_HEADS_M

# These values are engineering judgement. Storage tanks are seldom over 25 m high. The fastest
# level is that of a tank of 8 m diameter that is pumped out at 750 m3/h: 15 m an hour.
_TANK_HEIGHT_M = 30.0
FASTEST_LEVEL_M_S = 15 / 3600


def is_within_tank_height(gauges_m: Floats) -> Bools:
    """Flag the blocks [block, gauge] in which some gauge's pressure head could be a tank's."""
    return np.asarray(gauges_m.min(axis=1) <= _TANK_HEIGHT_M)


def keeps_flowing_pressure(flowing_m: Floats, resting_m: Floats) -> bool:
    """Whether some gauge shows a tank's pressure head both before and after a stop.

    The arrays are [block, gauge], and may hold NaN.
    """
    for before_m, after_m in zip(flowing_m.T, resting_m.T, strict=True):
        if np.isfinite(before_m).any() and np.isfinite(after_m).any():
            before, after = np.nanmedian(before_m), np.nanmedian(after_m)
            if after <= _TANK_HEIGHT_M and abs(after - before) < SEPARATE_HEADS_M:
                return True
    return False


def has_moved(window: ZonePressure, bends: Bends) -> bool:
    """Whether the fitted pressure has a bend, or leaves a band of one error on either side."""
    return bool(len(bends.time_s) or np.ptp(bends.trend_pa) > 2 * np.median(window.noise_pa))
