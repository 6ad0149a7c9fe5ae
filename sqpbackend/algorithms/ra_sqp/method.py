"""Retrospective approximation: solve the sample, grow it, test.

SQP steps are taken on a sample until what is left cannot be told from its noise. The sample is then
replaced by a larger one, and the point, multipliers and curvature carry over. Once one is large
enough for the tolerance, the driver is asked for its test. A table ends as the whole table, and a
deterministic problem is a table of one row.
"""

import math
from dataclasses import dataclass

import numpy as np

from sqpbackend.algorithms.base import Algorithm, Iterate
from sqpbackend.algorithms.ra_sqp import bundle
from sqpbackend.algorithms.ra_sqp.continuation import Continuation
from sqpbackend.algorithms.ra_sqp.control_variate import ControlVariate
from sqpbackend.algorithms.ra_sqp.curvature import Curvature
from sqpbackend.algorithms.ra_sqp.fit import Fit, first_finite
from sqpbackend.algorithms.ra_sqp.restarts import Restarts
from sqpbackend.algorithms.ra_sqp.sample_schedule import TRUSTED_BATCH, SampleSchedule
from sqpbackend.algorithms.ra_sqp.settings import RaSqpSettings
from sqpbackend.algorithms.shared.starting import pushed_inside
from sqpbackend.arrays import largest
from sqpbackend.oracle import Batch, Estimate
from sqpbackend.oracle.accuracy import gradient_noise
from sqpbackend.problem.kkt_point import bound_multipliers
from sqpbackend.sqp import Point, Sqp, Temper

_SLOW_STEPS = 50  # on one sample: a smooth problem seldom takes so many
_FEW_ROWS, _SLOW_ON_FEW_ROWS = 1000, 15  # too few to smooth their kinks, and cheap to round
_EARLY_SETBACK = 1 / 6  # on a small sample, where the curvature is still being learnt
_FAR, _ASTRAY = 1e12, 0.1  # a size of x that suggests divergence, and a violation that belies it


@dataclass
class RaSqpState:
    fit: Fit
    curvature: Curvature
    schedule: SampleSchedule
    restarts: Restarts
    continuation: Continuation | None = None  # once the sample's kinks stand in the way
    setbacks: float = 0.0  # steps that fell short of their model; from 1, kinks are to blame
    growth: float = 1.0  # by which the sample must still grow
    solved: bool = False


