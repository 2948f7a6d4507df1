"""Check a site file against a sample of its archive. Nothing here needs Prefect."""

import math
import tempfile
from collections import Counter
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from pydantic import RootModel

from leakflow.flows.cli.district_check import (
    check_district_readings,
    describe_district,
    district_obstacles,
)
from leakflow.schemas.calendar import days_between, days_touched, local_days
from leakflow.schemas.errors import ArchiveError, InputError
from leakflow.schemas.lifetimes import Span, lifetimes, sensors_during, successions
from leakflow.schemas.notes import Note, note
from leakflow.schemas.site import Period, Site
from leakflow.schemas.site_changes import modelled_layout
from leakflow.schemas.size_limits import size_warnings
from leakflow.schemas.stages import Blocks
from leakflow.schemas.units import UNITS, shown_unit
from leakflow.storage.archive_index import settings_of
from leakflow.storage.plan import SitePlan
from leakflow.storage.site_files import load_sites
from leakflow.storage.sources import Selection
from leakflow.storage.store import Store
from leakflow.storage.successors import likely_successors
from leakflow.storage.toml_files import load_toml
from leakflow.tasks.baseline.stage import audit_warnings
from leakflow.tasks.inference.baseline_step import find_step
from leakflow.tasks.ingest.condense import condense
from leakflow.tasks.localization.methods import obstacles
from leakflow.tasks.localization.shut_in import SHUT_IN
from leakflow.tasks.localization.wave import why_no_wave
from leakflow.tasks.model.district.layout import build_district
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.sections import section_models, whole_model
from leakflow.tasks.model.series import build_series
from leakflow.tasks.model.zones import stands_shut_in
from leakflow.tasks.screening.dead import why_totaliser
from leakflow.tasks.setup.draft import open_questions
from leakflow.tasks.setup.mistakes import find_mistakes
from leakflow.tasks.setup.probes import probe_problems, unseen_contents
from leakflow.tasks.setup.route_mistakes import route_mistakes
from leakflow.tasks.wording.notes import word_notes
from leakflow.tasks.wording.results import describe_blind_spots, flow_in_site_units, local_time

_DAYS_OF_A_BASELINE = 4
_OTHER_DAYS = 5


@dataclass
class Checkup:
    """What to tell the user. Each of the problems is a likely mistake."""

    lines: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # about the site, and not about its file


def check_site(site_file: Path) -> Checkup:
    """Raise InputError if a run would refuse the site file; otherwise describe the site."""
    site, plan = _load(site_file)
    counts = f"{len(site.nodes):,} nodes, {_count(len(site.pipes), 'pipe')}"
    counts = counts if site.pipes else "no pipes"
    checkup = Checkup([f"{site.name}: {counts}, {_count(len(site.sensors), 'sensor')}"])
    checkup.problems += route_mistakes(site)
    checkup.warnings += size_warnings(site)
    if plan is None:
        checkup.lines.append("No [archive], so no readings were checked. Valve tests need none.")
        if gaps := site.metering_gaps():
            checkup.lines += ["Monitoring would also need:", *(f"  {gap}" for gap in gaps)]
            return checkup
    if site.is_district:
        return _check_district(site, plan, checkup)
    models = section_models(site)
    interval_s = _check_main(plan, _check_archive(plan, checkup), checkup) if plan else None
    checkup.lines += _unused_sensors(site, {name for m in models for name in m.sensors.name})
    for model in models:
        within = f" in section {model.section}" if model.section else ""
        checkup.lines += ["", f"Methods that can place a leak{within}:"]
        by_balance = {} if site.is_pressure_only else obstacles(model)
        checkup.lines += _method_lines(by_balance | {"wave": why_no_wave(site, interval_s)}, site)
        checkup.lines += [] if site.is_pressure_only else unseen_contents(model)
    checkup.lines += ["", "Methods that find a leak at rest:"]
    checkup.lines += _method_lines({"shut-in": SHUT_IN.why_not(whole_model(site))}, site)
    checkup.lines += describe_blind_spots(site, None)
    return checkup


def _check_district(site: Site, plan: SitePlan | None, checkup: Checkup) -> Checkup:
    district = build_district(plan.site if plan else site)
    if plan:
        blocks = _check_archive(plan, checkup)
        lines, problems, warnings = check_district_readings(district, blocks, sorted(plan.files))
        checkup.lines += lines
        checkup.problems += problems
        checkup.warnings += warnings
    used = {name for section in district.sections for name in section.site.sensors}
    checkup.lines += [*_unused_sensors(site, used), "", *describe_district(district)]
    checkup.lines += ["", "Methods that can place a leak:"]
    checkup.lines += _method_lines(district_obstacles(district), site)
    return checkup


