"""Find and time the steep fronts in a fast gauge's readings.

A front is a ramp between two straight lines. The slow packing that follows a pump's step is
therefore not a front. With m1 to m4 the means of four successive windows, the step in their middle
is

    step = 1.5 (m3 - m2) - 0.5 (m4 - m1),

which is zero on any straight line. One pass finds the peaks of this step. Only those candidates are
fitted at full rate, by least squares, as a line with two opposite bends.
"""

import math
from functools import cache

import numpy as np
import polars as pl

from leakflow.schemas.frames import columns_of
from leakflow.schemas.stages import Blocks
from leakflow.tasks.hydraulics.numerics import SD_PER_MAD, Bools, Floats, Ints, compiled

# These values are engineering judgement.
# A front's height must be this many standard errors. A day has some 100,000 windows, and normal
# noise passes five standard errors once in 1.7 million.
_FRONT_SD = 5.0
_CANDIDATE_SD = 4.0  # lower, because the coarse pass sees only a part of a slow front's height
_CELLS = 4  # in a window; the coarse pass moves by one cell, so it meets a front near its middle
# The four windows about a front must be shorter than the wave's travel to the next gauge, or they
# may hold an echo. A window needs a few readings, and a sudden leak opens within seconds.
_WINDOWS_IN_TRAVEL, _FEWEST_READINGS, _LONGEST_WINDOW_S = 5, 5, 3.0
_MOST_FRONTS = 3000  # of one gauge in a day, about two a minute; this bounds a night's work
_TRACE_POINTS = 48  # of the stored shape of a front, which is a dozen in each window
_FIGURES = ("time_s", "time_sd_s", "height", "height_sd", "level", "span_s")
_SAMPLED = 20_000  # this many steps give the noise to about 1%


