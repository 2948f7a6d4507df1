"""Local clock times to UTC, through both clock changes."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import polars as pl

from leakflow.schemas.calendar import instants

SKIPPED = "time skipped by the clock change"
REPEATED = "time repeated by the clock change"

_ORDERLY_SHARE = 0.9  # of steps that go forward; in a shuffled file the order tells nothing


def is_newest_first(times: pl.Series) -> bool:
    """Whether steps back in time far outnumber those forward, unlike in a shuffled file."""
    ticks = times.drop_nulls().to_physical().to_numpy()
    return bool((ticks[1:] < ticks[:-1]).sum() > 2 * (ticks[1:] > ticks[:-1]).sum())


def steady_offset(zone: ZoneInfo, first: datetime, last: datetime) -> timedelta | None:
    """Return the zone's offset from UTC, if no clock change is near these local times."""
    days = range(-1, (last - first).days + 3)
    offsets = {zone.utcoffset(first + timedelta(days=day)) for day in days}
    return offsets.pop() if len(offsets) == 1 else None


def local_to_utc(wall: pl.Series, zone: ZoneInfo, tags: pl.Series | None = None) -> pl.DataFrame:
    """Return the UTC `time` of local times, given oldest first, and any `reason` to drop it.

    In the hour that autumn repeats, rows after the clock's one step back are the second pass.
    If it steps back never or often, the passes cannot be told apart. The time of a dropped
    row is within an hour or so, which is enough to count it on its day.
    """
    early, late = instants(wall, zone)
    time = early.set(early.ne_missing(late), None)
    reason = pl.repeat(None, len(wall), dtype=pl.Enum([SKIPPED, REPEATED]), eager=True)
    rows = (time.is_null() & wall.is_not_null()).arg_true()
    if len(rows):
        odd = pl.DataFrame({"row": rows, "wall": wall.gather(rows)})
        odd = odd.with_columns(
            early=early.gather(rows),
            late=late.gather(rows),
            near=instants(odd["wall"] + timedelta(hours=2), zone)[0],
            tag=pl.lit("") if tags is None else tags.gather(rows),
        )
        second = _is_second_pass(tags is not None) if _is_orderly(wall, tags) else pl.lit(None)
        odd = odd.with_columns(second=second.cast(pl.Boolean)).select(
            time=pl.when("second").then("late").otherwise(pl.coalesce("early", "near")),
            reason=pl.when(pl.col("early").is_null())
            .then(pl.lit(SKIPPED))
            .when(pl.col("second").is_null())
            .then(pl.lit(REPEATED)),
        )
        time = time.to_physical().scatter(rows, odd["time"].to_physical()).cast(time.dtype)
        reason = reason.cast(pl.String).scatter(rows, odd["reason"]).cast(reason.dtype)
    return pl.DataFrame({"time": time, "reason": reason})


def _is_orderly(wall: pl.Series, tags: pl.Series | None) -> bool:
    step = pl.col("wall").to_physical().diff()
    rows = pl.DataFrame({"wall": wall, "tag": tags}).drop_nulls("wall")
    steps = rows.select(step if tags is None else step.over("tag")).to_series()
    allowed = 1 if tags is None else tags.n_unique()
    return bool((steps < 0).sum() <= allowed + (1 - _ORDERLY_SHARE) * len(steps))


def _is_second_pass(has_tags: bool) -> pl.Expr:
    wall, night = pl.col("wall"), pl.col("wall").dt.date()
    step = wall.to_physical().diff()
    back = ((step < 0) | ((step == 0) & (pl.len() == 2))).fill_null(False)  # hourly: 02:00, 02:00
    by_tag = pl.when(back.sum() == 1).then(back.cum_sum() > 0).over(night, "tag")
    if not has_tags:
        return by_tag
    # In a file ordered by time, the other tags place one that has few readings in that hour.
    back = (step < 0).fill_null(False)
    is_one_block = pl.col("row").max() - pl.col("row").min() + 1 == pl.len()
    by_file = pl.when(is_one_block & (back.sum() == 1)).then(back.cum_sum() > 0).over(night)
    return pl.coalesce(by_file, by_tag)
