"""Find large losses for which the readings give only a lower bound on the rate.

The hydraulic fit cannot use these blocks, so three direct tests do. With x the unexplained
imbalance, Q the usual throughput and p the mean pressure head, a loss starts when:

    x > 0.04 Q                          for 3 blocks, while an inflow meter is at its range
    x > max(0.1 Q, 2 detectable leak)   for 12 blocks, at any other time
    fall of p > max(p / 2, 10 m)        within 3 blocks, in a line at rest that had held p

The loss ends when x stays below half of its limit for 3 blocks. The tests are this project's own.
"Pegged" means that a meter is at the top of its range.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.inference.problem import Problem
from leakflow.tasks.inference.veto import PlainBalance, is_pegged
from leakflow.tasks.model.conventions import CONTEXT_BLOCKS, FEWEST_BLOCKS
from leakflow.tasks.model.events import Change, Event, EventLog
from leakflow.tasks.model.series import runs
from leakflow.tasks.screening.screen import is_bound

# All of these are engineering judgement. The shares are of the throughput.
# Meters are least accurate at the top of their range, so the loss must exceed a few percent.
_PEGGED_SHARE = 0.04
# A loss of this size and duration is more than a meter's error or a change of line pack explains.
_LARGE_SHARE = 0.1
_LASTING_BLOCKS = 12
# Cooling lowers the pressure of a closed line slowly. A sudden fall of this size is a loss.
_COLLAPSE_M = 10.0


def bounded_losses(
    known: EventLog,
    problem: Problem,
    balance: PlainBalance,
    recent_s: float,
) -> EventLog:
    """Return the bounded losses: the `known` ones that are settled, and later ones found again.

    `recent_s` is the start of the recent blocks, which have not been merged.
    """
    series, calibration = problem.series, problem.calibration
    # A loss that starts close to the start of the recent blocks is kept, and not searched for
    # again. The readings just before such a loss may have been merged.
    settled_s = max(recent_s + CONTEXT_BLOCKS * calibration.block_s, calibration.end_s)
    excess_kg_s, pegged = balance.unexplained_kg_s(), is_pegged(problem).any(axis=1)
    throughput_kg_s = calibration.profile.throughput_kg_s
    is_hidden = is_bound(series.doubt, problem.model, calibration.profile).any(axis=1) & ~pegged
    # A line at rest cannot show that a leak has stopped.
    is_resting = problem.model.is_resting(series.value)
    least_kg_s = np.fmax(_LARGE_SHARE * throughput_kg_s, 2 * balance.detectable_kg_s)
    least_kg_s[pegged] = _PEGGED_SHARE * throughput_kg_s
    is_lost = (excess_kg_s > least_kg_s) & ~is_hidden
    is_clear = (excess_kg_s < 0.5 * least_kg_s) & ~(is_hidden | is_resting | pegged)

    def ended(event: Event) -> Event:
        later = series.start_s >= event.changes[0].detected_s
        for rows in runs(is_clear & later, FEWEST_BLOCKS):
            seen_s = float(series.end_s[rows[FEWEST_BLOCKS - 1]])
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
    """Return the change that starts a loss, sized by the mean loss in the blocks `rows`."""
    series = problem.series
    size = float(lost_kg_s[rows].mean())
    return Change(float(series.end_s[rows[-1]]), float(series.start_s[rows[0]]), size=size)


def _while_pegged(problem: Problem, is_lost: Bools, excess_kg_s: Floats) -> Iterator[Change]:
    """Yield the starts of the losses that occur while an inflow meter is at its range.

    A meter that froze at its highest reading also shows a loss, once the true flow falls. So a loss
    counts only if the range is certain (the site file gives it, or the meter has reached it
    before), or if the loss began when the meter reached the range.
    """
    pegged = is_pegged(problem)
    for number, stretch in enumerate(runs(np.asarray(pegged.any(axis=1)))):
        is_certain = (
            number > 0 or np.isfinite(problem.model.sensors.range[pegged[stretch[0]]]).all()
        )
        for rows in runs(is_lost[stretch], FEWEST_BLOCKS):
            if is_certain or rows[0] <= FEWEST_BLOCKS:
                yield _start(problem, stretch[rows[:FEWEST_BLOCKS]], excess_kg_s)


def _pressure_m(problem: Problem) -> Floats:
    """Return the gauges' mean pressure head in each block, or NaN if a reading is missing."""
    model, series = problem.model, problem.series
    if not len(model.gauges):
        return np.full(len(series), np.nan)
    return np.asarray(
        model.fluid.gauge_pa(series.value[:, model.gauges]).mean(axis=1) / model.pa_per_m
    )


def _collapses(problem: Problem) -> Iterator[Change]:
    """Yield the first sudden loss of half the pressure in each period of rest."""
    series, pressure_m = problem.series, _pressure_m(problem)
    lost_kg_s = problem.model.boundary.net_inflow_kg_s(series.value) - series.packing_kg_s
    for rest in runs(problem.model.is_resting(series.value), 2 + FEWEST_BLOCKS):
        before, held = (
            pressure_m[rest[: -1 - FEWEST_BLOCKS]],
            pressure_m[rest[1:-FEWEST_BLOCKS]],
        )
        fall_m = held - pressure_m[rest[1 + FEWEST_BLOCKS :]]
        is_collapse = (fall_m > np.maximum(0.5 * held, _COLLAPSE_M)) & (
            before - held < 0.1 * fall_m
        )
        for first in np.flatnonzero(is_collapse)[:1].tolist():
            rows = rest[first + 2 : first + 2 + FEWEST_BLOCKS]
            # Fluid that left through a meter was drawn off on purpose. Report a leak only if over
            # half of the lost line pack passed no meter.
            if np.nansum(lost_kg_s[rows]) > -0.5 * np.nansum(series.packing_kg_s[rows]) > 0:
                yield _start(
                    problem, rows[lost_kg_s[rows] >= 0.2 * np.nanmax(lost_kg_s[rows])], lost_kg_s
                )
