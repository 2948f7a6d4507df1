"""Turn events into what an operator reads: leaks with their figures, and sensor faults."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from leakflow.tasks.detection.balance import watch_for, watched_balance
from leakflow.tasks.detection.causes import Story, is_head_shift
from leakflow.tasks.detection.changes import gap_around, measure
from leakflow.tasks.detection.story import balance_events, changes_of
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.localization.evidence import Estimate, Evidence, Locator
from leakflow.tasks.localization.fit import Placement, place_leak, why_unplaced
from leakflow.tasks.localization.search import best_fit, sees_head_loss
from leakflow.tasks.model.channel import Channel
from leakflow.tasks.model.events import Event
from leakflow.tasks.model.fitting import fit_events
from leakflow.tasks.model.problem import Problem
from leakflow.tasks.model.record import Record

_DAY_S = 86_400.0


@dataclass(frozen=True)
class LeakFinding:
    """One leak. Times are Unix seconds."""

    onset_s: float
    detected_s: float
    ended_s: float | None
    rate_kg_s: float
    lost_kg: float
    placement: Placement | None = None
    notes: tuple[str, ...] = ()
    estimates: tuple[Estimate, ...] = ()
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
        suspects=tuple(problem.plant.sensor_names[sensor] for sensor in event.suspects),
        note=note + " Later readings are corrected for it.",
    )


def describe_leaks(
    story: Story, wanted: Sequence[int], problem: Problem, locators: Sequence[Locator]
) -> list[LeakFinding]:
    """Size and place the story's leaks that `wanted` lists by index."""
    if not wanted:
        return []
    plant, calibration, record = problem.plant, problem.calibration, problem.record
    # With no wander allowed, a leak's size is all of the imbalance and not just its first step.
    channel = replace(watched_balance(record, plant, calibration), wander=np.zeros(len(record)))
    changes = changes_of(balance_events(story, problem))
    series = dict(
        zip(changes, measure(channel, changes, watch_for(plant, calibration))[1], strict=True)
    )
    problem = problem.settled_after(changes_of(story))
    placeable = [
        i
        for i in wanted
        if story[i].is_leak and sees_head_loss(problem, story[i].onset_s, story[i].end_s)
    ]
    for index in placeable if len(story) > 1 else ():
        story = best_fit(problem, story, index).events

    findings = []
    for index in wanted:
        event = story[index]
        fit, placement = place_leak(problem, story, index) if index in placeable else (None, None)
        if fit and placement:
            blocks, flow_kg_s = problem.record, fit.model.leak_kg_s[:, fit.leak_number(index)]
        else:
            blocks, flow_kg_s = record, np.sum([series[c] for c in event.changes], axis=0)
        rate_kg_s, lost_kg = _rate_and_loss(event, blocks, flow_kg_s)
        ended_s = event.end.onset_s if event.end else None
        found = LeakFinding(event.onset_s, event.changes[0].detected_s, ended_s, rate_kg_s, lost_kg)
        if event.is_dismissed:
            names = " or ".join(plant.sensor_names[sensor] for sensor in event.suspects)
            note = f"As a false alarm, its imbalance is put down to {names}."
            findings.append(replace(found, notes=(note,), is_dismissed=True))
            continue
        evidence = Evidence(fit or fit_events(problem, story), index, rate_kg_s)
        for locate in locators:
            evidence = replace(evidence, earlier=(*evidence.earlier, *locate(evidence)))
        notes = (
            placement.notes if placement else (why_unplaced(problem, event, index in placeable),)
        )
        own = Estimate(
            "fit", placement.place if placement else None, rate_kg_s, " ".join(notes) or None
        )
        notes += tuple(_timing_notes(event, story, channel, problem))
        findings.append(
            replace(found, placement=placement, notes=notes, estimates=(own, *evidence.earlier))
        )
    return findings


def _rate_and_loss(event: Event, record: Record, flow_kg_s: Floats) -> tuple[float, float]:
    """Return the mean rate of the last day it ran (at most its latter half), and the mass lost."""
    stop_s = min(event.end_s, record.end_s[-1])
    edges_s = np.linspace(event.onset_s, stop_s, 4097)
    inside = (record.start_s >= event.onset_s) & (record.end_s <= stop_s)
    inside = inside if inside.any() else record.overlaps(event.onset_s, stop_s)
    # Through an outage it is taken to run as it did on either side.
    rates = np.interp(
        0.5 * (edges_s[1:] + edges_s[:-1]), record.middle_s[inside], flow_kg_s[inside]
    )
    recent = edges_s[1:] >= max(stop_s - _DAY_S, 0.5 * (event.onset_s + stop_s))
    return float(rates[recent].mean()), float(rates @ np.diff(edges_s))


def _timing_notes(event: Event, story: Story, channel: Channel, problem: Problem) -> list[str]:
    notes, watch = [], watch_for(problem.plant, problem.calibration)
    if event.changes[0].growth_s > 3 * watch.block_s:
        notes.append("It grew gradually, so its onset is approximate.")
    elif gap := gap_around(channel, event.onset_s, watch):
        start, end = (datetime.fromtimestamp(t, problem.plant.site.zone) for t in gap)
        notes.append(
            f"It began in a gap in the readings, {start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}."
        )
    shifted_s = [other.onset_s for other in story if is_head_shift(other, problem)]
    if any(abs(onset_s - event.onset_s) < 6 * watch.block_s for onset_s in shifted_s):
        notes.append(
            "The pressures shifted as it began, in a way that one leak does not explain: "
            "two may have opened together, so treat the position with caution."
        )
    if len(event.changes) > 1:
        notes.append("Its size has changed since it began.")
    return notes
