"""Size and place the leaks of an event log, by the joint fit."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.alarm_rules import Balance, alarm_rules
from leakflow.tasks.inference.changes import gap_around, measure
from leakflow.tasks.inference.fitting import FitError, fit_events
from leakflow.tasks.inference.problem import Problem
from leakflow.tasks.inference.residuals import ResidualSeries
from leakflow.tasks.inference.search import best_fit, sees_head_loss
from leakflow.tasks.inference.veto import PlainBalance, is_pegged
from leakflow.tasks.localization.fit import (
    Placement,
    Wander,
    learn_wander,
    place_leak,
    why_unplaced,
)
from leakflow.tasks.localization.locator import FittedLeak
from leakflow.tasks.model.events import (
    Event,
    EventLog,
    balance_events,
    changes_of,
    is_head_shift,
)
from leakflow.tasks.model.series import BlockSeries

_HOUR_S, _DAY_S = 3600.0, 86_400.0
_RATE_WITHIN, _PLACED_WITHIN = 0.05, 0.3  # of the plain balance's rate
_GROWTH_OVER_S, _STEADY_WITHIN, _STEADY_AFTER_BLOCKS = 7 * _DAY_S, 0.05, 72
_UNPLACEABLE = (
    "No position: no single leak in the site file's pipes accounts for the readings. "
    "Its rate is the plain balance's."
)


@dataclass(frozen=True)
class LeakEstimate:
    """One leak. It has no fit if it was dismissed, or if the model cannot account for it."""

    event: Event
    rate_kg_s: float
    lost_kg: float
    notes: tuple[str, ...]
    timing_notes: tuple[str, ...] = ()
    placement: Placement | None = None
    fitted: FittedLeak | None = None
    is_lower_bound: bool = False


def estimate_leaks(log: EventLog, wanted: Sequence[int], whole: Problem) -> Iterator[LeakEstimate]:
    """Yield the log's leaks that `wanted` lists by index."""
    model, calibration, series = whole.model, whole.calibration, whole.series
    # With no wander allowed, a leak's size is all of the imbalance and not just its first step.
    metered = Balance.of(series, model, calibration)
    residuals = replace(metered.watched(), wander=np.zeros(len(series)))
    changes = changes_of(balance_events(log, model))
    added_kg_s = measure(residuals, changes, alarm_rules(model, calibration))[1]
    balance = PlainBalance.of(whole, metered, dict(zip(changes, added_kg_s, strict=True)))
    problem = whole.outside(e for e in log if e.is_bounded).settled_after(changes_of(log))
    placeable = [
        i
        for i in wanted
        if log[i].is_leak and sees_head_loss(problem, log[i].onset_s, log[i].end_s)
    ]
    wander = Wander(problem, problem)
    with suppress(FitError):
        for index in placeable:
            log = (fit := best_fit(problem, log, index)).events
        wander = learn_wander(fit) if placeable else wander

    for index in wanted:
        event = log[index]
        if event.is_bounded:
            yield _bounded(event, whole, balance)
            continue
        rate_kg_s, lost_kg = _rate_and_loss(event, series, balance.claimed_kg_s(event))
        shown = _rate_and_loss(event, series, balance.shown_kg_s(event))
        if not balance.allows(rate_kg_s, shown[0], _RATE_WITHIN) and shown[0] > 0:
            rate_kg_s, lost_kg = shown
        if event.is_dismissed:
            names = " or ".join(model.sensors.name[sensor] for sensor in event.suspects)
            note = f"As a false alarm, its imbalance is put down to {names}."
            yield LeakEstimate(event, rate_kg_s, lost_kg, (note,))
            continue
        timing = tuple(_timing_notes(event, log, residuals, wander.likely))
        found = LeakEstimate(event, rate_kg_s, lost_kg, (_UNPLACEABLE,), timing)
        with suppress(FitError):
            found = _fitted(found, wander, log, index, index in placeable, balance)
        yield found


def _fitted(
    plain: LeakEstimate,
    wander: Wander,
    log: EventLog,
    index: int,
    is_placeable: bool,
    balance: PlainBalance,
) -> LeakEstimate:
    """Return the leak as the joint fit has it, if the balance bears that out."""
    problem = wander.likely
    fit, placement = (
        place_leak(wander, log, index) if is_placeable else (fit_events(problem, log), None)
    )
    if placement is None:
        note = why_unplaced(problem, plain.event, is_placeable)
        return replace(plain, notes=(note,), fitted=FittedLeak(fit, index, plain.rate_kg_s))
    flow_kg_s = fit.linearised.leak_kg_s[:, fit.leak_number(index)]
    rate_kg_s, lost_kg = _rate_and_loss(plain.event, problem.series, flow_kg_s)
    if not balance.allows(rate_kg_s, plain.rate_kg_s, _PLACED_WITHIN) or not rate_kg_s > 0:
        return plain
    if not balance.allows(rate_kg_s, plain.rate_kg_s, _RATE_WITHIN):
        rate_kg_s, lost_kg = plain.rate_kg_s, plain.lost_kg
    fitted = FittedLeak(fit, index, rate_kg_s)
    return LeakEstimate(
        plain.event, rate_kg_s, lost_kg, placement.notes, plain.timing_notes, placement, fitted
    )


