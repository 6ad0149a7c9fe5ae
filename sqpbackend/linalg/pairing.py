"""Two by two pivots, for a factorisation that takes its pivots from the diagonal as they come.

An equation has 0 on the diagonal of a KKT matrix. Taken as a pivot, the tiny shift that stands
there swamps the curvature of its variables, and the inertia comes out wrong. So each such row is
paired with a variable in which it has a large entry, and the two unknowns are rotated into each
other. Both then have a diagonal entry of that size, and the rotation leaves the inertia as it is.
"""

import math

import numpy as np
from scipy import sparse

from sqpbackend.arrays import Array
from sqpbackend.linalg.matrices import distinct_keys

_ANGLE = 0.6  # any will do that no ratio of round numbers gives


def heavy_matching(first: np.ndarray, second: np.ndarray, weights: Array, size: int) -> np.ndarray:
    """The indices of edges that share no node, taken greedily by weight."""
    order = np.argsort(-weights, kind="stable")
    first, second, rank = first[order], second[order], np.arange(order.size)
    # Most are the best edge of both their ends, and need no loop.
    best = np.full(size, order.size)
    np.minimum.at(best, first, rank)
    np.minimum.at(best, second, rank)
    is_chosen = (best[first] == rank) & (best[second] == rank)
    is_taken = np.zeros(size, dtype=bool)
    is_taken[first[is_chosen]] = is_taken[second[is_chosen]] = True
    left = np.flatnonzero(~(is_taken[first] | is_taken[second]))
    taken: set[int] = set()
    for edge, one, other in zip(
        left.tolist(), first[left].tolist(), second[left].tolist(), strict=True
    ):
        if one not in taken and other not in taken:
            taken.update((one, other))
            is_chosen[edge] = True
    return order[is_chosen]


class Rotation:
    """T K T for matrices K of one pattern, where T = T' = inverse(T) mixes each pair of unknowns.

    `rows` and `columns` are those of K's upper triangle, and `pairs` picks entries among them.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, pairs: np.ndarray, size: int) -> None:
        first, second = rows[pairs], columns[pairs]
        self._mates, self._own, self._other = np.arange(size), np.ones(size), np.zeros(size)
        self._mates[first], self._mates[second] = second, first
        self._own[first], self._own[second] = math.cos(_ANGLE), -math.cos(_ANGLE)
        self._other[first] = self._other[second] = math.sin(_ANGLE)
        # Each entry goes to four places. Those of a diagonal entry include two mirror images.
        keys, shares = np.empty((rows.size, 4), dtype=np.int64), np.empty((rows.size, 4))
        halves = np.where(rows == columns, 0.5, 1.0)
        for a, (i, of_i) in enumerate(self._images(rows)):
            for b, (j, of_j) in enumerate(self._images(columns)):
                keys[:, 2 * a + b] = np.maximum(i, j) * np.int64(size) + np.minimum(i, j)
                shares[:, 2 * a + b] = of_i * of_j * halves * (1 + (i == j))
        is_used = shares != 0
        keys, places = distinct_keys(keys[is_used])
        starts = np.append(0, np.cumsum(is_used.sum(axis=1)))
        self._map = sparse.csc_array((shares[is_used], places, starts), (keys.size, rows.size))
        starts = np.searchsorted(keys, np.arange(size + 1) * np.int64(size))
        self._upper = sparse.csc_array((np.zeros(keys.size), keys % size, starts), (size, size))

    def _images(self, nodes: np.ndarray) -> list[tuple[np.ndarray, Array]]:
        return [(nodes, self._own[nodes]), (self._mates[nodes], self._other[nodes])]

    def of_matrix(self, values: Array) -> sparse.csc_array:
        """The upper triangle, always with the same pattern. The next call overwrites it."""
        self._upper.data = self._map @ values
        return self._upper

    def of_vector(self, vector: Array) -> Array:
        return self._own * vector + self._other * vector[self._mates]
