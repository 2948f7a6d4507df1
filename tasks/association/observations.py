"""What one detector saw of one leak, as association reads it from `Location`."""

import math
from dataclasses import dataclass

import polars as pl

from leakflow.schemas.notes import Note, decode_notes
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Location
from leakflow.tasks.inference.posterior import Likelihood
from leakflow.tasks.model.priors import DISTRICT_LEAK_OPENS, LEAK_OPENS


@dataclass(frozen=True)
class Source:
    """What association needs to know of a detector. A new detector adds one row to `SOURCES`."""

    rank: int  # a leak's figures come from its source of the lowest rank
    ln_rate_sd: float  # the scatter of its rate about another reading of the same leak
    finds_running_leaks: bool  # if not, it sees a leak only as the leak opens
    sees_ends: bool = True  # if not, the operator's verdict ends its leaks
    note: str | None = None  # the code of its note on a leak whose figures come from another source
    leaks_per_year: float = LEAK_OPENS  # of the kind of site that it watches


# Each scatter is engineering judgement. It is about twice the median error that is asked of the
# detector's rate, because a leak's flow also changes with the pressure between two readings. A tap
# that is opened by hand differs more from one time to the next, and is mostly seen at rest.
SOURCES = {
    "balance": Source(0, 0.15, finds_running_leaks=True),
    "bounded": Source(1, 0.4, finds_running_leaks=False, note="also_seen_as_bound"),
    "shut-in": Source(2, 0.5, finds_running_leaks=True, note="also_seen_at_rest"),
    "wave": Source(3, 0.3, finds_running_leaks=False, sees_ends=False),
    "district": Source(4, 0.3, finds_running_leaks=True, leaks_per_year=DISTRICT_LEAK_OPENS),
}
BY_HEAD_LOSS = SOURCES["balance"]  # the source whose places depend on the pipes' friction


@dataclass(frozen=True)
class Observation:
    """A row of `Observations`, with its likelihood. Times are Unix seconds."""

    observation_id: str
    source: Source
    pipes: frozenset[str]  # on which it can lie
    onset_s: float
    onset_sd_s: float
    detected_s: float
    seen_until_s: float  # its end, or the latest reading while it runs
    is_running: bool
    rate_kg_s: float
    lost_kg: float = 0.0
    is_lower_bound: bool = False
    raises_alarm: bool = True  # if not, it only helps to place a leak that another detector found
    section: str | None = None
    growth_kg_s_per_day: float | None = None
    is_old: bool = False  # older than the archive
    method: str = ""
    likelihood: Likelihood | None = None
    notes: tuple[Note, ...] = ()
    why_unplaced: tuple[Note, ...] = ()

    @property
    def end_s(self) -> float:
        """When it stopped; infinite while it runs."""
        return math.inf if self.is_running else self.seen_until_s

    def overlaps(self, other: "Observation") -> bool:
        return self.onset_s < other.end_s and other.onset_s < self.end_s


def observations_of(location: Location, site: Site) -> list[Observation]:
    """Return the observations in the order of their detection."""
    places = {
        key: Likelihood.of_rows(
            [(p, site.pipes[p].length_m, c, sd, m) for _, p, c, sd, m in rows.rows()]
        )
        for (key,), rows in location.likelihoods.group_by("leak_id")
    }
    times = pl.col("onset", "detected_at", "seen_until").dt.epoch("us") / 1e6
    return [
        Observation(
            observation_id=row["leak_id"],
            source=SOURCES[row["source"]],
            pipes=frozenset(row["pipes"]),
            onset_s=row["onset"],
            onset_sd_s=row["onset_sd_s"],
            detected_s=row["detected_at"],
            seen_until_s=row["seen_until"],
            is_running=row["is_running"],
            rate_kg_s=row["rate_kg_s"],
            lost_kg=row["lost_kg"],
            is_lower_bound=row["rate_is_lower_bound"],
            raises_alarm=row["raises_alarm"],
            section=row["section"],
            growth_kg_s_per_day=row["growth_kg_s_per_day"],
            is_old=bool(row["is_older_than_archive"]),
            method=row["method"],
            likelihood=places.get(row["leak_id"]),
            notes=decode_notes(row["notes"]),
            why_unplaced=decode_notes(row["why_unplaced"]),
        )
        for row in location.observations.sort("detected_at", "leak_id")
        .with_columns(times)
        .to_dicts()
    ]
