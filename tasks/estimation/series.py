"""Condensed readings as arrays: a row a block, a column a sensor."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace

import numpy as np
import polars as pl

from leakflow.schemas.units import GAS_REFERENCE_PA, STANDARD_ATMOSPHERE_PA
from leakflow.tasks.estimation.pipeline import PipelineModel
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints


@dataclass(frozen=True)
class BlockSeries:
    """Blocks in time order. Times are Unix seconds; values kg/s or gauge Pa, NaN if unknown."""

    start_s: Floats
    end_s: Floats
    value: Floats
    spread: Floats
    count: Floats
    moves: Floats
    packing_kg_s: Floats  # the rate at which the pipes store fluid

    def __len__(self) -> int:
        return len(self.start_s)

    def __getitem__(self, rows: slice | Bools | Ints) -> "BlockSeries":
        return BlockSeries(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __add__(self, later: "BlockSeries") -> "BlockSeries":
        names = [field.name for field in fields(self)]
        return BlockSeries(*(np.concatenate([getattr(self, n), getattr(later, n)]) for n in names))

    @property
    def duration_s(self) -> Floats:
        """Each block's length."""
        return self.end_s - self.start_s

    @property
    def middle_s(self) -> Floats:
        """Each block's mid-time."""
        return 0.5 * (self.start_s + self.end_s)

    def overlaps(self, start_s: float, end_s: float) -> Bools:
        """Flag the blocks that share some time with the interval."""
        return (self.end_s > start_s) & (self.start_s < end_s)

    def without(self, bad: Bools, model: PipelineModel) -> "BlockSeries":
        """Return the record with the flagged readings [block, sensor] unknown."""
        return replace(
            self,
            value=np.where(bad, np.nan, self.value),
            packing_kg_s=np.where(bad[:, model.gauges].any(axis=1), np.nan, self.packing_kg_s),
        )

    def metered(self, model: PipelineModel) -> "BlockSeries":
        """Return the blocks in which every flow is known."""
        return self[np.flatnonzero(np.isfinite(self.value[:, model.meters]).all(axis=1))]

    def filled(self, fallback: Floats) -> Floats:
        """Return the values with holes bridged in time, or by `fallback` if nothing is known."""
        values = self.value.copy()
        for sensor in np.flatnonzero(np.isnan(values).any(axis=0)):
            known = np.isfinite(values[:, sensor])
            values[:, sensor] = (
                np.interp(self.start_s, self.start_s[known], values[known, sensor])
                if known.any()
                else fallback[sensor]
            )
        return values


def joined(days_series: Iterable[BlockSeries]) -> BlockSeries:
    """Return consecutive records as one."""
    first, *rest = days_series
    return sum(rest, first)


def build_series(blocks: pl.DataFrame, model: PipelineModel, block_s: float) -> BlockSeries:
    """Return a `Blocks` frame as arrays."""
    start_us, row = np.unique(blocks["time"].to_physical().to_numpy(), return_inverse=True)
    index = {name: i for i, name in enumerate(model.sensor_names)}
    column = blocks["sensor"].replace_strict(index, return_dtype=pl.Int64).to_numpy()

    def table(name: str, absent: float, fixed: Floats | float) -> Floats:
        values = np.full((len(start_us), len(index)), absent)
        values[row, column.astype(np.int64)] = blocks[name].to_numpy()
        values[:, model.gauges.stop :] = fixed
        return values

    first, last = (
        table(edge, np.nan, 0.0)[:, model.heads] @ model.packing_kg_pa for edge in ("first", "last")
    )
    touching = np.diff(start_us) == round(block_s * 1e6)
    between = 0.5 * (last[:-1] + first[1:])
    touching &= np.isfinite(between)
    first[1:][touching] = last[:-1][touching] = between[touching]
    has_gauges = model.gauges.stop > model.gauges.start
    value = table("mean", np.nan, model.fixed_pa)
    spread = table("spread", 0.0, 0.0)
    if model.site.is_gas:  # see gas.py
        relative = np.maximum(value[:, model.gauges] + STANDARD_ATMOSPHERE_PA, 0) / GAS_REFERENCE_PA
        value[:, model.gauges] = 0.5 * GAS_REFERENCE_PA * relative**2
        spread[:, model.gauges] *= np.nan_to_num(relative)
    # A line at rest is cut off from its reservoirs and pumps.
    value[model.is_resting(value), model.gauges.stop :] = np.nan
    return BlockSeries(
        start_s=start_us / 1e6,
        end_s=(start_us + round(block_s * 1e6)) / 1e6,
        value=value,
        spread=spread,
        count=table("count", 0.0, 1.0),
        moves=table("moves", 0.0, 0.0),
        packing_kg_s=(last - first) / block_s if has_gauges else np.full(len(start_us), np.nan),
    )
