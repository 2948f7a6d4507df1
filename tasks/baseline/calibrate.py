"""Calibrate friction, the sensors' errors and their noise on leak-free time.

1. Screen the readings, and describe each sensor (`profile`).
2. Learn the pattern of the unmeasured flows (`forecast`).
   Audit the balance (`inference.audit`). If the site declares no baseline, a loss that the meters'
   accuracy does not explain is a leak, and is part of the model from here on.
3. Learn the meters' noise from the mass balance (`noise`).
4. Fit the friction and the sensors' errors, and learn the heads' noise (`parameter_fit`).
5. If the pipes' contents are modelled, calibrate them (`contents`) and repeat from step 3.
"""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from leakflow.schemas.errors import BaselineError
from leakflow.schemas.notes import Note, note
from leakflow.schemas.site import FirstDay, Period
from leakflow.tasks.baseline.contents import refined_contents
from leakflow.tasks.baseline.forecast import learn_forecast
from leakflow.tasks.baseline.noise import (
    assumed_noise,
    learn_meter_noise,
)
from leakflow.tasks.baseline.parameter_fit import fit_parameters
from leakflow.tasks.baseline.profile import describe_sensors
from leakflow.tasks.inference.audit import (
    Audit,
    audit_balance,
    audit_note,
    leak_probability,
    leak_size_kg_s,
)
from leakflow.tasks.inference.balance import imbalance_kg_s
from leakflow.tasks.inference.baseline_step import GROUPS, find_step
from leakflow.tasks.inference.flow_pattern import learn_flow_pattern
from leakflow.tasks.inference.problem import Calibration
from leakflow.tasks.model.contents.compensation import compensate, followable, physics_of
from leakflow.tasks.model.contents.passage import Passage
from leakflow.tasks.model.events import Change, Event
from leakflow.tasks.model.forecast import with_forecast
from leakflow.tasks.model.noise import Profile
from leakflow.tasks.model.parameters import prior_parameters
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.priors import MISSED_LEAK_COST
from leakflow.tasks.model.series import BlockSeries, RawSeries
from leakflow.tasks.screening.dead import is_impossible, why_totaliser
from leakflow.tasks.screening.probes import is_implausible
from leakflow.tasks.screening.screen import find_fault_intervals, is_bound, screened

# These values are engineering judgement.
_FEWEST_BLOCKS = 20  # fewer blocks give the noise to worse than a sixth of its size
# A longer baseline is sampled in whole days, to bound the cost.
_MOST_BLOCKS = 2016  # a week of five-minute blocks
_STRETCH_BLOCKS = 288  # a day of them
# Real meters on a test bench disagree by up to 6% (docs/figures.md). A disagreement of over twice
# that is a mistake in the site file.
_LARGEST_DISAGREEMENT = 0.15
# Old mains can lose a third of their supply. The commonest wrong units feign more than this.
_LARGEST_OLD_LEAK = 0.5
_CONTENTS_ROUNDS = 2  # how often the contents are refined before the final fit
_SETTLED_MEMORIES = 3  # a disturbance has then decayed to 5%


def audit_baseline(raw: RawSeries, model: PipelineModel, period: Period) -> Audit:
    """Return the audit that `calibrate` would make of a period, without the calibration."""
    model = replace(model, timeline=model.timeline.until(period.end.timestamp()))
    read, profile = _screened(raw, model, period)
    return _audit(read, model, profile)


def is_old_leak(audit: Audit, model: PipelineModel, period: Period) -> bool:
    """Return whether an audit's loss is taken for a leak that is older than the archive.

    Among unmetered customers it is not, because their draw is known only from the bills.
    """
    is_loss = audit.loss_kg_s > audit.allowed_kg_s
    return is_loss and isinstance(period, FirstDay) and model.boundary.is_fully_measured


