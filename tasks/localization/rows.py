"""Run the locators on each observation, and collect the rows of a `Location`."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from leakflow.schemas.frames import (
    EstimateDetails,
    Estimates,
    HeadProfile,
    Leaks,
    conformed,
    frame_of,
)
from leakflow.schemas.notes import encode_notes
from leakflow.schemas.site import Site
from leakflow.schemas.stages import (
    Location,
    Observations,
    PlaceLikelihoods,
)
from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.inference.posterior import Candidate, Placement, place
from leakflow.tasks.localization.locator import MethodEstimate, Sighting
from leakflow.tasks.localization.methods import locators_for
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.wording.notes import word_notes

Lap = Callable[[str], None]  # is called with a method's name as the method finishes
Row = dict[str, Any]


@dataclass
class LocationRows:
    """The rows so far. `methods` and `lap` are as for `locate`."""

    site: Site
    methods: Collection[str] | None
    lap: Lap
    observations: list[Row] = field(default_factory=list)
    leaks: list[Row] = field(default_factory=list)
    estimates: list[Row] = field(default_factory=list)
    details: list[Row] = field(default_factory=list)
    likelihoods: list[Row] = field(default_factory=list)

    def is_asked(self, method: str) -> bool:
        """Return whether a second opinion is wanted."""
        return self.methods is None or method in self.methods

    def add(self, seen: Row, sighting: Sighting) -> tuple[Place | None, float]:
        """Add one observation, given its detector's figures. Return its place and its rate."""
        model, estimates = sighting.model, list[tuple[str, MethodEstimate]]()
        # If the loss has since vanished in the noise, the rate that raised the alarm still stands.
        rates_kg_s = (seen["rate_kg_s"], seen.get("imbalance_kg_s"))
        if not (rate_kg_s := next((r for r in rates_kg_s if _is_possible(r, model)), None)):
            return None, 0.0
        seen = seen | {"rate_kg_s": rate_kg_s, "onset": min(seen["onset"], seen["detected_at"])}
        for locator in locators_for(model):
            if locator.is_second_opinion and not self.is_asked(locator.method):
                continue
            if (found := locator.locate(sighting)) is None:
                continue
            self.lap(locator.method)
            sighting = replace(sighting, earlier=(*sighting.earlier, found))
            if found.place:
                pipe, position_m = model.drawn_position(found.place)
                found = replace(found, pipe=pipe, position_m=position_m)
            estimates.append((locator.method, found))
        lead = estimates[0][1] if estimates else MethodEstimate()
        if lead.lost_kg is not None and _is_possible(lead.rate_kg_s, model):
            seen |= {"rate_kg_s": lead.rate_kg_s, "lost_kg": lead.lost_kg}
        best = self.record(seen, estimates)
        return model.place_at(best.pipe, best.position_m) if best else None, seen["rate_kg_s"]

    def record(
        self, seen: Row, estimates: Sequence[tuple[str, MethodEstimate]]
    ) -> Candidate | None:
        """Add an observation's rows, and return its place. Its detector's own method is first."""
        key = {"site": self.site.name, "leak_id": seen["leak_id"]}
        placements = [
            place(one.likelihood, self.site) if one.likelihood else None for _, one in estimates
        ]
        for (method, found), placement in zip(estimates, placements, strict=True):
            self._add_estimate(key | {"method": method}, found, placement)
        method, found = estimates[0] if estimates else (seen["method"], MethodEstimate())
        placement = placements[0] if estimates else None
        notes, why = (*found.notes, *seen["notes"]), (*found.why_unplaced, *seen["why_unplaced"])
        seen = key | seen | ({"method": method} if placement else {})
        self.observations.append(
            seen | {"notes": encode_notes(notes), "why_unplaced": encode_notes(why)}
        )
        if seen["raises_alarm"]:
            self.leaks.append(
                seen | _position(placement) | {"note": word_notes(why + notes, self.site)}
            )
        if not (placement and (likelihood := found.likelihood)):
            return None
        columns = likelihood.pipes, likelihood.centre_m, likelihood.sd_m, likelihood.misfit
        self.likelihoods += (
            key | {"pipe": pipe, "centre_m": centre_m, "sd_m": sd_m, "misfit": misfit}
            for pipe, centre_m, sd_m, misfit in zip(*columns, strict=True)
        )
        return placement.best

    def location(self, profiles: Sequence[pl.DataFrame] = ()) -> Location:
        """Return the rows as frames."""
        return Location(
            frame_of(Leaks, self.leaks),
            frame_of(Estimates, self.estimates),
            frame_of(EstimateDetails, self.details),
            conformed(HeadProfile, *profiles),
            frame_of(PlaceLikelihoods, self.likelihoods),
            frame_of(Observations, self.observations),
        )

    def _add_estimate(self, key: Row, found: MethodEstimate, placement: Placement | None) -> None:
        row = {"pipe": found.pipe, "position_m": found.position_m, "rate_kg_s": found.rate_kg_s}
        words = word_notes(found.why_unplaced + found.notes, self.site)
        self.estimates.append(key | row | _position(placement) | {"note": words})
        self.details += (
            key | {"series": name, "step": step, "value": value if math.isfinite(value) else None}
            for name, values in found.details.items()
            for step, value in enumerate(values)
        )


def _is_possible(rate_kg_s: float | None, model: PipelineModel) -> bool:
    """Return whether a leak's rate is positive, and no more than the pipes could carry to it."""
    return rate_kg_s is not None and 0 < rate_kg_s < model.most_flow_kg_s


def _position(placement: Placement | None) -> Row:
    if placement is None:
        return {}
    return {
        "pipe": placement.best.pipe,
        "position_m": placement.best.position_m,
        "position_low_m": placement.best_part.from_m,
        "position_high_m": placement.best_part.to_m,
    }
