"""The nightly run's path, from readings to tables, held in memory."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import date

import polars as pl

from leakflow.schemas.calendar import day_bounds
from leakflow.schemas.site import Site
from leakflow.tasks.baseline.calibrate import calibrate
from leakflow.tasks.detection.coverage import measure_coverage
from leakflow.tasks.detection.detector import Monitor, State, advance, register
from leakflow.tasks.estimation.pipeline import PipelineModel, build_model
from leakflow.tasks.estimation.series import BlockSeries, build_series, joined
from leakflow.tasks.ingest.condense import choose_block_s, condense, reading_interval_s
from leakflow.tasks.localization.locator import Locator
from leakflow.tasks.publishing.tables import DayOutcome, build_tables


def diagnose_readings(
    site: Site, days: Iterable[tuple[date, pl.DataFrame]], locators: Sequence[Locator] = ()
) -> dict[str, pl.DataFrame]:
    """Return the published tables for days of raw readings. The site must name its baselines."""
    model = build_model(site)
    days_series, block_s = condense_readings(model, days)
    whole = joined(days_series.values())
    monitor = Monitor(model, [calibrate(whole, model, p, block_s) for p in site.baseline], locators)
    state, outcomes = watch(monitor, days_series)
    return build_tables(monitor, register(state, monitor), outcomes)


def condense_readings(
    model: PipelineModel, days: Iterable[tuple[date, pl.DataFrame]]
) -> tuple[dict[date, BlockSeries], float]:
    """Return each day's blocks, and their length."""
    site, block_s, days_series = model.site, model.site.detection.block_s, {}
    for day, frame in days:
        block_s = block_s or choose_block_s(
            reading_interval_s(frame.to_series(0).to_physical().to_numpy()),
            min((period.end - period.start).total_seconds() for period in site.baseline),
        )
        days_series[day] = build_series(condense([frame], site, block_s), model, block_s)
    assert block_s is not None
    return days_series, block_s


def watch(
    monitor: Monitor, days_series: Mapping[date, BlockSeries]
) -> tuple[State, dict[date, DayOutcome]]:
    """Fold detection over the days; return its last state, and how much of each day it saw."""
    state, outcomes = State(), {}
    for day, series in days_series.items():
        state, assessment = advance(state, series, monitor)
        start, end = day_bounds(day, monitor.model.site.zone)
        outcomes[day] = DayOutcome(
            measure_coverage(series, assessment, (end - start).total_seconds())
        )
    return state, outcomes