def _bounded(event: Event, problem: Problem, balance: PlainBalance) -> LeakEstimate:
    model, series, start = problem.model, problem.series, event.changes[0]
    rows = series.overlaps(event.onset_s, event.end_s)
    rate_kg_s, lost_kg = _rate_and_loss(event, series, balance.unexplained_kg_s().clip(0))
    if pegged := np.flatnonzero(is_pegged(problem)[rows].any(axis=0)).tolist():
        names = " and ".join(model.sensors.name[meter] for meter in pegged)
        note = f"No position: {names} is at the top of its range, so more may be going in."
    elif model.is_resting(series.value[rows][:1]).all():
        rate_kg_s, lost_kg = start.size, start.size * (start.detected_s - start.onset_s)
        note = (
            "The line lost its pressure while at rest, with no metered flow. "
            "A drain that was opened, or a valve that passes, looks the same."
        )
    else:
        return LeakEstimate(event, rate_kg_s, lost_kg, (_UNPLACEABLE,))
    return LeakEstimate(
        event, max(rate_kg_s, 0.0) or start.size, lost_kg, (note,), is_lower_bound=True
    )


def growth_kg_s_per_day(leak: LeakEstimate, now_s: float, block_s: float) -> float | None:
    """Return how fast a running leak grows at equal pressure: 0 if steady, None if not yet known.

    It is judged over its latter half, or the last week, by the changes that detection has tested.
    """
    event, ran_s = leak.event, now_s - leak.event.onset_s
    if not event.is_leak or event.end or (size := event.size_at(now_s)) <= 0:
        return None
    over_s = min(0.5 * ran_s, _GROWTH_OVER_S)
    if abs(share := 1 - event.size_at(now_s - over_s) / size) > _STEADY_WITHIN:
        return float(share * size * _DAY_S / over_s)
    return 0.0 if ran_s >= _STEADY_AFTER_BLOCKS * block_s else None


def _rate_and_loss(event: Event, series: BlockSeries, flow_kg_s: Floats) -> tuple[float, float]:
    """Return the mean rate of the last day it ran (at most its latter half), and the mass lost."""
    stop_s = min(event.end_s, series.end_s[-1])
    edges_s = np.linspace(event.onset_s, stop_s, 4097)
    inside = (series.start_s >= event.onset_s) & (series.end_s <= stop_s)
    inside = inside if inside.any() else series.overlaps(event.onset_s, stop_s)
    if not inside.any():  # its blocks have since been found unusable
        return (size := event.size_at(stop_s)), size * max(stop_s - event.onset_s, 0.0)
    # Through an outage it is taken to run as it did on either side.
    rates = np.interp(
        0.5 * (edges_s[1:] + edges_s[:-1]),
        series.middle_s[inside],
        (flow_kg_s * series.density_share)[inside],
    )
    recent = edges_s[1:] >= max(stop_s - _DAY_S, 0.5 * (event.onset_s + stop_s))
    return float(rates[recent].mean()), float(rates @ np.diff(edges_s))


def _timing_notes(
    event: Event, log: EventLog, residuals: ResidualSeries, problem: Problem
) -> list[str]:
    notes, rules = [], alarm_rules(problem.model, problem.calibration)
    if event.changes[0].growth_s > 3 * rules.block_s:
        notes.append("It seems to have begun gradually, so its onset is approximate.")
    elif problem.onset_within_s(event.changes[0]) > _HOUR_S:
        notes.append("Customers or a tank hide its start, so its onset may be some hours out.")
    elif gap := gap_around(residuals, event.onset_s, rules):
        start, end = (datetime.fromtimestamp(t, problem.model.site.zone) for t in gap)
        notes.append(
            f"It began in a gap in the readings, {start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}."
        )
    shifted_s = [other.onset_s for other in log if is_head_shift(other, problem.model)]
    if any(abs(onset_s - event.onset_s) < 6 * rules.block_s for onset_s in shifted_s):
        notes.append(
            "The pressures shifted as it began, in a way that one leak does not explain: "
            "two may have opened together, so treat the position with caution."
        )
    if len(event.changes) > 1:
        notes.append("Its size has changed since it began.")
    return notes
