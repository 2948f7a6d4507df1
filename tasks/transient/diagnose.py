"""From a screened valve test to its leaks."""

from dataclasses import dataclass

import numpy as np

from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.transient.fitting import (
    Target,
    TraceFit,
    calibrate_model,
    fit_trace,
    leak_signal_m,
)
from leakflow.tasks.transient.model import ValveTestModel
from leakflow.tasks.transient.search import (
    LEAST_SHARE,
    WORTH_A_LEAK,
    best_addition,
    find_orifices,
    orifice_covariance,
)
from leakflow.tasks.transient.signatures import Signatures, leak_signatures

# These three are engineering judgement.
_EQUALLY_GOOD = 9.0  # a place within this chi-square of the best one, three sigma, is a rival
_SHARPEST_STEPS = 0.1  # however clean the trace, a front is timed no better than this
_POOR_FIT = 0.01  # a fit is poor if its RMS residual exceeds this share of the surge
# The standard deviations that hold 95% of a normal error: on both sides, and on one side.
_INTERVAL_SD, _FOUND_SD = 1.96, 1.645


@dataclass(frozen=True)
class EchoLeak:
    """A leak found by its echo. The 95% interval is in metres from its pipe's start."""

    place: Place
    low_m: float
    high_m: float
    rate_m3_s: float
    rivals: tuple[Place, ...]  # places on other pipes that fit about as well


@dataclass(frozen=True)
class ValveDiagnosis:
    """What one test showed. Signals are [time, sensor], smoothed."""

    model: ValveTestModel  # calibrated
    leaks: tuple[EchoLeak, ...]
    is_poor_fit: bool
    grid_pipe: Ints
    detectable_m3_s: Floats  # the smallest leak that would show, at even places along the pipes
    grid_length_m: Floats  # of pipe that each of those places stands for
    time_s: Floats
    measured_signal_m: Floats  # the trace less the leak-free one (Kim's eq. 18)
    fitted_signal_m: Floats


def diagnose_test(
    model: ValveTestModel, trace_m: Floats, reference_m: Floats | None, seed: int = 0
) -> ValveDiagnosis:
    """Find the leaks in heads [step, sensor], against a leak-free reference or else the model."""
    calibrated = calibrate_model(model, trace_m if reference_m is None else reference_m)
    target = Target(calibrated, trace_m, reference_m)
    signatures = leak_signatures(target.model)
    fit = find_orifices(target, signatures, fit_trace(target, None, ()), seed)
    tuned, network = target.model.tuned(fit.tuning), model.network

    fitted_m = tuned.smooth(leak_signal_m(tuned, fit.orifices))
    return ValveDiagnosis(
        model=tuned,
        leaks=_describe_leaks(tuned, fit, signatures),
        is_poor_fit=bool(fit.residual_m.std() > _POOR_FIT * np.ptp(trace_m)),
        grid_pipe=signatures.pipe,
        detectable_m3_s=_detectable_m3_s(tuned, fit, signatures),
        grid_length_m=(network.length_m / np.bincount(signatures.pipe))[signatures.pipe],
        time_s=model.laplace.step_s * np.arange(len(fitted_m), dtype=np.float64),
        measured_signal_m=fitted_m + fit.residual_m.reshape(fitted_m.shape),
        fitted_signal_m=fitted_m,
    )


def _describe_leaks(
    model: ValveTestModel, fit: TraceFit, signatures: Signatures
) -> tuple[EchoLeak, ...]:
    if not fit.orifices:
        return ()
    network, leaks = model.network, []
    rates_m3_s = model.steady(fit.orifices).leak_m3_s[0, network.node_count :].tolist()
    sd_m = np.sqrt(fit.variance * orifice_covariance(fit.by_orifice)[:, 0])
    for index, (place, _) in enumerate(fit.orifices):
        length_m = float(network.length_m[place.pipe])
        sharpest_m = _SHARPEST_STEPS * model.step_s * network.wave_speed_m_s[place.pipe]
        at_m, reach_m = (
            place.fraction * length_m,
            _INTERVAL_SD * float(np.hypot(sd_m[index], sharpest_m)),
        )
        low_m, high_m = max(at_m - reach_m, 0.0), min(at_m + reach_m, length_m)
        rivals = _rivals(model, fit, signatures, index)
        leaks.append(EchoLeak(place, low_m, high_m, rates_m3_s[index], rivals))
    return tuple(sorted(leaks, key=lambda leak: leak.place))


def _detectable_m3_s(model: ValveTestModel, fit: TraceFit, signatures: Signatures) -> Floats:
    """Return, by place, the leak that would be reported 19 times in 20."""
    strength = np.maximum(np.linalg.norm(signatures.without(fit.nuisance).columns, axis=0), 1e-30)
    sizes = (np.sqrt(WORTH_A_LEAK) + _FOUND_SD) * np.sqrt(fit.variance) / strength
    rates_m3_s = np.maximum(sizes * signatures.root_pressure, LEAST_SHARE * model.stopped_m3_s)
    return np.where(signatures.root_pressure > 0, rates_m3_s, np.inf)


def _rivals(
    model: ValveTestModel, fit: TraceFit, signatures: Signatures, index: int
) -> tuple[Place, ...]:
    """Return the best place on each other pipe where the leak would fit about as well."""
    place, (_, gain) = fit.orifices[index].place, best_addition(fit, signatures, leaving=index)
    enough = gain[signatures.pipe == place.pipe].max() - _EQUALLY_GOOD * fit.variance
    best = [
        int(np.argmax(gain * (signatures.pipe == pipe)))
        for pipe in range(model.network.pipe_count)
        if pipe != place.pipe
    ]
    return tuple(signatures.place(rival) for rival in best if gain[rival] >= max(enough, 1e-30))
