"""Steady states of a network with pumps at its sources, or with reducing valves."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from leakflow.tasks.hydraulics.links import Link, Pump
from leakflow.tasks.hydraulics.network import Network
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.hydraulics.steady import SteadyState, solve_steady
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.simulation.scheme import (
    regulated,
)

# A reducing valve's loss is adjusted at most this often, until its head is this near its setting.
_MOST_ADJUSTMENTS, _HELD_WITHIN_M = 30, 1e-3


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
