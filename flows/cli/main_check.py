"""What `check` says of a main's baselines."""

import polars as pl

from leakflow.flows.cli.checkup import Checkup, baseline_prefix
from leakflow.schemas.lifetimes import lifetimes, sensors_during
from leakflow.schemas.site import Period, Site
from leakflow.tasks.baseline.stage import audit_warnings
from leakflow.tasks.model.sections import section_models, whole_model
from leakflow.tasks.model.zones import stands_shut_in
from leakflow.tasks.setup.main_mistakes import main_mistakes


def check_main_readings(site: Site, blocks: pl.DataFrame, checkup: Checkup) -> None:
    """Add what the sampled blocks of each baseline show."""
    for period in site.baseline:
        if not site.is_pressure_only and stands_shut_in(whole_model(site), blocks, period):
            checkup.lines.append(
                "The line stands shut in throughout a baseline, so the meters' units and "
                "directions were not checked. The mass balance needs a baseline with flow."
            )
            continue
        prefix = baseline_prefix(site, period)
        found = dict.fromkeys(
            (f"In section {model.section}: " if model.section else "") + mistake
            for model in section_models(_as_it_was(site, period))
            for mistake in main_mistakes(model, blocks, period)
        )
        checkup.problems += [prefix + mistake for mistake in found]
        if not found:  # a mistake in the site file would cause these warnings too
            warnings = audit_warnings(section_models(site), blocks, period)
            checkup.warnings += [prefix + warning for warning in warnings]


def gauge_interval_s(site: Site, blocks: pl.DataFrame, block_s: float) -> float | None:
    """Return the time between the readings of the second-fastest gauge, if there are two gauges.

    The method `wave` needs two fast gauges.
    """
    gauges = [name for name, sensor in site.sensors.items() if sensor.measures == "pressure"]
    by_gauge = blocks.filter(pl.col("sensor").is_in(gauges)).group_by("sensor")
    counts = by_gauge.agg(pl.col("count").median())["count"].sort()
    return block_s / counts[-2] if len(counts) > 1 else None


def _as_it_was(site: Site, period: Period) -> Site:
    """Return the site with only the sensors that existed in a period, and no check meters."""
    names = sensors_during(site, lifetimes(site), period.start, period.end)
    sensors = {name: site.sensors[name] for name in names if not site.sensors[name].checks}
    return site.model_copy(update={"sensors": sensors})
