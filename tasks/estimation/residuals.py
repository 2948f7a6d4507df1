"""A residual series: it is zero, but for known kinds of error, while all is well."""

from dataclasses import dataclass, replace

import numpy as np

from leakflow.tasks.estimation.whitening import Memory, whiten
from leakflow.tasks.hydraulics.numerics import Floats


@dataclass(frozen=True)
class ResidualSeries:
    """A residual by block, and the model of its errors (see `whiten`)."""

    start_s: Floats
    end_s: Floats
    residual: Floats
    variance: Floats
    loading: Floats  # [block, state]
    memory: tuple[Memory, ...]
    drive: Floats  # how a change of unit size is expected to follow the operating point
    modulation: Floats  # [block, k]: other ways in which it might
    wander: Floats  # the share of its size by which a change drifts on its own

    def __len__(self) -> int:
        return len(self.start_s)

    def first(self, count: int) -> "ResidualSeries":
        """Return the leading blocks."""
        by_block = {k: v[:count] for k, v in vars(self).items() if k != "memory"}
        return replace(self, **by_block)

    def with_states(self, loading: Floats, memory_s: float = np.inf) -> "ResidualSeries":
        """Return the series with more error states; by default unknown constants."""
        return replace(
            self,
            loading=np.hstack([self.loading, loading]),
            memory=self.memory + (Memory(memory_s),) * loading.shape[1],
        )

    def innovations(self, columns: Floats) -> tuple[Floats, Floats, float]:
        """Return the whitened residual, the whitened `columns` and the log determinant."""
        whitened, log_determinant = whiten(
            np.column_stack([self.residual, columns])[:, None, :],
            self.variance[:, None, None],
            self.loading[:, None, :],
            self.memory,
            0.5 * (self.start_s + self.end_s),
        )
        return whitened[:, 0, 0], whitened[:, 0, 1:], log_determinant

    def deviance(self) -> float:
        """Return -2 ln(likelihood), but for a constant."""
        residual, _, log_determinant = self.innovations(np.empty((len(self), 0)))
        return float(residual @ residual) + log_determinant


def essential_columns(columns: Floats, variance: Floats) -> Floats:
    """Return fewer unit-prior columns that span all that the data could notice."""
    weighted = columns / np.sqrt(variance)[:, None]
    information, directions = np.linalg.eigh(weighted.T @ weighted)
    essential: Floats = columns @ directions[:, information > 0.05]
    return essential
