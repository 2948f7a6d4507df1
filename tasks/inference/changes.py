"""Estimate the size, onset and growth time of the known changes in a residual series.

Let y be the whitened residual. The columns of X are the changes' whitened shapes (see
`model.events`), scaled so that each coefficient has a standard normal prior. Bayesian linear
regression gives the coefficients b and their covariance P:

    P = (X'X + I)^-1,  b = P X'y

A change's onset and growth time are the maximum-likelihood values, found by a grid search. They
maximise the gain in chi-square, (x'y)^2 / x'x, where x is the whitened trial shape.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.residuals import ResidualSeries
from leakflow.tasks.model import priors
from leakflow.tasks.model.events import Change, progress, progresses

# All of these are engineering judgement.
# A change is gradual only if growth fits better than a step by this chi-square (3.5 sd). Slow
# growth is ruled out only if it fits worse by the same amount.
_GROWTH_MUST_GAIN = 12.0
# A growth time of at least this many blocks is slow: an hour of 5-minute blocks.
_SLOW_BLOCKS = 12
# The correlation time of the drift in a change's size.
_WANDER_BLOCKS = 72
# While a sudden change settles, its blocks get an extra error of this share of its size.
_SHAPE_TOLERANCE = 0.2
# The refinements of the grid. Each shrinks it to 0.65 of its width, so it ends at 5%.
_ZOOMS = 7


@dataclass(frozen=True)
class AlarmRules:
    """The settings of the sequential test of a residual series."""

    block_s: float
    settling_s: float
    earliest_s: float  # the earliest possible onset, which is the baseline's end
    threshold: float  # in standard deviations
    stride: int = 2  # blocks between the onsets tried
    open_leaks: tuple[float, ...] = ()  # their sizes: a fall by one of these needs less evidence

    def after(self, known: Iterable[Change]) -> "AlarmRules":
        """Return the rules for a change that is detected after these, and so must start later."""
        onsets_s = (change.onset_s + self.block_s for change in known)
        return replace(self, earliest_s=max([self.earliest_s, *onsets_s]))


def _shape(residuals: ResidualSeries, change: Change) -> Floats:
    return progress(residuals.start_s, residuals.end_s, change.onset_s, change.growth_s)


def _unknowns(residuals: ResidualSeries, change: Change, others: Sequence[Change]) -> Floats:
    """Return a change's columns of X: first its size, then its possible departures in shape."""
    # The prior follows the last estimate. Its limit keeps two changes that the data cannot tell
    # apart from growing without bound in opposite directions.
    largest = np.abs(residuals.residual).max(initial=0.0)
    shape, scale = _shape(residuals, change), min(abs(change.size) + change.size_sd, 2 * largest)
    size_sd = 0.0 if change.is_old else 3.0  # an old leak is already taken out of the residuals
    drive = residuals.drive_of(change)
    columns = [size_sd * shape * drive, shape[:, None] * residuals.modulation_of(change)]
    if change.growth_s > 0:
        columns.append(_shape(residuals, replace(change, growth_s=change.growth_s * 1.1)) - shape)
        for later in others:  # a repair also stops the growth
            if later.onset_s > change.onset_s and later.size * change.size < 0:
                reached = -np.expm1((change.onset_s - later.onset_s) / change.growth_s)
                columns.append(np.maximum(shape - reached, 0.0) * drive)
    return scale * np.column_stack(columns)


def _unsettled(
    residuals: ResidualSeries, changes: Sequence[Change], rules: AlarmRules
) -> ResidualSeries:
    """Return the residuals with the extra noise that the changes bring."""
    if not changes:
        return residuals
    variance, level = residuals.variance.copy(), np.zeros(len(residuals))
    for change in changes:
        shape = _shape(residuals, change)
        level += change.size * shape
        if change.growth_s < _SLOW_BLOCKS * rules.block_s:
            opening = (residuals.end_s > change.onset_s - rules.block_s) & (
                residuals.start_s < change.onset_s + rules.settling_s + rules.block_s
            )
            variance[opening] += (_SHAPE_TOLERANCE * change.size) ** 2
    wander = (residuals.wander * level)[:, None]
    return replace(residuals, variance=variance).with_states(wander, _WANDER_BLOCKS * rules.block_s)


