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
# Two sizes agree if they are within this many standard deviations, as 95% of equal sizes are.
_AGREE_SD = 2.0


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
    problem: Problem, log: EventLog, change: Change, meters: Sequence[int]
) -> tuple[Fit, EventLog]:
    """Return the best fit of a meter's shift, and the log that names all that fit about as well."""
    fits = {m: fit_events(problem, (*log, Event((change,), suspects=(m,)))) for m in meters}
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
    fitted, meters = list[tuple[Fit, EventLog, float]](), problem.model.meters.tolist()
    if change.size > 0:
        leak = best_fit(problem, (*log, Event((change,), place=guess)), len(log))
        place, length_m = place_of(leak, len(log)), problem.model.network.length_m
        # The fit gives the place a wide normal prior. The true prior is even over all the pipes.
        even = math.sqrt(2 * math.pi) * FRACTION_SD * length_m[place.pipe] / length_m.sum()
        fitted.append((leak, leak.events, priors.LEAK_OPENS * even))
        # A meter and a gauge that fail in the same moment are far less likely than a burst.
        shifts = (event for event in log if is_head_shift(event, problem.model))
        within_s = FEWEST_BLOCKS * problem.calibration.block_s
        has_gauge_shifted = any(abs(shift.onset_s - change.onset_s) < within_s for shift in shifts)
        meters = [] if has_gauge_shifted else _meters_near(problem, place)
    elif any(rival.cancels for rival in rivals):
        # A meter's shift that equals an open leak is a thousand times rarer than a repair.
        # Uneven fouling misleads the hydraulic fit more often than that.
        meters = []
    if meters:
        fitted.append((*blame_meter(problem, log, change, meters), priors.METER_SHIFTS_EACH))
    for rival in rivals:
        fit = fit_events(problem, rival.log)
        fitted.append((fit, fit.events, rival.rate))
    scale = min(fit.misfit_scale for fit, _, _ in fitted)

    def cost(fit: Fit, explained: EventLog, rate: float) -> float:
        cause = next(event for event in explained if change in event.all_changes)
        if change.size > 0 and not cause.is_leak:
            # A fit that leaves the heads unexplained is no evidence against a leak.
            if fit.misfit_scale > _USELESS_FIT:
                return math.inf
            rate /= priors.MISSED_LEAK_COST
        return fit.misfit / scale + fit.complexity + priors.cost_of(rate)

    return min(fitted, key=lambda rival: cost(*rival))[1]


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
        after_kg_s, free = before_kg_s + added_kg_s, _free_size_cost(change)
        sd_kg_s = math.hypot(_FLOW_SD * before_kg_s, change.size_sd) or 1.0
        resized = with_event(log, index, replace(event, changes=(*event.changes, change)))
        if before_kg_s * added_kg_s > 0:
            share = added_kg_s / before_kg_s
            follows = is_blind and share < _UNSEEN_PRESSURE_SHARE
            # A step is not growth just because noise or a gap hides how sudden it was.
            is_slow = any(c.growth_s for c in (*event.changes, change))
            grows = not change.is_abrupt and (is_slow or share < _SMALL_PART)
            if (follows or grows) and not event.is_dismissed:
                yield _Rival(resized, priors.EVENT_GROWS_EACH, free)
            continue
        is_left = abs(after_kg_s) > CLEAR_SD * sd_kg_s
        if not is_left or abs(after_kg_s) < _SMALL_PART * abs(before_kg_s):
            ended = with_event(log, index, replace(event, end=change))
            cost = (after_kg_s / sd_kg_s) ** 2 + free - _free_size_cost(change, sd_kg_s)
            cancels = abs(after_kg_s) < _AGREE_SD * sd_kg_s
            yield _Rival(ended, priors.EVENT_ENDS_EACH, cost, cancels)
        if is_left and after_kg_s * before_kg_s > 0:
            yield _Rival(resized, priors.EVENT_STEPS_EACH, free)


def _meters_near(problem: Problem, place: Place) -> list[int]:
    """Return the meters whose error would look like a leak at this place."""
    model = problem.model
    distance_m = distances_m(model.network, place)[model.sensors.node[model.meters]]
    is_near = distance_m < _NEAR_AN_END * model.network.length_m.sum()
    return list(np.intersect1d(model.meters[is_near], model.real_meters).tolist())
