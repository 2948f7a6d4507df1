"""The frames that pass from stage to stage. See docs/python-api.md."""

from dataclasses import dataclass, field
from typing import Any

import dataframely as dy
import polars as pl

from leakflow.schemas import frames
from leakflow.schemas.frames import time_column

_NUMBER = dy.Float64(allow_nan=True, allow_inf=True)
_FRONT = dy.Struct(
    dict.fromkeys(("time_s", "time_sd_s", "height", "height_sd", "level", "span_s"), _NUMBER)
    | {"trace": dy.List(_NUMBER)},
    nullable=True,
)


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
    moves = dy.Int32(min=0)  # readings that differ from the previous one; 0 if frozen
    spikes = dy.Int32(min=0)
    # The readings that lie off the straight line through the previous two; 0 if interpolated.
    bends = dy.Int32(min=0)
    peak = dy.Float64()  # the reading of the largest magnitude
    zeros = dy.Int32(min=0)
    least = dy.Float64(min=0)  # the smallest magnitude above zero; 0 if there is none
    # The smallest wave front that would have been found; null if fronts were not searched for.
    least_front = dy.Float64(nullable=True, min=0)
    fronts = dy.List(_FRONT, nullable=True)


class Calibrations(dy.Schema):
    """One baseline's model of one section, for the later stages. Its columns are internal."""

    section = dy.Int64()
    packed = dy.Binary()  # a `Calibration`


class Coverage(dy.Schema):
    """How much of one day was recorded and assessed, and why it could not be read, if so."""

    day = dy.Date(primary_key=True)
    recorded_share = dy.Float64(min=0, max=1)
    assessed_share = dy.Float64(min=0, max=1)
    smallest_detectable_kg_s = dy.Float64(nullable=True, min=0)
    friction_change = dy.Float64(nullable=True)  # as a share of the baseline's
    error = dy.String(nullable=True)
    works_kg = dy.Float64(nullable=True)
    unassessed_sections = dy.String(nullable=True)
    causes = dy.String(nullable=True)  # of the unassessed blocks; see `encode_notes`


class MeasuredBalances(dy.Schema):
    """One section-day of `Balances` before the leaks are known. `day_balance` gives a row."""

    section = dy.String(nullable=True)
    day = dy.Date()
    recorded_share = dy.Float64(min=0, max=1)  # of the day; the masses are null if it is zero
    gaps_s = dy.List(dy.Float64())  # the start and end of each unrecorded time, in Unix seconds
    supplied_kg, transferred_kg = dy.Float64(nullable=True), dy.Float64(nullable=True)
    delivered_kg, stored_kg = dy.Float64(nullable=True), dy.Float64(nullable=True)
    customers_kg, works_kg = dy.Float64(nullable=True), dy.Float64(nullable=True)
    meter_uncertainty_kg = dy.Float64(nullable=True, min=0)
    night_flow_kg_s = dy.Float64(nullable=True)
    # An orifice's flow at the day's pressures, as a share of that at the usual ones. Null means 1.
    leak_drive = dy.Float64(nullable=True, min=0)


class LossChanges(dy.Schema):
    """One step or gradual rise of a loss. A loss without any rows here is taken to run smoothly."""

    section = dy.String(nullable=True)
    onset, ended_at = time_column(), time_column(nullable=True)  # of the loss
    time = time_column()  # at which the change began
    growth_s = dy.Float64(min=0)  # the time constant of its rise; 0 for a step
    size_kg_s = dy.Float64()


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
    """One detector's report of one opening. Two detectors may each report the same leak."""

    leak_id = dy.String(primary_key=True)  # of the report; `associate` gives the leak its own
    onset = time_column()
    detected_at = time_column()
    ended_at = time_column(nullable=True)
    imbalance_kg_s = dy.Float64()
    dismissed = dy.Bool()
    section = dy.String(nullable=True)
    by_pressure = dy.Bool()
    continues = dy.String(nullable=True)  # always null, and kept for programs that select it
    source = dy.String()  # balance, bounded, shut-in, wave or district


