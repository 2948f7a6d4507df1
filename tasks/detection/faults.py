"""List the sensor faults in a checkpoint, each with a note for the user."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from leakflow.schemas.frames import instant
from leakflow.schemas.lifetimes import Span
from leakflow.schemas.notes import Note, note
from leakflow.schemas.units import DAY_S
from leakflow.tasks.detection.episodes import FEWEST_CHANGES
from leakflow.tasks.inference.checkpoint import Checkpoint
from leakflow.tasks.model.events import Event, changes_of, is_head_shift
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.screening.intervals import OF_THE_LINE, FaultInterval
from leakflow.tasks.wording.notes import word_notes

# Declared times are rounded, and a fault's edges are those of its blocks. A fault that outlasts
# works or a sensor's absence by no more than the longest block is a part of them.
_OVERRUN_S = 900.0


def fault_spells(state: Checkpoint, model: PipelineModel) -> Iterator[dict[str, Any]]:
    """Yield `FaultSpells` rows, without the site."""

    def name(sensor: int, at_s: float) -> str:
        return model.timeline.name_at(model.sensors.source[sensor], model.sensors, at_s)

    events = [event for event in state.closed + state.log if not event.is_reference]
    crowds = list(_crowds([event for event in events if is_head_shift(event, model)]))
    for crowd in crowds:
        yield {
            "start": instant(crowd[0].onset_s),
            "end": instant(max(change.detected_s for change in changes_of(crowd))),
            "kind": "unexplained",
            "suspects": [],
            "note": word_notes([note("heads_unexplained")], model.site),
        }
    for event in events:
        # A shift of an unmeasured flow means that customers draw less, which is not a fault.
        is_demand = set(event.suspects) & set(model.boundary.unmeasured)
        is_crowded = any(event in crowd for crowd in crowds)
        if event.suspects and not (event.is_dismissed or is_demand or is_crowded):
            size_kg_s = event.size_at(min(event.end_s, state.now_s))
            seen = note("balance_moved", size_kg_s=size_kg_s)
            if is_head_shift(event, model):
                seen = note("head_moved")
            end_s = min(event.end_s, _renewed_s(event, model, state.now_s))
            yield {
                "start": instant(event.onset_s),
                "end": instant(end_s) if end_s < math.inf else None,
                "kind": "drift" if event.changes[0].growth_s else "shift",
                "suspects": [name(sensor, event.onset_s) for sensor in event.suspects],
                "note": word_notes([seen], model.site),
            }
    spells: defaultdict[FaultInterval, list[str]] = defaultdict(list)
    for interval in (part for whole in state.intervals for part in _unexcused(whole, model)):
        if interval.kind != "clock_unknown":
            # A clock offset belongs to a logger, so all the logger's sensors share one row.
            is_shared = interval.kind in ("clock", *OF_THE_LINE)
            spell = spells[replace(interval, sensor=-1) if is_shared else interval]
            suspect = name(interval.sensor, interval.start_s)
            if interval.kind not in OF_THE_LINE and suspect not in spell:
                spell.append(suspect)
    for interval, suspects in spells.items():
        yield {
            "start": instant(interval.start_s),
            "end": instant(interval.end_s) if interval.end_s < state.now_s else None,
            "kind": interval.kind.removeprefix("heads_"),
            "suspects": suspects,
            "note": word_notes([_interval_note(interval)], model.site),
        }


def _renewed_s(shift: Event, model: PipelineModel, now_s: float) -> float:
    """Return when the likeliest suspect of a shift was replaced or recalibrated, or infinity."""
    times_s = (r.start_s for r in model.timeline.renewals if r.sensor == shift.suspects[0])
    return min((at_s for at_s in times_s if shift.onset_s < at_s <= now_s), default=math.inf)


def _unexcused(interval: FaultInterval, model: PipelineModel) -> Iterator[FaultInterval]:
    """Yield the parts of a fault in which an instrument was in service and no works went on."""
    whole, timeline = Span(interval.start_s, interval.end_s), model.timeline
    parts = [whole.within(s.span) for s in timeline.services_of(interval.sensor, model.sensors)]
    for works in timeline.works:
        outside = Span(end_s=works.start_s), Span(start_s=works.end_s)
        parts = [part.within(side) for part in parts for side in outside]
        parts = [part for part in parts if not part.is_empty]
    for part in parts:
        if part == whole or part.end_s - part.start_s > _OVERRUN_S:
            yield replace(interval, start_s=part.start_s, end_s=part.end_s)


def _crowds(events: Sequence[Event]) -> Iterator[list[Event]]:
    """Yield each run of events that follow each other closely, and of which one blames a gauge.

    Several independent faults in a day are far less likely than one that the model does not know.
    """
    ordered = sorted(events, key=lambda event: event.onset_s)
    breaks = [
        i for i in range(1, len(ordered)) if ordered[i].onset_s - ordered[i - 1].onset_s > DAY_S
    ]
    for first, last in pairwise([0, *breaks, len(ordered)]):
        crowd = ordered[first:last]
        if len(crowd) >= FEWEST_CHANGES and any(event.suspects for event in crowd):
            yield crowd


def _interval_note(interval: FaultInterval) -> Note:
    if interval.kind != "clock":
        return note(interval.kind)
    offset_s = abs(interval.value)
    offset, unit = (offset_s / 60, "min") if offset_s >= 120 else (offset_s, "s")
    return note("clock_ahead" if interval.value > 0 else "clock_behind", offset=offset, unit=unit)
