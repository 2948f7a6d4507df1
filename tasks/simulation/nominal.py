"""The leak-free steady state from which a simulated main starts."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from leakflow.schemas.errors import InputError
from leakflow.schemas.scenario import Scenario
from leakflow.tasks.hydraulics.links import Pump
from leakflow.tasks.hydraulics.network import CutNetwork
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.hydraulics.steady import SteadyState, solve_steady
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.simulation.scheme import (
    LEVEL_M,
    device_losses_m,
    regulated,
    source_pumps,
    tank_areas_m2,
)
from leakflow.tasks.simulation.solving import solve_fed, solve_regulated

# These fill in what a scenario leaves open. They are engineering judgement for a water main.
_FASTEST_M_S = 1.5  # the flow's speed in the fastest pipe
SIDE_INLET_SHARE = 0.3  # a further inlet gives this share of what an outlet of its bore draws
_LEAST_PRESSURE_M = 20.0
_LEFT_HEAD_SHARE = 0.7  # the lowest pressure head is at least this share of the range of the heads
_LARGEST_BOOST_M = 1000.0  # the end of the search for the lift that keeps the tanks level


class NominalState(NamedTuple):
    """The leak-free steady state from which a scenario starts."""

    fixed_node: Ints
    head_m: Floats  # by fixed node
    pumps: dict[int, Pump]
    draw_m3_s: Floats  # by node, as is the pressure
    pressure_m: Floats
    device_loss_m: Floats
    flow_m3_s: Floats  # by piece


def boost_shares(model: PipelineModel, fixed_node: Ints) -> tuple[Floats, Floats]:
    """Return 1 for each fixed head and each device that is raised to keep the tanks filled."""
    nodes, tanks = [*model.site.nodes.values()], tank_areas_m2(model)
    is_open = [not nodes[node].gives_head and node not in tanks for node in fixed_node]
    return np.array(is_open, float), source_pumps(model).astype(float)


def nominal_state(model: PipelineModel, scenario: Scenario, cut: CutNetwork) -> NominalState:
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
        draw_m3_s[node] = (
            0.0 if node in fixed_node else area_m2 * (1.0 if sign < 0 else -SIDE_INLET_SHARE)
        )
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
        lift_m = max(_LEAST_PRESSURE_M, _LEFT_HEAD_SHARE * np.ptp(solved_m)) - pressure_m.min()
        if len(regulated(model)[0]):  # the pressure beyond a valve does not rise with the inlet's
            lift_m = max(network.elevation_m.max(), *regulated(model)[1]) + 3 * _LEAST_PRESSURE_M
            lift_m += np.abs(network.head_losses(solved(0.0).flow_m3_s)[0]).sum()
        head_m = head_m + lift_m
        pressure_m = solved(0.0).head_m[0] - network.elevation_m
    flow_m3_s = solved(0.0).flow_m3_s[0]
    return NominalState(fixed_node, head_m, pumps, draw_m3_s, pressure_m, loss_m, flow_m3_s)
