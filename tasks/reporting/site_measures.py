"""What the fleet page and the period report both need to know of a site."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from leakflow.schemas.site import Site
from leakflow.tasks.hydraulics.real_liquid import LiquidLaw
from leakflow.tasks.model.sensors import fluid_of
from leakflow.tasks.wording.results import ENOUGH_ASSESSED

_MOST_BARS = 62  # two months of days; a longer time is drawn with several days to a bar
_BAR_WIDTH, _CHART_HEIGHT, _LEAST_HEIGHT = 10, 100, 6


def fluid_name(site: Site) -> str:
    """Return 'gas', 'water' or 'other liquids'. Amounts of different fluids are never added."""
    if not (fluid := fluid_of(site)).has_head:
        return "gas"
    viscosity_m2_s = site.fluid.model_dump()["kinematic_viscosity_m2_s"]
    liquid = LiquidLaw(np.array([fluid.density_kg_m3]), np.array([viscosity_m2_s]))
    return "water" if liquid.is_water else "other liquids"


@dataclass(frozen=True)
class DailyLosses:
    """Each day of a period, in order. A day that was never diagnosed has zeros."""

    lost_kg: Sequence[float]  # through known leaks
    assessed_share: Sequence[float]  # of the whole day

    @classmethod
    def of(cls, tables: Mapping[str, pl.DataFrame], first: date, last: date) -> "DailyLosses":
        """Return a site's days from `first` to `last`, from its published tables."""

        def by_day(table: str, value: pl.Expr) -> list[float]:
            totals = np.zeros((last - first).days + 1)
            if (rows := tables.get(table)) is not None:
                rows = rows.filter(pl.col("day").is_between(first, last))
                number = (rows["day"] - first).dt.total_days().to_numpy()
                np.add.at(totals, number, rows.select(value.fill_null(0.0)).to_series().to_numpy())
            return [*totals.tolist()]

        assessed = pl.col("recorded_share") * pl.col("assessed_share")
        return cls(by_day("balances", pl.col("leaks_kg")), by_day("days", assessed))

    @property
    def mean_assessed_share(self) -> float:
        """The share of the whole period that was assessed."""
        return float(np.mean(self.assessed_share))

    def bars(self) -> "LossBars":
        """Return the bar chart of these days."""
        days = -(-len(self.lost_kg) // _MOST_BARS)
        firsts = np.arange(0, len(self.lost_kg), days)
        lost_kg, assessed = (
            np.add.reduceat(values, firsts) / np.diff(firsts, append=len(values))
            for values in (self.lost_kg, self.assessed_share)
        )
        heights = np.maximum(_CHART_HEIGHT * lost_kg / (lost_kg.max() or 1.0), _LEAST_HEIGHT)
        is_blind = assessed < ENOUGH_ASSESSED
        return LossBars(
            width=_BAR_WIDTH * len(firsts),
            days_per_bar=days,
            peak_kg_per_day=float(lost_kg.max()),
            lost=_bar_path(heights * (lost_kg > 0)),
            no_leak=_bar_path(_LEAST_HEIGHT * ((lost_kg <= 0) & ~is_blind)),
            unassessed=_bar_path(_CHART_HEIGHT * is_blind),
        )


@dataclass(frozen=True)
class LossBars:
    """Bars of the loss in each day, as three SVG paths in a box that is 100 high."""

    width: int
    days_per_bar: int
    peak_kg_per_day: float
    lost: str
    no_leak: str
    unassessed: str


def _bar_path(heights: NDArray[Any]) -> str:
    """Return an SVG path with a vertical line for each height above zero."""
    return "".join(
        f"M{_BAR_WIDTH * number + _BAR_WIDTH // 2} {_CHART_HEIGHT}v-{height:.0f}"
        for number, height in enumerate(heights.tolist())
        if height > 0
    )


def percent(share: float) -> str:
    """Return a share of time. It is rounded down, so that only all of the time is 100%.

    >>> percent(0.996), percent(1.0), percent(0.004), percent(0.0)
    ('99%', '100%', '<1%', '0%')
    """
    return "<1%" if 0 < share < 0.01 else f"{int(100 * share + 1e-6)}%"
