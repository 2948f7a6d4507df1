"""Condensed readings as arrays: a row a block, a column a sensor."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import polars as pl

from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.model.boundary.flow import BlockValues
from leakflow.tasks.model.devices import UNKNOWN_COUNT, device_readings, idle_heads
from leakflow.tasks.model.packing import packing_kg_s, packing_noise_kg_s
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.site_network import storage_shares_m2

# The weight of a flow that is known to be zero. Any count that makes its noise negligible will do.
_CERTAIN_COUNT = 1e4


@dataclass(frozen=True)
class BlockSeries:
    """Blocks in time order. Times are Unix seconds; values as in `PipelineModel`, or NaN."""

    start_s: Floats
    end_s: Floats
    value: Floats  # [block, sensor]: the mean of the readings
    spread: Floats  # their standard deviation within the block
    count: Floats  # their number
    doubt: Floats  # a further standard error, where the value is a bound or was corrected
    model_error: Floats  # a standard error that lasts for hours, from the model of the contents
    packing_kg_s: Floats  # by block: the rate at which the pipes store fluid; NaN if unknown
    packing_noise_kg_s: Floats  # by block: the part of that rate that may be the gauges' noise
    density_share: Floats  # by block: the contents' true density, divided by the site file's

    def __len__(self) -> int:
        return len(self.start_s)

    def __getitem__(self, rows: slice | Bools | Ints) -> Self:
        if isinstance(rows, slice):
            return type(self)(*(values[rows] for values in vars(self).values()))
        # `take` is several times quicker than indexing with an array.
        taken = np.arange(len(self))[rows]
        return type(self)(*(values.take(taken, axis=0) for values in vars(self).values()))

    def __add__(self, later: Self) -> Self:
        return type(self)(
            *map(np.concatenate, zip(vars(self).values(), vars(later).values(), strict=True))
        )

    @property
    def duration_s(self) -> Floats:
        return self.end_s - self.start_s

    @property
    def middle_s(self) -> Floats:
        return 0.5 * (self.start_s + self.end_s)

    @property
    def clear_packing_kg_s(self) -> Floats:
        """The packing without the gauges' noise, to which a fit may apply a multiplier."""
        return np.nan_to_num(self.packing_kg_s - self.packing_noise_kg_s)

    def during(self, start_s: float, end_s: float) -> Self:
        """Return the blocks whose middles lie in the interval."""
        return self[(self.middle_s >= start_s) & (self.middle_s < end_s)]

    def overlaps(self, start_s: float, end_s: float) -> Bools:
        """Flag the blocks that share some time with the interval."""
        return (self.end_s > start_s) & (self.start_s < end_s)

    def without(self, bad: Bools, model: PipelineModel) -> Self:
        """Return the series with the flagged readings [block, sensor] set to unknown."""
        if not bad.any():
            return self
        bad = bad | bad[:, model.sensors.source]
        return replace(
            self,
            value=np.where(bad, np.nan, self.value),
            packing_kg_s=np.where(bad[:, model.gauges].any(axis=1), np.nan, self.packing_kg_s),
        )

    def metered(self, model: PipelineModel) -> Self:
        """Return the blocks in which every flow is known."""
        is_known = np.isfinite(self.value[:, model.meters])
        return self if is_known.all() else self[np.asarray(is_known.all(axis=1))]

    def merged(self, group: Floats | Ints) -> "BlockSeries":
        """Return one block for each unbroken run of blocks that have the same `group`."""
        first = np.flatnonzero(np.diff(group, prepend=-np.inf))
        sizes = np.diff(first, append=len(self))

        def mean(values: Floats) -> Floats:
            return np.asarray((np.add.reduceat(values, first, axis=0).T / sizes).T)

        value = mean(self.value)
        scatter = (self.value - np.repeat(value, sizes, axis=0)) ** 2 + self.spread**2
        return BlockSeries(
            start_s=self.start_s[first],
            end_s=self.end_s[first + sizes - 1],
            value=value,
            spread=np.nan_to_num(np.sqrt(mean(scatter))),
            count=sizes[:, None] / mean(1 / np.where(self.count > 0, self.count, 1)),
            doubt=np.maximum.reduceat(self.doubt, first, axis=0),
            model_error=mean(self.model_error),
            packing_kg_s=mean(self.packing_kg_s),
            packing_noise_kg_s=mean(self.packing_noise_kg_s),
            density_share=mean(self.density_share),
        )

    def filled(self, fallback: Floats) -> Floats:
        """Return the values with gaps interpolated. A sensor with no value gets its `fallback`."""
        values = self.value.copy()
        for sensor in np.flatnonzero(np.isnan(values).any(axis=0)):
            known = np.isfinite(values[:, sensor])
            values[:, sensor] = (
                np.interp(self.start_s, self.start_s[known], values[known, sensor])
                if known.any()
                else fallback[sensor]
            )
        return values


