"""A step in the balance inside a baseline, which would be learnt as the meters' error."""

import numpy as np

from leakflow.tasks.inference.balance import imbalance_kg_s
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries

GROUPS = 60
_FEWEST_ON_A_SIDE = 3
_CLEAR_SD = 9.0  # neighbouring groups drift together, so far more than chance alone would need
_SMALLEST_SHARE = 0.003
_PACKING_SHARE = 0.5  # of the line pack's swings, which are known only roughly before calibration


def find_step(series: BlockSeries, model: PipelineModel) -> tuple[float, float] | None:
    """Return the time and size [kg/s] of the clearest step that the flow does not account for."""
    series = series.metered(model)
    series = series[~model.is_resting(series.value)]
    # A level is too noisy, and customers too changeable, for so plain a test.
    if len(series) < GROUPS or not model.boundary.is_fully_metered:
        return None
    groups = np.array_split(np.arange(len(series)), GROUPS)
    flow_kg_s = series.value[:, model.meters] @ (model.boundary.inward < 0)
    by_block = np.column_stack(
        [imbalance_kg_s(series, model), flow_kg_s, np.nan_to_num(series.packing_kg_s)]
    )
    lost, flow, packing = np.array([np.median(by_block[rows], axis=0) for rows in groups]).T
    usual_kg_s = float(np.abs(flow).mean()) or 1.0
    curve = np.vander(flow / usual_kg_s, 3)
    splits = np.arange(_FEWEST_ON_A_SIDE, GROUPS - _FEWEST_ON_A_SIDE + 1)
    columns = np.column_stack([lost, np.arange(GROUPS)[:, None] >= splits])
    left = columns - curve @ np.linalg.lstsq(curve, columns, rcond=None)[0]
    score, information = left[:, 0] @ left[:, 1:], (left[:, 1:] ** 2).sum(axis=0) + 1e-9
    best = int((score**2 / information).argmax())
    size_kg_s = float(score[best] / information[best])
    scatter = np.std(left[:, 0] - size_kg_s * left[:, 1 + best])
    least_kg_s = _SMALLEST_SHARE * usual_kg_s + _PACKING_SHARE * packing.std()
    if abs(size_kg_s) < max(least_kg_s, _CLEAR_SD * scatter / np.sqrt(information[best])):
        return None
    return float(series.start_s[groups[splits[best]][0]]), size_kg_s
