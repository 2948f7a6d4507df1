"""Recognise an episode that no cause explains, and find when the readings are stable again.

An unknown fault can make the balance swing both ways. The scan then finds change after change, and
each rise would be published as a leak. So two explanations of a run of changes are compared:

    the changes are real   -2 ln(likelihood), plus the prior cost of each change
    one unknown fault      -2 ln(likelihood) with extra noise, plus the cost of its start and end

The second applies only if no fluid was lost overall, so that it does not hide a burst, or if the
scan can follow no more changes.

A wrong clock is one such fault, until screening has measured its offset. Screening may fail if the
flow changes only slowly. The imbalance is then in proportion to the flow's rate of change, so that
shape is tried too, even against a single change.

The episode's blocks are not assessed. If the balance has moved when the episode ends, the scan
finds that as one change.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.inference.changes import AlarmRules, explained, measure
from leakflow.tasks.inference.residuals import ResidualSeries
from leakflow.tasks.inference.scan import first_alarm
from leakflow.tasks.model import priors
from leakflow.tasks.model.conventions import FEWEST_BLOCKS
from leakflow.tasks.model.events import Change

# One or two changes are cheaper than an episode's start and end, so an episode needs three.
FEWEST_CHANGES = 3
# The balance is stable when it has no change for this long. With 5-minute blocks this is half a
# day, which holds a peak or a trough of the daily demand, and usually a pump's start or stop.
STABLE_BLOCKS = 144
# Fluid was lost if the losses are twice as large as the gains, in root mean square.
# Engineering judgement: random swings give a ratio near one, and a burst gives a far larger one.
_LOSS_RATIO = 2.0**2
# The correlation time of the fault's slow part: an hour of 5-minute blocks. Engineering judgement.
_SWING_BLOCKS = 12
# A flow's rate of change is smoothed with this standard deviation. It spreads a step over about an
# hour of 5-minute blocks, which is the commonest error of a clock.
_TREND_BLOCKS = 4
# The share of a stretch's residuals that is left out at each end of their range. Of `STABLE_BLOCKS`
# it is just under `FEWEST_BLOCKS`, so blocks too few to be a change do not widen the range.
_TRIMMED_SHARE = 0.02


def episode_start_s(
    residuals: ResidualSeries,
    changes: Sequence[Change],
    recent_s: float,
    rules: AlarmRules,
    is_full: bool,
) -> float | None:
    """Return the onset from which the recent changes are better explained by one unknown fault.

    `is_full` says that the scan can follow no more changes. The time is then not assessed in any
    case, so an episode may include losses, as long as the first recent change is kept.
    """
    first_recent = sum(change.detected_s <= recent_s for change in changes)
    if first_recent == len(changes):
        return None
    change_cost = priors.cost_at(priors.BALANCE_CHANGES, rules.block_s)
    as_changes = explained(residuals, changes, rules).deviance()
    added = measure(residuals, changes, rules)[1]
    for first in range(first_recent, len(changes)):
        start_s = max(min(change.onset_s for change in changes[first:]), recent_s)
        during = residuals.end_s > start_s
        swing = np.sum(added[first:], axis=0)[during]
        if not (size := float(np.sqrt(np.mean(swing**2))) if len(swing) else 0.0):
            continue
        # The readings decide whether fluid was lost, because the changes may fit them badly.
        left = residuals.residual - sum(added[:first], np.zeros(len(residuals)))
        left = left[during] - _usual(left[~during])
        is_loss = (left.clip(0) ** 2).sum() > _LOSS_RATIO * (left.clip(max=0) ** 2).sum()
        earlier = explained(residuals, changes[:first], rules)
        as_fault = _cost_as_slip(earlier, start_s, size, is_loss, rules)
        may_hide = not is_loss or (is_full and first > first_recent)
        if may_hide and len(changes) - first >= FEWEST_CHANGES:
            loading = np.where(during, size, 0.0)[:, None]
            slow = earlier.with_states(loading, _SWING_BLOCKS * rules.block_s)
            fast = replace(slow, variance=slow.variance + size**2 * during)
            as_fault = min(as_fault, min(slow.deviance(), fast.deviance()) + 2 * change_cost)
        if as_fault < as_changes + (len(changes) - first) * change_cost:
            return start_s
    return None


def _cost_as_slip(
    residuals: ResidualSeries, start_s: float, size: float, is_loss: bool, rules: AlarmRules
) -> float:
    """Return the cost of a wrong clock as the cause of an imbalance of about this size."""
    slipped = residuals.with_states(size * _flow_trends(residuals, residuals.end_s > start_s))
    # A leak's opening moves the flows too, so a clock must explain all of a loss.
    if is_loss and first_alarm(slipped, (), start_s, rules):
        return np.inf
    rate = priors.CLOCK_SLIPS_EACH / (priors.MISSED_LEAK_COST if is_loss else 1.0)
    return slipped.deviance() + priors.cost_at(rate, rules.block_s)


def _flow_trends(residuals: ResidualSeries, during: Bools) -> Floats:
    """Return [block, meter]: each flow's smoothed rate of change in the blocks `during`.

    Each column has a root mean square of one in those blocks, and is zero in the others.
    """
    if residuals.meter_flows is None:
        return np.empty((len(residuals), 0))
    trends = np.gradient(residuals.meter_flows, residuals.start_s, axis=0)
    trends = gaussian_filter1d(trends, _TREND_BLOCKS, axis=0) * during[:, None]
    size = np.sqrt(np.mean(trends[during] ** 2, axis=0))
    return np.asarray(trends[:, size > 0] / size[size > 0])


def _usual(before: Floats) -> float:
    """Return the level of the residuals just before an episode."""
    return float(np.median(before[-STABLE_BLOCKS:])) if len(before) else 0.0


def episode_end_s(
    residuals: ResidualSeries, start_s: float, tested_from_s: float, rules: AlarmRules
) -> float:
    """Return the start of the first stable stretch after `tested_from_s`, or infinity.

    Failing that, a stretch counts if a loss stands clear above its swings, so that the loss is
    published while the fault goes on.
    """
    usual = _usual(residuals.residual[residuals.end_s <= start_s])
    later = residuals.after(tested_from_s)
    starts_s = later.start_s[: max(len(later) - STABLE_BLOCKS + 1, 0) : _SWING_BLOCKS].tolist()
    clear_loss_s = np.inf
    for from_s in starts_s:
        stretch = later.after(from_s).first(STABLE_BLOCKS)
        low, middle, high = np.quantile(
            stretch.residual, [_TRIMMED_SHARE, 0.5, 1 - _TRIMMED_SHARE]
        ).tolist()
        # The stretch's own level enters the test as a known change. That change is dated so early
        # that the line has settled after it, with as much time again as a margin.
        settled_s = from_s - 2 * rules.settling_s - FEWEST_BLOCKS * rules.block_s
        if not first_alarm(
            stretch, [Change(from_s, settled_s, 0.0, middle, high - low)], from_s, rules
        ):
            # The test cannot see a change in the stretch's first few blocks.
            return float(from_s) + FEWEST_BLOCKS * rules.block_s
        if low - usual > high - low:
            clear_loss_s = min(clear_loss_s, from_s)
    return float(clear_loss_s)
