"""The sparse factorisation A = L D L' of a network's symmetric matrix, for use inside kernels.

The nodes are renumbered by minimum degree, which keeps the factors nearly as sparse as the network.
A matrix is one array: its diagonal, and then the entries below the diagonal, column by column.

To eliminate the column k subtracts

    A(i, k) A(j, k) / A(k, k)

from each later entry A(i, j). Consecutive columns that have the same rows form a supernode. Their
terms are summed in dense loops first, so each later entry is visited once for the whole supernode.
In a grid of streets, most of the arithmetic lies in a few large supernodes.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, eye_array
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import splu

from leakflow.tasks.hydraulics.numerics import Floats, Ints, compiled

# Numba checks whether each signed index is negative, which is slow in the innermost loops.
Indices = NDArray[np.uint64]
_unsigned: Any = np.uint64


class Pattern(NamedTuple):
    """Where a matrix and its factors have entries."""

    rank: Ints  # by node: its row in the matrix
    first: Indices  # by column, and one more: the index of its first entry below the diagonal
    row: Indices  # by entry
    of_link: Ints  # by link: the index of the entry that joins its two nodes
    supernodes: Indices  # the first column of each, and then the number of columns
    updated: Indices  # the entries that the supernodes change, in the order of `factor`


@lru_cache(maxsize=256)  # a fit solves one layout again and again
def pattern_of(size: int, start: tuple[int, ...], end: tuple[int, ...]) -> Pattern:
    """Return the pattern of a network whose links join the nodes `start` and `end`."""
    links = coo_array((np.ones(len(start)), (start, end)), (size, size))
    matrix = (laplacian(links + links.T) + eye_array(size)).tocsc()
    options = {"SymmetricMode": True}
    rank = splu(matrix, "MMD_AT_PLUS_A", 0.0, options=options).perm_c.astype(np.int64)
    joined = np.sort(rank[np.array([start, end], np.int64)], axis=0)
    below = _rows_below(size, joined)
    counts = [len(rows) for rows in below]
    row = np.array([*range(size), *(row for rows in below for row in rows)], np.int64)
    sorted_keys = np.repeat(np.arange(size), counts) * size + row[size:]

    def entries(columns: Ints, rows: Ints) -> Ints:
        found = size + np.searchsorted(sorted_keys, columns * size + rows)
        return np.where(columns == rows, rows, found)

    supernodes = [k for k in range(size) if k == 0 or below[k - 1] != [k, *below[k]]]
    pairs = [np.array(below[k], np.int64)[_lower_triangle(counts[k])] for k in supernodes]
    return Pattern(
        rank,
        np.cumsum([size, *counts], dtype=np.uint64),
        row.astype(np.uint64),
        entries(*joined),
        np.array([*supernodes, size], np.uint64),
        entries(*np.hstack(pairs)).astype(np.uint64),
    )


def _rows_below(size: int, joined: Ints) -> list[list[int]]:
    """Return the sorted rows of each column of L, given the column and the row of each link."""
    below: list[set[int]] = [set() for _ in range(size)]
    for column, row in joined.T.tolist():
        below[column].add(row)
    for rows in below:  # to eliminate a node joins all its remaining neighbours
        if rows:
            below[min(rows)] |= rows - {min(rows)}
    return [sorted(rows) for rows in below]


@lru_cache(maxsize=32)  # most supernodes have only a few rows
def _lower_triangle(size: int) -> Ints:
    """Return the columns and the rows of a lower triangle, column by column."""
    return np.array(np.triu_indices(size), np.int64)


@compiled
def factor(matrix: Floats, pattern: Pattern) -> None:
    """Overwrite a matrix with its factors."""
    first, end, updated = pattern.first, pattern.first[1:], pattern.updated
    sums, done = np.zeros(len(first)), _unsigned(0)
    for number in range(len(pattern.supernodes) - 1):
        lowest, beyond = pattern.supernodes[number], pattern.supernodes[number + 1]
        height = end[lowest] - first[lowest]
        # Each row of the supernode names a later column, which takes its terms from the last
        # `count` entries of the columns up to `last`. The supernode's own columns come first.
        for passed in range(height):
            count, last = height - passed, min(lowest + passed, beyond - _unsigned(1))
            k = lowest
            while k + _unsigned(4) <= last:  # four columns at a time save loads and stores
                a, b, c, d = (
                    end[k] - count,
                    end[k + 1] - count,
                    end[k + 2] - count,
                    end[k + 3] - count,
                )
                of_a, of_b = matrix[a] / matrix[k], matrix[b] / matrix[k + 1]
                of_c, of_d = matrix[c] / matrix[k + 2], matrix[d] / matrix[k + 3]
                for i in range(count):
                    pair = of_a * matrix[a + i] + of_b * matrix[b + i]
                    sums[i] += pair + (of_c * matrix[c + i] + of_d * matrix[d + i])
                k += _unsigned(4)
            for column in range(k, last):
                a = end[column] - count
                of_a = matrix[a] / matrix[column]
                for i in range(count):
                    sums[i] += of_a * matrix[a + i]
            a = end[last] - count
            of_a = matrix[a] / matrix[last]
            for i in range(count):
                matrix[updated[done + i]] -= sums[i] + of_a * matrix[a + i]
                sums[i] = 0.0
            done += count
        for column in range(lowest, beyond):
            pivot = matrix[column]
            for entry in range(first[column], end[column]):
                matrix[entry] /= pivot


@compiled
def substitute(matrix: Floats, pattern: Pattern, vector: Floats) -> None:
    """Overwrite a right-hand side with the solution, given the factors."""
    first, row = pattern.first, pattern.row
    for column in range(len(vector)):
        value = vector[column]
        if value != 0.0:
            for entry in range(first[column], first[column + 1]):
                vector[row[entry]] -= matrix[entry] * value
    for column in range(len(vector) - 1, -1, -1):
        value = vector[column] / matrix[column]
        for entry in range(first[column], first[column + 1]):
            value -= matrix[entry] * vector[row[entry]]
        vector[column] = value
