"""Calibrate a gas line's sound speed and friction, by its transient model."""

import numpy as np
from scipy.optimize import least_squares

from leakflow.schemas.errors import BaselineError
from leakflow.tasks.estimation.gas import GasCalibration, gas_blocks, gas_line
from leakflow.tasks.estimation.line_pack import model_flows
from leakflow.tasks.estimation.pipeline import PipelineModel
from leakflow.tasks.estimation.series import BlockSeries
from leakflow.tasks.hydraulics.numerics import Floats

_PRIOR_SD = np.array([0.05, 0.3])  # of ln sound speed and ln friction
_SLOPE_SD, _OFFSET_SD = 0.01, 0.02  # of each meter against the model
_MISFIT_SD = 0.001
_TRUSTED_ERROR = 0.002
_AVERAGED_BLOCKS = 12  # or the fit would tune the sound speed to quieten the gauges' noise


def calibrate_gas(series: BlockSeries, model: PipelineModel) -> GasCalibration:
    """Return the model whose flows best match a leak-free series', the meters' errors aside."""
    series = series[np.flatnonzero(np.isfinite(series.value).all(axis=1))]
    if len(series) < 2 * _AVERAGED_BLOCKS:
        raise BaselineError("baseline: a gas line needs both pressures throughout; move it")
    ends, drawn = gas_blocks(model, series.middle_s, series.value), gas_line(model)
    measured = np.column_stack([ends.inflow_kg_s, ends.outflow_kg_s])
    flow_kg_s = max(float(np.abs(measured).mean()), model.slowest_kg_s)
    stores_kg_pa = float(model.network.area_m2 @ model.network.length_m) / drawn.sound_speed_m_s**2
    resists_pa_s_kg = 2 * float(np.abs(ends.inlet_pa - ends.outlet_pa).mean()) / flow_kg_s
    travel_s = float(drawn.length_m.sum()) / drawn.sound_speed_m_s
    memory_s = max(stores_kg_pa * resists_pa_s_kg / np.pi**2, 2 * travel_s)

    def calibration(unknowns: Floats) -> GasCalibration:
        speed, friction = np.exp(unknowns[:2] * _PRIOR_SD).tolist()
        return GasCalibration(drawn.sound_speed_m_s * speed, friction, memory_s)

    def misfit(unknowns: Floats) -> Floats:
        line, none = calibration(unknowns).line(model), np.empty((len(series), 0))
        modelled = model_flows(line, memory_s, series, ends, np.empty(0), none)
        error = (
            _SLOPE_SD * unknowns[2:4] * (measured - flow_kg_s)
            + _OFFSET_SD * unknowns[4:] * flow_kg_s
        )
        left = (measured + error - modelled.flow_kg_s) / flow_kg_s
        left /= np.hypot(_MISFIT_SD, modelled.error_share * _MISFIT_SD / _TRUSTED_ERROR)[:, None]
        whole = len(left) // _AVERAGED_BLOCKS * _AVERAGED_BLOCKS
        return np.append(left[-whole:].reshape(-1, _AVERAGED_BLOCKS, 2).mean(axis=1), unknowns)

    found = least_squares(
        misfit, np.zeros(6), loss="soft_l1", f_scale=3, bounds=(-12, 12), xtol=1e-4
    )
    return calibration(found.x)
