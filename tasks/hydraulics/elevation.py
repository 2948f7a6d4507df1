"""The elevation of a pipe between its ends."""

from dataclasses import dataclass

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats

# Drawings give elevations to about this, so a smaller bend says nothing.
_SMALLEST_BEND_M = 0.1


@dataclass(frozen=True)
class ElevationProfile:
    """How far a pipe lies above the straight line between its ends. It is straight in between."""

    fractions: Floats  # of the length, from 0 to 1
    above_m: Floats

    @classmethod
    def through(cls, distance_m: Floats, elevation_m: Floats) -> "ElevationProfile":
        """Return the profile through surveyed points, of which the first and last are the ends."""
        fractions = distance_m / distance_m[-1]
        return cls(fractions, elevation_m - np.interp(fractions, [0, 1], elevation_m[[0, -1]]))

    def above_at_m(self, fraction: float) -> float:
        return float(np.interp(fraction, self.fractions, self.above_m))

    def slope_at_m(self, fraction: float) -> float:
        """Return the derivative of `above_at_m` by the fraction."""
        piece = int(np.searchsorted(self.fractions[1:-1], fraction))
        return float(np.diff(self.above_m)[piece] / np.diff(self.fractions)[piece])

    def bends(self, most: int) -> list[float]:
        """Return the fractions of the largest bends, by Douglas and Peucker's simplification.

        >>> along_m = np.array([0.0, 100, 200, 300, 400])
        >>> ElevationProfile.through(along_m, np.array([0.0, 5, 10, 15, 0])).bends(8)
        [0.75]
        """
        kept = [0, len(self.fractions) - 1]
        for _ in range(most):
            outline_m = np.interp(self.fractions, self.fractions[kept], self.above_m[kept])
            if (missed_m := np.abs(self.above_m - outline_m)).max() < _SMALLEST_BEND_M:
                break
            kept = sorted([*kept, int(missed_m.argmax())])
        return [float(fraction) for fraction in self.fractions[kept[1:-1]]]
