"""Trust-region SQP on a fixed objective, globalised by a funnel, with feasibility restoration.

A step that promises a lower objective must deliver some of it and stay inside the funnel, a limit
on the constraint violation. Any other step must make the funnel narrower (Kiessling, Leyffer and
Vanaret's scheme). Where the linearised constraints cannot be met, the violation alone is reduced.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sqpbackend.algorithms.base import Task
from sqpbackend.arrays import Array, Matrix, largest
from sqpbackend.linalg.face import Face
from sqpbackend.linalg.interior import solve_elastic
from sqpbackend.linalg.matrices import diagonal, entries, row_sizes, scaled
from sqpbackend.linalg.qp import QpSolver
from sqpbackend.linalg.quadratic import QpSolution, QuadraticProgram, WorkingSet
from sqpbackend.oracle import Estimate

_SMALLEST_RADIUS = 1e-14
_SUFFICIENT = 1e-2  # the share of the predicted reduction that a step must deliver
_CORRECTIONS = 4


@dataclass(frozen=True, slots=True)
class Point:
    x: Array
    g: Array
    jacobian: Matrix
    estimate: Estimate


class NoProgress(Exception):
    """No step can be accepted. `invalid` is the last trial point that was not finite, if any."""

    def __init__(self, restoring: bool, invalid: Array | None) -> None:
        self.restoring, self.invalid = restoring, invalid


Objective = Callable[[Array], Estimate]


class FunnelSqp:
    """The radius is relative: variable i may move by radius * max(|x_i|, its unit)."""

    def __init__(self, task: Task, start: Point, lam_g: Array, held: np.ndarray, radius: float):
        self._task, self._problem = task, task.problem
        problem = self._problem
        self._unit = np.ones(problem.n) if problem.x_scale is None else 1 / np.abs(problem.x_scale)
        self.radius, self.lam_g = radius, lam_g
        self.was_cut_short = True  # whether the last step fell short of the model's minimiser
        self.restoring = False
        self._working = WorkingSet(np.sign(lam_g).astype(int), held)
        self._solver = QpSolver(task.checkpoint)
        self._invalid: Array | None = None
        self._row_weights = self._weigh_rows(start)
        self._funnel = max(1.0, 1.5 * self._violation(start.g))

    def reopen(self) -> None:
        """The objective has changed, so what was learnt at short range no longer holds."""
        self.radius, self._funnel = max(self.radius, 0.1), max(self._funnel, 1e-2)
        self.was_cut_short = True

    def typical(self, x: Array) -> Array:
        return np.maximum(self._unit, np.abs(x))

    def propose(self, point: Point, hessian: Matrix) -> tuple[QuadraticProgram, QpSolution | None]:
        """The subproblem at the present radius and its solution; None if it is inconsistent."""
        qp = self._subproblem(point, hessian, point.estimate.gradient)
        if largest(qp.gradient) or largest(entries(hessian)):
            return qp, self._solver.solve(qp, self._working, self.lam_g)
        # Nothing to minimise: take the shortest step, and keep no multipliers from it.
        nearest = replace(qp, hessian=diagonal(qp.typical**-2, self._problem.dense))
        solution = self._solver.solve(nearest, self._working, self.lam_g)
        return qp, solution and replace(solution, multipliers=np.zeros(self._problem.m))

    def step(self, point: Point, hessian: Matrix, objective: Objective) -> Point:
        """The next point, given the Hessian of the Lagrangian at `point` and `lam_g`."""
        self._invalid = None
        while self.radius >= _SMALLEST_RADIUS:
            qp, solution = self.propose(point, hessian)
            if solution is None:
                return self._restore(point, objective)
            length = largest(solution.step / qp.typical)
            if length <= 1e-15:
                self._adopt(point, solution, length)
                return point
            trial = self._try(point, qp, solution, objective)
            if trial is not None:
                return trial
            self.radius = min(self.radius, length) / 3
        raise NoProgress(False, self._invalid)

    def _try(
        self, point: Point, qp: QuadraticProgram, solution: QpSolution, objective: Objective
    ) -> Point | None:
        violation, predicted = self._violation(point.g), -qp.value(solution.step)
        x, g = self._corrected(point, qp, solution)
        reached = self._violation(g)
        if not reached <= self._funnel:
            self._invalid = None if np.isfinite(reached) else x
            return None
        trial = self._evaluate(x, g, objective)
        if trial is None:
            return None
        price = float(np.abs(solution.multipliers) @ np.abs(self._problem.excess(point.g)))
        gain = _reduction(point, trial)
        if predicted > 0.1 * price and predicted > 0:
            ratio = gain / predicted
            if ratio < _SUFFICIENT:
                return None
        else:
            ratio = 1 - reached / violation if violation else 0.0
            rounding = 1e-13 * abs(point.estimate.value)
            if ratio < _SUFFICIENT and not (gain > 0 and reached <= 0.9 * self._funnel):
                if not (gain >= -rounding and largest(solution.step / qp.typical) < 1e-9):
                    return None
            self._narrow(max(reached, violation))
        length = largest(solution.step / qp.typical)
        self._adopt(trial, solution, length)
        self._resize(length, ratio)
        return trial

    def _adopt(self, point: Point, solution: QpSolution, length: float) -> None:
        self.lam_g, self.restoring = solution.multipliers, False
        self.was_cut_short = length > 0.99 * self.radius
        on_bound = (point.x <= self._problem.lbx) | (point.x >= self._problem.ubx)
        self._working = replace(solution.working, variables=solution.working.variables * on_bound)

    def _resize(self, length: float, ratio: float) -> None:
        if abs(ratio - 1) < 0.01:
            self.radius = max(self.radius, 5 * length)
        elif ratio > 0.5:
            self.radius = max(self.radius, 2 * length)
        elif ratio < 0.1:
            self.radius = max(0.5 * length, 0.1 * self.radius)

    def _narrow(self, violation: float) -> None:
        self._funnel = max(0.5 * (self._funnel + violation), 1e-9)

    def _corrected(
        self, point: Point, qp: QuadraticProgram, solution: QpSolution
    ) -> tuple[Array, Array]:
        """x + d, bent back onto the held constraints while that helps: the cure for Maratos.

        Constraints are cheap beside a batch of the objective, so this comes before any evaluation.
        """
        problem, working = self._problem, solution.working
        x = self._moved(point.x, solution.step, qp)
        g = problem.constraints(x)
        limits = np.where(working.rows > 0, problem.ubg, problem.lbg)
        reach = 0.5 * largest(solution.step / qp.typical)
        face = self._solver.face
        for _ in range(_CORRECTIONS):
            miss = np.where(working.rows != 0, limits - g, 0.0)
            if not 0.01 * self._task.accuracy.constr_viol_tol < largest(miss) < np.inf:
                break
            face = face or Face(diagonal(qp.typical**-2, problem.dense), point.jacobian, working)
            correction, _ = face.solve(np.zeros(problem.n), miss)
            if not largest(correction / qp.typical) <= reach:
                break
            bent = np.clip(x + correction, problem.lbx, problem.ubx)
            g_bent = problem.constraints(bent)
            left = np.where(working.rows != 0, limits - g_bent, problem.excess(g_bent))
            before = np.where(working.rows != 0, miss, problem.excess(g))
            if not self._row_weights @ np.abs(left) < 0.9 * (self._row_weights @ np.abs(before)):
                break
            x, g = bent, g_bent
        return x, g

    def _restore(self, point: Point, objective: Objective) -> Point:
        """A trust-region step on the weighted l1 norm of the violation."""
        problem, violation = self._problem, self._violation(point.g)
        self.restoring = self.was_cut_short = True
        weights = self._row_weights * np.sign(problem.excess(point.g))
        typical = self.typical(point.x)
        damping = 1e-4 * min(violation, 1.0) / max(self.radius, 1.0) ** 2 / problem.n
        hessian = diagonal(damping / typical**2, problem.dense)
        if problem.has_constraint_hessian:
            hessian = hessian + finite_part(problem.constraint_hessian(point.x, weights))
        while self.radius >= _SMALLEST_RADIUS:
            qp = self._subproblem(point, hessian, np.zeros(problem.n))
            solution, _ = solve_elastic(qp, self._task.checkpoint, None)
            length = largest(solution.step / typical)
            predicted = violation - qp.violation(solution.step) - qp.value(solution.step)
            if abs(predicted) <= 1e-9 * violation * min(self.radius, 1.0):
                break
            x = self._moved(point.x, solution.step, qp)
            g = problem.constraints(x)
            ratio = (violation - self._violation(g)) / min(predicted, violation)
            if not ratio > 0.5:
                x, g = self._corrected_restoration(point, qp, solution, x, g)
                ratio = (violation - self._violation(g)) / min(predicted, violation)
            if not np.isfinite(g).all():
                self._invalid = x
            elif predicted > 0 and ratio >= _SUFFICIENT:
                trial = self._evaluate(x, g, objective)
                if trial is not None:
                    self._resize(length, min(ratio, 1.0))
                    self._narrow(violation)
                    return trial
            self.radius = min(self.radius, length) / 3
        raise NoProgress(True, self._invalid)

    def _corrected_restoration(
        self, point: Point, qp: QuadraticProgram, solution: QpSolution, x: Array, g: Array
    ) -> tuple[Array, Array]:
        slack = 1e-8 * (abs(qp.jacobian) @ qp.typical) * min(self.radius, 1.0)
        met = solution.working.rows * (qp.excess(solution.step) <= slack)
        self._solver.face = None
        held = replace(solution, working=replace(solution.working, rows=met))
        bent, g_bent = self._corrected(point, qp, held)
        return (bent, g_bent) if self._violation(g_bent) < self._violation(g) else (x, g)

    def _subproblem(self, point: Point, hessian: Matrix, gradient: Array) -> QuadraticProgram:
        problem, typical = self._problem, self.typical(point.x)
        # A violation far inside the tolerance is rounding, which need not be consistent.
        excess = problem.excess(point.g)
        g = point.g - excess * (np.abs(excess) <= 1e-4 * self._task.accuracy.constr_viol_tol)
        return QuadraticProgram(
            hessian,
            gradient,
            point.jacobian,
            problem.lbg - g,
            problem.ubg - g,
            np.maximum(problem.lbx - point.x, -self.radius * typical),
            np.minimum(problem.ubx - point.x, self.radius * typical),
            typical,
            self._row_weights,
        )

    def _moved(self, x: Array, step: Array, qp: QuadraticProgram) -> Array:
        """x + step, exactly on the bounds that it reaches."""
        lower, upper = self._problem.lbx, self._problem.ubx
        return np.where(
            step <= lower - x,
            lower,
            np.where(step >= upper - x, upper, np.clip(x + step, lower, upper)),
        )

    def _evaluate(self, x: Array, g: Array, objective: Objective) -> Point | None:
        jacobian = self._problem.jacobian(x)
        if np.isfinite(entries(jacobian)).all():
            estimate = objective(x)
            if estimate.is_finite:
                self._invalid = None
                return Point(x, g, jacobian, estimate)
        self._invalid = x
        return None

    def _violation(self, g: Array) -> float:
        return float(self._row_weights @ np.abs(self._problem.excess(g)))

    def _weigh_rows(self, point: Point) -> Array:
        """Weights under which a violation of 1 is about a typical step from feasibility."""
        problem = self._problem
        if problem.g_scale is not None:
            return np.abs(problem.g_scale)
        sizes = row_sizes(scaled(point.jacobian, np.ones(problem.m), self.typical(point.x)))
        sizes = np.maximum(sizes, 0.1 * np.abs(problem.excess(point.g)))
        return 1 / np.where(sizes > 1e-8, sizes, 1.0)


def finite_part(hessian: Matrix) -> Matrix:
    """The Hessian, changed in place, without the infinite curvature of x**1.5 at 0 and the like."""
    values = entries(hessian)
    values[~np.isfinite(values)] = 0.0
    return hessian


def _reduction(point: Point, trial: Point) -> float:
    """The fall in the objective, taken from the gradients where rounding would hide it."""
    before, after = point.estimate, trial.estimate
    measured = before.value - after.value
    inferred = -0.5 * float((before.gradient + after.gradient) @ (trial.x - point.x))
    blur = 1e-10 * max(abs(before.value), abs(after.value))
    return inferred if max(abs(measured), abs(inferred)) <= blur else measured
