"""The schemas of the published tables, and the functions that build a frame of any schema.

docs/tables.md, docs/classifier.md and docs/evaluation.md describe every column.
"""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from functools import cache
from typing import Any, TypeVar, cast

import dataframely as dy
import polars as pl

from leakflow.schemas.packing import other_release, unpack

_Schema = TypeVar("_Schema", bound=dy.Schema)
_Value = TypeVar("_Value")
# Two pipes are listed as confusable if the classifier puts this share of one's leaks on the other.
CONFUSABLE_SHARE = 0.25


def time_column(*, nullable: bool = False, primary_key: bool = False) -> dy.Datetime:
    """Return a column of UTC times in microseconds, which is how every table stores times."""
    return dy.Datetime(time_zone="UTC", time_unit="us", nullable=nullable, primary_key=primary_key)


class Leaks(dy.Schema):
    """One leak, however many days it lasts."""

    site = dy.String(primary_key=True)
    leak_id = dy.String(primary_key=True)
    onset = time_column(nullable=True)
    detected_at = time_column()
    ended_at = time_column(nullable=True)
    pipe = dy.String(nullable=True)
    position_m = dy.Float64(nullable=True, min=0)
    position_low_m = dy.Float64(nullable=True, min=0)
    position_high_m = dy.Float64(nullable=True, min=0)
    rate_kg_s = dy.Float64(min_exclusive=0)  # `locate` also holds it to what the pipes can carry
    lost_kg = dy.Float64(nullable=True)
    method = dy.String()
    note = dy.String(nullable=True)
    rate_is_lower_bound = dy.Bool(nullable=True)
    section = dy.String(nullable=True)
    growth_kg_s_per_day = dy.Float64(nullable=True)
    is_older_than_archive = dy.Bool(nullable=True)
    is_withdrawn = dy.Bool(nullable=True)

    @dy.rule()
    def begins_before_its_detection(cls) -> pl.Expr:
        return pl.col("onset") <= pl.col("detected_at")


class ResolvedLeaks(Leaks):
    """One row of the published `leaks`: a leak with the operator's verdict and its coordinates."""

    resolution = dy.String(nullable=True)
    resolved_at = time_column(nullable=True)
    resolution_note = dy.String(nullable=True)
    chainage_m = dy.Float64(nullable=True)
    lon = dy.Float64(nullable=True)
    lat = dy.Float64(nullable=True)


class SearchAreas(dy.Schema):
    """One stretch of the smallest region that holds a leak with a probability of 95%."""

    site = dy.String(primary_key=True)
    leak_id = dy.String(primary_key=True)
    pipe = dy.String(primary_key=True)
    from_m = dy.Float64(min=0)
    to_m = dy.Float64(min=0)
    probability = dy.Float64(min=0, max=1)
    from_chainage_m = dy.Float64(nullable=True)
    from_lon = dy.Float64(nullable=True)
    from_lat = dy.Float64(nullable=True)
    to_chainage_m = dy.Float64(nullable=True)
    to_lon = dy.Float64(nullable=True)
    to_lat = dy.Float64(nullable=True)


class LeakOpenings(dy.Schema):
    """One interval in which a leak ran, for a leak that has opened more than once."""

    site = dy.String()
    leak_id = dy.String()
    onset = time_column()
    ended_at = time_column(nullable=True)
    rate_kg_s = dy.Float64()
    lost_kg = dy.Float64()


class Estimates(dy.Schema):
    """One method's latest estimate of one leak."""

    site = dy.String(primary_key=True)
    leak_id = dy.String(primary_key=True)
    method = dy.String(primary_key=True)
    pipe = dy.String(nullable=True)
    position_m = dy.Float64(nullable=True, min=0)
    rate_kg_s = dy.Float64(nullable=True)
    note = dy.String(nullable=True)
    miss_m = dy.Float64(nullable=True, min=0)


class EstimateDetails(dy.Schema):
    """One value of a series that a method keeps beside its estimate."""

    site = dy.String(primary_key=True)
    leak_id = dy.String(primary_key=True)
    method = dy.String(primary_key=True)
    series = dy.String(primary_key=True)
    step = dy.Int32(primary_key=True, min=0)
    value = dy.Float64(nullable=True)


class FaultSpells(dy.Schema):
    """One unbroken interval of bad readings."""

    site = dy.String()
    start = time_column()
    end = time_column(nullable=True)
    kind = dy.String()
    suspects = dy.List(dy.String())  # empty if no sensor is at fault
    note = dy.String(nullable=True)


class SensorFaults(FaultSpells):
    """One fault, however often it recurs."""

    spells = dy.Int32(nullable=True, min=1)


