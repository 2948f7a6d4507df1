"""The one score that says whether two observations are of the same leak.

The score is the natural logarithm of the odds of one leak against two, so it is positive when one
leak is the likelier. As in multiple-hypothesis tracking (Reid 1979), the odds are a product:

    odds = time ratio * rate ratio * place ratio

Each ratio is the density of what was seen if the leak is the same, over the density if a new,
independent leak opened. For the time, that second density is the prior rate of leaks. The same
leak can show again in three ways, whose densities add:

    same onset    both detectors saw it open; the onsets differ by their normal errors
    continuation  a detector came upon a leak that was already running
    recurrence    it closed and opened again, like a tap; the gap is uniform in its logarithm
"""

import math
from typing import NamedTuple

from scipy.special import log_ndtr

from leakflow.schemas.units import DAY_S, YEAR_S
from leakflow.tasks.association.observations import Observation
from leakflow.tasks.inference.posterior import Likelihood, same_place_ratio

# Judgement: a detector that was blind can see again within a day, since lines stop and start daily.
_NEXT_LOOK_S = DAY_S
# Judgement: a loss that stops by itself within hours is as often a tap as not, and a tap is used
# again within a minute to a month. A loss that lasts for days stops because it was repaired, and
# one repair in a hundred fails.
_TAP_SHARE, _TAP_LASTS_S, _FAILED_REPAIR_SHARE = 0.5, 0.5 * DAY_S, 0.01
_SHORTEST_GAP_S, _LONGEST_GAP_S = 60.0, 30 * DAY_S
# Judgement: leaks of 0.25% to 10% of the flow are about equally common on a logarithmic scale.
_LN_RATE_RANGE = math.log(10 / 0.25)
# Judgement: how often a method is wrong about the place by far more than its interval, as when a
# gauge's clock has slipped. Such an error moves all of that method's places alike, so two of its
# own places disagree a thousand times less often than places by two methods do.
METHODS_DISAGREE, _PLACES_DISAGREE = 1e-2, 1e-5


class Score(NamedTuple):
    """The logarithm of the odds, and whether the later observation is a new opening."""

    ln_odds: float
    is_recurrence: bool = False


NEVER = Score(-math.inf)


def time_and_rate_score(earlier: Observation, later: Observation, may_recur: bool = True) -> Score:
    """Return the score without the place, for observations in the order of their detection."""
    if earlier.pipes.isdisjoint(later.pipes):
        return NEVER
    onset_sd_s = math.hypot(earlier.onset_sd_s, later.onset_sd_s)
    gap_s = max(later.onset_s - earlier.end_s, earlier.onset_s - later.end_s, 0.0)
    ln_rate = _ln_rate_ratio(earlier, later, later.is_lower_bound)
    same_opening = -math.inf
    if earlier.source is not later.source:  # a detector reports each opening once
        same_opening = _ln_normal(later.onset_s - earlier.onset_s, onset_sd_s) + ln_rate
        if later.source.finds_running_leaks:
            # A smaller reading is no sign of a new leak, which the running leak would have hidden.
            ln_density = -math.log(_NEXT_LOOK_S) - 0.5 * (gap_s / onset_sd_s) ** 2
            same_opening = _ln_sum(same_opening, ln_density + _ln_rate_ratio(earlier, later, True))
    recurrence = -math.inf
    if may_recur and earlier.end_s <= later.onset_s and gap_s < _LONGEST_GAP_S:
        longest_s = max(one.seen_until_s - one.onset_s for one in (earlier, later))
        share = _FAILED_REPAIR_SHARE + _TAP_SHARE * math.exp(-longest_s / _TAP_LASTS_S)
        spread_s = max(gap_s, _SHORTEST_GAP_S) * math.log(_LONGEST_GAP_S / _SHORTEST_GAP_S)
        recurrence = math.log(share / spread_s) + ln_rate
    return Score(
        _ln_sum(same_opening, recurrence) - math.log(later.source.leaks_per_year / YEAR_S),
        recurrence > same_opening,
    )


def place_score(one: Likelihood | None, other: Likelihood | None, is_one_method: bool) -> float:
    """Return what the places add to the score. An observation without a place adds nothing."""
    if one is None or other is None:
        return 0.0
    disagree = _PLACES_DISAGREE if is_one_method else METHODS_DISAGREE
    return math.log(disagree + (1 - disagree) * same_place_ratio(one, other))


def _ln_rate_ratio(earlier: Observation, later: Observation, later_may_be_less: bool) -> float:
    """Return the rates' term. A rate that is only a bound is a censored reading."""
    sd = math.hypot(earlier.source.ln_rate_sd, later.source.ln_rate_sd)
    ln_ratio = math.log(later.rate_kg_s / earlier.rate_kg_s)
    if earlier.is_lower_bound and later_may_be_less:
        return 0.0
    if earlier.is_lower_bound or later_may_be_less:
        # By chance, an independent leak is on the allowed side half of the time.
        above_bound_sd = (ln_ratio if earlier.is_lower_bound else -ln_ratio) / sd
        return float(log_ndtr(above_bound_sd)) + math.log(2)
    return _ln_normal(ln_ratio, sd) + math.log(_LN_RATE_RANGE)


def _ln_normal(value: float, sd: float) -> float:
    return -0.5 * (value / sd) ** 2 - math.log(math.sqrt(2 * math.pi) * sd)


def _ln_sum(one: float, other: float) -> float:
    high, low = max(one, other), min(one, other)
    return high if low == -math.inf else high + math.log1p(math.exp(low - high))
