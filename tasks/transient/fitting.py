"""Fit the nonlinear model to a trace: the closure, the wave speeds, and any leaks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import orth
from scipy.optimize import least_squares

from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.transient.bench import BLUR_STEPS, Bench, Hole

_VALVE_UNKNOWNS = 3
_MODEL_ERROR = 3e-4  # of the surge: the least misfit that is believed
_CORRELATED_SAMPLES = (8, 32)
_DIFFERENCE_STEP = 0.05  # of a unit; units are about a step's worth of time


@dataclass(frozen=True)
class Target:
    """A trace to explain. With a reference, only their difference has to be explained."""

    bench: Bench
    trace_m: Floats
    reference_m: Floats | None = None  # the bench is then already tuned to it
    damping_m: Floats | None = None  # the shape of unsteady friction, in unknown amount


@dataclass(frozen=True)
class TraceFit:
    """One explanation of a target. Series are smoothed and flattened."""

    tuning: Floats
    holes: tuple[Hole, ...]
    residual_m: Floats
    nuisance: Floats  # orthonormal: what offsets, damping and retuning could explain
    by_hole: Floats  # [sample, hole, (per metre, per unit orifice)], less the nuisance
    least_variance: float

    @property
    def misfit(self) -> float:
        """The sum of squared residuals."""
        return float(self.residual_m @ self.residual_m)

    @property
    def variance(self) -> float:
        """See `slow_variance`."""
        return max(slow_variance(self.residual_m), self.least_variance)


def slow_variance(residual_m: Floats) -> float:
    """Return the variance of white noise that would blur an echo as much as this residual does."""
    return max(
        size
        * float(
            np.mean(
                residual_m[: len(residual_m) // size * size].reshape(-1, size).mean(axis=1) ** 2
            )
        )
        for size in _CORRELATED_SAMPLES
        if size <= len(residual_m)
    )


def calibrate_bench(bench: Bench, trace_m: Floats) -> Target:
    """Return the trace as a target, with the bench tuned to it as if it had no leak.

    It is fitted blurred first, since fronts that miss each other give no gradient.
    """
    target, tuning, blur = Target(bench, trace_m), None, bench.step_count / 30
    while blur > 1.5 * BLUR_STEPS:
        tuning = fit_trace(target, tuning, (), blur, evaluations=6).tuning
        blur /= 2.5
    tuned = bench if tuning is None else bench.tuned(tuning)
    damping_m = tuned.linear_heads_m("laminar") - tuned.linear_heads_m("steady")
    target = replace(target, damping_m=damping_m.ravel())
    return replace(target, bench=bench.tuned(fit_trace(target, tuning, ()).tuning))


def fit_trace(
    target: Target,
    tuning: Floats | None,
    holes: Sequence[Hole],
    blur: float = BLUR_STEPS,
    evaluations: int = 12,
) -> TraceFit:
    """Refine the tuning and the holes, each on its pipe, by least squares."""
    bench, network = target.bench, target.bench.network
    prior_sd, pipes = bench.prior_sd, np.array([hole.place.pipe for hole in holes], np.int64)
    free = len(prior_sd) if target.reference_m is None else _VALVE_UNKNOWNS
    surge_m, span_s = float(np.ptp(target.trace_m)), bench.step_count * bench.step_s
    reach = network.wave_speed_m_s[pipes] * bench.step_s / network.length_m[pipes]
    usual_orifice = 0.01 * abs(bench.flow_before_m3_s - bench.flow_after_m3_s) / np.sqrt(surge_m)
    timing = [bench.step_s, min(bench.step_s / bench.closing_time_s, 0.5), 0.01, 0.1]
    tuning_unit = np.array([*timing, *[4 * bench.step_s / span_s] * (len(prior_sd) - 4)])[:free]
    unit = np.concatenate([tuning_unit, reach, np.full(len(holes), usual_orifice)])
    margin = np.minimum(1.01 * reach, 0.4)  # the solver delays a wave in a shorter piece
    low = np.concatenate([-6 * prior_sd[:free], margin, np.zeros(len(holes))]) / unit
    high = np.concatenate([6 * prior_sd[:free], 1 - margin, np.full(len(holes), np.inf)]) / unit

    def unpack(scaled: Floats) -> tuple[Floats, tuple[Hole, ...]]:
        own, fractions, orifices = np.split(scaled * unit, [free, free + len(holes)])
        places = map(Place, pipes.tolist(), fractions.tolist())
        return np.pad(own, (0, len(prior_sd) - free)), tuple(map(Hole, places, orifices.tolist()))

    offsets = np.tile(np.eye(len(bench.sensor_node)), (len(bench.smooth(target.trace_m, blur)), 1))
    known = orth(
        offsets if target.damping_m is None else np.column_stack([offsets, target.damping_m])
    )
    sound_m: dict[tuple[Place, ...], Floats] = {}

    def residual_m(scaled: Floats) -> Floats:
        own, trial = unpack(scaled)
        left_m = target.trace_m - bench.tuned(own).heads_m(trial)
        if target.reference_m is not None:
            # On the same cut network, so that the solver's own errors cancel too.
            if (places := tuple(hole.place for hole in trial)) not in sound_m:
                sound_m[places] = bench.heads_m([Hole(place, 0.0) for place in places])
            left_m -= target.reference_m - sound_m[places]
        smoothed_m = bench.smooth(left_m, blur).ravel()
        left: Floats = smoothed_m - known @ (known.T @ smoothed_m)
        return left

    first = np.concatenate(
        [
            np.zeros(free) if tuning is None else tuning[:free],
            [h.place.fraction for h in holes],
            [h.orifice_m2_5_s for h in holes],
        ]
    )
    first = np.clip(first / unit, low + 1e-6, high - 1e-6)
    least_variance = (_MODEL_ERROR * surge_m) ** 2
    prior = (
        np.eye(free, len(unit))
        * unit
        * np.sqrt(least_variance * (blur / BLUR_STEPS) ** 3)
        / prior_sd[:free, None]
    )

    def jacobian(scaled: Floats) -> Floats:
        here = residual_m(scaled)
        steps = np.diag(np.where(scaled + _DIFFERENCE_STEP < high, 1, -1) * _DIFFERENCE_STEP)
        return np.vstack(
            [np.transpose([(residual_m(scaled + s) - here) / s.sum() for s in steps]), prior]
        )

    found = least_squares(
        lambda scaled: np.append(residual_m(scaled), prior @ scaled),
        first,
        jacobian,
        bounds=(low, high),
        x_scale="jac",
        ftol=2e-3,
        gtol=None,
        max_nfev=evaluations,
    )
    slopes = found.jac[:-free] / unit
    nuisance = orth(np.hstack([known, found.jac[:-free, :free]]), rcond=1e-5)
    by_hole = -(slopes[:, free:] - nuisance @ (nuisance.T @ slopes[:, free:]))
    by_hole = by_hole.reshape(len(slopes), 2, -1).transpose(0, 2, 1)
    by_hole[:, :, 0] /= network.length_m[pipes]
    return TraceFit(*unpack(found.x), found.fun[:-free], nuisance, by_hole, least_variance)
