"""A gas line under a scenario: a compressor holds the inlet, and the outlet draws a demand."""

import math
from dataclasses import replace

import numpy as np

from leakflow.schemas.errors import InputError
from leakflow.schemas.scenario import Scenario
from leakflow.schemas.units import STANDARD_ATMOSPHERE_PA
from leakflow.tasks.estimation.gas import gas_line
from leakflow.tasks.estimation.line import distance_along_m, route
from leakflow.tasks.estimation.pipeline import PipelineModel
from leakflow.tasks.hydraulics.gas import GasModel, GasRun, run_gas
from leakflow.tasks.hydraulics.gas_grid import leak_shares
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.simulation.operation import (
    HOUR_S,
    draw_friction_scale,
    draw_schedules,
    leak_places,
    opening,
    settings_at,
)

_CELLS = 50
_CONDITIONS_EVERY_S = 15.0
_CHECKED_EVERY_S = 900.0
_ROWS_AT_ONCE = 10_000
_PA_PER_BAR = 1e5
_INLET_BARA = 70.0
_OUTLET_SHARE = 0.8  # of the pressure at which the line would stand still
_FASTEST_M_S = 8.0


class GasStates:
    """The sensors' true values, then the leaks' flows. Ask for each time once, in order."""

    def __init__(self, model: PipelineModel, scenario: Scenario, rng: np.random.Generator) -> None:
        site, ends = model.site, route(model)
        self._model, self._scenario, self._ends = model, scenario, [ends.inlet, ends.outlet]
        friction_scale = draw_friction_scale(site, scenario, rng)[ends.path]
        self._line = replace(gas_line(model), friction_scale=friction_scale)
        self._leak_m = np.array([distance_along_m(model, p) for p in leak_places(model, scenario)])
        self._shares = leak_shares(self._line, _CELLS, self._leak_m)
        self._inlet_pa, self._outlet, self._by_demand = _nominal_ends(model, scenario)
        self._phase = np.full(len(site.nodes), np.nan)
        if self._by_demand:
            self._phase[ends.outlet] = rng.uniform(0, 2 * np.pi)
        self._schedules = draw_schedules(site, scenario, self._ends, rng)
        self._state: Floats | None = None
        closed = np.zeros((1, len(self._leak_m)))
        nominal = self._run("amss", np.zeros(1), np.ones((1, 2)), closed)
        self.nominal_kg_s = float(nominal.inflow_kg_s[0])
        self._nominal_pa = nominal.pressure_pa @ self._shares.T

        # An impossible demand shows now, before anything is written.
        duration_s = scenario.duration_h * HOUR_S
        checks = min(math.ceil(duration_s / _CHECKED_EVERY_S) + 1, _ROWS_AT_ONCE)
        self._advance("amss", np.linspace(0, duration_s, checks))
        self._state = None
        self.first: Floats = self._advance("amss", np.array([-scenario.interval_s]))[0]

    def __call__(self, time_s: Floats) -> Floats:
        """Advance to each of these times."""
        if self._scenario.mode == "steady":
            return self._advance("amss", time_s)
        interval_s = self._scenario.interval_s
        rows = math.ceil(interval_s / _CONDITIONS_EVERY_S)
        lead_s, width = interval_s / rows * np.arange(1 - rows, 1), max(1, _ROWS_AT_ONCE // rows)
        values = []
        for first in range(0, len(time_s), width):
            fine_s = (time_s[first : first + width, None] + lead_s).ravel()
            true = self._advance("atm", np.append(time_s[first] - interval_s, fine_s))
            values.append(true[rows::rows].copy())
        return np.vstack(values)

    def _advance(self, gas_model: GasModel, time_s: Floats) -> Floats:
        scenario, model = self._scenario, self._model
        setting = settings_at(scenario, self._schedules, self._phase, time_s)[:, self._ends]
        opened = np.reshape(
            [leak.rate_kg_s * opening(leak, time_s) for leak in scenario.leaks], (-1, len(time_s))
        ).T
        run, leak_kg_s = self._run(gas_model, time_s, setting, opened), opened
        if opened.any():  # a choked hole passes gas in proportion to the pressure
            leak_kg_s = opened * (run.pressure_pa @ self._shares.T) / self._nominal_pa
            run = self._run(gas_model, time_s, setting, leak_kg_s)
        self._state = run.state
        end = np.where(model.sensors.node == self._ends[0], 0, 1)
        meter_end, entering_kg_s = end[model.meters], np.c_[run.inflow_kg_s, -run.outflow_kg_s]
        return np.hstack(
            [
                model.boundary.inward
                * entering_kg_s[:, meter_end]
                / np.bincount(meter_end)[meter_end],
                run.pressure_pa[:, -end[model.gauges]] - STANDARD_ATMOSPHERE_PA,
                leak_kg_s,
            ]
        )

    def _run(
        self, gas_model: GasModel, time_s: Floats, setting: Floats, leak_kg_s: Floats
    ) -> GasRun:
        outlet = self._outlet * setting[:, 1]
        run = run_gas(
            self._line,
            time_s,
            self._inlet_pa * setting[:, 0],
            None if self._by_demand else outlet,
            demand_kg_s=outlet if self._by_demand else None,
            model=gas_model,
            cells=_CELLS,
            leak_m=self._leak_m,
            leak_kg_s=leak_kg_s,
            state=self._state,
        )
        if (is_empty := ~(run.pressure_pa > STANDARD_ATMOSPHERE_PA).all(axis=1)).any():
            raise InputError(
                "pressures_bara: too low to deliver the flows at hour "
                f"{max(time_s[is_empty][0], 0) / HOUR_S:.3g}; raise it, or lower flows_kg_s"
            )
        return run


def _nominal_ends(model: PipelineModel, scenario: Scenario) -> tuple[float, float, bool]:
    """Return the inlet's pressure, the outlet's pressure or demand, and whether it is a demand."""
    line, ends, nodes = gas_line(model), route(model), list(model.site.nodes)
    inlet, outlet, held = nodes[ends.inlet], nodes[ends.outlet], scenario.pressures_bara
    for name in scenario.flows_kg_s:
        if name == inlet or name in held:
            raise InputError(
                f"flows_kg_s.{name}: its pressure is held, so its flow follows; remove it"
            )
    if outlet in held and inlet not in held:
        raise InputError(f"pressures_bara.{outlet}: the inlet's is needed too; add {inlet}")
    inlet_pa = held.get(inlet, _INLET_BARA) * _PA_PER_BAR
    if outlet in held:
        return inlet_pa, held[outlet] * _PA_PER_BAR, False
    outlet_pa = _OUTLET_SHARE * inlet_pa / line.reduction(line.joints_m[-1:])
    brisk = run_gas(line, np.zeros(1), np.array([inlet_pa]), outlet_pa, model="amss")
    fastest_kg_s = _FASTEST_M_S * model.network.area_m2.min() * inlet_pa / line.sound_speed_m_s**2
    chosen_kg_s = float(min(brisk.inflow_kg_s[0], fastest_kg_s))
    return inlet_pa, scenario.flows_kg_s.get(outlet, chosen_kg_s), True
