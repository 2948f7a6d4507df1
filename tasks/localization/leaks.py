"""Turn events into what an operator reads: leaks with their figures, and sensor faults."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from leakflow.tasks.detection.balance import alarm_rules, watched_balance
from leakflow.tasks.detection.causes import EventLog, is_head_shift
from leakflow.tasks.detection.event_log import balance_events, changes_of
from leakflow.tasks.estimation.changes import gap_around, measure
from leakflow.tasks.estimation.events import Event
from leakflow.tasks.estimation.fitting import fit_events
from leakflow.tasks.estimation.problem import Problem
from leakflow.tasks.estimation.residuals import ResidualSeries
from leakflow.tasks.estimation.search import best_fit, sees_head_loss
from leakflow.tasks.estimation.series import BlockSeries
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.localization.fit import Placement, place_leak, why_unplaced
from leakflow.tasks.localization.locator import FittedLeak, Locator, MethodEstimate

_DAY_S = 86_400.0


@dataclass(frozen=True)
class LeakEstimate:
    """One leak. Times are Unix seconds."""

    onset_s: float
    detected_s: float
    ended_s: float | None
    rate_kg_s: float
    lost_kg: float
    placement: Placement | None = None
    notes: tuple[str, ...] = ()
    estimates: tuple[MethodEstimate, ...] = ()
    is_dismissed: bool = False


@dataclass(frozen=True)
class FaultFinding:
    """One spell of bad readings."""

    start_s: float
    end_s: float | None
    kind: str
    suspects: tuple[str, ...]
    note: str


def describe_shift(event: Event, problem: Problem) -> FaultFinding:
    """Return a sensor's lasting shift as a fault."""
    if is_head_shift(event, problem):
        note = "The head loss changed with no flow lost; a throttled valve or fouling looks alike."
    else:
        note = f"The meters' balance moved by {sum(c.size for c in event.changes):+.3g} kg/s."
    return FaultFinding(
        start_s=event.onset_s,
        end_s=event.end.onset_s if event.end else None,
        kind="drift" if event.changes[0].growth_s else "shift",
        suspects=tuple(problem.model.sensor_names[sensor] for sensor in event.suspects),
        note=note + " Later readings are corrected for it.",
    )


def describe_leaks(
    log: EventLog, wanted: Sequence[int], problem: Problem, locators: Sequence[Locator]
) -> list[LeakEstimate]:
    """Size and place the story's leaks that `wanted` lists by index."""
    if not wanted:
        return []
    model, calibration, series = problem.model, problem.calibration, problem.series
    # With no wander allowed, a leak's size is all of the imbalance and not just its first step.
    residuals = replace(watched_balance(series, model, calibration), wander=np.zeros(len(series)))
    changes = changes_of(balance_events(log, problem))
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

    findings = []
    for index in wanted:
        event = log[index]
        fit, placement = place_leak(problem, log, index) if index in placeable else (None, None)
        if fit and placement:
            blocks, flow_kg_s = problem.series, fit.linearised.leak_kg_s[:, fit.leak_number(index)]
        else:
            blocks, flow_kg_s = series, np.sum([values[c] for c in event.changes], axis=0)
        rate_kg_s, lost_kg = _rate_and_loss(event, blocks, flow_kg_s)
        ended_s = event.end.onset_s if event.end else None
        found = LeakEstimate(
            event.onset_s, event.changes[0].detected_s, ended_s, rate_kg_s, lost_kg
        )
        if event.is_dismissed:
            names = " or ".join(model.sensor_names[sensor] for sensor in event.suspects)
            note = f"As a false alarm, its imbalance is put down to {names}."
            findings.append(replace(found, notes=(note,), is_dismissed=True))
            continue
        leak = FittedLeak(fit or fit_events(problem, log), index, rate_kg_s)
        for locate in locators:
            leak = replace(leak, earlier=(*leak.earlier, *locate(leak)))
        notes = (
            placement.notes if placement else (why_unplaced(problem, event, index in placeable),)
        )
        own = MethodEstimate(
            "fit", placement.place if placement else None, rate_kg_s, " ".join(notes) or None
        )
        notes += tuple(_timing_notes(event, log, residuals, problem))
        findings.append(
            replace(found, placement=placement, notes=notes, estimates=(own, *leak.earlier))
        )
    return findings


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
    shifted_s = [other.onset_s for other in log if is_head_shift(other, problem)]
    if any(abs(onset_s - event.onset_s) < 6 * rules.block_s for onset_s in shifted_s):
        notes.append(
            "The pressures shifted as it began, in a way that one leak does not explain: "
            "two may have opened together, so treat the position with caution."
        )
    if len(event.changes) > 1:
        notes.append("Its size has changed since it began.")
    return notes