def explained(
    residuals: ResidualSeries, changes: Sequence[Change], rules: AlarmRules
) -> ResidualSeries:
    """Return the residuals with these changes added to the error model, as unknown constants."""
    if not changes:
        return residuals
    columns = np.hstack([_unknowns(residuals, change, changes) for change in changes])
    return _unsettled(residuals, changes, rules).with_unknowns(columns, residuals.variance)


def measure(
    residuals: ResidualSeries, changes: Sequence[Change], rules: AlarmRules
) -> tuple[list[Change], list[Floats]]:
    """Return the changes with their sizes fitted, and what each adds to every block."""
    if not changes:
        return [], []
    blocks = [_unknowns(residuals, change, changes) for change in changes]
    residual, columns, _ = _unsettled(residuals, changes, rules).innovations(np.hstack(blocks))
    covariance = np.linalg.inv(columns.T @ columns + np.eye(columns.shape[1]))
    estimate = covariance @ (columns.T @ residual)
    sized, values, first = [], [], 0
    for change, block in zip(changes, blocks, strict=True):
        own = slice(first, first + block.shape[1])
        first = own.stop
        values.append(block @ estimate[own])
        if change.is_old:
            values[-1] = change.size * residuals.drive
            sized.append(change)
            continue
        # Report the size at the operating conditions after the onset, where it is best determined.
        weight = _shape(residuals, change)
        per_unknown = weight @ block / max(float(weight @ (weight * residuals.drive)), 1e-9)
        size_sd = float(np.sqrt(abs(per_unknown @ covariance[own, own] @ per_unknown)))
        if not weight.any():  # all the blocks after its onset have since been screened out
            size_sd = abs(change.size) + change.size_sd
        sized.append(replace(change, size=float(per_unknown @ estimate[own]), size_sd=size_sd))
    return sized, values


def with_best_drive(
    residuals: ResidualSeries, change: Change, others: Sequence[Change], rules: AlarmRules
) -> Change:
    """Return the change as following one meter's flow, if that fits clearly better than a leak's.

    Where a pump starts and stops, the error of its meter's gain comes and goes with it. Each start
    would otherwise be a new leak.
    """
    if residuals.meter_flows is None or change.is_old:
        return change
    meters = np.flatnonzero(residuals.meter_flows.any(axis=0)).tolist()
    trials = [replace(change, meter=meter) for meter in (None, *meters)]
    blocks = [_unknowns(residuals, trial, others) for trial in trials]
    rest = explained(_unsettled(residuals, [change], rules), others, rules)
    residual, columns, _ = rest.innovations(np.hstack(blocks))
    costs = []
    for trial, own in zip(
        trials, np.split(columns, np.cumsum([b.shape[1] for b in blocks[:-1]]), axis=1), strict=True
    ):
        information, score = own.T @ own + np.eye(own.shape[1]), residual @ own
        rate = priors.LEAK_OPENS if trial.meter is None else priors.METER_SHIFTS_EACH
        explains = score @ np.linalg.solve(information, score)
        costs.append(np.linalg.slogdet(information)[1] - explains + priors.cost_of(rate))
    return trials[int(np.argmin(costs))]


