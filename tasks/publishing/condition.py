"""The tables on the state of the sensors and of the pipes."""

from datetime import timedelta

import polars as pl

from leakflow.schemas.calendar import local_days
from leakflow.schemas.frames import Friction, SensorFaults, conformed
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Detection

_RECURS_WITHIN = timedelta(days=7)  # engineering judgement: a technician's visit is planned by week
_LASTING = ("shift", "drift", "clock")  # each spell of these has a size of its own


def sensor_faults(spells: pl.DataFrame) -> pl.DataFrame:
    """Return one row for a fault's spells, as long as each follows the last within a week."""
    if spells.is_empty():
        return conformed(SensorFaults)
    same = ["kind", pl.col("suspects").list.join("\n")]
    recurs = (pl.col("start") - pl.col("end").shift() <= _RECURS_WITHIN).fill_null(False)
    number = (~recurs | pl.col("kind").is_in(_LASTING)).cum_sum().over(same)
    faults = spells.group_by("kind", "suspects", number=number, maintain_order=True).agg(
        pl.col("site", "start", "note").first(), pl.col("end").last(), spells=pl.len()
    )
    return conformed(SensorFaults, faults)


def friction(site: Site, baselines: pl.DataFrame, detection: Detection) -> pl.DataFrame:
    """Return the days on which the heads showed the friction, or a step in it."""
    steps = (
        detection.friction_steps.lazy()
        .group_by(local_days(detection.friction_steps["time"], site.zone))
        .agg(step_at=pl.col("time").min(), step=(1 + pl.col("change")).product() - 1)
    )
    calibrated = baselines.lazy().select(
        local_days(baselines["baseline_start"], site.zone), "friction_ratio"
    )
    days = (
        detection.coverage.lazy()
        .select("day", site=pl.lit(site.name), change="friction_change")
        .join_asof(calibrated, on="day")
        .join(steps, "day", "left", maintain_order="left")
        .filter(pl.col("change").is_not_null() | pl.col("step").is_not_null())
        .with_columns(pl.col("friction_ratio") * (1 + pl.col("change")))
    )
    return conformed(Friction, days.collect(engine="in-memory"))
