"""Factorising and solving the saddle-point systems that every SQP step comes down to."""

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import lapack

from sqpbackend.arrays import Array, Matrix, largest
from sqpbackend.linalg.matrices import entries, is_dense, row_sizes

# Added to the equilibrated diagonal so that redundant rows and flat directions factorise.
# Refinement against the true matrix takes it out again wherever a solution exists.
_DENSE_SHIFT = 1e-13
_SPARSE_SHIFT = 1e-10
_EQUILIBRATIONS = 3
_REFINEMENTS = 8


class KktSystem:
    """The matrix [[H + diag(primal), J'], [J, -diag(dual)]], factorised as often as needed."""

    def __init__(self, hessian: Matrix, jacobian: Matrix) -> None:
        self.m, self.n = jacobian.shape
        self._factors = (_Dense if is_dense(jacobian) else _Sparse)(hessian, jacobian)
        # Equilibration cannot tell that the whole objective is small, so start from its size.
        columns = np.full(self.n, _balancing(np.array([largest(entries(hessian))]))[0])
        rows = _balancing(row_sizes(jacobian) * columns[:1].sum()) ** 2
        self._first_scale = np.concatenate((columns, rows))
        self._signs = np.concatenate((np.ones(self.n), -np.ones(self.m)))

    def factorize(self, primal: Array | float = 0.0, dual: Array | float = 0.0) -> bool:
        """Factorise, and say whether the top left block is convex along the constraints."""
        if not self._signs.size:
            return True
        added = self._signs.copy()
        added[: self.n] *= primal
        added[self.n :] *= dual
        return self._factors.factorize(added, self._signs, self._first_scale.copy()) == self.m

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        if not self._signs.size:
            return top, bottom
        factors = self._factors
        target = factors.scale * np.concatenate((top, bottom))
        solution = factors.solve(target)
        residual = target - factors.matrix @ solution
        size, goal = largest(residual), 1e-15 * largest(target)
        for _ in range(_REFINEMENTS):
            if not size > goal:
                break
            better = solution + factors.solve(residual)
            residual = target - factors.matrix @ better
            previous, size = size, largest(residual)
            if size < previous:
                solution = better
            if not size < 0.5 * previous:
                break
        solution = factors.scale * solution
        return solution[: self.n], solution[self.n :]


def _balancing(sizes: Array) -> Array:
    return 1 / np.sqrt(np.where(sizes > 1e-40, sizes, 1.0))


class _Dense:
    """Bunch-Kaufman factors from LAPACK."""

    def __init__(self, hessian: Matrix, jacobian: Array) -> None:
        m, n = jacobian.shape
        self._base = np.zeros((n + m, n + m))
        self._base[:n, :n], self._base[n:, :n], self._base[:n, n:] = hessian, jacobian, jacobian.T

    def factorize(self, added: Array, signs: Array, scale: Array) -> int:
        """Returns the number of negative eigenvalues, or -1 on failure."""
        size = len(added)
        matrix = self._base.copy()
        matrix.flat[:: size + 1] += added
        magnitudes = np.abs(matrix)
        for _ in range(_EQUILIBRATIONS):
            scale *= _balancing((magnitudes * scale).max(axis=1) * scale)
        self.scale, self.matrix = scale, matrix * scale * scale[:, None]
        shifted = self.matrix.copy()
        shifted.flat[:: size + 1] += _DENSE_SHIFT * signs
        self._ldl, self._pivots, info = lapack.dsytrf(shifted.T, lwork=32 * size, overwrite_a=True)
        if info or not np.isfinite(self._ldl.diagonal()).all():
            return -1
        single = self._pivots > 0  # each 2 by 2 block has one eigenvalue of each sign
        negative = np.count_nonzero(self._ldl.diagonal()[single] < 0)
        return int(negative + (size - np.count_nonzero(single)) // 2)

    def solve(self, target: Array) -> Array:
        return lapack.dsytrs(self._ldl, self._pivots, target)[0]


class _Sparse:
    """QDLDL factors. The ordering and the pattern are kept between factorisations."""

    def __init__(self, hessian: Matrix, jacobian: Matrix) -> None:
        (m, n), half, side = jacobian.shape, sparse.triu(hessian, format="coo"), jacobian.tocoo()
        every = np.arange(n + m)
        rows = np.concatenate((half.row, side.col, every))
        columns = np.concatenate((half.col, n + side.row, every))
        values = np.concatenate((half.data, side.data, np.zeros(n + m)))
        self._upper = sparse.csc_array((values, (rows, columns)), shape=(n + m, n + m))
        self._upper.sum_duplicates()
        self._base = self._upper.data.copy()
        self._diagonal = self._upper.indptr[1:] - 1
        self._columns = np.repeat(every, np.diff(self._upper.indptr))
        self._solver: qdldl.Solver | None = None

    def factorize(self, added: Array, signs: Array, scale: Array) -> int:
        upper, values = self._upper, self._base.copy()
        values[self._diagonal] += added
        values *= scale[upper.indices] * scale[self._columns]
        self.scale = scale
        for _ in range(_EQUILIBRATIONS):
            magnitudes = np.abs(values)
            sizes = np.maximum.reduceat(magnitudes, upper.indptr[:-1])
            np.maximum.at(sizes, upper.indices, magnitudes)
            factor = _balancing(sizes)
            values *= factor[upper.indices] * factor[self._columns]
            self.scale *= factor
        upper.data = values.copy()
        upper.data[self._diagonal] *= 0.5
        self.matrix = upper + upper.T
        values[self._diagonal] += _SPARSE_SHIFT * signs
        upper.data = values
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(upper, upper=True)
            else:
                self._solver.update(upper, upper=True)
        except RuntimeError:
            return -1
        pivots = self._solver.factors()[1]
        usable = np.isfinite(pivots).all() and pivots.all()
        return int(np.count_nonzero(pivots < 0)) if usable else -1

    def solve(self, target: Array) -> Array:
        if self._solver is None:
            return np.full(target.size, np.nan)
        return self._solver.solve(target)
