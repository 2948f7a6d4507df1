"""Fit a trapped pressure as a smooth trend plus a few bends, which are sudden changes of slope.

Temperature moves a trapped pressure smoothly. A leak that opens or closes, or a top-up, changes the
slope at once. The model is

    p(t) = s(t) + sum over k of b_k * max(t - t_k, 0) + noise

The trend s is a cubic spline with a penalty on the third differences of its coefficients (the
P-spline of Eilers and Marx, 1996). The penalty treats the trend's curvature as a random walk, whose
size is called the roughness. The times t_k of the bends are found by stepwise selection. Fits are
compared by their deviance, which is -2 log(marginal likelihood), plus a cost for each bend.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy  # which loads the slow `scipy.interpolate` only when it is used

from leakflow.schemas.units import HOUR_S
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.conventions import OUTLIER_SD, POOR_FIT

# The values in this file are engineering judgement, unless a derivation is given.
# A bend is added if it is this many standard errors from zero. A year has 5e5 blocks of a minute,
# so normal noise would need about 5.5. The rest is a margin for heavier tails. A wave front must
# be as high: normal noise reaches this once in 1e12 readings, or in 1000 years at 20 Hz.
ALARM_SD = 7.0
# A bend that has been added is kept down to `OUTLIER_SD`. The gap between the two limits stops the
# search from adding and dropping one bend in turn. Each bend must save the deviance of their mean.
_BEND_COST = ((ALARM_SD + OUTLIER_SD) / 2) ** 2
# The roughnesses that are tried: the standard deviation of the change of curvature in one hour, in
# Pa/h^2. The range is meant to reach from a buried line to a line in the sun.
ROUGHNESS = np.geomspace(300.0, 3e5, 7)
# Earlier windows count against a roughness by this deviance at most, since the weather can change.
_MOST_PRIOR_DEVIANCE = 30.0
# These two limit the work. The penalty, not the number of knots, makes the spline smooth.
_MOST_BENDS, _BLOCKS_PER_KNOT = 40, 5


@dataclass(frozen=True)
class Bends:
    """The fit of one window."""

    time_s: Floats  # of the bends, in order
    change_pa_s: Floats  # of the slope, at each bend
    covariance: Floats  # of those changes
    trend_pa: Floats  # by block: the pressure without the bends
    further_sd_pa_s: float  # the standard error that one more bend would typically have
    deviance: float


def fit_bends(
    time_s: Floats, pressure_pa: Floats, noise_pa: Floats, earlier_deviance: Floats
) -> tuple[Bends, Floats]:
    """Return the best fit, and the deviance of its bends at each `ROUGHNESS`.

    `earlier_deviance` comes from earlier windows, and is the prior of the roughness. Bends are
    accepted only if they explain the readings better than a rougher trend does.
    """
    trends = [_Trend(time_s, pressure_pa, noise_pa, roughness) for roughness in ROUGHNESS]
    priors = np.minimum(earlier_deviance - earlier_deviance.min(), _MOST_PRIOR_DEVIANCE)
    fits, scores = list[Bends](), list[float]()
    for trend, prior in zip(trends[::-1], priors[::-1], strict=True):  # the roughest comes first
        fits.append(fit := trend.with_bends(trend.find_bends()))
        scores.append(fit.deviance + _BEND_COST * len(fit.time_s) + prior)
        is_getting_worse = min(scores[-2:]) > min(scores) + _MOST_PRIOR_DEVIANCE
        if is_getting_worse and len(fit.time_s):
            break  # a still smoother trend would only need more bends
    best = int(np.argmin(scores))
    # The sensitivity is that of the next rougher trend, which competes with a small bend.
    fit = replace(fits[best], further_sd_pa_s=fits[max(best - 1, 0)].further_sd_pa_s)
    return fit, np.array([trend.with_bends(fit.time_s).deviance for trend in trends])


class _Trend:
    """The penalised least-squares problem of one window at one roughness, factorised by QR."""

    def __init__(
        self, time_s: Floats, pressure_pa: Floats, noise_pa: Floats, roughness: float
    ) -> None:
        self._time_s, self._pressure_pa, self._noise_pa = time_s, pressure_pa, noise_pa
        hours, pieces = (time_s - time_s[0]) / HOUR_S, max(len(time_s) // _BLOCKS_PER_KNOT, 1)
        step_h = hours[-1] * (1 + 1e-9) / pieces
        knots_h = step_h * np.arange(-3, pieces + 4)
        self._basis = scipy.interpolate.BSpline.design_matrix(hours, knots_h, 3).toarray()
        penalty = np.diff(np.eye(pieces + 3), 3, axis=0) / (roughness * step_h**2.5)
        # The initial curvature has the prior of one hour at the greatest roughness. Without it, a
        # steep parabola with a few upward bends can imitate a series of draw-offs.
        curvature = np.diff(np.eye(pieces + 3), 2, axis=0)[:1] / (ROUGHNESS[-1] * step_h**2)
        penalty = np.vstack([penalty, curvature])
        self._q, self._r = np.linalg.qr(np.vstack([self._basis / noise_pa[:, None], penalty]))
        # The log-determinants in the marginal likelihood, which count against a rough trend.
        self._complexity = 2 * (np.log(np.abs(np.diag(self._r))).sum() + pieces * np.log(roughness))

    def _residuals(self, columns: Floats) -> Floats:
        """Return what the trend cannot explain of each column, in units of the noise."""
        padded = np.zeros((len(self._q), columns.shape[1]))
        padded[: len(columns)] = columns / self._noise_pa[:, None]
        return np.asarray(padded - self._q @ (self._q.T @ padded))

    def _hinges(self, at_s: Floats) -> Floats:
        """Return max(t - t_k, 0) as [block, bend]."""
        return np.maximum(self._time_s[:, None] - at_s, 0.0)

    def with_bends(self, at_s: Floats) -> Bends:
        """Return the fit with bends at these times."""
        level_pa, count = self._pressure_pa[0], len(self._time_s)
        # Trial bends at the three quartiles show how well a further bend could be measured.
        trials_s = np.quantile(self._time_s, [0.25, 0.5, 0.75])
        residuals = self._residuals(
            np.column_stack([self._pressure_pa - level_pa, self._hinges(np.r_[at_s, trials_s])])
        )
        signal, hinges, trials = residuals[:, 0], residuals[:, 1:-3], residuals[:, -3:]
        covariance = np.linalg.pinv(hinges.T @ hinges, hermitian=True)
        change = covariance @ (hinges.T @ signal)
        misfit = float(((signal - hinges @ change) ** 2).sum())
        scale = max(1.0, misfit / count)  # a poor fit raises the noise variance by this factor
        smooth = (self._pressure_pa - level_pa - self._hinges(at_s) @ change) / self._noise_pa
        coefficients = np.linalg.solve(self._r, self._q[:count].T @ smooth)
        return Bends(
            at_s,
            change,
            scale * covariance,
            trend_pa=level_pa + self._basis @ coefficients,
            further_sd_pa_s=float(np.sqrt(scale / np.median((trials**2).sum(axis=0)))),
            deviance=float(count * np.log(scale) + misfit / scale + self._complexity),
        )

    def find_bends(self) -> Floats:
        """Return the times of the bends that the readings need."""
        at_s = self._time_s[2:-1]
        signal = self._residuals(self._pressure_pa[:, None] - self._pressure_pa[0])[:, 0]
        if signal @ signal < ALARM_SD**2:
            return at_s[:0]
        hinges = self._residuals(self._hinges(at_s))
        search = _StepwiseSearch(
            hinges.T @ hinges, hinges.T @ signal, float(signal @ signal), len(self._time_s)
        )
        return at_s[sorted(search.run())]


@dataclass
class _StepwiseSearch:
    """Adds, moves and drops bends, using the normal equations of all the candidate bends."""

    gram: Floats  # H' H, where H holds the candidates' residuals
    score: Floats  # H' y, where y holds the pressure's residuals
    total: float  # y' y
    count: int  # of blocks

    def run(self) -> list[int]:
        """Return the numbers of the chosen candidates."""
        chosen: list[int] = []
        for _ in range(_MOST_BENDS):
            if len(chosen) >= _MOST_BENDS or not (more := self._best_addition(chosen)):
                break
            before, chosen = sorted(chosen), self._refined([*chosen, *more])
            if sorted(chosen) == before:
                break
        return chosen

    def _given(self, chosen: list[int]) -> tuple[Floats, Floats, Floats, float]:
        """Project the chosen bends out of the problem.

        Returns each candidate's components along the chosen bends, its remaining score and squared
        norm, and the remaining misfit.
        """
        values, vectors = np.linalg.eigh(self.gram[np.ix_(chosen, chosen)])
        root = vectors / np.sqrt(np.maximum(values, 1e-13 * values.max(initial=0.0)))
        along, explained = self.gram[:, chosen] @ root, self.score[chosen] @ root
        norm = np.diag(self.gram) - (along**2).sum(axis=1)
        norm = np.where(norm > 1e-9 * np.diag(self.gram), norm, np.inf)
        return along, self.score - along @ explained, norm, self.total - explained @ explained

    def _variance_scale(self, misfit: float) -> float:
        """Return the factor by which a poor fit raises the noise variance.

        The factor is limited, because the misfit may come from bends that are not yet found.
        """
        return min(max(1.0, misfit / self.count), POOR_FIT)

    def _best_addition(self, chosen: list[int]) -> list[int]:
        """Return the best new bend, or the best pair of opposite bends; none if it is too weak.

        A short draw-off is such a pair, and neither of its bends fits well without the other.
        """
        along, score, norm, misfit = self._given(chosen)
        single_gain = score**2 / norm
        pair_norm = norm[:, None] + norm - 2 * (self.gram - along @ along.T)
        np.fill_diagonal(pair_norm, np.inf)
        pair_gain = (score[:, None] - score) ** 2 / np.maximum(pair_norm, 1e-12 * self.gram.max())
        is_pair = pair_gain.max() > single_gain.max() + OUTLIER_SD**2 / 2
        gain = pair_gain.max() if is_pair else single_gain.max()
        if gain < ALARM_SD**2 * self._variance_scale(misfit - gain):
            return []
        if is_pair:
            return [*map(int, divmod(pair_gain.argmax(), len(norm)))]
        return [int(single_gain.argmax())]

    def _refined(self, chosen: list[int]) -> list[int]:
        """Move each bend to its best time, given the others. Drop those that are not needed."""
        for _ in range(3):
            before = [*chosen]
            for bend in before:
                chosen.remove(bend)
                _, score, norm, misfit = self._given(chosen)
                gain = score**2 / norm
                if gain.max() > OUTLIER_SD**2 * self._variance_scale(misfit - gain.max()):
                    chosen.append(int(gain.argmax()))
            if sorted(chosen) == sorted(before):
                break
        return chosen
