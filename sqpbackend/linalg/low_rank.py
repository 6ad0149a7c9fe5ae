"""A sparse Hessian plus a few dense outer products, and KKT systems that hold one."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from sqpbackend.arrays import Array, Matrix, norm
from sqpbackend.linalg.kkt import KktSystem

# Of the outer products' diagonal, for a variable with no curvature of its own. Woodbury's formula
# loses as many digits as this has.
_FLOOR = 1e-8
_REFINEMENTS = 4


@dataclass(frozen=True, slots=True)
class LowRankSum:
    """base + gained' gained - lost' lost, where `gained` and `lost` have few rows."""

    base: Matrix
    gained: Array
    lost: Array
    is_newtons: bool = False  # whether it is computed and not learnt; then nothing is lost

    def __matmul__(self, vector: Array) -> Array:
        low_rank = (self.gained @ vector) @ self.gained - (self.lost @ vector) @ self.lost
        return self.base @ vector + low_rank

    def __add__(self, matrix: Matrix) -> "LowRankSum":
        return replace(self, base=self.base + matrix)


class LowRankSystem:
    """A `KktSystem` for base + gained' gained, by Woodbury's formula. The base must be convex."""

    def __init__(self, base: Matrix, gained: Array, jacobian: Matrix) -> None:
        self._base, self._gained, self._jacobian = base, gained, jacobian
        self._system, self.error = KktSystem(base, jacobian), 0.0

    def stiffen(self, primal: Array) -> bool:
        gained, own = self._gained, self._base.diagonal() + primal
        self._added = primal + _FLOOR * np.sum(gained**2, axis=0) * (own == 0)
        if not self._system.factorize(self._added):
            return False
        if self._system.m or self._base.nnz > np.count_nonzero(self._base.diagonal()):
            none = np.zeros(self._system.m)
            responses = [np.concatenate(self._system.solve(row, none)) for row in gained]
            self._responses = np.reshape(responses, (len(gained), own.size + none.size))
        else:
            curvature = self._base.diagonal() + self._added
            self._responses = gained / np.where(curvature > 0, curvature, np.inf)
        inner = np.eye(len(gained)) + self._responses[:, : own.size] @ gained.T
        self._inner, failure = lapack.dpotrf(inner)
        return not failure

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        target = np.concatenate((top, bottom))
        solution, residual = np.zeros(target.size), target
        for _ in range(_REFINEMENTS):
            better = solution + self._roughly(residual)
            left = target - self._times(better)
            if solution.any() and not norm(left) < 0.5 * norm(residual):
                break
            solution, residual = better, left
        self.error = norm(residual) / (norm(target) or 1.0)
        return solution[: top.size], solution[top.size :]

    def solve_together(self, tops: Array) -> None:
        """There is no quicker way than one by one."""

    def _roughly(self, target: Array) -> Array:
        size = self._system.n
        plain = np.concatenate(self._system.solve(target[:size], target[size:]))
        if not len(self._gained):
            return plain
        return plain - lapack.dpotrs(self._inner, self._gained @ plain[:size])[0] @ self._responses

    def _times(self, vector: Array) -> Array:
        step, multipliers = np.split(vector, [self._system.n])
        top = self._base @ step + self._added * step + (self._gained @ step) @ self._gained
        return np.concatenate((top + self._jacobian.T @ multipliers, self._jacobian @ step))
