"""The `history` table: readings and the imbalance over the latest days, thinned for drawing."""

from datetime import date, timedelta

import polars as pl

from leakflow.schemas.frames import History, conformed
from leakflow.schemas.site import Site
from leakflow.tasks.model.conventions import FOUND_WITHIN_BLOCKS
from leakflow.tasks.model.sensors import build_sensors

EVIDENCE_DAYS = 14  # the table `evidence` holds this many last days
_USUAL_DAYS, _MOST_DAYS = 7, 45  # that are drawn: without an open leak, and at most
_DAYS_BEFORE_ONSET = 2
_POINTS = 500  # about how many steps are drawn


def drawn_days(coverage: pl.DataFrame, alarms: pl.DataFrame) -> list[date]:
    """Return the recorded days of the last week, or from before the oldest open leak."""
    recorded = coverage["day"].filter(coverage["recorded_share"] > 0).tail(_MOST_DAYS + 1).to_list()
    if not recorded:
        return []
    onsets = alarms.filter(pl.col("ended_at").is_null(), dismissed=False)["onset"].dt.date()
    before_onsets = (day - timedelta(_DAYS_BEFORE_ONSET) for day in onsets)
    first = min([recorded[-1] - timedelta(_USUAL_DAYS - 1), *before_onsets])
    return [day for day in recorded if day >= max(first, recorded[-1] - timedelta(_MOST_DAYS))]


def history_table(site: Site, blocks: pl.DataFrame, evidence: pl.DataFrame) -> pl.DataFrame:
    """Return means over even steps, in kg/s or gauge Pa. A step without readings is null."""
    if len(evidence) < 2 or blocks.is_empty():
        return History.create_empty()
    block, sensors = timedelta(seconds=blocks["duration_s"][0]), build_sensors(site, {})
    every = block * max(1, (evidence["time"][-1] - evidence["time"][0]) // (block * _POINTS))
    assessed, step = pl.when("assessed"), pl.col("time").dt.truncate(every)
    lost, least = assessed.then("imbalance_kg_s"), FOUND_WITHIN_BLOCKS // 3
    balance = evidence.lazy().select(
        step,
        imbalance=lost,
        mean_imbalance=assessed.then(lost.rolling_mean(FOUND_WITHIN_BLOCKS, min_samples=least)),
        threshold=assessed.then("threshold_kg_s").rolling_median(
            FOUND_WITHIN_BLOCKS, min_samples=least
        ),
        assessed=pl.col("assessed").cast(pl.Float64),
    )
    readings = blocks.lazy().select(
        step,
        "sensor",
        series=pl.col("sensor").replace_strict({n: s.quantity for n, s in site.sensors.items()}),
        value=pl.col("mean") * pl.col("sensor").replace_strict(sensors.name, sensors.per_unit),
    )
    rows = pl.concat(
        [balance.unpivot(index="time", variable_name="series"), readings], how="diagonal"
    )
    steps = evidence.lazy().select(time=pl.datetime_range(step.first(), step.last(), every))
    keys = ["series", "sensor", "time"]
    means = rows.group_by(keys).agg(pl.col("value").mean())
    grid = means.select(keys[:2]).unique().join(steps, how="cross")
    whole = grid.join(means, keys, "left", nulls_equal=True).sort(keys)
    return conformed(
        History, whole.with_columns(site=pl.lit(site.name)).collect(engine="in-memory")
    )
