"""Find bursts and lasting rises in a section's net inflow, and follow them to their ends.

Both tests work on the inflow less the losses that are already known. Real demand has tails that no
normal model fits, so both ask that the excess persists, instead of averaging it:

- A burst exceeds the forecast in two successive half hours, or readings if these are further apart.
- A lasting rise holds on each of three days, against the days before it.

The constants were chosen on the ten real districts of Alvisi et al. (2025), with leaks added at
random times. See docs/districts.md for what they find there.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from leakflow.schemas.units import DAY_S, HOUR_S
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.inference.district.state import Day, Loss
from leakflow.tasks.model.district.demand import (
    Demand,
    half_hourly,
    known_mean,
    known_median,
    level_scatter_kg_s,
)

# A burst exceeds all of these: a share of the supply, a multiple of the forecast's error at that
# time of day, and a multiple of the largest excess at that time in the history.
_BURST_SHARE, _BURST_SD, _BURST_OVER_MOST = 0.35, 6.0, 1.3
_SUDDEN = 0.8  # the share of the limit by which it must exceed the hours before it
_AT_ONCE = 2.0  # an excess of this many limits needs no second hourly reading
_RULED_OUT = 2.0  # another weekday's pattern, by this ratio of misfits; engineering judgement
_SATURDAY = 5
# A rise exceeds a share of the supply plus the level's usual change in two days.
_RISE_SHARE, RISE_DAYS = 0.035, 3
_DIP_SHARE = 0.3  # of a dip below the last fortnight's level, that a rise must first make up
_LEAST_SCATTER = 0.005  # of the supply; the seasons bend even the steadiest demand this much
# A rise that exceeds the limit by this many usual changes should be found 95 times in 100. The
# value is engineering judgement: that rate has not been measured.
_FINDS_95_IN_100 = 2.0
# A loss has ended when less than this share of it is left.
_LEFT_SHARE = 0.4
SIZED_DAYS = 7  # a loss's rate is revised for this long; after that the seasons would enter it


@dataclass(frozen=True)
class Inflow:
    """One section's history, up to the end of today. The days follow one another."""

    section: int
    days: Sequence[Day]
    demand: Demand
    losses: Sequence[Loss]  # of all the sections
    comparable_from_s: float  # the last time that a meter or the customers were declared to change
    baseline_supply_kg_s: float

    @cached_property
    def edges_s(self) -> Floats:
        """[day, step + 1]: when each step begins, and when the day ends."""
        start_s, end_s = np.array([[day.start_s, day.end_s] for day in self.days]).T
        return np.linspace(start_s, end_s, self.days[0].net_kg_s.shape[1] + 1, axis=1)

    @cached_property
    def weekdays(self) -> Ints:
        return weekdays_of(self.days)

    @cached_property
    def rest_kg_s(self) -> Floats:
        """[day, step]: the net inflow less the known losses."""
        rest_kg_s = customers_kg_s(self.days, self.section, self.losses)
        return np.where(self.edges_s[:, :-1] < self.comparable_from_s, np.nan, rest_kg_s)

    @cached_property
    def levels_kg_s(self) -> Floats:
        """By day: the level without the known losses."""
        return self.demand.levels_kg_s(self.rest_kg_s, self.weekdays)

    @cached_property
    def supply_kg_s(self) -> float:
        """The flow that the limits are shares of: the customers', unless most water passes on."""
        drawn_kg_s = known_mean(self.rest_kg_s[-28:].ravel())
        return float(np.fmax(drawn_kg_s, 0.5 * self.baseline_supply_kg_s))

    @cached_property
    def scatter_kg_s(self) -> float:
        """The level's usual change in two days, before the days that are being tested."""
        rest_kg_s = customers_kg_s(self.days, self.section, self.losses)[: -RISE_DAYS - 1]
        levels = self.demand.levels_kg_s(rest_kg_s, self.weekdays[: len(rest_kg_s)])
        return float(np.fmax(level_scatter_kg_s(levels), _LEAST_SCATTER * self.supply_kg_s))

    @property
    def rise_limit_kg_s(self) -> float:
        return _RISE_SHARE * self.supply_kg_s + self.scatter_kg_s

    @property
    def detectable_kg_s(self) -> float:
        """The lasting rise that would be found 95 times in 100."""
        return self.rise_limit_kg_s + _FINDS_95_IN_100 * self.scatter_kg_s

    @cached_property
    def with_losses(self) -> "Inflow":
        """The same history as it was metered."""
        return replace(self, losses=())

    def without(self, loss: Loss) -> "Inflow":
        return replace(self, losses=[one for one in self.losses if one is not loss])

    def excess_kg_s(self, before_s: float) -> Floats:
        """Return each step's excess over a forecast from the last readings before a time."""
        departures = self.rest_kg_s - self.demand.pattern[self.weekdays]
        earlier = departures[self.edges_s[:, 1:] <= before_s]
        earlier = earlier[np.isfinite(earlier)][-departures.shape[1] :]
        return np.asarray(departures - known_median(earlier))


