"""Find loggers whose clocks are off. `realignment` then moves their readings to the true times.

The flow through one logger's node must equal the net flow through all the others. With a clock
offset, it follows them at a lag. The search compares changes of the two flows over a few spans of
time, because a steady leak does not affect those.

A change that differs by more than the noise is a mismatch. The cost of one mismatch is capped, so
that a leak's opening cannot look like more than one. An offset is accepted if the cost that it
removes is larger than its prior cost in `priors`. The method is this project's own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.model import priors
from leakflow.tasks.model.conventions import CLEAR_SD, FEWEST_BLOCKS
from leakflow.tasks.model.noise import Profile, mistimed_blocks
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import RawSeries
from leakflow.tasks.screening.intervals import FaultInterval
from leakflow.tasks.screening.realignment import realigned, shifted, source_blocks

# The offsets that are tried, in blocks. With 5-minute blocks they cover double summer time.
_OFFSETS = np.union1d(np.arange(-26.0, 27.0), np.linspace(-3, 3, 25))
# Changes are compared over these numbers of blocks, so that both steps and slow swings count.
_SPANS = (1, 3, 12)
# Sound meters may differ by this share of a change of flow while it happens. Engineering judgement.
_STEP_TOLERANCE = 0.3
# An offset must remove this share of the mismatch. Otherwise the cause is something else, such as
# a surge. Engineering judgement.
_LEAST_EXPLAINED = 0.6
# A mean mismatch is clearly smaller than another below this share of it. Engineering judgement:
# over a day of blocks, chance moves such a mean by about a tenth.
_CLEARLY_SMALLER = 0.8
# A difference within this many standard deviations of the noise is no mismatch. Noise alone exceeds
# it in one block of 22. Beyond it, a mismatch costs its chi-square less that of this limit.
_ALLOWED_SD = 2.0
# Noise alone costs 0.12 in each block, which is the mean of max(z^2 - 4, 0) for a normal z. No
# offset is tried unless a run of blocks costs more than this for each. The limit only saves time.
_QUIET_BLOCK_COST = 0.3
# The least noise, as a share of the throughput. Rounded or compressed readings may show no noise at
# all. Engineering judgement: this is the repeatability of a good flow meter.
_LEAST_NOISE_SHARE = 1e-3
# The largest noise that is believed, as a share of the throughput. A wrong clock can disturb so
# many blocks that it looks like noise. Engineering judgement: even a poor meter has far less noise.
_MOST_NOISE_SHARE = 0.03
# Three quarters of a normal variable's values lie within this many standard deviations.
_THREE_QUARTERS_SD = 1.15
# A tank's area is known to within this share. Engineering judgement.
_TANK_AREA_WITHIN = 0.1
# A surge rings for two round trips of a wave, which are four crossings of the line. Engineering
# judgement: friction has damped most of the surge by then.
_RINGING_CROSSINGS = 4
# The search needs this many blocks, so that each third of them holds the longest span and more.
_FEWEST_SEARCHED = 4 * max(_SPANS)
# The best offset is refined by these fractions of a block. The smallest come first, and win a tie.
_FINER = np.array(sorted(np.linspace(-0.5, 0.5, 21), key=abs))


class _Slip(NamedTuple):
    """A logger's clock changed to `offset_s` between `agreed_s` and `slipped_s`."""

    gain: float
    node: int
    agreed_s: float
    slipped_s: float
    offset_s: float
    left_kg_s: float  # the mean mismatch that remains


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
    loggers = [n for n in nodes.tolist() if len(nodes) > 2 or n != model.inlet]
    recorded = np.union1d(model.instruments, model.boundary.derived)
    since_s = max([first_s, *(i.start_s for i in found)])
    noise_kg_s = _noise_kg_s(realigned(series, model, known), model, profile)
    # Each logger may slip once in these blocks, and one more pass finds a clock that was put right.
    for _ in range(len(loggers) + 1):
        aligned = realigned(series, model, found)
        slips = [
            s
            for n in loggers
            for s in _slip(series, aligned, model, profile, noise_kg_s, n, since_s)
        ]
        if not slips:
            break
        _, node, agreed_s, since_s, offset_s, _ = _likeliest(slips, model)
        own = recorded[model.sensors.node[recorded] == node].tolist()
        found = [replace(i, end_s=min(i.end_s, agreed_s)) if i.sensor in own else i for i in found]
        found += [FaultInterval(s, "clock_unknown", agreed_s, since_s) for s in own]
        found += [FaultInterval(s, "clock", since_s, last_s, offset_s) for s in own if offset_s]
    return found


