"""Collect the columns that a section's detector publishes for each block of a day."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from leakflow.tasks.detection.blind_blocks import CAUSE, Cause, causes_by_block
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.inference.alarm_rules import (
    Balance,
    MeterCurves,
    calibrated_balance,
    threshold_share,
)
from leakflow.tasks.inference.flow_pattern import flow_pattern_ratios
from leakflow.tasks.inference.problem import Calibration
from leakflow.tasks.model.conventions import CONTEXT_BLOCKS
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries, RawSeries

_BALANCE = ("imbalance_kg_s", "detectable_kg_s", "threshold_kg_s", CAUSE)
_PATTERN = ("t2_ratio", "q_ratio")
_FRICTION = ("ln_friction", "friction_weight")


def empty_columns(blocks: int) -> dict[str, Floats]:
    """Return a day's output columns, by name, with no value yet."""
    return {name: np.full(blocks, np.nan) for name in _BALANCE + _PATTERN + _FRICTION}


@dataclass(frozen=True)
class Figures:
    """A day's output columns, by name. `rows` are the positions of the new `blocks` in the day."""

    blocks: RawSeries
    rows: Ints
    columns: dict[str, Floats]

    @property
    def since_s(self) -> float:
        """The start of the first new block."""
        return float(self.blocks.start_s[0])

    def fill_balance(
        self, balance: Balance, curves: MeterCurves, model: PipelineModel, calibration: Calibration
    ) -> None:
        """Fill in the new blocks' imbalance, its limits, and the pattern of their flows."""
        curves, series = curves.as_seen(), balance.series
        imbalance, detectable = calibrated_balance(balance, curves, model, calibration)
        threshold = detectable * threshold_share(model, calibration)
        causes = causes_by_block(balance, curves, threshold, model, calibration)
        self._fill(series, _BALANCE, (imbalance, detectable, threshold, causes))
        # Operations move the flow-only PCA too, so it is published but never raises an alarm.
        series = series[-len(self.blocks) - CONTEXT_BLOCKS :]
        ratios = flow_pattern_ratios(series, model, calibration.flow_pattern)
        self._fill(series, _PATTERN, [*ratios])

    def fill_friction(self, series: BlockSeries, ln_friction: Floats, weight: Floats) -> None:
        """Fill in the new blocks' change of friction, and the weight of each block's estimate."""
        self._fill(series, _FRICTION, (ln_friction, weight))

    def unassessed_after(self, moment_s: float) -> None:
        """Mark the new blocks that end after a moment as not assessed."""
        rows = self.rows[self.blocks.end_s > moment_s]
        self.columns["detectable_kg_s"][rows] = np.nan
        self.columns[CAUSE][rows[np.isfinite(self.columns[CAUSE][rows])]] = Cause.BLIND_UNMODELLED

    def _fill(self, series: BlockSeries, names: Sequence[str], values: Sequence[Floats]) -> None:
        """Copy the new blocks' values from a series. A block that the series lacks gets NaN."""
        _, own, given = np.intersect1d(self.blocks.start_s, series.start_s, True, True)
        for name, column in zip(names, values, strict=True):
            self.columns[name][self.rows] = np.nan
            self.columns[name][self.rows[own]] = column[given]
