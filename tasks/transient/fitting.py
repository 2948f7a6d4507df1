"""Fit the nonlinear model to a trace: the closure, the wave speeds, and any leaks.

Least squares minimises the smoothed residual

    trace - model(tuning, orifices) - sensors' offsets - share * unsteady friction.

The tuning has normal priors (`ValveTestModel.prior_sd`). The offsets and the share enter linearly,
and are projected out. With a reference, the model only supplies the change since the reference.
See docs/valve-test-method.md. The constants are engineering judgement.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.optimize import least_squares

from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.transient.model import BLUR_STEPS, Orifice, ValveTestModel

_COMMON_UNKNOWNS = 5  # the closure, friction and overall wave speed may change after a reference
_MODEL_ERROR = 3e-4  # the standard error is never taken as less than this share of the surge
# The lengths of the blocks over which the misfit is averaged, to see errors that outlast a sample.
_CORRELATED_SAMPLES = (8, 32)
# The step of the derivatives, in scaled unknowns. One unit moves a front by about one time step.
_DIFFERENCE_STEP = 0.05
_PRIOR_REACH = 6.0  # the tuning stays within this many standard deviations of its prior
_SLIGHT_DAMPING = 0.1  # a smaller share of the unsteady friction is left out of the derivatives
# The solver rounds a front a little in each pipe. Finer steps keep that from looking like a leak.
_SURGE_SUBSTEPS = 4
_ECHO_SUBSTEPS = 2
# Calibration starts with a blur of the trace's length over the first number, and divides the blur
# by the second in each round.
_FIRST_BLUR_PARTS, _BLUR_DIVISOR = 30, 2.5


@dataclass(frozen=True)
class Target:
    """A trace to explain. With a reference, only their difference has to be explained."""

    model: ValveTestModel
    trace_m: Floats
    reference_m: Floats | None = None  # the model is then already tuned to it


@dataclass(frozen=True)
class TraceFit:
    """One explanation of a target. Series are smoothed and flattened."""

    tuning: Floats
    orifices: tuple[Orifice, ...]
    residual_m: Floats
    nuisance: Floats  # orthonormal: what offsets, damping and retuning could explain
    by_orifice: Floats  # [sample, orifice, (per metre, per unit orifice)], less the nuisance
    least_variance: float

    @property
    def misfit(self) -> float:
        """The sum of squared residuals."""
        return float(self.residual_m @ self.residual_m)

    @property
    def variance(self) -> float:
        """The variance by which a change of the misfit is divided to give a chi-square."""
        return max(slow_variance(self.residual_m), self.least_variance)


def slow_variance(residual_m: Floats) -> float:
    """Return the variance of white noise that would blur an echo as much as this residual does."""

    def of_blocks(size: int) -> float:
        blocks = residual_m[: len(residual_m) // size * size].reshape(-1, size)
        return size * float(np.mean(blocks.mean(axis=1) ** 2))

    return max(of_blocks(min(size, len(residual_m))) for size in _CORRELATED_SAMPLES)


def calibrate_model(model: ValveTestModel, trace_m: Floats) -> ValveTestModel:
    """Return the model tuned to a trace, as if it had no leak.

    It is fitted blurred first, since fronts that miss each other give no gradient.
    """
    target, tuning, blur = Target(model, trace_m), None, model.step_count / _FIRST_BLUR_PARTS
    while blur > 1.5 * BLUR_STEPS:
        tuning = fit_trace(target, tuning, (), blur, evaluations=4).tuning
        blur /= _BLUR_DIVISOR
    return model.tuned(fit_trace(target, tuning, ()).tuning)


def fit_trace(
    target: Target,
    tuning: Floats | None,
    orifices: Sequence[Orifice],
    blur: float = BLUR_STEPS,
    evaluations: int = 8,
) -> TraceFit:
    """Refine the tuning and the orifices, each on its pipe, by least squares."""
    problem = _Problem(target, orifices, blur)
    found = least_squares(
        problem.residuals,
        problem.pack(tuning, orifices),
        problem.jacobian,
        bounds=(problem.low, problem.high),
        x_scale="jac",
        ftol=5e-3,
        gtol=None,
        max_nfev=evaluations,
    )
    free = problem.free
    residual_m, slopes = found.fun[:-free], found.jac[:-free]
    nuisance = orth(np.hstack([problem.point(found.x).linear, slopes[:, :free]]), rcond=1e-5)
    by_unknown = -without(nuisance, slopes[:, free:]) / problem.unit[free:]
    by_fraction, by_size = np.split(by_unknown, 2, axis=1)
    by_metre = by_fraction / target.model.network.length_m[problem.pipes]
    by_orifice = np.stack([by_metre, by_size], axis=2)
    return TraceFit(
        *problem.unpack(found.x), residual_m, nuisance, by_orifice, problem.least_variance
    )


def without(basis: Floats, series: Floats) -> Floats:
    """Return the part of a series, or of each column, that an orthonormal basis cannot explain."""
    rest: Floats = series - basis @ (basis.T @ series)
    return rest


def _closed(orifices: Sequence[Orifice]) -> list[Orifice]:
    """Return the orifices shut. They still cut their pipes, so the solver errs alike."""
    return [Orifice(orifice.place, 0.0) for orifice in orifices]


def leak_signal_m(model: ValveTestModel, orifices: Sequence[Orifice]) -> Floats:
    """Return what orifices add to the sensors' heads, by the nonlinear model."""
    return model.heads_m(orifices, _ECHO_SUBSTEPS) - model.heads_m(
        _closed(orifices), _ECHO_SUBSTEPS
    )


