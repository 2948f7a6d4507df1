"""Keep a meter that carries no flow at its own reading when the others are corrected."""

from dataclasses import replace

import numpy as np

from leakflow.tasks.model.noise import SHUT_SHARE, Profile
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries


def with_shut_meters_uncorrected(
    corrected: BlockSeries, read: BlockSeries, model: PipelineModel, profile: Profile
) -> BlockSeries:
    """Return the corrected blocks with each standby or absent meter as it was read.

    That meter's share of a correction goes to the busiest of its parallel runs, or else to the
    busiest of all the meters. The mass balance therefore stays as it was corrected.
    """
    meters, inward, value = model.real_meters, model.sensors.inward, corrected.value.copy()
    for meter in meters.tolist():
        takers = np.flatnonzero(model.parallel_runs[meter])
        if not len(takers) and meter in profile.new_sensors:
            takers = meters[meters != meter]
        if len(takers):
            rows = np.flatnonzero(np.abs(read.value[:, meter]) <= SHUT_SHARE * profile.level[meter])
            taker = takers[np.nan_to_num(np.abs(read.value[rows][:, takers])).argmax(axis=1)]
            moved_kg_s = value[rows, meter] - read.value[rows, meter]
            value[rows, meter] -= moved_kg_s
            value[rows, taker] += moved_kg_s * inward[meter] * inward[taker]
    return replace(corrected, value=value)
