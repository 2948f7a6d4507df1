"""Calibrate friction, sensors and noise on leak-free time."""

from dataclasses import replace

import numpy as np

from leakflow.schemas.errors import BaselineError
from leakflow.schemas.site import Period
from leakflow.tasks.baseline.gas import calibrate_gas
from leakflow.tasks.baseline.noise import learn_head_noise, learn_meter_noise, posterior_weights
from leakflow.tasks.baseline.profile import describe_sensors
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.balance import imbalance_kg_s
from leakflow.tasks.model.dead_sensors import find_dead_spells, mask_spells
from leakflow.tasks.model.fitting import Fit, fit_events
from leakflow.tasks.model.gas import corrected_gas_blocks
from leakflow.tasks.model.line import learn_flow_pattern
from leakflow.tasks.model.parameters import Parameters, prior_sd
from leakflow.tasks.model.plant import Plant
from leakflow.tasks.model.problem import Calibration, build_problem
from leakflow.tasks.model.record import Record
from leakflow.tasks.model.steadied import steady_record

_FEWEST_BLOCKS = 20
_MOST_BLOCKS = 2016  # a week of five-minute blocks
_STRETCH_BLOCKS = 288
_LARGEST_DISAGREEMENT = 0.15
_SURPRISE_SD = 2.5
_SCATTER_LN_SD = 1.0
_SETTLED_MEMORIES = 3


def calibrate(record: Record, plant: Plant, period: Period, block_s: float) -> Calibration:
    """Return what the blocks inside a leak-free period say about the site."""
    start_s, end_s = period.start.timestamp(), period.end.timestamp()
    record = record[(record.middle_s >= start_s) & (record.middle_s < end_s)]
    _require_blocks(record, plant, period)
    spells = find_dead_spells(record, plant, describe_sensors(record, plant))
    record = mask_spells(record, plant, spells)
    _require_blocks(record, plant, period)
    profile = describe_sensors(record.metered(plant), plant)
    read, gas = _sample(record), None
    if plant.site.is_gas:
        gas = calibrate_gas(read, plant)
        profile = replace(profile, settling_s=_SETTLED_MEMORIES * gas.memory_s)
        record, _ = steady_record(record, plant, gas, profile)
        _require_blocks(record, plant, period)
    record = _sample(record.metered(plant))
    _require_balance(record, plant, profile.throughput_kg_s)

    priors = prior_sd(plant, profile)
    noise = learn_meter_noise(record, plant, profile)
    calibration = Calibration(
        start_s,
        end_s,
        block_s,
        len(record),
        profile,
        noise,
        priors,
        np.zeros(len(priors)),
        np.diag(priors**2),
    )
    for round_number in range(7):
        fit = fit_events(build_problem(plant, calibration, record), ())
        # Where the data refute a datasheet or a drawing, that prior gives way.
        widened = np.maximum(calibration.prior_sd, np.abs(fit.parameters) / _SURPRISE_SD)
        is_settled = bool((widened < 1.05 * calibration.prior_sd).all())
        calibration = replace(
            calibration, parameters=fit.parameters, covariance=fit.covariance, prior_sd=widened
        )
        if round_number == 1 and plant.can_locate:
            calibration = replace(calibration, noise=learn_head_noise(fit))
        elif round_number == 2 and plant.can_locate:
            calibration = replace(calibration, prior_sd=_with_pipe_scatter_learnt(fit))
        elif round_number > 1 and is_settled:
            break
    if gas:
        gas = replace(gas, baseline=corrected_gas_blocks(plant, read, calibration.parameters))
    return replace(calibration, flow_pattern=learn_flow_pattern(record, plant), gas=gas)


def _with_pipe_scatter_learnt(fit: Fit) -> Floats:
    """Return the priors with the pipes' differences scaled to what the sensors can see of them.

    Branches show how alike the pipes are. Pipes in series do not, and keep their prior.
    """
    sd, plant = fit.problem.calibration.prior_sd, fit.problem.plant
    is_own = np.zeros(len(sd))
    views = Parameters.of(is_own, plant)
    views.friction[:] = views.roughness[:] = 1
    information = np.linalg.inv(fit.covariance / np.outer(sd, sd))
    score = information @ (fit.parameters / sd)
    ln_scales = np.linspace(-2.5, 2.5, 21)
    deviance = (ln_scales / _SCATTER_LN_SD) ** 2
    for index, ln_scale in enumerate(ln_scales):
        trial = information + np.diag(np.expm1(-2 * ln_scale * is_own))
        deviance[index] += np.linalg.slogdet(trial)[1] + 2 * ln_scale * is_own.sum()
        deviance[index] -= score @ np.linalg.solve(trial, score)
    scaled: Floats = sd * np.exp(posterior_weights(deviance) @ ln_scales * is_own)
    return scaled


def _sample(record: Record) -> Record:
    """Return evenly spaced stretches of a long baseline."""
    stretches = np.arange(len(record)) // _STRETCH_BLOCKS
    chosen = np.linspace(0, stretches[-1], _MOST_BLOCKS // _STRETCH_BLOCKS).round()
    return record[np.isin(stretches, chosen)]


def _require_blocks(record: Record, plant: Plant, period: Period) -> None:
    if (found := len(record.metered(plant))) < _FEWEST_BLOCKS:
        worst = plant.sensor_names[
            int(np.isnan(record.value[:, plant.meters]).sum(axis=0).argmax())
        ]
        raise BaselineError(
            f"baseline: from {period.start:%Y-%m-%d %H:%M} to {period.end:%Y-%m-%d %H:%M} UTC "
            f"only {found} blocks hold good readings of every flow meter ('{worst}' has the "
            f"fewest), and {_FEWEST_BLOCKS} are needed; lengthen or move the baseline"
        )


def _require_balance(record: Record, plant: Plant, throughput_kg_s: float) -> None:
    share = float(np.mean(imbalance_kg_s(record, plant))) / throughput_kg_s
    if abs(share) > _LARGEST_DISAGREEMENT:
        raise BaselineError(
            f"sensors: during the baseline the meters show {abs(share):.0%} more going "
            f"{'in than out' if share > 0 else 'out than in'}; check that every inlet and outlet "
            "is metered once, and each meter's 'unit' and 'measures'"
        )
