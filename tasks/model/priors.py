"""How often each cause of a change occurs, before any reading is seen.

Explanations are compared by their cost, and the lowest cost wins:

    cost = -2 ln(marginal likelihood of the readings) - 2 ln(rate of the cause)

The rates are engineering judgement, each with its reason. They need to be right only within a
factor of about three, because that factor changes a cost by 2, and clear readings change it by
hundreds.
"""

import math

from leakflow.schemas.units import YEAR_S

# Events per site-year. A name that ends in "EACH" applies to each sensor, logger or open event.

# Trunk mains burst about 0.1 times per kilometre-year, and a site has some 20 km of them.
LEAK_OPENS = 2.0
# A leak that has been found is repaired in about a month. A faulty sensor is put right, and air is
# vented, about as soon.
EVENT_ENDS_EACH = 12.0
# Cracks widen, and drift and fouling go on, on the same scale of a month.
EVENT_GROWS_EACH = 12.0
# A partial repair, or a second step of the same sensor, is rarer than a full repair.
EVENT_STEPS_EACH = 1.0
# A flow meter is replaced or recalibrated every ten years, and then errs in either direction.
METER_SHIFTS_EACH = 0.05
# A pressure transmitter is zeroed, moved or knocked every few years.
GAUGE_SHIFTS_EACH = 0.3
# A transmitter seldom drifts beyond its stated accuracy within days.
GAUGE_DRIFTS_EACH = 0.02
# Temperature, fouling and additives change the friction of all pipes in every season.
FRICTION_CREEPS = 4.0
# A whole main is cleaned every few years.
FRICTION_FALLS = 0.5
# Nothing but a change of the fluid raises the friction of all pipes at once.
FRICTION_JUMPS = 0.02
# Air gathers at a summit, or one pipe fouls faster than the others, a few times a year.
LOCAL_LOSS_CREEPS = 2.0
# One pipe is cleaned, or a valve is throttled or opened without a record, every few years.
LOCAL_LOSS_STEPS = 0.2
# A logger's clock is set wrongly, or misses a change to summer time, about once a year.
CLOCK_SLIPS_EACH = 1.0
# Any of the causes above moves the mass balance a few times a year.
BALANCE_CHANGES = 5.0

# A district has some 30 km of small pipes, which fail about 0.25 times per kilometre-year. A third
# of its leaks widen over weeks.
DISTRICT_LEAK_OPENS, DISTRICT_LEAK_BEGINS_TO_GROW = 5.0, 2.5
# A leak that is older than the baseline is found and repaired about twice a year.
DISTRICT_OLD_LEAK_ENDS = 2.0
# Weather, holidays and the seasons change all the customers' demand about once a week.
DISTRICT_DEMAND_STEPS = 50.0
# A boundary valve is moved, or a reducing valve is reset, without a record about twice a year.
DISTRICT_NETWORK_CHANGES = 2.0

# A missed leak is taken to cost a hundred times as much as a needless check of a meter. A loss is
# therefore blamed on a meter only at these odds.
MISSED_LEAK_COST = 100.0

# The range of an event's duration: the three 5-minute blocks that an alarm needs, up to the month
# of `EVENT_ENDS_EACH`.
_BRIEFEST_S, _MONTH_S = 900.0, YEAR_S / 12


def ending_rate(age_s: float) -> float:
    """Return the rate at which an event ends, once it has lasted this long.

    Brief upsets are as common as lasting faults, so durations are taken to be even on a logarithmic
    scale, from minutes to a month. A young event is then far likelier to end than an old one.
    """
    return max(
        EVENT_ENDS_EACH, YEAR_S / (max(age_s, _BRIEFEST_S) * math.log(_MONTH_S / _BRIEFEST_S))
    )


def cost_of(rate_per_year: float) -> float:
    """Return a cause's share of the cost, when all the rival causes start at the same time."""
    return -2 * math.log(rate_per_year)


def cost_at(rate_per_year: float, block_s: float) -> float:
    """Return the cost of a cause that starts in one given block, against no change at all."""
    return cost_of(rate_per_year * block_s / YEAR_S)
