"""How a liquid's density and viscosity follow its temperature and product, and what that does."""

from dataclasses import dataclass

import numpy as np

from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2
from leakflow.tasks.hydraulics.network import Network
from leakflow.tasks.hydraulics.numerics import Floats, Ints

STANDARD_K = 288.15
_WATER_DENSEST_K = 277.13
_WATER_THINNING_PER_K = 0.028
_CRUDE_EXPANSION = 613.97  # over the density squared, per kelvin (ASTM D1250)
_WALTHER_SLOPE = 3.7  # usual for oils (ASTM D341)
_VOGEL_K = 150.0  # above the temperature at which the viscosity would have no limit


@dataclass(frozen=True)
class LiquidLaw:
    """One or more products at 15 °C, in order of density."""

    standard_density_kg_m3: Floats
    viscosity_m2_s: Floats
    expansion: float = 1.0  # multiples of what is usual for water or for oils
    thinning: float = 1.0
    thickening_m3_kg: float = 0.0  # ln viscosity by density, among one product's batches

    @property
    def is_water(self) -> bool:
        return bool(self.standard_density_kg_m3[0] > 960 and self.viscosity_m2_s.max() < 3e-6)

    def swelling(self, temperature_k: Floats, standard_density_kg_m3: Floats) -> Floats:
        """Return the volume over that at 15 °C."""

        def water(kelvin: Floats | float) -> Floats:
            above = np.asarray(kelvin) - _WATER_DENSEST_K
            return np.asarray(7.6e-6 * above**2 / (1 + np.abs(above) / 150))  # fits 0 to 80 °C

        if self.is_water:
            return np.exp(self.expansion * (water(temperature_k) - water(STANDARD_K)))
        per_k = self.expansion * _CRUDE_EXPANSION / standard_density_kg_m3**2
        return np.exp(per_k * (temperature_k - STANDARD_K))

    def product(self, standard_density_kg_m3: Floats) -> Ints:
        """Return the index of the product of the nearest density."""
        known = self.standard_density_kg_m3
        return np.searchsorted(0.5 * (known[1:] + known[:-1]), standard_density_kg_m3)

    def viscosity_at(self, temperature_k: Floats, standard_density_kg_m3: Floats) -> Floats:
        """Return the kinematic viscosity [m2/s]."""
        centistokes = 1e6 * self.viscosity_m2_s
        walther = np.log(centistokes + 0.7).clip(0.1) * (1 + 0.7 / centistokes)
        per_k = _WALTHER_SLOPE / STANDARD_K * walther
        per_k = np.full_like(per_k, _WATER_THINNING_PER_K) if self.is_water else per_k
        product, warmer_k = self.product(standard_density_kg_m3), temperature_k - STANDARD_K
        denser = standard_density_kg_m3 - self.standard_density_kg_m3[product]
        thinned = self.thinning * per_k[product] * warmer_k / (1 + warmer_k / _VOGEL_K)
        ln_multiple = np.clip(self.thickening_m3_kg * denser - thinned, -8, 8)
        return np.asarray(self.viscosity_m2_s[product] * np.exp(ln_multiple))

    def shrinkage_m3_s(
        self, cells: Network, temperature_k: Floats, density_kg_m3: Floats, cooling_k_s: Floats
    ) -> Floats:
        """Return the volume that the contents [case, cell] lose each second as they cool."""
        warm, cool = (self.swelling(temperature_k + by_k, density_kg_m3) for by_k in (0.5, -0.5))
        return np.asarray((np.log(warm / cool) * cooling_k_s) @ cells.volume_m3)

    def friction_pa(
        self, cells: Network, flow_m3_s: Floats, temperature_k: Floats, density_kg_m3: Floats
    ) -> Floats:
        """Return the pressure that friction takes in each cell, given standard densities."""
        # At one Reynolds number, the loss goes as the square of the viscosity.
        thicker = self.viscosity_at(temperature_k, density_kg_m3) / cells.viscosity_m2_s
        loss_m = thicker**2 * cells.head_losses(flow_m3_s / thicker)[0]
        line_kg_m3 = density_kg_m3 / self.swelling(temperature_k, density_kg_m3)
        return np.asarray(GRAVITY_M_S2 * loss_m * line_kg_m3)