def weekdays_of(days: Sequence[Day]) -> Ints:
    """Return the days' weekdays, from 0 for Monday."""
    return np.array([(day.ordinal - 1) % 7 for day in days], np.int64)


def customers_kg_s(days: Sequence[Day], section: int, losses: Sequence[Loss]) -> Floats:
    """Return a section's net inflow [day, step] less these losses."""
    net_kg_s = np.array([day.net_kg_s[section] for day in days])
    ordinals, start_s, end_s = np.array([[d.ordinal, d.start_s, d.end_s] for d in days]).T
    edges_s = np.linspace(start_s, end_s, net_kg_s.shape[1] + 1, axis=1)
    for loss in losses:
        if loss.section == section and loss.end_s > start_s[0]:
            net_kg_s -= loss.rates_on(ordinals)[:, None] * loss.share_of(
                edges_s[:, :-1], edges_s[:, 1:]
            )
    return net_kg_s


def find_burst(inflow: Inflow) -> Loss | None:
    """Return the first burst that today's readings confirm."""
    demand, today = inflow.demand, inflow.days[-1]
    excess = inflow.excess_kg_s(today.start_s)[-2:]
    other_kg_s = _holiday_allowance_kg_s(demand, inflow.weekdays[-2:], excess)
    limit = np.maximum(_BURST_SD * demand.step_sd, _BURST_OVER_MOST * demand.step_most)
    ratio = (
        half_hourly(excess - other_kg_s) / np.maximum(limit, _BURST_SHARE * inflow.supply_kg_s)
    ).ravel()
    steps = excess.shape[1]
    apart, excess = max(steps // 48, 1), excess.ravel()
    is_burst = np.minimum(ratio, np.roll(ratio, apart)) > 1
    is_burst |= (ratio > _AT_ONCE) & (steps == 24)
    # A burst is sudden, unlike the watering of gardens on a hot day.
    hour = steps // 24
    earlier = known_median(np.array([np.roll(ratio, back) for back in range(2 * hour, 5 * hour)]))
    is_burst &= ratio - np.nan_to_num(earlier) > _SUDDEN
    if not is_burst[-steps:].any():
        return None
    found = len(ratio) - steps + int(is_burst[-steps:].argmax())
    rate_kg_s = float(np.nanmax(excess[found - apart : found + 1]))
    # It began where the sum of the excess over half of its rate, counted backwards, is largest.
    before = np.nan_to_num(
        excess[max(found - steps // 4, 0) : found + 1] - rate_kg_s / 2, nan=-1e-9
    )
    first = found - int(np.cumsum(before[::-1]).argmax())
    start_s, end_s = inflow.edges_s[-2:, :-1].ravel(), inflow.edges_s[-2:, 1:].ravel()
    burst = _new_loss(inflow, float(start_s[first]), float(end_s[found]), rate_kg_s)
    return follow_burst(inflow, replace(burst, found_by="burst"))


def _holiday_allowance_kg_s(demand: Demand, weekdays: Ints, excess_kg_s: Floats) -> Floats:
    """Return how much more the customers would draw [day, step] by another weekday's pattern.

    On a holiday they may follow another pattern. That is ruled out once the day's readings, up to
    two hours before the step, have fitted it much worse than they fit the day's own pattern.
    """
    other_kg_s = demand.pattern[:, None] - demand.pattern[weekdays]  # [weekday, day, step]
    misfit = np.nancumsum(np.abs(excess_kg_s - other_kg_s) / demand.step_sd, axis=2)
    lag = excess_kg_s.shape[1] // 12
    misfit = np.pad(misfit, ((0, 0), (0, 0), (lag, 0)))[:, :, :-lag]
    is_possible = misfit <= _RULED_OUT * misfit[weekdays, np.arange(len(weekdays))]
    is_possible[:_SATURDAY, weekdays >= _SATURDAY] = False  # a weekend is never a working day
    return np.asarray((other_kg_s * is_possible).max(axis=0))


def follow_burst(inflow: Inflow, burst: Loss) -> Loss:
    """Return a recent burst with the rate and the end that the readings now show.

    The burst must not be among `inflow.losses`, so that its flow is in the excess.
    Of all the ends that it may have, including none, least squares
    chooses the one with the largest (sum of the excess)^2 / (number of steps).
    """
    end_s = inflow.edges_s[:, 1:].ravel()
    excess = inflow.excess_kg_s(burst.onset_s).ravel()
    rows = np.flatnonzero((end_s > burst.onset_s + 1) & np.isfinite(excess))
    if not len(rows):
        return burst
    total, count = np.cumsum(excess[rows]), np.arange(1, len(rows) + 1)
    last = int(
        np.where(end_s[rows] >= burst.found_s - HOUR_S, total / count**0.5, -np.inf).argmax()
    )
    rate_kg_s, after = total[last] / count[last], excess[rows[last + 1 :]]
    if rate_kg_s <= 0:
        return burst
    # A burst that gives way to a smaller loss runs on, so that the crew is not called twice.
    left_kg_s = after.mean() if len(after) else math.inf
    is_over = left_kg_s < min(
        _LEFT_SHARE * rate_kg_s, max(inflow.rise_limit_kg_s, _noise_kg_s(inflow, len(after)))
    )
    if is_over and end_s[rows[-1]] - end_s[rows[last]] >= HOUR_S - 1:
        return replace(burst, end_s=float(end_s[rows[last]]), rates_kg_s=np.array([rate_kg_s]))
    return replace(burst, end_s=math.inf, rates_kg_s=np.array([max(total[-1] / count[-1], 1e-9)]))


def _noise_kg_s(inflow: Inflow, steps: int) -> float:
    """Return three standard errors of a mean excess over some steps."""
    hours = max(24 * steps / inflow.rest_kg_s.shape[1], 1.0)
    return 3 * float(inflow.demand.step_sd.mean()) / math.sqrt(hours)


def find_rise(inflow: Inflow) -> Loss | None:
    """Return a rise that has now held for three days."""
    # It must show in the inflow as metered too, or else a known loss has only been misjudged.
    for one in (inflow.with_losses, inflow):
        after, before_kg_s = one.levels_kg_s[-RISE_DAYS:], _level_before(one, RISE_DAYS + 1)
        if np.isnan(after[-1]) or np.isfinite(after).sum() < RISE_DAYS - 1:
            return None
        if not np.nanmin(after) - before_kg_s > inflow.rise_limit_kg_s:
            return None
    rate_kg_s, now_s = float(np.nanmean(after) - before_kg_s), inflow.days[-1].end_s
    onset_s = _step_time_s(inflow, before_kg_s, rate_kg_s, RISE_DAYS + 2)
    return _new_loss(inflow, onset_s, now_s, rate_kg_s)


def _level_before(inflow: Inflow, days_ago: int) -> float:
    """Return the level before some day. It leans to the higher means, so that no dip counts."""
    known = inflow.levels_kg_s[:-days_ago]
    if len(known := known[np.isfinite(known)]) < 2:
        return math.nan
    level_kg_s = max(known[-2:].mean(), known[-4:].mean())
    return float(level_kg_s + _DIP_SHARE * max(known_median(known[-14:]) - level_kg_s, 0.0))


def _step_time_s(inflow: Inflow, before_kg_s: float, step_kg_s: float, days: int) -> float:
    """Return when a step of a known size began, within the last days but not on the very last."""
    departures = (inflow.rest_kg_s - inflow.demand.pattern[inflow.weekdays])[-days:] - before_kg_s
    # Steady hours count most, and no reading counts for more than the step itself.
    votes = (departures / step_kg_s - 0.5).clip(-1, 1) / inflow.demand.step_sd**2
    gains = np.cumsum(np.nan_to_num(votes).ravel()[::-1])[::-1][: -departures.shape[1]]
    # In a gap all times gain alike, and the middle one is taken.
    best = np.flatnonzero(gains == gains.max())
    return float(inflow.edges_s[-days:, :-1].ravel()[best[len(best) // 2]])


def _new_loss(inflow: Inflow, onset_s: float, found_s: float, rate_kg_s: float) -> Loss:
    days_ago = sum(day.end_s > onset_s for day in inflow.days)
    return Loss(
        inflow.section,
        onset_s,
        found_s,
        inflow.days[-days_ago].ordinal,
        np.array([rate_kg_s]),
        "rise",
        alarmed_s=found_s,
        level_before_kg_s=_level_before(inflow.with_losses, days_ago),
    )


def resized(inflow: Inflow, loss: Loss) -> Loss:
    """Return a recent loss with the rate that its whole days show.

    The loss must not be among `inflow.losses`, so that its flow is in the levels.
    """
    is_since = inflow.edges_s[:, 0] >= loss.onset_s
    before_kg_s = _level_before(inflow, int(is_since.sum()) + 1)
    rate_kg_s = known_median(inflow.levels_kg_s[is_since]) - before_kg_s
    return replace(loss, rates_kg_s=np.array([rate_kg_s])) if rate_kg_s > 0 else loss


def widened(loss: Loss, rise: Loss) -> Loss | None:
    """Return an open loss with a rise added, if that follows its last change within some days.

    Demand that climbs for weeks, or a leak that widens, then raises one alarm and not several.
    """
    if rise.first_day - (loss.first_day + len(loss.rates_kg_s) - 1) > SIZED_DAYS:
        return None
    ordinals = np.arange(loss.first_day, max(rise.first_day, loss.first_day) + 1, dtype=float)
    added_kg_s = rise.rate_kg_s * (ordinals == ordinals[-1])
    return loss.with_rates(ordinals, loss.rates_on(ordinals) + added_kg_s)


def find_end(inflow: Inflow, open_losses: Sequence[Loss]) -> tuple[Loss, float] | None:
    """Return a loss that has stopped, with the time.

    It has stopped if, for two days, the level has been lower by most of its rate than on the days
    before, or has been nearly as low as before the loss began.
    """
    ended_before = [
        one for one in inflow.losses if one.section == inflow.section and not one.is_open
    ]
    inflow = inflow.with_losses
    lately_kg_s, earlier = inflow.levels_kg_s[-2:].max(), inflow.levels_kg_s[:-3]
    earlier_kg_s, ended = float(known_median(earlier[np.isfinite(earlier)][-4:])), []
    # One fall ends one loss.
    is_repeated = any(
        one.end_s > max(inflow.days[-1].end_s - 6 * DAY_S, one.onset_s + DAY_S)
        for one in ended_before
    )
    for loss in open_losses:
        before_kg_s = loss.level_before_kg_s + loss.rate_kg_s
        before_kg_s = before_kg_s if is_repeated else float(np.fmax(earlier_kg_s, before_kg_s))
        fall = (before_kg_s - lately_kg_s) / loss.rate_kg_s
        if fall > 1 - _LEFT_SHARE and loss.age_days(inflow.days[-1].end_s) > RISE_DAYS:
            ended.append((abs(math.log(fall)), before_kg_s, loss))
    if not ended:
        return None
    _, before_kg_s, loss = min(ended, key=lambda one: one[0])
    end_s = _step_time_s(inflow, before_kg_s, -loss.rate_kg_s, SIZED_DAYS)
    return loss, max(end_s, loss.found_s, loss.onset_s + DAY_S)
