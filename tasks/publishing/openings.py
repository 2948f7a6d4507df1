"""One row for a leak that detection saw as several openings."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from statistics import median
from typing import Any

import polars as pl

from leakflow.schemas.frames import LeakOpenings, Leaks, frame_of
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Location
from leakflow.tasks.inference.posterior import (
    Likelihood,
    candidates,
    least_misfit,
    pooled,
    rival_notes,
)
from leakflow.tasks.wording.results import local_time

Row = dict[str, Any]

_BRIEF = timedelta(hours=24)
_RECURS_WITHIN = timedelta(days=8)
_ALIKE_WITHIN = 1.5
_SAME_PLACE_MISFIT = 11.0
_HANDOVER_BLOCKS = 12


@dataclass(frozen=True)
class Joined:
    """The tables `leaks` and `leak_openings`, and the opening whose estimates stand for each."""

    leaks: pl.DataFrame
    openings: pl.DataFrame
    leak_id_by_opening: dict[str, str]


def join_openings(
    site: Site, location: Location, alarms: pl.DataFrame, block_s: float, now: datetime
) -> Joined:
    """Join a bounded loss to the leak that the balance then shows, and a draw-off to its last."""
    places: dict[str, list[Likelihood]] = {}
    for leak_id, *numbers in location.likelihoods.iter_rows():
        places.setdefault(leak_id, []).append(Likelihood(*numbers))
    rows = {row["leak_id"]: row for row in location.leaks.to_dicts()}
    groups: list[list[Row]] = []
    dismissed = set(alarms.filter("dismissed")["leak_id"])
    continued = set(alarms["continues"])
    group_of: dict[str, list[Row]] = {}
    for leak_id, first, by_pressure in alarms.select("leak_id", "continues", "by_pressure").rows():
        row = rows[leak_id] | {"by_pressure": by_pressure}
        row["is_rough"] = row["rate_is_lower_bound"] or (leak_id in continued and not by_pressure)
        earlier = (
            group
            for group in groups[::-1]
            if dismissed.isdisjoint([row["leak_id"], group[0]["leak_id"]])
            and row["section"] == group[0]["section"]
            and group[-1]["by_pressure"] == by_pressure
            and (
                _takes_over(group[-1], row, timedelta(seconds=_HANDOVER_BLOCKS * block_s))
                or _recurs(group, row, places, site, now)
            )
        )
        group_of[leak_id] = group = group_of.get(first) or next(earlier, [])
        groups += [] if group else [group]
        group.append(row)
    openings = (
        row | {"leak_id": group[0]["leak_id"]}
        for group in groups
        if len(group) > 1
        for row in group
    )
    return Joined(
        frame_of(Leaks, (_as_one(group, places, site) for group in groups)),
        frame_of(LeakOpenings, openings),
        {_measured(group)[-1]["leak_id"]: group[0]["leak_id"] for group in groups},
    )


def _takes_over(last: Row, row: Row, margin: timedelta) -> bool:
    """Whether the balance shows a leak as soon as it can, after a loss that was only bounded."""
    if not last["rate_is_lower_bound"] or row["rate_is_lower_bound"]:
        return False
    is_in_time = last["ended_at"] is None or row["onset"] <= last["ended_at"] + margin
    return bool(is_in_time and row["onset"] >= last["onset"] - margin)


def _recurs(
    group: Sequence[Row], row: Row, places: dict[str, list[Likelihood]], site: Site, now: datetime
) -> bool:
    """Whether the opening is as brief and as large as those before it, and fits their place."""
    ended_at, rate_kg_s = group[-1]["ended_at"], median(one["rate_kg_s"] for one in group)
    if not (
        ended_at
        and timedelta(0) <= row["onset"] - ended_at <= _RECURS_WITHIN
        and all((one["ended_at"] or now) - one["onset"] < _BRIEF for one in (group[-1], row))
        and rate_kg_s / _ALIKE_WITHIN < row["rate_kg_s"] < rate_kg_s * _ALIKE_WITHIN
    ):
        return False
    known = [places[one["leak_id"]] for one in group if one["leak_id"] in places]
    if not known or row["leak_id"] not in places:
        return True
    before = [*pooled(known)]
    together = [*pooled([before, places[row["leak_id"]]])]
    return least_misfit(together, site) - least_misfit(before, site) < _SAME_PLACE_MISFIT


def _measured(group: Sequence[Row]) -> Sequence[Row]:
    """Return the openings whose figures are best: those of the balance, and no mere bounds."""
    group = [row for row in group if not row["by_pressure"]] or group
    return [row for row in group if not row["is_rough"]] or group


def _as_one(group: Sequence[Row], places: dict[str, list[Likelihood]], site: Site) -> Row:
    first, measured = group[0], _measured(group)
    if len(group) == 1:
        return first
    leak = measured[-1] | {name: first[name] for name in ("leak_id", "onset", "detected_at")}
    leak |= {
        "ended_at": group[-1]["ended_at"],
        "rate_kg_s": median(row["rate_kg_s"] for row in measured),
        "lost_kg": sum(row["lost_kg"] for row in group),
    }
    if first["by_pressure"] and not leak["by_pressure"]:
        notes = ["It first showed as a fall in pressure while the line was shut in.", leak["note"]]
        return leak | {"note": " ".join(filter(None, notes))}
    if not group[0]["ended_at"] and first["by_pressure"]:  # a wave, and then its fall at rest
        return first | {"note": f"{first['note']} The pressure has since fallen while shut in."}
    if len(measured) == 1 and not first["by_pressure"]:
        if measured[0]["onset"] < first["onset"]:  # its figures cover the first's time too
            leak |= {"onset": measured[0]["onset"], "lost_kg": max(r["lost_kg"] for r in group)}
        if not first["rate_is_lower_bound"]:
            return leak
        until = local_time(first["ended_at"] or measured[0]["onset"], site)
        notes = [f"Its rate was only a bound until {until}.", first["note"], leak["note"]]
        return leak | {"note": " ".join(filter(None, notes)).replace("No position: ", "", 1)}
    notes = [
        f"It has opened {len(group)} times, last at {local_time(group[-1]['onset'], site)}, "
        "like a tap; `leak_openings` has the times."
    ]
    if known := [places[row["leak_id"]] for row in group if row["leak_id"] in places]:
        best, *_ = ranked = candidates([*pooled(known)], site)
        method = next(row["method"] for row in group[::-1] if row["leak_id"] in places)
        leak |= {"pipe": best.pipe, "position_m": best.position_m, "method": method}
        leak |= {"position_low_m": best.low_m, "position_high_m": best.high_m}
        return leak | {"note": " ".join([*notes, *rival_notes(ranked)])}
    return leak | {"note": " ".join(filter(None, [*notes, leak["note"]]))}
