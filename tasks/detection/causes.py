"""What caused a change: a new leak, an old one growing or ending, or a sensor.

Sizes say which explanations are possible. Where heads are known, the joint fit chooses among them.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from leakflow.tasks.hydraulics.network import Place, distances_m
from leakflow.tasks.inference.fitting import MOST_STEPS, FitError, fit_events
from leakflow.tasks.inference.problem import Problem
from leakflow.tasks.inference.search import best_fit, sees_head_loss
from leakflow.tasks.model.events import (
    Change,
    Event,
    EventLog,
    balance_events,
    changes_of,
    is_head_shift,
)

# Penalties, added to an explanation's chi-square. Continuing an open event is preferred to starting
# a new one, and a leak to a meter fault, unless the other fits better by this much.
_ENDS_AN_EVENT = -12.0
_CONTINUES_GROWTH = -12.0
_RESIZES_AN_EVENT = -4.0
_METER_FOR_A_LOSS = 20.0
_USUAL_FRICTION = -16.0  # it creeps, or falls as after a cleaning
_UNUSUAL_FRICTION = 9.0
_CLEANING_LN = -0.025
_EQUALLY_SUSPECT = 9.0
_CANCELS_WITHIN = 0.15
_FOLLOWS_PRESSURE = 0.25  # how far an unseen pump step may move an open leak's flow
_NEAR_AN_END = 0.15
_MANY_SUSPECTS, _FEW_STEPS = 5, 3


def blame_sensor(
    problem: Problem, log: EventLog, change: Change, sensors: Sequence[int]
) -> tuple[float, EventLog]:
    """Return the misfit, and the log with a shift of whichever sensors fit about best."""
    # A shift is nearly linear, so among many suspects a few steps are near enough.
    steps = _FEW_STEPS if problem.model.is_scheme and len(sensors) > _MANY_SUSPECTS else MOST_STEPS
    fits = {s: fit_events(problem, (*log, Event((change,), suspects=(s,))), steps) for s in sensors}
    ranked = sorted(fits, key=lambda sensor: fits[sensor].misfit)
    best = fits[ranked[0]]
    limit = best.misfit + _EQUALLY_SUSPECT * best.misfit_scale
    suspects = tuple(sensor for sensor in ranked if fits[sensor].misfit <= limit)
    return best.misfit, (*log, Event((change,), suspects=suspects))


def with_event(log: EventLog, index: int, event: Event) -> EventLog:
    """Return the log with one event replaced."""
    return (*log[:index], event, *log[index + 1 :])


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
    rivals = list(_continuations(problem, log, change, flow_kg_s))
    if sees_head_loss(problem, change.onset_s):
        with suppress(FitError):
            return _best_by_heads(problem, log, change, rivals, guess)
    fresh = Event((change,), suspects=() if change.size > 0 else (*problem.model.meters.tolist(),))
    return min([*rivals, (0.0, (*log, fresh))], key=lambda rival: rival[0])[1]


def _best_by_heads(
    problem: Problem,
    log: EventLog,
    change: Change,
    rivals: Sequence[tuple[float, EventLog]],
    guess: Place | None,
) -> EventLog:
    if change.size > 0:
        leak = best_fit(problem, (*log, Event((change,), place=guess)), len(log))
        scale, scored = leak.misfit_scale, [(leak.misfit, leak.events)]
        if nearby := _meters_near(problem, leak.events[-1].place):
            misfit, blamed = blame_sensor(problem, log, change, nearby)
            scored.append((misfit + _METER_FOR_A_LOSS * scale, blamed))
    else:
        scored = [blame_sensor(problem, log, change, problem.model.meters.tolist())]
        scale = max(1.0, scored[0][0] / (len(problem.series) * len(problem.model.heads)))
    for penalty, rival in rivals:
        fit = fit_events(problem, rival)
        scored.append((fit.misfit + penalty * scale, fit.events))
    return min(scored, key=lambda rival: rival[0])[1]


def explain_head_change(problem: Problem, log: EventLog, change: Change) -> EventLog:
    """Return the log with one more change of the head losses, which no lost flow accompanies."""
    model = problem.model
    curves = model.device_losses[model.network.device_curves.any(axis=1)]
    scored = [blame_sensor(problem, log, change, np.r_[model.heads, curves].tolist())]
    fit = fit_events(problem, (*log, Event((change,), is_friction=True)))
    is_usual = not change.is_abrupt or fit.estimate[fit.columns[-1][0]] < _CLEANING_LN
    penalty = _USUAL_FRICTION if is_usual else _UNUSUAL_FRICTION
    scored.append((fit.misfit + penalty * fit.misfit_scale, fit.events))
    for index, event in enumerate(log):
        if (
            is_head_shift(event, problem.model)
            and not event.is_friction
            and event.end is None
            and event.onset_s < change.onset_s
        ):
            for penalty, rival in (
                (_ENDS_AN_EVENT, replace(event, end=change)),
                (_RESIZES_AN_EVENT, replace(event, changes=(*event.changes, change))),
            ):
                fit = fit_events(problem, with_event(log, index, rival))
                scored.append((fit.misfit + penalty * fit.misfit_scale, fit.events))
    return min(scored, key=lambda rival: rival[0])[1]


def reconsidered(problem: Problem, log: EventLog, since_s: float) -> EventLog:
    """Return the log with its recent, lasting head changes judged on all the flows since."""
    for change in changes_of(e for e in log if is_head_shift(e, problem.model))[::-1]:
        rest = tuple(event for event in log if event.all_changes != (change,))
        if change.detected_s > since_s and len(rest) < len(log):
            log = explain_head_change(problem, rest, change)
    return log


def _continuations(
    problem: Problem, log: EventLog, change: Change, flow_kg_s: Mapping[float, float]
) -> Iterator[tuple[float, EventLog]]:
    """Yield the penalty and log of each way in which the change may belong to an open event."""
    added_kg_s, is_blind = flow_kg_s[change.detected_s], not sees_head_loss(problem, change.onset_s)
    for index, event in enumerate(log):
        if event.end or event not in balance_events(log, problem.model):
            continue
        before_kg_s = sum(flow_kg_s[earlier.detected_s] for earlier in event.changes)
        after_kg_s = before_kg_s + added_kg_s
        resized = with_event(log, index, replace(event, changes=(*event.changes, change)))
        if before_kg_s * added_kg_s > 0:
            follows = is_blind and added_kg_s / before_kg_s < _FOLLOWS_PRESSURE
            if (follows or not change.is_abrupt) and not event.is_dismissed:
                yield _CONTINUES_GROWTH, resized
        elif abs(after_kg_s) < max(_CANCELS_WITHIN * abs(before_kg_s), 3.5 * change.size_sd):
            left = abs(after_kg_s / before_kg_s) if before_kg_s else 0.0
            yield _ENDS_AN_EVENT + left, with_event(log, index, replace(event, end=change))
            yield _RESIZES_AN_EVENT, resized
        elif added_kg_s < 0 < after_kg_s:
            yield _RESIZES_AN_EVENT, resized


def _meters_near(problem: Problem, place: Place | None) -> list[int]:
    """Return the meters whose error would look like a leak about here."""
    if place is None:
        return []
    model = problem.model
    distance_m = distances_m(model.network, place)[model.sensors.node[model.meters]]
    is_near = distance_m < _NEAR_AN_END * model.network.length_m.sum()
    return list(np.intersect1d(model.meters[is_near], model.real_meters).tolist())
