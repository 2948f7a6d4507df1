"""A gas network under a scenario: a compressor holds the inlet, and the outlets draw demands."""

import math
from dataclasses import replace

import numpy as np

from leakflow.schemas.errors import InputError
from leakflow.schemas.scenario import Scenario
from leakflow.schemas.units import HOUR_S, STANDARD_ATMOSPHERE_PA
from leakflow.tasks.hydraulics.network import cut_into_cells
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.hydraulics.real_gas import GasFlow, flow_gas
from leakflow.tasks.hydraulics.transport import TEMPERATURE
from leakflow.tasks.model.contents.line_pack import GAS_J_KG_K, natural_gas
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.simulation.contents import Stream
from leakflow.tasks.simulation.nominal import SIDE_INLET_SHARE
from leakflow.tasks.simulation.operation import draw_friction_scale, leak_places, metered_pieces
from leakflow.tasks.simulation.schedules import draw_schedules, opening, settings_at

_CELLS = 32
_CONDITIONS_EVERY_S = 15.0  # the longest time between two values of the boundary conditions
_CHECKED_EVERY_S = 900.0  # in the first check that the flows can be delivered
_ROWS_AT_ONCE = 10_000
_PA_PER_BAR = 1e5
# These fill in what a scenario leaves open. They are engineering judgement for a trunk line.
_INLET_BARA = 70.0
_USUAL_K = 285.0
_OUTLET_SHARE = 0.8  # the lowest pressure, as a share of the pressure at rest
_FASTEST_M_S = 8.0


