"""A logger's rows as heads on an orderly clock."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.ndimage import median_filter

from leakflow.schemas.errors import TraceError
from leakflow.schemas.site import Site
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.sensors import conversion, fluid_of

# The constants are engineering judgement.
_FEWEST_READINGS = 20
_GAP_INTERVALS = 1.75  # a span of this many usual intervals holds a missing reading, not jitter
STEADY_READINGS = 5  # the first readings of a trace, which give the head before the closure


@dataclass(frozen=True)
class Readings:
    """Heads [reading, sensor] above the datum, at rising times. NaN where a sensor gave none."""

    name: str  # the test file's key for it
    time_s: Floats
    head_m: Floats

    @property
    def interval_s(self) -> float:
        """The usual time between readings, unmoved by gaps and jitter."""
        spans_s = np.diff(self.time_s)
        return float(spans_s[spans_s < _GAP_INTERVALS * np.median(spans_s)].mean())

    def of(self, sensor: int) -> tuple[Floats, Floats]:
        """Return the times and heads that one sensor gave."""
        known = np.isfinite(self.head_m[:, sensor])
        return self.time_s[known], self.head_m[known, sensor]

    def rise_m(self, sensor: int) -> Floats:
        """Return a sensor's heads above its first ones, without lone spikes."""
        head_m = median_filter(self.of(sensor)[1], 3, mode="mirror")
        rise_m: Floats = head_m - np.median(head_m[:STEADY_READINGS])
        return rise_m

    def passes_s(self, sensor: int, level_m: float) -> float | None:
        """Return when a sensor first rose by that much."""
        time_s, rise_m = self.of(sensor)[0], self.rise_m(sensor)
        if not (above := int(np.argmax(rise_m >= level_m))):
            return None
        around = slice(above - 1, above + 1)
        return float(np.interp(level_m, rise_m[around], time_s[around]))

    def resampled_m(self, grid_s: Floats) -> Floats:
        """Return heads at evenly spaced times: each step's mean, where it has several readings."""
        step_s = grid_s[1] - grid_s[0]
        count = max(round(step_s / self.interval_s), 1)
        within_s = grid_s[:, None] + step_s * ((np.arange(count) + 0.5) / count - 0.5)
        sensors = range(self.head_m.shape[1])
        return np.column_stack([np.interp(within_s, *self.of(k)).mean(axis=1) for k in sensors])


def _number(column: str) -> pl.Expr:
    value = pl.col(column).cast(pl.Float64, strict=False)
    return pl.when(value.is_finite()).then(value)


def live_sensors(frame: pl.DataFrame, sensors: Sequence[str]) -> list[str]:
    """Return those of the sensors whose column holds enough readings, not all alike."""
    columns = (frame.select(_number(n)).to_series().drop_nulls() for n in sensors if n in frame)
    return [c.name for c in columns if len(c) >= _FEWEST_READINGS and c.n_unique() > 1]


def tidy(name: str, frame: pl.DataFrame, time: str, sensors: Sequence[str], site: Site) -> Readings:
    """Sort the rows, average those of one time, and convert the pressures to heads."""
    weight_pa_m = fluid_of(site).per_unit("head")

    def head_m(sensor: str) -> pl.Expr:
        scale, offset = conversion(site.sensors[sensor].unit, site)
        elevation_m = site.nodes[site.sensors[sensor].node].elevation_m
        return (_number(sensor) * scale + offset) / weight_pa_m + elevation_m

    rows = (
        frame.select(_number(time), *map(head_m, sensors))
        .drop_nulls(time)
        .group_by(pl.nth(0))
        .mean()
        .sort(pl.nth(0))
    )
    if (count := min(rows.count().row(0))) < _FEWEST_READINGS:
        raise TraceError(
            f"{name}: too short: only {count} readings have a time of their own, and no part can "
            f"be used; record for longer, and export '{time}' with all its decimals"
        )
    values = rows.to_numpy()
    return Readings(name, values[:, 0], values[:, 1:])