class RaSqp(Algorithm[RaSqpState]):
    Settings = RaSqpSettings
    default_max_iter = 3000

    def start(self) -> RaSqpState:
        task, problem = self.task, self.problem
        schedule = SampleSchedule(task, self.settings.max_growth)
        batch = schedule.draw(self.settings.initial_batch)
        starts = [problem.x0, pushed_inside(problem, problem.x0)]
        point = first_finite(task, self.oracle, batch, starts if problem.is_warm else starts[::-1])
        held = np.sign(bound_multipliers(problem, point.x, -problem.lam_x0)).astype(int)
        temper, warm = Temper(self.settings.initial_radius), (problem.lam_g0, held)
        sqp = Sqp(
            point,
            temper,
            problem.row_tolerance(task.accuracy.constr_viol_tol),
            task.checkpoint,
            warm,
        )
        curvature = Curvature(task, self.settings.hessian, batch)
        fit = Fit(task, batch, point, sqp, curvature.model)
        return self._review(RaSqpState(fit, curvature, schedule, Restarts(task)))

    def step(self, state: RaSqpState) -> RaSqpState:
        fit = state.fit
        is_trusted = fit.batch.exact or fit.batch.count >= TRUSTED_BATCH
        is_far = largest(fit.point.x) > _FAR
        if is_trusted and self._is_held_up_by_kinks(state):
            state.continuation = state.continuation or Continuation(self.task)
            if isinstance(fit, bundle.BundleFit):
                fit = Fit(self.task, fit.batch, fit.point, fit.sqp, fit.curvature)
            state.fit = state.continuation.narrower(fit)
        elif is_far and fit.sqp.region.violation(fit.point) > _ASTRAY and state.restarts.are_left:
            state.fit = self._restarted(state)
        elif is_far and not (fit.batch.exact if self.oracle.population else is_trusted):
            # A sample may be unbounded where the problem is not.
            fit.sqp.region.radius = self.settings.initial_radius
            self._grow(state, fit.anchor, math.inf)
        elif (state.solved or (fit.stuck and fit.is_nearly_feasible and not is_trusted)) and (
            not fit.batch.exact
        ):
            self._grow(state, fit.point, state.growth)
        elif fit.stuck:
            state.fit = self._restarted(state)
        if state.setbacks >= 1 and self._takes_bundle(state):
            fit = state.fit
            if fit.steps:  # which have taught the curvature their kinks
                state.curvature.follow(fit.batch)
            state.fit = bundle.BundleFit(self.task, fit.batch, fit.point, fit.sqp, fit.curvature)
            if self._review(state).solved:
                return state
        radius = state.fit.sqp.region.radius
        state.fit.step()
        if state.fit.sqp.region.radius < radius:
            state.setbacks += 1 if state.fit.batch.count >= bundle.FEWEST_DRAWS else _EARLY_SETBACK
        return self._review(state)

    def report(self, state: RaSqpState) -> Iterate:
        fit, estimate, rounding = state.fit, state.fit.judged, state.continuation
        ready = state.solved and state.growth <= 1 and (rounding is None or rounding.is_final)
        return Iterate(
            fit.point.x,
            estimate.value,
            self.problem.violation(fit.point.g),
            fit.error,
            fit.batch.count,
            ready=ready,
            test_size=state.schedule.test_size(estimate) if ready else 0,
            lam_g=fit.lam_g,
            lam_x=fit.lam_x,
            noise=gradient_noise(
                fit.point.objective.times(np.append(1.0, self.problem.units.gradient))
            ),
            sample=fit.batch,
            rounded=rounding.oracle if rounding else None,
            blend=fit.blend,
            face=fit.sqp.face if ready and not self.problem.dense else None,
            samples_needed=state.schedule.samples_needed(estimate) if state.solved else 0.0,
        )

    def after_failed_test(
        self, state: RaSqpState, estimate: Estimate, tolerance: float
    ) -> RaSqpState:
        state.schedule.after_failed_test(estimate, tolerance, state.fit.batch.count)
        if state.fit.batch.exact:
            state.fit.go_on()
        return self._review(state)

    def _review(self, state: RaSqpState) -> RaSqpState:
        fit = state.fit
        state.growth = 1.0 if fit.batch.exact else state.schedule.growth(fit.judged)
        state.solved = fit.is_solved(is_last=state.growth <= 1)
        return state

    def _grow(self, state: RaSqpState, point: Point, growth: float) -> None:
        fit = state.fit
        batch = state.schedule.larger(fit.judged, growth)
        # A point that suited the small sample can lie outside the domain of the larger one.
        retreat = [point.x + share * (fit.anchor.x - point.x) for share in (0.0, 0.1, 0.5, 1.0)]
        start = first_finite(self.task, self.oracle, batch, [*retreat, self.problem.x0])
        stand_in = self._stand_in(state, point, start, batch)
        fit.sqp.reopen()
        state.curvature.follow(batch)
        state.fit = Fit(self.task, batch, start, fit.sqp, state.curvature.model, stand_in)
        state.continuation = None

    def _stand_in(
        self, state: RaSqpState, point: Point, start: Point, large: Batch
    ) -> ControlVariate | None:
        """Few draws cross a kink in one step, so only a trusted sample shows their curvature."""
        fit, small, schedule = state.fit, state.fit.batch, state.schedule
        if self.oracle.has_kinks:
            if not self.oracle.functions.has_dear_rounding or large.count < 4 * TRUSTED_BATCH:
                return None
            if not TRUSTED_BATCH <= small.count <= large.count / 4:
                small = schedule.draw(max(TRUSTED_BATCH, large.count // 8))
        if not schedule.may_stand_in(small, large):
            return None
        is_same = small is fit.batch and type(fit) is Fit and np.array_equal(start.x, point.x)
        known = point.objective if is_same and fit.is_on_own_sample else None
        return ControlVariate(self.oracle, small, start, known)

    def _takes_bundle(self, state: RaSqpState) -> bool:
        fit, problem = state.fit, self.problem
        return (
            self.oracle.functions.has_dear_rounding
            and type(fit) is Fit
            and state.continuation is None
            and not (fit.batch.exact and fit.batch.count < bundle.FEWEST_DRAWS)
            and problem.dense
            and problem.n <= bundle.MOST_VARIABLES
            and fit.is_nearly_feasible
        )

    def _restarted(self, state: RaSqpState) -> Fit:
        return Fit(
            self.task, state.fit.batch, *state.restarts.after(state.fit), state.fit.curvature
        )

    def _is_held_up_by_kinks(self, state: RaSqpState) -> bool:
        fit = state.fit
        is_slow = fit.stuck is not None or fit.hard_steps >= _SLOW_STEPS
        if state.continuation is not None:
            return (is_slow or state.solved) and not state.continuation.is_final
        if fit.batch.exact and fit.batch.count <= _FEW_ROWS and not self.oracle.deterministic:
            is_slow = is_slow or fit.hard_steps >= _SLOW_ON_FEW_ROWS
        is_held_up = is_slow and not state.solved and fit.is_nearly_feasible
        return is_held_up and self.oracle.functions.corners is not None
