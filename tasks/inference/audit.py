"""Audit a baseline's uncalibrated mass balance against the stated accuracy of the meters.

With q the mean of each flow while the line runs, the loss L and its standard error s are

    L = inflow - outflow - packing
    s^2 = sum of (accuracy * q)^2 + sum of (zero error)^2 + (error of the packing)^2 + scatter

The meters disagree if |L| > 3 s. Two models of the imbalance y can then be compared by their
marginal likelihoods. Both include the errors that `accuracy` allows, and noise and drift.

    a leak           y = a sqrt(pressure)
    a faulty meter   y = g * flow + z

The coefficients have normal priors that are as wide as the loss. A line at rest under pressure
separates the models best, because a leak goes on while a meter's gain has no effect.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from leakflow.schemas.notes import Note, note
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.balance import (
    balance_residuals,
    closed_flows,
    imbalance_kg_s,
    pressure_roots,
)
from leakflow.tasks.model.conventions import CLEAR_SD
from leakflow.tasks.model.noise import Noise, Profile
from leakflow.tasks.model.parameters import ZERO_PER_ACCURACY
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries

# Engineering judgement: an eighth of a day averages out the noise, and still shows a daily cycle.
_PARTS = 8
_SUREST = 0.99  # neither model is exact, so a note claims no higher probability than this


@dataclass(frozen=True)
class Audit:
    """The uncalibrated balance of one baseline, while the line ran."""

    loss_kg_s: float
    sd_kg_s: float  # of the loss that sound meters would show
    highest_kg_s: float  # the loss in the part of the baseline that lost the most
    supplied_kg_s: float
    leak_probability: float | None = None  # against a faulty meter; only for an old leak

    @property
    def allowed_kg_s(self) -> float:
        """The largest loss or gain that sound meters explain."""
        return CLEAR_SD * self.sd_kg_s

    @property
    def disagrees(self) -> bool:
        """Whether the loss or gain is more than the meters' accuracy explains."""
        return abs(self.loss_kg_s) > self.allowed_kg_s


def audit_balance(series: BlockSeries, model: PipelineModel, profile: Profile) -> Audit:
    """Audit fully metered blocks, in which any unmetered customers draw what they are billed."""
    series, meters = _running(series, model), model.meters
    lost_kg_s, flows_kg_s = imbalance_kg_s(series, model), series.value[:, meters]
    parts = np.array([part.mean() for part in np.array_split(lost_kg_s, min(_PARTS, len(series)))])
    errors_kg_s = _sound_errors(series, model, profile).mean(axis=0)
    sd_kg_s = np.sqrt(errors_kg_s @ errors_kg_s + parts.var() / len(parts))
    return Audit(
        loss_kg_s=float(lost_kg_s.mean()),
        sd_kg_s=float(sd_kg_s),
        highest_kg_s=float(parts.max()),
        supplied_kg_s=max(
            float((flows_kg_s * model.boundary.inward).clip(0).sum(axis=1).mean()),
            model.slowest_kg_s,
        ),
    )


def leak_size_kg_s(
    audit: Audit, series: BlockSeries, model: PipelineModel, profile: Profile
) -> float:
    """Return the flow, at the usual pressure, of a leak that would explain the audit's loss."""
    roots = pressure_roots(_running(series, model), model, profile)
    return audit.loss_kg_s / (float(roots.mean()) if roots.any() else 1.0)


def leak_probability(
    audit: Audit, series: BlockSeries, model: PipelineModel, profile: Profile, noise: Noise
) -> float:
    """Return the probability of a leak against a faulty meter, from even odds."""
    residuals = balance_residuals(series, model, replace(profile, old_leak_kg_s=0.0), noise)
    # The readings of the meters add up to the imbalance itself, so they cannot be regressors.
    closed = series.value.copy()
    closed[:, model.meters] = closed_flows(series, model, noise)
    series = replace(series, value=closed)
    residuals = residuals.with_states(_sound_errors(series, model, profile))
    roots = pressure_roots(series, model, profile)
    # The leak's own pressure lies between the gauges'. Without gauges it moves with the flows.
    departures = (roots - residuals.drive[:, None]) / 2 if roots.size else residuals.modulation
    flows = series.value[:, model.real_meters] / profile.level[model.real_meters]
    as_leak, as_meter = (
        residuals.with_states(audit.loss_kg_s * np.column_stack(columns)).deviance()
        for columns in (
            [residuals.drive, departures],
            [flows, np.full(len(series), ZERO_PER_ACCURACY)],
        )
    )
    return float(expit((as_meter - as_leak) / 2))


def audit_note(audit: Audit, code: str) -> Note:
    """Return a note with the audit's loss and what the meters explain, as shares of the supply."""
    share, allowed = (kg_s / audit.supplied_kg_s for kg_s in (audit.loss_kg_s, audit.allowed_kg_s))
    return note(code, share=abs(share), allowed=allowed)


def old_leak_notes(audit: Audit) -> list[Note]:
    """Return what to tell of an old leak, and whether a faulty meter is the likelier cause."""
    notes = [audit_note(audit, "older_than_archive")]
    if (probability := audit.leak_probability) is not None:
        code = "old_leak_likelier" if probability >= 0.5 else "meter_likelier"
        notes.append(note(code, probability=min(max(probability, 1 - probability), _SUREST)))
    return notes


def _running(series: BlockSeries, model: PipelineModel) -> BlockSeries:
    is_resting = model.is_resting(series.value)
    return series if is_resting.all() else series[~is_resting]


def _sound_errors(series: BlockSeries, model: PipelineModel, profile: Profile) -> Floats:
    """Return the imbalance [block, error] that one standard deviation of each error causes."""
    accuracy, metered = model.sensors.accuracy, model.real_meters
    metered = metered[~np.isin(metered, profile.new_sensors)]  # they carry no flow yet
    zeros_kg_s = ZERO_PER_ACCURACY * accuracy[metered] * profile.level[metered]
    return np.column_stack(
        [
            accuracy[model.meters] * series.value[:, model.meters],
            np.tile(zeros_kg_s, (len(series), 1)),
            model.fluid.priors.packing_sd * series.clear_packing_kg_s,
        ]
    )