class Friction(dy.Schema):
    """The pipes' friction on one day."""

    site = dy.String(primary_key=True)
    day = dy.Date(primary_key=True)
    friction_ratio = dy.Float64(nullable=True, min=0)
    change = dy.Float64(nullable=True)
    step_at = time_column(nullable=True)
    step = dy.Float64(nullable=True)


class Days(dy.Schema):
    """One site-day."""

    site = dy.String(primary_key=True)
    day = dy.Date(primary_key=True)
    status = dy.String()
    recorded_share = dy.Float64(min=0, max=1)
    assessed_share = dy.Float64(min=0, max=1)
    smallest_detectable_kg_s = dy.Float64(nullable=True, min=0)
    note = dy.String(nullable=True)
    works_kg = dy.Float64(nullable=True)


class Balances(dy.Schema):
    """One section-day. The supplied mass is the sum of the six masses that follow it."""

    site = dy.String()
    section = dy.String(nullable=True)
    day = dy.Date()
    recorded_share = dy.Float64(min=0, max=1)
    supplied_kg = dy.Float64(nullable=True)
    delivered_kg = dy.Float64(nullable=True)
    stored_kg = dy.Float64(nullable=True)
    customers_kg = dy.Float64(nullable=True)
    works_kg = dy.Float64(nullable=True)
    leaks_kg = dy.Float64(nullable=True, min=0)
    unaccounted_kg = dy.Float64(nullable=True)
    meter_uncertainty_kg = dy.Float64(nullable=True, min=0)
    night_flow_kg_s = dy.Float64(nullable=True)
    transferred_kg = dy.Float64(nullable=True)
    unrecorded_leaks_kg = dy.Float64(nullable=True, min=0)


class ValveTests(dy.Schema):
    """One valve test, and how much of the network it assessed."""

    site = dy.String(primary_key=True)
    test_id = dy.String(primary_key=True)
    taken_at = time_column()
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
    baseline_start = time_column()


class Baselines(_OfBaseline):
    """What one baseline showed of the pipes."""

    baseline_end = time_column()
    block_s = dy.Float64(min=0)
    friction_ratio = dy.Float64(nullable=True, min=0)
    sound_speed_m_s = dy.Float64(nullable=True, min=0)
    loss_kg_s = dy.Float64(nullable=True)
    largest_old_leak_kg_s = dy.Float64(nullable=True, min=0)
    is_set_aside = dy.Bool(nullable=True)
    note = dy.String(nullable=True)


class BaselineSensors(_OfBaseline):
    """What one baseline showed of one sensor, in shares of its usual reading."""

    sensor = dy.String()
    correction = dy.Float64()
    noise = dy.Float64(min=0)
    drift = dy.Float64(min=0)


class Classifiers(_OfBaseline):
    """One baseline's classifier, or why it has none."""

    neighbours = dy.Int32(nullable=True, min=1)
    scenarios = dy.Int32(nullable=True, min=1)
    accuracy = dy.Float64(nullable=True, min=0, max=1)
    note = dy.String(nullable=True)
    section = dy.String(nullable=True)
    estimator = dy.String(nullable=True)


class TrainingSet(_OfBaseline):
    """One simulated leak."""

    pipe = dy.String()
    position_m = dy.Float64(min=0)
    leak_share = dy.Float64(min=0)
    rate_kg_s = dy.Float64(min=0)
    operating_point = dy.Int32(min=0)
    noise_scale = dy.Float64(min=0)
    held_out = dy.Bool()
    nodes = dy.List(dy.String(), nullable=True)  # this and the next are for a main
    residual_kg_s = dy.List(dy.Float64(), nullable=True)
    section = dy.String(nullable=True)
    group = dy.String(nullable=True)
    features = dy.List(dy.String(), nullable=True)  # this and the next are for a district
    residuals = dy.List(dy.Float64(), nullable=True)


class PipeGroups(_OfBaseline):
    """One pipe, and the group of pipes from which the classifier does not tell it apart."""

    pipe = dy.String()
    group = dy.String()
    length_m = dy.Float64(min=0)
    section = dy.String(nullable=True)


class ClassifierAccuracy(_OfBaseline):
    """Held-out accuracy for one size of leak and level of noise."""

    leak_share = dy.Float64(min=0)
    noise_scale = dy.Float64(min=0)
    scenarios = dy.Int32(min=1)
    accuracy = dy.Float64(min=0, max=1)
    section = dy.String(nullable=True)


class ClassifierConfusion(_OfBaseline):
    """One cell of the confusion matrix."""

    pipe = dy.String()
    predicted = dy.String()
    scenarios = dy.Int32(min=1)
    share = dy.Float64(min=0, max=1)
    section = dy.String(nullable=True)


