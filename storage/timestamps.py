"""Timestamps as archives hold them, to UTC."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import polars as pl


def within(
    clock: pl.Expr, kind: pl.DataType, zone: ZoneInfo, start: datetime, end: datetime
) -> pl.Expr:
    """Select at least the rows of an interval, in a form that Parquet statistics can answer."""
    assert isinstance(kind, pl.Datetime)
    if kind.time_zone is None:
        slack = timedelta(hours=2)  # keeps both passes of a repeated hour in view
        start, end = (t.astimezone(zone).replace(tzinfo=None) for t in (start - slack, end + slack))
    return clock.is_between(pl.lit(start).cast(kind), pl.lit(end).cast(kind), closed="left")


def to_utc(clock: pl.Expr, kind: pl.DataType, zone: ZoneInfo) -> pl.Expr:
    """Return the times in UTC. Those without a zone are in `zone`.

    In the hour that autumn repeats, rows after the clock steps back are the second pass.
    A time that spring skips is null.
    """
    assert isinstance(kind, pl.Datetime)
    if kind.time_zone is None and zone.key != "UTC":
        repeated = clock.dt.replace_time_zone(
            zone.key, ambiguous="null", non_existent="null"
        ).is_null()
        inside = pl.when(repeated).then(clock)
        before = inside.forward_fill().shift(1)
        stepped_back = ((inside < before) & (inside.dt.date() == before.dt.date())).fill_null(False)
        passes = (
            pl.when(stepped_back.cum_sum().over(clock.dt.date()) > 0)
            .then(pl.lit("latest"))
            .otherwise(pl.lit("earliest"))
        )
        clock = clock.dt.replace_time_zone(zone.key, ambiguous=passes, non_existent="null")
    elif kind.time_zone is None:
        clock = clock.dt.replace_time_zone("UTC")
    return clock.dt.convert_time_zone("UTC").dt.cast_time_unit("us")
