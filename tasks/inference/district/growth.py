"""The prior for the daily rates of a district's loss: how far one more day may revise them."""

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.district.state import Loss

# These were chosen on the replica of L-Town (docs/districts.md).
# A loss's growth may change every few days, by a share of its fastest growth in any recent week.
_BEND_DAYS, _BEND_OF_GROWTH = 3, 0.7
_SETTLED_DAYS = 14.0  # that freedom fades with this time constant, for days further in the past
_LEAST_GROWTH = 0.002  # the growth per day that is always allowed for, as a share of the rate
_RATE_SD = 0.25  # the share by which one day may revise all the rates together


def rate_prior(loss: Loss, ordinals: Floats, start_s: float) -> tuple[Floats, Floats]:
    """Return a loss's prior rates by day, and the ways [k, day] in which they may differ.

    Each way has the size of one standard deviation. `start_s` is the start of the window.
    """
    rates_kg_s, first = loss.rates_on(ordinals), max(loss.first_day, ordinals[0])
    if not loss.is_growing:
        # An older loss's level cannot be told from the channels' constants.
        return rates_kg_s, (_RATE_SD * rates_kg_s)[None][: int(loss.onset_s > start_s)]
    recent = loss.rates_kg_s[int(first) - loss.first_day :]
    days = min(7, len(recent) - 1)
    growth = np.abs(recent[days:] - recent[:-days]).max() / days if days > 0 else 0.0
    growth = max(growth, _LEAST_GROWTH * abs(loss.rate_kg_s))
    ahead = (ordinals - loss.last_day).clip(0)
    knots = np.arange(ordinals[-1] - 2, first - 1, -_BEND_DAYS)
    # Earlier windows have already fitted the older days.
    bends = _BEND_OF_GROWTH * growth * np.exp((knots - ordinals[-1]) / _SETTLED_DAYS)
    ways = [
        _RATE_SD * (rates_kg_s - rates_kg_s[0]),
        *(bends[:, None] * (ordinals - knots[:, None]).clip(0)),
    ]
    return rates_kg_s + ahead * loss.growth_kg_s_per_day(), np.array(ways)
