"""Principal components of normal operation, with Hotelling's T² and the Q statistic.

For a standardised row x, loadings P and component variances v (the flow-only paper, eq. 18):

    t = P'x,  T² = sum(t² / v),  Q = |x - P t|²

The paper gives no limits, so the standard ones are used. With k components from n rows, the limit
of T² is k (n² - 1) / (n (n - k)) times a quantile of F(k, n - k). The limit of Q is Box's scaled
chi-square approximation. Horn's parallel analysis chooses k.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, fdtri

from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.conventions import CONFIDENCE, LEAST_VARIANCE_SHARE

# The conventional level of control limits. The statistics are published, but raise no alarm.
CONTROL_LEVEL = 0.99


@dataclass(frozen=True)
class Pca:
    """The kept components, and the limits that 99% of normal rows stay below."""

    mean: Floats
    sd: Floats
    loadings: Floats  # [variable, component]
    variances: Floats
    t2_limit: float
    q_limit: float

    def statistics(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return each row's T² and Q (the flow-only paper's eq. 18)."""
        scaled = (rows - self.mean) / self.sd
        scores = scaled @ self.loadings
        left = scaled - scores @ self.loadings.T
        return (scores**2 / self.variances).sum(axis=1), (left**2).sum(axis=1)


def fit_pca(rows: Floats, most_components: int, seed: int) -> Pca:
    """Fit the components, and keep those with more variance than in shuffled data."""
    count, rng = len(rows), np.random.default_rng(seed)
    mean = rows.mean(axis=0)
    sd = np.maximum(rows.std(axis=0, ddof=1), 1e-9 * np.abs(rows).max(initial=1e-9))
    scaled = (rows - mean) / sd
    variances, vectors = np.linalg.eigh(scaled.T @ scaled / (count - 1))
    # A quantile p shows only in 1 / (1 - p) shuffles or more.
    shuffled = (rng.permuted(scaled, axis=0) for _ in range(round(1 / (1 - CONFIDENCE))))
    by_chance = [np.linalg.eigvalsh(s.T @ s / (count - 1)) for s in shuffled]
    stands_out = (variances > np.quantile(by_chance, CONFIDENCE, axis=0))[::-1]
    kept = int(np.clip(np.cumprod(stands_out).sum(), 1, most_components))
    loadings = vectors[:, ::-1][:, :kept].copy()
    q = ((scaled - scaled @ loadings @ loadings.T) ** 2).sum(axis=1)
    # Box's approximation: Q is a scaled chi-square with the same mean and variance.
    q_mean, q_variance = max(q.mean(), LEAST_VARIANCE_SHARE), max(q.var(), LEAST_VARIANCE_SHARE**2)
    q_limit = q_variance / (2 * q_mean) * chdtri(2 * q_mean**2 / q_variance, 1 - CONTROL_LEVEL)
    t2_limit = (
        kept * (count**2 - 1) / (count * (count - kept)) * fdtri(kept, count - kept, CONTROL_LEVEL)
    )
    kept_variances = np.maximum(variances[::-1][:kept], LEAST_VARIANCE_SHARE)
    return Pca(mean, sd, loadings, kept_variances, float(t2_limit), float(q_limit))
