"""Choose the cause of a change in the mass balance.

The rivals are a new leak, a meter's shift, and any open event that grows, shrinks or ends. Each has
a cost of -2 ln(marginal likelihood x prior rate), as `priors` describes. Where the heads show the
head loss, the likelihood comes from the joint fit. Elsewhere only the sizes can be compared.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from leakflow.tasks.hydraulics.network import Place, distances_m
from leakflow.tasks.inference.fitting import FRACTION_SD, Fit, FitError, fit_events
from leakflow.tasks.inference.problem import Problem
from leakflow.tasks.inference.search import best_fit, place_of, sees_head_loss
from leakflow.tasks.model import priors
from leakflow.tasks.model.conventions import CLEAR_SD, FEWEST_BLOCKS
from leakflow.tasks.model.events import (
    Change,
    Event,
    EventLog,
    balance_events,
    is_head_shift,
    with_event,
)
from leakflow.tasks.model.noise import mistimed_blocks

# The relative standard error of an open event's present flow. Engineering judgement: a leak's flow
# follows the pressure, and the balance models that only roughly.
_FLOW_SD = 0.05
# A meter's error looks like a leak at the meter, so a meter is tried only if the leak fits within
# this share of the pipes' length from it. The limit saves fits, and does not decide.
_NEAR_AN_END = 0.15
# A fit says nothing of the cause if its residuals are typically as large as a clear outlier.
_USELESS_FIT = CLEAR_SD**2
# Without gauges, a step of the pressure is unseen, and may move an open leak's flow by this share.
# Engineering judgement: by the orifice law, that is a rise of the pressure by about half.
_UNSEEN_PRESSURE_SHARE = 0.25
# A change of under this share of an open event is a small part of that event. Engineering
# judgement: at one half, what is left of the event is as near to nothing as to the whole.
_SMALL_PART = 0.5


class _Rival(NamedTuple):
    """An explanation, its prior rate, and its cost in the sizes of the changes alone."""

    log: EventLog
    rate: float
    size_cost: float
    cancels: bool = False  # it ends an event, and the two sizes agree


def explain_imbalance(
    problem: Problem,
    log: EventLog,
    change: Change,
    flow_kg_s: Mapping[float, float],
    guess: Place | None,
) -> EventLog:
    """Return the log with one more change of the mass balance.

    `flow_kg_s` is what each change, by `detected_s`, adds to the balance just after this one.
    """
    chosen = _cheapest(problem, log, change, flow_kg_s, guess)
    return tuple(event for event in chosen if not _is_mistimed_step(problem, event))


def _is_mistimed_step(problem: Problem, event: Event) -> bool:
    """Return whether an event's whole imbalance is what a mistimed start of a pump would give.

    A tank's level sums the true flow, while a meter's readings miss the time of a step by up to
    half their spacing.
    """
    model, calibration = problem.model, problem.calibration
    if not (model.boundary.has_storage and event.end) or event.is_pinned or event.is_dismissed:
        return False
    mistimed_s = mistimed_blocks(model, calibration.profile) * calibration.block_s
    mistimed_kg = calibration.profile.throughput_kg_s * mistimed_s
    is_brief = event.end_s - event.onset_s < model.boundary.resolving_blocks * calibration.block_s
    return (
        is_brief and abs(event.size_at(event.end_s)) * (event.end_s - event.onset_s) < mistimed_kg
    )


def _cheapest(
    problem: Problem,
    log: EventLog,
    change: Change,
    flow_kg_s: Mapping[float, float],
    guess: Place | None,
) -> EventLog:
    rivals = list(_continuations(problem, log, change, flow_kg_s))
    if sees_head_loss(problem, change.onset_s):
        with suppress(FitError):
            return _best_by_heads(problem, log, change, rivals, guess)
    meters = tuple(problem.model.meters.tolist())
    fresh = Event((change,), suspects=() if change.size > 0 else meters)
    rate = priors.LEAK_OPENS if fresh.is_leak else priors.METER_SHIFTS_EACH * len(meters)
    rivals.append(_Rival((*log, fresh), rate, _free_size_cost(change)))
    return min(rivals, key=lambda rival: rival.size_cost + priors.cost_of(rival.rate)).log


def blame_meter(
    problem: Problem, log: EventLog, change: Change, meters: Sequence[int], like: Fit | None = None
) -> tuple[Fit, EventLog]:
    """Return the best fit of a meter's shift, and the log that names all that fit about as well."""
    fits: dict[int, Fit] = {}
    for meter in meters:
        fits[meter] = fit_events(problem, (*log, Event((change,), suspects=(meter,))), like=like)
        like = like or fits[meter]
    ranked = sorted(fits, key=lambda meter: fits[meter].misfit)
    best = fits[ranked[0]]
    limit = best.misfit + CLEAR_SD**2 * best.misfit_scale
    suspects = tuple(meter for meter in ranked if fits[meter].misfit <= limit)
    return best, (*log, Event((change,), suspects=suspects))


