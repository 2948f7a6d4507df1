"""A scenario as boundary conditions: pumps and reservoirs hold heads; outlets are valves."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from leakflow.schemas.errors import InputError
from leakflow.schemas.scenario import Leak, LocalLoss, Scenario
from leakflow.schemas.site import Site
from leakflow.tasks.hydraulics.links import Link, Pump
from leakflow.tasks.hydraulics.network import CutNetwork, Network, Place, cut_at
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.hydraulics.steady import SteadyState, solve_steady
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.site_network import distinct_devices
from leakflow.tasks.simulation.scheme import (
    LEVEL_M,
    Customers,
    device_losses_m,
    regulated,
    source_pumps,
    tank_areas_m2,
)
from leakflow.tasks.simulation.seasons import friction_history
from leakflow.tasks.simulation.shut_in import with_spells_scripted

HOUR_S = 3600.0
_DAY_S = 86_400.0
_FASTEST_M_S = 1.5
_LEAST_PRESSURE_M = 20.0
_MOST_ADJUSTMENTS, _HELD_WITHIN_M = 30, 1e-3
_LARGEST_BOOST_M = 1000.0
_LOSS_DECIMALS = 2  # a local loss grows in steps of 1%, because each step needs its own solver call

Schedules = dict[int, tuple[Floats, Floats]]  # by node: times and multiples of the nominal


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


class _NominalState(NamedTuple):
    """The leak-free steady state from which a scenario starts."""

    fixed_node: Ints
    head_m: Floats  # by fixed node
    pumps: dict[int, Pump]
    draw_m3_s: Floats  # by node, as is the pressure
    pressure_m: Floats
    device_loss_m: Floats
    flow_m3_s: Floats  # by piece


def settings_at(scenario: Scenario, schedules: Schedules, phase: Floats, time_s: Floats) -> Floats:
    """Return [time, node]: multiples of the nominal, from the daily cycle and the moves."""
    cycle = np.nan_to_num(np.sin(2 * np.pi * time_s[:, None] / _DAY_S + phase))
    setting: Floats = 1 + scenario.operations.daily_swing * cycle
    for node, schedule in schedules.items():
        setting[:, node] *= np.interp(time_s, *schedule)
    if changes := [(c.at_h * HOUR_S, 0, c.to, c.over_s) for c in scenario.demand_changes]:
        setting[:, np.isfinite(phase)] *= np.interp(time_s, *_schedules(changes)[0])[:, None]
    return setting


def opening(leak: Leak | LocalLoss, time_s: Floats) -> Floats:
    """Return how far a leak or a local loss has grown, from 0 to 1."""
    age_h = time_s / HOUR_S - leak.start_h
    grown = -np.expm1(-np.maximum(age_h, 0) / leak.growth_h) if leak.growth_h else age_h >= 0
    return np.where(time_s / HOUR_S < (leak.end_h or np.inf), grown, 0.0)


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


def solve_fed(
    network: Network,
    fixed_node: Ints,
    head_m: Floats,
    pumps: Mapping[int, Pump],
    *draws: Floats,
    friction_scale: Floats | None = None,
    device_loss_m: Floats | None = None,
    fed_from: Ints | None = None,
) -> SteadyState:
    """Solve a network in which some of the fixed heads are those of pumps, at no flow."""
    size, supply, level_m = network.node_count, fixed_node.copy(), head_m.copy()
    links: dict[tuple[int, int], Link] = {}
    for sump, (node, pump) in enumerate(pumps.items(), size):
        links[sump, node], supply[fixed_node == node] = pump, sump
        level_m[:, fixed_node == node] -= pump.shut_off_m
    fed = replace(network, elevation_m=np.pad(network.elevation_m, (0, len(pumps))))
    padded = (np.pad(values, ((0, 0), (0, len(pumps)))) for values in draws)
    state = solve_steady(
        fed,
        supply,
        level_m,
        next(padded),
        next(padded, None),
        links=links,
        friction_scale=friction_scale,
        device_loss_m=device_loss_m,
        fed_from=fed_from,
    )
    return replace(state, head_m=state.head_m[:, :size], leak_m3_s=state.leak_m3_s[:, :size])


def solve_regulated(
    model: PipelineModel, solve: Callable[[Floats], SteadyState], loss_m: Floats
) -> SteadyState:
    """Solve by devices' losses [case, device], with each reducing valve closing to its setting."""
    (valves, held_m), state = regulated(model), solve(loss_m)
    outlets, loss_m = model.network.end[model.network.devices[valves]], loss_m.copy()
    for _ in range(_MOST_ADJUSTMENTS if len(valves) else 0):
        wanted_m = (loss_m[:, valves] + state.head_m[:, outlets] - held_m).clip(0)
        if np.abs(wanted_m - loss_m[:, valves]).max() < _HELD_WITHIN_M:
            break
        loss_m[:, valves] = wanted_m
        state = solve(loss_m)
    return state


