"""List the sensor faults in a checkpoint, each with a note for the user."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from leakflow.schemas.frames import instant
from leakflow.schemas.notes import Note, note
from leakflow.tasks.inference.checkpoint import Checkpoint
from leakflow.tasks.model.events import is_head_shift
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.screening.intervals import OF_THE_LINE, FaultInterval
from leakflow.tasks.wording.notes import word_notes


def fault_spells(state: Checkpoint, model: PipelineModel) -> Iterator[dict[str, Any]]:
    """Yield `FaultSpells` rows, without the site."""
    names = [model.sensors.name[source] for source in model.sensors.source]
    for event in state.closed + state.log:
        # A shift of an unmeasured flow means that customers draw less, which is not a fault.
        if (
            event.suspects
            and not event.is_dismissed
            and not set(event.suspects) & set(model.boundary.unmeasured)
        ):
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


def _interval_note(interval: FaultInterval) -> Note:
    if interval.kind != "clock":
        return note(interval.kind)
    offset_s = abs(interval.value)
    offset, unit = (offset_s / 60, "min") if offset_s >= 120 else (offset_s, "s")
    return note("clock_ahead" if interval.value > 0 else "clock_behind", offset=offset, unit=unit)
