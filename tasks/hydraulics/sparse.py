"""The sparse L D L' factorisation of a network's symmetric matrix, for use inside kernels.

The nodes are renumbered by minimum degree, which keeps the factors nearly as sparse as the network.
A matrix is one array: its diagonal, and then the entries below the diagonal, column by column.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, eye_array
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import splu

from leakflow.tasks.hydraulics.numerics import Floats, Ints, compiled


class Pattern(NamedTuple):
    """Where a matrix and its factors have entries."""

    rank: Ints  # by node: its row in the matrix
    first: Ints  # by column, and one more: the index of its first entry below the diagonal
    row: Ints  # by entry
    of_link: Ints  # by link: the index of the entry that joins its two nodes


@lru_cache(maxsize=256)  # a fit solves one layout again and again
def pattern_of(size: int, start: tuple[int, ...], end: tuple[int, ...]) -> Pattern:
    """Return the pattern of a network whose links join the nodes `start` and `end`."""
    links = coo_array((np.ones(len(start)), (start, end)), (size, size))
    matrix = (laplacian(links + links.T) + eye_array(size)).tocsc()
    options = {"SymmetricMode": True}
    rank = splu(matrix, "MMD_AT_PLUS_A", 0.0, options=options).perm_c.astype(np.int64)
    joined = np.sort(rank[np.array([start, end], np.int64)], axis=0).T.tolist()
    below: list[set[int]] = [set() for _ in range(size)]
    for column, row in joined:
        below[column].add(row)
    for rows in below:  # to eliminate a node joins all its remaining neighbours
        if rows:
            below[min(rows)] |= rows - {min(rows)}
    entries = [(column, column) for column in range(size)]
    entries += [(column, row) for column, rows in enumerate(below) for row in sorted(rows)]
    index = {entry: number for number, entry in enumerate(entries)}
    return Pattern(
        rank,
        np.cumsum([size, *map(len, below)], dtype=np.int64),
        np.array([row for _, row in entries], np.int64),
        np.array([index[column, row] for column, row in joined], np.int64),
    )


@compiled
def factor(matrix: Floats, pattern: Pattern) -> None:
    """Overwrite a matrix with its factors."""
    first, row = pattern.first, pattern.row
    for column in range(len(first) - 1):
        stop = first[column + 1]
        for entry in range(first[column], stop):
            multiplier = matrix[entry] / matrix[column]
            if multiplier != 0.0:
                matrix[row[entry]] -= multiplier * matrix[entry]
                target = first[row[entry]]
                for later in range(entry + 1, stop):
                    while row[target] != row[later]:
                        target += 1
                    matrix[target] -= multiplier * matrix[later]
            matrix[entry] = multiplier


@compiled
def substitute(matrix: Floats, pattern: Pattern, vector: Floats) -> None:
    """Overwrite a right-hand side with the solution, given the factors."""
    first, row = pattern.first, pattern.row
    for column in range(len(vector)):
        if vector[column] != 0.0:
            for entry in range(first[column], first[column + 1]):
                vector[row[entry]] -= matrix[entry] * vector[column]
    for column in range(len(vector) - 1, -1, -1):
        value = vector[column] / matrix[column]
        for entry in range(first[column], first[column + 1]):
            value -= matrix[entry] * vector[row[entry]]
        vector[column] = value
