"""Compare one logger's readings with what the other loggers' readings imply for it.

The flow through a logger's node must equal the net flow through all the others. Its pressure must
rise and fall with the other pressures, which shows a wrong clock even where the flow is small.
Changes over a few spans of time are compared, because a steady leak does not affect those.

A change that differs by more than the noise is a mismatch. The cost of one mismatch is capped, so
that a leak's opening counts about once in each comparison, however large the leak is.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model import priors
from leakflow.tasks.model.conventions import CLEAR_SD
from leakflow.tasks.model.noise import Profile, compression_sd, mistimed_blocks
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import RawSeries

# Changes are compared over these numbers of blocks, so that both steps and ramps count.
SPANS = (1, 3, 12)
# A surge rings for two round trips of a wave, which are four crossings of the line. Engineering
# judgement: friction has damped most of the surge by then.
RINGING_CROSSINGS = 4
# Sound sensors may differ by this share of a change while it happens. Engineering judgement.
_STEP_TOLERANCE = 0.3
# The span over which slow swings are compared, and the share of a swing by which sound meters may
# differ. Engineering judgement: three hours of 5-minute blocks, and a few times a meter's accuracy.
_SWING_SPAN, _SWING_TOLERANCE = 36, 0.05
# A difference within this many standard deviations of the noise is no mismatch. Noise alone exceeds
# it in one block of 22. Beyond it, a mismatch costs its chi-square less that of this limit.
_ALLOWED_SD = 2.0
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
# The other gauges predict a change of pressure to within this share of its usual level. Engineering
# judgement: it is the accuracy of a common transmitter.
_PRESSURE_WITHIN = 0.002
# The prediction is fitted to changes over this many blocks. It is several times the usual error of
# a clock, so that such an error hardly affects the fit.
_FITTED_SPAN = 72


@dataclass(frozen=True)
class Comparison:
    """One logger's flow or pressure, what the others imply for it, and how closely they agree."""

    recorded: Floats
    aligned: Floats  # [version, block]: with the known offsets corrected; the best version counts
    implied: Floats
    noise: dict[int, float]  # of a change of the difference, by span
    step_cost: float  # the cost of one step that only one of the two signals has
    tolerance: float = _STEP_TOLERANCE
    averaged_blocks: int = 1

    def cost(self, own: Floats, calmed: Floats | float = 1.0) -> Floats:
        """Return the cost [trial, block] of the mismatches. One step counts once in each span.

        `calmed` [trial, 1] is the share of its noise that each trial keeps.
        """
        total = np.zeros_like(own)
        for span, noise in self.noise.items():
            ours, theirs = (_change(one, span, self.averaged_blocks) for one in (own, self.implied))
            moved = self.tolerance * np.maximum(np.abs(ours), np.abs(theirs))
            excess = (ours - theirs) ** 2 / ((_ALLOWED_SD * calmed * noise) ** 2 + moved**2)
            cost = np.fmax(_ALLOWED_SD**2 * (excess - 1), 0.0)
            total[:, span:] += np.minimum(cost, self.step_cost) / span
        return total / len(self.noise)


def compare_flow(
    series: RawSeries,
    aligned: RawSeries,
    model: PipelineModel,
    profile: Profile,
    node: int,
    noise_kg_s: dict[int, float],
) -> Comparison:
    """Return the comparison of a node's flow with the net flow through all the others."""
    is_own, sign = model.sensors.node[model.meters] == node, model.boundary.inward
    own, now = (s.value[:, model.meters[is_own]] @ sign[is_own] for s in (series, aligned))
    others = -aligned.value[:, model.meters[~is_own]] @ sign[~is_own]
    width, tolerance = model.boundary.resolving_blocks, _STEP_TOLERANCE
    if model.boundary.has_storage:
        # A tank's level sums the true flow, while a meter samples it. A step may therefore be
        # mistimed by half the time between readings. The tank's area is also uncertain.
        tolerance = (tolerance + mistimed_blocks(model, profile)) / width
        is_known = np.isfinite(now - others)
        if is_known.any() and now[is_known].std():
            ratio = others[is_known].std() / now[is_known].std()
            others = others / np.clip(ratio, 1 - _TANK_AREA_WITHIN, 1 + _TANK_AREA_WITHIN)
    # A long line's outflow lags by itself, while the pipes take up or give back the difference.
    versions = np.array([now, now - np.nan_to_num(aligned.packing_kg_s)])
    step_cost = _step_cost(series, profile)
    return Comparison(own, versions, others, noise_kg_s, step_cost, tolerance, width)


