"""The rate at which the pipes store fluid, from the gauges, and the noise in that rate.

With m[k] the stored mass at the start of block k, the packing is x[k] = (m[k + 1] - m[k]) / dt.
The fits scale it by an unknown multiplier 1 + b, because wave speeds are known only roughly.

The gauges' noise is in x, and so it is also in the balance. A regression of the balance on x
would lower the multiplier to remove that noise, by the factor

    variance of the true packing / (variance of the true packing + variance of the noise).

This is the bias of errors in variables, and on a steady line the factor is zero. Therefore b
multiplies only the part s of the packing that stands clear of the noise:

    true packing = x + b s.

In calm blocks s is a running mean of x. The masses inside the window cancel in that mean, so its
noise comes from the window's two ends alone, and is independent of the noise in the middle block.
In a block whose packing is far beyond the noise, s is x itself.
"""

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.model.conventions import OUTLIER_SD

# The running mean's window. Old blocks are merged by six, and the window's ends must lie outside
# such a merged block: six blocks on each side of the middle block.
SLOW_BLOCKS = 13
MEDIAN_PER_SD = 0.6745  # the median of |x| for a standard normal x


def packing_kg_s(first_kg: Floats, last_kg: Floats, touches_next: Bools, block_s: float) -> Floats:
    """Return each block's packing, from the stored mass near its start and near its end.

    Blocks that touch share one estimate of their edge, so the noise cancels in a sum over blocks.
    """
    first_kg, last_kg, _ = shared_edges(first_kg, last_kg, touches_next)
    return (last_kg - first_kg) / block_s


def shared_edges(
    first_kg: Floats, last_kg: Floats, touches_next: Bools
) -> tuple[Floats, Floats, Bools]:
    """Return the masses with their mean at each edge where blocks touch, and flag those edges."""
    first_kg, last_kg = first_kg.copy(), last_kg.copy()
    between_kg = 0.5 * (last_kg[:-1] + first_kg[1:])
    is_shared = touches_next & np.isfinite(between_kg)
    first_kg[1:][is_shared] = last_kg[:-1][is_shared] = between_kg[is_shared]
    return first_kg, last_kg, is_shared


def packing_noise_kg_s(measured_kg_s: Floats) -> Floats:
    """Return x - s: the part of each block's packing that cannot be told from the gauges' noise."""
    noise_kg_s, is_known = np.zeros(len(measured_kg_s)), np.isfinite(measured_kg_s)
    if not len(known := measured_kg_s[is_known]):
        return noise_kg_s
    usual = median_filter(known, SLOW_BLOCKS, mode="mirror")
    limit = OUTLIER_SD * np.median(np.abs(known - usual)) / MEDIAN_PER_SD
    # A pulse is left out of the running mean, which would spread it over the window.
    calm = np.where(np.abs(known - usual) > limit, usual, known)
    departure = known - uniform_filter1d(calm, SLOW_BLOCKS, mode="mirror")
    noise_kg_s[is_known] = np.where(np.abs(departure) > limit, 0.0, departure)
    return noise_kg_s
