"""The frames that pass from stage to stage. See docs/python-api.md."""

from dataclasses import dataclass
from typing import Any

import dataframely as dy
import polars as pl

from leakflow.schemas import frames
from leakflow.schemas.frames import time_column

_NUMBER = dy.Float64(allow_nan=True, allow_inf=True)
_VECTOR = dy.List(_NUMBER)
_MATRIX = dy.List(_VECTOR)


def _struct(numbers: str = "", vectors: str = "", **others: Any) -> dy.Struct:
    fields = dict.fromkeys(numbers.split(), _NUMBER) | dict.fromkeys(vectors.split(), _VECTOR)
    return dy.Struct(fields | others, nullable=True)


class Blocks(dy.Schema):
    """One sensor's screened readings in one block of time, in the SI unit of what it measures."""

    time = time_column(primary_key=True)
    sensor = dy.String(primary_key=True)
    duration_s = dy.Float64(min=0)
    count = dy.Int32(min=1)
    mean = dy.Float64()
    spread = dy.Float64(min=0)
    first = dy.Float64()
    last = dy.Float64()
    moves = dy.Int32(min=0)  # readings that differ from the one before; none if frozen
    spikes = dy.Int32(min=0)
    bends = dy.Int32(min=0)  # readings off the line through the two before; none if interpolated
    peak = dy.Float64()  # the reading of the largest magnitude
    zeros = dy.Int32(min=0)
    least = dy.Float64(min=0)  # the smallest magnitude but zero; 0 if there is none
    least_front = dy.Float64(nullable=True, min=0)  # that a scan would find; null without a scan
    fronts = dy.List(
        _struct("time_s time_sd_s height height_sd level span_s", "trace"), nullable=True
    )


_PARAMETERS = _struct("", "value prior_sd wander_sd", group=dy.List(dy.String()))


class Calibrations(dy.Schema):
    """One baseline's whole model, for the later stages. Its columns are internal."""

    start_s, end_s, block_s, block_count = dy.Float64(), dy.Float64(), dy.Float64(), dy.Int64()
    profile = _struct(
        "throughput_kg_s head_loss_pa inertia_pa_s2_kg travel_s settling_s",
        "level centre low high spread calm_spread count move_share bend_share peak least "
        "negative_share rounding edge_kg",
    )
    noise = _struct("drift_time_s head_drift_time_s caution meter_error", "white_sd drift_sd")
    parameters = _PARAMETERS
    covariance = dy.List(_VECTOR)
    section = dy.Int64()
    demand = _struct("", "pattern gain")
    flow_pattern = _struct("t2_limit q_limit", "mean sd variances", loadings=_MATRIX)
    contents = _struct(
        "friction_scale memory_s usual_pa usual_k packing_error",
        is_jittery=dy.Bool(),
        parameters=_PARAMETERS,
        line=_PARAMETERS,
        baseline=_struct("", "time_s inlet_pa outlet_pa inflow_kg_s outflow_kg_s"),
    )


class Coverage(dy.Schema):
    """How much of one day was recorded and assessed, and why it could not be read, if so."""

    day = dy.Date(primary_key=True)
    recorded_share = dy.Float64(min=0, max=1)
    assessed_share = dy.Float64(min=0, max=1)
    smallest_detectable_kg_s = dy.Float64(nullable=True, min=0)
    friction_change = dy.Float64(nullable=True)  # as a share of the baseline's
    error = dy.String(nullable=True)
    unassessed_sections = dy.String(nullable=True)


class FrictionSteps(dy.Schema):
    """One sudden change of the pipes' friction, as a share of what it was."""

    time = time_column()
    change = dy.Float64()


class PlaceLikelihoods(dy.Schema):
    """How well a leak at x on one pipe fits: chi-square is misfit + ((x - centre) / sd)^2."""

    leak_id = dy.String(primary_key=True)
    pipe = dy.String(primary_key=True)
    centre_m, sd_m, misfit = dy.Float64(), dy.Float64(min=0), dy.Float64()


class Alarms(dy.Schema):
    """One opening of a leak, as detection sees it."""

    leak_id = dy.String(primary_key=True)
    onset = time_column()
    detected_at = time_column()
    ended_at = time_column(nullable=True)
    imbalance_kg_s = dy.Float64()
    dismissed = dy.Bool()
    section = dy.String(nullable=True)
    by_pressure = dy.Bool()
    continues = dy.String(nullable=True)  # the first alarm of the same leak


