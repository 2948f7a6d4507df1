"""Check a site file against a sample of its archive. Nothing here needs Prefect."""

import tempfile
from collections import Counter
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from pydantic import RootModel

from leakflow.flows.job import Job, load_sites, prepare
from leakflow.schemas.calendar import days_between
from leakflow.schemas.errors import ArchiveError, InputError
from leakflow.schemas.frames import Blocks
from leakflow.schemas.site import Period, Site
from leakflow.storage.store import Store
from leakflow.storage.toml_files import load_toml
from leakflow.tasks.estimation.pipeline import PipelineModel, build_model
from leakflow.tasks.ingest.condense import condense
from leakflow.tasks.setup.draft import open_questions
from leakflow.tasks.setup.methods import obstacles
from leakflow.tasks.setup.mistakes import find_mistakes

_DAYS_OF_A_BASELINE = 2
_OTHER_DAYS = 5


@dataclass
class Checkup:
    """What to tell the user. Each of the problems is a likely mistake."""

    lines: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def check_site(site_file: Path) -> Checkup:
    """Raise InputError if a run would refuse the site file; otherwise describe the site."""
    site, job = _load(site_file)
    counts = f"{len(site.nodes)} nodes, {_count(len(site.pipes), 'pipe')}"
    checkup = Checkup([f"{site.name}: {counts}, {_count(len(site.sensors), 'sensor')}"])
    if job is None:
        checkup.lines.append("No [archive], so no readings were checked. Valve tests need none.")
        if gaps := site.metering_gaps():
            checkup.lines += ["Monitoring would also need:", *(f"  {gap}" for gap in gaps)]
            return checkup
    model = build_model(site)
    if job:
        _check_readings(job, model, checkup)
    checkup.lines += ["", "Methods that can place a leak:"]
    for method, why in obstacles(model).items():
        checkup.lines.append(f"  {method:<9} {f'no. {why}' if why else 'yes'}")
    return checkup


def _load(site_file: Path) -> tuple[Site, Job | None]:
    try:
        if (site := load_toml(site_file, Site)).archive is None:
            return site, None
        load_sites([site_file])
        with tempfile.TemporaryDirectory() as empty:
            return site, prepare(site_file, site, Store.at(empty))
    except (InputError, ArchiveError):
        content = load_toml(site_file, RootModel[dict[str, Any]]).root
        if unfinished := [f"{site_file}: {question}" for question in open_questions(content)]:
            raise InputError("\n".join(unfinished)) from None
        raise


def _check_readings(job: Job, model: PipelineModel, checkup: Checkup) -> None:
    days, recorded = _sample_days(job), sorted(job.files)
    dropped: Counter[str] = Counter()
    parts: list[pl.DataFrame] = [Blocks.create_empty()]
    errors = [file.error for file in job.archive.files if file.error]
    for day in days:
        try:
            readings = job.archive.read_day(job.files[day], day, dropped)
            parts.append(condense(readings, job.site, job.block_s, day))
        except ArchiveError as error:
            errors.append(str(error))
    blocks = pl.concat(parts)
    dropped["spike"] += int(blocks["spikes"].sum())
    dropped.update(job.archive.undated())
    span = f"Archive: {_count(len(job.archive.files), 'file')}, {recorded[0]} to {recorded[-1]}"
    if empty := len(list(days_between(recorded[0], recorded[-1]))) - len(recorded):
        span += f", with {_count(empty, 'day')} missing"
    if len(days) < len(recorded):
        span += f". What follows is from a sample: {len(days)} of its {len(recorded)} days"
    left_out = ", ".join(f"{reason} ({count:,})" for reason, count in sorted((+dropped).items()))
    checkup.lines += [f"{span}.", "", *_sensor_table(job, blocks), ""]
    checkup.lines.append(f"Dropped: {left_out or 'nothing'}.")
    if not job.site.baseline:
        checkup.lines.append("No [baseline]: the first 24 hours are taken to be free of leaks.")
    checkup.problems += dict.fromkeys(errors)
    for period in job.baselines:
        which = f"In the baseline from {period.start.astimezone(job.site.zone):%Y-%m-%d}: "
        found = _baseline_problems(model, blocks, period)
        checkup.problems += [which * (len(job.baselines) > 1) + problem for problem in found]


def _sample_days(job: Job) -> list[date]:
    recorded = sorted(job.files)
    spread = np.linspace(0, len(recorded) - 1, _OTHER_DAYS).round().astype(int)
    days = {day for p in job.baselines for day in job.baseline_days(p)[:_DAYS_OF_A_BASELINE]}
    return sorted(days | {recorded[index] for index in spread})


def _sensor_table(job: Job, blocks: pl.DataFrame) -> list[str]:
    """Return each sensor's share of the blocks between each day's first and last, and its range."""
    time = pl.col("time")
    by_day = blocks.group_by(time.dt.convert_time_zone(job.site.timezone).dt.date().alias("day"))
    spans_us = by_day.agg(span=(time.max() - time.min()).dt.total_microseconds())["span"]
    possible = max(1, sum(round(span_us / 1e6 / job.block_s) + 1 for span_us in spans_us))
    rows = [["Sensor", "Measures", "Node", "Unit", "Coverage", "Lowest", "Median", "Highest"]]
    for name, sensor in job.site.sensors.items():
        scale, offset = job.site.conversion(name)
        means = (blocks.filter(sensor=name)["mean"].to_numpy() - offset) / scale
        ranges = [f"{q:.5g}" for q in np.quantile(means, [0, 0.5, 1])] if len(means) else ["-"] * 3
        coverage = f"{len(means) * 1000 // possible / 10:g}%"
        rows.append([name, sensor.measures, sensor.node, sensor.unit, coverage, *ranges])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(f"{cell:{'<' if i < 4 else '>'}{widths[i]}}" for i, cell in enumerate(row))
        for row in rows
    ]
    return [*lines, f"Ranges are of {job.block_s:g} s means."]


def _baseline_problems(model: PipelineModel, blocks: pl.DataFrame, period: Period) -> list[str]:
    names = model.sensor_names[: model.gauges.stop]
    inside = blocks.filter(pl.col("time").is_between(period.start, period.end, closed="left"))
    times = np.unique(inside["time"].to_physical())
    readings = np.full((len(times), len(names)), np.nan)
    for column, name in enumerate(names):
        own = inside.filter(sensor=name)
        readings[np.searchsorted(times, own["time"].to_physical()), column] = own["mean"]
    known = np.isfinite(readings)
    unchecked = "so units and directions were not checked; choose another baseline"
    if silent := [name for name, seen in zip(names, known.any(axis=0), strict=True) if not seen]:
        listed = ", ".join(silent)
        return [
            f"No readings of {listed} at the baseline's start, {unchecked}, or drop the sensor."
        ]
    if not known.all(axis=1).any():
        return [f"The sensors never all read at once in the baseline, {unchecked}."]
    return [
        f"{mistake.symptom} The readings would fit {'; or '.join(mistake.cures)}."
        if mistake.cures
        else f"{mistake.symptom} {mistake.advice}"
        for mistake in find_mistakes(model, readings[known.all(axis=1)])
    ]


def _count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'s' * (number != 1)}"
