"""Decide which of the losses that a district's loggers follow are reported as leaks."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from leakflow.schemas.site import Site
from leakflow.schemas.units import DAY_S
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.district.state import Loss

# The constants of this group were chosen on the replica of L-Town (docs/districts.md).
# The loggers must favour an event by these log odds, for one false alarm in this many years.
_LEAST_LN_ODDS, _AT_YEARS_BETWEEN_FALSE_ALARMS = 14.0, 10
# A loss that the loggers show is reported from this share of its section's supply. A smaller one is
# within what a few customers' habits can do, and is followed without an alarm.
REPORTED_SHARE = 0.015
# It must also stand this far out of the noise, whose tails are heavier than its model's.
_REPORTED_SD = 9.0
# A slow rise may be the model's error on another leak, so one of that size is first followed for
# this long. A larger one is reported sooner, in proportion.
_GROWS_FOR_S = 10 * DAY_S
# A loss has stopped growing if its rate stays within this share for two weeks.
_SETTLES_IN_DAYS, _STEADY_SHARE = 14, 0.1

# The constants of this group are engineering judgement.
_FADED_SHARE = 0.5  # a reported loss has faded when it is below this share of the reported size
# An unreported loss is forgotten after this many days below a rate that is as good as zero.
_VANISHED_DAYS, _VANISHED_KG_S = 3, 1e-5


def least_ln_odds(site: Site) -> float:
    """Return the log odds at which the loggers accept an event, for a site's false alarm rate."""
    years = site.detection.years_between_false_alarms
    return _LEAST_LN_ODDS + math.log(years / _AT_YEARS_BETWEEN_FALSE_ALARMS)


def judged_losses(losses: Iterable[Loss], supply_kg_s: Floats, now_s: float) -> list[Loss]:
    """Return the losses with their alarms raised or withdrawn, less those that have vanished.

    `supply_kg_s` is by section.
    """
    judged = (
        _judged(_settled(loss), REPORTED_SHARE * supply_kg_s[loss.section], now_s)
        if loss.is_open
        else loss
        for loss in losses
    )
    return [
        loss
        for loss in judged
        if loss.alarmed_s or abs(loss.rates_kg_s[-_VANISHED_DAYS:]).max() > _VANISHED_KG_S
    ]


def _settled(loss: Loss) -> Loss:
    """Return a loss that no longer counts as growing, if its rate has been steady."""
    lately_kg_s = loss.rates_kg_s[-_SETTLES_IN_DAYS:]
    is_steady = np.ptp(lately_kg_s) < _STEADY_SHARE * abs(loss.rate_kg_s)
    has_settled = is_steady and len(lately_kg_s) == _SETTLES_IN_DAYS
    return replace(loss, is_growing=False) if has_settled else loss


def _judged(loss: Loss, least_kg_s: float, now_s: float) -> Loss:
    """Return an open loss with an alarm once it is clear, and without one if it has faded again."""
    if loss.alarmed_s is None:
        size = loss.rate_kg_s / least_kg_s
        has_lasted = not loss.is_gradual or size * (now_s - loss.found_s) >= _GROWS_FOR_S
        is_clear = size >= 1 and loss.fit and loss.fit.strength >= _REPORTED_SD
        return replace(loss, alarmed_s=now_s) if is_clear and has_lasted else loss
    if loss.rate_kg_s > _FADED_SHARE * least_kg_s:
        return loss
    if loss.found_by == "pressure":
        # Leaks do not heal. Another event has taken over the change that this one explained.
        return replace(loss, alarmed_s=None)
    return replace(loss, end_s=now_s)  # the meters showed this loss, so it was real and is over
