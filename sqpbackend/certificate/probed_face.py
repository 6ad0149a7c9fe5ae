"""Newton steps on a face whose Hessian is known only by its products with vectors."""

import numpy as np

from sqpbackend.arrays import Array, norm
from sqpbackend.certificate.curvature import PRODUCTS, Product
from sqpbackend.linalg.eigen import Bend
from sqpbackend.linalg.face import Face

_NOTHING_NEW = 1e-8  # of a vector's length, left outside the basis


class ProbedFace:
    """The Hessian within the block Krylov space of `seeds`; outside, the curvature of the last.

    `plain` is the face with the identity for its Hessian, which projects.
    """

    def __init__(self, product: Product, plain: Face, rows: int, seeds: list[Array]) -> None:
        self._plain, self._no_targets = plain, np.zeros(rows)
        basis: list[Array] = []
        images: list[Array] = []
        waiting = [self._project(seed) for seed in seeds]
        typical = waiting[-1]
        while waiting and len(basis) < PRODUCTS:
            vector = waiting.pop(0)
            length = norm(vector)
            for _ in range(2 if basis else 0):
                vector = vector - (np.array(basis) @ vector) @ np.array(basis)
            if norm(vector) > _NOTHING_NEW * length:
                basis.append(vector / norm(vector))
                images.append(product(basis[-1]))
                waiting.append(self._project(images[-1]))
        span = np.reshape(basis, (len(basis), plain.size))
        reduced = span @ np.reshape(images, span.shape).T
        self._curvatures, turn = np.linalg.eigh(0.5 * (reduced + reduced.T))
        self._axes, self._shift = turn.T @ span, 0.0
        self._shares = (self._axes @ typical / (norm(typical) or 1.0)) ** 2

    def bend(self) -> Bend | None:
        is_bent = self._curvatures.size and self._curvatures[0] < 0
        return Bend(float(self._curvatures[0]), self._axes[0]) if is_bent else None

    def factorize(self, added: Array) -> bool:
        self._shift = float(added.max())
        return True

    def solve(self, gradient: Array, row_targets: Array) -> tuple[Array, Array]:
        down, multipliers = self._plain.solve(gradient, self._no_targets)
        return self._curved(down) + self._plain.solve(0 * gradient, row_targets)[0], multipliers

    def solve_each(self, gradients: Array) -> tuple[Array, Array]:
        downs, multipliers = self._plain.solve_each(gradients)
        return self._curved(downs), multipliers

    def _curved(self, downs: Array) -> Array:
        parts, softness = downs @ self._axes.T, 1 / (np.abs(self._curvatures) + self._shift)
        outside = (downs - parts @ self._axes) * (self._shares @ softness)
        return (parts * softness) @ self._axes + outside

    def _project(self, vector: Array) -> Array:
        return self._plain.solve(-vector, self._no_targets)[0]
