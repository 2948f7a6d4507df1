"""The modelled head along the pipes, with the open leaks and without them."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from leakflow.tasks.hydraulics.network import Place, cut_at, shortest_paths
from leakflow.tasks.hydraulics.steady import solve_steady
from leakflow.tasks.model.conventions import AVERAGED_BLOCKS
from leakflow.tasks.model.parameters import Parameters
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries


def head_profile(
    model: PipelineModel,
    parameters: Parameters,
    recent: BlockSeries,
    leaks: Sequence[tuple[Place, float]],
) -> pl.DataFrame:
    """Return `HeadProfile` rows at the latest heads, for leaks given by place and rate [kg/s]."""
    latest = np.ma.masked_invalid(recent.value[-AVERAGED_BLOCKS:]).mean(axis=0).filled(np.nan)
    known, values = np.isfinite(latest[model.heads]), parameters.correct(latest)[None]
    nodes, first = np.unique(model.sensors.node[model.heads][known], return_index=True)
    if len(nodes) < 2 or not leaks:
        return pl.DataFrame()
    heads_m = model.heads_m(values, parameters.droop)[:, known][:, first]
    cut = cut_at(
        parameters.network(model.network), [*(place for place, _ in leaks), *model.network.bends()]
    )
    network, draws = cut.network, np.zeros((2, cut.network.node_count))
    leak_nodes = cut.leak_node[: len(leaks)]
    draws[:, : model.network.node_count] = np.nan_to_num(model.draws_m3_s(values))
    draws[0, leak_nodes] = [rate_kg_s / model.density_kg_m3 for _, rate_kg_s in leaks]
    ends = np.column_stack([network.start, network.end]).ravel()
    head_m = solve_steady(
        network,
        nodes,
        np.tile(heads_m, (2, 1)),
        draws,
        device_loss_m=np.tile(np.nan_to_num(model.device_losses_m(values)), (2, 1)),
    ).head_m[:, ends]
    pressure_pa = model.fluid.gauge_pa(model.pa_per_m * (head_m - network.elevation_m[ends]))
    marks = dict.fromkeys(nodes, "sensor") | dict.fromkeys(leak_nodes, "leak")
    columns = {
        "site": model.site.name,
        "piece": np.arange(len(ends)) // 2,
        "distance_m": shortest_paths(network, network.length_m, int(nodes[heads_m.argmax()]))[ends],
        "mark": [marks.get(node) for node in ends],
        "pressure_pa": pressure_pa[0],
        "leak_free_pressure_pa": pressure_pa[1],
    }
    # A head means something only where the density is constant.
    heads = {"head_m": head_m[0], "leak_free_head_m": head_m[1]}
    return pl.DataFrame(columns | heads if model.fluid.has_head else columns)