def _best_by_heads(
    problem: Problem,
    log: EventLog,
    change: Change,
    rivals: Sequence[_Rival],
    guess: Place | None,
) -> EventLog:
    fitted, meters = list[tuple[Fit, EventLog, float]](), _may_gain(problem, change)
    if change.size > 0:
        leak = best_fit(problem, (*log, Event((change,), place=guess)), len(log))
        place = place_of(leak, len(log))
        fitted.append((leak, leak.events, priors.LEAK_OPENS * _even_place_odds(leak, len(log))))
        # A meter and a gauge that fail in the same moment are far less likely than a burst.
        shifts = (event for event in log if is_head_shift(event, problem.model))
        within_s = FEWEST_BLOCKS * problem.calibration.block_s
        has_gauge_shifted = any(abs(shift.onset_s - change.onset_s) < within_s for shift in shifts)
        meters = [] if has_gauge_shifted else _meters_near(problem, place)
        if change.meter is not None and change.meter not in meters:
            meters.append(change.meter)
    elif any(rival.cancels for rival in rivals):
        # A meter's shift that equals an open leak is a thousand times rarer than a repair.
        # Uneven fouling misleads the hydraulic fit more often than that.
        meters = []
    # The other fits start from the first one, so a likely explanation goes first.
    for rival in sorted(rivals, key=lambda rival: rival.size_cost):
        fit = fit_events(problem, rival.log, like=fitted[0][0] if fitted else None)
        odds = _even_place_odds(fit, len(log)) if len(rival.log) > len(log) else 1.0
        fitted.append((fit, fit.events, rival.rate * odds))
    if meters:
        blamed = blame_meter(problem, log, change, meters, fitted[0][0] if fitted else None)
        fitted.append((*blamed, priors.METER_SHIFTS_EACH))
    scale = min(fit.misfit_scale for fit, _, _ in fitted)

    def cost(fit: Fit, explained: EventLog, rate: float) -> float:
        cause = next(event for event in explained if change in event.all_changes)
        if change.size > 0 and not cause.is_leak:
            # A fit that leaves the heads unexplained is no evidence against a leak.
            if fit.misfit_scale > _USELESS_FIT and not cause.end:
                return math.inf
            rate /= priors.MISSED_LEAK_COST
        return fit.misfit / scale + fit.complexity + priors.cost_of(rate)

    return min(fitted, key=lambda rival: cost(*rival))[1]


def _even_place_odds(fit: Fit, leak: int) -> float:
    """Return the factor that turns the fit's wide normal prior of a place into an even one."""
    length_m = fit.problem.model.network.length_m
    share = length_m[place_of(fit, leak).pipe] / length_m.sum()
    return float(math.sqrt(2 * math.pi) * FRACTION_SD * share)


def _free_size_cost(change: Change, sd_kg_s: float = 0.0) -> float:
    """Return the cost of an explanation that allows any size up to about twice the one seen."""
    return math.log1p((2 * change.size / (max(sd_kg_s, change.size_sd) or 1.0)) ** 2)


def _continuations(
    problem: Problem, log: EventLog, change: Change, flow_kg_s: Mapping[float, float]
) -> Iterator[_Rival]:
    """Yield each way in which the change may belong to an open event."""
    added_kg_s, is_blind = flow_kg_s[change.detected_s], not sees_head_loss(problem, change.onset_s)
    for index, event in enumerate(log):
        if event.end or event.is_reference or event not in balance_events(log, problem.model):
            continue
        before_kg_s = sum(flow_kg_s[earlier.detected_s] for earlier in event.changes)
        resized = with_event(log, index, replace(event, changes=(*event.changes, change)))
        if before_kg_s * added_kg_s > 0:
            if rate := _growth_rate(event, change, added_kg_s / before_kg_s, is_blind):
                yield _Rival(resized, rate, _free_size_cost(change))
            continue
        left_kg_s, sd_kg_s = _left_kg_s(event.changes, change, flow_kg_s)
        is_left = abs(left_kg_s) > CLEAR_SD * sd_kg_s
        if not is_left or abs(left_kg_s) < _SMALL_PART * abs(before_kg_s):
            ended = with_event(log, index, replace(event, end=change))
            rate = priors.ending_rate(change.onset_s - event.onset_s)
            yield _ending(ended, rate, change, left_kg_s, sd_kg_s)
        if is_left and left_kg_s * before_kg_s > 0:
            yield _Rival(resized, priors.EVENT_STEPS_EACH, _free_size_cost(change))
        yield from _splits(log, index, change, flow_kg_s)


