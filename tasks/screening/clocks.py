"""Loggers whose clocks are off: their flows follow the other meters' at a lag."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.model.noise import Profile
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import RawSeries
from leakflow.tasks.screening.intervals import FaultInterval

_LARGEST_OFFSET_BLOCKS = 26
_SPANS = (1, 3, 12)  # blocks over which changes are compared, which a steady leak does not upset
_STEP_TOLERANCE = 0.1  # of a change in the flow, by which sound meters may differ as it happens
_WORST_MISMATCH = 4.0
_CONVINCING = 20.0  # mismatch that an offset must remove: about that of one step in the flow
_LEFT_AT_MOST = 0.4
_MOST_SLIPS = 3


def find_clock_offsets(
    series: RawSeries, model: PipelineModel, profile: Profile, settled: Sequence[FaultInterval]
) -> list[FaultInterval]:
    """Return the `settled` offsets, carried on to the end, and any that the blocks newly show.

    The time between the last step that agreed and the first that did not is `clock_unknown`.
    """
    first_s, last_s = float(series.start_s[0]), float(series.end_s[-1])
    found = [
        i if i.kind != "clock" or i.end_s < first_s else replace(i, end_s=last_s) for i in settled
    ]
    # A gas's flows lag by themselves, and a tank parts them.
    if (
        not model.fluid.settles_quickly
        or model.boundary.has_storage
        or len(series) < 4 * max(_SPANS)
    ):
        return found
    nodes = np.unique(model.sensors.node[model.real_meters])
    loggers = [n for n in nodes.tolist() if len(nodes) > 2 or n != model.inlet]
    since_s = max([first_s, *(i.start_s for i in found)])
    for _ in range(_MOST_SLIPS):
        aligned = realigned(series, model, found)
        slips = (
            slip for n in loggers for slip in _slip(series, aligned, model, profile, n, since_s)
        )
        if (best := max(slips, default=None)) is None:
            break
        _, node, agreed_s, since_s, offset_s = best
        own = [s for s in model.instruments.tolist() if model.sensors.node[s] == node]
        found = [replace(i, end_s=min(i.end_s, agreed_s)) if i.sensor in own else i for i in found]
        found += [FaultInterval(s, "clock_unknown", agreed_s, since_s) for s in own]
        found += [FaultInterval(s, "clock", since_s, last_s, offset_s) for s in own if offset_s]
    return found


def _slip(
    series: RawSeries,
    aligned: RawSeries,
    model: PipelineModel,
    profile: Profile,
    node: int,
    since_s: float,
) -> Iterator[tuple[float, int, float, float, float]]:
    """Yield the gain, the node, the span in which its clock changed, and the new offset, if any."""
    is_own, block_s = model.sensors.node[model.meters] == node, float(series.duration_s[0])
    sign = model.boundary.inward
    own, now = (s.value[:, model.meters[is_own]] @ sign[is_own] for s in (series, aligned))
    others = -aligned.value[:, model.meters[~is_own]] @ sign[~is_own]
    count = np.maximum(profile.count, 1)
    noise = np.sqrt(2 * (profile.spread**2 / count + profile.rounding**2)[model.meters].sum())
    noise = max(noise, 1.5 * float(np.median(np.nan_to_num(np.abs(np.diff(now - others))))))
    # A long line's outflow lags by itself, while the pipes take up or give back the difference.
    stored = np.nan_to_num(aligned.packing_kg_s)
    present = _mismatch(np.array([now, now - stored]), others, noise).min(axis=0)
    present *= series.start_s >= since_s
    if present.sum() < _CONVINCING:
        return

    def moved(offsets_s: Floats) -> Floats:
        return np.array([_later(own, *_sources(series, offset_s)) for offset_s in offsets_s])

    blocks = np.arange(-_LARGEST_OFFSET_BLOCKS, _LARGEST_OFFSET_BLOCKS + 1.0)
    offsets_s = block_s * np.union1d(blocks, np.linspace(-3, 3, 25))
    # Sound loggers differ by the time that a wave takes between them.
    offsets_s = offsets_s[(offsets_s == 0) | (np.abs(offsets_s) > 4 * profile.travel_s)]
    trials = moved(offsets_s)
    left = _mismatch(trials, others, noise)
    better = np.where(np.isnan(trials) | (series.start_s < since_s), 0.0, present - left)
    gain = np.cumsum(better[:, ::-1], axis=1)[:, ::-1]
    best, row = np.unravel_index(gain.argmax(), gain.shape)
    if gain[best, row] < _CONVINCING:
        return
    # A clock that has been off is more likely to be put right than to be off by something else.
    right = np.abs(offsets_s).argmin()
    if gain[right].max() > max(gain[best, row] - _CONVINCING, 0.5 * _CONVINCING):
        best, row = right, gain[right].argmax()
    helped = present[row:] > 0
    if left[best, row:][helped].sum() > _LEFT_AT_MOST * present[row:].sum():
        return
    # Moving a step out of sight proves nothing: it must land on one of the others' steps.
    alone = np.minimum(*(_mismatch(0 * others[None], f, noise)[0] for f in (trials[best], others)))
    if (
        offsets_s[best]
        and (alone - left[best])[max(row - _LARGEST_OFFSET_BLOCKS, 0) :].sum() < 0.5 * _CONVINCING
    ):
        return
    # A late step is out of place twice: where it is due, and where it comes. A leak's is so once.
    if offsets_s[best] and np.array_equal(own, now, equal_nan=True):
        spans = [
            span for span in _SPANS if span == 1 or (span + 1) * block_s < abs(offsets_s[best])
        ]
        due = _mismatch(now[None], others, noise, spans)[0]
        comes = _later(maximum_filter1d(due, 3), *_sources(series, offsets_s[best]))
        if np.nansum(np.minimum(due, comes)[max(row - max(_SPANS), 0) :]) < 0.5 * _WORST_MISMATCH:
            return
    plateau = np.flatnonzero(gain[best] >= gain[best, row] - 0.1 * _CONVINCING)
    offset_s = float(offsets_s[best])
    if offset_s:
        finer_s = offset_s + block_s * np.linspace(-0.5, 0.5, 21)
        errors = np.abs(np.diff((moved(finer_s) - others)[:, plateau[-1] :], axis=1))
        offset_s = float(finer_s[np.nansum(np.maximum(errors - 2 * noise, 0), axis=1).argmin()])
    reach_s = abs(offset_s) + max(_SPANS) * block_s
    agreed_s = max(float(series.start_s[plateau[0]]) - reach_s, since_s)
    yield float(gain[best, row]), node, agreed_s, float(series.end_s[plateau[-1]]), offset_s


def _mismatch(own: Floats, others: Floats, noise: float, spans: Sequence[int] = _SPANS) -> Floats:
    """Return [trial, block]: how far the changes of two flows differ, beyond their noise."""
    total = np.zeros_like(own)
    for span in spans:
        ours, theirs = own[:, span:] - own[:, :-span], others[span:] - others[:-span]
        scale = np.hypot(noise, _STEP_TOLERANCE * np.maximum(np.abs(ours), np.abs(theirs)))
        total[:, span:] += np.nan_to_num(
            (((ours - theirs) / (3 * scale)) ** 2 - 1).clip(0, _WORST_MISMATCH)
        )
    return total


def _sources(series: RawSeries, offset_s: float) -> tuple[Ints, Ints, float]:
    """Return the two blocks that hold each block's readings, or -1, and the second's share."""
    block_s = float(series.duration_s[0])
    whole, share = divmod(round(offset_s / block_s, 6), 1)
    number = np.rint((series.start_s - series.start_s[0]) / block_s)
    found = []
    for wanted in (number + whole, number + whole + (share > 0)):
        rows = np.searchsorted(number, wanted).clip(max=len(number) - 1)
        found.append(np.where(number[rows] == wanted, rows, -1))
    return found[0], found[1], share


def _later(values: Floats, first: Ints, second: Ints, share: float) -> Floats:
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
        first, second, share = _sources(series, interval.value)
        for name, values in vars(series).items():
            if values.ndim == 2:
                moved[name][rows, sensor] = values[second if share > 0.5 else first, sensor][rows]
        value = _later(series.value[:, sensor], first, second, share)
        moved["value"][rows, sensor] = value[rows]
        # A step may lie anywhere in its block, and the offset is itself uncertain.
        steps = np.nan_to_num(np.abs(np.diff(value, prepend=np.nan, append=np.nan)))
        doubt = (0.1 + 2 * share * (1 - share)) * np.maximum(steps[1:], steps[:-1])
        moved["doubt"][rows, sensor] = doubt[rows]
        moved["packing_kg_s"][rows] = np.inf
    stored_kg = moved["value"][:, model.heads] @ model.packing_kg_pa
    packing_kg_s = np.gradient(stored_kg, series.middle_s) if len(model.gauges) else np.nan
    redone = np.isinf(moved["packing_kg_s"])
    moved["packing_kg_s"] = np.where(redone, packing_kg_s, moved["packing_kg_s"])
    return RawSeries(**moved)