def _likeliest(slips: Sequence[_Slip], model: PipelineModel) -> _Slip:
    """Return the slip that gains most, unless the inlet's leaves a clearly smaller mismatch.

    Moving the inlet or the main outlet removes the same large mismatches. Only the smaller flows of
    the other loggers show which of the two has slipped. A tank's noise hides that difference.
    """
    best = max(slips)
    if model.boundary.has_storage:
        return best
    better = (s for s in slips if s.left_kg_s < _CLEARLY_SMALLER * best.left_kg_s)
    return next((s for s in better if s.node == model.inlet), best)


@dataclass(frozen=True)
class _Comparison:
    """The net flow through the other loggers, and how closely one logger's flow should follow."""

    others: Floats
    averaged_blocks: int
    noise_kg_s: dict[int, float]  # by span
    tolerance: float
    step_cost: float  # the cost of one step that only one of the two flows has

    def excess(self, own: Floats, calmed: Floats | float = 1.0) -> Iterator[tuple[int, Floats]]:
        """Yield each span, and the squared mismatch [trial, block] as a multiple of the allowed."""
        for span, noise_kg_s in self.noise_kg_s.items():
            ours, theirs = (_change(f, span, self.averaged_blocks) for f in (own, self.others))
            moved = self.tolerance * np.maximum(np.abs(ours), np.abs(theirs))
            allowed = (_ALLOWED_SD * calmed * noise_kg_s) ** 2 + moved**2
            yield span, np.nan_to_num((ours - theirs) ** 2 / allowed)

    def cost(self, own: Floats, calmed: Floats | float = 1.0) -> Floats:
        """Return the cost [trial, block] of the mismatches. One step counts once in each span.

        `calmed` [trial, 1] is the share of its noise that each trial keeps.
        """
        total = np.zeros_like(own)
        for span, excess in self.excess(own, calmed):
            total[:, span:] += (_ALLOWED_SD**2 * (excess - 1)).clip(0, self.step_cost) / span
        return total / len(self.noise_kg_s)