def _growth_rate(event: Event, change: Change, share: float, is_blind: bool) -> float:
    """Return the prior rate at which an open event grows by this share; 0 if it cannot."""
    if event.is_dismissed:
        return 0.0
    if is_blind and share < _UNSEEN_PRESSURE_SHARE:
        return priors.EVENT_GROWS_EACH
    if change.is_abrupt:
        return 0.0
    if any(one.growth_s for one in (*event.changes, change)):
        return priors.EVENT_GROWS_EACH
    # A step is not growth just because noise or a gap hides how sudden it was.
    return priors.EVENT_STEPS_EACH if share < _SMALL_PART else 0.0


def _left_kg_s(
    changes: Sequence[Change], end: Change, flow_kg_s: Mapping[float, float]
) -> tuple[float, float]:
    """Return the flow that some changes leave after a change that may end them, and its error."""
    before_kg_s = sum(flow_kg_s[change.detected_s] for change in changes)
    sd_kg_s = math.hypot(_FLOW_SD * before_kg_s, end.size_sd)
    return before_kg_s + flow_kg_s[end.detected_s], sd_kg_s or 1.0


def _ending(log: EventLog, rate: float, end: Change, left_kg_s: float, sd_kg_s: float) -> _Rival:
    """Return the rival in which an event ends, and so must leave no flow."""
    cost = (left_kg_s / sd_kg_s) ** 2 + _free_size_cost(end) - _free_size_cost(end, sd_kg_s)
    return _Rival(log, rate, cost, cancels=abs(left_kg_s) < CLEAR_SD * sd_kg_s)


def _splits(
    log: EventLog, index: int, end: Change, flow_kg_s: Mapping[float, float]
) -> Iterator[_Rival]:
    """Yield each way in which a leak that seemed to grow was two leaks, of which one now ends.

    Two leaks that lie close together look like one, until a repair removes what one step added.
    """
    leak = log[index]
    if not leak.is_leak or leak.is_old or leak.is_pinned:
        return
    for own in leak.changes:
        others = tuple(change for change in leak.changes if change is not own)
        left_kg_s, sd_kg_s = _left_kg_s([own], end, flow_kg_s)
        if others and min(own.size, others[0].size) > 0 and abs(left_kg_s) < CLEAR_SD * sd_kg_s:
            first, second = sorted(
                [replace(leak, changes=(own,), end=end), replace(leak, changes=others)],
                key=lambda event: event.onset_s,
            )
            # The second step is now an opening, so it trades its prior for that of a leak.
            is_slow = any(change.growth_s for change in leak.changes)
            opens = priors.LEAK_OPENS / (
                priors.EVENT_GROWS_EACH if is_slow else priors.EVENT_STEPS_EACH
            )
            split = (*with_event(log, index, first), second)
            yield _ending(split, opens * priors.EVENT_ENDS_EACH, end, left_kg_s, sd_kg_s)


def _may_gain(problem: Problem, change: Change) -> list[int]:
    """Return the flows whose error could lower the balance by as much as a change does.

    A tank cannot supply fluid for ever, and customers cannot draw less than nothing.
    """
    boundary, level = problem.model.boundary, problem.calibration.profile.level
    drawn = boundary.unmeasured[level[boundary.unmeasured] > -change.size]
    return [int(flow) for flow in np.union1d(boundary.metered, drawn)]


def _meters_near(problem: Problem, place: Place) -> list[int]:
    """Return the meters whose error would look like a leak at this place."""
    model, profile = problem.model, problem.calibration.profile
    distance_m = distances_m(model.network, place)[model.sensors.node[model.meters]]
    is_near = distance_m < _NEAR_AN_END * model.network.length_m.sum()
    # A meter's error fits no leak well, so the fitted place may be far from the meter.
    is_main = profile.level[model.meters] > 0.5 * profile.throughput_kg_s
    return list(np.intersect1d(model.meters[is_near | is_main], model.real_meters).tolist())