class Observations(dy.Schema):
    """What one detector saw of one opening, sized and placed. Its columns are internal."""

    leak_id = dy.String(primary_key=True)  # as in `Alarms`
    source = dy.String()
    raises_alarm = dy.Bool()  # if not, it only helps to place a leak that another detector found
    section = dy.String(nullable=True)
    pipes = dy.List(dy.String())  # on which it can lie
    onset = time_column()
    onset_sd_s = dy.Float64(min_exclusive=0)
    detected_at = time_column()
    seen_until = time_column()  # its end, or the latest reading while it runs
    is_running = dy.Bool()
    rate_kg_s = dy.Float64(min_exclusive=0)
    rate_is_lower_bound = dy.Bool()
    lost_kg = dy.Float64()
    growth_kg_s_per_day = dy.Float64(nullable=True)
    is_older_than_archive = dy.Bool(nullable=True)
    method = dy.String()
    notes, why_unplaced = dy.String(), dy.String()  # see `encode_notes`


class LeakRegister(dy.Schema):
    """One leak that has ever had an id, as it last stood. Its columns are internal."""

    leak_id = dy.String(primary_key=True)
    section = dy.String(nullable=True)
    onset, detected_at, seen_until = time_column(), time_column(), time_column()
    rate_kg_s = dy.Float64()
    # The rest of its row in `leaks`, which stays there if the leak has a verdict.
    pipe, method = dy.String(nullable=True), dy.String(nullable=True)
    position_m, lost_kg = dy.Float64(nullable=True), dy.Float64(nullable=True)
    position_low_m, position_high_m = dy.Float64(nullable=True), dy.Float64(nullable=True)
    rate_is_lower_bound, is_older_than_archive = dy.Bool(nullable=True), dy.Bool(nullable=True)


class Waves(dy.Schema):
    """Fronts that spread from one place between the gauges. Its columns are internal."""

    packed = dy.Binary()  # a `Wave`


class Snapshots(dy.Schema):
    """The detector's checkpoints. Its columns are internal."""

    is_closing = dy.Bool()  # true if taken when a leak was closed; false if after the last day
    packed = dy.Binary()  # a `Checkpoint`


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
    pipe_groups: dy.DataFrame[frames.PipeGroups] = field(
        default_factory=frames.PipeGroups.create_empty
    )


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
    balances: dy.DataFrame[MeasuredBalances] = field(default_factory=MeasuredBalances.create_empty)
    loss_changes: dy.DataFrame[LossChanges] = field(default_factory=LossChanges.create_empty)

    @property
    def latest_snapshots(self) -> pl.DataFrame:
        """Each section's checkpoint after the last day."""
        return self.snapshots.filter(is_closing=False)


@dataclass(frozen=True)
class Location:
    """What `locate` gives. Its rows are by observation, so one leak may have several."""

    leaks: dy.DataFrame[frames.Leaks]
    estimates: dy.DataFrame[frames.Estimates]
    estimate_details: dy.DataFrame[frames.EstimateDetails]
    head_profile: dy.DataFrame[frames.HeadProfile]
    likelihoods: dy.DataFrame[PlaceLikelihoods]
    observations: dy.DataFrame[Observations] = field(default_factory=Observations.create_empty)

    @classmethod
    def joined(cls, *parts: "Location") -> "Location":
        """Return the rows of all the parts. An observation that is in two comes from the later."""
        seen: list[str] = []
        kept: list[list[Any]] = []
        for part in parts[::-1]:
            is_new = ~pl.col("leak_id").is_in(seen)
            kept.insert(0, [t.filter(is_new) if "leak_id" in t else t for t in vars(part).values()])
            seen = seen + part.observations["leak_id"].to_list()
        return cls(*(pl.concat(tables) for tables in zip(*kept, strict=True)))


@dataclass(frozen=True)
class Association:
    """What `associate` gives: the tables that have a leak's id, and the register of those ids."""

    leaks: dy.DataFrame[frames.ResolvedLeaks]
    leak_openings: dy.DataFrame[frames.LeakOpenings]
    search_areas: dy.DataFrame[frames.SearchAreas]
    estimates: dy.DataFrame[frames.Estimates]
    estimate_details: dy.DataFrame[frames.EstimateDetails]
    register: dy.DataFrame[LeakRegister]
