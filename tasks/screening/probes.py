"""Find implausible temperatures and densities, which come from a wrong unit or a failed probe."""

from collections.abc import Iterator, Sequence

import numpy as np

from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.model.contents.compensation import physics_of
from leakflow.tasks.model.noise import Profile
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries, runs
from leakflow.tasks.screening.intervals import FaultInterval, interval_of

# A thermometer has failed if it jumps by this much within two blocks, to at least this far outside
# the baseline's range. Engineering judgement: a flowing line changes temperature more slowly.
_JUMP_K = 8.0


def plausible_range(model: PipelineModel, probe: int) -> tuple[float, float]:
    """Return the lowest and the highest value that a healthy probe could read."""
    return physics_of(model).plausible_range(model.sensors.quantity[probe])


def is_implausible(values: Floats, model: PipelineModel) -> Bools:
    """Flag the probes' values [block, sensor] that are outside their plausible range."""
    flags = np.zeros(values.shape, bool)
    for probe in model.probes.tolist():
        low, high = plausible_range(model, probe)
        flags[:, probe] = (values[:, probe] < low) | (values[:, probe] > high)
    return flags


def find_implausible(
    series: BlockSeries, model: PipelineModel, profile: Profile, known: Sequence[FaultInterval]
) -> Iterator[FaultInterval]:
    """Yield the intervals in which a probe is implausible, or stays far off after a jump."""
    flags = is_implausible(series.value, model)
    is_flowing = ~model.is_resting(series.value)
    for probe in model.probes.tolist():
        read = np.flatnonzero(np.isfinite(series.value[:, probe]))
        value, bad = series.value[read, probe], flags[read, probe]
        if model.sensors.quantity[probe] == "temperature":
            earlier = [i for i in known if (i.sensor, i.kind) == (probe, "implausible")]
            is_far = (value < profile.low[probe] - _JUMP_K) | (
                value > profile.high[probe] + _JUMP_K
            )
            for run in runs(is_far):
                before, start_s = max(run[0] - 2, 0), series.start_s[read[run[0]]]
                # A jump at a restart is real: the fluid that stood in the line or a tank arrives.
                jumped = abs(value[run[0]] - value[before]) > _JUMP_K and is_flowing[read[before]]
                bad[run] |= jumped or any(i.start_s <= start_s < i.end_s for i in earlier)
        yield from (interval_of(series, read[run], probe, "implausible") for run in runs(bad))
