"""A scenario as boundary conditions: pumps and reservoirs hold heads; outlets are valves."""

from dataclasses import dataclass, replace

import numpy as np

from leakflow.schemas.errors import InputError
from leakflow.schemas.scenario import Scenario
from leakflow.schemas.site import Site
from leakflow.schemas.units import HOUR_S
from leakflow.tasks.hydraulics.links import Pump
from leakflow.tasks.hydraulics.network import CutNetwork, Place, cut_at
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.site_network import distinct_devices
from leakflow.tasks.simulation.nominal import nominal_state
from leakflow.tasks.simulation.schedules import Schedules, draw_schedules, opening, settings_at
from leakflow.tasks.simulation.scheme import (
    Customers,
    tank_areas_m2,
)
from leakflow.tasks.simulation.seasons import friction_history
from leakflow.tasks.simulation.shut_in import with_spells_scripted

_LOSS_DECIMALS = 2  # a local loss grows in steps of 1%, because each step needs its own solver call


@dataclass(frozen=True)
class Boundaries:
    """Conditions at some times; each array is [time, ...]."""

    head_m: Floats  # by fixed node; NaN while it is shut off
    demand_m3_s: Floats  # by node, as are the rest
    orifice_m2_5_s: Floats


@dataclass(frozen=True)
class Operation:
    """The true network, cut at its leaks, and how it is run. Times are seconds from the start."""

    scenario: Scenario
    cut: CutNetwork
    fixed_node: Ints
    nominal: Boundaries  # with every leak fully open
    settings: Schedules
    phase: Floats  # of each node's daily cycle; NaN where there is none
    pumps: dict[int, Pump]  # those that follow their curves, by node
    isolated: tuple[int, ...]  # each isolation's place among the fixed nodes
    friction: tuple[Floats, Floats]  # times, and multiples of the network's
    model: PipelineModel
    customers: Customers
    device_loss_m: Floats
    local_loss_scale: Floats  # [local loss, piece]: the share that each adds to a piece's friction

    def at(self, time_s: Floats) -> Boundaries:
        """Return the conditions at these times."""
        setting = settings_at(self.scenario, self.settings, self.phase, time_s)
        for node, leak in zip(self.cut.leak_node, self.scenario.leaks, strict=True):
            setting[:, node] = opening(leak, time_s)
        elevation_m = self.cut.network.elevation_m[self.fixed_node]
        # The setting of a tank's node moves the tank's draw, not its level.
        is_tank = np.isin(self.fixed_node, [*tank_areas_m2(self.model)])
        head_share = np.where(is_tank, 1.0, setting[:, self.fixed_node])
        head_m = elevation_m + (self.nominal.head_m - elevation_m) * head_share
        for index, isolation in zip(self.isolated, self.scenario.isolations, strict=True):
            start_s, end_s = isolation.start_h * HOUR_S, (isolation.end_h or np.inf) * HOUR_S
            head_m[(time_s >= start_s) & (time_s < end_s), index] = np.nan
        demand_m3_s = self.nominal.demand_m3_s * setting
        demand_m3_s[:, self.customers.node] += self.customers.draws_m3_s(time_s)
        return Boundaries(
            head_m=head_m,
            demand_m3_s=demand_m3_s,
            orifice_m2_5_s=self.nominal.orifice_m2_5_s * setting,
        )

    def metered_draws_m3_s(self, time_s: Floats) -> Floats:
        """Return [time, node] the metered draws that do not depend on pressure, as from a tank."""
        setting = settings_at(self.scenario, self.settings, self.phase, time_s)
        return self.nominal.demand_m3_s * setting

    def local_losses_at(self, time_s: Floats) -> Floats:
        """Return [time, local loss]: how far each has grown, from 0 to 1."""
        grown = [opening(loss, time_s) for loss in self.scenario.friction.local_losses]
        return np.reshape(grown, (len(grown), len(time_s))).T.round(_LOSS_DECIMALS)


def draw_friction_scale(site: Site, scenario: Scenario, rng: np.random.Generator) -> Floats:
    """Return each pipe's true friction, as a multiple of the drawing's."""
    errors, count = scenario.errors, len(site.pipes)
    scale = np.exp(errors.friction * rng.normal() + errors.pipe_friction * rng.normal(size=count))
    return np.pad(scale, (0, len(distinct_devices(site))), constant_values=1.0)


def leak_places(model: PipelineModel, scenario: Scenario) -> list[Place]:
    """Return where the leaks are."""
    return [model.place_at(leak.pipe, leak.position_m) for leak in scenario.leaks]


