"""A gas line as Tatara and Kowalczuk's models see it."""

from dataclasses import dataclass

import numpy as np

from leakflow.schemas.notes import Note, note
from leakflow.schemas.units import STANDARD_ATMOSPHERE_PA
from leakflow.tasks.hydraulics.gas_models import GasLine
from leakflow.tasks.hydraulics.network import cut_at
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.hydraulics.tree import hang_from
from leakflow.tasks.model.line import route
from leakflow.tasks.model.parameters import Parameters
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries


@dataclass(frozen=True)
class GasBlocks:
    """Block means at the two ends, with absolute pressures."""

    time_s: Floats
    inlet_pa: Floats
    outlet_pa: Floats
    inflow_kg_s: Floats
    outflow_kg_s: Floats


def why_no_gas_line(model: PipelineModel) -> Note | None:
    """Return why the site is not a plain line with a gauge at each end; None if it is."""
    if (line := model.line) is None:
        return note("needs_one_gas_line")
    is_gauged = np.isin([line.inlet, line.outlet], model.sensors.node[model.gauges])
    return None if is_gauged.all() else note("needs_end_gauges")


def gas_line(model: PipelineModel) -> GasLine:
    """Return the line as drawn."""
    fluid, line = model.fluid, route(model)
    network = cut_at(model.drawn_network, model.drawn_network.bends()).network
    tree = hang_from(network, line.inlet)
    assert tree is not None
    path = tree.path_to(line.outlet)
    return GasLine(
        length_m=network.length_m[path],
        diameter_m=network.diameter_m[path],
        rise_m=network.rise_m[path] * tree.direction[path],
        roughness_m=network.roughness_m[path],
        friction_scale=network.friction_scale[path],
        sound_speed_m_s=float(network.wave_speed_m_s[0]),
        viscosity_pa_s=fluid.kinematic_viscosity_m2_s * fluid.density_kg_m3,
    )


def gas_blocks(model: PipelineModel, time_s: Floats, values: Floats) -> GasBlocks:
    """Return the pressures and flows at the two ends, for values [block, sensor]."""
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
    """Return the blocks in which all meters and gauges read, with their gains and zeros applied."""
    is_read = np.isfinite(series.value[:, np.r_[model.meters, model.gauges]]).all(axis=1)
    series = series[np.flatnonzero(is_read)]
    return gas_blocks(model, series.middle_s, parameters.correct(series.value))
