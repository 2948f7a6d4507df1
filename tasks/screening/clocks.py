"""Find loggers whose clocks are off. `realignment` then moves their readings to the true times.

With a clock offset, a logger's flow and pressure follow those of the others at a lag. `comparisons`
gives the cost of the mismatches that result. An offset is accepted if the cost that it removes is
larger than its prior cost in `priors`. The method is this project's own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.model import priors
from leakflow.tasks.model.conventions import CLEAR_SD
from leakflow.tasks.model.noise import Profile
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import RawSeries
from leakflow.tasks.screening.comparisons import (
    RINGING_CROSSINGS,
    SPANS,
    Comparison,
    averaged,
    compare_flow,
    compare_pressure,
    compare_swing,
    flow_noise_kg_s,
)
from leakflow.tasks.screening.intervals import FaultInterval
from leakflow.tasks.screening.realignment import realigned, shifted, source_blocks

# The offsets that are tried, in blocks. With 5-minute blocks they cover double summer time.
_OFFSETS = np.union1d(np.arange(-26.0, 27.0), np.linspace(-3, 3, 25))
# An offset must remove this share of the mismatch. Otherwise the cause is something else, such as
# a surge. Engineering judgement.
_LEAST_EXPLAINED = 0.6
# A mean swing is clearly smaller than another below this share of it. Engineering judgement:
# over a day of blocks, chance moves such a mean by about a tenth.
_CLEARLY_SMALLER = 0.8
# Noise alone costs 0.12 in each block, which is the mean of max(z^2 - 4, 0) for a normal z. No
# offset is tried unless a run of blocks costs more than this for each. The limit only saves time.
_QUIET_BLOCK_COST = 0.15
# The search needs this many blocks, so that each third of them holds the longest span and more.
_FEWEST_SEARCHED = 4 * max(SPANS)
# The best offset is refined by these fractions of a block. The smallest come first, and win a tie.
_FINER = np.array(sorted(np.linspace(-0.5, 0.5, 21), key=abs))


class _Slip(NamedTuple):
    """A logger's clock changed to `offset_s` between `agreed_s` and `slipped_s`."""

    gain: float
    node: int
    agreed_s: float
    slipped_s: float
    offset_s: float
    imbalance_kg_s: Floats  # by block, with the offset corrected; NaN where it does not apply


def find_clock_offsets(
    series: RawSeries,
    model: PipelineModel,
    profile: Profile,
    settled: Sequence[FaultInterval],
    known: Sequence[FaultInterval] = (),
) -> list[FaultInterval]:
    """Return the `settled` offsets, continued to the last block, and any new ones.

    The time between the last change that agreed and the first that did not is `clock_unknown`. The
    offsets among the `known` intervals are estimated again, and serve only to measure the noise.
    """
    first_s, last_s = float(series.start_s[0]), float(series.end_s[-1])
    found = [
        i if i.kind != "clock" or i.end_s < first_s else replace(i, end_s=last_s) for i in settled
    ]
    # In a gas line the outflow lags behind the inflow even if the clocks are right.
    if not model.fluid.settles_quickly or len(series) < _FEWEST_SEARCHED:
        return found
    nodes = np.unique(model.sensors.node[model.boundary.measured])
    # Of two loggers, neither can be shown to be the late one, so the inlet's is taken to be right.
    has_third = len({*nodes, *model.sensors.node[model.gauges]}) > 2
    loggers = [n for n in nodes.tolist() if has_third or n != model.inlet]
    recorded = np.union1d(model.instruments, model.boundary.derived)
    since_s = max([first_s, *(i.start_s for i in found)])
    noise_kg_s = flow_noise_kg_s(realigned(series, model, known), model, profile)
    block_s = float(series.duration_s[0])
    slip_cost = priors.cost_at(priors.CLOCK_SLIPS_EACH / len(_OFFSETS), block_s)
    # The inlet's clock is the reference, unless the readings clearly show that it has slipped.
    inlet_cost = priors.cost_at(priors.BALANCE_CHANGES, block_s)
    # Each logger may slip once in these blocks, and one more pass finds a clock that was put right.
    for _ in range(len(loggers) + 1):
        aligned, slips = realigned(series, model, found), list[_Slip]()
        for node in loggers:
            flow = compare_flow(series, aligned, model, profile, node, noise_kg_s)
            pressure = compare_pressure(series, aligned, model, profile, node)
            compared = [*filter(None, (flow, compare_swing(flow, model), pressure))]
            least_gain = slip_cost + inlet_cost * (node == model.inlet)
            slips += _slip(series, profile, compared, node, since_s, least_gain)
        if not slips:
            break
        _, node, agreed_s, since_s, offset_s, _ = _likeliest(slips, model)
        own = recorded[model.sensors.node[recorded] == node].tolist()
        found = [replace(i, end_s=min(i.end_s, agreed_s)) if i.sensor in own else i for i in found]
        found += [FaultInterval(s, "clock_unknown", agreed_s, since_s) for s in own]
        found += [FaultInterval(s, "clock", since_s, last_s, offset_s) for s in own if offset_s]
    return found


