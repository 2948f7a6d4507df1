"""A leak as the mass balance shows it: its rate, lost mass, growth, and how well it is dated."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from leakflow.schemas.notes import Note, note
from leakflow.schemas.units import DAY_S, HOUR_S
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.alarm_rules import Balance, alarm_rules
from leakflow.tasks.inference.audit import old_leak_notes
from leakflow.tasks.inference.changes import gap_around, measure
from leakflow.tasks.inference.fitting import FitError
from leakflow.tasks.inference.problem import Problem
from leakflow.tasks.inference.residuals import ResidualSeries
from leakflow.tasks.inference.search import best_fit, sees_head_loss
from leakflow.tasks.inference.veto import PlainBalance, is_pegged
from leakflow.tasks.localization.wander import Wander, learn_wander
from leakflow.tasks.model.conventions import AVERAGED_BLOCKS, FEWEST_BLOCKS, FOUND_WITHIN_BLOCKS
from leakflow.tasks.model.events import Event, EventLog, balance_events, changes_of, is_head_shift
from leakflow.tasks.model.series import BlockSeries

# The accuracy that is asked of a published rate. A smaller difference is no disagreement between
# the fit and the balance, and no growth.
RATE_WITHIN = 0.05
_GROWTH_OVER_S = 7 * DAY_S  # a crew is planned by the week


@dataclass(frozen=True)
class Imbalance:
    """One leak of an event log, sized by the calibrated balance alone."""

    log: EventLog
    index: int
    wander: Wander
    balance: PlainBalance
    rate_kg_s: float
    lost_kg: float
    onset_sd_s: float
    notes: tuple[Note, ...] = ()
    why_unplaced: tuple[Note, ...] = ()
    is_lower_bound: bool = False

    @property
    def event(self) -> Event:
        return self.log[self.index]


def size_leaks(log: EventLog, wanted: Sequence[int], whole: Problem) -> Iterator[Imbalance]:
    """Yield the log's leaks that `wanted` lists by index."""
    model, calibration, series = whole.model, whole.calibration, whole.series
    # A prediction must not know what a dig found, or its miss would say nothing.
    log = tuple(replace(event, is_pinned=False) for event in log)
    # Without wander, a leak's size takes up all of the imbalance, and not only its first step.
    metered = Balance.of(series, model, calibration)
    residuals = replace(metered.watched(), wander=np.zeros(len(series)))
    changes = changes_of(balance_events(log, model))
    added_kg_s = measure(residuals, changes, alarm_rules(model, calibration))[1]
    balance = PlainBalance.of(whole, metered, dict(zip(changes, added_kg_s, strict=True)))
    problem = whole.outside(e for e in log if e.is_bounded).settled_after(changes_of(log))
    wander, fit = Wander(problem, problem), None
    with suppress(FitError):  # each leak's position depends on the others', so all are refreshed
        for index in wanted:
            if log[index].is_leak and sees_head_loss(problem, log[index].onset_s, log[index].end_s):
                log = (fit := best_fit(problem, log, index)).events
        wander = learn_wander(fit) if fit else wander

    for index in wanted:
        event = log[index]
        sd_s, timing_notes = _timing(event, log, residuals, problem)
        leak = Imbalance(log, index, wander, balance, 0.0, 0.0, sd_s, timing_notes)
        yield _bounded(leak, whole) if event.is_bounded else _measured(leak, series)


def _measured(leak: Imbalance, series: BlockSeries) -> Imbalance:
    event, balance, model = leak.event, leak.balance, leak.wander.likely.model
    rate_kg_s, lost_kg = rate_and_loss(event, series, balance.claimed_kg_s(event))
    shown = rate_and_loss(event, series, balance.shown_kg_s(event))
    if not balance.allows(rate_kg_s, shown[0], RATE_WITHIN) and shown[0] > 0:
        rate_kg_s, lost_kg = shown
    leak = replace(leak, rate_kg_s=rate_kg_s, lost_kg=lost_kg)
    if event.is_dismissed:
        names = tuple(model.sensors.name[sensor] for sensor in event.suspects)
        return replace(leak, notes=(note("put_down_to_meters", meters=names),))
    return leak


