"""A leak's position and search area, from the likelihoods of all its observations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from leakflow.schemas.notes import Note, note
from leakflow.schemas.site import Site
from leakflow.tasks.association.digs import Dig, corrected, stretches_of
from leakflow.tasks.association.grouping import Leak
from leakflow.tasks.association.observations import BY_HEAD_LOSS
from leakflow.tasks.association.score import METHODS_DISAGREE
from leakflow.tasks.hydraulics.network import distances_m
from leakflow.tasks.inference.posterior import Placement, place, product, same_place_ratio
from leakflow.tasks.model.conventions import CONFIDENCE
from leakflow.tasks.model.pipeline import PipelineModel

# A meter's error looks like a leak at the meter. The 95% interval reaches two standard deviations
# each way, so three quarters of its length is three standard deviations.
_NEAR_A_METER = 0.75


@dataclass(frozen=True)
class Position:
    """Where a leak is, which methods say so, and what to tell the reader about it."""

    placement: Placement
    method: str
    notes: tuple[Note, ...]


def position_of(
    leak: Leak, site: Site, model: PipelineModel, digs: Sequence[Dig] = ()
) -> Position | None:
    """Return the place by all the sources that agree with the best one; None if none gives one.

    `digs` are those of other leaks. They correct the place that the head loss gives.
    """
    if not (places := leak.likelihoods()):
        return None
    notes = []
    if digs and BY_HEAD_LOSS in places:
        places[BY_HEAD_LOSS], moved_m = corrected(places[BY_HEAD_LOSS], digs, stretches_of(site))
        notes += [note("corrected_by_digs", moved_m=moved_m)] * (round(moved_m) > 0)
    methods = {one.source: one.method for one in leak.observations if one.likelihood}
    (lead, pooled), *others = places.items()
    agreeing = [methods[lead]]
    for source, likelihood in others:
        both = product([pooled, likelihood])
        if both and same_place_ratio(pooled, likelihood) > METHODS_DISAGREE:
            pooled = both
            agreeing.append(methods[source])
        else:
            best = place(likelihood, site).best
            notes.append(
                note(
                    "method_disagrees",
                    method=methods[source],
                    pipe=best.pipe,
                    position_m=best.position_m,
                )
            )
    placement = place(pooled, site)
    if site.is_district:  # the notes on rival branches and on meters are only for mains
        return Position(placement, "+".join(agreeing), (*notes,))
    notes += rival_notes(placement)
    # A wave, or a fall of the trapped pressure, shows that fluid left whatever the meters say.
    if len({one.source for one in leak.observations}) == 1:
        notes += _meter_notes(placement, model)
    return Position(placement, "+".join(agreeing), (*notes,))


def rival_notes(placement: Placement) -> list[Note]:
    """Return a note for each other branch that is too probable to be left out of the search."""
    return [
        note("rival_place", pipe=one.pipe, position_m=one.position_m, probability=one.probability)
        for one in placement.candidates[1:]
        if one.probability >= 1 - CONFIDENCE
    ]


def lies_in(position: Position, others: Sequence[Position]) -> bool:
    """Whether any of the other positions is inside this one's search area."""
    return any(
        part.pipe == best.pipe and part.from_m <= best.position_m <= part.to_m
        for best in (other.placement.best for other in others)
        for part in position.placement.area
    )


def _meter_notes(placement: Placement, model: PipelineModel) -> Iterator[Note]:
    best, sensors = placement.best, model.sensors
    distance_m = distances_m(model.network, model.place_at(best.pipe, best.position_m))
    for name, sensor in model.site.sensors.items():
        node = sensors.node[sensors.name.index(name)]
        if sensor.is_meter and distance_m[node] <= _NEAR_A_METER * placement.length_m:
            yield note("near_a_meter", meters=(name,))