def boost_shares(model: PipelineModel, fixed_node: Ints) -> tuple[Floats, Floats]:
    """Return 1 for each fixed head and each device that is raised to keep the tanks filled."""
    nodes, tanks = [*model.site.nodes.values()], tank_areas_m2(model)
    is_open = [not nodes[node].gives_head and node not in tanks for node in fixed_node]
    return np.array(is_open, float), source_pumps(model).astype(float)


def draw_schedules(
    site: Site, scenario: Scenario, movable: Sequence[int], rng: np.random.Generator
) -> Schedules:
    """Return the scripted moves, and random steps of the movable nodes that have none."""
    operations, duration_s, nodes = scenario.operations, scenario.duration_h * HOUR_S, [*site.nodes]
    moves = [(m.at_h * HOUR_S, nodes.index(m.node), m.to, m.over_s) for m in scenario.moves]
    scripted = {move[1] for move in moves}
    if free := [int(node) for node in movable if node not in scripted]:
        for _ in range(rng.poisson(operations.steps_per_day * duration_s / _DAY_S)):
            to = 1 + operations.step_size * rng.uniform(-1, 1)
            moves.append((rng.uniform(0, duration_s), rng.choice(free), to, operations.step_time_s))
    return _schedules(moves)


def plan_operation(model: PipelineModel, scenario: Scenario, rng: np.random.Generator) -> Operation:
    """Draw the true friction and the random steps, and size the valves and leaks."""
    site, nodes = model.site, list(model.site.nodes)
    network = replace(model.network, friction_scale=draw_friction_scale(site, scenario, rng))
    cut = cut_at(network, leak_places(model, scenario))
    if model.is_scheme and scenario.mode == "dynamic":
        raise InputError(
            'mode: pumps, valves, tanks and demands are simulated in "steady" mode only'
        )
    state = _nominal_state(model, scenario, cut)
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


def _schedules(moves: list[tuple[float, int, float, float]]) -> Schedules:
    corners: dict[int, list[tuple[float, float]]] = {}
    for at_s, node, to, over_s in sorted(moves):
        points = corners.setdefault(int(node), [(0.0, 1.0)])
        at_s = max(at_s, points[-1][0])
        points += [(at_s, points[-1][1]), (at_s + over_s, to)]
    return {node: (np.array(p)[:, 0], np.array(p)[:, 1]) for node, p in corners.items()}