def disagreement_notes(audit: Audit, model: PipelineModel, period: Period) -> list[Note]:
    """Return a warning if the meters disagree by more than their accuracy explains."""
    if not audit.disagrees:
        return []
    if is_old_leak(audit, model, period):
        code = "first_day_loses" if audit.leak_probability is None else "loss_stops_at_rest"
    elif model.boundary.is_fully_measured:
        code = "baseline_loses" if audit.loss_kg_s > 0 else "baseline_gains"
    else:
        code = "more_than_billed" if audit.loss_kg_s > 0 else "less_than_billed"
    where = [note("in_section", section=model.section)] if model.section else []
    return [*where, audit_note(audit, code)]


def _audit(read: BlockSeries, model: PipelineModel, profile: Profile) -> Audit:
    if contents := physics_of(model).first_guess(read, profile):
        compensated = compensate(Passage(read, model, profile, contents))[0]
        read = compensated if len(compensated.metered(model)) else read
    return audit_balance(read.metered(model), model, profile)


def _screened(raw: RawSeries, model: PipelineModel, period: Period) -> tuple[BlockSeries, Profile]:
    """Return the period's good readings, and what each sensor usually reads in them."""
    raw = raw.during(period.start.timestamp(), period.end.timestamp())
    if cure := why_totaliser(raw, model):
        raise BaselineError(f"sensors: {cure}")
    raw = raw.without(is_impossible(raw, model) | is_implausible(raw.value, model), model)
    _require_blocks(raw, model, period)
    rough = describe_sensors(raw, model)
    raw = screened(raw, model, rough, find_fault_intervals(raw, model, rough))
    raw = raw.without(is_bound(raw.doubt, model, rough), model)
    _require_blocks(raw, model, period)
    return _sample(raw.plain()), describe_sensors(raw.metered(model), model)


def calibrate(raw: RawSeries, model: PipelineModel, period: Period, block_s: float) -> Calibration:
    """Return what the blocks inside a baseline say about the site."""
    period = _before_any_step(raw, model, period, block_s)
    start_s, end_s = period.start.timestamp(), period.end.timestamp()
    model = replace(model, timeline=model.timeline.until(end_s))
    read, profile = _screened(raw, model, period)
    audit = _audit(read, model, profile)
    if is_old_leak(audit, model, period):
        size_kg_s = leak_size_kg_s(audit, read.metered(model), model, profile)
        first_s = float(raw.during(start_s, end_s).start_s[0])
        leak = Event((Change(first_s, first_s, 0.0, size_kg_s, audit.sd_kg_s, is_old=True),))
        leaking = replace(profile, old_leak_kg_s=size_kg_s)
        calibration, series = _calibrated(read, model, period, block_s, leaking, leak)
        probability = leak_probability(audit, series, model, leaking, calibration.noise)
        audit = replace(audit, leak_probability=probability)
        # The loss is put down to a meter only if the line has stood at rest under pressure, and
        # if a leak is so unlikely that even its higher cost does not make it the safer choice.
        is_held = model.is_resting(series.value) & np.isfinite(series.packing_kg_s)
        if is_held.sum() < _FEWEST_BLOCKS or probability > 1 / MISSED_LEAK_COST:
            return replace(calibration, audit=audit)
    return replace(_calibrated(read, model, period, block_s, profile, None)[0], audit=audit)


def _before_any_step(
    raw: RawSeries, model: PipelineModel, period: Period, block_s: float
) -> Period:
    """Return a first day cut short before any step in its balance, which detection then finds."""
    if not isinstance(period, FirstDay):
        return period
    raw = raw.during(period.start.timestamp(), period.end.timestamp())
    if not (step := find_step(raw, model)):
        return period
    # The step is dated only to within one group of blocks, so the baseline ends a group earlier.
    end_s = step[0] - float(raw.duration_s.sum()) / GROUPS - block_s
    if len(raw.during(-np.inf, end_s).metered(model)) < _FEWEST_BLOCKS:
        return period
    return FirstDay(start=period.start, end=datetime.fromtimestamp(end_s, UTC))


