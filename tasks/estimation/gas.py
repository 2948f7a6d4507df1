"""A gas line as its transient model sees it. `line_pack.py` applies that to the readings."""

from dataclasses import dataclass, replace

import numpy as np

from leakflow.schemas.units import STANDARD_ATMOSPHERE_PA
from leakflow.tasks.estimation.line import route
from leakflow.tasks.estimation.parameters import Parameters
from leakflow.tasks.estimation.pipeline import PipelineModel
from leakflow.tasks.estimation.series import BlockSeries
from leakflow.tasks.hydraulics.fluids import Gas
from leakflow.tasks.hydraulics.gas import GasLine
from leakflow.tasks.hydraulics.numerics import Floats


@dataclass(frozen=True)
class GasBlocks:
    """Block means at the two ends, with absolute pressures."""

    time_s: Floats
    inlet_pa: Floats
    outlet_pa: Floats
    inflow_kg_s: Floats
    outflow_kg_s: Floats


@dataclass(frozen=True)
class GasCalibration:
    """The transient model that the baseline supports."""

    sound_speed_m_s: float
    friction_scale: float
    memory_s: float  # in which the line forgets a disturbance by a factor of e
    baseline: GasBlocks | None = None

    def line(self, model: PipelineModel) -> GasLine:
        """Return the calibrated line."""
        drawn = gas_line(model)
        scale = drawn.friction_scale * self.friction_scale
        return replace(drawn, sound_speed_m_s=self.sound_speed_m_s, friction_scale=scale)


def gas_line(model: PipelineModel) -> GasLine:
    """Return the line as drawn."""
    fluid, network, line = model.fluid, model.network, route(model)
    assert isinstance(fluid, Gas)
    elevation_m = np.array([node.elevation_m for node in model.site.nodes.values()])
    return GasLine(
        length_m=network.length_m[line.path],
        diameter_m=network.diameter_m[line.path],
        rise_m=(elevation_m[network.end] - elevation_m[network.start])[line.path] * line.direction,
        roughness_m=network.roughness_m[line.path],
        friction_scale=network.friction_scale[line.path],
        sound_speed_m_s=fluid.sound_speed_m_s,
        viscosity_pa_s=fluid.dynamic_viscosity_pa_s,
    )


def gas_blocks(model: PipelineModel, time_s: Floats, values: Floats) -> GasBlocks:
    """Return values [block, sensor] by end. A gas site has one gauge at each."""
    line, nodes = route(model), list(model.sensors.node[model.gauges])
    pressure_pa = model.fluid.gauge_pa(values[:, model.gauges]) + STANDARD_ATMOSPHERE_PA
    draws_kg_s = model.draws_m3_s(values) * model.density_kg_m3
    return GasBlocks(
        time_s=time_s,
        inlet_pa=pressure_pa[:, nodes.index(line.inlet)],
        outlet_pa=pressure_pa[:, nodes.index(line.outlet)],
        inflow_kg_s=-draws_kg_s[:, line.inlet],
        outflow_kg_s=draws_kg_s[:, line.outlet],
    )


def corrected_gas_blocks(
    model: PipelineModel, series: BlockSeries, parameters: Parameters
) -> GasBlocks:
    """Return the blocks in which all sensors were read, with their gains and zeros applied."""
    series = series[np.flatnonzero(np.isfinite(series.value).all(axis=1))]
    return gas_blocks(model, series.middle_s, parameters.correct(series.value))
