"""Small waves in any network, frequency by frequency (Kim's impedance matrix, in nodal form).

Heads and flows are departures from a steady state. Arrays lead with the complex frequency.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.special import jve

from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2
from leakflow.tasks.hydraulics.network import Network, Place
from leakflow.tasks.hydraulics.numerics import Floats, Ints

Complexes = NDArray[np.complex128]
Friction = Literal["none", "steady", "laminar", "turbulent"]

_WRAP_AROUND = 12.0  # what comes round the end of the transform has decayed by e to this power


@dataclass(frozen=True)
class Laplace:
    """A numerical Laplace transform, for signals that start from rest."""

    step_s: float
    count: int

    @property
    def size(self) -> int:
        """The padded length. Only the first half of an inverse is accurate."""
        return int(fft.next_fast_len(2 * self.count, real=True))

    @property
    def frequencies(self) -> Complexes:
        """The values of s = sigma + i omega."""
        omega = 2 * np.pi * np.arange(self.size // 2 + 1)
        return np.asarray((_WRAP_AROUND + 1j * omega) / (self.size * self.step_s), complex)

    def forward(self, signal: Floats) -> Complexes:
        """Transform along the first axis. The signal holds its last value."""
        held = signal[np.minimum(np.arange(self.size), self.count - 1)]
        return np.asarray(fft.rfft((held.T * self._decay(self.size)).T, axis=0))

    def inverse(self, spectrum: Complexes) -> Floats:
        """Transform back."""
        decayed = fft.irfft(spectrum, self.size, axis=0)[: self.count]
        return np.asarray((decayed.T / self._decay(self.count)).T)

    def _decay(self, count: int) -> Floats:
        return np.asarray(np.exp(-_WRAP_AROUND / self.size * np.arange(count)))


@dataclass(frozen=True)
class WaveSystem:
    """By [s, pipe], the terms of d/dx [H, Q] = [[2 skew, -series], [-shunt, 0]] [H, Q]."""

    network: Network
    series: Complexes
    shunt: Complexes
    skew: Complexes

    @property
    def propagation(self) -> Complexes:
        """The propagation constant, gamma."""
        return np.sqrt(self.skew**2 + self.series * self.shunt)

    def transfer(self, pipe: int, distance_m: float) -> Complexes:
        """Return the matrices [s, 2, 2] that carry head and flow along a sound pipe."""
        series, shunt, skew = (term[:, pipe] for term in (self.series, self.shunt, self.skew))
        gamma = np.sqrt(skew**2 + series * shunt)
        even, odd = np.cosh(gamma * distance_m), np.sinh(gamma * distance_m) / gamma
        rows = [[even + skew * odd, -series * odd], [-shunt * odd, even - skew * odd]]
        return np.asarray(np.moveaxis(np.exp(skew * distance_m) * np.array(rows), 2, 0))

    def leaky_transfer(
        self, pipe: int, leaks: Sequence[tuple[float, float]], *, first_order: bool = False
    ) -> Complexes:
        """Return a whole pipe's matrices, given each leak's fraction and admittance Q / (2 H).

        Exactly (Kim's eq. 8), or by his multiple leak function, which drops products of leaks.
        """
        length_m, drain = self.network.length_m[pipe], np.array([[0, 0], [1, 0]])
        if first_order:
            whole = self.transfer(pipe, length_m)
            for fraction, admittance in leaks:
                after, before = (
                    self.transfer(pipe, f * length_m) for f in (1 - fraction, fraction)
                )
                whole = whole - admittance * after @ drain @ before
            return whole
        whole, reached = np.eye(2, dtype=complex), 0.0
        for fraction, admittance in [*sorted(leaks), (1.0, 0.0)]:
            piece = self.transfer(pipe, (fraction - reached) * length_m)
            whole, reached = (np.eye(2) - admittance * drain) @ piece @ whole, fraction
        return whole

    def impedance(
        self,
        fixed_node: Ints,
        leaks: Sequence[tuple[Place, float]] = (),
        *,
        first_order: bool = False,
    ) -> Complexes:
        """Return the head at each node per unit inflow at each other, as [s, node, node]."""
        network = self.network
        size = network.node_count
        admittance = np.zeros((len(self.series), size, size), complex)
        for pipe, (a, b) in enumerate(zip(network.start, network.end, strict=True)):
            own = [(place.fraction, y) for place, y in leaks if place.pipe == pipe]
            matrix = self.leaky_transfer(pipe, own, first_order=first_order)
            (t11, t12), (t21, t22) = np.moveaxis(matrix, 0, 2)
            admittance[:, a, a] -= t11 / t12
            admittance[:, a, b] += 1 / t12
            admittance[:, b, a] += (t11 * t22 - t12 * t21) / t12
            admittance[:, b, b] -= t22 / t12
        free = np.setdiff1d(np.arange(size), fixed_node)
        impedance = np.zeros_like(admittance)
        impedance[:, free[:, None], free] = np.linalg.inv(admittance[:, free[:, None], free])
        return impedance

    def along(self, pipe: int, fractions: Floats, at_nodes: Complexes) -> Complexes:
        """Return heads [s, fraction] inside a sound pipe without skew, from those [s, node]."""
        network = self.network
        whole = self.propagation[:, pipe, None] * network.length_m[pipe]
        near, far = np.exp(-whole * fractions), np.exp(-whole * (1 - fractions))
        across = np.exp(-whole)
        start, end = at_nodes[:, network.start[pipe], None], at_nodes[:, network.end[pipe], None]
        standing = (start - across * end) * near + (end - across * start) * far
        return np.asarray(standing / (1 - across**2))


def linear_waves(
    network: Network,
    flow_m3_s: Floats,
    frequencies: Complexes,
    friction: Friction = "steady",
    acceleration_loss: tuple[float, float] = (0.03, 0.03),
) -> WaveSystem:
    """Linearise about steady flows.

    "laminar" is the exact unsteady friction of Kim's appendix A. "turbulent" is appendix B, with
    the coefficients of temporal and convective acceleration in `acceleration_loss`.
    """
    s, g_area = frequencies[:, None], GRAVITY_M_S2 * network.area_m2
    shunt = s * g_area / network.wave_speed_m_s**2
    resistance = network.head_losses(flow_m3_s[None])[1, 0] / network.length_m
    series, skew = s / g_area + resistance, np.zeros_like(shunt)
    if friction == "none":
        series = s / g_area
    elif friction == "laminar":
        bores_m, bore = np.unique(network.diameter_m, return_inverse=True)
        radial = 0.5j * bores_m * np.sqrt(s / network.viscosity_m2_s)
        series = s / g_area / (1 - 2 * jve(1, radial) / (radial * jve(0, radial)))[:, bore]
    elif friction == "turbulent":
        temporal, convective = acceleration_loss
        series = series + temporal * s / g_area
        skew = 0.5 * np.sign(flow_m3_s) * convective * network.wave_speed_m_s / g_area * shunt
    return WaveSystem(network, series, shunt, skew)
