"""Monitor a line's section flows by principal components, as the flow-only paper does (eq. 18).

The section flows come from the line's Liénard model. The statistics are defined in `pca`.
"""

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.pca import Pca, fit_pca
from leakflow.tasks.model.line import model_flows_m3_s
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries

# The two end flows determine all the steady section flows, so the data have a rank of two.
_MOST_COMPONENTS = 2


def learn_flow_pattern(series: BlockSeries, model: PipelineModel) -> Pca | None:
    """Return the PCA of a line's leak-free section flows; the nominal flow is their mean."""
    if not model.fluid.settles_quickly or (line := model.line) is None:
        return None
    return fit_pca(
        model_flows_m3_s(model, line, series.middle_s, series.value), _MOST_COMPONENTS, seed=0
    )


def flow_pattern_ratios(series: BlockSeries, model: PipelineModel, pca: Pca | None) -> Floats:
    """Return T² and Q [2, block] as multiples of their limits; NaN unless the site is a line."""
    if pca is None or (line := model.line) is None:
        return np.full((2, len(series)), np.nan)
    t2, q = pca.statistics(model_flows_m3_s(model, line, series.middle_s, series.value))
    return np.array([t2 / pca.t2_limit, q / pca.q_limit])
