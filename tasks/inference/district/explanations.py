"""Compare the explanations of a change in a district's residuals.

Each explanation's odds against no change are its prior rate (`model/priors.py`) times its marginal
likelihood.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from leakflow.schemas.units import DAY_S
from leakflow.tasks.inference.district.placing import ERROR_SIZES, placed
from leakflow.tasks.inference.district.residuals import Residuals
from leakflow.tasks.inference.district.scan import Change
from leakflow.tasks.inference.district.state import PERIODS, Loss, Shift
from leakflow.tasks.inference.district.window import Evidence, Window
from leakflow.tasks.model import priors

# These were chosen on simulated street grids and on the replica of L-Town (docs/districts.md).
_REPAIR_SD = 0.2  # how far the fall at a repair may differ from the leak's rate
_LEAST_FALL = 0.4  # a repair is tried if the fall is at least this share of the leak
# A known leak's repair is preferred if it has this share of the log odds of an unknown leak's.
_NEARLY = 0.8
# A new leak and an old leak's repair are each tried if they reach this share of the better fit.
_TRIED_SHARE = 0.7
# The sizes that an unexplained change may have, in standard deviations of a day's noise, and the
# share of it by which the night may differ from the day.
_UNEXPLAINED_SIZES, _NIGHT_DIFFERS = (10, 50, 250), 0.3
_GROWTH_DOUBT = 0.5  # the share of a signature's errors that a loss's earlier growth leaves open
_RAMP_ONSET_DAYS = 5  # the onsets of a ramp within this time count as one


class Explanation(NamedTuple):
    """One account of a change. `event` is new, or it takes the place of `replaces`."""

    ln_odds: float
    event: Loss | Shift
    replaces: Loss | None = None

    @property
    def is_new_leak(self) -> bool:
        return isinstance(self.event, Loss) and self.event.rate_kg_s > 0 and not self.replaces


def explanations(residuals: Residuals, window: Window, change: Change) -> list[Explanation]:
    """Return the explanations of a step or a ramp."""
    is_step, onset_s = change.manner == "step", change.onset_s
    evidence = window.evidence((residuals.step if is_step else residuals.ramp)(onset_s))
    others = [*(_of_a_step if is_step else _of_growth)(residuals, evidence, onset_s)]
    losses = [*_of_a_new_loss(residuals, evidence, onset_s, is_gradual=not is_step)]
    # The repair of an unknown leak may choose its place and size, and so it can fit a little better
    # than the repair of a known leak whose place is somewhat wrong.
    ln_repair = max((one.ln_odds for one in others if is_step and one.replaces), default=-math.inf)
    return others + [one for one in losses if one.is_new_leak or ln_repair < _NEARLY * one.ln_odds]


def _ln_prior(rate_per_year: float, days: float = 1.0) -> float:
    return -0.5 * priors.cost_at(rate_per_year, days * DAY_S)


def _of_a_step(residuals: Residuals, evidence: Evidence, onset_s: float) -> Iterator[Explanation]:
    """Yield the explanations other than a new loss."""
    now_s, loggers = residuals.now_s, residuals.logger_vectors
    logger = int(np.abs(evidence.sizes_sd(loggers)).argmax())
    shifts = [(Shift("logger", onset_s, now_s, logger), priors.GAUGE_SHIFTS_EACH)]
    shifts += [
        (Shift("demand", onset_s, now_s, section), priors.DISTRICT_DEMAND_STEPS)
        for section in range(len(residuals.model.shares))
    ]
    for shift, rate in shifts:
        gain = evidence.allowing(residuals.shift_vectors(shift)).constant
        yield Explanation(_ln_prior(rate) + gain, shift)
    # A change in the network moves all the pressures, by an unknown amount, and loses no water.
    sd = np.diag(residuals.whitener.sd)[:, : residuals.pressure_channels]
    outputs = residuals.model.output_count
    both = np.hstack([sum(np.hsplit(sd, PERIODS)), _NIGHT_DIFFERS * sd[:, :outputs]])
    gain = max(evidence.allowing(size * both).constant for size in _UNEXPLAINED_SIZES)
    gain -= math.log(len(_UNEXPLAINED_SIZES))
    yield Explanation(
        _ln_prior(priors.DISTRICT_NETWORK_CHANGES) + gain, Shift("unexplained", onset_s, now_s)
    )
    for loss in residuals.losses:
        if loss.is_open and loss.rate_kg_s > 0 and loss.onset_s < onset_s:
            size_kg_s, _ = evidence.along(residuals.signature(loss)[:, None])
            if -size_kg_s[0] / loss.rate_kg_s > _LEAST_FALL:
                effect = residuals.effect(loss)
                errors = np.c_[_REPAIR_SD * effect, loss.rate_kg_s * residuals.doubts(loss)]
                gain = max(
                    evidence.allowing(size * errors).at(-effect) + math.log(share)
                    for size, share in ERROR_SIZES
                )
                ended = replace(loss, end_s=onset_s)
                yield Explanation(_ln_prior(priors.EVENT_ENDS_EACH) + gain, ended, loss)


def _of_growth(residuals: Residuals, evidence: Evidence, onset_s: float) -> Iterator[Explanation]:
    """Yield, for the open loss that fits best, that it has begun to grow."""
    # Growth near an old, steady and reported leak counts as a new leak, with an alarm of its own.
    losses = [
        one
        for one in residuals.losses
        if one.is_open and one.rate_kg_s > 0 and one.found_s < residuals.now_s
        if one.is_growing or one.alarmed_s is None or one.onset_s > residuals.days[0].start_s
    ]
    if not losses:
        return
    size_kg_s, sd_kg_s = evidence.along(np.array([*map(residuals.signature, losses)]).T)
    best = int((size_kg_s / sd_kg_s).argmax())
    loss, added_kg_s = losses[best], size_kg_s[best]
    if added_kg_s <= 0:
        return
    errors = np.c_[residuals.signature(loss), _GROWTH_DOUBT * residuals.doubts(loss)] * added_kg_s
    rates_kg_s = loss.rates_on(residuals.ordinals) + added_kg_s * residuals.ramp(onset_s)[:, -1]
    ln_odds = (
        _ln_prior(priors.EVENT_STEPS_EACH, _RAMP_ONSET_DAYS) + evidence.allowing(errors).constant
    )
    grown = replace(loss, is_growing=True).with_rates(residuals.ordinals, rates_kg_s)
    yield Explanation(ln_odds, grown, loss)


def _of_a_new_loss(
    residuals: Residuals, evidence: Evidence, onset_s: float, is_gradual: bool
) -> Iterator[Explanation]:
    """Yield a leak that opens and, for a step, a leak of the baseline that is repaired."""
    day = next(day for day in residuals.recorded if day.end_s > onset_s)
    # `placed` gives this unit loss its section and its rate.
    loss = Loss(0, onset_s, residuals.now_s, day.ordinal, np.ones(1), "pressure")
    if is_gradual:
        loss = replace(loss, is_gradual=True, is_growing=True).with_rates(
            residuals.ordinals, residuals.ramp(onset_s)[:, -1]
        )
        causes = [(1.0, _ln_prior(priors.DISTRICT_LEAK_BEGINS_TO_GROW, _RAMP_ONSET_DAYS))]
    else:
        causes = [(1.0, _ln_prior(priors.DISTRICT_LEAK_OPENS))]
        causes += [(-1.0, _ln_prior(priors.DISTRICT_OLD_LEAK_ENDS))]
    sizes = evidence.sizes_sd(residuals.signatures.mean(axis=0))
    for sign, ln_prior in causes:
        if (sign * sizes).max() > _TRIED_SHARE * np.abs(sizes).max():
            unit = replace(loss, rates_kg_s=sign * loss.rates_kg_s)
            ln_likelihood, found = placed(residuals, evidence, unit, sign)
            yield Explanation(ln_prior + ln_likelihood, found)
