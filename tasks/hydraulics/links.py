"""Links without length, which the steady solver takes beside the pipes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats

LossCurve = tuple[float, float, float]  # the head lost at a flow q is a + b q + c q|q|


class Link(Protocol):
    """A device between two nodes."""

    @property
    def loss_curve(self) -> LossCurve | None:
        """Its head loss [m] by flow [m3/s], negative for a gain; None if that is unknown."""

    def head_loss(self, flow_m3_s: Floats) -> tuple[Floats, Floats]:
        """Return the head lost, and its derivative by flow; NaN if that is unknown."""
        constant, linear, square = self.loss_curve or (np.nan,) * 3
        growth = square * np.abs(flow_m3_s)
        return constant + (linear + growth) * flow_m3_s, linear + 2 * growth


@dataclass(frozen=True)
class Pump(Link):
    """A pump at a fixed speed."""

    loss_curve: LossCurve | None = None

    @classmethod
    def through(cls, flow_m3_s: Sequence[float], head_m: Sequence[float]) -> "Pump":
        """Return the pump whose parabola fits these points; with two, it starts level.

        >>> Pump.through([0.0, 0.2], [100.0, 60.0]).head_loss(np.array([0.1]))[0].round(6).tolist()
        [-90.0]
        """
        powers = [0, 1, 2] if len(set(flow_m3_s)) > 2 else [0, 2]
        a, b, c = (-np.polynomial.polynomial.polyfit(flow_m3_s, head_m, powers)).tolist()
        return cls((a, b, c))

    @property
    def shut_off_m(self) -> float:
        """The head that it gives at no flow."""
        return -self.loss_curve[0] if self.loss_curve else np.nan
