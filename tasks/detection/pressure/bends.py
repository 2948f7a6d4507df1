"""Fit a trapped pressure as a smooth trend with a few sharp bends.

Temperature makes the trend: a spline whose curvature wanders. A leak that opens or closes, or a
top-up, changes the slope at once.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import BSpline
from scipy.ndimage import median_filter, uniform_filter1d

from leakflow.tasks.hydraulics.numerics import Floats

BEND_SD = 7.0
# How fast the curvature wanders, in Pa/h^2 in an hour: from a buried line to one in the sun.
ROUGHNESS = np.geomspace(300.0, 3e5, 7)
_KEPT_SD = 5.0
_MOST_BENDS = 40
_BEND_COST, _MOST_PRIOR_DEVIANCE = 36.0, 30.0
_BLOCKS_IN_PIECE = 5
_LEAST_NOISE_PA = 10.0
_HOUR_S = 3600.0
_NORMAL_SIZE_30 = 0.3853  # which 30% of standard normal values stay within
_MEAN_LENGTHS = (2, 4, 8)
_RINGING_LEFT = 0.5


@dataclass(frozen=True)
class Bends:
    """The fit of one stretch."""

    time_s: Floats  # of the bends, in order
    change_pa_s: Floats
    covariance: Floats
    trend_pa: Floats  # by block: the pressure had the slope never jumped
    least_pa_s: float  # the error of a further bend, in most of the stretch
    deviance: float


def stilled(time_s: Floats, pressure_pa: Floats, period_s: float) -> Floats:
    """Return the running mean over one period of the line's ringing, which cancels it."""
    half_s = np.minimum(0.5 * period_s, np.minimum(time_s - time_s[0], time_s[-1] - time_s)) + 1e-3
    step_s = np.diff(time_s).min()
    edges_s = np.r_[
        time_s[0] - step_s / 2, 0.5 * (time_s[1:] + time_s[:-1]), time_s[-1] + step_s / 2
    ]
    total = np.r_[0.0, np.cumsum((pressure_pa - pressure_pa[0]) * np.diff(edges_s))]
    within = np.interp(time_s + half_s, edges_s, total) - np.interp(time_s - half_s, edges_s, total)
    return np.asarray(pressure_pa[0] + within / (2 * half_s))


def block_noise_pa(time_s: Floats, read_pa: Floats, still_pa: Floats, rounding_pa: float) -> Floats:
    """Return each block's error, which grows where the line rings."""
    usual = max(_LEAST_NOISE_PA, 0.3 * rounding_pa, _white_noise_pa(read_pa, 1))
    for length in (n for n in _MEAN_LENGTHS if len(time_s) >= 12 * n):  # noise that lasts
        usual = max(usual, _white_noise_pa(still_pa, length))
    if still_pa is not read_pa:  # some is left, as the wave speed is not quite as drawn
        scatter = _RINGING_LEFT * np.sqrt(uniform_filter1d((read_pa - still_pa) ** 2, 9).clip(0))
        return np.asarray(np.maximum(scatter, usual))
    ahead = (time_s[1:-1] - time_s[:-2]) / (time_s[2:] - time_s[:-2])
    between = (1 - ahead) * read_pa[:-2] + ahead * read_pa[2:]
    scatter = np.pad(np.abs(read_pa[1:-1] - between), 1, "edge") * 1.4826 / np.sqrt(1.5)
    return np.asarray(np.maximum(median_filter(scatter, 7, mode="mirror") - usual, usual))


def _white_noise_pa(pressure_pa: Floats, length: int) -> float:
    """Return the white noise that would scatter means of this length as much, in calm time."""
    means = np.convolve(pressure_pa - pressure_pa[0], np.ones(length) / length, "valid")
    for _ in range(3):
        means = means[length:] - means[:-length]
    return float(np.quantile(np.abs(means), 0.3) / _NORMAL_SIZE_30 * np.sqrt(length / 20))


