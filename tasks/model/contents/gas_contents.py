"""The contents of a gas line, whose line pack a transient model must always follow."""

from dataclasses import replace

import numpy as np

from leakflow.schemas.errors import BaselineError
from leakflow.schemas.units import STANDARD_ATMOSPHERE_PA
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.contents.gas_compensation import without_line_pack
from leakflow.tasks.model.contents.heat import uncalibrated
from leakflow.tasks.model.contents.line_pack import (
    THERMOMETER_SD_K,
    driving_gauges,
    follow_gas,
    gas_law,
    gas_priors,
    sound_speed_m_s,
)
from leakflow.tasks.model.contents.passage import ContentsModel, Effects, Passage
from leakflow.tasks.model.contents.physics import ContentsPhysics
from leakflow.tasks.model.conventions import AVERAGED_BLOCKS
from leakflow.tasks.model.gas_line import corrected_gas_blocks, why_no_gas_line
from leakflow.tasks.model.noise import Profile
from leakflow.tasks.model.parameters import Parameters
from leakflow.tasks.model.series import BlockSeries

# These values are engineering judgement.
# The error of one stretch's resistance: from its unknown temperature (1.5% is about 3 K), and in
# proportion to the share by which the pressure falls along the line.
_UNEVEN_BY_HEAT, _UNEVEN_BY_FALL = 0.015, 0.05


class GasContents(ContentsPhysics):
    """Line pack, heat, slopes and the real gas's law."""

    thermometer_sd_k = THERMOMETER_SD_K

    def first_guess(self, series: BlockSeries, profile: Profile) -> ContentsModel:
        model, network = self.model, self.model.network
        # The calibration fits means of several blocks, and needs two such means.
        if driving_gauges(series, model)[1].sum() < 2 * AVERAGED_BLOCKS:
            raise BaselineError("baseline: a gas line needs both pressures throughout; move it")
        read = model.gauges[profile.count[model.gauges] > 0]
        usual_pa = model.fluid.gauge_pa(profile.centre[read]) + STANDARD_ATMOSPHERE_PA
        # Pressure diffuses along the line. With both ends held, the slowest mode decays in
        # R C / pi^2, for the resistance R and the capacity C of the whole line.
        stores_kg_pa = float(network.volume_m3 @ network.wave_speed_m_s**-2)
        resists_pa_s_kg = 2 * float(np.ptp(usual_pa)) / profile.throughput_kg_s
        travel_s = float(network.travel_s.sum())
        return replace(
            uncalibrated(model, profile, gas_priors(model, series.duration_s.sum())),
            memory_s=max(stores_kg_pa * resists_pa_s_kg / np.pi**2, 2 * travel_s),
            usual_pa=float(usual_pa.mean()),
        )

    def followable(self, passage: Passage) -> Passage:
        _, is_driven = driving_gauges(passage.series, self.model)
        return replace(passage, series=passage.series[is_driven])

    def follow(self, passage: Passage) -> Effects:
        return follow_gas(passage)

    def without_effects(
        self, series: BlockSeries, passage: Passage, effects: Effects
    ) -> BlockSeries:
        return without_line_pack(series, passage, effects)

    def averaged(self, series: BlockSeries, group: Floats) -> BlockSeries:
        # The transient model explains the changes within a group, so they are no error.
        means = series.merged(group)
        return replace(means, spread=0 * means.spread)

    def with_reference(
        self, contents: ContentsModel, series: BlockSeries, parameters: Parameters
    ) -> ContentsModel:
        if why_no_gas_line(self.model):
            return contents
        return replace(contents, baseline=corrected_gas_blocks(self.model, series, parameters))

    def sound_speed_m_s(self, contents: ContentsModel) -> float:
        return sound_speed_m_s(self.model, contents)

    def unevenness(self, contents: ContentsModel, profile: Profile) -> float:
        """Return the share by which the resistance of one stretch may differ from the model's.

        The compressibility factor varies along the line with the pressure, and with a temperature
        that is measured only at the ends.
        """
        fall = profile.head_loss_pa / float(profile.level[self.model.gauges].max())
        realness = abs(gas_law(self.model, contents).realness)
        return realness * (_UNEVEN_BY_HEAT + _UNEVEN_BY_FALL * fall)
