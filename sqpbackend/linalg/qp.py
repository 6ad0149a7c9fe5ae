"""Solving a sequence of related quadratic programs."""

from collections.abc import Callable

import numpy as np

from sqpbackend.arrays import Array
from sqpbackend.linalg.face import Face
from sqpbackend.linalg.interior import solve_elastic
from sqpbackend.linalg.matrices import is_dense
from sqpbackend.linalg.quadratic import QpSolution, QuadraticProgram, WorkingSet

_EXCHANGES = 12
_SLACK = 1e-11  # relative; below it a row is met and a multiplier has no sign


class QpSolver:
    """Exchanges working sets from a good guess, and goes through the interior when that fails.

    A correct guess costs one factorisation, or none if the matrices are those of the last one.
    """

    def __init__(self, checkpoint: Callable[[], None] = lambda: None) -> None:
        self._checkpoint = checkpoint
        self.face: Face | None = None  # the factors last used, if they belong to the solution

    def solve(
        self, qp: QuadraticProgram, guess: WorkingSet, multipliers: Array
    ) -> QpSolution | None:
        """A local minimiser, or None if the constraints are inconsistent."""
        solution = self._exchange(qp, guess, multipliers, _EXCHANGES)
        at_rest = qp.violation(np.zeros(qp.gradient.size))
        # A far corner of a nonconvex program can be a local minimiser and still lead uphill.
        if solution is not None and not _is_uphill(qp, solution):
            return solution
        rough, consistent = solve_elastic(qp, self._checkpoint, multipliers)
        polished = self._exchange(qp, rough.working, rough.multipliers, 3)
        if polished is not None:
            value = qp.value(rough.step)
            if (
                not consistent
                or qp.value(polished.step) <= value + 1e-3 * abs(value)
                or (not _is_uphill(qp, polished) and value >= 0)
            ):
                return polished
        self.face = None
        return rough if consistent or at_rest == 0 else None

    def _exchange(
        self, qp: QuadraticProgram, working: WorkingSet, multipliers: Array, limit: int
    ) -> QpSolution | None:
        """The primal-dual active-set method: hold what is violated, release what pulls inward."""
        equation, fixed = qp.row_lower == qp.row_upper, qp.lower == qp.upper
        rows = np.where(equation, 1, working.rows)
        rows[np.isinf(np.where(rows > 0, qp.row_upper, qp.row_lower))] = 0
        working = WorkingSet(rows, np.where(fixed, 1, working.variables))
        magnitudes = abs(qp.jacobian)
        fewest, setbacks = np.inf, 0
        for _ in range(limit):
            self._checkpoint()
            if self.face is None or not self.face.serves(qp.hessian, qp.jacobian, working):
                self.face = None  # free the old factors first
                self.face = Face(qp.hessian, qp.jacobian, working)
            if not self.face.is_convex:
                return None
            step, found = _minimise_on(self.face, qp, working, multipliers)
            curvature, values = qp.hessian @ step, qp.jacobian @ step
            pull = -(qp.gradient + curvature + qp.jacobian.T @ found)
            pull_size = np.abs(qp.gradient) + np.abs(curvature) + magnitudes.T @ np.abs(found)
            slack = magnitudes @ (_SLACK * np.abs(step) + 1e-15 * qp.typical)
            rows = _revised(
                working.rows, equation, found, values, qp.row_lower, qp.row_upper, slack
            )
            pull[np.abs(pull) <= _SLACK * pull_size] = 0.0
            variables = _revised(
                working.variables, fixed, pull, step, qp.lower, qp.upper, 1e-15 * qp.typical
            )
            changes = np.count_nonzero(rows != working.rows)
            changes += np.count_nonzero(variables != working.variables)
            if not changes:
                excess, at_rest = qp.excess(step), qp.excess(np.zeros(step.size))
                met = (excess <= 1e3 * slack).all() or (
                    qp.row_weights @ excess <= 1e-4 * (qp.row_weights @ at_rest)
                )
                step = np.clip(step, qp.lower, qp.upper)
                return QpSolution(step, found, working) if met else None
            setbacks += changes >= fewest
            if setbacks > 2:
                return None
            fewest, working = min(fewest, changes), WorkingSet(rows, variables)
        return None


def _minimise_on(
    face: Face, qp: QuadraticProgram, working: WorkingSet, multipliers: Array
) -> tuple[Array, Array]:
    held = np.where(working.variables > 0, qp.upper, np.where(working.variables < 0, qp.lower, 0.0))
    targets = np.where(working.rows > 0, qp.row_upper, qp.row_lower) - qp.jacobian @ held
    # Sparse factors are regularised enough to matter, so they solve for a change of multipliers.
    base = multipliers * (working.rows != 0) * (not is_dense(qp.jacobian))
    move, change = face.solve(qp.gradient + qp.hessian @ held + qp.jacobian.T @ base, targets)
    return held + move, base + change


def _revised(
    sides: np.ndarray,
    always: np.ndarray,
    multipliers: Array,
    values: Array,
    lower: Array,
    upper: Array,
    slack: Array,
) -> np.ndarray:
    joining = (values > upper + slack).astype(int) - (values < lower - slack)
    staying = sides * (always | (sides * multipliers >= 0))
    return np.where(sides == 0, joining, staying)


def _is_uphill(qp: QuadraticProgram, solution: QpSolution) -> bool:
    """Whether the step raises the objective by more than its gain in feasibility explains."""
    price = np.abs(solution.multipliers) @ qp.excess(np.zeros(solution.step.size))
    rounding = 1e-12 * (np.abs(qp.gradient) @ np.abs(solution.step))
    return bool(qp.value(solution.step) > 2 * price + rounding)
