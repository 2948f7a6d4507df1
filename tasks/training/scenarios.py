"""The labelled data set: pipes x positions x sizes x operating points x noise."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from leakflow.tasks.hydraulics.network import Network, Place
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.inference.problem import Calibration
from leakflow.tasks.model.conventions import AVERAGED_BLOCKS
from leakflow.tasks.model.end_flows import (
    LEARNT_LEAK_SHARES,
    OperatingPoints,
    boundary_of,
    is_flowing,
    needed_sensors,
    residuals_kg_s,
    respond,
    throughput_kg_s,
)
from leakflow.tasks.model.forecast import with_forecast
from leakflow.tasks.model.pipe_classes import PipeClass, pipe_classes
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import RawSeries
from leakflow.tasks.screening.screen import find_fault_intervals, is_bound, screened


@dataclass(frozen=True)
class Grid:
    """Positions along each pipe, and sizes as shares of the usual flow."""

    fractions: tuple[float, ...]
    leak_shares: tuple[float, ...]


# The two share no position and no size: a size seen in training would favour Euclidean distance.
TRAINING = Grid(tuple((step + 0.5) / 12 for step in range(12)), LEARNT_LEAK_SHARES)
HELD_OUT = Grid(tuple((step + 0.5) / 8 for step in range(8)), (0.007, 0.014, 0.03, 0.07))
NOISE_SCALES = (0.0, 0.5, 1.0)  # multiples of the site's own noise
_LEAST_PRESSURE_M = 0.05  # no leak is simulated where the pressure head is lower
# The operating points of a network, and of one with many classes of pipe. They bound the work.
_POINTS, _POINTS_IF_LARGE, _LARGE_FROM_CLASSES = 5, 2, 31


@dataclass(frozen=True)
class Scenarios:
    """Simulated leaks, one a row."""

    pipe: Ints  # the index of its class
    fraction: Floats  # of that class's length
    leak_share: Floats
    operating_point: Ints
    rate_kg_s: Floats
    noise_scale: Floats
    residual_kg_s: Floats  # [row, end]

    def __len__(self) -> int:
        return len(self.pipe)

    def __getitem__(self, rows: Bools | Ints) -> "Scenarios":
        return Scenarios(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __add__(self, more: "Scenarios") -> "Scenarios":
        return Scenarios(*(np.concatenate([v, vars(more)[k]]) for k, v in vars(self).items()))

    @property
    def is_held_out(self) -> Bools:
        """Flag the rows that no model is trained on."""
        return np.isin(self.fraction, HELD_OUT.fractions)


def operating_points(model: PipelineModel, calibration: Calibration, series: RawSeries) -> Floats:
    """Return true values [point, sensor]: the baseline's blocks, averaged in bands of flow."""
    series = series.during(calibration.start_s, calibration.end_s)
    profile = calibration.profile
    series = screened(series, model, profile, find_fault_intervals(series, model, profile))
    series = series.without(is_bound(series.doubt, model, profile), model)
    series = with_forecast(series, model, calibration.forecast)
    values = calibration.parameters.correct(series.value)
    values = np.nan_to_num(values[np.isfinite(values[:, needed_sensors(model)]).all(axis=1)])
    values = values[is_flowing(model, values, calibration.profile.throughput_kg_s)]
    if not len(values):
        return values
    is_large = len(pipe_classes(model)) >= _LARGE_FROM_CLASSES
    count = min(_POINTS_IF_LARGE if is_large else _POINTS, len(values))
    bands = np.array_split(values[np.argsort(throughput_kg_s(model, values))], count)
    return np.array([band.mean(axis=0) for band in bands])


