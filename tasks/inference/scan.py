"""The sequential test: a generalised likelihood ratio (GLR) test for a step, at every block.

Let y be the whitened residual, and x the whitened unit step with onset k. At block n:

    score = sum(x y),  information = sum(x x),  both over the blocks k to n
    size = score / information
    ratio = score / sqrt(information)

Without a change, each ratio is a standard normal variable, because whitening has removed the drift
and the calibration's errors. An alarm is raised when |ratio| exceeds the threshold for any onset.
This is the GLR test on Kalman filter innovations of Willsky and Jones (1976). Each change then
joins the model, and the search continues (Delgado-Aguiñaga et al., eq. 23).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats, Ints, compiled, for_kernel
from leakflow.tasks.inference.changes import AlarmRules, explained, measure, retime, with_best_drive
from leakflow.tasks.inference.residuals import ResidualSeries
from leakflow.tasks.inference.whitening import FilterState
from leakflow.tasks.model import priors
from leakflow.tasks.model.conventions import AVERAGED_BLOCKS, CLEAR_SD, FEWEST_BLOCKS
from leakflow.tasks.model.events import Change, progress

# All of these are engineering judgement.
# The onsets tried before the new blocks. They are spaced geometrically, because the exact onset of
# an old step hardly affects its ratio.
_OLDER_ONSETS = 40
# The onsets that a running test keeps from each day, which limits the growth of its state.
_KEPT_ONSETS = 3
# A limit on the changes in the model, which bounds the cost of a night.
_MOST_CHANGES = 24
# Spikes and mistimed steps disturb a block or two far more often than normal noise does. A pulse
# that brief must gain this many times its prior cost, which takes about three times the size.
# The factor was chosen to remove such pulses at two simulated mains, and no other value was tried.
_SPIKE_DOUBT = 10.0
# A block with this multiple of its variance has no weight to speak of.
_IGNORED_VARIANCE = 1e4


@dataclass(frozen=True)
class RunningTest:
    """The sequential test of one residual, with its sums for each onset that it still tries."""

    state: FilterState
    score: Floats
    information: Floats


def step_ratios(
    residuals: ResidualSeries, since_s: float, rules: AlarmRules
) -> tuple[Floats, Floats, Floats]:
    """Return, for each block after `since_s`, the strongest ratio, its onset and its size."""
    first = int(np.searchsorted(residuals.end_s, since_s, side="right"))
    onsets = _onsets(residuals, first, rules)
    ratio, best, size = _tested(None, residuals, onsets, first)[0]
    return ratio, residuals.start_s[onsets[best.astype(int)]], size


def start_test(residuals: ResidualSeries, rules: AlarmRules) -> RunningTest:
    """Return the state of the test after all these blocks, for `carry_on` to continue."""
    onsets = _onsets(residuals, len(residuals), rules)
    return _tested(None, residuals, onsets, len(residuals))[1]


def carry_on(
    test: RunningTest, residuals: ResidualSeries, rules: AlarmRules
) -> tuple[float, RunningTest]:
    """Continue a test over the next blocks. Return the largest |ratio| and the new state."""
    onsets = np.arange(0, len(residuals), rules.stride)
    (ratio, _, _), after = _tested(test, residuals, onsets, 0)
    known = len(test.score)
    late = known + len(onsets) - np.geomspace(2, max(len(onsets), 2), _KEPT_ONSETS).round()
    kept = np.r_[:known, np.unique(late.clip(known)).astype(int)]
    state = replace(after.state, mean=after.state.mean[:, np.r_[0, 1 + kept]])
    return float(np.abs(ratio).max()), RunningTest(
        state, after.score[kept], after.information[kept]
    )


def _onsets(residuals: ResidualSeries, first: int, rules: AlarmRules) -> Ints:
    """Return the blocks tried as onsets: evenly spaced from `first` on, and sparser before it."""
    older = first - np.geomspace(1, max(first, 1), _OLDER_ONSETS).astype(int)
    earliest = int(np.searchsorted(residuals.end_s, rules.earliest_s, side="right"))
    tried = np.concatenate([older, np.arange(first, len(residuals), rules.stride)])
    return np.unique(np.maximum(tried, earliest).clip(max=len(residuals) - 1))


def _tested(
    before: RunningTest | None, residuals: ResidualSeries, onsets: Ints, first: int
) -> tuple[Floats, RunningTest]:
    """Return [ratio, onset index, size] for each block from `first` on, and the final state."""
    known = len(before.score) if before else 0
    onsets, sums = (
        np.r_[np.full(known, -FEWEST_BLOCKS), onsets],
        np.zeros((2, known + len(onsets))),
    )
    if before:
        sums[:, :known] = before.score, before.information
    columns = _steps(for_kernel(residuals.residual), for_kernel(residuals.drive), onsets)
    whitened, _, state = residuals.whitened(columns, before.state if before else None)
    strongest = _strongest(for_kernel(whitened), onsets, first, sums)
    return strongest, RunningTest(state, sums[0], sums[1])


@compiled
def _steps(residual: Floats, drive: Floats, onsets: Ints) -> Floats:
    """Return the residual as column 0, followed by a unit step for each onset."""
    columns = np.empty((len(residual), 1 + len(onsets)))
    for row in range(len(residual)):
        columns[row, 0] = residual[row]
        for k in range(len(onsets)):
            columns[row, 1 + k] = drive[row] if row >= onsets[k] else 0.0
    return columns


@compiled
def _strongest(whitened: Floats, onsets: Ints, first: int, sums: Floats) -> Floats:
    """Add each block to `sums` (score, information), and find its onset of largest |ratio|."""
    found = np.zeros((3, max(len(whitened) - first, 0)))
    for row in range(len(whitened)):
        best, most = 0, 0.0
        for k in range(len(onsets)):
            if onsets[k] > row:
                break
            sums[0, k] += whitened[row, 1 + k] * whitened[row, 0]
            sums[1, k] += whitened[row, 1 + k] ** 2
            if (
                row >= max(first, onsets[k] + FEWEST_BLOCKS - 1)
                and sums[0, k] ** 2 > most * sums[1, k]
            ):
                best, most = k, sums[0, k] ** 2 / max(sums[1, k], 1e-300)
        if most:
            found[0, row - first] = math.copysign(math.sqrt(most), sums[0, best])
            found[1, row - first], found[2, row - first] = best, sums[0, best] / sums[1, best]
    return found


def first_alarm(
    residuals: ResidualSeries, known: Sequence[Change], since_s: float, rules: AlarmRules
) -> Change | None:
    """Return the first unknown change that passes the threshold after `since_s`."""
    rules = rules.after(known)
    if not len(residuals) or residuals.end_s[-1] <= max(since_s, rules.earliest_s):
        return None
    ratio, onset_s, size = step_ratios(explained(residuals, known, rules), since_s, rules)
    is_alarm = np.abs(ratio) > rules.threshold
    # A repair is expected, and its size is known. Its likelihood ratio is the ratio of a free step,
    # less the misfit of the size, and it needs only to exceed its own prior cost.
    for leak in rules.open_leaks:
        gain = ratio**2 * (1 - (1 + leak / np.where(size < 0, size, -np.inf)) ** 2)
        is_alarm |= gain > priors.cost_at(priors.EVENT_ENDS_EACH, rules.block_s)
    if not (passed := np.flatnonzero(is_alarm)).size:
        return None
    at = passed[0]
    return Change(
        detected_s=float(residuals.end_s[at - len(ratio)]),
        onset_s=float(onset_s[at]),
        size=float(size[at]),
        size_sd=float(size[at] / ratio[at]),
    )


def track_changes(
    residuals: ResidualSeries,
    known: Sequence[Change],
    since_s: float,
    fixed_before_s: float,
    rules: AlarmRules,
    most_recent: int = _MOST_CHANGES,
) -> tuple[list[Change], float]:
    """Return the changes, old and new, and the time up to which they explain the residuals.

    Steps detected before `fixed_before_s` keep their times. Changes that later data no longer
    support are withdrawn. The search stops when it has `most_recent` later changes.
    """

    def retimed(part: ResidualSeries, changes: Sequence[Change]) -> list[Change]:
        changes = list(changes)
        for index, change in enumerate(changes):
            others = changes[:index] + changes[index + 1 :]
            is_recent = change.detected_s > fixed_before_s
            if is_recent:
                change = with_best_drive(part, change, others, rules)
            if is_recent or change.growth_s > 0:
                changes[index] = retime(part, change, others, rules)
        return measure(part, changes, rules)[0]

    changes, explained_s = list(known), np.inf
    # `detected_s` identifies a change, so a new alarm must come after all the known changes.
    since_s = max([since_s, *(change.detected_s for change in known)])
    for count in range(3 * most_recent + 1):
        if (alarm := first_alarm(residuals, changes, since_s, rules)) is None:
            break
        recent = sum(change.detected_s > fixed_before_s for change in changes)
        if count == 3 * most_recent or recent >= most_recent or len(changes) >= _MOST_CHANGES:
            explained_s = alarm.onset_s
            residuals = residuals.first(int(np.searchsorted(residuals.end_s, alarm.detected_s)))
            break
        # Include a few blocks after the alarm to estimate the change's shape. Too many blocks could
        # include the next change.
        onset, seen = np.searchsorted(residuals.end_s, [alarm.onset_s, alarm.detected_s])
        part = residuals.first(seen + 1 + int(np.clip(seen - onset, FEWEST_BLOCKS, 48)))
        # If better times for the known changes remove the alarm, there is no new change.
        reshaped = retimed(part, changes)
        if changes and first_alarm(part, reshaped, since_s, rules) is None:
            changes, since_s = reshaped, float(part.end_s[-1])
        else:
            added = retime(part, alarm, changes, rules)
            changes, since_s = retimed(part, [*changes, added]), alarm.detected_s
    changes = retimed(residuals, changes)
    while doubtful := _doubtful(residuals, changes, fixed_before_s, rules):
        changes = retimed(residuals, [change for change in changes if change is not doubtful])
    while pulse := _chance_pulse(residuals, changes, fixed_before_s, rules):
        changes = retimed(residuals, [change for change in changes if change not in pulse])
    return changes, explained_s


def _doubtful(
    residuals: ResidualSeries, changes: Sequence[Change], fixed_before_s: float, rules: AlarmRules
) -> Change | None:
    """Return the recent change that the readings support least, if it is no longer clear.

    The limit is below the alarm threshold, so that a marginal change does not come and go. Once
    later blocks exist, the first blocks of a change do not count, because they may be a spike.
    """
    recent = [index for index, change in enumerate(changes) if change.detected_s > fixed_before_s]
    if not recent:
        return None
    variance = residuals.variance.copy()
    for index in recent:
        first = int(np.searchsorted(residuals.end_s, changes[index].onset_s, side="right"))
        if len(residuals) - first > AVERAGED_BLOCKS:
            variance[first : first + FEWEST_BLOCKS] *= _IGNORED_VARIANCE
    sized = measure(replace(residuals, variance=variance), changes, rules)[0]
    ratio, index = min((abs(sized[i].size) / sized[i].size_sd, i) for i in recent)
    return changes[index] if ratio < CLEAR_SD else None


def _chance_pulse(
    residuals: ResidualSeries, changes: Sequence[Change], fixed_before_s: float, rules: AlarmRules
) -> tuple[Change, Change] | None:
    """Return a recent change and its reversal, if noise explains them better than a brief leak.

    A run of noise that passes the threshold is always followed by a return to normal. That return
    passes the test too, but is no further evidence. The two changes together must therefore gain
    more chi-square than the prior costs of an opening and of an end.
    """
    cost = sum(
        priors.cost_at(r, rules.block_s) for r in (priors.LEAK_OPENS, priors.EVENT_ENDS_EACH)
    )
    for pulse in pairwise(change for change in changes if change.detected_s > fixed_before_s):
        if pulse[0].size * pulse[1].size < 0:
            rest = explained(residuals, [c for c in changes if c not in pulse], rules)
            shapes = [progress(rest.start_s, rest.end_s, c.onset_s, c.growth_s) for c in pulse]
            residual, columns, _ = rest.innovations(np.transpose(shapes * rest.drive))
            is_spike = pulse[1].onset_s - pulse[0].onset_s < FEWEST_BLOCKS * rules.block_s
            gain = residual @ columns @ np.linalg.lstsq(columns, residual)[0]
            if gain < cost * (_SPIKE_DOUBT if is_spike else 1.0):
                return pulse
    return None
