"""Restore the times of readings whose stamps were cut to the minute or to the second.

A spreadsheet that saves "10:15" for 10:15:37 leaves a run of rows with one stamp. Those rows are
successive readings, and are spread evenly over that minute. But rows also share a stamp if they are
copies or corrections, or come from several stations. Two sign tests on the readings decide:

- In one series, the step from a run into the next is like the steps within a run. With copies or
  small corrections, the step into the next run is the larger.
- In one series, a reading is at least as near to the row before it as to the same row of the run
  before. With several stations, or originals beside their corrections, the same row is the nearer.
"""

import numpy as np
import polars as pl
from numpy.typing import NDArray

# Time formats end at the second or at the minute.
_UNITS_US = (1_000_000, 60_000_000)
# A sign test rejects if one sign's count exceeds twice the other's by this margin. With equal
# odds, that happens about once in 1,000 tests at most. Fewer runs than this cannot be tested, and
# are left as they are.
_MARGIN = 10
SAMPLED_ROWS = 100_000  # limits the work of the tests


def looks_cut(times: pl.Series) -> bool:
    """Whether the times, in file order, mostly come in runs of one whole minute or second each."""
    return _unit_us(times.head(SAMPLED_ROWS).to_physical().to_numpy()) is not None


def restored_times(times: pl.Series, rows: pl.DataFrame) -> pl.Series | None:
    """Return the times with each run spread over its minute or second; None if they were not cut.

    `times` are in microseconds, in file order and without nulls. `rows` holds the time and the
    readings of the same rows; the first `SAMPLED_ROWS` are enough.

    >>> times = pl.Series([60_000_000 * (n // 4) for n in range(80)]).cast(pl.Datetime("us"))
    >>> rows = pl.DataFrame({"time": times, "pressure": range(80)})
    >>> restored_times(times, rows).dt.second()[:5].to_list()
    [0, 15, 30, 45, 0]
    """
    times_us = times.to_physical().to_numpy()
    unit_us = _unit_us(times_us[:SAMPLED_ROWS])
    if unit_us is None or not _is_one_series(rows.head(SAMPLED_ROWS)):
        return None
    firsts, counts = _runs(times_us)
    stamps_us, usual = times_us[firsts], np.median(counts)
    is_joined = np.diff(stamps_us) == unit_us
    has_before, has_after = np.r_[False, is_joined], np.r_[is_joined, False]
    # Where the record starts or stops within a run, the run keeps the usual spacing, and lies
    # against the neighbour that it has.
    is_partial = (counts < usual) & (has_before != has_after)
    step_us = unit_us / np.where(is_partial, usual, counts)
    starts_us = np.where(is_partial & has_after, unit_us - counts * step_us, 0.0)
    in_run = np.arange(len(times_us)) - np.repeat(firsts, counts)
    offsets_us = np.repeat(starts_us, counts) + in_run * np.repeat(step_us, counts)
    return pl.Series(times.name, times_us + offsets_us.round().astype(np.int64)).cast(times.dtype)


def _runs(times_us: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return the first row and the length of each run of equal times."""
    firsts = np.flatnonzero(np.r_[True, times_us[1:] != times_us[:-1]])
    return firsts, np.diff(firsts, append=len(times_us))


def _unit_us(times_us: NDArray[np.int64]) -> int | None:
    """Return the unit to which the times may have been cut."""
    if not (times_us[1:] == times_us[:-1]).any():
        return None
    firsts, counts = _runs(times_us)
    if len(firsts) <= _MARGIN or np.median(counts) < 2:
        return None
    step_us = int(np.median(np.diff(times_us[firsts])))
    return step_us if step_us in _UNITS_US and not (times_us % step_us).any() else None


def _is_one_series(rows: pl.DataFrame) -> bool:
    """Whether some sensor has successive readings within the runs, and no sensor alternates."""
    all_us, is_successive = rows.to_series(0).to_physical().to_numpy(), False
    for column in rows.get_columns()[1:]:
        values = column.cast(pl.Float64).to_numpy()
        is_read = np.isfinite(values)
        if not is_read.any():
            continue
        values, (firsts, counts) = values[is_read], _runs(all_us[is_read])
        steps = np.abs(np.diff(values, prepend=values[0]))
        # These rows are not the first of their run, and have a whole run before them.
        later = np.setdiff1d(np.arange(counts[0], len(values)), firsts)
        same_row = later - np.repeat(np.r_[0, counts[:-1]], counts)[later]
        if _is_mostly_larger(steps[later], np.abs(values[later] - values[same_row])):
            return False
        seconds = firsts[1:][counts[1:] > 1] + 1
        if steps[later].any() and len(seconds) > _MARGIN:
            is_successive |= not _is_mostly_larger(steps[seconds - 1], steps[seconds])
    return is_successive


def _is_mostly_larger(first: NDArray[np.float64], second: NDArray[np.float64]) -> bool:
    return bool((first > second).sum() > 2 * (first < second).sum() + _MARGIN)
