"""How far one more day may change the course in time that a district's loss has been given."""

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.district.state import Loss

# These were chosen on the replica of L-Town (docs/districts.md).
# A loss's rate of growth may change every few days, by a share of its fastest growth lately.
_BEND_DAYS, _BEND_OF_GROWTH, _SETTLED_DAYS = 3, 0.7, 14.0
_LEAST_GROWTH = 0.002  # a day, as a share of the rate
_RATE_SD = 0.25  # by which one day may revise a whole course


def rate_prior(loss: Loss, ordinals: Floats, start_s: float) -> tuple[Floats, Floats]:
    """Return a loss's prior rates by day, and the ways [k, day] in which they may differ."""
    rates_kg_s, first = loss.rates_on(ordinals), max(loss.first_day, ordinals[0])
    if not loss.is_growing:
        # An older loss's level cannot be told from the channels' constants.
        return rates_kg_s, (_RATE_SD * rates_kg_s)[None][: int(loss.onset_s > start_s)]
    recent = loss.rates_kg_s[int(first) - loss.first_day :]
    days = min(7, len(recent) - 1)
    growth = np.abs(recent[days:] - recent[:-days]).max() / days if days > 0 else 0.0
    growth = max(growth, _LEAST_GROWTH * abs(loss.rate_kg_s))
    ahead = (ordinals - (loss.first_day + len(loss.rates_kg_s) - 1)).clip(0)
    knots = np.arange(ordinals[-1] - 2, first - 1, -_BEND_DAYS)
    # Earlier windows have already fitted the older days.
    bends = _BEND_OF_GROWTH * growth * np.exp((knots - ordinals[-1]) / _SETTLED_DAYS)
    ways = [
        _RATE_SD * (rates_kg_s - rates_kg_s[0]),
        *(bends[:, None] * (ordinals - knots[:, None]).clip(0)),
    ]
    return rates_kg_s + ahead * loss.growth_kg_s_per_day(), np.array(ways)