def compare_swing(flow: Comparison, model: PipelineModel) -> Comparison | None:
    """Return a comparison of flows over hours, which shows an offset where the flow has no steps.

    There is none beside a tank or customers, whose unknown daily pattern could pass for an offset.
    """
    if not model.boundary.is_fully_metered:
        return None
    # A wrong clock would inflate the noise of long spans, so that of the shortest is used.
    return replace(flow, noise={_SWING_SPAN: flow.noise[min(SPANS)]}, tolerance=_SWING_TOLERANCE)


def compare_pressure(
    series: RawSeries, aligned: RawSeries, model: PipelineModel, profile: Profile, node: int
) -> Comparison | None:
    """Return the comparison of a node's pressure with its linear regression on the others.

    There is none unless two other nodes have gauges, as two gauges cannot show which is late.
    """
    gauges, nodes = model.pipe_gauges, model.sensors.node
    if len(gauges) <= 2 or len(series) <= 2 * _FITTED_SPAN:
        return None
    gauges = gauges[np.isfinite(aligned.value[:, gauges]).mean(axis=0) > 0.5]
    own, others = gauges[nodes[gauges] == node], gauges[nodes[gauges] != node]
    if not len(own) or len(set(nodes[others])) < 2:
        return None
    gauge, pressures_pa = own[0], aligned.value[:, np.r_[own[0], others]]
    changes_pa = pressures_pa[_FITTED_SPAN:] - pressures_pa[:-_FITTED_SPAN]
    changes_pa = changes_pa[np.isfinite(changes_pa).all(axis=1)]
    if len(changes_pa) < _FITTED_SPAN:
        return None
    weights = np.linalg.lstsq(changes_pa[:, 1:], changes_pa[:, 0])[0]
    errors_pa = profile.spread / np.sqrt(profile.count.clip(1)) + compression_sd(model, profile)
    noise_pa = _PRESSURE_WITHIN * profile.level[gauge]
    noise_pa += np.sqrt(2) * np.linalg.norm([errors_pa[gauge], *weights * errors_pa[others]])
    return Comparison(
        series.value[:, gauge],
        aligned.value[None, :, gauge],
        pressures_pa[:, 1:] @ weights,
        dict.fromkeys(SPANS, float(noise_pa)),
        _step_cost(series, profile),
    )


def _step_cost(series: RawSeries, profile: Profile) -> float:
    """Return the cost of one mismatch. All the blocks in which a surge rings are together one."""
    block_s = float(series.duration_s[0])
    ringing_blocks = max(1.0, RINGING_CROSSINGS * profile.travel_s / block_s)
    return priors.cost_at(priors.BALANCE_CHANGES, block_s) / ringing_blocks


def _change(signal: Floats, span: int, least_averaged: int) -> Floats:
    """Return a signal's change over a span. Means over half the span let a small change show."""
    mean = averaged(signal, max(least_averaged, span // 2))
    return mean[..., span:] - mean[..., :-span]


def averaged(signal: Floats, blocks: int) -> Floats:
    """Return a signal's moving mean, which is unknown near a gap."""
    if blocks == 1:
        return signal
    if not (is_gap := np.isnan(signal)).any():
        return np.asarray(uniform_filter1d(signal, blocks))
    mean = uniform_filter1d(np.where(is_gap, 0.0, signal), blocks)
    return np.where(maximum_filter1d(is_gap, blocks), np.nan, mean)


def flow_noise_kg_s(series: RawSeries, model: PipelineModel, profile: Profile) -> dict[int, float]:
    """Return the noise of the imbalance's changes by span, in the calmest third of the blocks."""
    width, noise_kg_s = model.boundary.resolving_blocks, {}
    imbalance = model.boundary.net_inflow_kg_s(series.value)
    imbalance[model.is_resting(series.value)] = np.nan
    rounding_kg_s = np.linalg.norm(profile.rounding[model.meters])
    least_kg_s = rounding_kg_s + _LEAST_NOISE_SHARE * profile.throughput_kg_s
    resolved_s = width * float(series.duration_s[0])
    most_kg_s = _MOST_NOISE_SHARE * profile.throughput_kg_s
    most_kg_s += model.boundary.hidden_kg_s(profile, resolved_s, sigmas=CLEAR_SD)
    for span in {max(span, width) for span in SPANS}:
        steps = np.abs(_change(imbalance, span, width))
        thirds = np.array_split(steps[np.isfinite(steps)], 3)
        calmest = min((_upper_quartile(part) for part in thirds if len(part)), default=0)
        noise_kg_s[span] = float(max(min(calmest / _THREE_QUARTERS_SD, most_kg_s), least_kg_s))
    return noise_kg_s


def _upper_quartile(values: Floats) -> float:
    """Return the quartile of `np.quantile`, without that function's large overhead."""
    return float(np.interp(0.75 * (len(values) - 1), np.arange(len(values)), np.sort(values)))
