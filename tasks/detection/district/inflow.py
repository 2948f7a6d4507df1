"""A section's net inflow over the last weeks, and the limits that follow from its scatter.

The tests for bursts (`bursts.py`) and for lasting rises (`rises.py`) both work on the inflow less
the losses that are already known. Real demand has tails that no normal model fits, so both ask that
an excess persists, instead of averaging it.

Unless a comment says otherwise, the constants of these three files were chosen on the ten real
districts of Alvisi et al. (2025), with leaks added at random times. See docs/districts.md for what
they find there.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.inference.district.state import Day, Loss
from leakflow.tasks.model.district.demand import RECENT_DAYS, Demand, level_scatter_kg_s
from leakflow.tasks.model.missing_values import known_mean, known_median

# A rise must hold for this many days. It must exceed this share of the supply, plus the level's
# usual change in two days.
RISE_DAYS, _RISE_SHARE = 3, 0.035
_LEAST_SCATTER = 0.005  # of the supply; the seasons change even the steadiest demand this much
# A rise that exceeds the limit by this many usual changes should be found 95 times in 100. The
# value is engineering judgement: that rate has not been measured.
_FINDS_95_IN_100 = 2.0
# Where most of a section's water passes on, the errors of its meters exceed those of its demand.
# Its limits then rest on this share of what enters it. Engineering judgement.
_LEAST_SUPPLY_SHARE = 0.5
# The level before a change is the larger of two means: of the fewest and of the most days here.
_FEWEST_REFERENCE_DAYS, REFERENCE_DAYS = 2, 4
# If that level is in a dip below the median of a fortnight, this share of the dip is added to it.
_DIP_DAYS, _DIP_SHARE = 14, 0.3
LEFT_SHARE = 0.4  # a loss has ended when less than this share of its rate is left


@dataclass(frozen=True)
class Inflow:
    """One section's history, up to the end of today. The days follow one another."""

    section: int
    days: Sequence[Day]
    demand: Demand
    losses: tuple[Loss, ...]  # of all the sections
    comparable_from_s: float  # the last time that a meter or the network was declared to change
    baseline_supply_kg_s: float

    @property
    def now_s(self) -> float:
        return self.days[-1].end_s

    @property
    def own_losses(self) -> list[Loss]:
        """The losses of this section."""
        return [loss for loss in self.losses if loss.section == self.section]

    @cached_property
    def edges_s(self) -> Floats:
        """[day, step + 1]: when each step begins, and when the day ends."""
        return _step_edges_s(self.days)

    @cached_property
    def weekdays(self) -> Ints:
        return weekdays_of(self.days)

    @cached_property
    def _customers_kg_s(self) -> Floats:
        return customers_kg_s(self.days, self.section, self.losses)

    @cached_property
    def _comparable_kg_s(self) -> Floats:
        """[day, step]: the net inflow less the known losses. NaN before a declared change."""
        return np.where(self.edges_s[:, :-1] < self.comparable_from_s, np.nan, self._customers_kg_s)

    @cached_property
    def departures_kg_s(self) -> Floats:
        """[day, step]: the net inflow less the known losses and the weekly pattern."""
        return np.asarray(self._comparable_kg_s - self.demand.pattern[self.weekdays])

    @cached_property
    def levels_kg_s(self) -> Floats:
        """By day: the level without the known losses."""
        return self.demand.levels_kg_s(self._comparable_kg_s, self.weekdays)

    @cached_property
    def supply_kg_s(self) -> float:
        """The flow that the limits are shares of: the customers', unless most water passes on."""
        drawn_kg_s = known_mean(self._comparable_kg_s[-RECENT_DAYS:].ravel())
        return float(np.fmax(drawn_kg_s, _LEAST_SUPPLY_SHARE * self.baseline_supply_kg_s))

    @cached_property
    def scatter_kg_s(self) -> float:
        """The level's usual change in two days, before the days that are being tested."""
        earlier = slice(-RISE_DAYS - 1)
        levels = self.demand.levels_kg_s(self._customers_kg_s[earlier], self.weekdays[earlier])
        return float(np.fmax(level_scatter_kg_s(levels), _LEAST_SCATTER * self.supply_kg_s))

    @property
    def rise_limit_kg_s(self) -> float:
        """The lasting rise that raises an alarm."""
        return _RISE_SHARE * self.supply_kg_s + self.scatter_kg_s

    @property
    def detectable_kg_s(self) -> float:
        """The lasting rise that should be found 95 times in 100."""
        return self.rise_limit_kg_s + _FINDS_95_IN_100 * self.scatter_kg_s

    @property
    def has_reference(self) -> bool:
        """Whether a rise that begins today has earlier days with which it can be compared."""
        return math.isfinite(self.level_before_kg_s(days_ago=1))

    def level_before_kg_s(self, days_ago: int) -> float:
        """Return the level before the last `days_ago` days, or NaN if too few days are known.

        The estimate leans to the high side, so that the end of a dip is not taken for a rise.
        """
        known = self.levels_kg_s[:-days_ago]
        if len(known := known[np.isfinite(known)]) < _FEWEST_REFERENCE_DAYS:
            return math.nan
        level_kg_s = max(known[-_FEWEST_REFERENCE_DAYS:].mean(), known[-REFERENCE_DAYS:].mean())
        dip_kg_s = max(known_median(known[-_DIP_DAYS:]) - level_kg_s, 0.0)
        return float(level_kg_s + _DIP_SHARE * dip_kg_s)

    @cached_property
    def as_metered(self) -> Self:
        """The same history with the flows of the known losses left in it."""
        return self.knowing(())

    def knowing(self, losses: tuple[Loss, ...]) -> Self:
        """Return the same history with these as the known losses."""
        return self if losses is self.losses else replace(self, losses=losses)

    def without(self, loss: Loss) -> Self:
        """Return the same history with the flow of one loss left in it."""
        return self.knowing(tuple(one for one in self.losses if one is not loss))

    def changed(self, new: Loss, old: Loss | None = None) -> Self:
        """Return the same history with a new loss, which takes the place of `old`."""
        losses = [*(loss for loss in self.losses if loss is not old), new]
        return self.knowing(tuple(sorted(losses, key=lambda loss: loss.onset_s)))

    def new_loss(
        self, found_by: Literal["burst", "rise"], onset_s: float, found_s: float, rate_kg_s: float
    ) -> Loss:
        """Return a steady loss in this section, which is reported as soon as it is found."""
        days_ago = sum(day.end_s > onset_s for day in self.days)
        return Loss(
            self.section,
            onset_s,
            found_s,
            self.days[-days_ago].ordinal,
            np.array([rate_kg_s]),
            found_by,
            alarmed_s=found_s,
            level_before_kg_s=self.as_metered.level_before_kg_s(days_ago),
        )


def weekdays_of(days: Sequence[Day]) -> Ints:
    """Return the days' weekdays, from 0 for Monday."""
    return np.array([(day.ordinal - 1) % 7 for day in days], np.int64)


def customers_kg_s(days: Sequence[Day], section: int, losses: Sequence[Loss]) -> Floats:
    """Return a section's net inflow [day, step] less these losses."""
    net_kg_s = np.array([day.net_kg_s[section] for day in days])
    ordinals, edges_s = np.array([day.ordinal for day in days], float), _step_edges_s(days)
    for loss in losses:
        if loss.section == section and loss.end_s > days[0].start_s:
            running_share = loss.share_of(edges_s[:, :-1], edges_s[:, 1:])
            net_kg_s -= loss.rates_on(ordinals)[:, None] * running_share
    return net_kg_s


def _step_edges_s(days: Sequence[Day]) -> Floats:
    start_s, end_s = np.array([[day.start_s, day.end_s] for day in days]).T
    return np.linspace(start_s, end_s, days[0].net_kg_s.shape[1] + 1, axis=1)
