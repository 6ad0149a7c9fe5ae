"""Other paths to try from a dead end, since one is often only local."""

from dataclasses import replace

import numpy as np

from sqpbackend.algorithms.base import Task
from sqpbackend.algorithms.ra_sqp.fit import Fit
from sqpbackend.algorithms.shared.starting import infeasible, invalid_number, pushed_inside
from sqpbackend.arrays import largest
from sqpbackend.sqp import Point, Sqp, Temper
from sqpbackend.status import Status, Stop

# Bold, cautious, then patient; each with the relative scatter of its start.
_PATHS = (
    (Temper(1e6, funnel=1e5), 0.0),
    (Temper(0.1, feasibility_first=True), 0.2),
    (Temper(10.0, funnel=100.0, patient=True), 0.5),
)
_CLEARLY = 100  # tolerances of violation, below which rounding is the likelier cause


class Restarts:
    def __init__(self, task: Task) -> None:
        self._task, self._count = task, 0
        self._least_infeasible: Point | None = None

    @property
    def are_left(self) -> bool:
        return self._count < len(_PATHS)

    def after(self, fit: Fit) -> tuple[Point, Sqp]:
        """Where and how to begin again. A feasible dead end gets one more try, from itself.

        So does a cornered one, from another start.
        """
        problem, point, limit = self._task.problem, fit.point, self._task.accuracy.constr_viol_tol
        candidates = self._least_infeasible or point, point
        self._least_infeasible = min(candidates, key=lambda each: largest(each.excess))
        is_feasible = problem.is_feasible(point.x, point.g, point.jacobian, limit)
        is_cornered = bool(fit.stuck and fit.stuck.is_cornered)
        if not self.are_left or ((is_feasible or is_cornered) and self._count):
            raise self._dead_end(fit, self._least_infeasible)
        self._count += is_cornered and not self._count  # the first would retrace the same path
        temper, scatter = _PATHS[self._count]
        jitter = np.random.default_rng(self._count).uniform(-scatter, scatter, problem.n)
        x = np.clip(
            problem.x0 + jitter * fit.sqp.region.typical(problem.x0), problem.lbx, problem.ubx
        )
        start = (
            fit.anchor.program.at(point.x if is_feasible else pushed_inside(problem, x)) or point
        )
        self._count += 1
        # Where interior steps only crawled, subproblems get their turn. Where they kept finding one
        # least violation, subproblems would take a hundred times as long to find it too.
        temper = replace(temper, interior=is_feasible or is_cornered)
        temper = replace(temper, feasibility_first=temper.feasibility_first and not is_cornered)
        return start, Sqp(start, temper, problem.row_tolerance(limit), self._task.checkpoint)

    def _dead_end(self, fit: Fit, least_infeasible: Point) -> Stop:
        if fit.stuck and fit.stuck.invalid is not None:
            return invalid_number(self._task, fit.stuck.invalid, fit.batch)
        if largest(least_infeasible.excess) > _CLEARLY * self._task.accuracy.constr_viol_tol:
            return infeasible(self._task.problem, least_infeasible.x)
        detail = f"No step improves on a KKT error of {fit.error:.1e}."
        if self._task.oracle.has_kinks:
            detail += (
                " Finitely many outcomes leave the kinks in the expectation, so its gradient may "
                "not vanish anywhere. Kinks can be solved to the end, but not jumps, nor kinks in "
                "a very large interpolant or in a model that calls an integrator or a callback."
            )
        return Stop(Status.STALLED, detail)
