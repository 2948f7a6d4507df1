"""Find a step in the balance inside a baseline, which would be learnt as the meters' error.

The blocks are cut into groups, and each group gives its median imbalance y and outflow q. For each
possible first group k after the step, least squares fits

    y = a + b q + c q^2 + size * (1 from group k onwards, else 0).

The quadratic is the meters' error, so a change of flow is not taken for a step. The best k gives a
step if the size is large both beside its standard error and beside the flow.
"""

import numpy as np

from leakflow.tasks.inference.balance import imbalance_kg_s
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries

# These values are engineering judgement.
GROUPS = 60  # a step in one day is then dated to 24 minutes
_FEWEST_ON_A_SIDE = 3  # so that one or two odd groups at an end are no step
# The standard error assumes independent groups, but the meters' drift ties neighbouring groups
# together. The limit is therefore three times the usual three standard errors.
_STEP_SD = 9.0
# A step must also exceed the sum of two shares. The first is of the flow, and is within a sound
# meter's accuracy. The second is of the swings in line pack, which is not yet calibrated.
_SMALLEST_SHARE, _PACKING_SHARE = 0.003, 0.5


def find_step(series: BlockSeries, model: PipelineModel) -> tuple[float, float] | None:
    """Return the time and size [kg/s] of the clearest step that the flow does not account for."""
    series = series.metered(model)
    series = series[~model.is_resting(series.value)]
    # A tank's level is too noisy for this simple test, and customers are too changeable.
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
    # Remove the quadratic from the imbalance and from every step. Each fit is then a projection.
    left = columns - curve @ np.linalg.lstsq(curve, columns, rcond=None)[0]
    score, information = left[:, 0] @ left[:, 1:], (left[:, 1:] ** 2).sum(axis=0) + 1e-9
    best = int((score**2 / information).argmax())
    size_kg_s = float(score[best] / information[best])
    scatter = np.std(left[:, 0] - size_kg_s * left[:, 1 + best])
    least_kg_s = _SMALLEST_SHARE * usual_kg_s + _PACKING_SHARE * packing.std()
    if abs(size_kg_s) < max(least_kg_s, _STEP_SD * scatter / np.sqrt(information[best])):
        return None
    return float(series.start_s[groups[splits[best]][0]]), size_kg_s
