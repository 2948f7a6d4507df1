"""The nightly run's path, from readings to tables, held in memory."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import date

import polars as pl

from leakflow.schemas.calendar import day_bounds
from leakflow.schemas.site import Site
from leakflow.tasks.baseline.calibrate import calibrate
from leakflow.tasks.detection.coverage import measure_coverage
from leakflow.tasks.detection.fold import Monitor, State, advance, register
from leakflow.tasks.ingest.condense import choose_block_s, condense, reading_interval_s
from leakflow.tasks.localization.evidence import Locator
from leakflow.tasks.model.plant import Plant, build_plant
from leakflow.tasks.model.record import Record, build_record, joined
from leakflow.tasks.publishing.tables import DayOutcome, build_tables


def diagnose_readings(
    site: Site, days: Iterable[tuple[date, pl.DataFrame]], locators: Sequence[Locator] = ()
) -> dict[str, pl.DataFrame]:
    """Return the published tables for days of raw readings. The site must name its baselines."""
    plant = build_plant(site)
    records, block_s = condense_readings(plant, days)
    whole = joined(records.values())
    monitor = Monitor(plant, [calibrate(whole, plant, p, block_s) for p in site.baseline], locators)
    state, outcomes = watch(monitor, records)
    return build_tables(monitor, register(state, monitor), outcomes)


def condense_readings(
    plant: Plant, days: Iterable[tuple[date, pl.DataFrame]]
) -> tuple[dict[date, Record], float]:
    """Return each day's blocks, and their length."""
    site, block_s, records = plant.site, plant.site.detection.block_s, {}
    for day, frame in days:
        block_s = block_s or choose_block_s(
            reading_interval_s(frame.to_series(0).to_physical().to_numpy()),
            min((period.end - period.start).total_seconds() for period in site.baseline),
        )
        records[day] = build_record(condense([frame], site, block_s), plant, block_s)
    assert block_s is not None
    return records, block_s


def watch(monitor: Monitor, records: Mapping[date, Record]) -> tuple[State, dict[date, DayOutcome]]:
    """Fold detection over the days; return its last state, and how much of each day it saw."""
    state, outcomes = State(), {}
    for day, record in records.items():
        state, assessment = advance(state, record, monitor)
        start, end = day_bounds(day, monitor.plant.site.zone)
        outcomes[day] = DayOutcome(
            measure_coverage(record, assessment, (end - start).total_seconds())
        )
    return state, outcomes
