"""Move the readings of a logger whose clock is off to their true times.

An offset of n + s blocks, with n whole and s a fraction, gives block k the value

    (1 - s) x[k + n] + s x[k + n + 1]
"""

from collections.abc import Sequence

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import RawSeries
from leakflow.tasks.screening.intervals import FaultInterval

# The error of an estimated offset. Engineering judgement: twice the spacing of the finest offsets
# that `clocks` tries.
_OFFSET_SD_BLOCKS = 0.1


def source_blocks(series: RawSeries, offsets_s: Floats) -> tuple[Ints, Ints, Floats]:
    """Return the two blocks [offset, block] that hold a block's readings, and the second's share.

    A block that was not recorded has the index -1.
    """
    block_s = float(series.duration_s[0])
    whole, share = np.divmod(np.round(offsets_s[:, None] / block_s, 6), 1)
    number = np.rint((series.start_s - series.start_s[0]) / block_s)
    found = []
    for wanted in (number + whole, number + whole + (share > 0)):
        rows = np.searchsorted(number, wanted).clip(max=len(number) - 1)
        found.append(np.where(number[rows] == wanted, rows, -1))
    return found[0], found[1], share


def shifted(values: Floats, first: Ints, second: Ints, share: Floats) -> Floats:
    """Return the values at their true times, from what `source_blocks` returned."""
    mixed = (1 - share) * values[first] + share * values[second]
    return np.where((first < 0) | (second < 0), np.nan, mixed)


def realigned(
    series: RawSeries, model: PipelineModel, intervals: Sequence[FaultInterval]
) -> RawSeries:
    """Return the blocks with each late or early sensor's readings at their true times."""
    if not (late := [i for i in intervals if i.kind == "clock" and i.end_s > series.start_s[0]]):
        return series
    moved = {name: values.copy() for name, values in vars(series).items()}
    for interval in late:
        rows, sensor = series.overlaps(interval.start_s, interval.end_s), interval.sensor
        first, second, share = (one[0] for one in source_blocks(series, np.array([interval.value])))
        for name, values in vars(series).items():
            if values.ndim == 2:
                moved[name][rows, sensor] = values[second if share > 0.5 else first, sensor][rows]
        value = shifted(series.value[:, sensor], first, second, share)
        moved["value"][rows, sensor] = value[rows]
        # A step may lie anywhere in its block, so mixing two blocks errs by up to half of the
        # step. That error is largest for an even mix. The offset's own error adds to it.
        steps = np.nan_to_num(np.abs(np.diff(value, prepend=np.nan, append=np.nan)))
        doubt = (_OFFSET_SD_BLOCKS + 2 * share * (1 - share)) * np.maximum(steps[1:], steps[:-1])
        moved["doubt"][rows, sensor] = doubt[rows]
        moved["packing_kg_s"][rows] = np.inf
    stored_kg = moved["value"][:, model.heads] @ model.packing_kg_pa
    packing_kg_s = np.gradient(stored_kg, series.middle_s) if len(model.gauges) else np.nan
    redone = np.isinf(moved["packing_kg_s"])
    moved["packing_kg_s"] = np.where(redone, packing_kg_s, moved["packing_kg_s"])
    moved["packing_noise_kg_s"] = np.where(redone, 0.0, moved["packing_noise_kg_s"])
    return RawSeries(**moved)
