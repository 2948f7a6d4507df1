"""Tatara and Kowalczuk's friction, leak indicator and estimators. Time is the last axis."""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # which loads the slow `scipy.signal` only when it is used

from leakflow.tasks.hydraulics.numerics import Floats

FORGETTING = 0.99  # the paper's Table 3, for a reading every 4.76 s
MOST_LAG = 20
_THRESHOLD_SPREADS = 5.0
_THRESHOLD_MARGIN = 1.25
_LEAST_CONTRAST = 1e-9
_FARTHEST_SHARE = 1.0  # of the line, beyond either end


def pressure_correction(inlet_pa: float, outlet_pa: float) -> float:
    """Return kappa (eq. 24): the mean pressure along the line over the mean of its ends.

    >>> round(pressure_correction(112.28e5, 80e5), 5)
    1.00939
    """
    return 4 / 3 * (1 - inlet_pa * outlet_pa / (inlet_pa + outlet_pa) ** 2)


def friction_from_pressures(
    inlet_pa: float,
    outlet_pa: float,
    *,
    length_m: float,
    diameter_m: float,
    roughness_m: float,
    sound_speed_m_s: float,
    viscosity_pa_s: float,
) -> float:
    """Return Darcy's factor (eq. 23) for steady turbulent flow in a level, uniform pipe.

    It is Colebrook's at the flow that these absolute pressures drive, without iteration.
    """
    kappa = pressure_correction(inlet_pa, outlet_pa)
    density_kg_m3 = kappa * 0.5 * (inlet_pa + outlet_pa) / sound_speed_m_s**2
    drive = 2 * density_kg_m3 * diameter_m**3 * abs(inlet_pa - outlet_pa)
    viscous = 2.51 * viscosity_pa_s * math.sqrt(length_m * kappa / drive)
    return (2 * math.log10(roughness_m / (3.7 * diameter_m) + viscous)) ** -2


def low_pass(values: Floats, forgetting: float, start: Floats | float = 0.0) -> Floats:
    """Return w[k] = forgetting w[k - 1] + (1 - forgetting) values[k], from w[-1] = `start`."""
    memory = forgetting * np.broadcast_to(start, (*values.shape[:-1], 1))
    filtered: Floats = scipy.signal.lfilter([1 - forgetting], [1, -forgetting], values, zi=memory)[
        0
    ]
    return filtered


@dataclass(frozen=True)
class EndFlows:
    """The measured and the modelled flows [kg/s] at both ends."""

    inflow: Floats
    outflow: Floats
    model_inflow: Floats
    model_outflow: Floats

    def __getitem__(self, times: slice | np.ndarray) -> "EndFlows":
        return EndFlows(*(flow[..., times] for flow in vars(self).values()))

    def mean(self) -> "EndFlows":
        """Return the means over time, as one instant."""
        return EndFlows(*(flow.mean(axis=-1, keepdims=True) for flow in vars(self).values()))

    @property
    def residuals(self) -> tuple[Floats, Floats]:
        """Measured less modelled, at the inlet and at the outlet (eq. 13)."""
        return self.inflow - self.model_inflow, self.outflow - self.model_outflow

    @property
    def size_kg_s(self) -> Floats:
        """The leak's size at each instant (eq. 21, before averaging)."""
        at_inlet, at_outlet = self.residuals
        return at_inlet - at_outlet

    @property
    def share(self) -> Floats:
        """The leak's place at each instant (eq. 17), as a share of the line's resistance.

        Eq. 17 is singular without a leak: there it gives the middle. Near there, it is held
        within a line's length of the ends, which tames outliers but leaves end leaks unbiased.
        """
        gained = self.inflow * abs(self.inflow) - self.model_inflow * abs(self.model_inflow)
        lost = self.model_outflow * abs(self.model_outflow) - self.outflow * abs(self.outflow)
        is_defined = abs(gained + lost) > _LEAST_CONTRAST * self.inflow**2
        share = np.divide(lost, gained + lost, out=np.full(lost.shape, 0.5), where=is_defined)
        held: Floats = np.clip(share, -_FARTHEST_SHARE, 1 + _FARTHEST_SHARE)
        return held

    def indicator(self, forgetting: float = FORGETTING, most_lag: int = MOST_LAG) -> Floats:
        """Return the residuals' summed cross-correlation (eq. 14-15). A leak makes it negative."""
        at_inlet, at_outlet = self.residuals
        earlier = scipy.signal.lfilter(np.append(0.0, np.ones(most_lag)), [1.0], at_inlet)
        return low_pass(earlier * at_outlet, forgetting)

    def tracks(self, forgetting: float = FORGETTING) -> tuple[Floats, Floats]:
        """Return the filtered share and size (eq. 19 and 22), each begun at its first value."""
        share, size_kg_s = self.share, self.size_kg_s
        return (
            low_pass(share, forgetting, share[..., :1]),
            low_pass(size_kg_s, forgetting, size_kg_s[..., :1]),
        )


def alarm_threshold(leak_free_indicator: Floats) -> float:
    """Return eq. 16's threshold: well below all that the indicator did without a leak."""
    spread = math.sqrt(np.mean(leak_free_indicator**2))
    return min(-_THRESHOLD_SPREADS * spread, _THRESHOLD_MARGIN * float(leak_free_indicator.min()))
