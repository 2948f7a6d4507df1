"""A district's baseline: the ranges of its readings and, if it has loggers, its adjusted model.

The demand is not learnt here. Detection learns that from the weeks before each day.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from leakflow.schemas.calendar import day_bounds
from leakflow.schemas.errors import BaselineError
from leakflow.schemas.frames import Baselines, BaselineSensors, frame_of
from leakflow.schemas.notes import note
from leakflow.schemas.packing import pack
from leakflow.schemas.site import Period, Site
from leakflow.schemas.stages import Baseline, Calibrations
from leakflow.schemas.units import DAY_S, HOUR_S
from leakflow.tasks.baseline.district_network import calibrate_network
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.district.state import PERIOD_EDGES, DistrictCalibration
from leakflow.tasks.model.district.layout import District, Readings, build_district, still_runs
from leakflow.tasks.model.district.network import DistrictNetwork, build_district_network
from leakflow.tasks.model.missing_values import known_mean
from leakflow.tasks.wording.notes import word_notes

# Demand changes within the hour, and shorter steps would only cost time.
_STEPS_S = (900.0, 1800.0, 3600.0)
_FEWEST_HOURS = 12  # enough to hold both low and high flows


def estimate_district_baseline(site: Site, blocks: pl.DataFrame) -> Baseline:
    """Return what each of a district's baselines shows."""
    district, rows, sensors, calibrations = build_district(site), [], [], []
    periods, drawn = (
        site.with_baseline(blocks["time"].sort()[0]).baseline,
        build_district_network(district),
    )
    step_s = _step_s(
        district, blocks.filter(pl.col("time").is_between(periods[0].start, periods[0].end))
    )
    for period in periods:
        readings = _readings(district, blocks, period, step_s)
        states = district.states(readings)
        model = (
            calibrate_network(drawn, states)
            if drawn and _has_loggers(drawn, states, step_s)
            else None
        )
        calibrations.append(_calibration(district, period, readings, model))
        key = {"site": site.name, "baseline_start": period.start}
        notes = [note("loggers_silent")] * bool(drawn and not model)
        rows.append(
            key
            | {
                "baseline_end": period.end,
                "block_s": blocks["duration_s"][0],
                "is_set_aside": False,
            }
            | {"friction_ratio": model and float(model.network.friction_scale.mean())}
            | {"note": word_notes(notes, site)}
        )
        sensors += [key | row for row in _logger_rows(model, states, period)] if model else []
    return Baseline(
        frame_of(Baselines, rows),
        frame_of(BaselineSensors, sensors),
        frame_of(Calibrations, ({"section": 0, "packed": pack(one)} for one in calibrations)),
    )


def _step_s(district: District, blocks: pl.DataFrame) -> float:
    """Return the shortest step in which every meter has a reading."""
    meters = [*np.array(district.sensors.name)[district.inward.any(axis=1)]]
    own = district.timeline.spliced(blocks, district.sensors).filter(pl.col("sensor").is_in(meters))
    gaps = own.group_by("sensor").agg(gap=pl.col("time").sort().diff().median())["gap"].drop_nulls()
    interval_s = max((gap.total_seconds() for gap in gaps), default=_STEPS_S[0])
    if interval_s > _STEPS_S[-1]:
        raise BaselineError(
            f"baseline: a meter has a reading only every {interval_s / HOUR_S:g} hours; "
            "a district needs one every hour at least"
        )
    return min(step_s for step_s in _STEPS_S if step_s >= interval_s)


def _readings(district: District, blocks: pl.DataFrame, period: Period, step_s: float) -> Readings:
    """Return a baseline's readings, in steps from the midnight before it."""
    zone = district.site.zone
    midnight_s = day_bounds(period.start.astimezone(zone).date(), zone)[0].timestamp()
    own = blocks.filter(pl.col("time") >= period.start)
    readings = district.readings(
        own, midnight_s, max(period.end.timestamp(), midnight_s + 2 * step_s), step_s
    )
    is_known = np.isfinite(district.net_inflow_kg_s(readings)).all(axis=1)
    if is_known.sum() * step_s < _FEWEST_HOURS * HOUR_S:
        raise BaselineError(
            f"baseline: the meters cover only {is_known.sum() * step_s / HOUR_S:g} hours "
            f"from {period.start.astimezone(zone):%Y-%m-%d}; lengthen or move the baseline. "
            "Two to four weeks suit a district"
        )
    return readings


def _has_loggers(drawn: DistrictNetwork, states: Floats, step_s: float) -> bool:
    is_driven = np.isfinite(states[:, drawn.drivers]).all(axis=1)
    is_logged = np.isfinite(states[:, drawn.district.gauges]).any(axis=1)
    return bool((is_driven & is_logged).sum() * step_s >= _FEWEST_HOURS * HOUR_S / 4)


def _calibration(
    district: District, period: Period, readings: Readings, model: DistrictNetwork | None
) -> DistrictCalibration:
    supplied_kg_s, delivered_kg_s, _ = district.flows_kg_s(readings)
    supply_kg_s = np.maximum(known_mean(supplied_kg_s), -known_mean(delivered_kg_s))
    if supply_kg_s.max() <= 0:
        raise BaselineError(
            "baseline: no water enters the district; check which meters measure inflow, and "
            "the sign of their readings"
        )
    counts = still_runs(readings, np.zeros(0), np.zeros(0))[0]
    share_of_day = (readings.start_s - readings.start_s[0]) % DAY_S / DAY_S
    period_of = np.searchsorted(PERIOD_EDGES, share_of_day, "right") - 1
    states = district.states(readings)
    return DistrictCalibration(
        period.start.timestamp(),
        period.end.timestamp(),
        readings.step_s,
        np.maximum(supply_kg_s, 1e-3 * supply_kg_s.max()),
        counts.max(axis=0),
        np.nan_to_num(np.fmin.reduce(readings.value, axis=0)),
        np.array([known_mean(states[period_of == one]) for one in range(len(PERIOD_EDGES) - 1)]),
        (model.network.friction_scale, model.shares, model.background_kg_s) if model else None,
    )


def _logger_rows(
    model: DistrictNetwork, states: Floats, period: Period
) -> Iterator[dict[str, Any]]:
    """Yield the rows of `BaselineSensors`. Each figure is a share of the usual reading."""
    district, residual_m = model.district, model.measured(states) - model.predict(states)
    for output, sensor in enumerate(district.gauges.tolist()):
        own_m = residual_m[np.isfinite(residual_m[:, output]), output]
        usual_m = abs(known_mean(states[:, sensor])) / district.pa_per_m
        if len(own_m) > 2 and usual_m > 0:
            noise_m = np.diff(own_m).std() / 2**0.5
            yield {
                "sensor": district.timeline.name_at(
                    sensor, district.sensors, period.start.timestamp()
                ),
                "correction": 0.0 if model.floating[:, output].any() else -own_m.mean() / usual_m,
                "noise": noise_m / usual_m,
                "drift": np.sqrt(max(own_m.var() - noise_m**2, 0.0)) / usual_m,
            }