_CHANGE = _struct("detected_s onset_s growth_s size size_sd", is_abrupt=dy.Bool())
_EVENT = _struct(
    changes=dy.List(_CHANGE),
    end=_CHANGE,
    suspects=dy.List(dy.Int64()),
    place=_struct("fraction", pipe=dy.Int64()),
    is_pinned=dy.Bool(),
    is_dismissed=dy.Bool(),
    is_friction=dy.Bool(),
    is_bounded=dy.Bool(),
)
_BY_SENSOR = dict.fromkeys(("value", "spread", "count", "doubt", "model_error"), _MATRIX)
_AS_READ = _BY_SENSOR | dict.fromkeys(("moves", "bends", "peak", "zeros", "least"), _MATRIX)


_FRONTS = dy.List(
    _struct("time_s time_sd_s height_pa height_sd_pa level_pa span_s", "trace_pa", gauge=dy.Int64())
)
_PIPE_FITS = dy.List(_struct("centre_m sd_m misfit", pipe=dy.Int64()))


class Waves(dy.Schema):
    """Fronts that spread from one place between the gauges. Its columns are internal."""

    onset_s, rate_kg_s, speed_m_s, by_chance_per_year = (dy.Float64() for _ in range(4))
    fronts, fits, transits = _FRONTS, _PIPE_FITS, dy.Int64()
    is_clear_of_sources, is_recurrent, is_at_rest = dy.Bool(), dy.Bool(), dy.Bool()


class Snapshots(dy.Schema):
    """The detector's memory as it closed some leaks, and at the end. Its columns are internal."""

    section = dy.Int64()
    baseline = dy.Int64()
    merged = _struct("", "start_s end_s packing_kg_s density_share", **_BY_SENSOR)
    recent = _struct("", "start_s end_s packing_kg_s density_share", **_AS_READ)
    contents = _struct("time_s error_share", "parcels gas")
    intervals = dy.List(_struct("start_s end_s value", sensor=dy.Int64(), kind=dy.String()))
    log = dy.List(_EVENT)
    closed = dy.List(_EVENT)
    closing = dy.List(dy.Int64(), nullable=True)
    lookout = _struct(
        "until_s usual_ln_friction",
        curves=_struct("step_variance", "estimate usual", covariance=_MATRIX),
        tests=dy.List(
            _struct(
                "", "score information", state=_struct("time_s", mean=_MATRIX, covariance=_MATRIX)
            )
        ),
        prior_offset=dy.List(_NUMBER, nullable=True),
    )
    pressure = dy.String(nullable=True)  # JSON: as columns, its many small fields would be bulky


@dataclass(frozen=True)
class Baseline:
    """What `estimate_baseline` gives."""

    baselines: dy.DataFrame[frames.Baselines]
    baseline_sensors: dy.DataFrame[frames.BaselineSensors]
    calibrations: dy.DataFrame[Calibrations]


@dataclass(frozen=True)
class Classifier:
    """What `train_knn` gives. A k-NN model is its k, and the leaks that were not held out."""

    classifiers: dy.DataFrame[frames.Classifiers]
    training_set: dy.DataFrame[frames.TrainingSet]
    classifier_accuracy: dy.DataFrame[frames.ClassifierAccuracy]
    classifier_confusion: dy.DataFrame[frames.ClassifierConfusion]
    classifier_metrics: dy.DataFrame[frames.ClassifierMetrics]
    confusable_pipes: dy.DataFrame[frames.ConfusablePipes]


@dataclass(frozen=True)
class Detection:
    """What `detect` gives. Alarms and faults include those from before it resumed."""

    evidence: dy.DataFrame[frames.Evidence]
    coverage: dy.DataFrame[Coverage]
    alarms: dy.DataFrame[Alarms]
    fault_spells: dy.DataFrame[frames.FaultSpells]
    friction_steps: dy.DataFrame[FrictionSteps]
    contents: dy.DataFrame[frames.LineContents]
    snapshots: dy.DataFrame[Snapshots]
    waves: dy.DataFrame[Waves]
    shut_in: dy.DataFrame[frames.ShutIn]

    @property
    def latest_snapshots(self) -> pl.DataFrame:
        """Each section's memory at the end."""
        return self.snapshots.filter(pl.col("closing").is_null())


@dataclass(frozen=True)
class Location:
    """What `locate` gives. A leak that opens more than once has a row for each opening."""

    leaks: dy.DataFrame[frames.Leaks]
    estimates: dy.DataFrame[frames.Estimates]
    estimate_details: dy.DataFrame[frames.EstimateDetails]
    head_profile: dy.DataFrame[frames.HeadProfile]
    likelihoods: dy.DataFrame[PlaceLikelihoods]

    @classmethod
    def joined(cls, *parts: "Location") -> "Location":
        """Return the leaks of all the parts."""
        return cls(
            *(pl.concat(tables) for tables in zip(*(vars(p).values() for p in parts), strict=True))
        )
