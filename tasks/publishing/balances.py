"""The `balances` table: each section's measured terms, and the leaks' losses shared among the days.

    supplied = delivered + stored + customers + works + leaks + unaccounted

Each opening of a leak has its `lost_kg` from `associate`. The days share that mass in proportion to
the course that detection fitted, times the day's `leak_drive`. A change of size q at the time t0,
with the growth time g, has lost this mass by the time t:

    q (t - t0 - g (1 - exp(-(t - t0) / g)))

Without such a course, the rate is taken as a power of the time since the onset. The power is the
one at which the latest rate agrees with the lost mass, and is zero for a steady leak.

A leak also runs while the meters are not recorded. What it lost then must have been supplied too,
so it counts in both terms, and leaves the mass that is unaccounted for as the meters gave it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import dataframely as dy
import numpy as np
import polars as pl

from leakflow.schemas.calendar import day_bounds_s
from leakflow.schemas.frames import Balances, conformed
from leakflow.schemas.sections import sections_of
from leakflow.schemas.site import Site
from leakflow.schemas.site_changes import modelled_layout
from leakflow.schemas.stages import Association, Detection
from leakflow.tasks.hydraulics.numerics import Floats

Row = dict[str, Any]
_USES = ("delivered_kg", "stored_kg", "customers_kg", "works_kg", "leaks_kg")


@dataclass(frozen=True)
class _Opening:
    """One time that a leak ran. Times are Unix seconds."""

    leak: Row  # its row of `leaks`
    onset_s: float
    end_s: float  # or the latest reading, while it runs
    rate_kg_s: float
    lost_kg: float
    changes: list[Row] = field(default_factory=list)  # its rows of `LossChanges`

    def fitted_by(self, time_s: Floats) -> Floats:
        """Return the mass [kg] that the fitted changes have lost by these moments."""
        lost_kg = np.zeros_like(time_s)
        for change in self.changes:
            end_s = min(change["ended_at"].timestamp(), self.end_s) if change["ended_at"] else None
            until_s = time_s.clip(self.onset_s, end_s or self.end_s)
            ran_s = (until_s - change["time"].timestamp()).clip(0)
            if (growth_s := change["growth_s"]) > 0:
                ran_s += growth_s * np.expm1(-ran_s / growth_s)
            lost_kg += change["size_kg_s"] * ran_s
        return lost_kg

    def lost_between(self, start_s: Floats, end_s: Floats) -> Floats:
        """Return what it lost in each interval, on an arbitrary scale."""
        if np.diff(self.fitted_by(np.array([self.onset_s, self.end_s])))[0] > 0:
            return (self.fitted_by(end_s) - self.fitted_by(start_s)).clip(0)
        lasts_s = max(self.end_s - self.onset_s, 1e-3)
        power = max(self.rate_kg_s * lasts_s / self.lost_kg, 1.0)
        before, after = (((t - self.onset_s) / lasts_s).clip(0, 1) for t in (start_s, end_s))
        return np.asarray(after**power - before**power)


def balances_table(
    site: Site, detection: Detection, association: Association
) -> dy.DataFrame[Balances]:
    """Return a row for each section and day. False alarms and withdrawn leaks book no loss."""
    measured = detection.balances
    if measured.is_empty():
        return conformed(Balances)
    start_s, end_s = day_bounds_s(measured["day"], site.zone)
    drive = measured["leak_drive"].fill_null(1.0).to_numpy()
    gap_row = np.repeat(np.arange(len(measured)), measured["gaps_s"].list.len().to_numpy() // 2)
    gaps_s = measured["gaps_s"].explode().drop_nulls().to_numpy().reshape(-1, 2)
    leaks_kg, unrecorded_kg = np.zeros((2, len(measured)))
    for opening in _openings(association, detection.loss_changes):
        leak = opening.leak
        if leak["resolution"] == "false-alarm" or leak["is_withdrawn"] or opening.lost_kg <= 0:
            continue
        is_own = (end_s > opening.onset_s) & (start_s <= opening.end_s)
        if not is_own.any():
            continue
        section = _section_of(leak, site, measured.filter(is_own))
        is_own &= measured["section"].eq_missing(section).to_numpy()
        course = opening.lost_between(start_s[is_own], end_s[is_own])
        weight = drive[is_own] if course @ drive[is_own] > 0 else np.ones(len(course))
        scale_kg = np.zeros(len(measured))
        scale_kg[is_own] = weight * opening.lost_kg / (course @ weight or np.inf)
        leaks_kg[is_own] += scale_kg[is_own] * course
        own_gaps = is_own[gap_row]
        in_gaps = opening.lost_between(*gaps_s[own_gaps].T)
        np.add.at(unrecorded_kg, gap_row[own_gaps], scale_kg[gap_row[own_gaps]] * in_gaps)
    is_known = (pl.col("recorded_share") > 0) | pl.Series(leaks_kg > 0)
    table = measured.with_columns(
        pl.col("supplied_kg") + pl.Series(unrecorded_kg),
        site=pl.lit(site.name),
        leaks_kg=pl.when(is_known).then(pl.Series(leaks_kg)),
        unrecorded_leaks_kg=pl.when(is_known).then(pl.Series(unrecorded_kg)),
    )
    unaccounted_kg = pl.col("supplied_kg") - pl.sum_horizontal(_USES)
    return conformed(Balances, table.with_columns(unaccounted_kg=unaccounted_kg))


def _openings(association: Association, loss_changes: pl.DataFrame) -> list[_Opening]:
    """Return every leak's openings, each with the changes that detection fitted to it."""
    seen_until = dict(association.register.select("leak_id", "seen_until").rows())
    several = association.leak_openings.rows_by_key("leak_id", named=True)
    openings = [
        _Opening(
            leak,
            one["onset"].timestamp(),
            (one["ended_at"] or seen_until.get(leak["leak_id"], leak["detected_at"])).timestamp(),
            one["rate_kg_s"],
            one["lost_kg"] or 0.0,
        )
        for leak in association.leaks.drop_nulls("onset").to_dicts()
        for one in several.get(leak["leak_id"]) or [leak]
    ]
    for change in loss_changes.to_dicts():
        if opening := _opening_of(change, openings):
            opening.changes.append(change)
    return openings


def _opening_of(change: Row, openings: Sequence[_Opening]) -> _Opening | None:
    """Return the opening that runs when the change's loss begins, and that began nearest to it."""
    onset_s = change["onset"].timestamp()
    running = (
        one
        for one in openings
        if one.leak["section"] in (None, change["section"])
        and not one.leak["is_withdrawn"]
        and onset_s < one.end_s
    )
    return min(running, key=lambda one: abs(one.onset_s - onset_s), default=None)


def _section_of(leak: Row, site: Site, measured: pl.DataFrame) -> str | None:
    """Return the section in which to book a leak, given the measured balances of its days.

    A leak that only the pressures showed has no section. It goes by its pipe, or else to the
    section that lost most.
    """
    sections: list[str | None] = measured["section"].unique(maintain_order=True).to_list()
    if leak["section"] in sections or len(sections) == 1:
        return leak["section"] if leak["section"] in sections else sections[0]
    for name, part in sections_of(modelled_layout(site)):
        if leak["pipe"] in part.pipes and name in sections:
            return name
    lost_kg = (pl.col("supplied_kg") - pl.sum_horizontal(_USES[:-1])).sum()
    by_section = measured.group_by("section", maintain_order=True).agg(lost_kg=lost_kg)
    return sections[by_section["lost_kg"].arg_max() or 0]
