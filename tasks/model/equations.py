"""The steady equations that true readings satisfy, and their derivatives.

    row 0:  inflow - outflow - packing - leaks = 0                                  [kg/s]
    row i:  rho g (measured head i - modelled head i) = 0, for each head but the first  [Pa]

The modelled heads come from the steady solver (Todini and Pilati's gradient method), which is
given the first head and all the flows. A leak is an orifice, with the flow C sqrt(pressure head).
The derivatives reuse the solver's factorised matrix, so they cost about one more iteration.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from leakflow.tasks.hydraulics.network import Place, cut_at
from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.hydraulics.steady import solve_steady
from leakflow.tasks.model.parameters import Parameters
from leakflow.tasks.model.pipeline import PipelineModel


@dataclass(frozen=True)
class Equations:
    """Residuals [block, row] and their derivatives [block, row, ...]."""

    residual: Floats
    by_value: Floats  # by each sensor's true value
    by_friction: Floats  # by each pipe's ln friction
    by_roughness: Floats
    by_packing: Floats  # [block, row]
    by_droop: Floats  # [block, row]
    by_draw: Floats  # by an unmetered kg/s at each node, with the leaks' nodes last
    by_fraction: Floats  # by each leak's place along its pipe
    pressure_m: Floats  # [block, node], with the leaks' nodes last
    converged: Bools
    device_loss_m: Floats  # [block, device], including the loss of its curve
    head_rows = slice(1, None)


def linearise(
    model: PipelineModel,
    parameters: Parameters,
    values: Floats,
    packing_kg_s: Floats,
    places: Sequence[Place],
    orifice_m2_5_s: Floats,
    friction_scale: Floats | None = None,
) -> Equations:
    """Evaluate the equations at true values [block, sensor] and orifices [block, leak].

    `friction_scale` multiplies the parameters' friction, by block.
    """
    density, blocks, leaks = model.density_kg_m3, len(values), len(places)
    cut = cut_at(parameters.network(model.network), places)
    network = cut.network
    head_node, meter_node = model.sensors.node[model.heads], model.sensors.node[model.meters]
    anchor, others = np.append(head_node, meter_node)[:1], head_node[1:]
    head_rows, added_m = Equations.head_rows, model.device_losses_m(values)
    heads_m = model.heads_m(values, parameters.droop) if len(model.heads) else np.zeros((blocks, 1))
    # The packing is drawn at the heads' nodes. A line then carries the mean of its end flows.
    packs = np.zeros(network.node_count)
    np.add.at(packs, head_node, model.packing_share)
    state = solve_steady(
        network,
        anchor,
        heads_m[:, :1],
        np.hstack([model.draws_m3_s(values), np.zeros((blocks, leaks))])
        + np.outer(packing_kg_s / density, packs),
        np.hstack([np.zeros((blocks, model.network.node_count)), orifice_m2_5_s]),
        np.concatenate([cut.leak_node, others]),
        friction_scale=friction_scale,
        device_loss_m=added_m,
    )
    pressure_m = state.head_m - network.elevation_m
    leak_m3_s = state.leak_m3_s[:, cut.leak_node]
    opening = 0.5 * leak_m3_s / np.maximum(pressure_m[:, cut.leak_node], 1e-3)
    balance = model.boundary.net_inflow_kg_s(values)
    balance -= packing_kg_s * packs.sum() + density * leak_m3_s.sum(axis=1)
    residual = np.column_stack(
        [balance, model.pa_per_m * (heads_m[:, 1:] - state.head_m[:, others])]
    )

    # The change of each row for an inflow of 1 m3/s at each node, through the change of the heads.
    by_inflow = -np.concatenate(
        [
            density * opening[:, None] @ state.response_s_m2[:, :leaks],
            model.pa_per_m * state.response_s_m2[:, leaks:],
        ],
        axis=1,
    )
    by_draw = -by_inflow / density
    by_draw[:, 0] -= 1.0
    by_leak_head = density * opening[:, None] * by_draw[:, :, cut.leak_node]

    by_heads = np.zeros((*residual.shape, len(head_node)))
    by_heads[:, :, :1] = by_leak_head.sum(axis=2, keepdims=True) / model.pa_per_m
    by_heads[:, head_rows, :1] -= 1.0
    by_heads[:, head_rows, 1:] = np.eye(len(others))
    (droop_m, droop_slope), by_head = model.droop_m(values), model.pa_per_m * by_heads
    by_pumping = by_head * droop_slope[:, None] @ (head_node[:, None] == meter_node) / density
    by_value = np.zeros((*residual.shape, values.shape[1]))
    by_value[:, :, model.heads] = by_heads
    by_value[:, :, model.flows] = by_draw[:, :, : model.network.node_count] @ model.draw_shares.T
    by_value[:, :, model.meters] += model.boundary.inward * parameters.droop * by_pumping

    scale = 1.0 if friction_scale is None else friction_scale[:, None]
    loss, slope, rough = scale * network.head_losses(state.flow_m3_s)
    curve_m, curve_slope = network.curve_losses(state.flow_m3_s)
    slope[:, network.devices] += curve_slope
    by_loss = (by_inflow[:, :, network.start] - by_inflow[:, :, network.end]) / slope[:, None]
    by_device = by_loss[:, :, network.devices]
    by_value[:, :, model.device_losses] = by_device / model.pa_per_m
    fall_m = (curve_m - network.device_curves[:, 0]) / parameters.droop

    def by_pipe(change: Floats) -> Floats:
        pieces = by_loss * change[:, None]
        whole: Floats = pieces[:, :, : model.network.pipe_count].copy()
        for piece in cut.piece_after:
            whole[:, :, cut.parent[piece]] += pieces[:, :, piece]
        return whole

    by_length = by_loss * (loss / network.length_m)[:, None]
    pipes, drawn = cut.parent[cut.piece_after], model.network
    rise_m = np.array([drawn.slope_at_m(place) for place in places])
    moved = by_length[:, :, cut.piece_before] - by_length[:, :, cut.piece_after]
    return Equations(
        residual=residual,
        by_value=by_value,
        by_friction=by_pipe(loss),
        by_roughness=by_pipe(rough),
        by_droop=(by_head * droop_m[:, None]).sum(axis=2)
        + (by_device * fall_m[:, None]).sum(axis=2),
        by_packing=by_draw @ packs,
        by_draw=by_draw,
        by_fraction=moved * drawn.length_m[pipes] - by_leak_head * rise_m,
        pressure_m=pressure_m,
        converged=state.converged,
        device_loss_m=curve_m + added_m,
    )
