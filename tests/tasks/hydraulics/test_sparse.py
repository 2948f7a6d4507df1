"""The sparse factorisation against SciPy's, on random graphs."""

import numpy as np
import pytest
from scipy.sparse import coo_array, diags_array
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import spsolve

from leakflow.tasks.hydraulics.sparse import factor, pattern_of, substitute


@pytest.mark.parametrize("seed", range(20))
def test_a_solution_is_scipys(seed):
    """The graphs have parallel links, links without conductance, and unconnected nodes."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 150))
    start = rng.integers(size, size=rng.integers(1, 3 * size))
    end = (start + rng.integers(1, size, len(start))) % size
    conductance = 10 ** rng.uniform(-2, 2, len(start)) * (rng.random(len(start)) > 0.1)
    links = coo_array((conductance, (start, end)), (size, size))
    expected = (laplacian(links + links.T) + diags_array(rng.uniform(0.01, 1, size))).tocsc()
    right = rng.standard_normal(size) * (rng.random(size) > 0.5)

    pattern = pattern_of(size, (*start.tolist(),), (*end.tolist(),))
    matrix, vector = np.zeros(len(pattern.row)), np.zeros(size)
    matrix[pattern.rank], vector[pattern.rank] = expected.diagonal(), right
    np.subtract.at(matrix, pattern.of_link, conductance)
    factor(matrix, pattern)
    substitute(matrix, pattern, vector)
    assert vector[pattern.rank] == pytest.approx(spsolve(expected, right), rel=1e-8, abs=1e-10)


def test_the_factors_of_a_tree_have_no_further_entries():
    parents = np.random.default_rng(0).integers(np.arange(1, 500))
    assert len(pattern_of(500, (*parents.tolist(),), (*range(1, 500),)).row) == 500 + 499
