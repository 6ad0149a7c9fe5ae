"""Splitting vectors along and across the constraints."""

import numpy as np
from scipy.linalg import lapack

from sqpbackend.arrays import Array, Matrix
from sqpbackend.linalg.kkt import KktSystem
from sqpbackend.linalg.matrices import diagonal, is_dense


class Projector:
    """Least-squares solutions with a Jacobian J, which may have redundant rows."""

    __slots__ = ("_inverse", "_system", "jacobian")

    def __init__(self, jacobian: Matrix) -> None:
        self.jacobian = jacobian
        self._system: KktSystem | None = None
        if is_dense(jacobian):
            self._inverse = _transposed_pseudoinverse(jacobian)
        else:
            self._system = KktSystem(diagonal(np.ones(jacobian.shape[1]), False), jacobian)
            self._system.factorize()

    def normal_step(self, c: Array) -> Array:
        """The shortest v that minimises |c + Jv|."""
        if self._system is None:
            return -c.dot(self._inverse)
        return self._system.solve(np.zeros(self._system.n), -c)[0]

    def split(self, gradient: Array) -> tuple[Array, Array]:
        """The projection of `gradient` on J's null space, gradient + J'y, and that y."""
        if self._system is None:
            multipliers = -self._inverse.dot(gradient)
            return gradient + multipliers.dot(self.jacobian), multipliers
        projected, opposite = self._system.solve(gradient, np.zeros(self._system.m))
        return projected, -opposite

    def project(self, vector: Array) -> Array:
        return self.split(vector)[0]


def _transposed_pseudoinverse(jacobian: Array) -> Array:
    if not jacobian.size:
        return jacobian
    gram = jacobian.dot(jacobian.T)
    factor, inverse, failed = lapack.dposv(gram, jacobian)
    # Each pivot over its row's length is the sine of the angle to the rows before it.
    pivots, lengths = factor.diagonal().tolist(), gram.diagonal().tolist()
    if not failed and all(p * p > 1e-7 * length for p, length in zip(pivots, lengths, strict=True)):
        return inverse
    if not np.isfinite(gram).all():
        return np.full(jacobian.shape, np.nan)
    return np.asarray(np.linalg.pinv(jacobian, rcond=1e-9).T, dtype=float)
