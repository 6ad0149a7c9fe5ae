"""A problem and its oracle in other units. Both share the originals' functions and counters."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sqpbackend.arrays import Array, Matrix, largest
from sqpbackend.linalg.low_rank import LowRankSum
from sqpbackend.linalg.matrices import entries, scaled
from sqpbackend.oracle import Batch, Estimate, Oracle
from sqpbackend.problem import Problem
from sqpbackend.problem.units import Units

# On a bound, a slope that is not finite is taken from this far inside, as for x**0.6 at 0.
_INSIDE = 1e-10
_STEEP, _WALL = (
    30.0,
    1e6,
)  # a slope that shows infinity there, and the finite one that stands for it


class ScaledProblem(Problem):
    def __init__(self, problem: Problem, units: Units) -> None:
        self.__dict__.update(problem.__dict__)
        self._users, self.units = problem, units
        self.x0, self.lbx, self.ubx = (v / units.x for v in (problem.x0, problem.lbx, problem.ubx))
        self.lbg, self.ubg = problem.lbg / units.g, problem.ubg / units.g
        self.lam_x0, self.lam_g0 = problem.lam_x0 / units.gradient, problem.lam_g0 / units.lam_g
        self.g_scale = None if problem.g_scale is None else problem.g_scale * units.g

    @property
    def in_users_units(self) -> Problem:
        return self._users

    def constraints(self, x: Array) -> Array:
        return self._users.constraints(x * self.units.x) / self.units.g

    def jacobian(self, x: Array) -> Matrix:
        jacobian = self._users.jacobian(x * self.units.x)
        values = entries(jacobian)
        if not np.isfinite(values).all() and (near := inside(self, x)) is not None:
            nearby = entries(self._users.jacobian(near * self.units.x))
            values[...] = np.where(np.isfinite(values), values, nearby)
        return self._scaled(jacobian, 1 / self.units.g)

    def _slopes_in_lanes(self, points: Array, lam_g: Array) -> Array:
        units = self.units
        return self._users._slopes_in_lanes(points * units.x, lam_g / units.g) * units.x

    def jacobian_derivative(self, x: Array, direction: Array) -> Matrix:
        rows = self._users.jacobian_derivative(x * self.units.x, direction * self.units.x)
        return self._scaled(rows, 1 / self.units.g)

    def constraint_hessian(self, x: Array, lam_g: Array) -> Matrix:
        hessian = self._users.constraint_hessian(x * self.units.x, lam_g / self.units.g)
        return self._scaled(hessian, self.units.x)

    def explain_invalid(self, x: Array, row: int) -> str:
        return self._users.explain_invalid(x * self.units.x, row)

    def _scaled(self, matrix: Matrix, rows: Array) -> Matrix:
        return matrix if self.units.are_users else scaled(matrix, rows, self.units.x)


class ScaledOracle(Oracle):
    def __init__(self, oracle: Oracle, problem: ScaledProblem) -> None:
        self.__dict__.update(oracle.__dict__)
        self._problem, self._units = problem, problem.units
        self._factors = 1 / self._units.of_estimates

    def gradient(self, x: Array, batch: Batch, spread: bool = False) -> Estimate:
        estimate = super().gradient(x, batch, spread)
        if estimate.is_finite or not np.isfinite(estimate.value):
            return estimate
        near = inside(self._problem, x)
        if near is None:
            return estimate
        return _mended(estimate, super().gradient(near, batch, spread), near - x)

    def hessian(self, x: Array, batch: Batch) -> Matrix:
        return self._scaled(super().hessian, x, batch)

    def low_rank_hessian(self, x: Array, batch: Batch) -> LowRankSum:
        found, factors = super().low_rank_hessian(x, batch), self._units.x / np.sqrt(self._units.f)
        return replace(
            found, base=scaled(found.base, factors, factors), gained=found.gained * factors
        )

    def hessian_deviation(self, x: Array, batch: Batch) -> Matrix:
        return self._scaled(super().hessian_deviation, x, batch)

    def each(self, x: Array, draws: Array) -> Array:
        return super().each(x, draws) * self._factors

    def each_value(self, x: Array, draws: Array) -> Array:
        return super().each_value(x, draws) / self._units.f

    def _users(self, x: Array) -> Array:
        return x * self._units.x

    def _of_gradients(self, users: Array) -> Array:
        return users * self._factors[1:]

    def _typical(self, x: Array) -> Array:
        return super()._typical(x) * self._units.x

    def _estimate(self, *arguments: object) -> Estimate:  # type: ignore[override]
        estimate = super()._estimate(*arguments)  # type: ignore[arg-type]
        return estimate if self._units.are_users else estimate.times(self._factors)

    def _scaled(self, hessian: Callable[[Array, Batch], Matrix], x: Array, batch: Batch) -> Matrix:
        matrix, units = hessian(x, batch), self._units
        return matrix if units.are_users else scaled(matrix, units.x / units.f, units.x)


def inside(problem: Problem, x: Array) -> Array | None:
    """`x` just off the bounds on which it lies; None if it lies on none."""
    side = (x <= problem.lbx).astype(float) - (x >= problem.ubx)
    return x + _INSIDE * side * np.maximum(1.0, np.abs(x)) if side.any() else None


def _mended(estimate: Estimate, nearby: Estimate, inward: Array) -> Estimate:
    """A wall that presses a variable on its bound has no noise: any large multiplier suits it."""
    is_sound = np.isfinite(estimate.gradient)
    gradient = np.where(is_sound, estimate.gradient, nearby.gradient)
    is_wall = ~is_sound & (gradient * np.sign(inward) > _STEEP * largest(gradient[is_sound]))
    gradient = np.where(is_wall, _WALL * np.sign(inward), gradient)
    spread = nearby.spread and nearby.spread.times(np.append(1.0, ~is_wall))
    return replace(estimate, gradient=gradient, spread=spread)