class GasStates:
    """The sensors' true values, then the leaks' flows. Ask for each time once, in order."""

    def __init__(self, model: PipelineModel, scenario: Scenario, rng: np.random.Generator) -> None:
        site, self._model, self._scenario = model.site, model, scenario
        pipes = replace(
            model.drawn_network, friction_scale=draw_friction_scale(site, scenario, rng)
        )
        cut = cut_into_cells(pipes, _CELLS)
        self._cells, self._shares = cut.network, cut.node_shares(leak_places(model, scenario))
        self._metered_pieces = metered_pieces(model, cut)
        held_pa = _held_pa(model, scenario)
        self._held, self._held_pa = np.array([*held_pa]), np.array([*held_pa.values()])
        inlet_pa = held_pa[model.inlet]
        self._law = natural_gas(model, inlet_pa, _USUAL_K, realness=float(bool(scenario.contents)))
        self._inlet_kg_m3 = self._law.density_kg_m3(inlet_pa, _USUAL_K)
        self._last_k = np.full(self._cells.node_count, _USUAL_K)
        self._demand_kg_s = self._nominal_demands()
        self._phase = np.full(self._cells.node_count, np.nan)
        outlets = np.flatnonzero(self._demand_kg_s > 0)
        self._phase[outlets] = rng.uniform(0, 2 * np.pi, len(outlets))
        ends = dict.fromkeys([model.inlet, *model.sensors.node[model.meters].tolist()])
        self._schedules = draw_schedules(site, scenario, [*ends], rng)
        nominal = self._steady(self._demand_kg_s)
        self.nominal_kg_s = float(np.abs(nominal.flow_kg_s @ self._cells.incidence()).sum() / 2)
        self._nominal_pa = nominal.pressure_pa @ self._shares.T

        # An impossible demand shows now, before anything is written.
        duration_s = scenario.duration_h * HOUR_S
        checks = min(math.ceil(duration_s / _CHECKED_EVERY_S) + 1, _ROWS_AT_ONCE)
        self._state: Floats | None = None
        self._stream: Stream | None = None
        self._advance(np.linspace(0, duration_s, checks), is_steady=True)
        if scenario.contents:
            self._stream = Stream(model, scenario.contents, cut, GAS_J_KG_K * self._inlet_kg_m3)
        self.first: Floats = self._advance(np.array([-scenario.interval_s]), is_steady=True)[0]

    def __call__(self, time_s: Floats) -> Floats:
        """Advance to each of these times."""
        interval_s, is_steady = self._scenario.interval_s, self._scenario.mode == "steady"
        rows = 1 if is_steady else math.ceil(interval_s / _CONDITIONS_EVERY_S)
        lead_s, width = interval_s / rows * np.arange(1 - rows, 1), max(1, _ROWS_AT_ONCE // rows)
        values = []
        for first in range(0, len(time_s), width):
            fine_s = (time_s[first : first + width, None] + lead_s).ravel()
            true = self._advance(np.append(time_s[first] - interval_s, fine_s), is_steady)
            values.append(true[rows::rows].copy())
        return np.vstack(values)

    def _advance(self, time_s: Floats, is_steady: bool) -> Floats:
        scenario, model, cells = self._scenario, self._model, self._cells
        setting = settings_at(scenario, self._schedules, self._phase, time_s)
        opened = np.reshape(
            [leak.rate_kg_s * opening(leak, time_s) for leak in scenario.leaks], (-1, len(time_s))
        ).T

        def solved(leak_kg_s: Floats, kelvin: Floats) -> GasFlow:
            run = flow_gas(
                cells,
                self._law,
                time_s,
                self._held,
                self._held_pa * setting[:, self._held],
                self._demand_kg_s * setting + leak_kg_s @ self._shares,
                kelvin,
                self._state,
                is_steady=is_steady,
            )
            if (is_empty := ~(run.pressure_pa > STANDARD_ATMOSPHERE_PA).all(axis=1)).any():
                raise InputError(
                    "pressures_bara: too low to deliver the flows at hour "
                    f"{max(time_s[is_empty][0], 0) / HOUR_S:.3g}; raise it, or lower flows_kg_s"
                )
            return run

        # A first pass gives the flows that carry the heat, and the pressures at the leaks.
        kelvin = passed_k = np.tile(self._last_k, (len(time_s), 1))
        run, leak_kg_s = solved(opened, kelvin), opened
        if self._stream:
            density_kg_m3 = run.mass_kg.sum(axis=1, keepdims=True) / cells.volume_m3.sum()
            carried = self._stream(time_s, run.flow_kg_s / density_kg_m3)
            kelvin = cells.node_means(carried.cells[:, :, TEMPERATURE])
            passed_k, self._last_k = carried.nodes[:, :, TEMPERATURE], kelvin[-1]
        if opened.any() or self._stream:  # a choked hole passes gas in proportion to the pressure
            leak_kg_s = opened * (run.pressure_pa @ self._shares.T) / self._nominal_pa
            run = solved(leak_kg_s, kelvin)
        self._state, sensors = run.state, model.sensors
        entering_kg_s = leak_kg_s @ self._shares - run.flow_kg_s @ cells.incidence()
        if not is_steady:
            entering_kg_s += np.gradient(
                run.mass_kg, time_s, axis=0, edge_order=2 if len(time_s) > 2 else 1
            )
        is_held = np.isin(np.arange(cells.node_count), self._held)
        entering_kg_s = np.where(is_held, entering_kg_s, -self._demand_kg_s * setting)
        at = sensors.node[model.meters]
        return np.hstack(
            [
                model.boundary.inward * entering_kg_s[:, at] / np.bincount(at)[at],
                run.pressure_pa[:, sensors.node[model.gauges]] - STANDARD_ATMOSPHERE_PA,
                passed_k[:, sensors.node[model.probes]],
                run.flow_kg_s[:, self._metered_pieces],
                leak_kg_s,
            ]
        )

    def _steady(self, demand_kg_s: Floats) -> GasFlow:
        given = self._held_pa[None], demand_kg_s[None], self._last_k[None]
        return flow_gas(self._cells, self._law, np.zeros(1), self._held, *given)

    def _nominal_demands(self) -> Floats:
        """Return each node's draw. Those that the scenario leaves open make for a brisk flow."""
        model, pipes, names = self._model, self._model.network, list(self._model.site.nodes)
        demand_kg_s = np.zeros(self._cells.node_count)
        for node, sign in zip(model.sensors.node[model.meters], model.boundary.inward, strict=True):
            area_m2 = pipes.area_m2[(pipes.start == node) | (pipes.end == node)].min()
            share = 1.0 if sign < 0 else -SIDE_INLET_SHARE
            demand_kg_s[node] = (node not in self._held) * area_m2 * share
        if demand_kg_s.any():
            still = self._steady(0 * demand_kg_s).pressure_pa[0] ** 2
            for _ in range(5):
                run = self._steady(demand_kg_s)
                lost = max((1 - run.pressure_pa[0] ** 2 / still).max(), 1e-12)
                speed_m_s = np.abs(run.flow_kg_s / self._cells.area_m2).max() / self._inlet_kg_m3
                demand_kg_s *= min(np.sqrt((1 - _OUTLET_SHARE**2) / lost), _FASTEST_M_S / speed_m_s)
        for name, flow_kg_s in self._scenario.flows_kg_s.items():
            demand_kg_s[names.index(name)] = np.sign(demand_kg_s[names.index(name)]) * flow_kg_s
        return demand_kg_s


def _held_pa(model: PipelineModel, scenario: Scenario) -> dict[int, float]:
    """Return the pressures that are held, by node."""
    nodes, given = list(model.site.nodes), scenario.pressures_bara
    inlet = nodes[model.inlet]
    for name in scenario.flows_kg_s:
        if name == inlet or name in given:
            raise InputError(
                f"flows_kg_s.{name}: its pressure is held, so its flow follows; remove it"
            )
    if given and inlet not in given:
        raise InputError(
            f"pressures_bara.{next(iter(given))}: the inlet's is needed too; add {inlet}"
        )
    return {
        nodes.index(k): bara * _PA_PER_BAR for k, bara in ({inlet: _INLET_BARA} | given).items()
    }
