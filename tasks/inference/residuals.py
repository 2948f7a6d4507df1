"""A residual series: one value for each block, which is zero apart from modelled errors.

    residual[t] = loading[t] @ states[t] + white noise of variance[t]

A change of size s adds s * drive[t] after its onset. If the change is an error of a meter's gain,
that meter's flow takes the place of the drive. `whitening` defines how the states evolve.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.whitening import FilterState, whiten_on
from leakflow.tasks.model.error_states import Memory
from leakflow.tasks.model.events import Change

# An unknown is dropped if the data give less than this share of its prior's information.
# Engineering judgement: such an unknown has almost no effect on a test, and each one costs time.
_NOTICEABLE = 0.05


@dataclass(frozen=True)
class ResidualSeries:
    """A residual by block, and the model of its errors (see `whiten`)."""

    start_s: Floats
    end_s: Floats
    residual: Floats
    variance: Floats
    loading: Floats  # [block, state]
    memory: tuple[Memory, ...]
    drive: Floats  # the expected effect of a unit change at each block's operating point
    modulation: Floats  # [block, k]: possible departures from `drive`, at one prior sd
    wander: Floats  # the share of its size by which a change drifts on its own
    keeps_states: bool = False  # keep every state, so that a filter can continue on later blocks
    meter_flows: Floats | None = None  # [block, sensor]: as shares of the usual; 0 if not a meter

    def __len__(self) -> int:
        return len(self.start_s)

    def drive_of(self, change: Change) -> Floats:
        """Return what a change of unit size adds to each block, once it has fully grown."""
        if change.meter is None or self.meter_flows is None:
            return self.drive
        return self.meter_flows[:, change.meter]

    def modulation_of(self, change: Change) -> Floats:
        """Return [block, k]: the possible departures of a change from its drive."""
        if change.meter is None:
            return self.modulation
        # A meter may have changed its zero instead of its gain. That lies two prior sds away.
        return np.column_stack([self.modulation, 0.5 * (self.drive - self.drive_of(change))])

    def first(self, count: int) -> "ResidualSeries":
        """Return the first `count` blocks."""
        return self._rows(slice(count))

    def after(self, moment_s: float) -> "ResidualSeries":
        """Return the blocks that end after a moment."""
        first = int(np.searchsorted(self.end_s, moment_s, side="right"))
        # Some states are renewed at even or at odd blocks. Keep that timing as the indices shift.
        turned = (
            state._replace(renewed_at=(state.renewed_at + first) % 2)
            if state.renewed_at >= 0
            else state
            for state in self.memory
        )
        return replace(self._rows(slice(first, None)), memory=(*turned,))

    def _rows(self, rows: slice) -> "ResidualSeries":
        by_block: dict[str, Any] = {
            k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        return replace(self, **by_block)

    def with_unknowns(self, columns: Floats, variance: Floats | None = None) -> "ResidualSeries":
        """Return the series with an unknown constant, of standard normal prior, for each column.

        Unless `keeps_states` is set, the columns are first reduced by `essential_columns`.
        """
        variance = self.variance if variance is None else variance
        return self.with_states(
            columns if self.keeps_states else essential_columns(columns, variance)
        )

    def with_states(self, loading: Floats, memory_s: float = np.inf) -> "ResidualSeries":
        """Return the series with more error states; by default unknown constants."""
        return replace(
            self,
            loading=np.hstack([self.loading, loading]),
            memory=self.memory + (Memory(memory_s),) * loading.shape[1],
        )

    def innovations(self, columns: Floats) -> tuple[Floats, Floats, float]:
        """Return the whitened residual, the whitened `columns` and the log determinant."""
        whitened, log_determinant, _ = self.whitened(np.column_stack([self.residual, columns]))
        return whitened[:, 0], whitened[:, 1:], log_determinant

    def whitened(
        self, columns: Floats, before: FilterState | None = None
    ) -> tuple[Floats, float, FilterState]:
        """Whiten columns [block, k] in place. See `whiten_on`."""
        columns, log_determinant, after = whiten_on(
            before,
            columns[:, None, :],
            self.variance[:, None, None],
            self.loading[:, None, :],
            self.memory,
            0.5 * (self.start_s + self.end_s),
        )
        return columns[:, 0], log_determinant, after

    def deviance(self) -> float:
        """Return -2 ln(likelihood), up to a constant."""
        residual, _, log_determinant = self.innovations(np.empty((len(self), 0)))
        return float(residual @ residual) + log_determinant


def essential_columns(columns: Floats, variance: Floats) -> Floats:
    """Rotate unit-prior columns to principal axes, and drop the axes that the data cannot see."""
    weighted = columns / np.sqrt(variance)[:, None]
    information, directions = np.linalg.eigh(weighted.T @ weighted)
    essential: Floats = columns @ directions[:, information > _NOTICEABLE]
    return essential