def simulate_leaks(
    network: Network,
    points: OperatingPoints,
    grid: Grid,
    usual_m3_s: float,
    density_kg_m3: float,
    classes: Sequence[PipeClass] = (),
) -> Scenarios:
    """Return a noise-free leak of each size at each place and operating point.

    Each pipe is cut once, at all positions, so that one call solves all its scenarios.
    Places without pressure cannot leak, and are left out. By default, each pipe is one class.
    """
    classes = classes or [PipeClass((), pipe, 0.0, 1.0) for pipe in range(network.pipe_count)]
    fractions, shares = np.array(grid.fractions), np.array(grid.leak_shares)
    counts = (len(points.head_m), len(shares), len(fractions))
    point, size, position = np.indices(counts).reshape(3, -1)
    cases, share, repeated = np.arange(len(point)), shares[size], points[point]
    nominal, rates, residuals = respond(network, points), [], []
    head_m = nominal.pressure_m + network.elevation_m
    for one in classes:
        along = one.begin + fractions * (one.end - one.begin)
        places = [Place(one.run, fraction) for fraction in along.tolist()]
        first_m, last_m = head_m[point][:, [network.start[one.run], network.end[one.run]]].T
        elevation_m = np.array([*map(network.elevation_at_m, places)])
        pressure_m = first_m + along[position] * (last_m - first_m) - elevation_m[position]
        pressure_m = np.where(pressure_m > _LEAST_PRESSURE_M, pressure_m, np.inf)
        orifices = np.zeros((len(cases), len(places)))
        orifices[cases, position] = share * usual_m3_s / np.sqrt(pressure_m)
        leaking = respond(network, repeated, places, orifices)
        rates.append(leaking.leak_m3_s[cases, position])
        residuals.append(leaking.inflow_m3_s - nominal.inflow_m3_s[point])
    pipes, case = np.indices((len(classes), len(cases))).reshape(2, -1)
    scenarios = Scenarios(
        pipe=pipes,
        fraction=fractions[position[case]],
        leak_share=share[case],
        operating_point=point[case],
        rate_kg_s=density_kg_m3 * np.concatenate(rates),
        noise_scale=np.zeros(len(case)),
        residual_kg_s=density_kg_m3 * np.concatenate(residuals),
    )
    return scenarios[scenarios.rate_kg_s > 0]


def build_scenarios(
    model: PipelineModel, calibration: Calibration, points: Floats, seed: int
) -> Scenarios:
    """Return the site's data set, for operating points as true values [point, sensor]."""
    network = calibration.parameters.network(model.network)
    boundary, density = boundary_of(model, points), model.density_kg_m3
    usual_m3_s = calibration.profile.throughput_kg_s / density
    classes = pipe_classes(model)
    clean = simulate_leaks(network, boundary, TRAINING, usual_m3_s, density, classes)
    clean += simulate_leaks(network, boundary, HELD_OUT, usual_m3_s, density, classes)
    noisy = clean[np.repeat(np.arange(len(clean)), len(NOISE_SCALES))]
    noisy.noise_scale[:] = np.tile(NOISE_SCALES, len(clean))
    rng, sensor_sd = np.random.default_rng(seed), _sensor_sd(calibration)
    for number, values in enumerate(points):
        # An error in a head moves the nominal flows, often by more than a meter's own error.
        nudged = values + np.vstack([np.zeros(len(values)), np.diag(sensor_sd)])
        unmoved, *moved = residuals_kg_s(model, network, nudged)
        rows = noisy.operating_point == number
        errors = rng.standard_normal((rows.sum(), len(values))) @ np.nan_to_num(moved - unmoved)
        noisy.residual_kg_s[rows] += noisy.noise_scale[rows, None] * errors
    return noisy


def _sensor_sd(calibration: Calibration) -> Floats:
    """Return each sensor's error in the mean of a few blocks: drift, and what is left of noise."""
    readings = AVERAGED_BLOCKS * np.maximum(calibration.profile.count, 1)
    noise = calibration.noise
    sd: Floats = np.hypot(noise.drift_sd, noise.white_sd / np.sqrt(readings))
    return sd