def _unsteady_friction_m(model: ValveTestModel, orifices: Sequence[Orifice]) -> Floats:
    """Return the shape of unsteady friction, which the nonlinear model lacks. Its amount is fitted.

    A sharp front meets only a thin layer at the wall, so the laminar law serves for any flow.
    """
    return (
        model.linear_heads_m("laminar", orifices) - model.linear_heads_m("none", orifices)
    ).ravel()


class _Point(NamedTuple):
    """The model at one value of the unknowns. Sensor offsets and damping are fitted linearly."""

    residual_m: Floats
    linear: Floats  # orthonormal: what those two could explain
    damping_m: Floats
    damping_share: float


class _Problem:
    """Least squares in scaled unknowns: the free tuning, and the orifices' places and sizes."""

    def __init__(self, target: Target, orifices: Sequence[Orifice], blur: float) -> None:
        model, network = target.model, target.model.network
        self.target, self.blur = target, blur
        self.pipes = np.array([orifice.place.pipe for orifice in orifices], np.int64)
        self.free = len(model.prior_sd) if target.reference_m is None else _COMMON_UNKNOWNS
        prior_sd, surge_m = model.prior_sd[: self.free], float(np.ptp(target.trace_m))
        self.least_variance = (_MODEL_ERROR * surge_m) ** 2

        # The units of the closure's start, duration and flow, of the friction, and of the speeds.
        tuning_unit = np.full(len(model.prior_sd), 4 / model.step_count)
        tuning_unit[:4] = model.step_s, min(model.step_s / model.closing_time_s, 0.5), 0.01, 0.1
        reach = (network.wave_speed_m_s * model.step_s / network.length_m)[self.pipes]
        orifice_unit = np.full(len(orifices), 0.01 * model.stopped_m3_s / np.sqrt(surge_m))
        self.unit = np.concatenate([tuning_unit[: self.free], reach, orifice_unit])

        margin = np.minimum(1.01 * reach, 0.4)  # the solver delays a wave in a shorter piece
        widest, shut = _PRIOR_REACH * prior_sd, np.zeros(len(orifices))
        self.low = np.concatenate([-widest, margin, shut]) / self.unit
        self.high = np.concatenate([widest, 1 - margin, shut + np.inf]) / self.unit

        error_m = np.sqrt(self.least_variance * (blur / BLUR_STEPS) ** 3)
        self.prior = np.eye(self.free, len(self.unit)) * self.unit * error_m / prior_sd[:, None]
        self._points: dict[bytes, _Point] = {}

    def pack(self, tuning: Floats | None, orifices: Sequence[Orifice]) -> Floats:
        own = np.zeros(self.free) if tuning is None else tuning[: self.free]
        fractions = [orifice.place.fraction for orifice in orifices]
        values = np.concatenate([own, fractions, [orifice.orifice_m2_5_s for orifice in orifices]])
        scaled: Floats = np.clip(values / self.unit, self.low + 1e-6, self.high - 1e-6)
        return scaled

    def unpack(self, scaled: Floats) -> tuple[Floats, tuple[Orifice, ...]]:
        own, rest = np.split(scaled * self.unit, [self.free])
        fractions, sizes = np.split(rest, 2)
        places = map(Place, self.pipes.tolist(), fractions.tolist())
        tuning = np.pad(own, (0, len(self.target.model.prior_sd) - self.free))
        return tuning, tuple(map(Orifice, places, sizes.tolist()))

    def point(self, scaled: Floats) -> _Point:
        if (key := scaled.tobytes()) not in self._points:
            left_m = self._smooth(self.target.trace_m - self._model_m(scaled))
            sensors = len(self.target.model.sensor_node)
            offsets = np.tile(np.eye(sensors), (len(left_m) // sensors, 1))
            damping_m = self._damping_m(scaled) if self.blur == BLUR_STEPS else 0 * left_m
            columns = np.column_stack([offsets, damping_m])
            share = float(np.linalg.lstsq(columns, left_m, rcond=1e-8)[0][-1])
            linear = orth(columns, rcond=1e-8)
            self._points[key] = _Point(without(linear, left_m), linear, damping_m, share)
        return self._points[key]

    def residuals(self, scaled: Floats) -> Floats:
        return np.append(self.point(scaled).residual_m, self.prior @ scaled)

    def jacobian(self, scaled: Floats) -> Floats:
        """Return the residuals' derivatives, by finite differences and without substeps."""
        model, point = self.target.model, self.point(scaled)
        tuning, orifices = self.unpack(scaled)
        tuned = model.tuned(tuning)
        here_m = tuned.heads_m(orifices)
        sound_m = tuned.heads_m(_closed(orifices)) if orifices else here_m
        steps = np.where(scaled + _DIFFERENCE_STEP < self.high, 1, -1) * _DIFFERENCE_STEP
        slopes = []
        for step, shifted in zip(steps, scaled + np.diag(steps), strict=True):
            retuning, moved = self.unpack(shifted)
            change_m = model.tuned(retuning).heads_m(moved) - here_m
            if _closed(moved) != _closed(orifices):  # moving a cut changes the solver's own error
                change_m -= tuned.heads_m(_closed(moved)) - sound_m
            change_m = self._smooth(change_m)
            if abs(point.damping_share) > _SLIGHT_DAMPING:
                change_m += point.damping_share * (self._damping_m(shifted) - point.damping_m)
            slopes.append(-without(point.linear, change_m) / step)
        return np.vstack([np.transpose(slopes), self.prior])

    def _model_m(self, scaled: Floats) -> Floats:
        (tuning, orifices), target = self.unpack(scaled), self.target
        tuned = target.model.tuned(tuning)
        if target.reference_m is None:
            surge_m = tuned.heads_m((), _SURGE_SUBSTEPS if self.blur == BLUR_STEPS else 1)
            return surge_m + leak_signal_m(tuned, orifices) if orifices else surge_m
        sound_m = target.model.heads_m(_closed(orifices), _ECHO_SUBSTEPS)
        return target.reference_m + tuned.heads_m(orifices, _ECHO_SUBSTEPS) - sound_m

    def _damping_m(self, scaled: Floats) -> Floats:
        tuning, orifices = self.unpack(scaled)
        return (
            _unsteady_friction_m(self.target.model.tuned(tuning), orifices) - self._in_reference_m
        )

    @cached_property
    def _in_reference_m(self) -> Floats | float:
        target = self.target
        return 0.0 if target.reference_m is None else _unsteady_friction_m(target.model, ())

    def _smooth(self, heads_m: Floats) -> Floats:
        return self.target.model.smooth(heads_m, self.blur).ravel()