def _bounded(leak: Imbalance, problem: Problem) -> Imbalance:
    """Return a loss that no fit explains, sized by what the readings plainly show."""
    model, series, event, start = problem.model, problem.series, leak.event, leak.event.changes[0]
    rows = series.overlaps(event.onset_s, event.end_s)
    rate_kg_s, lost_kg = rate_and_loss(event, series, leak.balance.unexplained_kg_s().clip(0))
    why, notes = "unplaced_bound", list[Note]()
    if pegged := np.flatnonzero(is_pegged(problem)[rows].any(axis=0)).tolist():
        notes.append(note("meter_at_range", meters=tuple(model.sensors.name[m] for m in pegged)))
    elif model.is_resting(series.value[rows][:1]).all():
        rate_kg_s, lost_kg = start.size, start.size * (start.detected_s - start.onset_s)
        notes.append(note("pressure_collapsed"))
    else:
        why = "unplaced_misfit"
    return replace(
        leak,
        rate_kg_s=max(rate_kg_s, 0.0) or start.size,
        lost_kg=lost_kg,
        notes=(*notes,),
        why_unplaced=(note(why),),
        is_lower_bound=bool(notes),
    )


def growth_kg_s_per_day(event: Event, now_s: float, block_s: float) -> float | None:
    """Return how fast a running leak grows at equal pressure: 0 if steady, None if not yet known.

    Growth is judged over the latter half of the leak's time, or over the last week if that is
    shorter. Only the changes that detection has confirmed count.
    """
    ran_s = now_s - event.onset_s
    if not event.is_leak or event.end or (size := event.size_at(now_s)) <= 0:
        return None
    over_s = min(0.5 * ran_s, _GROWTH_OVER_S)
    if abs(share := 1 - event.size_at(now_s - over_s) / size) > RATE_WITHIN:
        return float(share * size * DAY_S / over_s)
    return 0.0 if ran_s >= FOUND_WITHIN_BLOCKS * block_s else None


def rate_and_loss(event: Event, series: BlockSeries, flow_kg_s: Floats) -> tuple[float, float]:
    """Return the mean rate over a leak's last day (at most its latter half), and the mass lost."""
    stop_s = min(event.end_s, series.end_s[-1])
    edges_s = np.linspace(event.onset_s, stop_s, 4097)
    inside = (series.start_s >= event.onset_s) & (series.end_s <= stop_s)
    inside = inside if inside.any() else series.overlaps(event.onset_s, stop_s)
    if not inside.any():  # its blocks have since been found unusable
        return (size := event.size_at(stop_s)), size * max(stop_s - event.onset_s, 0.0)
    # Through an outage, the leak is taken to run as it did just before and after. Several blocks
    # are averaged for that, because one block may be very noisy.
    moments_s, known = 0.5 * (edges_s[1:] + edges_s[:-1]), series[inside]
    flows_kg_s = (flow_kg_s * series.density_share)[inside]
    is_read = known.end_s[(np.searchsorted(known.start_s, moments_s) - 1).clip(0)] >= moments_s
    rates = np.where(
        is_read,
        np.interp(moments_s, known.middle_s, flows_kg_s),
        np.interp(moments_s, known.middle_s, uniform_filter1d(flows_kg_s, AVERAGED_BLOCKS)),
    )
    recent = edges_s[1:] >= max(stop_s - DAY_S, 0.5 * (event.onset_s + stop_s))
    return float(rates[recent].mean()), float(rates @ np.diff(edges_s))


def _timing(
    event: Event, log: EventLog, residuals: ResidualSeries, problem: Problem
) -> tuple[float, tuple[Note, ...]]:
    """Return the standard deviation of the onset, and notes on the leak's course in time."""
    notes, first, rules = [], event.changes[0], alarm_rules(problem.model, problem.calibration)
    moment_s, hidden_s = FEWEST_BLOCKS * rules.block_s, problem.onset_within_s(first)
    gap_s = gap_around(residuals, event.onset_s, rules) or (0.0, 0.0)
    if first.is_old and (audit := problem.calibration.audit):
        notes += old_leak_notes(audit)
    elif first.growth_s > moment_s:
        notes.append(note("gradual_onset"))
    elif hidden_s > HOUR_S:
        notes.append(note("hidden_onset"))
    elif gap_s[1]:
        notes.append(note("onset_in_gap", from_at_s=gap_s[0], to_at_s=gap_s[1]))
    # A shift of the heads may be dated too early, so it may have begun as late as its detection.
    shifts = [other.changes[0] for other in log if is_head_shift(other, problem.model)]
    if any(s.onset_s - 2 * moment_s < event.onset_s < s.detected_s + 2 * moment_s for s in shifts):
        notes.append(note("heads_shifted_at_onset"))
    if len(event.changes) > 1:
        notes.append(note("size_changed"))
    # Each of these bounds the onset's error, and is taken as two standard deviations.
    bounds_s = moment_s, rules.settling_s, hidden_s, first.growth_s, (gap_s[1] - gap_s[0]) / 2
    return math.hypot(*bounds_s) / 2, (*notes,)
