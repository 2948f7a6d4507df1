"""The schemas of a replay's tables. See docs/evaluation.md."""

import dataframely as dy

from leakflow.schemas.frames import time_column


class ReplaySetup(dy.Schema):
    """What part of a site's archive was replayed, and what it showed as recorded."""

    site = dy.String(primary_key=True)
    start = time_column()
    end = time_column()
    watched_h = dy.Float64(min=0)
    assessed_share = dy.Float64(min=0, max=1)
    false_alarms = dy.Int32(min=0)
    fault_spells = dy.Int32(min=0)
    inflow_kg_s = dy.Float64(min=0)
    leak_h = dy.Float64(min=0)
    seed = dy.Int64(min=0)


class ReplayAlarms(dy.Schema):
    """One alarm in the archive as recorded."""

    site = dy.String(primary_key=True)
    leak_id = dy.String(primary_key=True)
    onset = time_column()
    detected_at = time_column()
    ended_at = time_column(nullable=True)
    rate_kg_s = dy.Float64()
    resolution = dy.String(nullable=True)


class ReplayTrials(dy.Schema):
    """One leak that was added to the archive, and what became of it."""

    site = dy.String(primary_key=True)
    trial = dy.Int32(primary_key=True, min=0)
    leak_share = dy.Float64(min=0)
    rate_kg_s = dy.Float64(min=0)
    onset = time_column()
    pipe = dy.String(nullable=True)  # null if the site file has no pipes
    position_m = dy.Float64(nullable=True, min=0)
    detected = dy.Bool(nullable=True)
    delay_s = dy.Float64(nullable=True, min=0)
    size_error_share = dy.Float64(nullable=True)
    position_error_m = dy.Float64(nullable=True)
    interval_m = dy.Float64(nullable=True, min=0)
    covered = dy.Bool(nullable=True)
    extra_alarms = dy.Int32(nullable=True, min=0)
    note = dy.String(nullable=True)


class ReplaySizes(dy.Schema):
    """The added leaks of one size; all of them where `leak_share` is null."""

    site = dy.String()
    leak_share = dy.Float64(nullable=True, min=0)
    leaks = dy.Int32(min=0)
    detected = dy.Int32(min=0)
    placed = dy.Int32(min=0)
    delay_s = dy.Float64(nullable=True, min=0)
    size_miss_share = dy.Float64(nullable=True, min=0)
    median_miss_m = dy.Float64(nullable=True, min=0)
    p90_miss_m = dy.Float64(nullable=True, min=0)
    interval_m = dy.Float64(nullable=True, min=0)
    coverage = dy.Float64(nullable=True, min=0, max=1)
    extra_alarms = dy.Int32(min=0)
