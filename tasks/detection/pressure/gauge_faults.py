"""Find missing, frozen and impossible gauge readings, with no need of a calibrated baseline."""

from collections.abc import Iterator, Sequence

import numpy as np

from leakflow.tasks.hydraulics.numerics import Bools
from leakflow.tasks.model.conventions import FEWEST_BLOCKS
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import RawSeries, runs
from leakflow.tasks.screening.dead import MISSED_MOVES, SHORTEST_MISSING_BLOCKS
from leakflow.tasks.screening.intervals import FaultInterval, interval_of

# The values in this file are engineering judgement.
# A gauge's usual behaviour is taken from this many blocks before it stopped moving.
HISTORY_BLOCKS = 24
# A gauge is expected to keep moving if more than this share of its readings were changes. A gauge
# that flickers between two rounded values changes half of the time at most, and may rest for long.
_LIVELY_SHARE = 0.6


def find_gauge_faults(
    series: RawSeries, model: PipelineModel, is_impossible: Bools, known: Sequence[FaultInterval]
) -> Iterator[FaultInterval]:
    """Yield the gauges' fault intervals. A gauge that is `known` to be frozen stays so."""
    for gauge in model.gauges.tolist():
        is_missing, moves = series.count[:, gauge] == 0, series.moves[:, gauge]
        for rows in runs(is_missing, SHORTEST_MISSING_BLOCKS):
            yield interval_of(series, rows, gauge, "missing")
        frozen = [fault for fault in known if (fault.sensor, fault.kind) == (gauge, "frozen")]
        moving_share = moves / series.count[:, gauge].clip(1)
        for rows in runs(~is_missing & (moves == 0), FEWEST_BLOCKS):
            before = moving_share[: rows[0]][-HISTORY_BLOCKS:]
            was_lively = len(before) > 2 and np.quantile(before, 0.25) > _LIVELY_SHARE
            is_new = was_lively and series.count[rows, gauge].sum() > MISSED_MOVES
            if is_new or any(f.start_s <= series.start_s[rows[0]] <= f.end_s for f in frozen):
                yield interval_of(series, rows, gauge, "frozen")
    for gauge in model.gauges.tolist():
        for rows in runs(is_impossible[:, gauge]):
            yield interval_of(series, rows, gauge, "impossible")
