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
_SPARSE_SHIFTS = (1e-10, 1e-8, 1e-6)  # without pivoting, the smallest can drown in rounding
_EQUILIBRATIONS = 3


class KktSystem:
    """The matrix [[H + diag(primal), J'], [J, -diag(dual)]], factorised as often as needed."""

    def __init__(self, hessian: Matrix, jacobian: Matrix) -> None:
        self.m, self.n = jacobian.shape
        # LAPACK is far quicker on a matrix that is sparse in name only.
        if (
            not is_dense(jacobian)
            and hessian.size + 2 * jacobian.size > 0.2 * (self.n + self.m) ** 2 > 1000
        ):
            hessian, jacobian = (m if is_dense(m) else m.toarray() for m in (hessian, jacobian))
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
        solution = factors.scale * _refined(factors, target)
        return solution[: self.n], solution[self.n :]


def _refined(factors: "_Dense | _Sparse", target: Array) -> Array:
    """Minimal-residual iterations on the true matrix, with the shifted factors as preconditioner.

    Plain refinement would crawl along the few directions in which the shift is not negligible.
    """
    solution = factors.solve(target)
    residual = target - factors.matrix @ solution
    size, goal = residual @ residual, 1e-29 * (target @ target)
    moves: list[tuple[Array, Array]] = []
    while size > goal and len(moves) < factors.refinements:
        move = factors.solve(residual)
        image = factors.matrix @ move
        for earlier_move, earlier_image in moves:
            overlap = earlier_image @ image
            move, image = move - overlap * earlier_move, image - overlap * earlier_image
        length = np.sqrt(image @ image)
        if not length * length > 1e-12 * size:
            break  # the system has no solution
        moves.append((move / length, image / length))
        better = solution + (image @ residual) / length**2 * move
        residual = target - factors.matrix @ better
        previous, size = size, residual @ residual
        if size < previous:
            solution = better
        rounding = 1e-31 * (solution @ solution)
        if not rounding < size < 0.9 * previous:
            break
    return solution


def _balancing(sizes: Array) -> Array:
    return 1 / np.sqrt(np.where(sizes > 1e-40, sizes, 1.0))


class _Dense:
    """Bunch-Kaufman factors from LAPACK."""

    refinements = 3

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

    refinements = 20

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
        self._level = 0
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
        constraints = np.count_nonzero(signs < 0)
        while True:
            upper.data = values.copy()
            upper.data[self._diagonal] += _SPARSE_SHIFTS[self._level] * signs
            negative = self._count_negative_pivots()
            # Fewer than one for each row is impossible in exact arithmetic.
            if negative >= constraints or self._level == len(_SPARSE_SHIFTS) - 1:
                return negative
            self._level += 1

    def _count_negative_pivots(self) -> int:
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
        except RuntimeError:
            return -1
        pivots = self._solver.factors()[1]
        usable = np.isfinite(pivots).all() and pivots.all()
        return int(np.count_nonzero(pivots < 0)) if usable else -1

    def solve(self, target: Array) -> Array:
        if self._solver is None:
            return np.full(target.size, np.nan)
        return self._solver.solve(target)
