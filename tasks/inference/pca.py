"""Principal components of normal operation, with Hotelling's T² and the Q statistic."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, fdtri

from leakflow.tasks.hydraulics.numerics import Floats

CONFIDENCE = 0.99
_SHUFFLES = 20
_CHANCE_QUANTILE = 0.95
_LEAST_Q = 1e-12


@dataclass(frozen=True)
class Pca:
    """The kept components, and the limits that normal rows pass 99 times in 100."""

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
    """Keep the components that beat those of shuffled data (Horn's parallel analysis)."""
    count, rng = len(rows), np.random.default_rng(seed)
    mean = rows.mean(axis=0)
    sd = np.maximum(rows.std(axis=0, ddof=1), 1e-9 * np.abs(rows).max(initial=1e-9))
    scaled = (rows - mean) / sd
    variances, vectors = np.linalg.eigh(scaled.T @ scaled / (count - 1))
    shuffled = (rng.permuted(scaled, axis=0) for _ in range(_SHUFFLES))
    by_chance = [np.linalg.eigvalsh(s.T @ s / (count - 1)) for s in shuffled]
    stands_out = (variances > np.quantile(by_chance, _CHANCE_QUANTILE, axis=0))[::-1]
    kept = int(np.clip(np.cumprod(stands_out).sum(), 1, most_components))
    loadings = vectors[:, ::-1][:, :kept].copy()
    q = ((scaled - scaled @ loadings @ loadings.T) ** 2).sum(axis=1)
    # Box's approximation: Q is a scaled chi-square with the same mean and variance.
    q_mean, q_variance = max(q.mean(), _LEAST_Q), max(q.var(), _LEAST_Q**2)
    q_limit = q_variance / (2 * q_mean) * chdtri(2 * q_mean**2 / q_variance, 1 - CONFIDENCE)
    t2_limit = (
        kept * (count**2 - 1) / (count * (count - kept)) * fdtri(kept, count - kept, CONFIDENCE)
    )
    kept_variances = np.maximum(variances[::-1][:kept], _LEAST_Q)
    return Pca(mean, sd, loadings, kept_variances, float(t2_limit), float(q_limit))
