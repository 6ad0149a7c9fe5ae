"""The operations that are spelt differently for dense and sparse matrices."""

import numpy as np
from scipy import sparse

from sqpbackend.arrays import Array, Matrix

EQUILIBRATIONS = 3  # rounds of scaling by `balancing`


def is_dense(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray)


def diagonal(values: Array, dense: bool) -> Matrix:
    if dense:
        return np.diag(values)
    is_stored = np.asarray(values) != 0
    starts = np.append(0, np.cumsum(is_stored)).astype(np.int32)
    rows = np.flatnonzero(is_stored).astype(np.int32)
    return sparse.csc_array((values[rows], rows, starts), (is_stored.size, is_stored.size))


def quickest_for_products(matrix: Matrix) -> Matrix:
    """Dense, if it is sparse in name only."""
    is_full = sparse.issparse(matrix) and matrix.nnz > 0.5 * matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if is_full else matrix


def stored_in_full(symmetric: Array) -> Matrix:
    """As a sparse matrix, without a search for its zeros."""
    places = np.arange(len(symmetric) + 1, dtype=np.int32)
    parts = symmetric.ravel("K"), np.tile(places[:-1], len(symmetric)), places * len(symmetric)
    return sparse.csc_array(parts, symmetric.shape)


def entries(matrix: Matrix) -> Array:
    """The stored values, as a view."""
    return matrix if is_dense(matrix) else matrix.data


def are_identical(first: Matrix, second: Matrix) -> bool:
    """Whether they store the same values in the same places."""
    if first is second:
        return True
    if not np.array_equal(entries(first), entries(second)):
        return False
    return is_dense(first) or (
        np.array_equal(first.indices, second.indices)
        and np.array_equal(first.indptr, second.indptr)
    )


def scaled(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    """diag(rows) @ matrix @ diag(columns)."""
    if is_dense(matrix):
        return matrix * rows[:, None] * columns
    result = sparse.csc_array(matrix, copy=True)
    result.data *= rows[result.indices] * np.repeat(columns, np.diff(result.indptr))
    return result


def row_sizes(matrix: Matrix) -> Array:
    """The largest magnitude in each row."""
    if is_dense(matrix):
        return np.abs(matrix).max(axis=1, initial=0.0)
    matrix, sizes = matrix.tocsc(), np.zeros(matrix.shape[0])
    np.maximum.at(sizes, matrix.indices, np.abs(matrix.data))
    return sizes


def is_dominant(matrix: Matrix) -> bool:
    """Whether the diagonal outweighs the rest of each row, so that no eigenvalue is negative."""
    return bool((2 * matrix.diagonal() >= abs(matrix) @ np.ones(matrix.shape[1])).all())


def balancing(sizes: Array) -> Array:
    """The factors for both rows and columns that bring entries of these sizes to 1."""
    return 1 / np.sqrt(np.where(sizes > 1e-40, sizes, 1.0))


def entry_columns(matrix: Matrix) -> np.ndarray:
    """The column of each value that a CSC matrix stores."""
    return np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))


def distinct_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` with its inverse, but far quicker on keys that come in sorted runs."""
    order = np.argsort(keys, kind="stable")
    keys, places = keys[order], np.empty_like(order)
    is_first = np.diff(keys, prepend=-1) > 0
    places[order] = np.cumsum(is_first) - 1
    return keys[is_first], places


def submatrix(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> Matrix:
    """The rows and columns with these indices."""
    if is_dense(matrix):
        return matrix.take(rows, axis=0).take(columns, axis=1)
    return matrix.tocsc()[:, columns][rows]


def finite_part(matrix: Matrix) -> Matrix:
    """The matrix, changed in place, without the likes of the curvature of x**1.5 at 0."""
    values = entries(matrix)
    values[~np.isfinite(values)] = 0.0
    return matrix
