"""A leak's times, rate and lost mass, from all its observations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median

from leakflow.schemas.notes import Note, note
from leakflow.tasks.association.grouping import Leak
from leakflow.tasks.association.observations import Observation


@dataclass(frozen=True)
class LeakFigures:
    """One leak as a single observation, and the same for each of its openings."""

    whole: Observation
    openings: tuple[Observation, ...]


def by_merit(observations: Sequence[Observation]) -> list[Observation]:
    """Return the observations with the best figures first: by source, measured, and latest."""
    return sorted(
        observations,
        key=lambda one: (not one.raises_alarm, one.source.rank, one.is_lower_bound, -one.onset_s),
    )


def leak_figures(leak: Leak) -> LeakFigures:
    """Return the leak's figures. Its rate is the median of the best-measured openings."""
    openings = sorted(map(_opening, leak.openings), key=lambda one: one.onset_s)
    lead, last = by_merit(openings)[0], max(openings, key=lambda one: one.end_s)
    alike = [
        o for o in openings if (o.source, o.is_lower_bound) == (lead.source, lead.is_lower_bound)
    ]
    notes = [*lead.notes, *_other_sources_notes(leak, lead)]
    if len(openings) > 1:
        notes.insert(0, note("opens_again", count=len(openings), last_at_s=openings[-1].onset_s))
    whole = replace(
        lead,
        onset_s=openings[0].onset_s,
        detected_s=leak.first.detected_s,
        seen_until_s=last.seen_until_s,
        is_running=last.is_running,
        rate_kg_s=median(one.rate_kg_s for one in alike),
        lost_kg=sum(one.lost_kg for one in openings),
        is_old=any(one.is_old for one in leak.observations),
        notes=(*notes,),
    )
    return LeakFigures(whole, (*openings,))


def _opening(observations: Sequence[Observation]) -> Observation:
    """Return one opening with the best observation's figures, over the time that any saw it."""
    lead, *others = by_merit([one for one in observations if one.raises_alarm])
    counted, last = [lead], lead
    for other in others:
        lasts_s = other.seen_until_s - other.onset_s
        shared_s = sum(
            max(min(one.seen_until_s, other.seen_until_s) - max(one.onset_s, other.onset_s), 0.0)
            for one in counted
        )
        # Only the mass that was lost outside the better observations' time is added.
        new_share = max(1 - shared_s / lasts_s, 0.0) if lasts_s > 0 else 0.0
        counted.append(replace(other, lost_kg=new_share * other.lost_kg))
        # An observation that begins as the best one ends has taken over from it. That happens when
        # a meter reaches the end of its range.
        if other.onset_s > last.end_s - 2 * other.onset_sd_s and other.end_s > last.end_s:
            last = other
    return replace(
        lead,
        onset_s=min(one.onset_s for one in counted),
        seen_until_s=last.seen_until_s,
        is_running=last.is_running,
        lost_kg=sum(one.lost_kg for one in counted),
    )


def _other_sources_notes(leak: Leak, lead: Observation) -> list[Note]:
    """Return a note for each other detector that saw the leak, with the time when it first did."""
    first_s: dict[str, float] = {}
    for one in leak.observations:
        if one.source is not lead.source and one.source.note:
            first_s.setdefault(one.source.note, one.onset_s)
    return [note(code, first_at_s=at_s) for code, at_s in first_s.items()]
