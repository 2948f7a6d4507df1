"""What `check` says of any site's archive, from a sample of its days."""

import math
from collections import Counter
from collections.abc import Container
from datetime import date

import numpy as np
import polars as pl

from leakflow.flows.cli.checkup import Checkup
from leakflow.schemas.calendar import days_between, days_touched, local_days
from leakflow.schemas.errors import ArchiveError
from leakflow.schemas.lifetimes import Span, lifetimes
from leakflow.schemas.phrases import counted
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Blocks
from leakflow.schemas.units import UNITS, shown_unit
from leakflow.storage.archive_index import settings_of
from leakflow.storage.plan import SitePlan
from leakflow.storage.successors import likely_successors
from leakflow.tasks.ingest.condense import condense
from leakflow.tasks.wording.notes import word_notes

# The sample has this many days of each baseline, and this many of the whole archive.
_DAYS_OF_A_BASELINE = 4
_OTHER_DAYS = 5


def baseline_sample(site: Site, recorded: Container[date] | None = None) -> list[date]:
    """Return a few days from each baseline. If `recorded` is given, they are among its days."""
    sample = []
    for period in site.baseline:
        days = days_touched(period.start, period.end, site.zone)
        days = [day for day in days if recorded is None or day in recorded]
        sample += _spread(days, _DAYS_OF_A_BASELINE)
    return sample


def check_archive(plan: SitePlan, checkup: Checkup) -> pl.DataFrame:
    """Add what a sample of the archive shows, and return its blocks."""
    recorded = sorted(plan.files)
    days = sorted({*_spread(recorded, _OTHER_DAYS), *baseline_sample(plan.site, plan.files)})
    dropped: Counter[str] = Counter()
    parts: list[pl.DataFrame] = [Blocks.create_empty()]
    errors = [file.error for file in plan.archive.files if file.error]
    for day in days:
        try:
            readings = plan.archive.read_day(plan.files[day], day, dropped)
            parts.append(condense(readings, plan.site, plan.block_s, day))
        except ArchiveError as error:
            errors.append(str(error))
    blocks = pl.concat(parts)
    dropped["spike"] += int(blocks["spikes"].sum())
    dropped.update(plan.archive.undated())
    left_out = ", ".join(f"{reason} ({count:,})" for reason, count in sorted((+dropped).items()))
    checkup.lines += [_describe_archive(plan, len(days)), "", *_sensor_table(plan, blocks), ""]
    checkup.lines.append(f"Dropped: {left_out or 'nothing'}.")
    if not plan.archive.site.baseline:
        checkup.lines.append("No [baseline]: the first 24 hours calibrate the site.")
    checkup.lines += plan.archive.unused()
    checkup.problems += [*dict.fromkeys(errors), *plan.archive.warnings(dropped, days)]
    checkup.problems += _successor_hints(plan, blocks)
    return blocks


def _describe_archive(plan: SitePlan, sampled_days: int) -> str:
    """Return a line on the archive's extent. Of a database, only a sample of days was listed."""
    recorded, settings = sorted(plan.files), settings_of(plan.site)
    span = f"{recorded[0]} to {recorded[-1]}"
    if settings.is_database:
        return (
            f"Archive: a database, {span}. What follows is from {counted(sampled_days, 'day')} of "
            f"it. Each run looks {counted(settings.lookback_days, 'day')} back for late and "
            "corrected rows."
        )
    line = f"Archive: {counted(len(plan.archive.files), 'file')}, {span}"
    if empty := len(list(days_between(recorded[0], recorded[-1]))) - len(recorded):
        line += f", with {counted(empty, 'day')} missing"
    if sampled_days < len(recorded):
        line += f". What follows is from a sample: {sampled_days} of its {len(recorded)} days"
    return f"{line}."


def _successor_hints(plan: SitePlan, blocks: pl.DataFrame) -> list[str]:
    """Return the likely edit for each sensor that has stopped, if an unknown tag took its place."""
    last_at = dict(blocks.group_by("sensor").agg(pl.max("time")).rows())
    lives = lifetimes(plan.site)
    end = max(last_at.values(), default=None)
    silent = [
        name
        for name in plan.site.sensors
        if name in last_at and last_at[name] < end and lives[f"sensors.{name}"].end_s == math.inf
    ]
    return [word_notes([hint], plan.site) or "" for hint in likely_successors(plan, silent)]


def _spread(days: list[date], count: int) -> list[date]:
    return [days[round(at)] for at in np.linspace(0, len(days) - 1, min(count, len(days)))]


def _sensor_table(plan: SitePlan, blocks: pl.DataFrame) -> list[str]:
    """Return a table of each sensor's coverage and range.

    Coverage is the share of the blocks in which the sensor has a reading. Only the time between
    each day's first and last reading counts, and only while the sensor exists.
    """
    time = pl.col("time")
    by_day = blocks.group_by(local_days(blocks["time"], plan.site.zone))
    edges_s = by_day.agg(first=time.min().to_physical() / 1e6, last=time.max().to_physical() / 1e6)
    spans = [Span(a, b + plan.block_s) for a, b in edges_s.select("first", "last").rows()]
    lives = lifetimes(plan.site)
    rows = [["Sensor", "Measures", "Node", "Unit", "Coverage", "Lowest", "Median", "Highest"]]
    for name, sensor in plan.site.sensors.items():
        _, scale, offset = UNITS[sensor.unit]
        life = lives[f"sensors.{name}"]
        parts = [part for span in spans if not (part := span.within(life)).is_empty]
        possible = max(1, sum(round((end_s - start_s) / plan.block_s) for start_s, end_s in parts))
        exists = (time.to_physical() / 1e6).is_between(*life, closed="left")
        means = (blocks.filter(exists, sensor=name)["mean"].to_numpy() - offset) / scale
        ranges = [f"{q:.5g}" for q in np.quantile(means, [0, 0.5, 1])] if len(means) else ["-"] * 3
        per_mille = min(len(means) * 1000 // possible, 1000)  # rounded down, so 100% means all
        coverage = f"{per_mille / 10:g}%" if parts else "-"
        rows.append(
            [name, sensor.measures, sensor.node, shown_unit(sensor.unit), coverage, *ranges]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(f"{cell:{'<' if i < 4 else '>'}{widths[i]}}" for i, cell in enumerate(row))
        for row in rows
    ]
    return [*lines, f"Ranges are of {plan.block_s:g} s means."]
