"""Losses that are plain to see, but of which the readings give only a lower bound.

An inlet meter at its range still shows more going in than out. A line at rest that loses its
pressure has lost fluid, and then nothing shows until it is restarted.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.inference.problem import Problem
from leakflow.tasks.inference.veto import PlainBalance, is_pegged
from leakflow.tasks.model.events import Change, Event, EventLog
from leakflow.tasks.model.series import runs
from leakflow.tasks.screening.screen import is_bound

_PEGGED_SHARE = 0.04  # of the throughput: meters are at their worst at the top of their range
_LARGE_SHARE = 0.1
_PEGGED_BLOCKS = 3
_LASTING_BLOCKS = 12
_COLLAPSE_BLOCKS = 3
_COLLAPSE_M = 10.0
_SETTLED_BLOCKS = 24


def bounded_losses(
    known: EventLog,
    problem: Problem,
    balance: PlainBalance,
    recent_s: float,
) -> EventLog:
    """Return the `known` losses that are settled, and the later ones found afresh."""
    series, calibration = problem.series, problem.calibration
    settled_s = max(recent_s + _SETTLED_BLOCKS * calibration.block_s, calibration.end_s)
    excess_kg_s, pegged = balance.unexplained_kg_s(), is_pegged(problem).any(axis=1)
    throughput_kg_s = calibration.profile.throughput_kg_s
    is_hidden = is_bound(series.doubt, problem.model, calibration.profile).any(axis=1) & ~pegged
    is_resting = problem.model.is_resting(series.value)  # which cannot show that a leak has stopped
    least_kg_s = np.fmax(_LARGE_SHARE * throughput_kg_s, 2 * balance.detectable_kg_s)
    least_kg_s[pegged] = _PEGGED_SHARE * throughput_kg_s
    is_lost = (excess_kg_s > least_kg_s) & ~is_hidden
    is_clear = (excess_kg_s < 0.5 * least_kg_s) & ~(is_hidden | is_resting | pegged)

    def ended(event: Event) -> Event:
        later = series.start_s >= event.changes[0].detected_s
        for rows in runs(is_clear & later, _PEGGED_BLOCKS):
            seen_s = float(series.end_s[rows[_PEGGED_BLOCKS - 1]])
            return replace(event, end=Change(seen_s, float(series.start_s[rows[0]])))
        return replace(event, end=None)

    log = [e if e.end_s <= settled_s else ended(e) for e in known if e.onset_s <= settled_s]
    starts = [
        *_while_pegged(problem, is_lost & pegged, excess_kg_s),
        *(
            _start(problem, r[:_LASTING_BLOCKS], excess_kg_s)
            for r in runs(is_lost & ~pegged, _LASTING_BLOCKS)
        ),
        *_collapses(problem),
    ]
    for start in sorted(starts, key=lambda change: change.onset_s):
        if start.onset_s > settled_s and all(event.end_s < start.onset_s for event in log):
            log.append(ended(Event((start,), is_bounded=True)))
    return (*log,)


def _start(problem: Problem, rows: Ints, lost_kg_s: Floats) -> Change:
    series = problem.series
    size = float(lost_kg_s[rows].mean())
    return Change(float(series.end_s[rows[-1]]), float(series.start_s[rows[0]]), size=size)


def _while_pegged(problem: Problem, is_lost: Bools, excess_kg_s: Floats) -> Iterator[Change]:
    """Yield losses behind a range that is certain, or that the loss itself drove the meter to.

    Otherwise the meter may have frozen at its highest reading, before the flow fell.
    """
    pegged = is_pegged(problem)
    for number, spell in enumerate(runs(np.asarray(pegged.any(axis=1)))):
        is_certain = number > 0 or np.isfinite(problem.model.sensors.range[pegged[spell[0]]]).all()
        for rows in runs(is_lost[spell], _PEGGED_BLOCKS):
            if is_certain or rows[0] <= _PEGGED_BLOCKS:
                yield _start(problem, spell[rows[:_PEGGED_BLOCKS]], excess_kg_s)


def _pressure_m(problem: Problem) -> Floats:
    """Return the gauges' mean pressure, or NaN where one is unknown."""
    model, series = problem.model, problem.series
    if not len(model.gauges):
        return np.full(len(series), np.nan)
    return np.asarray(
        model.fluid.gauge_pa(series.value[:, model.gauges]).mean(axis=1) / model.pa_per_m
    )


def _collapses(problem: Problem) -> Iterator[Change]:
    """Yield each time that a line at rest, having held its pressure, suddenly lost half of it."""
    series, pressure_m = problem.series, _pressure_m(problem)
    lost_kg_s = problem.model.boundary.net_inflow_kg_s(series.value) - series.packing_kg_s
    for rest in runs(problem.model.is_resting(series.value), 2 + _COLLAPSE_BLOCKS):
        before, held = (
            pressure_m[rest[: -1 - _COLLAPSE_BLOCKS]],
            pressure_m[rest[1:-_COLLAPSE_BLOCKS]],
        )
        fall_m = held - pressure_m[rest[1 + _COLLAPSE_BLOCKS :]]
        is_collapse = (fall_m > np.maximum(0.5 * held, _COLLAPSE_M)) & (
            before - held < 0.1 * fall_m
        )
        for first in np.flatnonzero(is_collapse)[:1].tolist():
            rows = rest[first + 2 : first + 2 + _COLLAPSE_BLOCKS]
            # What the meters saw leave was drawn off on purpose.
            if np.nansum(lost_kg_s[rows]) > -0.5 * np.nansum(series.packing_kg_s[rows]) > 0:
                yield _start(
                    problem, rows[lost_kg_s[rows] >= 0.2 * np.nanmax(lost_kg_s[rows])], lost_kg_s
                )