def _nominal_state(model: PipelineModel, scenario: Scenario, cut: CutNetwork) -> _NominalState:
    """Return the state before any leak, move or local loss.

    What the scenario leaves open is chosen for a brisk flow and ample pressure.
    """
    site, network, nodes = model.site, cut.network, list(model.site.nodes)
    pumps = {n: pump for n, pump in model.pumps.items() if nodes[n] not in scenario.heads_m}
    heads = {name: node.head_m for name, node in site.nodes.items() if node.gives_head}
    heads |= {nodes[node]: pump.shut_off_m for node, pump in pumps.items()} | scenario.heads_m
    real, tanks = model.real_meters, tank_areas_m2(model)
    meters = list(zip(model.sensors.node[real], model.sensors.inward[real], strict=True))
    is_head_open = not heads and not tanks
    if not heads and any(sign > 0 for _, sign in meters):
        heads = {nodes[model.inlet]: max(network.elevation_m[[*tanks]], default=0.0)}
    heads |= {nodes[tank]: network.elevation_m[tank] + LEVEL_M for tank in tanks}
    fixed_node = np.array([nodes.index(name) for name in heads])
    head_m = np.array(list(heads.values()), float)
    draw_m3_s = np.zeros(network.node_count)
    for node, sign in meters:
        area_m2 = network.area_m2[(network.start == node) | (network.end == node)].min()
        draw_m3_s[node] = 0.0 if node in fixed_node else area_m2 * (1.0 if sign < 0 else -0.3)
    if draw_m3_s.any():
        flow_m3_s = solve_steady(
            network, fixed_node[:1], head_m[None, :1], draw_m3_s[None]
        ).flow_m3_s
        draw_m3_s *= _FASTEST_M_S / np.abs(flow_m3_s / network.area_m2).max()
    for name, flow_kg_s in scenario.flows_kg_s.items():
        node = nodes.index(name)
        if name in heads and node not in tanks:
            raise InputError(f"flows_kg_s.{name}: its head is held, so its flow follows; remove it")
        draw_m3_s[node] = -dict(meters)[node] * flow_kg_s / model.density_kg_m3
    loss_m, (by_head, by_device) = device_losses_m(model, scenario), boost_shares(model, fixed_node)
    total_m3_s = draw_m3_s.copy()
    total_m3_s[: len(nodes)] += [node.demand_m3_s for node in site.nodes.values()]

    def solved(boost_m: float) -> SteadyState:
        def solve(loss_m: Floats) -> SteadyState:
            heads_m = (head_m + boost_m * by_head)[None]
            return solve_fed(
                network, fixed_node, heads_m, pumps, total_m3_s[None], device_loss_m=loss_m
            )

        return solve_regulated(model, solve, (loss_m - boost_m * by_device)[None])

    # The tanks' levels are steady, unless a pump on level control is filling them.
    control = scenario.level_control
    surplus_m3_s = (control.flow_ratio - 1) * total_m3_s.sum() if control else 0.0

    def filling_m3_s(boost_m: float) -> float:
        arriving = solved(boost_m).flow_m3_s[0] @ network.incidence() - total_m3_s
        return float(arriving[[*tanks]].sum() - surplus_m3_s)

    if tanks and filling_m3_s(-_LARGEST_BOOST_M) < 0 < filling_m3_s(_LARGEST_BOOST_M):
        boost_m = brentq(filling_m3_s, -_LARGEST_BOOST_M, _LARGEST_BOOST_M, xtol=1e-3)
        head_m, loss_m = head_m + boost_m * by_head, loss_m - boost_m * by_device
    solved_m = solved(0.0).head_m[0]
    pressure_m = solved_m - network.elevation_m
    if is_head_open:
        lift_m = max(_LEAST_PRESSURE_M, 0.7 * np.ptp(solved_m)) - pressure_m.min()
        if len(regulated(model)[0]):  # the pressure beyond a valve does not rise with the inlet's
            lift_m = max(network.elevation_m.max(), *regulated(model)[1]) + 3 * _LEAST_PRESSURE_M
            lift_m += np.abs(network.head_losses(solved(0.0).flow_m3_s)[0]).sum()
        head_m = head_m + lift_m
        pressure_m = solved(0.0).head_m[0] - network.elevation_m
    flow_m3_s = solved(0.0).flow_m3_s[0]
    return _NominalState(fixed_node, head_m, pumps, draw_m3_s, pressure_m, loss_m, flow_m3_s)
