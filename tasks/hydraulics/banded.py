"""A network's symmetric matrix, with its nodes renumbered into a narrow band."""

from functools import lru_cache

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from leakflow.tasks.hydraulics.numerics import Floats, Ints, compiled


@lru_cache(maxsize=256)  # a fit solves one layout again and again
def band_order(size: int, start: tuple[int, ...], end: tuple[int, ...]) -> Ints:
    """Return each node's rank."""
    links = coo_array((np.ones(len(start)), (start, end)), (size, size))
    return np.argsort(reverse_cuthill_mckee(links.tocsr())).astype(np.int64)


@compiled
def factor(band: Floats) -> None:
    """Overwrite a symmetric matrix, stored as band[i, k] = A[i + k, i], with its L D L'."""
    size, width = band.shape
    for i in range(size):
        reach = min(width, size - i)
        for k in range(1, reach):
            multiplier = band[i, k] / band[i, 0]
            if multiplier != 0.0:
                for j in range(k, reach):
                    band[i + k, j - k] -= multiplier * band[i, j]
            band[i, k] = multiplier


@compiled
def substitute(band: Floats, vector: Floats) -> None:
    """Overwrite a right-hand side with the solution, given the factors."""
    size, width = band.shape
    for i in range(size):
        for k in range(1, min(width, size - i)):
            vector[i + k] -= band[i, k] * vector[i]
    for i in range(size - 1, -1, -1):
        vector[i] /= band[i, 0]
        for k in range(1, min(width, size - i)):
            vector[i] -= band[i, k] * vector[i + k]
