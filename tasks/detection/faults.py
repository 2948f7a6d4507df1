"""List the sensor faults in a checkpoint, each with a note for the user."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from leakflow.schemas.frames import instant
from leakflow.schemas.notes import Note, note
from leakflow.tasks.detection.episodes import FEWEST_CHANGES
from leakflow.tasks.inference.checkpoint import Checkpoint
from leakflow.tasks.model.events import Event, changes_of, is_head_shift
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.screening.intervals import OF_THE_LINE, FaultInterval
from leakflow.tasks.wording.notes import word_notes

_DAY_S = 86_400.0


def fault_spells(state: Checkpoint, model: PipelineModel) -> Iterator[dict[str, Any]]:
    """Yield `FaultSpells` rows, without the site."""
    names = [model.sensors.name[source] for source in model.sensors.source]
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
            yield {
                "start": instant(event.onset_s),
                "end": event.end and instant(event.end_s),
                "kind": "drift" if event.changes[0].growth_s else "shift",
                "suspects": [names[sensor] for sensor in event.suspects],
                "note": word_notes([seen], model.site),
            }
    spells: defaultdict[FaultInterval, list[str]] = defaultdict(list)
    for interval in state.intervals:
        if interval.kind != "clock_unknown":
            # A clock offset belongs to a logger, so all the logger's sensors share one row.
            is_shared = interval.kind in ("clock", *OF_THE_LINE)
            spell = spells[replace(interval, sensor=-1) if is_shared else interval]
            if interval.kind not in OF_THE_LINE and names[interval.sensor] not in spell:
                spell.append(names[interval.sensor])
    for interval, suspects in spells.items():
        yield {
            "start": instant(interval.start_s),
            "end": instant(interval.end_s) if interval.end_s < state.now_s else None,
            "kind": interval.kind,
            "suspects": suspects,
            "note": word_notes([_interval_note(interval)], model.site),
        }


def _crowds(events: Sequence[Event]) -> Iterator[list[Event]]:
    """Yield each run of events that follow each other closely, and of which one blames a gauge.

    Several independent faults in a day are far less likely than one that the model does not know.
    """
    ordered = sorted(events, key=lambda event: event.onset_s)
    breaks = [
        i for i in range(1, len(ordered)) if ordered[i].onset_s - ordered[i - 1].onset_s > _DAY_S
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
