"""The flow into a tank, from its level at the edges of each block.

The level's noise at one edge adds to one block what it takes from the next, so it does not build
up. `edge_errors` tells the filters so.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d

from leakflow.tasks.hydraulics.friction import GRAVITY_M_S2
from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.model.error_states import Memory
from leakflow.tasks.model.pipeline import PipelineModel

WHITE_SHARE = 1 / 15  # of the edges' noise, which is taken not to cancel
_UNSHARED_COUNT = WHITE_SHARE**2 / 4  # of a block whose edge is its own, as at midnight
_NO_MEMORY_S = 1e-9


def tank_flows(
    model: PipelineModel, first_pa: Floats, last_pa: Floats, count: Floats, touching: Bools
) -> tuple[Floats, Floats, Floats]:
    """Return [block, tank] the mass taken up [kg], its doubt, and a count that weighs it."""
    nodes, level = [*model.site.nodes.values()], model.sensors.source[model.tanks]
    area_m2 = np.array([nodes[node].tank_area_m2 for node in model.sensors.node[model.tanks]])
    first, last = (edge[:, level] * area_m2 / GRAVITY_M_S2 for edge in (first_pa, last_pa))
    count = count[:, level]
    # `first` and `last` are means of an eighth of the readings, which lie inside the block.
    edge = np.maximum(1, count // 8)
    beyond = (last - first) * 0.5 * edge / np.maximum(count - edge, 1)
    first, last = first - beyond, last + beyond
    between = 0.5 * (last[:-1] + first[1:])
    shared = touching[:, None] & np.isfinite(between)
    first[1:][shared] = last[:-1][shared] = between[shared]
    none = np.zeros((1, len(level)), bool)
    is_whole = np.vstack([none, shared]) & np.vstack([shared, none])
    taken_kg = np.where(is_whole | (count > 1), last - first, np.nan)
    lost = maximum_filter1d(
        (1 - count / np.maximum(np.median(count, axis=0), 1)).clip(0), 3, axis=0
    )
    return (
        taken_kg,
        np.nan_to_num(np.abs(taken_kg) * lost),
        np.where(is_whole, 1.0, _UNSHARED_COUNT),
    )


def edge_noise_kg(flow_kg_s: Floats, block_s: float) -> float:
    """Return the error of the tank's mass at an edge, from its flow's scatter."""
    steps = np.abs(np.diff(flow_kg_s[np.isfinite(flow_kg_s)]))
    return float(np.median(steps) / 0.6745 / 6**0.5 * block_s) if len(steps) else 0.0


def edge_errors(start_s: Floats, end_s: Floats) -> tuple[tuple[Memory, ...], Floats]:
    """Return three states, and their loadings [block, state] for an error of 1 kg at each edge.

    Two take the edges in turn. The third is the start of a block that touches none before it.
    """
    rows, loading = np.arange(len(start_s)), np.zeros((len(start_s), 3))
    is_touching = np.abs(start_s - np.append(-np.inf, end_s[:-1])) < 1e-3
    loading[rows, rows % 2] = 1.0
    loading[rows, np.where(is_touching, 1 - rows % 2, 2)] = -1.0
    memory = Memory(renewed_at=0), Memory(renewed_at=1), Memory(_NO_MEMORY_S)
    return memory, loading / (end_s - start_s)[:, None]
