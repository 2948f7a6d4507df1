"""The schema of every frame. The published ones are described in docs/tables.md."""

from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

import dataframely as dy
import polars as pl


def _instant(*, nullable: bool = False, primary_key: bool = False) -> dy.Datetime:
    return dy.Datetime(time_zone="UTC", time_unit="us", nullable=nullable, primary_key=primary_key)


class Blocks(dy.Schema):
    """One sensor's screened readings in one block of time, in kg/s or gauge Pa."""

    time = _instant(primary_key=True)
    sensor = dy.String(primary_key=True)
    count = dy.Int32(min=1)
    mean = dy.Float64()
    spread = dy.Float64(min=0)
    first = dy.Float64()
    last = dy.Float64()
    moves = dy.Int32(min=0)  # readings that differ from the one before; none if frozen
    spikes = dy.Int32(min=0)


class Leaks(dy.Schema):
    """One leak, however many days it lasts."""

    site = dy.String(primary_key=True)
    leak_id = dy.String(primary_key=True)
    onset = _instant(nullable=True)
    detected_at = _instant()
    ended_at = _instant(nullable=True)
    pipe = dy.String(nullable=True)
    position_m = dy.Float64(nullable=True, min=0)
    position_low_m = dy.Float64(nullable=True, min=0)
    position_high_m = dy.Float64(nullable=True, min=0)
    rate_kg_s = dy.Float64()
    lost_kg = dy.Float64(nullable=True)
    method = dy.String()
    note = dy.String(nullable=True)


class Estimates(dy.Schema):
    """One method's latest word on one leak."""

    site = dy.String(primary_key=True)
    leak_id = dy.String(primary_key=True)
    method = dy.String(primary_key=True)
    pipe = dy.String(nullable=True)
    position_m = dy.Float64(nullable=True, min=0)
    rate_kg_s = dy.Float64(nullable=True)
    note = dy.String(nullable=True)


class EstimateDetails(dy.Schema):
    """One value of a series that a method keeps beside its estimate."""

    site = dy.String(primary_key=True)
    leak_id = dy.String(primary_key=True)
    method = dy.String(primary_key=True)
    series = dy.String(primary_key=True)
    step = dy.Int32(primary_key=True, min=0)
    value = dy.Float64(nullable=True)


class SensorFaults(dy.Schema):
    """One spell of bad readings."""

    site = dy.String()
    start = _instant()
    end = _instant(nullable=True)
    kind = dy.String()
    suspects = dy.List(dy.String(), min_length=1)
    note = dy.String(nullable=True)


class Days(dy.Schema):
    """One site-day."""

    site = dy.String(primary_key=True)
    day = dy.Date(primary_key=True)
    status = dy.String()
    recorded_share = dy.Float64(min=0, max=1)
    assessed_share = dy.Float64(min=0, max=1)
    smallest_detectable_kg_s = dy.Float64(nullable=True, min=0)
    note = dy.String(nullable=True)


class ValveTests(dy.Schema):
    """One valve test, and how much of the network it assessed."""

    site = dy.String(primary_key=True)
    test_id = dy.String(primary_key=True)
    taken_at = _instant()
    valve_node = dy.String()
    has_reference = dy.Bool()
    status = dy.String()
    leaks = dy.Int32(nullable=True, min=0)
    assessed_share = dy.Float64(min=0, max=1)
    smallest_detectable_kg_s = dy.Float64(nullable=True, min=0)
    used_from_s = dy.Float64(nullable=True)
    used_to_s = dy.Float64(nullable=True)
    note = dy.String(nullable=True)


class ValveSignals(dy.Schema):
    """One sample of a test's leak signal: the trace less the leak-free one."""

    site = dy.String()
    test_id = dy.String()
    sensor = dy.String()
    time_s = dy.Float64()
    measured_m = dy.Float64()
    fitted_m = dy.Float64()


class _OfBaseline(dy.Schema):
    site = dy.String()
    baseline_start = _instant()


class Classifiers(_OfBaseline):
    """One baseline's classifier, or why it has none."""

    neighbours = dy.Int32(nullable=True, min=1)
    scenarios = dy.Int32(nullable=True, min=1)
    accuracy = dy.Float64(nullable=True, min=0, max=1)
    note = dy.String(nullable=True)


class TrainingSet(_OfBaseline):
    """One simulated leak."""

    pipe = dy.String()
    position_m = dy.Float64(min=0)
    leak_share = dy.Float64(min=0)
    rate_kg_s = dy.Float64(min=0)
    operating_point = dy.Int32(min=0)
    noise_scale = dy.Float64(min=0)
    held_out = dy.Bool()
    nodes = dy.List(dy.String())
    residual_kg_s = dy.List(dy.Float64())


class ClassifierAccuracy(_OfBaseline):
    """Held-out accuracy for one size of leak and level of noise."""

    leak_share = dy.Float64(min=0)
    noise_scale = dy.Float64(min=0)
    scenarios = dy.Int32(min=1)
    accuracy = dy.Float64(min=0, max=1)


class ClassifierConfusion(_OfBaseline):
    """One cell of the confusion matrix."""

    pipe = dy.String()
    predicted = dy.String()
    scenarios = dy.Int32(min=1)
    share = dy.Float64(min=0, max=1)


class ClassifierMetrics(_OfBaseline):
    """How one distance metric did."""

    metric = dy.String()
    neighbours = dy.Int32(min=1)
    cross_validated = dy.Float64(min=0, max=1)
    held_out = dy.Float64(min=0, max=1)