def _unused_sensors(site: Site, used: set[str]) -> list[str]:
    kept = modelled_layout(site).sensors
    in_a_loop = "it stands in a loop, so it parts no section from another"
    not_always = "a meter in the line must be in every baseline, and still in service"
    return [
        f"{name} is not used: {in_a_loop if first in kept else not_always}."
        for first, members in successions(site).items()
        for name in members
        if first not in used
    ]


def _method_lines(reasons: dict[str, Note | None], site: Site) -> list[str]:
    lines = []
    for method, reason in reasons.items():
        notes = [reason, *[note("found_but_not_placed")] * (method == "fit")] if reason else []
        lines.append(f"  {method:<9} {f'no. {word_notes(notes, site)}' if reason else 'yes'}")
    return lines


def _load(site_file: Path) -> tuple[Site, SitePlan | None]:
    try:
        if (site := load_toml(site_file, Site)).archive is None:
            return site, None
        load_sites([site_file])
        with tempfile.TemporaryDirectory() as empty:
            spans = (days_touched(p.start, p.end, site.zone) for p in site.baseline)
            days = [day for span in spans for day in _spread(span, _DAYS_OF_A_BASELINE)]
            selection = replace(Selection.of(site), sample=tuple(days))
            return site, SitePlan(site_file, site, Store.at(empty).site(site.name), selection)
    except (InputError, ArchiveError):
        content = load_toml(site_file, RootModel[dict[str, Any]]).root
        if unfinished := [f"{site_file}: {question}" for question in open_questions(content)]:
            raise InputError("\n".join(unfinished)) from None
        raise


def _check_archive(plan: SitePlan, checkup: Checkup) -> pl.DataFrame:
    """Add what a sample of the archive shows, and return its blocks."""
    days = _sample_days(plan)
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


def _check_main(plan: SitePlan, blocks: pl.DataFrame, checkup: Checkup) -> float | None:
    """Add what a main's baselines show. Return how often the second-fastest gauge reads."""
    for period in plan.site.baseline:
        if not plan.site.is_pressure_only and stands_shut_in(
            whole_model(plan.site), blocks, period
        ):
            checkup.lines.append(
                "The line stands shut in throughout a baseline, so the meters' units and "
                "directions were not checked. The mass balance needs a baseline with flow."
            )
            continue
        which = f"In the baseline from {period.start.astimezone(plan.site.zone):%Y-%m-%d}: "
        found = dict.fromkeys(
            (f"In section {model.section}: " if model.section else "") + problem
            for model in section_models(_as_it_was(plan.site, period))
            for problem in _baseline_problems(model, blocks, period)
        )
        checkup.problems += [which * (len(plan.site.baseline) > 1) + problem for problem in found]
        if not found:  # a mistake would explain the disagreement
            warnings = audit_warnings(section_models(plan.site), blocks, period)
            checkup.warnings += [which * (len(plan.site.baseline) > 1) + text for text in warnings]
    gauges = [name for name, sensor in plan.site.sensors.items() if sensor.measures == "pressure"]
    counts = (
        blocks.filter(pl.col("sensor").is_in(gauges))
        .group_by("sensor")
        .agg(pl.col("count").median())
    )
    return plan.block_s / counts["count"].sort()[-2] if len(counts) > 1 else None


def _describe_archive(plan: SitePlan, sampled_days: int) -> str:
    """Return a line on the archive's extent. Of a database, only a sample of days was listed."""
    recorded, settings = sorted(plan.files), settings_of(plan.site)
    span = f"{recorded[0]} to {recorded[-1]}"
    if settings.is_database:
        return (
            f"Archive: a database, {span}. What follows is from {_count(sampled_days, 'day')} of "
            f"it. Each run looks {_count(settings.lookback_days, 'day')} back for late and "
            "corrected rows."
        )
    line = f"Archive: {_count(len(plan.archive.files), 'file')}, {span}"
    if empty := len(list(days_between(recorded[0], recorded[-1]))) - len(recorded):
        line += f", with {_count(empty, 'day')} missing"
    if sampled_days < len(recorded):
        line += f". What follows is from a sample: {sampled_days} of its {len(recorded)} days"
    return f"{line}."


def _as_it_was(site: Site, period: Period) -> Site:
    """Return the site with only the sensors that existed in a period, and no check meters."""
    names = sensors_during(site, lifetimes(site), period.start, period.end)
    sensors = {name: site.sensors[name] for name in names if not site.sensors[name].checks}
    return site.model_copy(update={"sensors": sensors})


