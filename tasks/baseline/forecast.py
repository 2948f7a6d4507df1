"""Learn the pattern of the unmeasured flows, together with the gains of the measured flows.

In leak-free time the balance closes. For the half-hourly means q of the measured flows, with signs
s and gains g, and the pattern's terms T with coefficients c,

    sum of s q (1 + g) - billed mean - packing = T c + error.

This is a linear regression with normal priors on g and c. It is solved by iteratively reweighted
least squares, so that a half hour with an unusual draw counts for little.

The error is mostly the customers' own scatter. That scatter is also in q, because a tank or an
inlet supplies it, so least squares would shrink the gain of that supply. The regression therefore
uses instrumental variables. The instrument for q is q without the error: the flow that would have
closed the balance had the customers followed their pattern.
"""

import numpy as np

from leakflow.schemas.units import DAY_S
from leakflow.tasks.model.forecast import Forecast
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries

_MEAN_OVER_S = 1800.0  # short beside the pattern's fastest harmonic, which has a period of 3 h
_PASSES = 3  # of the reweighting; engineering judgement
_FIRST_SCATTER = 0.1  # of the billed mean; it only starts the iteration
# The standard deviation is 1.5 times the median absolute residual. It is doubled by judgement,
# because the errors of neighbouring means are correlated.
_SCATTER_PER_MEDIAN = 3.0


def learn_forecast(series: BlockSeries, model: PipelineModel) -> Forecast | None:
    """Return the forecast that best closes the balance; None if every flow is measured."""
    if (boundary := model.boundary).is_fully_measured:
        return None
    means, measured = series.merged(series.middle_s // _MEAN_OVER_S), boundary.measured
    inward, gain_sd = model.sensors.inward[measured], model.sensors.accuracy[measured]
    gains = -inward * gain_sd * means.value[:, measured]
    columns = np.hstack([gains, boundary.pattern_terms(means.middle_s)])
    imbalance_kg_s = boundary.net_inflow_kg_s(means.value) - np.nan_to_num(means.packing_kg_s)
    error_kg_s = _FIRST_SCATTER * means.value[:, boundary.unmeasured].sum(axis=1)
    # The pattern's own error repeats every day, so further days say little more about the gains.
    prior = np.ones(columns.shape[1])
    prior[: len(measured)] = max(1.0, means.duration_s.sum() / DAY_S)
    supplies = boundary.closing_weights(np.ones(len(model.sensors)))
    supplies = supplies[np.isin(boundary.sensors, measured)] / supplies.sum()
    left_kg_s, instruments = imbalance_kg_s, columns.copy()
    for _ in range(_PASSES):
        instruments[:, : len(measured)] = gains + np.outer(left_kg_s, supplies * gain_sd)
        weighted = instruments.T / error_kg_s**2
        found = np.linalg.solve(weighted @ columns + np.diag(prior), weighted @ imbalance_kg_s)
        left_kg_s = imbalance_kg_s - columns @ found
        size_kg_s = np.abs(left_kg_s)
        error_kg_s = np.maximum(size_kg_s, _SCATTER_PER_MEDIAN * np.median(size_kg_s) + 1e-9)
    gain = np.zeros(len(model.sensors))
    gain[measured] = found[: len(measured)] * gain_sd
    return Forecast(found[len(measured) :], gain)
