"""What the customers of a simulated district draw.

Customer i draws

    q_i(t) = b_i p(t) s(t) n_i(t),

where b_i is its true mean, p the pattern of a weekday or a weekend by the local clock, s a factor
that all customers share, and n_i the customer's own scatter. The logarithm of s is a yearly cycle
plus two Gauss-Markov processes, of hours and of days, whose steps have Student's t distribution.
The factor n_i is lognormal with a mean of 1, and is drawn afresh for each hour and for each day.
Its variance falls in inverse proportion to b_i at a node that stands for many streets.
"""

import numpy as np
import polars as pl
from scipy.signal import lfilter

from leakflow.schemas.scenario import CustomersScenario, Scenario
from leakflow.schemas.site import Site, in_utc
from leakflow.schemas.units import DAY_S, HOUR_S, YEAR_S
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.simulation.scheme import PATTERN, PATTERN_HOURS

# These values are engineering judgement for the households of a town.
_WEEKEND_HOURS = (0, 5, 7, 10, 15, 19, 22, 24)
_WEEKEND_PATTERN = (0.45, 0.3, 0.75, 1.75, 1.15, 1.45, 0.9, 0.45)
_SHARED_STEP_S = 900.0
_SCATTER_LASTS_S, _WEATHER_LASTS_S = 3 * HOUR_S, 2 * DAY_S
_TAIL_DEGREES = 4  # of freedom; a step of five standard deviations comes about once in five days
_OWN_DAILY_SHARE = 1 / 3  # a customer's scatter from day to day, as a share of that by the hour
_STREET_KG_S = 0.2  # about 40 households; a larger node averages out more of its own scatter
_WARMEST_DAY = 200
_UNBILLED_KG_S = 10.0  # of a district whose file has no demands: about 2,000 households
_METERED_SHARE, _MOST_METERED_SHARE = 0.02, 0.2  # of the unmetered draw: each meter, and all


def mean_draws_kg_s(site: Site, scenario: Scenario) -> tuple[Floats, Floats]:
    """Return each node's mean draw as drawn: that of the unmetered customers, and the metered."""
    nodes, customers = site.nodes, scenario.customers or CustomersScenario()
    unmetered = np.array([node.demand_m3_s for node in nodes.values()])
    billed_kg_s = unmetered.sum() * getattr(site.fluid, "density_kg_m3", 0.0)
    if not billed_kg_s:
        unmetered = np.ones(len(nodes))
    unmetered *= (customers.mean_kg_s or billed_kg_s or _UNBILLED_KG_S) / unmetered.sum()
    outlets = {
        sensor.node
        for sensor in site.sensors.values()
        if sensor.measures == "outflow"
        and not (nodes[sensor.node].gives_head or sensor.node in scenario.heads_m)
    }
    usual_kg_s = unmetered.sum() * min(_METERED_SHARE, _MOST_METERED_SHARE / max(len(outlets), 1))
    metered = [scenario.flows_kg_s.get(name, usual_kg_s) * (name in outlets) for name in nodes]
    return unmetered, np.array(metered)


class DistrictDemand:
    """The draws at any times. Its memory does not grow with the nodes times the duration."""

    def __init__(self, site: Site, scenario: Scenario) -> None:
        self._customers = customers = scenario.customers or CustomersScenario()
        self._seed, self._timezone = scenario.seed, site.timezone
        start = in_utc(scenario.start, site.zone)
        self._start_s = start.timestamp()
        billed, self.metered_kg_s = mean_draws_kg_s(site, scenario)
        true = billed * _lognormal(self._rng(0), customers.billing_error, len(billed))
        self.unmetered_kg_s: Floats = true * billed.sum() / true.sum()
        self._grid_s = np.arange(0, scenario.duration_h * HOUR_S + DAY_S, _SHARED_STEP_S)
        since_warmest_s = self._grid_s + DAY_S * (start.timetuple().tm_yday - _WARMEST_DAY)
        season = np.cos(2 * np.pi * since_warmest_s / YEAR_S)
        self._shared = np.exp(
            customers.season * (season - season[0])
            + scenario.operations.demand_scatter * self._wander(1, _SCATTER_LASTS_S)
            + customers.weather * self._wander(2, _WEATHER_LASTS_S)
        )

    def __call__(self, time_s: Floats) -> tuple[Floats, Floats]:
        """Return the unmetered and the metered draws [time, node], in kg/s."""
        size = np.maximum(self.unmetered_kg_s / _STREET_KG_S, 1.0)
        scatter = self._customers.node_scatter / np.sqrt(size)
        factor = self._own(3, time_s / HOUR_S, scatter)
        factor *= self._own(4, time_s / DAY_S, _OWN_DAILY_SHARE * scatter)
        factor *= (self._pattern(time_s) * np.interp(time_s, self._grid_s, self._shared))[:, None]
        return factor * self.unmetered_kg_s, factor * self.metered_kg_s

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, 3, *stream])

    def _wander(self, stream: int, lasts_s: float) -> Floats:
        """Return a heavy-tailed Gauss-Markov process of unit variance, on the shared grid."""
        kept = np.exp(-_SHARED_STEP_S / lasts_s)
        steps = self._rng(stream).standard_t(_TAIL_DEGREES, len(self._grid_s))
        steps *= np.sqrt((1 - kept**2) * (_TAIL_DEGREES - 2) / _TAIL_DEGREES)
        return np.asarray(lfilter([1.0], [1.0, -kept], steps))

    def _own(self, stream: int, periods: Floats, scatter: Floats) -> Floats:
        """Return [time, node]: factors that are drawn for each whole period, and interpolated."""
        before, nodes = np.floor(periods).astype(int), len(self.metered_kg_s)
        knots = np.union1d(before, before + 1)
        drawn = np.array([_lognormal(self._rng(stream, knot), scatter, nodes) for knot in knots])
        row, share = np.searchsorted(knots, before), (periods - before)[:, None]
        return np.asarray((1 - share) * drawn[row] + share * drawn[row + 1])

    def _pattern(self, time_s: Floats) -> Floats:
        """Return the usual draw at these times, as a multiple of the week's mean."""
        times = pl.Series(np.round((self._start_s + time_s) * 1e6).astype(np.int64))
        local = times.cast(pl.Datetime("us", "UTC")).dt.convert_time_zone(self._timezone).dt
        hours = local.time().to_physical().to_numpy() / 1e9 / HOUR_S
        weekday, weekend = (PATTERN, PATTERN_HOURS), (_WEEKEND_PATTERN, _WEEKEND_HOURS)
        mean = (5 * np.trapezoid(*weekday) + 2 * np.trapezoid(*weekend)) / (7 * 24)
        by_day = (np.interp(hours, knots, shape) for shape, knots in (weekend, weekday))
        return np.asarray(np.where(local.weekday().to_numpy() >= 6, *by_day) / mean)


def _lognormal(rng: np.random.Generator, ln_sd: float | Floats, count: int) -> Floats:
    """Return factors with a mean of 1."""
    return np.exp(ln_sd * rng.normal(size=count) - ln_sd**2 / 2)
