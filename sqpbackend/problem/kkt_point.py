"""Turning a point near a solution into a feasible point with multipliers."""

from collections.abc import Callable

import numpy as np

from sqpbackend.arrays import Array, Matrix, largest
from sqpbackend.linalg.kkt import KktSystem
from sqpbackend.linalg.matrices import diagonal, entries, row_sizes, submatrix
from sqpbackend.linalg.qp import QpSolver
from sqpbackend.linalg.quadratic import QuadraticProgram, WorkingSet
from sqpbackend.problem.problem import Problem

_PROJECTIONS = 30
_FITS = 10


def nearest_feasible(
    problem: Problem, x: Array, tolerance: float, checkpoint: Callable[[], None]
) -> Array | None:
    """Gauss-Newton steps of least length onto the constraints; None if they do not get there."""
    x = np.clip(x, problem.lbx, problem.ubx)
    solver, identity = QpSolver(checkpoint), diagonal(np.ones(problem.n), problem.dense)
    working = WorkingSet(np.zeros(problem.m, dtype=int), np.zeros(problem.n, dtype=int))
    least, setbacks = np.inf, 0
    for _ in range(_PROJECTIONS):
        g, jacobian = problem.constraints(x), problem.jacobian(x)
        if not (np.isfinite(g).all() and np.isfinite(entries(jacobian)).all()):
            return None
        if problem.is_feasible(x, g, jacobian, tolerance):
            return x
        violation = largest(problem.excess(g))
        least, setbacks = min(least, violation), setbacks + (violation > 0.9 * least)
        typical = np.maximum(1.0, np.abs(x))
        qp = QuadraticProgram(
            identity,
            np.zeros(problem.n),
            jacobian,
            problem.lbg - g,
            problem.ubg - g,
            np.maximum(problem.lbx - x, -10 * typical),
            np.minimum(problem.ubx - x, 10 * typical),
            typical,
            1 / np.maximum(row_sizes(jacobian), 1e-8),
        )
        solution = solver.solve(qp, working, np.zeros(problem.m)) if setbacks < 3 else None
        if solution is None:
            return None
        x, working = np.clip(x + solution.step, problem.lbx, problem.ubx), solution.working
    return None


def fit_multipliers(
    problem: Problem, x: Array, g: Array, jacobian: Matrix, gradient: Array
) -> tuple[Array, Array]:
    """(lam_g, lam_x) with little stationarity and complementarity error, in least squares.

    Each multiplier is charged its distance to the bound, so no active set has to be guessed.
    """
    row_side, row_distance = _nearer_bound(g, problem.lbg, problem.ubg)
    side, distance = _nearer_bound(x, problem.lbx, problem.ubx)
    use_row, use = row_distance < 1, distance < 1
    equation, fixed = problem.lbg == problem.ubg, problem.lbx == problem.ubx
    lam_g, lam_x = np.zeros(problem.m), np.zeros(problem.n)
    for attempt in range(_FITS + problem.n + problem.m):
        # Eliminating a bound's multiplier leaves this weight on its entry of the residual.
        weight = np.where(use, distance**2 / (1 + distance**2), 1.0)
        rows, free = np.flatnonzero(use_row), np.flatnonzero(weight > 1e-20)
        system = KktSystem(
            diagonal(np.ones(free.size), problem.dense), submatrix(jacobian, rows, free)
        )
        system.factorize(1 / weight[free] - 1, row_distance[rows] ** 2)
        lam_g = np.zeros(problem.m)
        lam_g[rows] = system.solve(-gradient[free], np.zeros(rows.size))[1]
        pull = -(gradient + jacobian.T @ lam_g)
        lam_x = pull * (1 - weight)
        wrong_row = use_row & ~equation & (row_side * lam_g < 0)
        wrong = use & ~fixed & (side * pull < 0)
        if not (wrong_row.any() or wrong.any()):
            break
        if attempt < _FITS and problem.dense and wrong_row.any():
            # Dependent rows drag each other's signs, so let go of the worst alone at first.
            wrong_row &= np.abs(lam_g) >= largest(lam_g[wrong_row])
        use_row, use = use_row & ~wrong_row, use & ~wrong
    return lam_g, lam_x


def bound_multipliers(problem: Problem, x: Array, residual: Array) -> Array:
    """The part of a Lagrangian gradient that the bounds on which `x` lies can balance."""
    reach = 1e-8 * np.maximum(1.0, np.abs(x))
    pressed = np.where(residual < 0, problem.ubx - x, x - problem.lbx) <= reach
    return np.where(pressed, -residual, 0.0)


def _nearer_bound(value: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    below, above = np.maximum(value - lower, 0.0), np.maximum(upper - value, 0.0)
    return np.where(above < below, 1.0, -1.0), np.minimum(below, above)
