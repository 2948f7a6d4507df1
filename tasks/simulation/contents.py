"""Heat and batches in a simulated line, and what a liquid's sensors make of them."""

from dataclasses import replace

import numpy as np

from leakflow.schemas.scenario import ContentsScenario, Scenario
from leakflow.schemas.units import DAY_S, HOUR_S, ZERO_CELSIUS_K
from leakflow.tasks.hydraulics.characteristics import Trace
from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2
from leakflow.tasks.hydraulics.network import CutNetwork, node_offsets
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.hydraulics.steady import solve_steady
from leakflow.tasks.hydraulics.transport import (
    STANDARD_DENSITY,
    TEMPERATURE,
    Carried,
    carry,
    cooling_rates,
    filled_with,
)
from leakflow.tasks.model.contents.liquid import drawn_liquid, heat_capacity_j_m3_k
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.simulation.operation import Operation, leak_places

# The line has run for two days before the scenario starts, so that it holds a realistic mixture.
_LEAD_IN_S = np.arange(-2 * DAY_S, -300.0, 300.0)


class Stream:
    """Carries what enters along the pipes. Ask for each time once, in order."""

    def __init__(
        self,
        model: PipelineModel,
        contents: ContentsScenario,
        cells: CutNetwork,
        capacity_j_m3_k: float,
    ) -> None:
        self._model, self._contents, self._cells = model, contents, cells
        products = getattr(model.site.fluid, "products", ())
        self._densities = np.array([p.density_kg_m3 for p in products] or [model.density_kg_m3])
        transfer_w_m2_k = contents.heat_transfer_w_m2_k
        self.cooling_per_s = cooling_rates(model.network, transfer_w_m2_k, capacity_j_m3_k)
        self.ground_k = contents.ground_c + ZERO_CELSIUS_K
        self._state = filled_with(model.network, self.ground_k, self._densities[0])
        self._last_s: float | None = None

    def __call__(self, time_s: Floats, flow_m3_s: Floats) -> Carried:
        """Advance by the cells' flows. At first, these have run for two days."""
        model, contents = self._model, self._contents
        if self._last_s is None:
            self._last_s = time_s[0] + _LEAD_IN_S[0]
            self(time_s[0] + _LEAD_IN_S, np.tile(flow_m3_s[0], (len(_LEAD_IN_S), 1)))
        entering = np.zeros((len(time_s), model.network.node_count, 4))
        swing_k = contents.inlet_swing_k * np.sin(2 * np.pi * time_s / DAY_S)
        entering[:, :, TEMPERATURE] = (ZERO_CELSIUS_K + contents.inlet_c + swing_k)[:, None]
        batch = (time_s // (contents.batch_h * HOUR_S)).astype(int) % len(self._densities)
        entering[:, :, STANDARD_DENSITY] = self._densities[batch, None]
        flow_m3_s = self._cells.pipe_means(flow_m3_s)
        is_metered = np.isin(np.arange(model.network.node_count), model.sensors.node[model.meters])
        carried = carry(
            model.network,
            self._cells,
            self._state,
            np.diff(time_s, prepend=self._last_s).clip(0),
            flow_m3_s,
            -flow_m3_s @ model.network.incidence() * is_metered,
            entering,
            self.cooling_per_s,
        )
        self._state, self._last_s = carried.state, time_s[-1]
        return carried


class RealLiquid:
    """Corrects the true values for heat and batches. They come for the site file's plain liquid."""

    def __init__(self, model: PipelineModel, scenario: Scenario, operation: Operation) -> None:
        assert scenario.contents is not None
        cut, self._model, self._law = model.drawn_cells, model, drawn_liquid(model.site)
        scale = operation.cut.network.friction_scale[cut.parent]
        self._cells = replace(cut.network, friction_scale=scale)
        self._customers = operation.customers
        self._leak_shares = cut.node_shares(leak_places(model, scenario))
        self._stream = Stream(model, scenario.contents, cut, heat_capacity_j_m3_k(self._law))

    def __call__(self, time_s: Floats, trace: Trace, plain: Floats) -> Floats:
        """Return the meters', gauges' and probes' values, then the leaks' flows."""
        model, law, cells, sensors = self._model, self._law, self._cells, self._model.sensors
        nodes, density = model.network.node_count, model.density_kg_m3
        draws = trace.outflow_m3_s[:, nodes:] @ self._leak_shares
        draws[:, :nodes] += trace.outflow_m3_s[:, :nodes]
        draws[:, self._customers.node] += self._customers.draws_m3_s(time_s)
        level_m = np.zeros((len(time_s), 1))
        flow_m3_s = solve_steady(cells, np.array([model.inlet]), level_m, draws).flow_m3_s
        carried = self._stream(time_s, flow_m3_s)
        held, passed = (
            (v[:, :, TEMPERATURE], v[:, :, STANDARD_DENSITY])
            for v in (carried.cells, carried.nodes)
        )
        held_kg_m3, swelling = held[1] / law.swelling(*held), law.swelling(*passed)
        flows, pressures, leaks = np.split(
            plain, np.cumsum([len(model.real_meters), len(model.gauges)]), 1
        )

        steady_pa = model.pa_per_m * cells.head_losses(flow_m3_s)[0]
        weight_pa = GRAVITY_M_S2 * (held_kg_m3 - density) * cells.rise_m

        def offsets_pa(flow_m3_s: Floats) -> Floats:
            falls_pa = law.friction_pa(cells, flow_m3_s, *held) - steady_pa + weight_pa
            offsets = node_offsets(cells, falls_pa)
            return offsets - offsets[:, [model.inlet]]

        # A hole passes more of a light product, and feels the pressure that is really there.
        at_leaks = self._leak_shares.T
        leaking_kg_m3 = cells.node_means(held_kg_m3) @ at_leaks
        plain_pa = model.pa_per_m * (trace.head_m[:, nodes:] - cells.elevation_m @ at_leaks).clip(1)
        pressure_share = (1 + offsets_pa(flow_m3_s) @ at_leaks / plain_pa).clip(0)
        more_kg_s = leaks * (np.sqrt(pressure_share * density / leaking_kg_m3) - 1)
        draws += more_kg_s @ self._leak_shares / density
        flow_m3_s = solve_steady(cells, np.array([model.inlet]), level_m, draws).flow_m3_s
        pressures = pressures + offsets_pa(flow_m3_s)[:, sensors.node[model.gauges]]

        cooling_k_s = self._stream.cooling_per_s[model.drawn_cells.parent] * (
            held[0] - self._stream.ground_k
        )
        entering = (flows * sensors.inward[model.real_meters]).clip(0)
        share = entering / np.maximum(entering.sum(axis=1, keepdims=True), model.slowest_kg_s)
        shrinkage_kg_s = density * law.shrinkage_m3_s(cells, *held, cooling_k_s)
        flows = (
            flows
            + (shrinkage_kg_s + more_kg_s.sum(axis=1))[:, None]
            * share
            * sensors.inward[model.real_meters]
        )
        by_dimension = {
            "standard_volume_flow": 1 / swelling,
            "mass_flow": passed[1] / swelling / density,
        }
        for column, meter in enumerate(model.real_meters):
            if sensors.dimension[meter] in by_dimension:
                flows[:, column] *= by_dimension[sensors.dimension[meter]][:, sensors.node[meter]]
        return np.hstack(
            [
                flows,
                pressures,
                passed[0][:, sensors.node[sensors.measuring("temperature")]],
                (passed[1] / swelling)[:, sensors.node[sensors.measuring("density")]],
                (leaks + more_kg_s) * leaking_kg_m3 / density,
            ]
        )
