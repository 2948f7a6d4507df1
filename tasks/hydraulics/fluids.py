"""Fluids: all that the models need to know of what the pipes carry.

The steady equations are written in the pseudo-pressure: the integral of density over pressure,
divided by a reference density. Friction lowers it in the same way for every fluid. For a liquid
it is the gauge pressure, and for an isothermal gas p² / (2 p_ref). Heat, batches and a real gas's
departures from these are taken out of the readings first: see `model/contents`.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import numpy as np

from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2
from leakflow.tasks.hydraulics.network import Network
from leakflow.tasks.hydraulics.numerics import Floats

_ATMOSPHERE_PA = 101_325.0
_AIR_KG_M3 = 1.2255  # at 15 °C and 1 atm
_GAS_REFERENCE_PA = 7e6  # no result depends on it


@dataclass(frozen=True)
class FluidPriors:
    """What to expect of a line that carries the fluid, before seeing its readings.

    Each fluid's values are engineering judgement, unless a source is given.
    """

    packing_sd: float  # the share by which the computed rate of packing may be off
    packing_noise: float  # 1 if packing comes from the end pressures alone, 0 if from a model
    hidden_drift: float  # how much larger the sensors' drift may be than a baseline shows
    unfed_blocks: int  # for how long an outlet can flow while nothing enters
    leak_law_sd: float  # how far a leak may depart from an orifice's law
    fastest_m_s: float  # a faster flow suggests a wrong unit
    largest_imbalance: float  # of leak-free meters, as a share of the flow
    friction_follows_weather: bool = True  # through the viscosity
    composition_sd: float = 0.0  # the share by which the density of what enters varies unseen
    correlated_blocks: int = 1  # the blocks over which the balance's noise is correlated


class Fluid(Protocol):
    """Density and viscosity are those at the reference pressure."""

    priors: ClassVar[FluidPriors]
    # A small loss of mass changes the pressure sharply. A leak then sends out a steep wave front,
    # and shows in the pressure of a line that is shut in.
    is_stiff: ClassVar[bool]
    # The flows settle within about a block of a change, so the readings obey the steady equations
    # without a transient model, and all meters step together.
    settles_quickly: ClassVar[bool]
    has_head: ClassVar[bool]  # the density is so constant that a pressure can be given as a height
    pressure_exponent: ClassVar[int]  # d ln(pseudo-pressure) / d ln(pressure)

    @property
    def density_kg_m3(self) -> float: ...

    @property
    def kinematic_viscosity_m2_s(self) -> float: ...

    def per_unit(self, dimension: str) -> float:
        """Return the kg/s or Pa that one SI unit of a reading stands for."""

    def density_at(self, gauge_pa: Floats) -> Floats:
        """Return the density [kg/m3] at these pressures."""

    def pseudo_pressure_pa(self, gauge_pa: Floats, height_m: Floats | float = 0.0) -> Floats:
        """Return the pseudo-pressure, for gauges that stand this far above `network`'s nodes."""

    def gauge_pa(self, pseudo_pressure_pa: Floats) -> Floats:
        """Return the gauge pressure that a pseudo-pressure stands for."""

    def network(self, drawn: Network) -> Network:
        """Return the network on which the steady equations hold, with this fluid's storage."""