def scan_fronts(
    times_us: Ints, values: Floats, spike: Bools, interval_s: float, travel_s: float
) -> tuple[Floats, Floats, float]:
    """Return the fronts' figures and traces, and the lowest that would be found, in their unit.

    `travel_s` is a wave's time to the nearest other gauge.
    """
    window_s = min(travel_s / _WINDOWS_IN_TRAVEL, _LONGEST_WINDOW_S)
    cell = math.ceil(max(window_s / interval_s, _FEWEST_READINGS) / _CELLS)
    steps = _detrended_steps(values, spike, cell)
    sample = np.abs(steps[:: max(1, len(steps) // _SAMPLED)])
    moves = np.abs(np.diff(values[:_SAMPLED]))
    # If most readings repeat, rounding hides the noise. Half a rounding step then stands in for it.
    rounding = moves[moves > 0].min(initial=np.inf) * (np.mean(moves == 0) > 0.7)
    if len(steps) < 8 * _CELLS or not np.isfinite(rounding):
        return np.empty((0, len(_FIGURES))), np.empty((0, _TRACE_POINTS)), math.nan
    step_sd = max(SD_PER_MAD * float(np.median(sample)), 0.5 * rounding, 1e-9 * abs(values[0]))
    peaks = _peaks(steps, _CANDIDATE_SD * step_sd)
    peaks = np.sort(peaks[np.argsort(-np.abs(steps[peaks]))[:_MOST_FRONTS]])
    # By the formula above, a step's variance is five times that of one window's mean.
    noise = step_sd * math.sqrt(_CELLS * cell / 5)
    figures, traces = _fit_fronts(times_us, values, spike, peaks * cell, _CELLS * cell, noise)
    with np.errstate(invalid="ignore"):
        kept = np.flatnonzero(np.abs(figures[:, 2]) > _FRONT_SD * figures[:, 3])
    # Two candidates may lead to one front.
    kept = kept[np.diff(figures[kept, 0], prepend=-np.inf) > 0.25 * figures[kept, 5]]
    return figures[kept], traces[kept], _FRONT_SD * step_sd


def with_fronts(
    blocks: pl.DataFrame, found: tuple[Floats, Floats, float], scale: float, offset: float
) -> pl.DataFrame:
    """Return one gauge's blocks, whose `time` is in microseconds, with what its scan found."""
    figures, traces, least = found
    blocks = blocks.with_columns(least_front=pl.lit(least * scale).fill_nan(None))
    if not len(figures):
        return blocks
    scaled = figures * [1, 1, scale, scale, scale, 1] + [0, 0, 0, 0, offset, 0]
    starts_us = blocks["time"].to_numpy()
    own = starts_us[(np.searchsorted(starts_us, 1e6 * figures[:, 0], "right") - 1).clip(0)]
    columns = dict(zip(_FIGURES, scaled.T, strict=True))
    fronts = pl.DataFrame(columns | {"trace": pl.Series(traces * scale).arr.to_list()})
    by_block = pl.DataFrame({"time": own, "fronts": fronts.to_struct()}).group_by("time").all()
    return blocks.join(by_block.cast({"fronts": _fronts_type()}), "time", "left")


@cache
def _fronts_type() -> pl.DataType:
    return columns_of(Blocks)["fronts"]


@compiled
def _detrended_steps(values: Floats, spike: Bools, cell: int) -> Floats:
    """Return the step at the start of each cell, from two windows on either side of it."""
    count = len(values) // cell
    sums, held = np.zeros(count + 1), 0.0
    for k in range(count):
        total = 0.0
        for i in range(k * cell, (k + 1) * cell):
            held = held if spike[i] else values[i] - values[0]
            total += held
        sums[k + 1] = sums[k] + total
    steps = np.zeros(count)
    for k in range(2 * _CELLS, count - 2 * _CELLS):
        near = sums[k + _CELLS] + sums[k - _CELLS]
        far = sums[k + 2 * _CELLS] + sums[k - 2 * _CELLS]
        steps[k] = (2 * near - 0.5 * far - 3 * sums[k]) / (_CELLS * cell)
    return steps


@compiled
def _peaks(steps: Floats, least: float) -> Ints:
    peaks, count = np.empty(len(steps) // _CELLS + 1, np.int64), 0
    k = 2 * _CELLS
    while k < len(steps) - 2 * _CELLS:
        is_peak = abs(steps[k]) > least
        for other in range(k - _CELLS - 1, k + _CELLS + 2 if is_peak else 0):
            is_peak &= abs(steps[other]) <= abs(steps[k])
        if is_peak:
            peaks[count] = k
            count += 1
        k += _CELLS if is_peak else 1
    return peaks[:count]


@compiled
def _two_bends(t: Floats, tails: Floats, first: float, second: float) -> tuple[float, ...]:
    """Fit a line with bends at two times. Return the squares explained, the bends, and a variance.

    `tails[i]` sums 1, t, t^2, y and t y from reading i on; t has no mean, and y no line.
    """
    a, b = tails[np.searchsorted(t, first)], tails[np.searchsorted(t, second)]
    a0, a1, b0, b1 = (
        a[1] - first * a[0],
        a[2] - first * a[1],
        b[1] - second * b[0],
        b[2] - second * b[1],
    )
    aa = a1 - first * a0 - a0 * a0 / tails[0, 0] - a1 * a1 / tails[0, 2]
    bb = b1 - second * b0 - b0 * b0 / tails[0, 0] - b1 * b1 / tails[0, 2]
    ab = b1 - first * b0 - a0 * b0 / tails[0, 0] - a1 * b1 / tails[0, 2]
    ay, by, determinant = a[4] - first * a[3], b[4] - second * b[3], aa * bb - ab * ab
    if not determinant > 1e-12 * aa * bb:
        return 0.0, 0.0, 0.0, math.inf
    early, late = (bb * ay - ab * by) / determinant, (aa * by - ab * ay) / determinant
    return early * ay + late * by, early, late, 0.25 * (aa + bb + 2 * ab) / determinant


@compiled
def _fit_fronts(
    times_us: Ints, values: Floats, spike: Bools, centres: Ints, window: int, noise: float
) -> tuple[Floats, Floats]:
    """Return the `_FIGURES` of the front about each centre, NaN if it is none, and its trace."""
    figures = np.full((len(centres), len(_FIGURES)), np.nan)
    traces = np.zeros((len(centres), _TRACE_POINTS))
    room, tails = np.empty((2, 4 * window)), np.zeros((4 * window + 1, 5))
    for number, centre in enumerate(centres):
        n, mean_t, mean_y, widest = 0, 0.0, 0.0, 0.0
        for i in range(centre - 2 * window, centre + 2 * window):
            if not spike[i]:
                room[0, n], room[1, n] = (times_us[i] - times_us[centre]) / 1e6, values[i]
                mean_t, mean_y = mean_t + room[0, n], mean_y + values[i]
                widest = max(widest, room[0, n] - room[0, max(n - 1, 0)])
                n += 1
        t, y = room[0, :n], room[1, :n]
        if n < 3 * window or widest > (t[-1] - t[0]) / 8:
            continue  # too many readings are missing
        span, mean_t, mean_y, tt, ty, yy = t[-1] - t[0], mean_t / n, mean_y / n, 0.0, 0.0, 0.0
        for i in range(n):
            t[i], y[i] = t[i] - mean_t, y[i] - mean_y
            tt, ty = tt + t[i] * t[i], ty + t[i] * y[i]
        tails[n] = 0.0
        for i in range(n - 1, -1, -1):
            left = y[i] - t[i] * ty / tt
            yy += left * left
            for k, term in enumerate((1.0, t[i], t[i] * t[i], left, t[i] * left)):
                tails[i, k] = tails[i + 1, k] + term
        # A coarse grid of the ramp's middle and width, and then a pattern search from its best.
        interval, best, middle, rise = span / n, -1.0, 0.0, 0.0
        for place in range(-6, 7):
            for share in (0.0, 0.04, 0.1, 0.2, 0.33, 0.5):
                at, width = place * span / 60 - mean_t, max(share * span, interval)
                explained = _two_bends(t, tails, at - 0.5 * width, at + 0.5 * width)[0]
                if explained > best:
                    best, middle, rise = explained, at, width
        move = span / 60
        while move > interval / 20:
            before = best
            for shift, wider in (
                (1, 0),
                (-1, 0),
                (0, 2),
                (0, -2),
                (1, 2),
                (-1, 2),
                (1, -2),
                (-1, -2),
            ):
                at, width = middle + shift * move, min(max(rise + wider * move, interval), span / 2)
                explained = _two_bends(t, tails, at - 0.5 * width, at + 0.5 * width)[0]
                if explained > best * (1 + 1e-12) and abs(at) < span / 6:
                    best, middle, rise = explained, at, width
            move *= 0.5 if best == before else 1.0
        _, early, late, variance = _two_bends(t, tails, middle - 0.5 * rise, middle + 0.5 * rise)
        if early * late >= 0 or max(abs(early), abs(late)) > 2 * min(abs(early), abs(late)):
            continue  # the two bends do not cancel, so this is a change of slope
        if rise > 0.45 * span:
            continue  # too slow to be timed in this window
        height, scatter = 0.5 * (early - late) * rise, max(math.sqrt(abs(yy - best) / n), noise)
        share = scatter / abs(height)
        # The time's error, in readings: a floor, the noise over the ramp's slope, and a term that
        # matters only for a weak front.
        readings_sd = math.sqrt(0.01 + 2 * share**2 * rise / interval + (3 * share**2) ** 2)
        figures[number, 0] = times_us[centre] / 1e6 + mean_t + middle
        figures[number, 1] = math.hypot(readings_sd * interval, 0.01 * rise)
        figures[number, 2], figures[number, 3] = height, scatter * rise * math.sqrt(variance)
        figures[number, 4], figures[number, 5] = mean_y - 0.5 * height, span
        i, held = 0, y[0]
        for point in range(_TRACE_POINTS):
            total, count = 0.0, 0
            while i < n and t[i] - middle < span * ((point + 1) / _TRACE_POINTS - 0.5):
                total, count, i = total + y[i], count + 1, i + 1
            held = total / count if count else held
            traces[number, point] = held + 0.5 * height
    return figures, traces
