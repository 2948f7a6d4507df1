import numpy as np
import pytest
from sklearn.decomposition import PCA

from leakflow.tasks.inference.pca import fit_pca


def rows_of(factors, count):
    rng = np.random.default_rng(factors)
    return rng.normal(size=(count, factors)) @ rng.normal(size=(factors, 20)) + 0.3 * rng.normal(
        size=(count, 20)
    )


@pytest.mark.parametrize("factors", [1, 2, 3])
def test_parallel_analysis_counts_the_factors_and_the_limits_hold_one_in_a_hundred(factors):
    rows = rows_of(factors, 22_000)
    pca = fit_pca(rows[:2000], 10, seed=0)
    t2, q = pca.statistics(rows[2000:])
    assert len(pca.variances) == factors
    assert [np.mean(t2 > pca.t2_limit), np.mean(q > pca.q_limit)] == pytest.approx(
        [0.01] * 2, abs=0.007
    )


def test_statistics_match_scikit_learn():
    rows = rows_of(2, 300)
    scaled = (rows - rows.mean(axis=0)) / rows.std(axis=0, ddof=1)
    peer = PCA(2, whiten=True).fit(scaled)
    scores = peer.transform(scaled)
    t2, q = fit_pca(rows, 2, seed=0).statistics(rows)
    assert t2 == pytest.approx((scores**2).sum(axis=1))
    assert q == pytest.approx(((scaled - peer.inverse_transform(scores)) ** 2).sum(axis=1))
