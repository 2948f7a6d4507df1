"""Merge and thin old blocks, so that a night costs the same after a year as after a week."""

from collections.abc import Sequence

import numpy as np

from leakflow.tasks.inference.problem import Calibration
from leakflow.tasks.model.series import BlockSeries

RECENT_BLOCKS = 576
_MERGED_BLOCKS = 6
_MOST_BASELINE = 192
_MOST_LATER = 384
_KEPT_AROUND_ONSET = 12
_NEAR_SLOTS = 48
_GOLDEN = 0.6180339887498949


def age(
    old: BlockSeries, leaving: BlockSeries, calibration: Calibration, onsets_s: Sequence[float]
) -> BlockSeries:
    """Return the old blocks with those that leave the recent window, merged and thinned."""
    slot_s = _MERGED_BLOCKS * calibration.block_s
    edges_s = np.array([calibration.end_s, *onsets_s])
    if len(leaving):
        # A block in which something changed stays by itself.
        side = sum(
            (times[:, None] > edges_s).sum(axis=1) for times in (leaving.start_s, leaving.end_s)
        )
        old += leaving.merged(np.floor(leaving.middle_s / slot_s) + side)
    # An even, repeatable order of discard that no daily cycle lines up with.
    priority = (np.floor(old.middle_s / slot_s) * _GOLDEN) % 1
    # Friction wanders, so a position rests on the days about its onset, which may be today.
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
