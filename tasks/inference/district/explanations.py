"""Compare the explanations of a change in a district's residuals, and place a loss.

Each explanation's odds against no change are its prior rate (`model/priors.py`) times its marginal
likelihood. A leak's likelihood is averaged over every metre of pipe, and over rates that are
uniform in their logarithm. The errors of its signature are integrated out, so a large leak is
placed no more finely than the model allows.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp
from scipy.stats import chi2

from leakflow.schemas.units import DAY_S, HOUR_S
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.district.residuals import Residuals
from leakflow.tasks.inference.district.state import PERIODS, Fit, Loss, Shift
from leakflow.tasks.inference.district.window import Evidence, Window
from leakflow.tasks.model import priors
from leakflow.tasks.model.conventions import OUTLIER_SD, POOR_FIT

# A step is sought in the last days, and a ramp may have begun this many days ago.
_STEP_DAYS, _RAMP_AGES = 8, (4.0, 7.0, 11.0, 16.0, 23.0)
_SCANNED_PIPES = 300  # enough to choose the onset; all pipes are then compared at that onset
_LN_RATE_RANGE = math.log(100)  # from a house's leak to a burst main
_REPAIR_SD = 0.2  # how far the fall at a repair may differ from the leak's rate
# The errors of a signature have heavier tails than their normal model, so the misfits are divided
# by this. It was chosen on simulated districts, for areas that hold the leak 95 times in 100.
_WIDENING = 4.0
# A leak that was reported this long ago stays near its place. A change elsewhere is another leak.
_SETTLED_S = 3 * DAY_S
_NEAR_MISFIT = 9.0  # three standard deviations
# In about one place in ten, the errors of the signature are far above their usual size.
_ERROR_SIZES = ((1.0, 0.9), (3.5, 0.1))
_NEARLY = 0.8  # of the logarithm of the odds
_KEPT_MISFIT = 30.0  # a pipe that fits worse than this has a probability below one in a million
# A fit is poor if chance would leave as much unexplained this seldom.
_POOR_FIT_CHANCE = 1e-6


class Explanation(NamedTuple):
    """One account of a change. `event` is new, or it takes the place of `replaces`."""

    ln_odds: float
    event: Loss | Shift
    replaces: Loss | None = None


class Change(NamedTuple):
    """When, and in what manner, the residuals moved."""

    size_sd: float
    manner: Literal["step", "ramp", "one_day"]
    onset_s: float


def clearest_change(
    residuals: Residuals, window: Window, from_s: float, to_s: float, manners: Collection[str]
) -> Change | None:
    """Return the change that some leak or logger fits best, of those that begin in an interval."""
    last_s, from_s = residuals.days[-1].end_s, max(from_s, residuals.days[1].start_s)
    days = [day for day in residuals.days[-_STEP_DAYS:] if from_s < day.end_s]
    steps_s = [at_s for day in days[:-1] for at_s in (day.start_s, (day.start_s + day.end_s) / 2)]
    ramps_s = np.unique((last_s - DAY_S * np.array(_RAMP_AGES)).clip(min(from_s, to_s), to_s))
    tried: list[tuple[Change, Floats]] = [
        *(
            (Change(0, "step", at_s), residuals.step(at_s))
            for at_s in steps_s
            if not residuals.is_known_step(at_s)
        ),
        *(
            (Change(0, "ramp", at_s), residuals.ramp(at_s))
            for at_s in ramps_s.tolist()
            if at_s < last_s - 3 * DAY_S
        ),
        *(
            (
                Change(0, "one_day", day.start_s + DAY_S / 2),
                residuals.step(day.start_s) - residuals.step(day.end_s),
            )
            for day in days[-3:]
        ),
    ]
    if not (tried := [one for one in tried if one[0].manner in manners]):
        return None
    middles = residuals.signatures.mean(axis=0)
    vectors = np.c_[
        middles[:, :: -(-middles.shape[1] // _SCANNED_PIPES)], _logger_vectors(residuals)
    ]
    rough = window.rough_evidence(np.array([course[:, -1] for _, course in tried]))
    sizes = np.array([np.abs(np.divide(*one.along(vectors))) for one in rough])
    # A change that fits no leak counts by what its chi-square has beyond that of noise.
    chance = len(vectors) + OUTLIER_SD * math.sqrt(2 * len(vectors))
    free = [2 * one.at(_estimate(one, residuals)) - chance for one in rough]
    size_sd = np.maximum(sizes.max(axis=1), np.sqrt(np.maximum(free, 0)))
    best = int(size_sd.argmax())
    change, column = tried[best][0]._replace(size_sd=float(size_sd[best])), sizes[best].argmax()
    if change.manner != "step":
        return change
    onsets_s = (change.onset_s + HOUR_S * np.arange(-18, 19)).clip(from_s, None)
    gains = window.chi_squares(np.array([*map(residuals.step, onsets_s)]), vectors[:, column])
    return change._replace(onset_s=float(onsets_s[gains.argmax()]))


def explanations(residuals: Residuals, window: Window, change: Change) -> list[Explanation]:
    """Return the explanations of a step or a ramp."""
    is_step, onset_s = change.manner == "step", change.onset_s
    evidence = window.evidence((residuals.step if is_step else residuals.ramp)(onset_s))
    others = [*(_of_a_step if is_step else _of_growth)(residuals, evidence, onset_s)]
    losses = [*_of_a_new_loss(residuals, evidence, onset_s, is_gradual=not is_step)]
    # The repair of an unknown leak may choose its place and size, and so it can fit a little better
    # than the repair of a known leak whose place is somewhat wrong.
    ln_repair = max((one.ln_odds for one in others if is_step and one.replaces), default=-math.inf)
    return others + [
        one
        for one in losses
        if (isinstance(one.event, Loss) and one.event.rate_kg_s > 0)
        or ln_repair < _NEARLY * one.ln_odds
    ]


def _estimate(evidence: Evidence, residuals: Residuals) -> Floats:
    """Return the change that fits best, whatever its cause."""
    sd = residuals.whitener.sd
    ridge = 1e-6 * np.eye(len(sd))  # for the channels that have no readings
    scaled = evidence.information * np.outer(sd, sd) + ridge
    return np.asarray(sd * np.linalg.solve(scaled, sd * evidence.score))


def _logger_vectors(residuals: Residuals) -> Floats:
    count = len(residuals.model.district.gauges)
    vectors = np.tile(np.eye(residuals.model.output_count)[:, :count], (PERIODS, 1))
    return np.pad(vectors, ((0, len(residuals.model.shares)), (0, 0)))


def _ln_prior(rate_per_year: float, days: float = 1.0) -> float:
    return -0.5 * priors.cost_at(rate_per_year, days * DAY_S)


def _of_a_step(residuals: Residuals, evidence: Evidence, onset_s: float) -> Iterator[Explanation]:
    """Yield the explanations other than a new loss."""
    now_s, loggers = residuals.now_s, _logger_vectors(residuals)
    logger = int(np.abs(np.divide(*evidence.along(loggers))).argmax())
    shifts = [(Shift("logger", onset_s, now_s, logger), priors.GAUGE_SHIFTS_EACH)]
    shifts += [
        (Shift("demand", onset_s, now_s, section), priors.DISTRICT_DEMAND_STEPS)
        for section in range(len(residuals.model.shares))
    ]
    for shift, rate in shifts:
        gain = evidence.allowing(residuals.shift_vectors(shift)).constant
        yield Explanation(_ln_prior(rate) + gain, shift)
    # A change in the network moves all the pressures, by an unknown amount, and loses no water.
    sd = np.diag(residuals.whitener.sd)[:, : residuals.pressure_channels]
    outputs = residuals.model.output_count
    both = np.hstack([sum(np.hsplit(sd, PERIODS)), 0.3 * sd[:, :outputs]])
    gain = max(evidence.allowing(size * both).constant for size in (10, 50, 250)) - math.log(3)
    yield Explanation(
        _ln_prior(priors.DISTRICT_NETWORK_CHANGES) + gain, Shift("unexplained", onset_s, now_s)
    )
    for loss in residuals.losses:
        if loss.is_open and loss.rate_kg_s > 0 and loss.onset_s < onset_s:
            size_kg_s, _ = evidence.along(residuals.signature(loss)[:, None])
            if -size_kg_s[0] / loss.rate_kg_s > 0.4:
                effect = residuals.effect(loss)
                errors = np.c_[_REPAIR_SD * effect, loss.rate_kg_s * residuals.doubts(loss)]
                gain = max(
                    evidence.allowing(size * errors).at(-effect) + math.log(share)
                    for size, share in _ERROR_SIZES
                )
                ended = replace(loss, end_s=onset_s)
                yield Explanation(_ln_prior(priors.EVENT_ENDS_EACH) + gain, ended, loss)


def _of_growth(residuals: Residuals, evidence: Evidence, onset_s: float) -> Iterator[Explanation]:
    """Yield, for the open loss that fits best, that it has begun to grow."""
    # Growth beside a settled leak that has been reported is news, and so it counts as a new leak.
    losses = [
        one
        for one in residuals.losses
        if one.is_open and one.rate_kg_s > 0 and one.found_s < residuals.now_s
        if one.is_growing or one.alarmed_s is None or one.onset_s > residuals.days[0].start_s
    ]
    if not losses:
        return
    size_kg_s, sd_kg_s = evidence.along(np.array([*map(residuals.signature, losses)]).T)
    best = int((size_kg_s / sd_kg_s).argmax())
    loss, added_kg_s = losses[best], size_kg_s[best]
    if added_kg_s <= 0:
        return
    errors = np.c_[residuals.signature(loss), 0.5 * residuals.doubts(loss)] * added_kg_s
    rates_kg_s = loss.rates_on(residuals.ordinals) + added_kg_s * residuals.ramp(onset_s)[:, -1]
    ln_odds = _ln_prior(priors.EVENT_STEPS_EACH, days=5) + evidence.allowing(errors).constant
    grown = replace(loss, is_growing=True).with_rates(residuals.ordinals, rates_kg_s)
    yield Explanation(ln_odds, grown, loss)


def _of_a_new_loss(
    residuals: Residuals, evidence: Evidence, onset_s: float, is_gradual: bool
) -> Iterator[Explanation]:
    """Yield a leak that opens and, for a step, a leak of the baseline that is repaired."""
    day = next(day for day in residuals.recorded if day.end_s > onset_s)
    loss = Loss(0, onset_s, residuals.now_s, day.ordinal, np.ones(1), "pressure")
    if is_gradual:
        loss = replace(loss, is_gradual=True, is_growing=True).with_rates(
            residuals.ordinals, residuals.ramp(onset_s)[:, -1]
        )
        causes = [(1.0, _ln_prior(priors.DISTRICT_LEAK_BEGINS_TO_GROW, days=5))]
    else:
        causes = [(1.0, _ln_prior(priors.DISTRICT_LEAK_OPENS))]
        causes += [(-1.0, _ln_prior(priors.DISTRICT_OLD_LEAK_ENDS))]
    sizes = np.divide(*evidence.along(residuals.signatures.mean(axis=0)))
    for sign, ln_prior in causes:
        if (sign * sizes).max() > 0.7 * np.abs(sizes).max():
            unit = replace(loss, rates_kg_s=sign * loss.rates_kg_s)
            ln_likelihood, found = placed(residuals, evidence, unit, sign)
            yield Explanation(ln_prior + ln_likelihood, found)


def placed(
    residuals: Residuals, evidence: Evidence, loss: Loss, course_kg_s: float
) -> tuple[float, Loss]:
    """Return the marginal likelihood of a loss, and the loss at its best place and size.

    The evidence is for the loss's course in time, divided by `course_kg_s`.
    """
    sign, model = math.copysign(1.0, course_kg_s), residuals.model
    length_m = model.network.length_m[: residuals.signatures.shape[2]]
    start, end = sign * residuals.signatures
    weight = np.array([[1], [4], [1]]) / 6 * length_m / length_m.sum()  # Simpson's rule
    is_barred = np.zeros(len(length_m), bool)
    if loss.found_by != "pressure":  # the meters have shown its section
        is_barred |= model.pipe_sections != loss.section
    if loss.fit and loss.alarmed_s and loss.alarmed_s < residuals.now_s - _SETTLED_S:
        near = np.array(loss.fit.pipes)[loss.fit.least_misfit < _NEAR_MISFIT]
        is_barred |= ~np.isin(np.arange(len(length_m)), near)

    def best_place(
        allowed: Evidence, ln_prior: float = 0.0
    ) -> tuple[float, Evidence, Floats, float, Loss]:
        # [3, pipe]: at each pipe's start, middle and end.
        size, sd = np.swapaxes([allowed.along(at) for at in (start, (start + end) / 2, end)], 0, 1)
        ln_density = 0.5 * (size / sd) ** 2 + log_ndtr(size / sd)
        ln_density += np.log(math.sqrt(2 * math.pi) * sd / np.hypot(size, sd) / _LN_RATE_RANGE)
        ln_density[:, is_barred] = -1e9
        at, pipe = np.unravel_index(ln_density.argmax(), ln_density.shape)
        scale = max(size[at, pipe], sd[at, pipe]) / abs(course_kg_s)
        section, place = int(model.pipe_sections[pipe]), (int(pipe), float(at / 2))
        found = replace(loss, section=section, rates_kg_s=scale * loss.rates_kg_s, place=place)
        ln_likelihood = ln_prior + allowed.constant + float(logsumexp(ln_density, b=weight))
        return ln_likelihood, allowed, ln_density, scale, found

    # The errors of the signature depend on the place, so a first pass finds that without them.
    *_, scale, found = best_place(evidence)
    errors = scale * course_kg_s * residuals.signature_errors(found, loss.place is not None)
    tried = {
        size: best_place(evidence.allowing(size * errors), math.log(share))
        for size, share in _ERROR_SIZES
    }
    ln_likelihood = float(logsumexp([one[0] for one in tried.values()]))
    _, allowed, ln_density, scale, found = tried[1.0]
    error_size = max(tried, key=lambda size: tried[size][0])
    vector = scale * course_kg_s * residuals.signature(found)
    fit = _fit(residuals, evidence, allowed, -2 * (ln_density - ln_density.max()), vector)
    return ln_likelihood, replace(
        found, fit=replace(fit, change=fit.change / (scale * course_kg_s), error_size=error_size)
    )


def _fit(
    residuals: Residuals, evidence: Evidence, allowed: Evidence, misfit: Floats, vector: Floats
) -> Fit:
    """Return a parabola through the misfits [3, pipe] of each pipe that the loss may be on."""
    unexplained = 2 * (allowed.at(_estimate(allowed, residuals)) - allowed.at(vector))
    # If even the best place fits poorly, the errors are larger in proportion.
    misfit = misfit / (_WIDENING * max(unexplained / len(vector) / POOR_FIT, 1.0))
    pipes = np.flatnonzero(misfit.min(axis=0) < _KEPT_MISFIT)
    start, middle, end = misfit[:, pipes]
    # A curvature below this leaves the misfit as good as straight along the pipe.
    curvature = np.maximum(2 * (start + end - 2 * middle), 0.05)
    centre = 0.5 - (end - start) / (2 * curvature)
    change = np.where(residuals.whitener.is_used, _estimate(evidence, residuals), np.nan)
    return Fit(
        pipes=tuple(pipes.tolist()),
        centre=centre,
        sd=curvature**-0.5,
        misfit=middle - curvature * (0.5 - centre) ** 2,
        strength=math.sqrt(max(float(vector @ evidence.information @ vector), 0.0)),
        change=change[: residuals.pressure_channels].reshape(PERIODS, -1),
        is_poor=bool(unexplained > 3 * chi2.isf(_POOR_FIT_CHANCE, len(vector))),
    )