@dataclass(frozen=True)
class RawSeries(BlockSeries):
    """Blocks with the further statistics that show a sensor's faults. See `Blocks`."""

    moves: Floats
    bends: Floats
    peak: Floats  # in kg/s or gauge Pa
    zeros: Floats
    least: Floats

    def plain(self) -> BlockSeries:
        """Return the blocks without the statistics of faults."""
        return BlockSeries(*(getattr(self, field.name) for field in fields(BlockSeries)))


def runs(flags: Bools, shortest: int = 1) -> Iterator[Ints]:
    """Yield the indices of each unbroken run of flags."""
    if not flags.any():
        return
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        if stop - start >= shortest:
            yield np.arange(start, stop)


def _packing_kg_s(
    model: PipelineModel,
    edges: list[Floats],
    start_s: Floats,
    end_s: Floats,
    is_next: Bools,
    block_s: float,
) -> Floats:
    """Return each block's packing, from the heads that exist at its time."""
    heads, timeline = model.heads, model.timeline
    is_present = ~timeline.is_absent(start_s, end_s, len(model.sensors))[:, heads]
    # A new gauge's zero differs from the old one's, and that step stores no fluid.
    for renewal in timeline.renewals:
        if renewal.sensor in heads:
            is_next = is_next & (end_s[:-1] != renewal.start_s)
    if is_present.all():
        first, last = (edge[:, heads] @ model.packing_kg_pa for edge in edges)
        return packing_kg_s(first, last, is_next, block_s)
    packing = np.full(len(start_s), np.nan)
    for present in np.unique(is_present[is_present.any(axis=1)], axis=0):
        rows, own = (is_present == present).all(axis=1), heads[present]
        kg_pa = storage_shares_m2(model.network, model.sensors.node[own]) / GRAVITY_M_S2
        first, last = (edge[:, own] @ kg_pa for edge in edges)
        packing[rows] = packing_kg_s(first, last, is_next, block_s)[rows]
    return packing


def build_series(blocks: pl.DataFrame, model: PipelineModel) -> RawSeries:
    """Return a `Blocks` frame as arrays, with the fluid's density applied."""
    sensors, fluid, gauges, stated = model.sensors, model.fluid, model.gauges, model.stated_heads
    blocks = model.timeline.spliced(blocks, sensors)
    number = blocks["sensor"].cast(pl.Enum(sensors.name), strict=False).to_physical()
    if number.has_nulls():
        blocks, number = blocks.filter(number.is_not_null()), number.drop_nulls()
    start_us, row = np.unique(blocks["time"].to_physical().to_numpy(), return_inverse=True)
    column = number.to_numpy().astype(np.int64)
    block_s = blocks["duration_s"][0] if len(blocks) else 1.0

    def table(name: str, absent: float, if_stated: Floats | float) -> Floats:
        values = np.full((len(start_us), len(sensors)), absent)
        values[row, column] = blocks[name].to_numpy()
        values[:, stated] = if_stated
        return values

    edges = [table(edge, np.nan, 0.0) * sensors.per_unit for edge in ("first", "last")]
    start_s, end_s = start_us / 1e6, (start_us + round(block_s * 1e6)) / 1e6
    is_next = np.diff(start_us) == round(block_s * 1e6)
    packing = _packing_kg_s(model, edges, start_s, end_s, is_next, block_s)
    if not len(gauges):
        packing[:] = np.nan
    value = table("mean", np.nan, sensors.stated_pa[stated]) * sensors.per_unit
    spread = table("spread", 0.0, 0.0) * sensors.per_unit
    spread[:, gauges] *= np.nan_to_num(fluid.density_at(value[:, gauges])) / fluid.density_kg_m3
    value[:, gauges] = fluid.pseudo_pressure_pa(value[:, gauges])
    count, doubt = table("count", 0.0, 1.0), np.zeros_like(value)
    for flow in model.boundary:
        flow.fill(BlockValues(value, count, doubt, edges[0], edges[1], is_next, block_s))
    for sensor, span in model.timeline.no_flow:
        rows = (start_s >= span.start_s) & (end_s <= span.end_s)
        value[rows, sensor], count[rows, sensor] = 0.0, _CERTAIN_COUNT
    value[idle_heads(model, value)] = np.nan
    if len(model.device_losses):
        value[:, model.device_losses], is_on_curve = device_readings(model, value)
        count[:, model.device_losses] = np.where(is_on_curve, 1.0, UNKNOWN_COUNT)
    return RawSeries(
        start_s=start_s,
        end_s=end_s,
        value=value,
        spread=spread,
        count=count,
        doubt=doubt,
        model_error=np.zeros_like(value),
        density_share=np.ones(len(value)),
        moves=table("moves", 0.0, 0.0),
        bends=table("bends", 0.0, 0.0),
        peak=table("peak", 0.0, 0.0) * sensors.per_unit,
        zeros=table("zeros", 0.0, 0.0),
        least=table("least", 0.0, 0.0) * sensors.per_unit,
        packing_kg_s=packing,
        packing_noise_kg_s=packing_noise_kg_s(packing),
    )
