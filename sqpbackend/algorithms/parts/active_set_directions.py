"""The search directions of the active-set method: the coupled system and its fallbacks."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sqpbackend.algorithms.parts.augmented_lagrangian import Merit, Optimality
from sqpbackend.algorithms.parts.inequality_form import Point
from sqpbackend.arrays import Array, Mask, Matrix, largest
from sqpbackend.linalg.kkt import KktSystem
from sqpbackend.linalg.matrices import diagonal, is_dense, scaled

_SHIFTS = 30
_LEAST_SHIFT = 1e-8
_HOLDING_ROUNDS = 5
_REDUNDANCY = 1e-10  # on the diagonal of M, so that dependent rows share their multiplier


@dataclass(slots=True)
class SqpDirection:
    step: Array
    size: float  # |dx|^2 + |r|^2, which (28) and (29) compare slopes with


class CoupledSystem:
    """(14) at one point, for any active set. `model` is B, which is shifted where not convex.

    Rows marked `walls` are bounds that the point lies on and must not cross.
    """

    def __init__(self, optimality: Optimality, model: Matrix, walls: Mask) -> None:
        self._optimality, self._model, self._walls = optimality, model, walls
        self._gram = _gram_system(optimality.point)
        self._solved: dict[bytes, SqpDirection | None] = {}

    def direction(self, active: Mask) -> SqpDirection | None:
        """None if the system has no solution."""
        key = active.tobytes()
        if key not in self._solved:
            self._solved[key] = self._solve(active)
        return self._solved[key]

    def _solve(self, active: Mask) -> SqpDirection | None:
        optimality, point = self._optimality, self._optimality.point
        held = active
        for _ in range(_HOLDING_ROUNDS):
            step = self._primal_step(held)
            if step is None:
                return None
            crossed = self._walls & ~held & (point.jacobian @ step > 0)
            if not crossed.any():
                break
            held = held | crossed
        error = optimality.value - active * optimality.squares * point.multipliers
        dual_step = self._gram.solve(np.zeros(step.size), error + optimality.change(step))[1]
        size = float(step @ step + error @ error)
        if not np.isfinite(size + dual_step.sum()):
            return None
        return SqpDirection(np.concatenate((step, dual_step)), size)

    def _primal_step(self, active: Mask) -> Array | None:
        """(14a)."""
        point = self._optimality.point
        rows, values = point.jacobian[np.flatnonzero(active)], point.values[active]
        system = KktSystem(self._model, rows)
        if not _factorize_convex(system):
            return None
        slope = point.residual - point.jacobian.T @ (point.multipliers * ~active)
        step = system.solve(-slope, -values)[0]
        miss = largest(rows @ step + values)
        return step if miss <= 1e-6 * largest(values) + 1e-10 * (1 + largest(step)) else None


def fitted_multipliers(point: Point) -> Array:
    """Those that make the optimality error z zero, with negative ones of inequalities cut off."""
    zeros = np.zeros(point.values.size)
    gradient = point.residual - point.jacobian.T @ point.multipliers
    multipliers = _gram_system(point).solve(-gradient, zeros)[1]
    multipliers[point.equations :] = np.maximum(multipliers[point.equations :], 0.0)
    return multipliers if np.isfinite(multipliers).all() else zeros


def fills_in(jacobian: Matrix) -> bool:
    """Whether a long row or column would make (31) too dense to form."""
    if is_dense(jacobian):
        return False
    pattern = jacobian.tocoo()
    counts = np.append(np.bincount(pattern.row), np.bincount(pattern.col)).astype(float)
    return bool(counts @ counts > 200_000 + 50 * pattern.nnz)


def generalised_hessian(merit: Merit, model: Matrix) -> Matrix:
    """(31)."""
    point, active, dense = merit.point, merit.active, is_dense(model)
    jacobian, ones = point.jacobian, np.ones(point.x.size)
    rows = scaled(jacobian, active.astype(float), ones)
    stiff = model + rows.T @ scaled(rows, 1 / merit.softness, ones)
    gram = jacobian @ jacobian.T + diagonal(point.values**2 * ~active, dense)
    join = np.block if dense else sparse.block_array
    saddle = join([[stiff, rows.T], [rows, diagonal(-merit.softness * ~active, dense)]])
    slopes = join([[model @ jacobian.T], [gram]])
    return saddle + merit.weight * (slopes @ slopes.T)


def regularised_newton(hessian: Matrix, gradient: Array, floor: float) -> Array:
    """(30) with the published shift, `floor` plus the matrix's norm (or a bound, if sparse)."""
    if is_dense(hessian) and np.isfinite(hessian).all():
        norm = largest(np.linalg.eigvalsh(hessian))
    else:
        norm = largest(abs(hessian).sum(axis=1))
    system = _unconstrained(hessian)
    system.factorize(floor + norm)
    return system.solve(-gradient, np.zeros(0))[0]


def convexified_newton(hessian: Matrix, gradient: Array, floor: float) -> Array:
    """(30) with about the least shift from `floor` up that makes the matrix positive definite."""
    system = _unconstrained(hessian)
    if not _factorize_convex(system, floor):
        return -gradient
    return system.solve(-gradient, np.zeros(0))[0]


def _gram_system(point: Point) -> KktSystem:
    """M, without forming it."""
    identity = diagonal(np.ones(point.x.size), is_dense(point.jacobian))
    system = KktSystem(identity, point.jacobian)
    system.factorize(0.0, point.padded(point.g**2) + _REDUNDANCY)
    return system


def _unconstrained(hessian: Matrix) -> KktSystem:
    shape = 0, hessian.shape[0]
    if is_dense(hessian):
        return KktSystem(hessian, np.zeros(shape))
    return KktSystem(sparse.csc_array(hessian), sparse.csc_array(shape))


def _factorize_convex(system: KktSystem, shift: float = 0.0) -> bool:
    if system.factorize(shift):
        return True
    for _ in range(_SHIFTS):
        shift = max(10 * shift, _LEAST_SHIFT)
        if system.factorize(shift):
            return system.factorize(2 * shift)  # the first that works may be nearly singular
    return False
