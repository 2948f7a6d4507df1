"""Generalised least squares on some weeks of daily residuals, and the evidence for a change.

The residuals r(day, channel) have an unknown constant in each channel, white noise with the
covariance W, and a Gauss-Markov drift whose daily step has the covariance D. In time and across the
channels, their covariance is therefore

    I (x) W + K (x) D,        K(s, t) = T / 2 exp(-|s - t| / T).

The eigenvectors of K, and those that W and D share, make this matrix diagonal. Known events enter
as further columns with normal priors, and are integrated out. For a change with a given course in
time and an unknown vector v across the channels, the log-likelihood ratio is then

    score' v - v' information v / 2,

and each explanation is one prior for v. This is Willsky and Jones's (1976) generalised likelihood
ratio, for a window of days instead of a filter.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, eigh, helmert, solve_triangular

from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.model.missing_values import known_mean

# The memory of the drift. It was chosen on simulated street grids.
_DRIFT_DAYS = 10.0
# A prior of this many standard deviations of the noise leaves an unknown as good as free.
FREE_SD = 300.0
# A column is left out if it could change the residuals by less than this chi-square.
_LEAST_ENERGY = 0.2


class Evidence(NamedTuple):
    """The log-likelihood ratio of a change, as a quadratic in its vector across the channels."""

    score: Floats
    information: Floats
    constant: float = 0.0

    def allowing(self, errors: Floats) -> "Evidence":
        """Return the evidence if the change also holds `errors` [channel, k] times unit normals."""
        mixed = errors.T @ self.information
        root = cholesky(np.eye(len(mixed)) + mixed @ errors, lower=True, check_finite=False)
        both = solve_triangular(root, np.c_[errors.T @ self.score, mixed], lower=True)
        score, mixed = both[:, 0], both[:, 1:]
        gain = 0.5 * score @ score - np.log(np.diag(root)).sum()
        return Evidence(
            self.score - score @ mixed, self.information - mixed.T @ mixed, self.constant + gain
        )

    def along(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Return the best multiple of each vector [channel, k], and its standard deviation."""
        information = (vectors * (self.information @ vectors)).sum(axis=0).clip(1e-12)
        return self.score @ vectors / information, information**-0.5

    def sizes_sd(self, vectors: Floats) -> Floats:
        """Return the best multiple of each vector [channel, k], in its standard deviations."""
        size, sd = self.along(vectors)
        return size / sd

    def best(self, sd: Floats) -> Floats:
        """Return the change that fits best, whatever its cause. `sd` gives the channels' scales."""
        ridge = 1e-6 * np.eye(len(sd))  # for the channels that have no readings
        scaled = self.information * np.outer(sd, sd) + ridge
        return np.asarray(sd * np.linalg.solve(scaled, sd * self.score))

    def at(self, vector: Floats) -> float:
        """Return the log-likelihood ratio of one given change."""
        return float(self.constant + self.score @ vector - 0.5 * vector @ self.information @ vector)


class Whitener:
    """Turns values [day, channel] into independent unit normals.

    A course is the size of a change over time, as [day, group]. The channels of one group, such as
    all the loggers at night, share it. Unknown residuals are NaN.
    """

    def __init__(
        self, day: Floats, residual: Floats, white: Floats, drift: Floats, group: Ints
    ) -> None:
        self.group, self.sd = group, np.sqrt(np.diag(white))
        self.is_used = np.isfinite(residual).sum(axis=0) > 1
        used = np.ix_(self.is_used, self.is_used)
        drifts, vectors = eigh(drift[used], white[used], check_finite=False)
        self.across = np.zeros((len(white), len(drifts)))
        self.across[self.is_used] = vectors
        contrasts = helmert(len(day))  # differences between days, which remove the constants
        kernel = _DRIFT_DAYS / 2 * np.exp(-np.abs(day - day[:, None]) / _DRIFT_DAYS)
        self.drift_variances, modes = eigh(contrasts @ kernel @ contrasts.T)
        self.in_time = modes.T @ contrasts
        self.weight = (1 + np.outer(self.drift_variances, drifts.clip(0))) ** -0.5
        self._is_missing = np.isnan(residual) & self.is_used

    def values(self, residual: Floats) -> Floats:
        """Return whitened residuals. Use them with `missing`, which frees the unknown ones."""
        centred = np.where(np.isfinite(residual), residual - known_mean(residual), 0.0)
        return np.asarray((self.in_time @ centred @ self.across) * self.weight).ravel()

    def missing(self) -> Floats:
        """Return a free column for each unknown residual."""
        day, channel = np.nonzero(self._is_missing)
        across = (self.across[channel].T * FREE_SD * self.sd[channel])[None]
        return self._flat(self.in_time[:, None, day] * across)

    def columns(self, course: Floats, vectors: Floats) -> Floats:
        """Return a column for one course times each of the vectors [channel, k]."""
        parts = [
            self.across[self.group == one].T @ vectors[self.group == one]
            for one in range(course.shape[1])
        ]
        return self._flat(np.tensordot(self.in_time @ course, parts, 1))

    def courses(self, courses: Floats, vector: Floats) -> Floats:
        """Return a column for each of the courses [k, day, group] times one vector."""
        by_group = (self.group == np.arange(courses.shape[2])[:, None]) * vector
        return self._flat(np.moveaxis(self.in_time @ courses @ (by_group @ self.across), 0, 2))

    def uncertain(self, course: Floats, errors: Floats) -> Floats:
        """Return the columns that matter, for one course times the `errors` [channel, k]."""
        energy = len(course) * float(np.var(course, axis=0).max())
        scaled = self.across.T @ errors
        values, vectors = eigh(scaled.T @ scaled, check_finite=False)
        return self.columns(course, errors @ vectors[:, values * energy > _LEAST_ENERGY])

    def _flat(self, columns: Floats) -> Floats:
        return np.asarray(columns * self.weight[:, :, None]).reshape(
            self.weight.size, columns.shape[2]
        )


