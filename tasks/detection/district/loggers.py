"""Follow a district's losses by its pressure loggers: find new ones, and revise the recent ones."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from leakflow.schemas.units import DAY_S
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.inference.district.explanations import (
    Explanation,
    explanations,
    placed,
    refined_onset_s,
)
from leakflow.tasks.inference.district.residuals import Residuals, unit_draws
from leakflow.tasks.inference.district.state import (
    PERIOD_EDGES,
    PERIODS,
    Day,
    LoggerNoise,
    Loss,
    Shift,
)
from leakflow.tasks.model.conventions import OUTLIER_SD
from leakflow.tasks.model.district.demand import known_mean, known_median
from leakflow.tasks.model.district.network import DistrictNetwork

# All of these were chosen on simulated street grids and on the replica of L-Town.
WINDOW_DAYS = 28
FEWEST_WINDOW_DAYS = 5
_SCATTER_MEMORY_DAYS = 14.0
_FIRST_SCALES = (1.0, 0.3, 0.3, 0.05, 0.05)  # of `Residuals.noise_components`
_LEAST_SCALES = (0.7, 0.01, 0.01, 0.005, 0.002)
_MOST_NEW_EVENTS = 3  # in a day, which bounds a night's work
# An event's cause is judged again this many days after it was found. After the last of these, a
# loss that still changes is placed again once a week.
_REVISED_AFTER_DAYS = (0, 1, 2, 4, 7, 11)
_MOST_MOVED_DAYS = 7  # by which one revision may bring an onset forward


def day_of_loggers(
    model: DistrictNetwork,
    day: Day,
    states: Floats,
    losses: Sequence[Loss],
    noise: LoggerNoise | None,
) -> tuple[Day, LoggerNoise]:
    """Return a day with its states [step, column] condensed to periods, and the updated scatter.

    Head loss is not linear, so the mean reading of a period is not the reading at its mean state.
    The output that is kept is the model's at the mean state, plus the mean residual.
    """
    count = model.output_count
    noise = noise or LoggerNoise(
        np.zeros((PERIODS, count, count)), np.zeros((PERIODS, count)), np.array(_FIRST_SCALES)
    )
    running = [loss for loss in losses if loss.is_open]
    draws_kg_s = np.array([loss.rate_kg_s for loss in running]) @ unit_draws(model, running)
    residual = model.measured(states) - model.predict(states, draws_kg_s)
    states = np.where(np.isnan(residual).all(axis=1, keepdims=True), np.nan, states)
    edges = np.round(np.multiply(PERIOD_EDGES[1:-1], len(states))).astype(np.int64)
    fading = math.exp(-1 / _SCATTER_MEMORY_DAYS)
    scatter, weight, means = fading * noise.scatter, fading * noise.weight, []
    for period, own in enumerate(np.split(residual, edges)):
        departure = own - known_median(own)
        limit = OUTLIER_SD * 1.5 * known_mean(np.abs(departure))
        own = own - departure + departure.clip(-limit, limit)
        # A logger may read less often than the meters, but it must cover most of the period.
        thirds = [np.isfinite(third).any(axis=0) for third in np.array_split(own, 3)]
        means.append(np.where(np.all(thirds, axis=0), known_mean(own), np.nan))
        steps = _steps_between_readings(own)
        scatter[period] += 0.5 * np.nan_to_num(steps).T @ np.nan_to_num(steps)
        weight[period] += np.isfinite(steps).sum(axis=0) * np.isfinite(own).mean(axis=0)
    mean_states = np.array([known_mean(own) for own in np.split(states, edges)])
    outputs = model.predict(mean_states, draws_kg_s) + means
    return replace(day, states=mean_states, outputs=outputs), LoggerNoise(
        scatter, weight, noise.scales
    )


def _steps_between_readings(values: Floats) -> Floats:
    """Return each known value [step, output] less the known one before it."""
    rows: Ints = np.where(np.isfinite(values), np.arange(len(values))[:, None], 0)
    before = np.take_along_axis(values, np.maximum.accumulate(rows, axis=0), axis=0)
    return np.asarray(values[1:] - before[:-1])


def learnt_noise(residuals: Residuals, rounds: int = 1) -> LoggerNoise:
    """Return the noise with each component's scale moved towards what the window shows."""
    for _ in range(rounds):
        window = residuals.window()
        ratios = np.array([window.noise_ratio(*one) for one in residuals.noise_components])
        scales = np.maximum(residuals.noise.scales * ratios.clip(0.5, 1.5), _LEAST_SCALES)
        residuals = replace(residuals, noise=replace(residuals.noise, scales=scales))
    return residuals.noise