def _change(flow: Floats, span: int, least_averaged: int) -> Floats:
    """Return a flow's change over a span. Means over half the span let a small change show."""
    mean = _averaged(flow, max(least_averaged, span // 2))
    return mean[..., span:] - mean[..., :-span]


def _averaged(flow: Floats, blocks: int) -> Floats:
    """Return a flow's moving mean. A tank's flow is too noisy to compare block by block."""
    if blocks == 1:
        return flow
    mean = uniform_filter1d(np.nan_to_num(flow), blocks)
    return np.where(maximum_filter1d(np.isnan(flow), blocks), np.nan, mean)


def _noise_kg_s(series: RawSeries, model: PipelineModel, profile: Profile) -> dict[int, float]:
    """Return the noise of the imbalance's changes by span, in the calmest third of the blocks."""
    width, noise_kg_s = model.boundary.resolving_blocks, {}
    imbalance = model.boundary.net_inflow_kg_s(series.value)
    imbalance[model.is_resting(series.value)] = np.nan
    rounding_kg_s = np.linalg.norm(profile.rounding[model.meters])
    least_kg_s = rounding_kg_s + _LEAST_NOISE_SHARE * profile.throughput_kg_s
    resolved_s = width * float(series.duration_s[0])
    most_kg_s = _MOST_NOISE_SHARE * profile.throughput_kg_s
    most_kg_s += model.boundary.hidden_kg_s(profile, resolved_s, sigmas=CLEAR_SD)
    for span in {max(span, width) for span in _SPANS}:
        steps = np.abs(_change(imbalance, span, width))
        thirds = np.array_split(steps[np.isfinite(steps)], 3)
        calmest = min((_upper_quartile(part) for part in thirds if len(part)), default=0)
        noise_kg_s[span] = float(max(min(calmest / _THREE_QUARTERS_SD, most_kg_s), least_kg_s))
    return noise_kg_s


def _upper_quartile(values: Floats) -> float:
    """Return the quartile of `np.quantile`, without that function's large overhead."""
    return float(np.interp(0.75 * (len(values) - 1), np.arange(len(values)), np.sort(values)))


def _compare(
    model: PipelineModel,
    profile: Profile,
    noise_kg_s: dict[int, float],
    own: Floats,
    others: Floats,
    block_s: float,
) -> _Comparison:
    width, tolerance = model.boundary.resolving_blocks, _STEP_TOLERANCE
    if model.boundary.has_storage:
        # A tank's level sums the true flow, while a meter samples it. A step may therefore be
        # mistimed by half the time between readings. The tank's area is also uncertain.
        tolerance = (tolerance + mistimed_blocks(model, profile)) / width
        is_known = np.isfinite(own - others)
        if is_known.any() and own[is_known].std():
            ratio = others[is_known].std() / own[is_known].std()
            others = others / np.clip(ratio, 1 - _TANK_AREA_WITHIN, 1 + _TANK_AREA_WITHIN)
    # All the blocks in which a surge rings are together one mismatch.
    ringing_blocks = max(1.0, _RINGING_CROSSINGS * profile.travel_s / block_s)
    step_cost = priors.cost_at(priors.BALANCE_CHANGES, block_s) / ringing_blocks
    return _Comparison(others, width, noise_kg_s, tolerance, step_cost)


def _slip(
    series: RawSeries,
    aligned: RawSeries,
    model: PipelineModel,
    profile: Profile,
    noise_kg_s: dict[int, float],
    node: int,
    since_s: float,
) -> Iterator[_Slip]:
    """Yield the best change of one logger's clock after `since_s`, if it is worth its prior."""
    is_own, block_s = model.sensors.node[model.meters] == node, float(series.duration_s[0])
    sign, is_open = model.boundary.inward, series.start_s >= since_s
    own, now = (s.value[:, model.meters[is_own]] @ sign[is_own] for s in (series, aligned))
    others = -aligned.value[:, model.meters[~is_own]] @ sign[~is_own]
    comparison = _compare(model, profile, noise_kg_s, now, others, block_s)
    # A long line's outflow lags by itself, while the pipes take up or give back the difference.
    packed = now - np.nan_to_num(aligned.packing_kg_s)
    present = comparison.cost(np.array([now, packed])).min(axis=0) * is_open
    least_gain = priors.cost_at(priors.CLOCK_SLIPS_EACH / len(_OFFSETS), block_s)
    # The inlet's clock is the reference, unless the readings clearly show that it has slipped.
    least_gain += priors.cost_at(priors.BALANCE_CHANGES, block_s) * (node == model.inlet)
    # Look for a costly run of blocks. A step's two mismatches may be the longest offset apart.
    surplus = np.cumsum(np.append(0.0, present - _QUIET_BLOCK_COST))
    between = _QUIET_BLOCK_COST * 2 * _OFFSETS.max()
    if (surplus - np.minimum.accumulate(surplus)).max() < least_gain - between:
        return

    def moved(offsets_s: Floats) -> Floats:
        return shifted(own, *source_blocks(series, offsets_s))

    # Sound loggers seem to differ for as long as a surge rings between them.
    offsets_s = block_s * _OFFSETS
    offsets_s = offsets_s[
        (offsets_s == 0) | (np.abs(offsets_s) > _RINGING_CROSSINGS * profile.travel_s)
    ]
    trials = moved(offsets_s)
    left = comparison.cost(trials, _calmed(offsets_s / block_s)) * is_open
    # A mismatch is out of sight wherever a comparison needs a reading that the offset has lost.
    reach = max(comparison.averaged_blocks, max(_SPANS) // 2) // 2 + max(_SPANS)
    is_lost = maximum_filter1d(np.isnan(trials) & np.isfinite(now - others), 2 * reach + 1)
    is_unknown = np.isnan(trials - others) | is_lost
    gain, forgone = _gains(series, present, left, is_unknown, np.abs(offsets_s) / block_s)
    # A clock that is off is put right far more often than it slips to one given other offset.
    right = np.abs(offsets_s).argmin()
    return_cost = priors.cost_at(priors.EVENT_ENDS_EACH, block_s)
    gain[right] += least_gain - return_cost
    # A slip may already have been put right. The next pass finds when.
    if_ended = -np.minimum.accumulate(forgone[:, ::-1], axis=1)[:, ::-1] - return_cost
    if_ended[right] = 0.0
    gain += if_ended.clip(0)
    best, row = np.unravel_index(np.where(is_open, gain, 0).argmax(), gain.shape)
    stop = row + forgone[best, row:].argmin() if if_ended[best, row] > 0 else len(series)
    remaining, before = left[best, row:stop], present[row:stop]
    is_explained = remaining[before > 0].sum() <= (1 - _LEAST_EXPLAINED) * before.sum()
    if gain[best, row] < least_gain or not is_explained:
        return
    # The clock may have changed at any block at which the gain is within the noise of the best.
    plateau = np.flatnonzero(is_open & (gain[best] >= gain[best, row] - CLEAR_SD**2))
    offset_s = float(offsets_s[best])
    reach_s = abs(offset_s) + max(_SPANS) * block_s
    agreed_s = max(float(series.start_s[plateau[0]]) - reach_s, since_s)
    slipped_s = float(series.end_s[plateau[-1]]) + reach_s
    finer_s = offset_s + block_s * _FINER * bool(offset_s)
    # Averaging keeps the mass that a mistimed step displaces, and removes its exact shape.
    width = max(comparison.averaged_blocks, 2 * FEWEST_BLOCKS - 1)
    errors = _averaged(moved(finer_s) - comparison.others, width)
    errors = np.abs(errors[:, width:] - errors[:, :-width])[:, max(plateau[-1] - width, 0) : stop]
    errors = errors[:, np.isfinite(errors).all(axis=0)]
    left_kg_s = errors.mean(axis=1) if errors.size else np.full(len(finer_s), np.inf)
    finest, gained = left_kg_s.argmin(), float(gain[best, row]) - least_gain
    yield _Slip(gained, node, agreed_s, slipped_s, float(finer_s[finest]), left_kg_s[finest])


def _calmed(offsets: Floats) -> Floats:
    """Return the share [trial, 1] of the noise that is left when an offset averages two blocks.

    Mixing white noise in the shares 1 - s and s leaves its steps 1 - 3 s (1 - s) of their variance.
    """
    share = offsets[:, None] % 1
    return np.asarray(np.sqrt(1 - 3 * share * (1 - share)))


def _gains(
    series: RawSeries, present: Floats, left: Floats, is_unknown: Bools, offsets: Floats
) -> tuple[Floats, Floats]:
    """Return the cost [trial, block] that each offset removes if it starts at each block.

    The second result is the part of that gain which the offset forgoes if it ends at each block.
    An offset gets no credit for a mismatch that it may have moved out of sight: into a gap, beyond
    the last block, or outside the time in which the offset applies.
    """
    is_edge = np.append(np.abs(series.start_s[1:] - series.end_s[:-1]) > 1e-3, True)
    gain, rows = -np.cumsum(left[:, ::-1], axis=1)[:, ::-1], np.arange(len(present))
    forgone = gain.copy()
    for trial, blocks in enumerate(np.ceil(offsets).astype(int).tolist()):
        is_hidden = maximum_filter1d(is_unknown[trial] | is_edge, 2 * blocks + 1)
        removed = np.cumsum((present * ~is_hidden)[::-1])[::-1]
        gain[trial, : len(present) - blocks] += removed[blocks:]
        forgone[trial] += removed[(rows - blocks - max(_SPANS)).clip(0)]
    return gain, forgone
