"""The spells of bad readings that a snapshot knows of, in words."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from leakflow.schemas.frames import instant
from leakflow.tasks.inference.checkpoint import Checkpoint
from leakflow.tasks.model.events import is_head_shift
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.screening.intervals import FaultInterval

_NOTES = {
    "missing": "No readings, while other sensors recorded.",
    "frozen": "The reading did not move.",
    "dropout": "It read nothing while all else ran as usual; a break right beside it looks alike.",
    "interpolated": "The readings lie on a straight line, so they were drawn and not measured.",
    "impossible": "It read more than the pipes could hold.",
    "implausible": "The fluid cannot be as it reads: check its unit, and the probe. "
    "The line is watched without it, less finely.",
    "at_range": "It read the most that it can, so the true value was that or more.",
    "under_cut_off": "It read zero while the other meters showed a flow too small for it.",
    "unsigned": "It read a reversed flow as a forward one. Its sign is restored.",
}


def fault_spells(state: Checkpoint, model: PipelineModel) -> Iterator[dict[str, Any]]:
    """Yield `FaultSpells` rows, without the site."""
    names = [model.sensors.name[source] for source in model.sensors.source]
    for event in state.closed + state.log:
        # Customers who draw less are no fault.
        if (
            event.suspects
            and not event.is_dismissed
            and not set(event.suspects) & set(model.boundary.unmeasured)
        ):
            size_kg_s = event.size_at(min(event.end_s, state.now_s))
            note = f"The meters' balance has moved by {size_kg_s:+.3g} kg/s."
            if is_head_shift(event, model):
                note = "The head loss changed with no flow lost; a throttled valve looks alike."
            yield {
                "start": instant(event.onset_s),
                "end": event.end and instant(event.end_s),
                "kind": "drift" if event.changes[0].growth_s else "shift",
                "suspects": [names[sensor] for sensor in event.suspects],
                "note": f"{note} Later readings are corrected for it.",
            }
    spells: defaultdict[FaultInterval, list[str]] = defaultdict(list)
    for interval in state.intervals:
        if interval.kind != "clock_unknown":
            # A clock is its logger's, so it has one row for all the sensors there.
            key = replace(interval, sensor=-1) if interval.kind == "clock" else interval
            spells[key].append(names[interval.sensor])
    for interval, suspects in spells.items():
        yield {
            "start": instant(interval.start_s),
            "end": instant(interval.end_s) if interval.end_s < state.now_s else None,
            "kind": interval.kind,
            "suspects": suspects,
            "note": _NOTES.get(interval.kind) or _clock_note(interval.value),
        }


def _clock_note(offset_s: float) -> str:
    size = f"{abs(offset_s) / 60:.0f} min" if abs(offset_s) >= 120 else f"{abs(offset_s):.0f} s"
    return (
        f"This logger's clock is {size} {'ahead of' if offset_s > 0 else 'behind'} the other "
        "meters'. Its readings are moved to match."
    )
