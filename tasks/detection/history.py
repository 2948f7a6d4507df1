"""Merge and thin old blocks, so that a night costs the same after a year as after a week."""

from collections.abc import Sequence

import numpy as np

from leakflow.tasks.inference.problem import Calibration
from leakflow.tasks.model.series import BlockSeries

# The sizes are engineering judgement: they trade the cost of a night against precision.
# The latest blocks are kept whole. This is two days of 5-minute blocks.
RECENT_BLOCKS = 576
# Older blocks are merged in slots of this many blocks.
_MERGED_BLOCKS = 6
# As many merged blocks are kept as recent ones, and a third of them are from the baseline.
_MOST_BASELINE = RECENT_BLOCKS // 3
_MOST_LATER = RECENT_BLOCKS - _MOST_BASELINE
# Twice this number of merged blocks, those nearest to each onset, are discarded last.
_KEPT_AROUND_ONSET = 12
# Thinning increases beyond this distance from an onset or the present: a day of 5-minute blocks.
_NEAR_SLOTS = 48
# (sqrt(5) - 1) / 2. The fractional parts of its multiples are evenly spread and never repeat.
_GOLDEN = 0.6180339887498949


def age(
    old: BlockSeries, leaving: BlockSeries, calibration: Calibration, onsets_s: Sequence[float]
) -> BlockSeries:
    """Add the blocks `leaving` the recent window to the `old` ones, then merge and thin them."""
    slot_s = _MERGED_BLOCKS * calibration.block_s
    edges_s = np.array([calibration.end_s, *onsets_s])
    if len(leaving):
        # Blocks are not merged across an onset or the baseline's end. A block that contains such a
        # moment stays separate.
        side = sum(
            (times[:, None] > edges_s).sum(axis=1) for times in (leaving.start_s, leaving.end_s)
        )
        old += leaving.merged(np.floor(leaving.middle_s / slot_s) + side)
    # Blocks with the highest value are discarded first. The order is repeatable, and does not
    # follow the daily cycle.
    priority = (np.floor(old.middle_s / slot_s) * _GOLDEN) % 1
    # Friction drifts, so the days near a leak's onset matter most for its position. Keep more
    # blocks near each known onset, and near the present, where a new leak may start.
    moments_s = np.append(edges_s[1:], old.end_s[-1:])
    apart_s = np.abs(old.middle_s[:, None] - moments_s).min(axis=1, initial=np.inf)
    priority *= np.where(
        old.middle_s < calibration.end_s, 1, np.sqrt(1 + apart_s / (_NEAR_SLOTS * slot_s))
    )
    for edge_s in edges_s[1:]:
        priority[np.argsort(np.abs(old.middle_s - edge_s))[: 2 * _KEPT_AROUND_ONSET]] = -1
    in_baseline, keep = old.middle_s < calibration.end_s, np.ones(len(old), bool)
    for part, most in ((in_baseline, _MOST_BASELINE), (~in_baseline, _MOST_LATER)):
        rows = np.flatnonzero(part)
        keep[rows[np.argsort(priority[rows], kind="stable")[most:]]] = False
    return old[keep]