@dataclass(frozen=True)
class Liquid(Fluid):
    """A liquid at 15 °C. The pipes' wave speeds give the mass that it stores."""

    density_kg_m3: float = 998.2
    kinematic_viscosity_m2_s: float = 1.004e-6
    priors = FluidPriors(
        packing_sd=0.5,  # a wave speed from drawings may be wrong by a quarter, and it is squared
        packing_noise=1.0,
        hidden_drift=1.0,
        unfed_blocks=1,
        leak_law_sd=0.0,
        fastest_m_s=10.0,  # about three times a usual design speed
        largest_imbalance=0.1,  # real meters on a test bench disagree by up to 6%
    )
    is_stiff = settles_quickly = has_head = True
    pressure_exponent = 1

    def per_unit(self, dimension: str) -> float:
        density = self.density_kg_m3
        volumes = dict.fromkeys(("volume_flow", "standard_volume_flow"), density)
        return {**volumes, "head": density * GRAVITY_M_S2}.get(dimension, 1.0)

    def density_at(self, gauge_pa: Floats) -> Floats:
        return np.full(np.shape(gauge_pa), self.density_kg_m3)

    def pseudo_pressure_pa(self, gauge_pa: Floats, height_m: Floats | float = 0.0) -> Floats:
        return gauge_pa + self.density_kg_m3 * GRAVITY_M_S2 * height_m

    def gauge_pa(self, pseudo_pressure_pa: Floats) -> Floats:
        return pseudo_pressure_pa

    def network(self, drawn: Network) -> Network:
        return drawn


@dataclass(frozen=True)
class Gas(Fluid):
    """An isothermal gas, whose density is its absolute pressure over the sound speed squared.

    >>> gas = Gas(sound_speed_m_s=350.0, dynamic_viscosity_pa_s=1.1e-5)
    >>> gas.density_at(np.array([49e5 - 101_325])).tolist()
    [40.0]
    """

    sound_speed_m_s: float
    dynamic_viscosity_pa_s: float
    standard_density_kg_m3: float | None = None
    relative_density: float | None = None
    priors = FluidPriors(
        packing_sd=0.05,  # what remains after the transient model has been calibrated
        packing_noise=0.0,
        hidden_drift=2.0,  # the gauges' noise enters the balance as packing, and hides the drift
        unfed_blocks=3,
        leak_law_sd=0.7,  # the leak may be an offtake that holds its flow at any pressure
        fastest_m_s=40.0,  # about twice a usual design speed
        largest_imbalance=0.2,  # line pack can unbalance sound meters for hours
        friction_follows_weather=False,
        composition_sd=0.0015,  # chosen on the real 800 km line of docs/figures.md
        correlated_blocks=4,  # the smoothing of the packing spreads its noise over about this many
    )
    is_stiff = settles_quickly = has_head = False
    pressure_exponent = 2

    @property
    def density_kg_m3(self) -> float:
        return _GAS_REFERENCE_PA / self.sound_speed_m_s**2

    @property
    def kinematic_viscosity_m2_s(self) -> float:
        return self.dynamic_viscosity_pa_s / self.density_kg_m3

    def per_unit(self, dimension: str) -> float:
        standard = self.standard_density_kg_m3 or _AIR_KG_M3 * (self.relative_density or 0.0)
        return {"standard_volume_flow": standard}.get(dimension, 1.0)

    def density_at(self, gauge_pa: Floats) -> Floats:
        return np.maximum(gauge_pa + _ATMOSPHERE_PA, 0.0) / self.sound_speed_m_s**2

    def pseudo_pressure_pa(self, gauge_pa: Floats, height_m: Floats | float = 0.0) -> Floats:
        barometric = np.exp(GRAVITY_M_S2 * height_m / self.sound_speed_m_s**2)
        relative: Floats = self.density_at(gauge_pa) * barometric / self.density_kg_m3
        return 0.5 * _GAS_REFERENCE_PA * relative**2

    def gauge_pa(self, pseudo_pressure_pa: Floats) -> Floats:
        return np.sqrt(2 * _GAS_REFERENCE_PA * np.maximum(pseudo_pressure_pa, 1.0)) - _ATMOSPHERE_PA

    def network(self, drawn: Network) -> Network:
        # Slopes are left to the transient model, which compensates the readings for them.
        speed_m_s = np.full(drawn.pipe_count, self.sound_speed_m_s)
        return replace(
            drawn, elevation_m=0 * drawn.elevation_m, profiles={}, wave_speed_m_s=speed_m_s
        )


FLUIDS: dict[str, type[Fluid]] = {"liquid": Liquid, "gas": Gas}  # by the site file's `kind`
