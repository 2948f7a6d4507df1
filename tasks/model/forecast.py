"""The forecast of the flows that no instrument measures."""

from dataclasses import dataclass, replace
from typing import TypeVar

from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries

Series = TypeVar("Series", bound=BlockSeries)


@dataclass(frozen=True)
class Forecast:
    """What a baseline showed of the unmeasured flows, and of the measured flows beside them."""

    pattern: Floats  # by term of `Boundary.pattern_terms`, in prior standard deviations
    gain: Floats  # by sensor: true = reading * (1 + gain)


def with_forecast(series: Series, model: PipelineModel, forecast: Forecast | None) -> Series:
    """Return the blocks with the unmeasured flows forecast, and the measured flows corrected."""
    if forecast is None:
        return series
    value, first = series.value * (1 + forecast.gain), 0
    for flow in model.boundary:
        terms = flow.pattern_terms(series.middle_s)
        pattern_kg_s = terms @ forecast.pattern[first : first + terms.shape[1]]
        value[:, flow.sensor] = flow.expected_kg_s(value[:, flow.sensor], pattern_kg_s)
        first += terms.shape[1]
    return replace(series, value=value)
