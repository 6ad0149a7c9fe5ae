"""Solving a sequence of related quadratic programs, convex or not."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sqpbackend.arrays import Array, largest
from sqpbackend.linalg.face import Face
from sqpbackend.linalg.interior import solve_interior
from sqpbackend.linalg.matrices import entries, is_dense, scaled
from sqpbackend.linalg.piqp import guess_working_set
from sqpbackend.linalg.quadratic import QpSolution, QuadraticProgram, WorkingSet

_EXCHANGES, _POLISHES = 15, 4  # from the last working set, and from an interior method's
_UNSOLVED = 1e-4  # a relative residual that shows the held rows to contradict each other
_FLAT = 1e6  # typical sizes of a step that no curvature holds back
_SLACK = 1e-11  # relative; below it a row is met and a multiplier has no sign
_BALANCED = 1e-4  # of the pulls on a variable: what regularised factors may leave over


class QpSolver:
    """Exchanges working sets from a good guess, and goes through the interior when that fails.

    A correct guess costs one factorisation, or none if the matrices are those of the last one.
    The Hessian is shifted only if it is not convex on the working set, so a solution that meets
    the second-order conditions is approached with Newton's own steps.
    """

    def __init__(self, checkpoint: Callable[[], None] = lambda: None) -> None:
        self._checkpoint = checkpoint
        self._last_shift = 0.0
        self.face: Face | None = None  # the factors last used, if they belong to the solution

    def solve(
        self, qp: QuadraticProgram, guess: WorkingSet, multipliers: Array
    ) -> QpSolution | None:
        """A local minimiser, or None if the constraints are inconsistent."""
        solution = self.exchange(qp, guess, multipliers)
        if solution is not None and not _is_uphill(qp, solution):
            if solution.shifted and largest(solution.step / qp.typical) < 1e-7:
                return self._off_saddle(qp, solution)
            return solution
        if is_dense(qp.jacobian) and (working := guess_working_set(qp)):
            solution = self.exchange(qp, working, multipliers, _POLISHES, may_shift=False)
            if solution is not None and not _is_uphill(qp, solution):
                return solution
        rough, consistent = solve_interior(qp, self._checkpoint, multipliers)
        if consistent:
            polished = self.exchange(qp, rough.working, rough.multipliers, _POLISHES)
            if polished is not None and not _is_uphill(qp, polished):
                value = qp.value(rough.step)
                if value >= 0 or qp.value(polished.step) <= 0.5 * value:
                    return polished
        self.face = None
        return rough if consistent or not qp.excess(np.zeros(qp.gradient.size)).any() else None

    def _off_saddle(self, qp: QuadraticProgram, resting: QpSolution) -> QpSolution:
        """A shifted step stays at a saddle, while the interior path finds the way down."""
        rough, consistent = solve_interior(qp, self._checkpoint, resting.multipliers)
        size = np.abs(rough.step) @ (abs(qp.hessian) @ np.abs(rough.step))
        if not (
            consistent and qp.value(rough.step) < min(10 * qp.value(resting.step), -1e-6 * size)
        ):
            return resting
        self.face = None
        return replace(rough, multipliers=resting.multipliers, shifted=True)

    def exchange(
        self,
        qp: QuadraticProgram,
        working: WorkingSet,
        multipliers: Array,
        limit: int = _EXCHANGES,
        may_shift: bool = True,
    ) -> QpSolution | None:
        """The primal-dual active-set method: hold what is violated, release what pulls inward."""
        equation, fixed = qp.row_lower == qp.row_upper, qp.lower == qp.upper
        rows = np.where(equation, 1, working.rows)
        rows[np.isinf(np.where(rows > 0, qp.row_upper, qp.row_lower))] = 0
        working = WorkingSet(rows, np.where(fixed, 1, working.variables))
        magnitudes = abs(qp.jacobian)
        fewest, setbacks, shift = np.inf, 0, 0.0
        for _ in range(limit):
            self._checkpoint()
            wanted = qp.hessian, qp.jacobian, working
            if self.face is None or not (self.face.serves(*wanted) or self.face.refit(*wanted)):
                self.face = None  # free the old factors first
                self.face = Face(*wanted)
            if not (may_shift or self.face.factorize(np.zeros(qp.gradient.size))):
                return None
            shift = self._convexify(self.face, qp, shift)
            if shift == np.inf:
                return None
            step, found = _minimise_on(self.face, qp, working, multipliers)
            if not may_shift and (self.face.error > _UNSOLVED or _is_boundless(qp, step)):
                return None
            curvature = qp.hessian @ step + shift * step / qp.typical**2
            pull = -(qp.gradient + curvature + qp.jacobian.T @ found)
            pull_size = np.abs(qp.gradient) + np.abs(curvature) + magnitudes.T @ np.abs(found)
            pull[np.abs(pull) <= _SLACK * pull_size] = 0.0
            slack = magnitudes @ (_SLACK * np.abs(step) + 1e-15 * qp.typical)
            limits = qp.row_lower - slack, qp.row_upper + slack
            rows = _revised(working.rows, equation, found, qp.jacobian @ step, *limits)
            limits = qp.lower - 1e-15 * qp.typical, qp.upper + 1e-15 * qp.typical
            variables = _revised(working.variables, fixed, pull, step, *limits)
            changes = int(np.sum(rows != working.rows) + np.sum(variables != working.variables))
            if not changes:
                unbalanced = largest((pull * qp.typical)[self.face.free])
                # Pulls that the rows take up must not excuse what curvature leaves.
                excused = 0.1 * np.abs(curvature) + _BALANCED * pull_size
                if unbalanced > largest(excused * qp.typical):
                    return None  # the face is flat and slopes, so it has no minimiser
                step = np.clip(step, qp.lower, qp.upper)
                met = (qp.excess(step) <= 1e3 * slack).all()
                met = met or qp.violation(step) <= 1e-4 * qp.violation(np.zeros(step.size))
                return QpSolution(step, found, working, shifted=shift > 0) if met else None
            setbacks += changes >= fewest
            if setbacks > 2:
                return None
            fewest, working = min(fewest, changes), WorkingSet(rows, variables)
        return None

    def _convexify(self, face: Face, qp: QuadraticProgram, shift: float) -> float:
        """The least of a geometric sequence of shifts from `shift` that makes the face convex."""
        if face.factorize(shift / qp.typical**2):
            return shift
        ceiling = (
            4 * qp.gradient.size * largest(entries(scaled(qp.hessian, qp.typical, qp.typical)))
        )
        factor = 4.0 if self._last_shift else 10.0
        shift = factor * shift or min(self._last_shift / 3, 1e-2 * ceiling) or 1e-7 * ceiling
        while not face.factorize(shift / qp.typical**2):
            self._checkpoint()
            if not shift < ceiling:
                return np.inf
            shift *= factor
            factor *= 1.5
        self._last_shift = shift
        return shift


def _minimise_on(
    face: Face, qp: QuadraticProgram, working: WorkingSet, multipliers: Array
) -> tuple[Array, Array]:
    held = np.where(working.variables > 0, qp.upper, np.where(working.variables < 0, qp.lower, 0.0))
    targets = np.where(working.rows > 0, qp.row_upper, qp.row_lower) - qp.jacobian @ held
    # Sparse factors are regularised enough to matter, so they solve for a change of multipliers.
    base = multipliers * (working.rows != 0) * (not is_dense(qp.jacobian))
    move, change = face.solve(qp.gradient + qp.hessian @ held + qp.jacobian.T @ base, targets)
    return held + move, base + change


def _is_boundless(qp: QuadraticProgram, step: Array) -> bool:
    return largest(step / qp.typical) > _FLAT


def _revised(
    sides: np.ndarray,
    always: np.ndarray,
    multipliers: Array,
    values: Array,
    lower: Array,
    upper: Array,
) -> np.ndarray:
    joining = (values > upper).astype(int) - (values < lower)
    staying = sides * (always | (sides * multipliers >= 0))
    return np.where(sides == 0, joining, staying)


def _is_uphill(qp: QuadraticProgram, solution: QpSolution) -> bool:
    """Whether the step raises the objective by more than its gain in feasibility explains.

    A far corner of a nonconvex program can do so and still be a local minimiser.
    """
    price = np.abs(solution.multipliers) @ qp.excess(np.zeros(solution.step.size))
    rounding = 1e-12 * (np.abs(qp.gradient) @ (np.abs(solution.step) + 1e-3 * qp.typical))
    return bool(qp.value(solution.step) > 2 * price + rounding)
