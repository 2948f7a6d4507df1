"""Give each leak its id. A leak keeps the id under which it was first published.

Later readings can move a leak's onset and its detection, even to another day. So each leak is
matched with the register of earlier runs, by the same score that groups observations.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from itertools import count
from typing import Any

import dataframely as dy
import polars as pl

from leakflow.schemas.frames import frame_of, instant
from leakflow.schemas.notes import note
from leakflow.schemas.site import Site
from leakflow.schemas.stages import LeakRegister
from leakflow.tasks.association.observations import Observation, Source
from leakflow.tasks.association.score import time_and_rate_score
from leakflow.tasks.wording.notes import word_notes

# An earlier run's row as a source. A leak may have grown severalfold since that run, and a
# corrected file may have moved its onset by an hour or so. Both figures are engineering judgement.
_EARLIER_RUN = Source(rank=0, ln_rate_sd=1.0, finds_running_leaks=False)
_REVISED_ONSET_SD_S = 3600.0


def assign_ids(
    leaks: Sequence[Observation], register: pl.DataFrame | None, judged: Collection[str], site: Site
) -> tuple[list[str], dy.DataFrame[LeakRegister]]:
    """Return the leaks' ids, and the register with them. `judged` are the ids with a verdict.

    The register keeps withdrawn leaks too, so that no id is ever given to a different leak.
    """
    rows = {row["leak_id"]: row for row in register.to_dicts()} if register is not None else {}
    pairs = []
    for leak_id, row in rows.items():
        for number, leak in enumerate(leaks):
            if None not in (row["section"], leak.section) and row["section"] != leak.section:
                continue
            # A verdict must not pass to a leak that merely ran at the same time.
            source = replace(leak.source, finds_running_leaks=leak_id not in judged)
            earlier, later = _as_observation(row, leak.pipes), replace(leak, source=source)
            ln_odds = time_and_rate_score(earlier, later, may_recur=False).ln_odds
            has_moved = row["detected_at"] != instant(leak.detected_s)
            if ln_odds > 0 or not has_moved:
                pairs.append((has_moved, -ln_odds, number, leak_id))
    # An unchanged time of detection settles a match. The other pairs follow, the likeliest first.
    ids: dict[int, str] = {}
    for *_, number, leak_id in sorted(pairs):
        if number not in ids and leak_id not in ids.values():
            ids[number] = leak_id
    for number, leak in enumerate(leaks):
        day = f"{site.name}-{datetime.fromtimestamp(leak.detected_s, site.zone):%Y%m%d}"
        leak_id = ids.setdefault(
            number, next(f"{day}-{n}" for n in count(1) if f"{day}-{n}" not in rows)
        )
        rows[leak_id] = {
            "leak_id": leak_id,
            "section": leak.section,
            "onset": instant(leak.onset_s),
            "detected_at": instant(leak.detected_s),
            "seen_until": instant(leak.seen_until_s),
            "rate_kg_s": leak.rate_kg_s,
        }
    return [ids[number] for number in range(len(leaks))], frame_of(LeakRegister, rows.values())


def _as_observation(row: Mapping[str, Any], pipes: frozenset[str]) -> Observation:
    """Return a row of the register as an observation that may lie on these pipes."""
    return Observation(
        row["leak_id"],
        _EARLIER_RUN,
        pipes,
        row["onset"].timestamp(),
        _REVISED_ONSET_SD_S,
        row["detected_at"].timestamp(),
        row["seen_until"].timestamp(),
        is_running=False,
        rate_kg_s=max(row["rate_kg_s"], math.ulp(1.0)),
    )


def with_rows(
    register: pl.DataFrame, leaks: Sequence[Mapping[str, Any]]
) -> dy.DataFrame[LeakRegister]:
    """Return the register with the places and losses of these rows of `leaks`."""
    by_id = {leak["leak_id"]: leak for leak in leaks}
    rows = (row | {**by_id.get(row["leak_id"], {})} for row in register.to_dicts())
    return frame_of(LeakRegister, rows)


def withdrawn_rows(
    register: pl.DataFrame, leak_ids: Collection[str], site: Site
) -> list[dict[str, Any]]:
    """Return rows of `leaks` for registered leaks that are no longer found, as they last stood."""
    words = word_notes([note("withdrawn")], site)
    return [
        row
        | {"site": site.name, "ended_at": row["seen_until"], "is_withdrawn": True, "note": words}
        | {"method": row["method"] or "balance"}
        for row in register.to_dicts()
        if row["leak_id"] in leak_ids
    ]