def followed(residuals: Residuals, watched_from_s: float, least_ln_odds: float) -> Residuals:
    """Return the residuals with today's new events, and with the recent ones revised."""
    now_s = residuals.days[-1].end_s
    for loss in residuals.losses:  # those that the inflow has just shown
        if loss.fit is None and loss.end_s > now_s - DAY_S:
            residuals = _placed_again(residuals, loss)
    # Yesterday's events rested on few readings. They are mended before any other is added.
    settled = [event for event in residuals.events if event.found_s < now_s - 1.5 * DAY_S]
    for event in residuals.events:
        if event.found_s >= now_s - 1.5 * DAY_S:
            residuals = _revised(residuals, event, watched_from_s)
    for _ in range(_MOST_NEW_EVENTS):
        found = explanations(residuals, residuals.window(), watched_from_s, now_s)
        if not found or found[0].ln_odds < least_ln_odds:
            break
        residuals = residuals.changed(found[0].event, found[0].replaces)
        # The first fit of a large leak rests on derivatives that were taken without it.
        residuals = (
            _revised(residuals, found[0].event, watched_from_s)
            if _is_new_leak(found[0])
            else residuals
        )
    for event in settled:
        residuals = _revised(residuals, event, watched_from_s)
    return residuals


def _revised(residuals: Residuals, event: Loss | Shift, watched_from_s: float) -> Residuals:
    """Return the residuals with one event judged again, if that is due."""
    now_s = residuals.days[-1].end_s
    days = int((now_s - event.found_s) / DAY_S + 0.1)
    if not any(event is one for one in residuals.events):
        return residuals
    if isinstance(event, Shift):
        if event.kind == "declared" or days not in _REVISED_AFTER_DAYS[1:]:
            return residuals
    elif not event.is_open:
        return (
            _end_revised(residuals, event) if 1 <= (now_s - event.end_s) / DAY_S < 2 else residuals
        )
    elif event.found_by == "burst" or days not in _REVISED_AFTER_DAYS:
        is_due = days in _REVISED_AFTER_DAYS or days % 7 == 0
        return _placed_again(residuals, event) if is_due else residuals
    from_s = max(watched_from_s, event.onset_s - _MOST_MOVED_DAYS * DAY_S)
    to_s = event.found_s - 1
    if not (isinstance(event, Loss) and event.is_gradual):
        to_s = min(to_s, event.onset_s + DAY_S)
    found = explanations(residuals, residuals.window(event), from_s, to_s)
    found = [one for one in found if one.replaces is not event]
    if isinstance(event, Loss) and event.alarmed_s is not None:
        # A leak that has been reported stays a leak. Only its course and its place are revised.
        found = [one for one in found if _is_new_leak(one)]
        if not found or found[0].ln_odds < 0:
            return _placed_again(residuals, event)
    elif not found or found[0].ln_odds < 0:
        return residuals.changed(None, event)
    best = found[0]
    if best.replaces is None:
        best = best._replace(event=replace(best.event, found_s=event.found_s))
    if isinstance(event, Loss) and isinstance(best.event, Loss) and best.replaces is None:
        best = best._replace(event=replace(best.event, alarmed_s=event.alarmed_s))
    return residuals.changed(best.event, event, best.replaces)


def _is_new_leak(found: Explanation) -> bool:
    return isinstance(found.event, Loss) and found.event.rate_kg_s > 0 and not found.replaces


def _end_revised(residuals: Residuals, loss: Loss) -> Residuals:
    """Return the residuals with a repair dated again, now that a whole day has followed it."""
    if loss.found_by == "burst":
        return residuals
    running = replace(loss, end_s=math.inf)
    trial = residuals.changed(running, loss)
    from_s = max(loss.onset_s + 1, residuals.days[1].start_s)
    end_s = refined_onset_s(trial, trial.window(), loss.end_s, trial.effect(running), from_s)
    return residuals.changed(replace(loss, end_s=end_s), loss)


def _placed_again(residuals: Residuals, loss: Loss) -> Residuals:
    """Return the residuals with a loss placed by its present course, if that shows more."""
    course = residuals.course(loss)
    change_kg_s = float(np.ptp(course, axis=0).max())
    if change_kg_s < 0.1 * abs(loss.rate_kg_s) or not loss.rate_kg_s:
        return residuals
    evidence = residuals.window(loss).evidence(course / math.copysign(change_kg_s, loss.rate_kg_s))
    _, found = placed(residuals, evidence, loss, math.copysign(change_kg_s, loss.rate_kg_s))
    if loss.fit and found.fit and found.fit.strength < loss.fit.strength:
        return residuals
    return residuals.changed(replace(found, rates_kg_s=loss.rates_kg_s), loss)


def is_demand(residuals: Residuals, rise: Loss) -> bool:
    """Return whether the pressures show that a rise of the inflow is spread over the customers."""
    evidence = residuals.window().evidence(residuals.step(rise.onset_s))
    as_leak, _ = placed(residuals, evidence, rise, rise.rate_kg_s)
    shift = Shift("demand", rise.onset_s, rise.found_s, rise.section)
    return as_leak < evidence.allowing(residuals.shift_vectors(shift)).constant - math.log(20)


def detectable_kg_s(residuals: Residuals, least_ln_odds: float, days: int) -> float:
    """Return the leak that would be found within some days on nine pipes in ten."""
    course = residuals.step(residuals.days[-1].end_s - days * DAY_S)[:, -1]
    evidence = residuals.window().rough_evidence(course[None])[0]
    _, sd_kg_s = evidence.along(residuals.signatures.mean(axis=0))
    # The priors of the time, the place and the size take about 10 from the logarithm of the odds.
    return float(np.quantile(sd_kg_s, 0.9) * (math.sqrt(2 * (least_ln_odds + 10)) + 1.645))