class ClassifierMetrics(_OfBaseline):
    """How one distance metric did."""

    metric = dy.String()
    neighbours = dy.Int32(min=1)
    cross_validated = dy.Float64(min=0, max=1)
    held_out = dy.Float64(min=0, max=1)
    section = dy.String(nullable=True)


class ConfusablePipes(_OfBaseline):
    """A pipe that is often taken for another."""

    pipe = dy.String()
    predicted = dy.String()
    share = dy.Float64(min=0, max=1)
    share_without_noise = dy.Float64(min=0, max=1)
    section = dy.String(nullable=True)


class Dropped(dy.Schema):
    """What was left out of one day's readings, for one reason."""

    site = dy.String()
    day = dy.Date(nullable=True)
    reason = dy.String()
    count = dy.Int64(min=1)


class Evidence(dy.Schema):
    """What detection saw in one block."""

    site = dy.String(primary_key=True)
    time = time_column(primary_key=True)
    imbalance_kg_s = dy.Float64(nullable=True)
    detectable_kg_s = dy.Float64(nullable=True, min=0)
    assessed = dy.Bool()
    t2_ratio = dy.Float64(nullable=True, min=0)
    q_ratio = dy.Float64(nullable=True, min=0)
    threshold_kg_s = dy.Float64(nullable=True, min=0)


class History(dy.Schema):
    """One point of a series that the report draws over the latest days."""

    site = dy.String()
    series = dy.String()
    sensor = dy.String(nullable=True)
    time = time_column()
    value = dy.Float64(nullable=True)


class HeadProfile(dy.Schema):
    """One end of a piece of pipe, as modelled with the open leaks and without them."""

    site = dy.String()
    piece = dy.Int32(min=0)
    distance_m = dy.Float64(min=0)
    mark = dy.String(nullable=True)
    head_m = dy.Float64(nullable=True)
    leak_free_head_m = dy.Float64(nullable=True)
    pressure_pa = dy.Float64(nullable=True)
    leak_free_pressure_pa = dy.Float64(nullable=True)


class LineContents(dy.Schema):
    """What one short stretch of a pipe held at the latest reading, as modelled."""

    site = dy.String()
    time = time_column()
    pipe = dy.String()
    from_m = dy.Float64(min=0)
    to_m = dy.Float64(min=0)
    temperature_c = dy.Float64(nullable=True)
    density_kg_m3 = dy.Float64(nullable=True, min=0)
    product = dy.String(nullable=True)


class ShutIn(dy.Schema):
    """One block of a shut-in spell: the mean trapped pressure, and the same without any leak."""

    site = dy.String()
    spell = dy.Int32(min=0)
    zone = dy.String(nullable=True)
    time = time_column()
    pressure_pa = dy.Float64()
    expected_pa = dy.Float64()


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
    """One method's estimate of one trial's leak."""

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
    """One method's results at one leak size and noise level. A null size or level means all."""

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
    return _no_rows(schema).schema


@cache
def _no_rows(schema: type[dy.Schema]) -> pl.DataFrame:
    return schema.create_empty()


def frame_of(schema: type[_Schema], rows: Iterable[Mapping[str, Any]]) -> dy.DataFrame[_Schema]:
    """Return the rows as a validated frame."""
    frame = pl.DataFrame(list(rows), schema=columns_of(schema))
    if len(frame):
        schema.validate(frame)
    return cast(dy.DataFrame[_Schema], frame)


def unpacked_rows(kind: type[_Value], frame: pl.DataFrame, **equal: Any) -> list[_Value]:
    """Unpack a frame's column `packed`. `equal` selects rows by their values in other columns."""
    if "packed" not in frame.columns:
        raise other_release()
    return [unpack(kind, row) for row in (frame.filter(**equal) if equal else frame)["packed"]]


def conformed(schema: type[_Schema], *frames: pl.DataFrame) -> dy.DataFrame[_Schema]:
    """Return the frames as one, of the schema's columns and types. Absent columns are null."""
    columns = columns_of(schema)
    if frames and all(frame.schema == columns for frame in frames):
        return cast(dy.DataFrame[_Schema], pl.concat(frames))
    empty = _no_rows(schema)
    whole = frames[0] if len(frames) == 1 else pl.concat([empty, *frames], how="diagonal_relaxed")
    # Column by column is faster than a query.
    given = whole.to_dict()
    found = (given[name] if name in given else empty[name].clear(len(whole)) for name in columns)
    typed = (
        one if one.dtype == columns[one.name] else one.cast(columns[one.name]) for one in found
    )
    return cast(dy.DataFrame[_Schema], pl.DataFrame([*typed]))


def instant(moment_s: float | None) -> datetime | None:
    """Return Unix seconds as a table's time, to a hundredth of a second."""
    return None if moment_s is None else datetime.fromtimestamp(round(moment_s, 2), UTC)
