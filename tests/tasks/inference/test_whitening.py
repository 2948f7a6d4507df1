import numpy as np
import pytest
from scipy.linalg import block_diag

from leakflow.tasks.inference.whitening import whiten, whiten_on
from leakflow.tasks.model.error_states import Memory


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


@pytest.mark.parametrize("seed", range(3))
def test_a_filter_that_is_carried_on_gives_what_one_pass_does(seed):
    rng = np.random.default_rng(seed)
    columns, loading = rng.normal(size=(40, 2, 3)), rng.normal(size=(40, 2, 2))
    columns[:25, :, 2] = 0.0
    white, time_s = np.tile(np.eye(2), (40, 1, 1)), np.cumsum(rng.uniform(1, 9, 40))
    memory = [Memory(30.0), Memory()]
    whole, _ = whiten(columns, white, loading, memory, time_s)
    early = columns[:20, :, :2].copy(), white[:20], loading[:20], memory, time_s[:20]
    late = columns[20:].copy(), white[20:], loading[20:], memory, time_s[20:]
    assert whiten_on(whiten_on(None, *early)[2], *late)[0] == pytest.approx(whole[20:])
