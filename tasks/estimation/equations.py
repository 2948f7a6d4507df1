"""The equations that true readings satisfy, linearised.

Row 0 is the mass balance [kg/s]. Each further row is one head's pressure less the pressure that
the steady model reaches there from the first head [Pa]. Derivatives come from the solver's own
factorised matrix, so they cost about one more iteration.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from leakflow.tasks.estimation.parameters import Parameters
from leakflow.tasks.estimation.pipeline import PipelineModel
from leakflow.tasks.hydraulics.network import Place, cut_at
from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.hydraulics.steady import solve_steady


@dataclass(frozen=True)
class Equations:
    """Residuals [block, row] and their derivatives [block, row, ...]."""

    residual: Floats
    by_value: Floats  # by each sensor's true value
    by_friction: Floats  # by each pipe's ln friction
    by_roughness: Floats
    by_packing: Floats  # [block, row]
    by_droop: Floats  # [block, row]
    by_draw: Floats  # by an unmetered kg/s at each node, the leaks' nodes last
    by_fraction: Floats  # by each leak's place along its pipe
    pressure_m: Floats  # [block, node], the leaks' nodes last
    converged: Bools


def linearise(
    model: PipelineModel,
    parameters: Parameters,
    values: Floats,
    packing_kg_s: Floats,
    places: Sequence[Place],
    orifice_m2_5_s: Floats,
) -> Equations:
    """Evaluate the equations at true values [block, sensor] and orifices [block, leak]."""
    density, blocks, leaks = model.density_kg_m3, len(values), len(places)
    cut = cut_at(parameters.network(model.network), places)
    network = cut.network
    anchor = model.sensor_node[model.heads][:1] if model.head_count else model.sensor_node[:1]
    others = model.sensor_node[model.heads][1:]
    heads_m = model.heads_m(values, parameters.droop) if model.head_count else np.zeros((blocks, 1))
    # The pipes take up what is packed about each head, and so carry the mean of the end flows.
    packs = np.zeros(network.node_count)
    np.add.at(packs, model.sensor_node[model.heads], model.packing_share)
    state = solve_steady(
        network,
        anchor,
        heads_m[:, :1],
        np.hstack([model.draws_m3_s(values), np.zeros((blocks, leaks))])
        + np.outer(packing_kg_s / density, packs),
        np.hstack([np.zeros((blocks, model.network.node_count)), orifice_m2_5_s]),
        np.concatenate([cut.leak_node, others]),
    )
    pressure_m = state.head_m - network.elevation_m
    leak_m3_s = state.leak_m3_s[:, cut.leak_node]
    opening = 0.5 * leak_m3_s / np.maximum(pressure_m[:, cut.leak_node], 1e-3)
    balance = values[:, model.meters] @ model.meter_sign - packing_kg_s - density * leak_m3_s.sum(1)
    residual = np.column_stack(
        [balance, model.pa_per_m * (heads_m[:, 1:] - state.head_m[:, others])]
    )

    # What a unit inflow [m3/s] at each node does to each row, through the heads.
    by_inflow = -np.concatenate(
        [
            density * np.einsum("bl,bln->bn", opening, state.response_s_m2[:, :leaks])[:, None],
            model.pa_per_m * state.response_s_m2[:, leaks:],
        ],
        axis=1,
    )
    by_draw = -by_inflow / density
    by_draw[:, 0] -= 1.0
    by_leak_head = density * opening[:, None] * by_draw[:, :, cut.leak_node]

    by_value = np.zeros((*residual.shape, values.shape[1]))
    by_value[:, :, model.meters] = (
        -model.meter_sign * by_draw[:, :, model.sensor_node[model.meters]]
    )
    if model.head_count:
        by_heads = by_value[:, :, model.heads]
        by_heads[:, :, 0] = by_leak_head.sum(axis=2) / model.pa_per_m
        by_heads[:, 1:, 0] -= 1.0
        by_heads[:, 1:, 1:] = np.eye(len(others))
    droop_m, droop_slope = model.droop_m(values)
    by_head = model.pa_per_m * by_value[:, :, model.heads]
    feeds = (
        model.sensor_node[model.heads, None] == model.sensor_node[model.meters]
    ) * model.meter_sign
    by_value[:, :, model.meters] += (
        by_head * droop_slope[:, None] @ feeds * parameters.droop / density
    )

    loss, slope, rough = network.head_losses(state.flow_m3_s)
    by_loss = (by_inflow[:, :, network.start] - by_inflow[:, :, network.end]) / slope[:, None]

    def by_pipe(change: Floats) -> Floats:
        pieces = by_loss * change[:, None]
        whole: Floats = pieces[:, :, : model.network.pipe_count].copy()
        for piece in cut.piece_after:
            whole[:, :, cut.parent[piece]] += pieces[:, :, piece]
        return whole

    by_length = by_loss * (loss / network.length_m)[:, None]
    pipes, drawn = cut.parent[cut.piece_after], model.network
    rise_m = drawn.elevation_m[drawn.end[pipes]] - drawn.elevation_m[drawn.start[pipes]]
    moved = by_length[:, :, cut.piece_before] - by_length[:, :, cut.piece_after]
    return Equations(
        residual=residual,
        by_value=by_value,
        by_friction=by_pipe(loss),
        by_roughness=by_pipe(rough),
        by_droop=(by_head * droop_m[:, None]).sum(axis=2),
        by_packing=by_draw @ packs if model.head_count else by_draw[:, :, 0],
        by_draw=by_draw,
        by_fraction=moved * drawn.length_m[pipes] - by_leak_head * rise_m,
        pressure_m=pressure_m,
        converged=state.converged,
    )
