"""Models of the Lagrangian's Hessian, or of a part of it: one class for each kind of curvature."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from sqpbackend.arrays import Array, Matrix, largest
from sqpbackend.linalg.matrices import diagonal, finite_part
from sqpbackend.sqp.limited_memory import LimitedMemory
from sqpbackend.sqp.program import Constraints, Point

STALE = 0.1  # the relative error at which a Hessian no longer gives fast convergence
_DENSE_SECANT_VARIABLES = 300  # beyond, limited memory takes no more steps, and far cheaper ones
_POWELL = 0.2  # the least share of the expected curvature that an update keeps


class HessianModel(ABC):
    @abstractmethod
    def matrix(self, point: Point, lam_g: Array) -> Matrix: ...

    def learn(self, before: Point, after: Point, lam_g: Array) -> None:  # noqa: B027
        """Take in a step between two points of one program."""


class Sum(HessianModel):
    def __init__(self, *parts: HessianModel) -> None:
        self._parts = parts

    def matrix(self, point: Point, lam_g: Array) -> Matrix:
        first, *others = (part.matrix(point, lam_g) for part in self._parts)
        return sum(others, first)

    def learn(self, before: Point, after: Point, lam_g: Array) -> None:
        for part in self._parts:
            part.learn(before, after, lam_g)


class Zero(HessianModel):
    def matrix(self, point: Point, lam_g: Array) -> Matrix:
        return diagonal(np.zeros(point.x.size), point.problem.dense)


class Computed(HessianModel):
    """The objective's, from a function that is called once at each point."""

    def __init__(self, hessian: Callable[[Array], Matrix]) -> None:
        self._hessian, self._kept = hessian, None

    def matrix(self, point: Point, lam_g: Array) -> Matrix:
        if self._kept is None:
            self._kept = finite_part(self._hessian(point.x))
        return self._kept

    def learn(self, before: Point, after: Point, lam_g: Array) -> None:
        if not np.array_equal(before.x, after.x):
            self._kept = None


class Lagged(Computed):
    """The objective's, from a costly function that is called again only when it mispredicts."""

    def learn(self, before: Point, after: Point, lam_g: Array) -> None:
        if self._kept is not None and mispredicts(self._kept @ (after.x - before.x), before, after):
            self._kept = None


class ExactConstraints(Zero):
    def matrix(self, point: Point, lam_g: Array) -> Matrix:
        if not lam_g.any():
            return super().matrix(point, lam_g)
        return finite_part(point.problem.constraint_hessian(point.x, lam_g))


class DifferencedConstraints(Zero):
    """Kept until the point or the multipliers have changed by more than `STALE`."""

    def __init__(self, length: float) -> None:
        self._length = length
        self._kept: tuple[Array, Matrix] | None = None

    def matrix(self, point: Point, lam_g: Array) -> Matrix:
        if not lam_g.any():
            return super().matrix(point, lam_g)
        if self._kept is None or largest(lam_g - self._kept[0]) > STALE * largest(lam_g):
            problem = point.problem
            slopes = partial(problem.weighted_slopes, lam_g=lam_g)
            self._kept = lam_g, finite_part(differences(slopes, point.x, problem, self._length))
        return self._kept[1]

    def learn(self, before: Point, after: Point, lam_g: Array) -> None:
        if self._kept is not None:
            change = (after.jacobian - before.jacobian).T @ self._kept[0]
            if largest(change - self._kept[1] @ (after.x - before.x)) > STALE * largest(change):
                self._kept = None


class Secant(HessianModel):
    """A `known` part of the objective's Hessian, plus a semidefinite BFGS model of the rest."""

    def __init__(self, known: HessianModel, n: int) -> None:
        self._known, self._is_full = known, n <= _DENSE_SECANT_VARIABLES
        self._model = np.zeros((n, n) if self._is_full else 0)
        self._memory: LimitedMemory | None = None

    def matrix(self, point: Point, lam_g: Array) -> Matrix:
        known = self._known.matrix(point, lam_g)
        if self._is_full:
            return known + _as_matrix(self._model, point.problem.dense)
        return self._memory.matrix + known if self._memory else known

    def learn(self, before: Point, after: Point, lam_g: Array) -> None:
        step, change = after.x - before.x, self._change(before, after, lam_g)
        if step.any():
            self._update(step, change - self._known.matrix(before, lam_g) @ step, largest(change))
        self._known.learn(before, after, lam_g)

    def _change(self, before: Point, after: Point, lam_g: Array) -> Array:
        return after.objective.gradient - before.objective.gradient

    def _update(self, step: Array, change: Array, scale: float) -> None:
        slope = float(step @ change)
        is_blank = self._memory is None and not self._model.any()
        if is_blank and slope > 1e-8 * largest(step) * scale:  # beyond rounding
            first = slope / float(step @ step)
            if self._is_full:
                self._model = first * np.eye(step.size)
            else:
                self._memory = LimitedMemory(step.size, first)
        elif is_blank:
            return
        predicted = (self._memory.matrix if self._memory else self._model) @ step
        expected = float(step @ predicted)
        if not expected > 0:
            return
        if slope < _POWELL * expected:
            share = (1 - _POWELL) * expected / (expected - slope)
            change, slope = share * change + (1 - share) * predicted, _POWELL * expected
        if self._memory:
            self._memory.update(step, change)
        else:
            gained, lost = np.outer(change, change), np.outer(predicted, predicted)
            self._model = self._model + gained / slope - lost / expected


class Renewed(Secant):
    """BFGS on the objective, which starts again from a `dear` Hessian whenever that is due."""

    def __init__(self, dear: HessianModel, n: int) -> None:
        super().__init__(Zero(), n)
        self._dear, self.is_due = dear, False

    def matrix(self, point: Point, lam_g: Array) -> Matrix:
        if self.is_due:
            found = self._dear.matrix(point, lam_g)
            values, vectors = np.linalg.eigh(
                found if isinstance(found, np.ndarray) else found.toarray()
            )
            self._model, self.is_due = (vectors * np.maximum(values, 0.0)) @ vectors.T, False
        return super().matrix(point, lam_g)


class LagrangianSecant(Secant):
    """Also learns the curvature of the constraints."""

    def _change(self, before: Point, after: Point, lam_g: Array) -> Array:
        return super()._change(before, after, lam_g) + (after.jacobian - before.jacobian).T @ lam_g


def mispredicts(predicted: Array, before: Point, after: Point) -> bool:
    """Whether the objective's gradient changed otherwise than `predicted`."""
    change = after.objective.gradient - before.objective.gradient
    return not largest(change - predicted) <= STALE * largest(change)


def differences(
    gradients: Callable[[Array], Array], x: Array, problem: Constraints, length: float
) -> Matrix:
    """A Hessian by forward differences of a relative `length`, which stay within the bounds.

    `gradients` takes a row for each point, and gives one.
    """
    above, below, steps = problem.ubx - x, x - problem.lbx, length * np.maximum(1, np.abs(x))
    is_upward = above >= np.minimum(below, steps)
    steps = np.where(is_upward, np.minimum(steps, above), -np.minimum(steps, below))
    moving = np.flatnonzero(problem.lbx < problem.ubx)
    points, columns = np.tile(x, (1 + moving.size, 1)), np.zeros((problem.n, problem.n))
    points[1 + np.arange(moving.size), moving] += steps[moving]
    found = gradients(points)
    columns[moving] = (found[1:] - found[0]) / steps[moving, None]
    return _as_matrix(0.5 * (columns + columns.T), problem.dense)


def _as_matrix(array: Array, dense: bool) -> Matrix:
    return array if dense else sparse.csc_array(array)
