import numpy as np
import pytest
from scipy.linalg import block_diag

from leakflow.tasks.estimation.whitening import Memory, whiten


@pytest.mark.parametrize("seed", range(5))
def test_equals_dense_generalised_least_squares(seed):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.exponential(1, 30))
    columns, loading, root = (rng.normal(size=(30, 2, k)) for k in (4, 3, 3))
    white = root @ root.transpose(0, 2, 1)
    apart, since = np.abs(times[:, None] - times), times - times[0]
    kernels = [
        np.exp(-apart / 3),
        np.ones((30, 30)),
        np.exp(-apart / 50) - np.exp(-(since[:, None] + since) / 50),
    ]
    covariance = block_diag(*white)
    for state, kernel in enumerate(kernels):
        covariance += np.outer(*[loading[:, :, state].ravel()] * 2) * np.kron(
            kernel, np.ones((2, 2))
        )
    whitened, log_determinant = whiten(
        columns, white, loading, [Memory(3), Memory(), Memory(50, 0)], times
    )
    expected = np.linalg.solve(np.linalg.cholesky(covariance), columns.reshape(60, 4))
    assert whitened.reshape(60, 4) == pytest.approx(expected)
    assert log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1])
