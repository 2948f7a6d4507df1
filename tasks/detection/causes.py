"""Choose the cause of a change in the mass balance.

The rivals are a new leak, a meter's shift, and any open event that grows, shrinks or ends. Each has
a cost of -2 ln(marginal likelihood x prior rate), as `priors` describes. Where the heads show the
head loss, the likelihood comes from the joint fit. Elsewhere only the sizes can be compared.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from leakflow.tasks.detection.continuations import Rival, continuations, free_size_cost
from leakflow.tasks.hydraulics.network import Place, distances_m
from leakflow.tasks.inference.fitting import FRACTION_SD, Fit, FitError, fit_events
from leakflow.tasks.inference.problem import Problem
from leakflow.tasks.inference.search import best_fit, carries_the_loss, place_of, sees_head_loss
from leakflow.tasks.model import priors
from leakflow.tasks.model.conventions import CLEAR_SD, FEWEST_BLOCKS
from leakflow.tasks.model.events import (
    Change,
    Event,
    EventLog,
    is_head_shift,
)
from leakflow.tasks.model.noise import mistimed_blocks

# A meter's error looks like a leak at the meter. A small meter is tried only if the leak fits
# within this share of the pipes' length from it, which saves fits.
_NEAR_AN_END = 0.15
# A meter that carries more than this share of the throughput is tried wherever the leak fits.
# Engineering judgement: that selects the inlet's meter and the main outlet's.
_MAIN_METER_SHARE = 0.5
# The hydraulic fit is misled about once in this many times, as by a faulty gauge. If the sizes show
# that a change ends an event, the fit is offered no rival at longer odds. Engineering judgement.
_FIT_MISLED_ODDS = 1000.0
# A fit says nothing of the cause if its residuals are typically as large as a clear outlier.
_USELESS_FIT = CLEAR_SD**2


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
    rivals = list(continuations(problem, log, change, flow_kg_s))
    meters = tuple(problem.model.meters.tolist())
    event = Event((change,), suspects=() if change.size > 0 else meters)
    rate = priors.LEAK_OPENS if event.is_leak else priors.METER_SHIFTS_EACH * len(meters)
    new = Rival((*log, event), rate, free_size_cost(change))
    best = min([*rivals, new], key=lambda rival: rival.cost)
    limit = best.cost + 2 * math.log(_FIT_MISLED_ODDS) if best.cancels else math.inf
    rivals, may_be_new = [rival for rival in rivals if rival.cost < limit], new.cost < limit
    if (may_be_new or len(rivals) > 1) and sees_head_loss(problem, change.onset_s):
        with suppress(FitError):
            return _best_by_heads(problem, log, change, rivals, may_be_new, guess)
    return best.log


def blame_meter(
    problem: Problem, log: EventLog, change: Change, meters: Sequence[int], like: Fit | None = None
) -> tuple[Fit, EventLog]:
    """Return the best fit of a meter's shift, and the log that names all that fit about as well."""
    logs = {meter: (*log, Event((change,), suspects=(meter,))) for meter in meters}
    like = like or fit_events(problem, logs[meters[0]])
    fits = {meter: fit_events(problem, own, like=like) for meter, own in logs.items()}
    ranked = sorted(fits, key=lambda meter: fits[meter].misfit)
    best = fits[ranked[0]]
    limit = best.misfit + CLEAR_SD**2 * best.misfit_scale
    suspects = tuple(meter for meter in ranked if fits[meter].misfit <= limit)
    return best, (*log, Event((change,), suspects=suspects))


def _best_by_heads(
    problem: Problem,
    log: EventLog,
    change: Change,
    rivals: Sequence[Rival],
    may_be_new: bool,
    guess: Place | None,
) -> EventLog:
    """Return the explanation whose joint fit, with its prior, costs least."""
    rivals = sorted(rivals, key=lambda rival: rival.size_cost)
    start: Fit | None
    if change.size > 0 and may_be_new:
        start = best_fit(problem, (*log, Event((change,), place=guess)), len(log))
        rivals.append(Rival(start.events, priors.LEAK_OPENS, 0.0))
        meters = _meters_to_try(start, log, change)
    else:
        start = fit_events(problem, rivals[0].log) if rivals else None
        meters = _flows_to_try(problem, change) if may_be_new else []
    fitted = list[tuple[Fit, EventLog, float]]()
    for rival in rivals:
        fit = fit_events(problem, rival.log, like=start)
        odds = _even_place_odds(fit, len(log)) if len(rival.log) > len(log) else 1.0
        fitted.append((fit, fit.events, rival.rate * odds))
    if meters:
        fitted.append((*blame_meter(problem, log, change, meters, start), priors.METER_SHIFTS_EACH))
    scale = min(fit.misfit_scale for fit, _, _ in fitted)

    def cost(fit: Fit, explained: EventLog, rate: float) -> float:
        cause = next(event for event in explained if change in event.all_changes)
        # A rise that ends a meter's shift leaves the meters in balance, and so hides no loss.
        if change.size > 0 and not (cause.is_leak or cause.end):
            # A fit that leaves the heads unexplained is no evidence against a leak.
            if fit.misfit_scale > _USELESS_FIT:
                return math.inf
            rate /= priors.MISSED_LEAK_COST
        return fit.misfit / scale + fit.complexity + priors.cost_of(rate)

    return min(fitted, key=lambda rival: cost(*rival))[1]


def _even_place_odds(fit: Fit, leak: int) -> float:
    """Return the factor that turns the fit's wide normal prior of a place into an even one."""
    length_m = fit.problem.model.network.length_m
    share = length_m[place_of(fit, leak).pipe] / length_m.sum()
    return float(math.sqrt(2 * math.pi) * FRACTION_SD * share)


def _flows_to_try(problem: Problem, change: Change) -> list[int]:
    """Return the flows whose error could lower the balance by as much as a change does.

    A tank cannot supply fluid for ever, and customers cannot draw less than nothing. They are
    blamed all the same if the section has no meter.
    """
    boundary, level = problem.model.boundary, problem.calibration.profile.level
    drawn = boundary.unmeasured[level[boundary.unmeasured] > -change.size]
    return [*(np.union1d(boundary.metered, drawn).tolist() or boundary.sensors.tolist())]


def _meters_to_try(leak: Fit, log: EventLog, change: Change) -> list[int]:
    """Return the meters whose error could have been fitted as the new leak, the last event."""
    problem, place = leak.problem, place_of(leak, len(log))
    model, profile = problem.model, problem.calibration.profile
    followed = [] if change.meter is None else [change.meter]
    # A meter and a gauge that fail in the same moment are far less likely than a burst.
    shifts = (event for event in log if is_head_shift(event, model))
    within_s = FEWEST_BLOCKS * problem.calibration.block_s
    if any(abs(shift.onset_s - change.onset_s) < within_s for shift in shifts):
        return followed
    distance_m = distances_m(model.network, place)[model.sensors.node[model.meters]]
    is_near = distance_m < _NEAR_AN_END * model.network.length_m.sum()
    # A large meter's error fits no leak well, so the fitted place may be far from that meter.
    is_main = profile.level[model.meters] > _MAIN_METER_SHARE * profile.throughput_kg_s
    # If the model has no pressure at the leak, the leak's poor fit is no evidence for a meter.
    is_main &= carries_the_loss(leak, len(log))
    likely = np.intersect1d(model.meters[is_near | is_main], model.real_meters)
    return sorted({*likely.tolist(), *followed})