def _likeliest(slips: Sequence[_Slip], model: PipelineModel) -> _Slip:
    """Return the slip that gains most, unless another leaves a clearly steadier imbalance.

    Moving either of two loggers may remove the same mismatches, such as those between the inlet and
    the main outlet. The slow swings of the other flows then decide. A tank's noise hides those.
    """
    if not model.boundary.has_storage:
        slips = list(compress(slips, _is_steady([slip.imbalance_kg_s for slip in slips])))
    return max(slips, key=lambda slip: slip.gain)


def _is_steady(imbalances_kg_s: Sequence[Floats]) -> Bools:
    """Flag the imbalances that are about as steady as the steadiest, in their shared blocks."""
    known_kg_s = np.array(imbalances_kg_s)[:, np.isfinite(imbalances_kg_s).all(axis=0)]
    if known_kg_s.shape[1] <= max(SPANS):
        return np.ones(len(known_kg_s), bool)
    swing_kg_s = np.abs(known_kg_s - np.median(known_kg_s, axis=1, keepdims=True)).mean(axis=1)
    return np.asarray(_CLEARLY_SMALLER * swing_kg_s <= swing_kg_s.min())


class _Trials(NamedTuple):
    """The costs of one comparison's mismatches, as they are and under each offset."""

    present: Floats  # [block]
    left: Floats  # [offset, block]
    gain: Floats  # [offset, block]: what the offset removes if it starts at the block
    forgone: Floats  # [offset, block]: the part of that gain which is lost if it ends at the block


class _Choice(NamedTuple):
    """The offset that gains most, and the blocks to which it applies."""

    gain: float  # less the prior cost
    offsets_s: Floats  # that offset, followed by those that gain about as much
    firsts: Ints  # the blocks at which it may have started, to within the noise
    stop: int
    clearest: int  # the comparison that gains most


def _slip(
    series: RawSeries,
    profile: Profile,
    compared: Sequence[Comparison],
    node: int,
    since_s: float,
    least_gain: float,
) -> Iterator[_Slip]:
    """Yield the best change of one logger's clock after `since_s`, if it gains `least_gain`.

    The first of the comparisons is that of the flow.
    """
    block_s, is_open = float(series.duration_s[0]), series.start_s >= since_s
    present = [one.cost(one.aligned).min(axis=0) * is_open for one in compared]
    # Look for a costly run of blocks. A step's two mismatches may be the longest offset apart.
    surplus = np.cumsum(np.append(0.0, np.sum(present, axis=0) - _QUIET_BLOCK_COST))
    between = _QUIET_BLOCK_COST * 2 * _OFFSETS.max()
    if (surplus - np.minimum.accumulate(surplus)).max() < least_gain - between:
        return
    # Sound loggers seem to differ for as long as a surge rings between them.
    offsets_s = block_s * _OFFSETS
    offsets_s = offsets_s[
        (offsets_s == 0) | (np.abs(offsets_s) > RINGING_CROSSINGS * profile.travel_s)
    ]
    trials = [_try(series, *one, offsets_s, is_open) for one in zip(compared, present, strict=True)]
    if not (choice := _choose(trials, offsets_s, is_open, least_gain, block_s)):
        return
    flow, clearest, offset_s = compared[0], compared[choice.clearest], float(choice.offsets_s[0])
    reach_s = abs(offset_s) + max(clearest.noise) * block_s
    agreed_s = max(float(series.start_s[choice.firsts[0]]) - reach_s, since_s)
    slipped_s = float(series.end_s[choice.firsts[-1]]) + reach_s
    if offset_s:
        finer_s = np.add.outer(choice.offsets_s, block_s * _FINER).ravel()
        offset_s = _finest_s(series, clearest, finer_s, choice.firsts[-1], choice.stop)
    imbalance_kg_s = _moved(series, flow, np.array([offset_s]))[0] - flow.implied
    imbalance_kg_s[: choice.firsts[-1]] = imbalance_kg_s[choice.stop :] = np.nan
    # A sound gauge seems late beside one that is early, but moving its logger upsets the balance.
    if clearest is flow or _is_steady([imbalance_kg_s, flow.aligned[0] - flow.implied])[0]:
        yield _Slip(choice.gain, node, agreed_s, slipped_s, offset_s, imbalance_kg_s)