class Trend:
    """One stretch, with what a trend of some roughness can explain taken out."""

    def __init__(
        self, time_s: Floats, pressure_pa: Floats, noise_pa: Floats, roughness: float
    ) -> None:
        self._time_s, self._pressure_pa, self._noise_pa = time_s, pressure_pa, noise_pa
        hours, pieces = (time_s - time_s[0]) / _HOUR_S, max(len(time_s) // _BLOCKS_IN_PIECE, 1)
        step_h = hours[-1] * (1 + 1e-9) / pieces
        self._basis = BSpline.design_matrix(hours, step_h * np.arange(-3, pieces + 4), 3).toarray()
        penalty = np.diff(np.eye(pieces + 3), 3, axis=0) / (roughness * step_h**2.5)
        self._q, self._r = np.linalg.qr(np.vstack([self._basis / noise_pa[:, None], penalty]))
        self._complexity = 2 * np.log(np.abs(np.diag(self._r))).sum() + 2 * pieces * np.log(
            roughness
        )

    def _left(self, columns: Floats) -> Floats:
        padded = np.zeros((len(self._q), columns.shape[1]))
        padded[: len(columns)] = columns / self._noise_pa[:, None]
        return np.asarray(padded - self._q @ (self._q.T @ padded))

    def _hinges(self, at_s: Floats) -> Floats:
        return np.maximum(self._time_s[:, None] - at_s, 0.0)

    def with_bends(self, at_s: Floats) -> Bends:
        """Return the fit with bends at these times."""
        level_pa, middle_s = self._pressure_pa[0], np.quantile(self._time_s, [0.25, 0.5, 0.75])
        left = self._left(
            np.column_stack([self._pressure_pa - level_pa, self._hinges(np.r_[at_s, middle_s])])
        )
        signal, hinges, probes = left[:, 0], left[:, 1:-3], left[:, -3:]
        covariance = np.linalg.pinv(hinges.T @ hinges, hermitian=True)
        change = covariance @ (hinges.T @ signal)
        misfit = float(((signal - hinges @ change) ** 2).sum())
        scale = max(1.0, misfit / len(self._time_s))
        smooth = (self._pressure_pa - level_pa - self._hinges(at_s) @ change) / self._noise_pa
        coefficients = np.linalg.solve(self._r, self._q[: len(smooth)].T @ smooth)
        least = np.sqrt(scale / np.median((probes**2).sum(axis=0)))
        deviance = len(self._time_s) * np.log(scale) + misfit / scale + self._complexity
        trend_pa = level_pa + self._basis @ coefficients
        return Bends(at_s, change, scale * covariance, trend_pa, float(least), float(deviance))

    def find_bends(self) -> Floats:
        """Return the times of the bends that are needed, singly or as a ramp's two ends."""
        at_s = self._time_s[2:-1]
        signal = self._left(self._pressure_pa[:, None] - self._pressure_pa[0])[:, 0]
        if signal @ signal < BEND_SD**2:
            return at_s[:0]
        hinges = self._left(self._hinges(at_s))
        search = _Search(
            hinges.T @ hinges, hinges.T @ signal, float(signal @ signal), len(self._time_s)
        )
        return at_s[sorted(search.run())]


@dataclass
class _Search:
    """Adds, moves and drops bends, by the normal equations of all the candidates."""

    gram: Floats
    score: Floats
    total: float
    count: int

    def _given(self, chosen: list[int]) -> tuple[Floats, Floats, Floats, float]:
        """Return each candidate's part along the chosen, its score and norm, and the misfit."""
        values, vectors = np.linalg.eigh(self.gram[np.ix_(chosen, chosen)])
        root = vectors / np.sqrt(np.maximum(values, 1e-13 * values.max(initial=0.0)))
        along, explained = self.gram[:, chosen] @ root, self.score[chosen] @ root
        norm = np.diag(self.gram) - (along**2).sum(axis=1)
        norm = np.where(norm > 1e-9 * np.diag(self.gram), norm, np.inf)
        return along, self.score - along @ explained, norm, self.total - explained @ explained

    def _best_addition(self, chosen: list[int]) -> list[int]:
        along, score, norm, misfit = self._given(chosen)
        singly = score**2 / norm
        apart = norm[:, None] + norm - 2 * (self.gram - along @ along.T)
        np.fill_diagonal(apart, np.inf)
        paired = (score[:, None] - score) ** 2 / np.maximum(apart, 1e-12 * self.gram.max())
        is_pair = paired.max() > singly.max() + _KEPT_SD**2 / 2
        gain = paired.max() if is_pair else singly.max()
        # The scale may come from bends still to be found, so it only counts in dropping them.
        if gain < BEND_SD**2 * min(max(1.0, (misfit - gain) / self.count), 2.0):
            return []
        return (
            [*map(int, divmod(paired.argmax(), len(norm)))] if is_pair else [int(singly.argmax())]
        )

    def _refined(self, chosen: list[int]) -> list[int]:
        for _ in range(3):
            before = [*chosen]
            for bend in before:
                chosen.remove(bend)
                _, score, norm, misfit = self._given(chosen)
                gain = score**2 / norm
                scale = min(max(1.0, (misfit - gain.max()) / self.count), 2.0)
                chosen += [int(gain.argmax())] * int(gain.max() > _KEPT_SD**2 * scale)
            if sorted(chosen) == sorted(before):
                break
        return chosen

    def run(self) -> list[int]:
        chosen: list[int] = []
        for _ in range(_MOST_BENDS):
            if len(chosen) >= _MOST_BENDS or not (more := self._best_addition(chosen)):
                break
            before, chosen = sorted(chosen), self._refined([*chosen, *more])
            if sorted(chosen) == before:
                break
        return chosen


def fit_bends(
    time_s: Floats, pressure_pa: Floats, noise_pa: Floats, known_deviance: Floats
) -> tuple[Bends, Floats]:
    """Return the best fit, and its deviance at each `ROUGHNESS`, given those of earlier stretches.

    Bends stand only if they explain the readings better than any rougher trend does.
    """
    trends = [Trend(time_s, pressure_pa, noise_pa, roughness) for roughness in ROUGHNESS]
    prior = np.minimum(known_deviance - known_deviance.min(), _MOST_PRIOR_DEVIANCE)
    fits, scores = list[Bends](), list[float]()
    for trend, surprise in zip(trends[::-1], prior[::-1], strict=True):
        fits.append(fit := trend.with_bends(trend.find_bends()))
        scores.append(fit.deviance + _BEND_COST * len(fit.time_s) + surprise)
        if (
            len(scores) > 2
            and min(scores[-2:]) > min(scores) + _MOST_PRIOR_DEVIANCE
            and len(fit.time_s)
        ):
            break
    best = int(np.argmin(scores))
    fit = replace(fits[best], least_pa_s=fits[max(best - 1, 0)].least_pa_s)
    return fit, np.array([trend.with_bends(fit.time_s).deviance for trend in trends])
