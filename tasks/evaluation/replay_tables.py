"""A replay as the published tables."""

from collections.abc import Iterable

import polars as pl

from leakflow.schemas.evaluation import TrialGrid
from leakflow.schemas.frames import conformed, frame_of
from leakflow.schemas.replay import ReplayAlarms, ReplaySetup, ReplaySizes, ReplayTrials
from leakflow.tasks.evaluation.replay import Recording, Row


def replay_tables(
    recording: Recording, grid: TrialGrid, rows: Iterable[Row]
) -> dict[str, pl.DataFrame]:
    """Return the replay's tables, the same in whatever order the trials come."""
    site, watched = recording.site.name, recording.watched
    trials, first = frame_of(ReplayTrials, rows).sort("trial"), watched["time"][0]
    alarms = recording.leaks.filter(pl.col("detected_at") >= first)
    setup = {
        "site": site,
        "start": first,
        "end": watched["time"][-1],
        "watched_h": len(watched) * recording.step_s / 3600,
        "assessed_share": watched["assessed"].mean(),
        "false_alarms": len(alarms) - alarms["resolution"].is_in(["confirmed", "repaired"]).sum(),
        "fault_spells": (recording.fault_spells["start"] >= first).sum(),
        "inflow_kg_s": recording.inflow_kg_s,
        "leak_h": recording.leak_s / 3600,
        "seed": grid.seed,
    }
    miss_m, done = pl.col("position_error_m").abs(), trials.drop_nulls("detected")
    figures = {
        "site": pl.lit(site),
        "leaks": pl.len(),
        "detected": pl.col("detected").sum(),
        "placed": miss_m.count(),
        "delay_s": pl.col("delay_s").median(),
        "size_miss_share": pl.col("size_error_share").abs().median(),
        "median_miss_m": miss_m.median(),
        "p90_miss_m": miss_m.quantile(0.9, "higher"),
        "interval_m": pl.col("interval_m").median(),
        "coverage": pl.col("covered").mean(),
        "extra_alarms": pl.col("extra_alarms").sum(),
    }
    by_size = done.group_by("leak_share").agg(**figures).sort("leak_share")
    return {
        "replay_setup": frame_of(ReplaySetup, [setup]),
        "replay_alarms": conformed(ReplayAlarms, alarms),
        "replay_trials": trials,
        "replay_sizes": conformed(ReplaySizes, by_size, done.select(**figures)),
    }