def _successor_hints(plan: SitePlan, blocks: pl.DataFrame) -> list[str]:
    """Return the likely edit for each sensor that has stopped, if an unknown tag took its place."""
    last_at, lives = (
        dict(blocks.group_by("sensor").agg(pl.max("time")).rows()),
        lifetimes(plan.site),
    )
    end = max(last_at.values(), default=None)
    silent = [
        name
        for name in plan.site.sensors
        if name in last_at and last_at[name] < end and lives[f"sensors.{name}"].end_s == math.inf
    ]
    return [word_notes([hint], plan.site) or "" for hint in likely_successors(plan, silent)]


def _spread(days: list[date], count: int) -> list[date]:
    return [days[round(at)] for at in np.linspace(0, len(days) - 1, min(count, len(days)))]


def _sample_days(plan: SitePlan) -> list[date]:
    recorded = sorted(plan.files)
    spans = (days_touched(p.start, p.end, plan.site.zone) for p in plan.site.baseline)
    baselines = (
        _spread([d for d in span if d in plan.files], _DAYS_OF_A_BASELINE) for span in spans
    )
    return sorted({*_spread(recorded, _OTHER_DAYS)}.union(*baselines))


def _sensor_table(plan: SitePlan, blocks: pl.DataFrame) -> list[str]:
    """Return each sensor's share of the blocks between each day's first and last, and its range."""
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
        coverage = f"{min(len(means) * 1000 // possible / 10, 100):g}%" if parts else "-"
        rows.append(
            [name, sensor.measures, sensor.node, shown_unit(sensor.unit), coverage, *ranges]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(f"{cell:{'<' if i < 4 else '>'}{widths[i]}}" for i, cell in enumerate(row))
        for row in rows
    ]
    return [*lines, f"Ranges are of {plan.block_s:g} s means."]


def _baseline_problems(model: PipelineModel, blocks: pl.DataFrame, period: Period) -> list[str]:
    names = model.sensors.name
    inside = blocks.filter(pl.col("time").is_between(period.start, period.end, closed="left"))
    series = build_series(inside, model)
    if cure := why_totaliser(series, model):
        return [f"{cure}."]
    readings = series.value.copy()
    readings[:, model.stated_heads] = model.sensors.stated_pa[model.stated_heads]
    for gauge in model.gauges:  # as read, however impossible
        own = inside.filter(sensor=names[gauge])
        rows = np.searchsorted(series.start_s, own["time"].to_physical() / 1e6 - 1e-4)
        readings[rows, gauge] = own["mean"] * model.sensors.per_unit[gauge]
    known = np.isfinite(readings)
    known[model.timeline.in_works(series.start_s, series.end_s)] = False
    unchecked = "so units and directions were not checked; choose another baseline"
    if silent := [names[sensor] for sensor in model.instruments if not known[:, sensor].any()]:
        listed = ", ".join(silent)
        return [f"No readings of {listed} in the baseline, {unchecked}, or drop the sensor."]
    of_probes = list(probe_problems(model, readings))
    known[:, model.probes] = True
    if not known.all(axis=1).any():
        return [f"The sensors never all read at once in the baseline, {unchecked}."]
    mistakes = [
        f"{mistake.symptom} The readings would fit {'; or '.join(mistake.cures)}."
        if mistake.cures
        else f"{mistake.symptom} {mistake.advice}"
        for mistake in find_mistakes(model, readings[known.all(axis=1)])
    ]
    metered = {s.node for s in model.site.sensors.values() if s.measures == "outflow"}
    twice = [
        name for name, node in model.site.nodes.items() if node.demand_m3_s and name in metered
    ]
    if mistakes and twice:
        return [
            f"The readings do not fit, and {', '.join(twice)} has both an outflow meter and a "
            "demand_m3_s. If the meter counts those customers, remove demand_m3_s."
        ]
    if (
        not (mistakes := mistakes + of_probes)
        and len(model.meters)
        and (step := find_step(series, model))
    ):
        when = local_time(datetime.fromtimestamp(step[0], UTC), model.site)
        rate, way = flow_in_site_units(abs(step[1]), model.site), "more" if step[1] > 0 else "less"
        return [
            f"The baseline's balance steps by about {when}: {rate} {way} goes missing from then "
            "on. If a leak began or ended, or a meter changed, keep the baseline to the sound side."
        ]
    return mistakes


def _count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'s' * (number != 1)}"