@dataclass(frozen=True)
class Window:
    """The residuals with the known events fitted."""

    whitener: Whitener
    columns: Floats
    root: Floats  # the Cholesky factor of the normal equations
    coefficients: Floats
    rest: Floats  # the whitened residuals that are left

    @classmethod
    def fitted(cls, whitener: Whitener, values: Floats, parts: Sequence[Floats]) -> "Window":
        """Fit whitened values with columns whose coefficients have unit normal priors."""
        columns = np.hstack([*parts, whitener.missing(), np.zeros((len(values), 1))])
        root = cholesky(
            np.eye(columns.shape[1]) + columns.T @ columns, lower=True, check_finite=False
        )
        half = solve_triangular(root, values @ columns, lower=True, check_finite=False)
        coefficients = solve_triangular(root.T, half, check_finite=False)
        return cls(whitener, columns, root, coefficients, values - columns @ coefficients)

    def evidence(self, course: Floats) -> Evidence:
        """Return the evidence for a change with one course [day, group]."""
        change = self.whitener.columns(course, np.eye(len(self.whitener.sd)))
        known = self._known(self.columns.T @ change)
        return Evidence(self.rest @ change, change.T @ change - known.T @ known)

    def rough_evidence(self, courses: Floats) -> list[Evidence]:
        """Return the evidence for many courses [k, day] that all the groups share."""
        whitener, across = self.whitener, self.whitener.across
        weights = (courses @ whitener.in_time.T)[:, :, None] * whitener.weight
        scores = (weights * self.rest.reshape(whitener.weight.shape)).sum(axis=1)
        by_channel = self.columns.reshape(*whitener.weight.shape, -1).swapaxes(0, 1)
        mixed = weights.transpose(2, 0, 1) @ by_channel  # [channel, k, column]
        known = self._known(mixed.reshape(-1, mixed.shape[2]).T).T.reshape(mixed.shape)
        return [
            Evidence(across @ score, across @ (np.diag(whole) - own @ own.T) @ across.T)
            for score, whole, own in zip(
                scores, (weights**2).sum(axis=1), known.swapaxes(0, 1), strict=True
            )
        ]

    def chi_squares(self, courses: Floats, vector: Floats) -> Floats:
        """Return what each course [k, day, group] gains, at its best multiple of one vector."""
        change = self.whitener.courses(courses, vector)
        known = self._known(self.columns.T @ change)
        information = (change**2).sum(axis=0) - (known**2).sum(axis=0)
        return np.asarray((self.rest @ change) ** 2 / information.clip(1e-9))

    def noise_ratio(self, covariance: Floats, is_drift: bool) -> float:
        """Return the factor by which one component of the noise should change (MacKay's update)."""
        whitener = self.whitener
        in_time = whitener.drift_variances if is_drift else np.ones(len(whitener.drift_variances))
        own = whitener.across.T @ covariance @ whitener.across
        scaled = self.rest.reshape(whitener.weight.shape) * whitener.weight
        expected = float(in_time @ whitener.weight**2 @ np.diag(own))
        return (
            float(in_time @ ((scaled @ own) * scaled).sum(axis=1)) / expected if expected else 1.0
        )

    def _known(self, products: Floats) -> Floats:
        """Return the part of a change that the known events could explain, from its products."""
        return np.asarray(solve_triangular(self.root, products, lower=True, check_finite=False))
