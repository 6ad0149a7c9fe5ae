"""The quadratic subproblems of a run, each started from the last one's working set."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sqpbackend.arrays import Array, Matrix, largest
from sqpbackend.linalg.face import Face
from sqpbackend.linalg.low_rank import LowRankSum
from sqpbackend.linalg.matrices import diagonal, entries, is_dense
from sqpbackend.linalg.qp import QpSolver
from sqpbackend.linalg.quadratic import QpSolution, QuadraticProgram, WorkingSet
from sqpbackend.sqp.product_qp import solve_by_products
from sqpbackend.sqp.program import Point
from sqpbackend.sqp.region import LONG_RANGE, TrustRegion

_ON_BOUND = 1e-8  # a relative distance that rounding explains
_NEAR = 0.1  # a relative distance over which concavity is believed
_WILD = 10.0  # multipliers that make the residual this much worse than none are refitted


class Proposal(NamedTuple):
    qp: QuadraticProgram
    solution: QpSolution
    is_boxed: bool  # whether the trust region was imposed

    @property
    def length(self) -> float:
        return largest(self.solution.step / self.qp.typical)

    @property
    def promise(self) -> float:
        return -self.qp.value(self.solution.step)


class Subproblems:
    def __init__(
        self, region: TrustRegion, lam_g: Array, held: np.ndarray, checkpoint: Callable[[], None]
    ) -> None:
        """`held` is -1 or 1 for each variable that is expected to stay on a bound, else 0."""
        self._region, self.lam_g = region, lam_g
        self.working = WorkingSet(np.sign(lam_g).astype(int), held)
        self.solver = QpSolver(checkpoint)

    def newton(self, point: Point, hessian: Matrix) -> Proposal | None:
        """The step with no box and no shift, if there is one."""
        qp = self._region.subproblem(point, hessian, point.objective.gradient, LONG_RANGE)
        exchange = partial(self.solver.exchange, may_shift=False)
        return _unboxed(qp, self._solved(qp, exchange, self.working))

    def boxed(self, point: Point, hessian: Matrix) -> Proposal | None:
        """The step within the trust region; None if no such step meets the linearised rows."""
        qp = self._region.subproblem(point, hessian, point.objective.gradient, self._region.radius)
        solution = self._solved(qp, self.solver.solve, self._with_concave_held(qp))
        return Proposal(qp, solution, True) if solution else None

    def by_products(self, point: Point, hessian: LowRankSum) -> Proposal | None:
        """As `boxed`, for a Hessian that is no matrix."""
        qp = self._region.subproblem(point, hessian, point.objective.gradient, self._region.radius)
        solution = solve_by_products(qp, hessian.base, self.solver, self.working, self.lam_g)
        return Proposal(qp, solution, True) if solution else None

    def _solved(
        self, qp: QuadraticProgram, solve: Callable[..., QpSolution | None], guess: WorkingSet
    ) -> QpSolution | None:
        """With nothing to minimise, it takes the shortest step and keeps no multipliers from it."""
        if largest(qp.gradient) or largest(entries(qp.hessian)):
            return solve(qp, guess, self.lam_g)
        nearest = replace(qp, hessian=diagonal(qp.typical**-2, is_dense(qp.jacobian)))
        solution = solve(nearest, guess, self.lam_g)
        return solution and replace(solution, multipliers=0 * self.lam_g)

    def far(self, point: Point, hessian: Matrix) -> Proposal | None:
        """A step beyond the trust region, for when that alone is in the way."""
        region, gradient = self._region, point.objective.gradient
        typical = region.typical(point.x)
        hessian = hessian.base if isinstance(hessian, LowRankSum) else hessian
        # In place of the box, enough curvature that the objective moves x about as far.
        pull = largest(gradient * typical) / max(region.radius, 1.0)
        for damping in (0.0, pull) if largest(entries(hessian)) else (pull,):
            damped = hessian + diagonal(damping / typical**2, point.problem.dense)
            qp = region.subproblem(point, damped, gradient, LONG_RANGE)
            solve = self.solver.solve if damping else self.solver.exchange
            if pull and (proposal := _unboxed(qp, solve(qp, self.working, self.lam_g))):
                return proposal
        return None

    def _with_concave_held(self, qp: QuadraticProgram) -> WorkingSet:
        """A concave variable that slides towards a near bound ends on it.

        Left free, the curvature of the likes of x**0.6 calls for a shift that freezes the others.
        """
        sides = np.where(qp.gradient + qp.jacobian.T @ self.lam_g > 0, -1, 1)
        distance = np.where(sides > 0, qp.upper, -qp.lower) / qp.typical
        slides = (qp.hessian.diagonal() < 0) & (distance < min(_NEAR, self._region.radius))
        return replace(self.working, variables=np.where(slides, sides, self.working.variables))

    def adopt(self, point: Point, solution: QpSolution, share: float) -> None:
        """Take the multipliers and working set of a step, `share` of which led to `point`."""
        self.lam_g = self.lam_g + share * (solution.multipliers - self.lam_g)
        problem, sides = point.problem, solution.working.variables
        # Variables that only the trust region held are free again.
        reach = point.x + (1 - share) * solution.step
        gap = np.where(sides > 0, problem.ubx - reach, reach - problem.lbx)
        on_bound = gap <= _ON_BOUND * self._region.typical(point.x)
        self.working = replace(solution.working, variables=sides * on_bound)
        self.restrain_multipliers(point)

    def restrain_multipliers(self, point: Point) -> None:
        """Large multipliers make a large Hessian, which makes the next multipliers larger still."""
        problem, working, gradient = point.problem, self.working, point.objective.gradient
        typical = self._region.typical(point.x)
        weights = typical * (working.variables == 0)
        residual = gradient + point.jacobian.T @ self.lam_g
        if largest(weights * residual) <= _WILD * largest(weights * gradient):
            return
        face = Face(diagonal(typical**-2, problem.dense), point.jacobian, working)
        face.factorize(np.zeros(problem.n))
        fitted = face.solve(gradient, np.zeros(problem.m))[1]
        usable = (problem.lbg == problem.ubg) | (fitted * working.rows > 0)
        self.lam_g = np.where(usable & np.isfinite(fitted), fitted, 0.0)


def _unboxed(qp: QuadraticProgram, solution: QpSolution | None) -> Proposal | None:
    proposal = Proposal(qp, solution, False) if solution else None
    return proposal if proposal and proposal.length < 0.5 * LONG_RANGE else None
