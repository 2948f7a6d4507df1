"""Choose the cause of a change in the heads that no lost flow accompanies.

The rivals are the shift of one gauge, the friction of all the pipes, a local head loss in one pipe,
and any open event of these kinds that changes again or ends. All of them act almost linearly, so
one whitening pass gives every rival's marginal likelihood. With y the whitened residuals at the
prior mean, and X the whitened columns of the parameters that a rival has:

    misfit = y'y - y'X (X'X + I)^-1 X'y
    cost = misfit + ln det(X'X + I) - 2 ln(prior rate)
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.inference.fitting import Fit, FitError, linearised_at, unknown_columns
from leakflow.tasks.inference.problem import Problem
from leakflow.tasks.model import priors
from leakflow.tasks.model.conventions import CLEAR_SD
from leakflow.tasks.model.events import Change, Event, EventLog, is_head_shift, with_event
from leakflow.tasks.model.pipeline import PipelineModel


class _Rival(NamedTuple):
    """An event that may join the log, and the index of the event that it would replace."""

    event: Event
    replaces: int | None = None


def explain_head_event(
    problem: Problem, fit: Fit, seen: Event, judged: int | None = None, may_withdraw: bool = False
) -> EventLog:
    """Return the fit's events, with the cause that best explains the changes of `seen`.

    If those changes are already in the fit, `judged` is the index of their event. With
    `may_withdraw`, that event is dropped if the readings are likelier without any of the rivals.
    """
    model, log, change = problem.model, fit.events, seen.changes[0]
    # A second event with the cause and onset of a known one would explain nothing more.
    taken = {_cause(e) for i, e in enumerate(log) if e.onset_s == change.onset_s and i != judged}
    rivals = [_Rival(event) for event in _new_events(model, seen) if _cause(event) not in taken]
    rivals += _continuations(model, log, seen, judged)
    events = (*log, *(rival.event for rival in rivals))
    linear, columns = (
        linearised_at(problem, events, fit.prior_offset),
        unknown_columns(problem, events),
    )
    known = len(fit.prior_offset)
    at_prior = linear.residual - linear.by_parameter[:, :, :known] @ fit.prior_offset
    gram, _ = linear.gram(problem, at_prior, linear.by_parameter)
    if not np.isfinite(gram).all():
        raise FitError("the equations have no finite value")
    scores = []
    for rival, own in zip(rivals, columns[len(log) :], strict=True):
        dropped = [
            c for index in (rival.replaces, judged) if index is not None for c in columns[index]
        ]
        misfit, complexity, estimate = _regress(
            gram, np.r_[np.setdiff1d(range(known), dropped), own]
        )
        rate = _rate(
            model, rival, change, estimate[len(rival.event.changes) - len(own) - len(seen.changes)]
        )
        scores.append((misfit, complexity + priors.cost_of(rate)))
    misfits, others = np.array(scores).T
    scale = max(1.0, misfits.min() / at_prior.size)
    costs = misfits / scale + others
    if judged is not None and may_withdraw:
        misfit, complexity, _ = _regress(gram, np.setdiff1d(range(known), columns[judged]))
        if misfit / scale + complexity < costs.min():
            return (*log[:judged], *log[judged + 1 :])
    ranked = [rivals[i] for i in np.argsort(costs) if costs[i] <= costs.min() + CLEAR_SD**2]
    event, replaces = ranked[0]
    if replaces is None and event.suspects:
        named = (sensor for r in ranked if r.replaces is None for sensor in r.event.suspects)
        event = replace(event, suspects=tuple(named))
    log = (*log, event) if replaces is None else with_event(log, replaces, event)
    return tuple(kept for index, kept in enumerate(log) if index != judged)


def _regress(gram: Floats, columns: Ints) -> tuple[float, float, Floats]:
    """Return the misfit, ln det(X'X + I) and the estimate for some of the Gram matrix's columns."""
    information = gram[np.ix_(1 + columns, 1 + columns)] + np.eye(len(columns))
    estimate = -np.linalg.solve(information, gram[0, 1 + columns])
    misfit = gram[0, 0] + gram[0, 1 + columns] @ estimate
    return float(misfit), float(np.linalg.slogdet(information)[1]), estimate


def _cause(event: Event) -> tuple[object, ...]:
    return event.suspects[:1], event.is_friction, event.pipe


def _new_events(model: PipelineModel, seen: Event) -> Iterator[Event]:
    curves = model.device_losses[model.network.device_curves.any(axis=1)]
    for sensor in np.r_[model.heads, curves].tolist():
        yield Event(seen.changes, seen.end, suspects=(sensor,))
    for pipe in (None, *range(len(model.runs))):
        yield Event(seen.changes, seen.end, is_friction=True, pipe=pipe)


def _continuations(
    model: PipelineModel, log: EventLog, seen: Event, judged: int | None
) -> Iterator[_Rival]:
    for index, event in enumerate(log):
        last, change = event.changes[-1], seen.changes[0]
        is_open = (
            not event.end and last.onset_s < change.onset_s and last.detected_s < change.detected_s
        )
        if is_head_shift(event, model) and is_open and index != judged and not event.is_reference:
            if len(seen.all_changes) == 1:
                yield _Rival(replace(event, end=seen.changes[0]), index)
            if seen.end is None:
                yield _Rival(replace(event, changes=event.changes + seen.changes), index)


def _rate(model: PipelineModel, rival: _Rival, change: Change, size: float) -> float:
    """Return a rival's prior rate per year. Only the sign of its fitted `size` matters."""
    event = rival.event
    if rival.replaces is not None and event.end:
        return priors.ending_rate(change.onset_s - event.onset_s)
    if rival.replaces is not None and not (change.is_abrupt or event.changes[0].is_abrupt):
        return priors.EVENT_GROWS_EACH
    if event.suspects:
        return priors.GAUGE_SHIFTS_EACH if change.is_abrupt else priors.GAUGE_DRIFTS_EACH
    if event.pipe is not None:
        local = priors.LOCAL_LOSS_STEPS if change.is_abrupt else priors.LOCAL_LOSS_CREEPS
        return local / len(model.runs)
    if change.is_abrupt:
        return priors.FRICTION_FALLS if size < 0 else priors.FRICTION_JUMPS
    return priors.FRICTION_CREEPS
