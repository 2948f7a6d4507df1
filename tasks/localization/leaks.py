"""Size and place the leaks of an event log, by the joint fit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from leakflow.tasks.estimation.alarm_rules import alarm_rules, watched_balance
from leakflow.tasks.estimation.changes import gap_around, measure
from leakflow.tasks.estimation.events import (
    Event,
    EventLog,
    balance_events,
    changes_of,
    is_head_shift,
)
from leakflow.tasks.estimation.fitting import fit_events
from leakflow.tasks.estimation.problem import Problem
from leakflow.tasks.estimation.residuals import ResidualSeries
from leakflow.tasks.estimation.search import best_fit, sees_head_loss
from leakflow.tasks.estimation.series import BlockSeries
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.localization.fit import Placement, place_leak, why_unplaced
from leakflow.tasks.localization.locator import FittedLeak

_DAY_S = 86_400.0


@dataclass(frozen=True)
class LeakEstimate:
    """One leak. A dismissed one has no fit."""

    event: Event
    rate_kg_s: float
    lost_kg: float
    notes: tuple[str, ...]
    timing_notes: tuple[str, ...] = ()
    placement: Placement | None = None
    fitted: FittedLeak | None = None


def estimate_leaks(
    log: EventLog, wanted: Sequence[int], problem: Problem
) -> Iterator[LeakEstimate]:
    """Yield the log's leaks that `wanted` lists by index."""
    model, calibration, series = problem.model, problem.calibration, problem.series
    # With no wander allowed, a leak's size is all of the imbalance and not just its first step.
    residuals = replace(watched_balance(series, model, calibration), wander=np.zeros(len(series)))
    changes = changes_of(balance_events(log, problem.model))
    values = dict(
        zip(changes, measure(residuals, changes, alarm_rules(model, calibration))[1], strict=True)
    )
    problem = problem.settled_after(changes_of(log))
    placeable = [
        i
        for i in wanted
        if log[i].is_leak and sees_head_loss(problem, log[i].onset_s, log[i].end_s)
    ]
    for index in placeable if len(log) > 1 else ():
        log = best_fit(problem, log, index).events

    for index in wanted:
        event = log[index]
        fit, placement = place_leak(problem, log, index) if index in placeable else (None, None)
        if fit and placement:
            blocks, flow_kg_s = problem.series, fit.linearised.leak_kg_s[:, fit.leak_number(index)]
        else:
            blocks, flow_kg_s = series, np.sum([values[c] for c in event.changes], axis=0)
        rate_kg_s, lost_kg = _rate_and_loss(event, blocks, flow_kg_s)
        if event.is_dismissed:
            names = " or ".join(model.sensors.name[sensor] for sensor in event.suspects)
            note = f"As a false alarm, its imbalance is put down to {names}."
            yield LeakEstimate(event, rate_kg_s, lost_kg, (note,))
            continue
        notes = (
            placement.notes if placement else (why_unplaced(problem, event, index in placeable),)
        )
        timing = tuple(_timing_notes(event, log, residuals, problem))
        fitted = FittedLeak(fit or fit_events(problem, log), index, rate_kg_s)
        yield LeakEstimate(event, rate_kg_s, lost_kg, notes, timing, placement, fitted)


def _rate_and_loss(event: Event, series: BlockSeries, flow_kg_s: Floats) -> tuple[float, float]:
    """Return the mean rate of the last day it ran (at most its latter half), and the mass lost."""
    stop_s = min(event.end_s, series.end_s[-1])
    edges_s = np.linspace(event.onset_s, stop_s, 4097)
    inside = (series.start_s >= event.onset_s) & (series.end_s <= stop_s)
    inside = inside if inside.any() else series.overlaps(event.onset_s, stop_s)
    # Through an outage it is taken to run as it did on either side.
    rates = np.interp(
        0.5 * (edges_s[1:] + edges_s[:-1]), series.middle_s[inside], flow_kg_s[inside]
    )
    recent = edges_s[1:] >= max(stop_s - _DAY_S, 0.5 * (event.onset_s + stop_s))
    return float(rates[recent].mean()), float(rates @ np.diff(edges_s))


def _timing_notes(
    event: Event, log: EventLog, residuals: ResidualSeries, problem: Problem
) -> list[str]:
    notes, rules = [], alarm_rules(problem.model, problem.calibration)
    if event.changes[0].growth_s > 3 * rules.block_s:
        notes.append("It grew gradually, so its onset is approximate.")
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