def _choose(
    trials: Sequence[_Trials], offsets_s: Floats, is_open: Bools, least_gain: float, block_s: float
) -> _Choice | None:
    """Return the best offset, if it gains enough and removes most of the mismatch."""
    gain, forgone = np.sum([(one.gain, one.forgone) for one in trials], axis=0)
    # A clock that is off is put right far more often than it slips to one given other offset.
    right, return_cost = np.abs(offsets_s).argmin(), priors.cost_at(priors.EVENT_ENDS_EACH, block_s)
    gain[right] += least_gain - return_cost
    # A slip may already have been put right. The next pass finds when.
    if_ended = -np.minimum.accumulate(forgone[:, ::-1], axis=1)[:, ::-1] - return_cost
    if_ended[right] = 0.0
    gain = np.where(is_open, gain + if_ended.clip(0) - least_gain, -np.inf)
    best, row = np.unravel_index(gain.argmax(), gain.shape)
    stop = row + forgone[best, row:].argmin() if if_ended[best, row] > 0 else len(is_open)
    costs = [(one.present[row:stop], one.left[best, row:stop]) for one in trials]
    clearest = int(np.argmax([(before - left).sum() for before, left in costs]))
    before, left = costs[clearest]
    if gain[best, row] < 0 or left[before > 0].sum() > (1 - _LEAST_EXPLAINED) * before.sum():
        return None
    # The costs ignore small mismatches, so under a slow swing many offsets gain about as much.
    is_close = gain >= gain[best, row] - CLEAR_SD**2
    close_s = offsets_s[np.r_[best, np.flatnonzero(is_close.any(axis=1))]]
    return _Choice(gain[best, row], close_s, np.flatnonzero(is_close[best]), int(stop), clearest)


def _moved(series: RawSeries, compared: Comparison, offsets_s: Floats) -> Floats:
    """Return the logger's own signal [offset, block], as it would be under each offset."""
    return shifted(compared.recorded, *source_blocks(series, offsets_s))


def _try(
    series: RawSeries, compared: Comparison, present: Floats, offsets_s: Floats, is_open: Bools
) -> _Trials:
    """Return the costs under each offset, in the blocks that are open to the search.

    An offset gets no credit for a mismatch that it may have moved out of sight: into a gap, beyond
    the last block, or outside the time in which the offset applies.
    """
    moved, offsets = _moved(series, compared, offsets_s), offsets_s / series.duration_s[0]
    left = compared.cost(moved, _calmed(offsets)) * is_open
    # A mismatch is out of sight wherever a comparison needs a reading that the offset has lost.
    span = max(compared.noise)
    reach = max(compared.averaged_blocks, span // 2) // 2 + span
    was_known = np.isfinite(compared.aligned[0] - compared.implied)
    is_unknown = maximum_filter1d(np.isnan(moved) & was_known, 2 * reach + 1)
    is_unknown |= np.isnan(moved - compared.implied)
    is_unknown |= np.append(np.abs(series.start_s[1:] - series.end_s[:-1]) > 1e-3, True)
    gain, rows = -np.cumsum(left[:, ::-1], axis=1)[:, ::-1], np.arange(len(present))
    forgone = gain.copy()
    for trial, blocks in enumerate(np.ceil(np.abs(offsets)).astype(int).tolist()):
        is_hidden = maximum_filter1d(is_unknown[trial], 2 * blocks + 1)
        removed = np.cumsum((present * ~is_hidden)[::-1])[::-1]
        gain[trial, : len(present) - blocks] += removed[blocks:]
        forgone[trial] += removed[(rows - blocks - span).clip(0)]
    return _Trials(present, left, gain, forgone)


def _finest_s(
    series: RawSeries, compared: Comparison, offsets_s: Floats, first: int, stop: int
) -> float:
    """Return the offset under which the changes between two blocks differ least."""
    # Averaging keeps the mass that a mistimed step displaces, and removes its exact shape.
    width = max(compared.averaged_blocks, max(compared.noise) // 2)
    errors = averaged(_moved(series, compared, offsets_s) - compared.implied, width)
    errors = np.abs(errors[:, width:] - errors[:, :-width])[:, max(first - width, 0) : stop]
    errors = errors[:, np.isfinite(errors).all(axis=0)]
    return float(offsets_s[errors.sum(axis=1).argmin()])


def _calmed(offsets: Floats) -> Floats:
    """Return the share [trial, 1] of the noise that is left when an offset averages two blocks.

    Mixing white noise in the shares 1 - s and s leaves its steps 1 - 3 s (1 - s) of their variance.
    """
    share = offsets[:, None] % 1
    return np.asarray(np.sqrt(1 - 3 * share * (1 - share)))