def metered_pieces(model: PipelineModel, cut: CutNetwork) -> list[int]:
    """Return the piece that each meter in the line is on."""
    pipes, pieces = list(model.site.pipes), []
    for meter in model.sensors.measuring("line_flow"):
        pipe = pipes.index(model.site.sensors[model.sensors.name[meter]].pipe or "")
        touches = np.array([cut.network.start, cut.network.end]) == model.sensors.node[meter]
        pieces.append(int((touches.any(axis=0) & (cut.parent == pipe)).argmax()))
    return pieces


def plan_operation(model: PipelineModel, scenario: Scenario, rng: np.random.Generator) -> Operation:
    """Draw the true friction and the random steps, and size the valves and leaks."""
    site, nodes = model.site, list(model.site.nodes)
    network = replace(model.network, friction_scale=draw_friction_scale(site, scenario, rng))
    cut = cut_at(network, leak_places(model, scenario))
    if model.is_scheme and scenario.mode == "dynamic":
        raise InputError(
            'mode: pumps, valves, tanks and demands are simulated in "steady" mode only'
        )
    state = nominal_state(model, scenario, cut)
    fixed_node, head_m, curves, draw_m3_s, pressure_m, loss_m, flow_m3_s = state
    for node, leak in zip(cut.leak_node, scenario.leaks, strict=True):
        draw_m3_s[node] = leak.rate_kg_s / model.density_kg_m3
    if (pressure_m[draw_m3_s > 0] <= 0).any():
        raise InputError("heads_m: too low to deliver the flows; raise it, or lower flows_kg_s")
    # An outlet is a valve, whose flow follows the pressure. A tank's draw ignores the level.
    is_valve = (draw_m3_s > 0) & ~np.isin(np.arange(len(draw_m3_s)), [*tank_areas_m2(model)])
    orifice = draw_m3_s * is_valve / np.sqrt(np.maximum(pressure_m, 1e-9))

    valves = np.flatnonzero(draw_m3_s[: len(nodes)])
    pumps = [node for node in fixed_node if not site.nodes[nodes[node]].gives_head]
    pumps = [node for node in pumps if node not in tank_areas_m2(model)]
    if control := scenario.level_control:
        if nodes.index(control.node) not in fixed_node:
            raise InputError(
                f"level_control.node: '{control.node}' is no pump or reservoir; name the inlet"
            )
        pumps = [node for node in pumps if nodes[node] != control.node]  # it has one speed
    scenario = with_spells_scripted(
        scenario, [nodes[n] for n in fixed_node], [nodes[n] for n in valves]
    )
    phase = np.full(cut.network.node_count, np.nan)
    phase[valves] = rng.uniform(0, 2 * np.pi, len(valves))
    schedules = draw_schedules(site, scenario, [*pumps, *valves], rng)
    nominal = Boundaries(head_m[None], (draw_m3_s * ~is_valve)[None], orifice[None])
    if curves and scenario.mode == "dynamic":
        raise InputError(
            'mode: a pump_curve is simulated in "steady" mode only; or give its heads_m'
        )
    held = [nodes[node] for node in fixed_node]
    for number, isolation in enumerate(scenario.isolations, 1):
        if isolation.node not in held:
            raise InputError(
                f"isolations[{number}].node: '{isolation.node}' is no pump or reservoir; "
                "shut it with a move to 0"
            )
    isolated = tuple(held.index(isolation.node) for isolation in scenario.isolations)
    return Operation(
        scenario,
        cut,
        fixed_node,
        nominal,
        schedules,
        phase,
        curves,
        isolated,
        friction_history(scenario),
        model,
        Customers.of(model, scenario),
        loss_m,
        _local_loss_scale(model, scenario, cut, flow_m3_s),
    )


def _local_loss_scale(
    model: PipelineModel, scenario: Scenario, cut: CutNetwork, flow_m3_s: Floats
) -> Floats:
    """Return [local loss, piece]: each loss as a share of its piece's friction at these flows.

    No gauge or leak lies inside a piece, so a loss spread over it reads as a loss at one point.
    """
    losses, friction_m = scenario.friction.local_losses, cut.network.head_losses(flow_m3_s[None])
    scale = np.zeros((len(losses), cut.network.pipe_count))
    for row, loss in enumerate(losses):
        pipe, fraction = model.place_at(loss.pipe, loss.position_m)
        piece = np.where((cut.parent == pipe) & (cut.begins <= fraction), cut.begins, -1).argmax()
        if abs(flow_m3_s[piece]) < 1e-6 * np.abs(flow_m3_s).max():
            raise InputError(
                f"friction.local_losses[{row + 1}].pipe: nothing flows in '{loss.pipe}'; "
                "choose another"
            )
        scale[row, piece] = loss.head_loss_m / abs(friction_m[0, 0, piece])
    return scale
