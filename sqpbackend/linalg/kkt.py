"""Factorising and solving the saddle-point systems that every SQP step comes down to."""

import math

import numpy as np
from scipy.linalg import lapack

from sqpbackend.arrays import Array, Matrix, largest, norm
from sqpbackend.linalg.matrices import EQUILIBRATIONS, balancing, entries, is_dense, row_sizes
from sqpbackend.linalg.sparse_factors import SparseFactors

# Added to the equilibrated diagonal so that redundant rows and flat directions factorise.
# Refinement against the true matrix takes it out again wherever a solution exists.
_DENSE_SHIFT = 1e-13
_ROUNDING = 3e-15
_FEW_REFINEMENTS = 3


class KktSystem:
    """The matrix [[H + diag(primal), J'], [J, -diag(dual)]], factorised as often as needed."""

    def __init__(self, hessian: Matrix, jacobian: Matrix) -> None:
        self.m, self.n = jacobian.shape
        self._signs = np.concatenate((np.ones(self.n), -np.ones(self.m)))
        self._sparse = SparseFactors()
        self.error = 0.0  # the relative residual of the last solve
        self.renew(hessian, jacobian)

    def renew(self, hessian: Matrix, jacobian: Matrix) -> None:
        """Take other matrices of these shapes. A sparse ordering is kept while it covers them."""
        # LAPACK is far quicker on a matrix that is sparse in name only.
        if (
            not is_dense(jacobian)
            and hessian.size + 2 * jacobian.size > 0.2 * (self.n + self.m) ** 2 > 1000
        ):
            hessian, jacobian = (m if is_dense(m) else m.toarray() for m in (hessian, jacobian))
        self._factors: _Dense | SparseFactors = self._sparse
        self._convex_with: Array | None = None  # the diagonal that was added to convex factors
        if is_dense(jacobian):
            self._factors = _Dense(hessian, jacobian)
        else:
            self._sparse.fill(hessian, jacobian)
        # Equilibration cannot tell that the whole objective is small, so start from its size.
        columns = np.full(self.n, balancing(np.array([largest(entries(hessian))]))[0])
        rows = balancing(row_sizes(jacobian) * columns[:1].sum()) ** 2
        self._first_scale = np.concatenate((columns, rows))

    def factorize(self, primal: Array | float = 0.0, dual: Array | float = 0.0) -> bool:
        """Factorise, and say whether the top left block is convex along the constraints."""
        if not self._signs.size:
            return True
        added = self._signs.copy()
        added[: self.n] *= primal
        added[self.n :] *= dual
        self._diagonals, self._convex_with = (primal, dual), None
        if self._factors.factorize(added, self._signs, self._first_scale.copy()) != self.m:
            return False
        self._convex_with = added
        return True

    def stiffen(self, primal: Array) -> bool:
        """As `factorize`, but sparse factors that were convex with a little less are kept."""
        if self._factors is self._sparse and self._convex_with is not None:
            extra = np.append(primal, np.zeros(self.m)) - self._convex_with
            if not extra[self.n :].any() and self._sparse.stiffen(extra):
                self._diagonals = primal, 0.0
                return True
        return self.factorize(primal)

    @property
    def has_fronts(self) -> bool:
        return self._factors is self._sparse and self._sparse.has_fronts

    def rebalance(self) -> None:
        """From the next factorisation, weigh the blocks the other way, which moves the rounding."""
        self._sparse.is_light = not self._sparse.is_light

    def pivot(self) -> bool:
        """Says whether the solves until the next factorisation are now more stable."""
        return self._factors is self._sparse and self._sparse.pivot(self._signs)

    def solve(self, top: Array, bottom: Array, precision: float = _ROUNDING) -> tuple[Array, Array]:
        """Refined until the equilibrated residual is within `precision` of the right-hand side."""
        if not self._signs.size:
            return top, bottom
        factors = self._factors
        target = factors.scale * np.concatenate((top, bottom))
        solution, self.error = _refined(factors, target, precision)
        if factors is self._sparse and self._sparse.extra is not None:
            rounding = 1e3 * _ROUNDING * norm(solution)
            if not self.error * norm(target) <= 1e3 * precision * norm(target) + rounding:
                self.factorize(*self._diagonals)  # the kept factors do not serve
                return self.solve(top, bottom, precision)
        if factors is self._sparse and self._sparse.is_unpaired and self.error > 1e3 * precision:
            factors.is_strained = True
            self.factorize(*self._diagonals)
            self._sparse.is_unpaired = False
            target = factors.scale * np.concatenate((top, bottom))
            solution, self.error = _refined(factors, target, precision)
        solution = factors.scale * solution
        return solution[: self.n], solution[self.n :]

    def solve_together(self, tops: Array) -> tuple[Array, Array] | None:
        """A row for each row of `tops`, with bottoms of 0. None unless dense factors do it well."""
        factors = self._factors
        if not (isinstance(factors, _Dense) and tops.size):
            return None
        targets = factors.scale[:, None] * np.vstack((tops.T, np.zeros((self.m, len(tops)))))
        solutions = factors.solve(targets)
        solutions += factors.solve(targets - factors.times(solutions))
        misses = np.abs(targets - factors.times(solutions)).max(axis=0)
        if not (misses <= 1e3 * _ROUNDING * np.abs(targets).max(axis=0)).all():
            return None
        solutions = solutions.T * factors.scale
        return solutions[:, : self.n], solutions[:, self.n :]

    def inverse(self) -> Array:
        """The top left block of the inverse, if the matrices are dense and the factors convex."""
        factors = self._factors
        assert isinstance(factors, _Dense)
        rough = np.linalg.inv(factors.matrix + np.diag(_DENSE_SHIFT * self._signs))
        block = (
            2 * rough[: self.n, : self.n] - rough[: self.n] @ factors.matrix @ rough[:, : self.n]
        )
        return block * factors.scale[: self.n] * factors.scale[: self.n, None]


def _refined(
    factors: "_Dense | SparseFactors", target: Array, precision: float
) -> tuple[Array, float]:
    """Minimal-residual iterations on the true matrix, with the shifted factors as preconditioner.

    Plain refinement would crawl along the few directions in which the shift is not negligible.
    """
    solution = factors.solve(target)
    residual = target - factors.times(solution)
    size = previous = residual @ residual
    whole = target @ target
    goal = precision**2 * whole
    moves: list[tuple[Array, Array]] = []
    while size > goal and len(moves) < factors.refinements:
        move = factors.solve(residual)
        image = factors.times(move)
        for earlier_move, earlier_image in moves:
            overlap = earlier_image @ image
            move, image = move - overlap * earlier_move, image - overlap * earlier_image
        length = np.sqrt(image @ image)
        if not length * length > 1e-12 * size:
            break  # the system has no solution
        moves.append((move / length, image / length))
        better = solution + (image @ residual) / length**2 * move
        residual = target - factors.times(better)
        previous, size = size, residual @ residual
        if size < previous:
            solution = better
        rounding = 1e-31 * (solution @ solution)
        if not rounding < size < 0.9 * previous:
            break
    factors.is_strained = len(moves) > _FEW_REFINEMENTS or bool(size > 1e6 * goal)
    return solution, math.sqrt(min(size, previous) / whole) if whole else 0.0


class _Dense:
    """Bunch-Kaufman factors from LAPACK."""

    refinements, is_strained = 3, False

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
        for _ in range(EQUILIBRATIONS):
            scale *= balancing((magnitudes * scale).max(axis=1) * scale)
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

    def times(self, vector: Array) -> Array:
        return self.matrix @ vector