def _calibrated(
    read: BlockSeries,
    model: PipelineModel,
    period: Period,
    block_s: float,
    profile: Profile,
    old_leak: Event | None,
) -> tuple[Calibration, BlockSeries]:
    """Return the calibration from screened blocks, and the compensated blocks that it fits."""
    start_s, end_s = period.start.timestamp(), period.end.timestamp()
    forecast, physics = learn_forecast(read.metered(model), model), physics_of(model)
    read = with_forecast(read, model, forecast)
    priors, contents = prior_parameters(model, profile), physics.first_guess(read, profile)
    if contents and contents.memory_s:
        profile = replace(profile, settling_s=_SETTLED_MEMORIES * contents.memory_s)
    noise, covariance = assumed_noise(model, profile), np.diag(priors.prior_sd**2)
    calibration = Calibration(
        start_s, end_s, block_s, 0, profile, noise, priors, covariance, forecast=forecast
    )
    calibration = replace(calibration, old_leak=old_leak)
    for will_refine in [*[True] * (_CONTENTS_ROUNDS if contents else 0), False]:
        series = read
        if contents:
            # The packing's error is an outcome of the refinement, so it does not weigh on that fit.
            trusted = replace(contents, packing_error=0.0) if will_refine else contents
            series = compensate(Passage(read, model, profile, trusted, calibration.events))[0]
            _require_blocks(series, model, period)
        series = series.metered(model)
        _require_balance(series, model, profile)
        noise = learn_meter_noise(series, model, profile)
        parameters = priors.at(calibration.parameters.value)
        calibration = replace(calibration, block_count=len(series), noise=noise)
        calibration = fit_parameters(
            replace(calibration, parameters=parameters), series, model, is_rough=will_refine
        )
        if contents and will_refine:
            line = replace(trusted, line=calibration.parameters)
            passage = Passage(read, model, profile, line, calibration.events)
            contents = refined_contents(followable(passage), calibration)
    if contents:
        contents = physics.with_reference(contents, read, calibration.parameters)
    flow_pattern = learn_flow_pattern(series, model)
    return replace(calibration, flow_pattern=flow_pattern, contents=contents), series


def _sample(series: BlockSeries) -> BlockSeries:
    """Return evenly spaced stretches of a long baseline."""
    stretches = np.arange(len(series)) // _STRETCH_BLOCKS
    chosen = np.linspace(0, stretches[-1], _MOST_BLOCKS // _STRETCH_BLOCKS).round()
    return series[np.isin(stretches, chosen)]


def _require_blocks(series: BlockSeries, model: PipelineModel, period: Period) -> None:
    if (found := len(series.metered(model))) < _FEWEST_BLOCKS:
        holes = np.isnan(series.value[:, model.meters]).sum(axis=0)
        worst = model.sensors.name[model.sensors.source[model.meters[holes.argmax()]]]
        raise BaselineError(
            f"baseline: from {period.start:%Y-%m-%d %H:%M} to {period.end:%Y-%m-%d %H:%M} UTC "
            f"only {found} blocks hold good readings of every flow meter ('{worst}' has the "
            f"fewest), and {_FEWEST_BLOCKS} are needed; lengthen or move the baseline"
        )


def _require_balance(series: BlockSeries, model: PipelineModel, profile: Profile) -> None:
    share = float(np.mean(imbalance_kg_s(series, model))) / profile.throughput_kg_s
    if abs(share) > (_LARGEST_OLD_LEAK if profile.old_leak_kg_s else _LARGEST_DISAGREEMENT):
        raise BaselineError(
            f"sensors: during the baseline the meters show {abs(share):.0%} more going "
            f"{'in than out' if share > 0 else 'out than in'}; check that every inlet and outlet "
            "is metered once, and each meter's 'unit' and 'measures'"
        )
