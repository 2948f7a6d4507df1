"""Learn how much a site's friction wanders, which decides how far back a position can rest.

Detection allows friction a random walk that covers any site. For a position, that walk is scaled
by a factor k, and k is learnt by empirical Bayes:

    p(k | readings) is proportional to the fit's marginal likelihood times a log-normal prior

Each pipe may also foul at a steady rate of its own. Without that freedom, one pipe that fouls
quickly would pass for a trend of all pipes, and would move the leaks on the others.

The gauges' zeros get a factor of their own. A shift that detection missed then makes a position
rest on the days around the onset, instead of moving that position.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from leakflow.tasks.inference.fitting import Fit
from leakflow.tasks.inference.problem import Problem
from leakflow.tasks.model.noise import posterior_weights

_WANDER_FACTORS = np.geomspace(1 / 128, 8, 11)  # the grid of k, in steps of two
# The prior of k. It was chosen on simulated mains with and without seasons, and is wide enough
# (a factor of seven) that a week of readings overrules it.
_USUAL_WANDER, _WANDER_LN_SD = 1 / 28, 2.0
# The factors on the gauges' assumed ageing, and the width of their prior. Engineering judgement:
# the largest lets a gauge move by a few percent, as in a shift that detection missed.
_GAUGE_FACTORS, _GAUGE_LN_SD = np.geomspace(1, 81, 5), 1.0
# Judgement: a main whose friction wanders less than this is sheltered from the seasons too.
_SEASONAL_FROM = 0.5


class Wander(NamedTuple):
    """One problem with two values of k. They become equal once the site has a history."""

    likely: Problem  # at the posterior's geometric mean; it weighs the readings
    expected: Problem  # at the posterior's root mean square; it sets the interval


def learn_wander(fit: Fit) -> Wander:
    """Return the fit's problem, with friction wandering as much as its residuals show."""
    problem = _with_gauges_wandering(fit, fit.problem.with_uneven_fouling())
    parameters = problem.calibration.parameters

    def scaled(factor: float) -> Problem:
        wander_sd, prior_sd = parameters.wander_sd.copy(), parameters.prior_sd.copy()
        prior_sd[parameters.columns("friction_trend")] *= min(1.0, factor / _SEASONAL_FROM)
        wander_sd[parameters.columns("friction")] *= factor
        wandering = replace(parameters, wander_sd=wander_sd, prior_sd=prior_sd)
        calibration = replace(problem.calibration, parameters=wandering)
        return replace(problem, calibration=calibration)

    ln_factors = np.log(_WANDER_FACTORS)
    deviance = np.array([fit.deviance(scaled(factor)) for factor in _WANDER_FACTORS])
    weights = posterior_weights(
        deviance + (np.log(_WANDER_FACTORS / _USUAL_WANDER) / _WANDER_LN_SD) ** 2
    )
    likely = scaled(float(np.exp(weights @ ln_factors)))
    if not problem.model.fluid.priors.friction_follows_weather:
        return Wander(likely, likely)
    return Wander(likely, scaled(float(np.sqrt(weights @ _WANDER_FACTORS**2))))


def _with_gauges_wandering(fit: Fit, problem: Problem) -> Problem:
    """Return the problem with the gauges' zeros wandering as much as the fit's residuals show."""
    parameters = problem.calibration.parameters

    def scaled(factor: float) -> Problem:
        wander_sd = parameters.wander_sd.copy()
        wander_sd[parameters.columns("zero")][problem.model.gauges] *= factor
        wandering = replace(parameters, wander_sd=wander_sd)
        return replace(problem, calibration=replace(problem.calibration, parameters=wandering))

    deviance = np.array([fit.deviance(scaled(factor)) for factor in _GAUGE_FACTORS])
    prior = (np.log(_GAUGE_FACTORS) / _GAUGE_LN_SD) ** 2
    return scaled(float(_GAUGE_FACTORS[np.argmin(deviance + prior)]))
