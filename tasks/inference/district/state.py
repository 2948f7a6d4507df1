"""What a district's baseline gives, and what its detection carries from one day to the next."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np

from leakflow.schemas.frames import unpacked_rows
from leakflow.schemas.stages import Baseline, Detection
from leakflow.schemas.units import DAY_S
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.district.demand import Demand
from leakflow.tasks.model.district.layout import District
from leakflow.tasks.model.district.network import DistrictNetwork, build_district_network
from leakflow.tasks.screening.intervals import FaultInterval

# A day has two periods: the night and the rest. A leak moves the pressures more at high flows and a
# logger's drift does not, so the difference between the periods tells the two apart.
PERIOD_EDGES = (0.0, 0.25, 1.0)  # as shares of the day
PERIODS = len(PERIOD_EDGES) - 1


@dataclass(frozen=True)
class DistrictCalibration:
    """What one baseline showed."""

    start_s: float
    end_s: float
    step_s: float
    supply_kg_s: Floats  # by section: the mean flow that enters it
    still_steps: Floats  # by sensor: its longest run of equal readings
    least: Floats  # by sensor: its lowest reading
    period_states: Floats  # [period, column]: the mean state of `DistrictNetwork` in each period
    # The arguments of `DistrictNetwork.adjusted`, if the district has loggers.
    adjustment: tuple[Floats, Floats, Floats] | None = None

    def network(self, district: District) -> DistrictNetwork | None:
        """Return the calibrated model of the pipes, if there is one."""
        drawn = build_district_network(district)
        return drawn.adjusted(*self.adjustment) if drawn and self.adjustment else None


@dataclass(frozen=True)
class Day:
    """One day, as detection remembers it."""

    ordinal: int
    start_s: float
    end_s: float
    net_kg_s: Floats  # [section, step], by the local clock
    states: Floats | None = None  # [period, column]
    outputs: Floats | None = None  # [period, output]: what the loggers would read in those states


@dataclass(frozen=True)
class Fit:
    """How well a loss fits along each of the pipes that it may be on. See `Likelihood`."""

    pipes: tuple[int, ...]
    # Along each pipe, the misfit at the share x of its length is misfit + ((x - centre) / sd)^2.
    centre: Floats
    sd: Floats
    misfit: Floats
    strength: float  # the change in the pressures that it rests on, in standard deviations
    change: Floats  # that change [period, output] for each kg/s, for the classifier
    error_size: float = 1.0  # of its signature, as a multiple of the usual errors
    is_poor: bool = False  # even the best place leaves much of the change unexplained

    @property
    def least_misfit(self) -> Floats:
        """By pipe: the misfit of its best point, less that of the best pipe."""
        misfit = self.misfit + ((self.centre.clip(0, 1) - self.centre) / self.sd) ** 2
        return np.asarray(misfit - misfit.min())


@dataclass(frozen=True)
class Loss:
    """A flow that began after the baseline. It is negative if an older leak has stopped."""

    section: int
    onset_s: float
    found_s: float  # when detection began to follow it
    first_day: int  # the ordinal of the first of `rates_kg_s`
    rates_kg_s: Floats  # by day, while it runs
    found_by: Literal["burst", "rise", "pressure"]
    end_s: float = math.inf
    alarmed_s: float | None = None  # when it was reported, which for a small loss may be never
    level_before_kg_s: float = math.nan  # the section's level before it, with any other losses
    is_gradual: bool = False  # it began from nothing
    is_growing: bool = False  # its rate is free to change
    place: tuple[int, float] | None = None  # its pipe and the share of the length, in the model
    fit: Fit | None = None

    @property
    def rate_kg_s(self) -> float:
        """The latest rate."""
        return float(self.rates_kg_s[-1])

    @property
    def last_day(self) -> int:
        """The ordinal of the last of `rates_kg_s`. Later days have the same rate."""
        return self.first_day + len(self.rates_kg_s) - 1

    @property
    def is_open(self) -> bool:
        return self.end_s == math.inf

    def rates_on(self, ordinals: Floats) -> Floats:
        """Return its rates on some days, as if it ran on all of them."""
        index = (ordinals - self.first_day).astype(np.int64)
        return np.asarray(self.rates_kg_s.take(index, mode="clip"))

    def share_of(self, start_s: Floats, end_s: Floats) -> Floats:
        """Return the share of each interval in which it runs."""
        ran_s = np.minimum(end_s, self.end_s) - np.maximum(start_s, self.onset_s)
        return np.asarray(ran_s.clip(0) / (end_s - start_s))

    def with_rates(self, ordinals: Floats, rates_kg_s: Floats) -> Self:
        """Return the loss with new rates from the first of these days to the last."""
        days = np.arange(self.first_day, max(ordinals[-1], self.first_day) + 1, dtype=float)
        new = np.interp(days, ordinals, rates_kg_s)
        return replace(self, rates_kg_s=np.where(days < ordinals[0], self.rates_on(days), new))

    def growth_kg_s_per_day(self) -> float:
        """Return how fast it has grown in its last week."""
        week = self.rates_kg_s[-8:]
        return float(week[-1] - week[0]) / max(len(week) - 1, 1)

    def age_days(self, now_s: float) -> float:
        return (now_s - self.onset_s) / DAY_S


@dataclass(frozen=True)
class Shift:
    """A step in the readings that is no leak: of one logger, of the demand, or of no known kind.

    A "declared" shift is a change that the site file names. An "odd_day" is no step: it only takes
    its day out of the fits.
    """

    kind: Literal["logger", "demand", "unexplained", "declared", "odd_day"]
    onset_s: float
    found_s: float
    index: int = -1  # the logger's output, the section whose demand changed, or -1 for all


@dataclass(frozen=True)
class LoggerNoise:
    """The errors of the loggers' residuals, as learnt so far."""

    scatter: Floats  # [period, output, output]: weighted sums of products of single readings
    weight: Floats  # [period, output]: the weights in those sums
    scales: Floats  # of the components in `Residuals.noise_components`
    baseline_scales: Floats  # as they were at the end of the baseline


@dataclass(frozen=True)
class DistrictState:
    """Everything that a district's detection carries from one day to the next."""

    baseline: int = -1  # the index of the baseline in force
    now_s: float = -math.inf
    days: tuple[Day, ...] = ()
    demands: tuple[Demand | None, ...] = ()  # by section
    losses: tuple[Loss, ...] = ()
    shifts: tuple[Shift, ...] = ()
    intervals: tuple[FaultInterval, ...] = ()
    noise: LoggerNoise | None = None
    # By sensor: its last reading, and for how many steps it has given that reading.
    last_values: Floats = field(default_factory=lambda: np.zeros(0))
    run_steps: Floats = field(default_factory=lambda: np.zeros(0))


def district_calibrations(baseline: Baseline) -> list[DistrictCalibration]:
    """Return a district's calibrations in order of time."""
    return unpacked_rows(DistrictCalibration, baseline.calibrations)


def district_state(detection: Detection) -> DistrictState | None:
    """Return a district's state after the last day; None if the frame of snapshots is empty."""
    return next(iter(unpacked_rows(DistrictState, detection.snapshots)), None)