class ConfusablePipes(_OfBaseline):
    """A pipe that is often taken for another."""

    pipe = dy.String()
    predicted = dy.String()
    share = dy.Float64(min=0, max=1)
    share_without_noise = dy.Float64(min=0, max=1)


class Dropped(dy.Schema):
    """What was left out of one day's readings, for one reason."""

    site = dy.String()
    day = dy.Date(nullable=True)
    reason = dy.String()
    count = dy.Int64(min=1)


class Evidence(dy.Schema):
    """What detection saw in one block."""

    site = dy.String(primary_key=True)
    time = _instant(primary_key=True)
    imbalance_kg_s = dy.Float64(nullable=True)
    detectable_kg_s = dy.Float64(nullable=True, min=0)
    assessed = dy.Bool()
    t2_ratio = dy.Float64(nullable=True, min=0)
    q_ratio = dy.Float64(nullable=True, min=0)


class EvaluationSetup(dy.Schema):
    """What a site's evaluation simulated."""

    site = dy.String(primary_key=True)
    calibrated = dy.Bool()
    inflow_kg_s = dy.Float64(min=0)
    interval_s = dy.Float64(min=0)
    meter_noise = dy.Float64(min=0)
    pressure_noise = dy.Float64(min=0)
    baseline_h = dy.Float64(min=0)
    leak_h = dy.Float64(min=0)
    positions = dy.Int32(min=1)
    runs = dy.Int32(min=1)
    seed = dy.Int64(min=0)
    note = dy.String()


class EvaluationTrials(dy.Schema):
    """One simulated archive, with a leak or without, and what detection made of it."""

    site = dy.String(primary_key=True)
    trial = dy.Int32(primary_key=True, min=0)
    run = dy.Int32(min=0)
    noise_scale = dy.Float64(min=0)
    leak_share = dy.Float64(min=0)
    pipe = dy.String(nullable=True)
    position_m = dy.Float64(nullable=True, min=0)
    rate_kg_s = dy.Float64(nullable=True, min=0)
    detected = dy.Bool(nullable=True)
    delay_s = dy.Float64(nullable=True, min=0)
    false_alarms = dy.Int32(nullable=True, min=0)
    watched_h = dy.Float64(nullable=True, min=0)
    note = dy.String(nullable=True)


class EvaluationEstimates(dy.Schema):
    """One method's word on one trial's leak."""

    site = dy.String(primary_key=True)
    trial = dy.Int32(primary_key=True, min=0)
    method = dy.String(primary_key=True)
    pipe = dy.String(nullable=True)
    position_m = dy.Float64(nullable=True, min=0)
    rate_kg_s = dy.Float64(nullable=True)
    right_pipe = dy.Bool(nullable=True)
    position_error_m = dy.Float64(nullable=True)
    size_error_kg_s = dy.Float64(nullable=True)
    size_error_share = dy.Float64(nullable=True)
    covered = dy.Bool(nullable=True)
    compute_s = dy.Float64(min=0)
    note = dy.String(nullable=True)


class EvaluationMethods(dy.Schema):
    """How one method did at one size and noise; over all of them where these are null."""

    site = dy.String()
    method = dy.String()
    leak_share = dy.Float64(nullable=True, min=0)
    noise_scale = dy.Float64(nullable=True, min=0)
    leaks = dy.Int32(min=0)
    detected = dy.Int32(min=0)
    detection_rate = dy.Float64(nullable=True, min=0, max=1)
    delay_s = dy.Float64(nullable=True, min=0)
    false_alarms = dy.Int32(min=0)
    leak_free_h = dy.Float64(min=0)
    extra_alarms = dy.Int32(min=0)
    abstention_rate = dy.Float64(nullable=True, min=0, max=1)
    right_pipe_rate = dy.Float64(nullable=True, min=0, max=1)
    size_bias_kg_s = dy.Float64(nullable=True)
    size_sd_kg_s = dy.Float64(nullable=True, min=0)
    size_bias_share = dy.Float64(nullable=True)
    size_sd_share = dy.Float64(nullable=True, min=0)
    position_bias_m = dy.Float64(nullable=True)
    position_sd_m = dy.Float64(nullable=True, min=0)
    median_miss_m = dy.Float64(nullable=True, min=0)
    p90_miss_m = dy.Float64(nullable=True, min=0)
    coverage = dy.Float64(nullable=True, min=0, max=1)
    compute_s = dy.Float64(nullable=True, min=0)
    note = dy.String(nullable=True)


class EvaluationRanking(dy.Schema):
    """One method against the others, on one set of criteria."""

    site = dy.String(primary_key=True)
    criteria = dy.String(primary_key=True)
    method = dy.String(primary_key=True)
    on_front = dy.Bool()
    gol = dy.Float64(min=0, max=1)
    aoi = dy.Float64(min=0, max=1)
    dra = dy.Float64(min=0)


@cache
def columns_of(schema: type[dy.Schema]) -> pl.Schema:
    """Return a schema's names and types, which dataframely is slow to work out."""
    return schema.create_empty().schema


def frame_of(schema: type[dy.Schema], rows: Iterable[Mapping[str, Any]]) -> pl.DataFrame:
    """Return the rows as a validated frame."""
    frame = pl.DataFrame(list(rows), schema=columns_of(schema))
    schema.validate(frame)
    return frame
