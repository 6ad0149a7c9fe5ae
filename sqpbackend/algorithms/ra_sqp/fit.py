"""SQP on one fixed sample, and the rule that says when the sample is solved."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from sqpbackend.algorithms.base import Task
from sqpbackend.algorithms.ra_sqp.control_variate import ControlVariate
from sqpbackend.algorithms.shared.starting import invalid_number
from sqpbackend.arrays import Array, Matrix, largest, norm
from sqpbackend.linalg.low_rank import LowRankSum
from sqpbackend.linalg.matrices import diagonal
from sqpbackend.oracle import Batch, Estimate, Oracle
from sqpbackend.oracle.accuracy import gradient_noise
from sqpbackend.oracle.blend import Blend
from sqpbackend.problem.kkt_point import bound_multipliers
from sqpbackend.sqp import NoProgress, Point, Program, Sqp
from sqpbackend.sqp.hessians import HessianModel
from sqpbackend.sqp.region import NEGLIGIBLE
from sqpbackend.sqp.solver import NEARLY_FEASIBLE
from sqpbackend.sqp.subproblem import Proposal

_FIRST_ALLOWANCE, _RELENTING, _MOST_ALLOWANCE = 0.5, 1.5, 10.0  # see `Fit.is_solved`
FITTED_SHARE = 0.2  # of the tolerance; the rest is for the noise of the sample and of the test
_CHANCE = 3.0  # standard errors of a gain that chance explains
_PATIENCE = 10  # steps in a row that achieve nothing, before no more are expected to
_QUICK_STEPS = 3  # in which Newton's method solves a sample from the last one's solution
_ALMOST_FEASIBLE = 1e-4  # a weighted violation that the first step on the next sample removes
_BARRIER_NOISE = 10.0  # the barrier, which falls by about as much at once, over a sample's noise
_SETTLED = 1e-10  # a relative step that is not worth taking


def first_finite(task: Task, oracle: Oracle, batch: Batch, candidates: list[Array]) -> Point:
    """The first candidate at which the model and its derivatives are finite."""
    program = Program(partial(oracle.gradient, batch=batch, spread=True), task.problem)
    for x in {x.tobytes(): x for x in candidates}.values():
        if point := program.at(x):
            return point
    raise invalid_number(task, candidates[0], batch)


class Fit:
    """`point` is the latest, `anchor` the first. A `stand_in` serves for the first steps."""

    blend: Blend | None = None  # if the gradient of `point` is one

    def __init__(
        self,
        task: Task,
        batch: Batch,
        start: Point,
        sqp: Sqp,
        curvature: HessianModel,
        stand_in: ControlVariate | None = None,
    ) -> None:
        self._task, self.curvature, self._stand_in = task, curvature, stand_in
        self.batch, self.anchor, self.sqp = batch, start, sqp
        self.steps = self._fruitless = self._idle = self._due = self._extra_steps = 0
        self.hard_steps = 0  # all but the interior steps that went as planned
        self.stuck: NoProgress | None = None
        self._proposal: Proposal | None = None  # the next step, if it has been looked at
        self._milestone = math.inf  # the error when it was last halved
        self._caution = _CHANCE  # damping, in standard errors of the gradient
        self._move_to(
            replace(start, program=Program(stand_in, task.problem)) if stand_in else start
        )

    def is_solved(self, is_last: bool) -> bool:
        """A sample is solved when what is left of it cannot be told from its noise.

        That is so when the KKT error is within an allowance times its sampling error, or is no
        threat to the tolerance. The largest entry says little of directions with low curvature, so
        without `tol` the gain of the next step must be within the allowance of chance as well; on
        an exact batch, chance is rounding. The allowance grows with each step that gains only what
        chance would, since flat directions and a sample's kinks keep the error from falling.

        An interior path ends only on the last sample. It leaves each of the others as soon as their
        noise nears its barrier, while that is still high enough to let the active set change.
        """
        task, point, judged = self._task, self.point, self.judged
        if self.steps < self._due or (self.stuck and self._due):
            return False
        is_spent = self.is_spent
        allowance = _MOST_ALLOWANCE if is_spent else _FIRST_ALLOWANCE * _RELENTING**self._fruitless
        noise = gradient_noise(judged) + largest(judged.gradient_spread.influence)
        if self.sqp.barrier:
            own = point.objective.gradient_spread
            is_near = self.sqp.barrier <= _BARRIER_NOISE * largest(own.error + own.influence)
            return is_near and not is_last
        if self._has_outstayed and self.hard_steps < self.steps:  # it has served a whole path
            return False
        harmless = (1 if self.batch.exact else FITTED_SHARE) * task.accuracy.tolerance(judged)
        error = self.error if task.accuracy.tol else self._scaled_error
        if not error <= max(min(allowance, _MOST_ALLOWANCE) * noise, harmless):
            return False
        limit = task.accuracy.constr_viol_tol
        if not task.problem.is_feasible(point.x, point.g, point.jacobian, limit) and (
            is_last or self.sqp.region.violation(point) > _ALMOST_FEASIBLE
        ):
            return False
        if task.accuracy.tol or is_spent:
            return True
        if not (proposal := self._next_step()):
            return True
        step, precision = proposal.solution.step, proposal.solution.precision
        by_chance = allowance * self._chance(point, step) + precision * self._objective_size()
        return proposal.length <= _SETTLED or abs(proposal.promise) <= by_chance

    def go_on(self) -> None:
        """The test has found an exact batch unsolved, so take twice as many steps as last time."""
        self._extra_steps, self._fruitless = 2 * self._extra_steps or 1, 0
        self._due = self.steps + self._extra_steps
        if self._extra_steps > _PATIENCE:
            self.stuck = self.stuck or NoProgress()

    def step(self) -> None:
        if self._has_outstayed and not self.sqp.barrier:
            self._stand_in, program = None, self.anchor.program
            self._move_to(program.at(self.point.x) or self.anchor)
        before = after = self.point
        hessian = self._hessian()
        try:
            after = self.sqp.step(before, hessian, self._proposal, self._doubt())
        except NoProgress as stuck:
            self.stuck = stuck
        self.curvature.learn(before, after, self.sqp.lam_g)
        self.steps += 1
        self.hard_steps += not self.sqp.is_under_way
        self._move_to(after)
        if self.sqp.barrier:  # which hides what the objective gains
            return
        step, gain = after.x - before.x, abs(before.objective.value - after.objective.value)
        by_chance = _CHANCE * self._chance(before, step)
        chases_noise = gain < by_chance and self.steps >= _QUICK_STEPS
        self._caution = max(4 * self._caution, _CHANCE) if chases_noise else 0.5 * self._caution
        is_fruitless = gain <= by_chance + NEGLIGIBLE * self._objective_size()
        # Limited memory converges only linearly, so its gains vanish long before its error does.
        if isinstance(hessian, LowRankSum) and self._scaled_error < 0.5 * self._milestone:
            self._milestone, is_fruitless = self._scaled_error, is_fruitless and by_chance > 0
        self._fruitless = self._fruitless + 1 if is_fruitless else 0
        is_idle = largest(step / self.sqp.region.typical(before.x)) < NEGLIGIBLE
        self._idle = self._idle + 1 if is_idle else 0
        if self._idle > _PATIENCE:
            self.stuck = NoProgress(self.sqp.region.invalid)

    @property
    def lam_g(self) -> Array:
        return self.sqp.lam_g

    @property
    def _has_outstayed(self) -> bool:
        """Whether the stand-in has had its steps. With kinks none is Newton's, so it has more."""
        allowed = _PATIENCE if self._task.oracle.has_kinks else _QUICK_STEPS
        return self._stand_in is not None and self.steps >= allowed

    @property
    def is_on_own_sample(self) -> bool:
        return self._stand_in is None

    @property
    def is_spent(self) -> bool:
        return self.stuck is not None or self._fruitless > _PATIENCE

    @property
    def is_nearly_feasible(self) -> bool:
        return self.sqp.region.violation(self.point) <= NEARLY_FEASIBLE

    def _next_step(self) -> Proposal | None:
        self._proposal = self._proposal or self.sqp.propose(self.point, self._hessian())
        return self._proposal

    def _noisy(self, point: Point) -> Estimate:
        """The objective, with the sampling error of the Lagrangian's gradient."""
        return point.objective

    def _move_to(self, point: Point) -> None:
        problem, lam_g = self._task.problem, self.lam_g
        residual = point.objective.gradient + point.jacobian.T @ lam_g
        self.point, self.lam_x = point, bound_multipliers(problem, point.x, residual)
        if (of_walls := self.sqp.lam_x) is not None:
            self.lam_x = np.where(problem.lbx < problem.ubx, of_walls, self.lam_x)
        slackness = problem.complementarity(point.x, point.g, self.lam_x, lam_g)
        self._scaled_error = max(largest(residual + self.lam_x), slackness)
        self.error = problem.kkt_error(point.x, point.g, residual + self.lam_x, self.lam_x, lam_g)
        self.judged = self._task.accuracy.as_judged(
            self._noisy(point), self.lam_x, problem.units.gradient, problem.lbx == problem.ubx
        )
        self._proposal = None

    def _hessian(self) -> Matrix:
        """Damped, so that noise does not carry the point far where there is no curvature."""
        point, dense = self.point, self._task.problem.dense
        hessian = self.curvature.matrix(point, self.sqp.lam_g)
        # Sparse factors are worth keeping, and a changing diagonal would spoil that.
        if self.batch.exact or not (dense or self.steps >= _QUICK_STEPS):
            return hessian
        damping = self._caution * self._noisy(point).gradient_spread.error
        return hessian + diagonal(damping / self.sqp.region.typical(point.x), dense)

    def _doubt(self) -> Array | None:
        if self.batch.exact or self._task.problem.dense:
            return None
        spread = self._noisy(self.point).gradient_spread
        return _FIRST_ALLOWANCE * (spread.error + spread.influence)

    def _chance(self, point: Point, step: Array) -> float:
        """The gain that sampling noise, and one draw's kink, would lend to this step.

        Each entry may err by its standard error, but in no more ways than there are random inputs.
        """
        spread = self._noisy(point).gradient_spread
        ways = self._task.oracle.functions.model.random_count
        together = math.sqrt(ways) * (spread.along(step) + norm(spread.influence * step))
        return min(together, float((spread.error + spread.influence) @ np.abs(step)))

    def _objective_size(self) -> float:
        """Its first value counts a little, for objectives that fall to 0."""
        return abs(self.point.objective.value) + 1e-6 * abs(self.anchor.objective.value)