def retime(
    residuals: ResidualSeries, change: Change, others: Sequence[Change], rules: AlarmRules
) -> Change:
    """Return the change with the onset and growth time that fit best, given the others."""
    rest = explained(residuals, others, rules)
    # A large change moves the flows and pressures itself. Departures are therefore counted from
    # their mean after the onset, or they would absorb the change that is to be timed.
    shape, departures = _shape(residuals, change), residuals.modulation_of(change)
    departures = departures - shape @ departures / max(float(shape.sum()), 1e-9)
    follows = shape[:, None] * departures * change.size
    rest = rest.with_unknowns(follows, residuals.variance)
    latest_s = min(change.detected_s, residuals.end_s[-1]) - rules.block_s
    earliest_s = rules.after(c for c in others if c.detected_s < change.detected_s).earliest_s
    last_s = residuals.end_s[-1]
    earliest_s, longest_s = min(earliest_s, latest_s), 4 * (last_s - earliest_s)

    def best_of(onsets_s: Floats, growths_s: Floats) -> tuple[float, Change]:
        trials = np.array(
            [
                (onset_s, growth_s)
                for onset_s in sorted({*np.clip(onsets_s, earliest_s, latest_s).tolist()})
                for growth_s in sorted({*np.minimum(growths_s, 4 * (last_s - onset_s)).tolist()})
            ]
        )
        shapes = progresses(residuals.start_s, residuals.end_s, trials)
        residual, columns, _ = rest.innovations(shapes * residuals.drive_of(change)[:, None])
        information, score = np.maximum((columns**2).sum(axis=0), 1e-300), residual @ columns
        gain = np.where(score * change.size > 0, score**2 / information, 0.0)
        best = int(gain.argmax())
        size, size_sd = score[best] / information[best], information[best] ** -0.5
        onset_s, growth_s = trials[best].tolist()
        found = replace(
            change, onset_s=onset_s, growth_s=growth_s, size=float(size), size_sd=float(size_sd)
        )
        return float(gain[best]), found if gain[best] > 0 else change

    # Find the best step, on a coarse grid of onsets and then on finer grids.
    reach_s = rules.block_s * np.geomspace(1, max(2, (latest_s - earliest_s) / rules.block_s), 14)
    around_s = np.concatenate([[0.0], reach_s, -reach_s])
    step_gain, step = best_of(change.onset_s + around_s, np.zeros(1))
    for span_s in (0.3 * abs(step.onset_s - change.onset_s), 12 * rules.block_s, rules.block_s):
        step_gain, step = best_of(step.onset_s + span_s * np.linspace(-1, 1, 25), np.zeros(1))

    # Find the best gradual change. Refine it only if it fits nearly as well as the step.
    growths_s = np.geomspace(rules.block_s, max(longest_s, 2 * rules.block_s), 9)
    slow_gain, _ = best_of(
        step.onset_s - np.append(reach_s, 0), np.maximum(growths_s, _SLOW_BLOCKS * rules.block_s)
    )
    gain, grown = max(
        best_of(step.onset_s - np.append(reach_s, 0), growths_s),
        best_of(np.array([change.onset_s]), np.array([change.growth_s or rules.block_s])),
        key=lambda found: found[0],
    )
    span_s, ratio = 0.5 * min(grown.growth_s, max(step.onset_s - grown.onset_s, rules.block_s)), 2.0
    for _ in range(_ZOOMS if gain > step_gain - _GROWTH_MUST_GAIN else 0):
        offsets = np.linspace(-1, 1, 5)
        gain, grown = best_of(grown.onset_s + span_s * offsets, grown.growth_s * ratio**offsets)
        span_s, ratio = 0.65 * span_s, ratio**0.65
    best_gain, best = (gain, grown) if gain > step_gain + _GROWTH_MUST_GAIN else (step_gain, step)
    is_abrupt = (
        best.growth_s < _SLOW_BLOCKS * rules.block_s and best_gain > slow_gain + _GROWTH_MUST_GAIN
    )
    # A step in a gap of the readings could be anywhere in the gap, so date it at the middle.
    if not best.growth_s and (gap := gap_around(residuals, best.onset_s, rules)):
        best = replace(best, onset_s=0.5 * (max(gap[0], earliest_s) + gap[1]))
    return replace(best, is_abrupt=is_abrupt)


def gap_around(
    residuals: ResidualSeries, moment_s: float, rules: AlarmRules
) -> tuple[float, float] | None:
    """Return the start and end of the gap in the readings at this moment, if there is one."""
    starts_s, ends_s, slack_s = residuals.end_s[:-1], residuals.start_s[1:], 0.5 * rules.block_s
    found = (
        (ends_s - starts_s > 3 * slack_s)
        & (starts_s - slack_s <= moment_s)
        & (moment_s <= ends_s + slack_s)
    )
    return (float(starts_s[found][0]), float(ends_s[found][0])) if found.any() else None
