"""The contents of a liquid line, which are followed only if a probe shows heat or batches."""

from collections.abc import Iterator
from dataclasses import replace

from leakflow.tasks.model.contents.heat import PROBE_SD_K, uncalibrated
from leakflow.tasks.model.contents.liquid import (
    drawn_liquid,
    follow_liquid,
    liquid_priors,
    unseen_batches_pa,
)
from leakflow.tasks.model.contents.passage import ContentsModel, Effects, Passage
from leakflow.tasks.model.contents.physics import PLAUSIBLE_K, ContentsPhysics
from leakflow.tasks.model.noise import Profile
from leakflow.tasks.model.series import BlockSeries

_LIQUID_WATER_K = (271.0, 373.0)  # from freezing, less a thermometer's error, to boiling
# Beyond the lightest and the heaviest product. Heat changes an oil's density by 0.1% a kelvin.
_DENSITY_WITHIN = 0.15


class LiquidContents(ContentsPhysics):
    """Heat and batches."""

    thermometer_sd_k = PROBE_SD_K

    def first_guess(self, series: BlockSeries, profile: Profile) -> ContentsModel | None:
        if not profile.count[self.model.probes].any():
            return None
        return uncalibrated(self.model, profile, liquid_priors(self.model.site))

    def follow(self, passage: Passage) -> Effects:
        return follow_liquid(passage)

    def without_effects(
        self, series: BlockSeries, passage: Passage, effects: Effects
    ) -> BlockSeries:
        return replace(series, value=series.value + effects.correction)

    def unseen_swing_pa(self, profile: Profile) -> float:
        return unseen_batches_pa(self.model, profile)

    def plausible_range(self, quantity: str) -> tuple[float, float]:
        liquid = drawn_liquid(self.model.site)
        if quantity == "temperature":
            return _LIQUID_WATER_K if liquid.is_water else PLAUSIBLE_K
        lightest, heaviest = liquid.standard_density_kg_m3[[0, -1]].tolist()
        return lightest * (1 - _DENSITY_WITHIN), heaviest * (1 + _DENSITY_WITHIN)

    def wanted_probes(self) -> Iterator[str]:
        liquid = drawn_liquid(self.model.site)
        if len(liquid.viscosity_m2_s) > 1:
            yield "density"
        if not liquid.is_water:
            yield "temperature"
