"""How a district is run and recorded in its trials: as its baseline shows, or by default."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl

from leakflow.schemas.scenario import CustomersScenario, Errors, Operations, Scenario
from leakflow.schemas.site import Period, Site, in_utc
from leakflow.schemas.site_changes import without_changes
from leakflow.schemas.stages import Baseline
from leakflow.tasks.evaluation.conditions import DEFAULTS_NOTE, Conditions
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.district.state import district_calibrations
from leakflow.tasks.model.district.layout import build_district
from leakflow.tasks.model.missing_values import known_mean
from leakflow.tasks.simulation.archive import nominal_inflow_kg_s
from leakflow.tasks.simulation.truth import DISTRICT_BASELINE_H

# A leak opens at any hour of two days, and runs until each day of the week has shown it.
DISTRICT_LEAK_H, _ONSET_H = 7 * 24.0, (24.0, 72.0)
_START = datetime(2026, 1, 5)
# The mean over 24 h of a Gauss-Markov process with a memory of 3 h keeps this share of its
# variance: 2 r (1 - r), with r = 3 / 24.
_IN_DAILY_MEAN = 0.22
_FEWEST_DAYS = 7  # from which the scatter about a pattern is estimated
# The largest scatter of the demand, and noise of a logger, that are simulated. Both are shares, and
# engineering judgement. Larger ones come from a faulty baseline.
_MOST_SCATTER, _MOST_LOGGER_NOISE = 0.5, 0.1


def default_district_conditions(site: Site) -> Conditions:
    """Return the simulator's defaults, for a district without readings."""
    return _conditions(site, Scenario(), False, DEFAULTS_NOTE)


def calibrated_district_conditions(
    site: Site, blocks: pl.DataFrame, baseline: Baseline
) -> Conditions:
    """Return the mean draws, their scatter, the interval and the noise of the latest baseline."""
    district, latest = build_district(site), district_calibrations(baseline)[-1]
    readings = district.readings(blocks, latest.start_s, latest.end_s, latest.step_s)
    net_kg_s = district.net_inflow_kg_s(readings).sum(axis=1)
    metered_kg_s: dict[str, float] = {}
    for name, mean_kg_s in zip(district.sensors.name, known_mean(readings.value), strict=True):
        sensor = district.site.sensors[name]
        if sensor.measures == "outflow" and sensor.is_end_meter and mean_kg_s > 0:
            metered_kg_s[sensor.node] = metered_kg_s.get(sensor.node, 0.0) + float(mean_kg_s)
    scatter, weather = _scatter(readings.start_s, net_kg_s, site.timezone)
    mean_kg_s = float(known_mean(net_kg_s))
    noise = baseline.baseline_sensors["noise"].to_numpy()
    scenario = Scenario(
        interval_s=latest.step_s,
        flows_kg_s=metered_kg_s,
        operations=Operations(demand_scatter=scatter),
        customers=CustomersScenario(
            mean_kg_s=mean_kg_s if mean_kg_s > 0 else None, weather=weather
        ),
        errors=Errors(pressure_noise=min(np.median(noise), _MOST_LOGGER_NOISE))
        if len(noise)
        else Errors(),
    )
    began = datetime.fromtimestamp(latest.start_s, site.zone)
    note = (
        "The mean demand, its scatter, the reading interval and the loggers' noise follow the "
        f"baseline of {began:%Y-%m-%d}. The demand's pattern is the simulator's."
    )
    return _conditions(site, scenario, True, note)


def _scatter(start_s: Floats, net_kg_s: Floats, timezone: str) -> tuple[float, float]:
    """Return the demand's scatter about its pattern over hours and over days, as shares."""
    local = pl.col("start").cast(pl.Datetime("us", "UTC")).dt.convert_time_zone(timezone).dt
    pattern = local.time().alias("time"), (local.weekday() >= 6).alias("is_weekend")
    net, count = pl.col("net"), pl.len().over(pattern)
    # The pattern is fitted to the same readings. The square root is Bessel's correction for that.
    share = (net / net.mean().over(pattern) - 1) * (count / (count - 1)).sqrt()
    days = (
        pl.DataFrame({"start": (start_s * 1e6).astype(np.int64), "net": net_kg_s})
        .filter(net.is_finite(), net > 0)
        .select(day=local.date(), share=share)
        .filter(pl.col("share").is_finite())
        .group_by("day", maintain_order=True)
        .agg(mean=pl.col("share").mean(), variance=pl.col("share").var())
        .drop_nulls()
    )
    if len(days) < _FEWEST_DAYS:
        return Operations().demand_scatter, CustomersScenario().weather
    hourly = days["variance"].to_numpy().mean() / (1 - _IN_DAILY_MEAN)
    daily = max(days["mean"].to_numpy().var() - _IN_DAILY_MEAN * hourly, 0.0)
    return min(float(hourly**0.5), _MOST_SCATTER), min(float(daily**0.5), _MOST_SCATTER)


def _conditions(site: Site, scenario: Scenario, is_calibrated: bool, note: str) -> Conditions:
    site, start = without_changes(site), in_utc(_START, site.zone)
    # Thermometers and density meters say nothing of a district's leaks, so they are left out.
    sensors = {
        n: s for n, s in site.sensors.items() if s.quantity not in ("temperature", "density")
    }
    baseline = Period(start=start, end=start + timedelta(hours=DISTRICT_BASELINE_H))
    site = site.model_copy(update={"baseline": (baseline,), "sensors": sensors})
    scenario = scenario.suited_to(site).model_copy(update={"start": start})
    inflow_kg_s = nominal_inflow_kg_s(site, scenario)
    return Conditions(site, scenario, _ONSET_H, DISTRICT_LEAK_H, inflow_kg_s, is_calibrated, note)
