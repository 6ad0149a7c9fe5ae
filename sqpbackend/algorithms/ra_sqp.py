"""Retrospective approximation: SQP on a fixed sample, which grows once it has been solved.

Steps are taken on a sample until the KKT error is about its sampling error. The sample is then
replaced by a larger one, and the point, multipliers and curvature carry over. A table ends as the
whole table, and a deterministic problem is a table of one row.
"""

import math
from dataclasses import dataclass

import numpy as np

from sqpbackend import settings
from sqpbackend.accuracy import NOISE_TOLERANCE, gradient_noise, growth_needed
from sqpbackend.algorithms.base import Algorithm, Iterate
from sqpbackend.algorithms.parts.curvature import Curvature
from sqpbackend.algorithms.parts.funnel_sqp import FunnelSqp
from sqpbackend.algorithms.parts.iterates import NoProgress, Point
from sqpbackend.algorithms.parts.starting import infeasible, invalid_number, pushed_inside
from sqpbackend.arrays import Array, largest
from sqpbackend.linalg.matrices import diagonal, entries
from sqpbackend.oracle import Batch, Estimate
from sqpbackend.problem.kkt_point import bound_multipliers
from sqpbackend.settings import POSITIVE, one_of, option, whole_number
from sqpbackend.status import Status, Stop

_REPLICATES = 8
_CHEAP_OPERATIONS = 2 * 10**6  # a pass this small costs no more than the step that follows it
_STAGE_STEPS = 50
_POLISHING_STEPS = 20
_TRUSTED_BATCH = 4096
_LEAST_CAUTION = 3.0
_FAR = 1e12
_RESTART_RADII = (0.1, 100.0, 1.0)


@dataclass(frozen=True)
class RaSqpSettings(settings.Settings):
    initial_batch: int = option(256, whole_number(2), "Draws in the first sample.")
    max_growth: int = option(
        16, whole_number(2), "Largest factor by which the sample grows at once."
    )
    initial_radius: float = option(
        10.0, POSITIVE, "First trust radius, as a multiple of `max(1, abs(x))` entry by entry."
    )
    hessian: str = option(
        "auto",
        one_of("auto", "exact", "differences", "bfgs"),
        "Curvature of the objective: symbolic or by differences of gradients, both on a "
        "subsample, or BFGS. `auto` takes the cheapest that suits the model.",
    )


@dataclass
class RaSqpState:
    point: Point
    batch: Batch
    sqp: FunnelSqp
    curvature: Curvature
    anchor: Point  # where work on this sample began
    lam_x: Array
    error: float = math.inf
    steps: int = 0  # on this sample
    idle_steps: int = 0  # in a row without lowering the error or moving
    polishing_steps: int = 0
    stuck: NoProgress | None = None
    solved: bool = False  # whether this sample has no more to tell
    growth: float = 1.0  # by which it must still grow
    caution: float = _LEAST_CAUTION  # damping, in standard errors of the gradient
    least_count: float = 0.0  # that a failed test has shown to be needed
    first_noise: tuple[int, float] | None = None  # a small sample's size and noise
    restarts: int = 0
    least_infeasible: Point | None = None


class RaSqp(Algorithm[RaSqpState]):
    Settings = RaSqpSettings
    default_max_iter = 3000

    def start(self) -> RaSqpState:
        problem = self.problem
        batch = self._draw(self.settings.initial_batch)
        warm = problem.lam_x0.any() or problem.lam_g0.any()
        inside = pushed_inside(problem, problem.x0)
        point = self._first_finite([problem.x0, inside] if warm else [inside, problem.x0], batch)
        held = (problem.x0 >= problem.ubx).astype(int) - (problem.x0 <= problem.lbx)
        held = np.where(problem.lam_x0, np.sign(problem.lam_x0), held).astype(int) * bool(warm)
        sqp = FunnelSqp(self.task, point, problem.lam_g0, held, self.settings.initial_radius, False)
        curvature = Curvature(self.task, self.settings.hessian)
        return self._review(RaSqpState(point, batch, sqp, curvature, point, problem.lam_x0))

    def step(self, state: RaSqpState) -> RaSqpState:
        if state.solved and not state.batch.exact:
            self._enlarge(state)
        elif state.stuck is not None:
            self._restart(state, state.stuck)
            return self._review(state)
        before, batch = state.point, state.batch
        hessian = state.curvature.lagrangian(before, state.sqp.lam_g, batch)
        if not batch.exact and (self.problem.dense or state.steps >= 3):
            # Noise alone should not carry the point far along a direction with no curvature.
            damping = (
                state.caution
                * before.estimate.gradient_spread.error
                / state.sqp.region.typical(before.x)
            )
            hessian = hessian + diagonal(damping, self.problem.dense)
        try:
            state.point = state.sqp.step(before, hessian, lambda x: self._objective(x, batch))
        except NoProgress as stuck:
            state.stuck = stuck
        state.curvature.learn(before, state.point, state.sqp.lam_g, batch)
        state.steps += 1
        gain = before.estimate.value - state.point.estimate.value
        by_chance = np.linalg.norm(
            before.estimate.gradient_spread.error * (state.point.x - before.x)
        )
        chasing_noise = abs(gain) < 3 * by_chance and state.steps > 2
        state.caution = max(_LEAST_CAUTION, state.caution * (4 if chasing_noise else 0.5))
        moved = largest((state.point.x - before.x) / state.sqp.region.typical(before.x))
        state.idle_steps = state.idle_steps + 1 if moved < 1e-9 else 0
        if state.idle_steps > 10:
            state.stuck = NoProgress()
        if largest(state.point.x) > _FAR and not batch.exact and batch.count < _TRUSTED_BATCH:
            # A small sample can be unbounded when the expectation is not.
            state.point, state.growth = state.anchor, self.settings.max_growth
            self._enlarge(state)
            state.sqp.region.radius = self.settings.initial_radius
        return self._review(state)

    def report(self, state: RaSqpState) -> Iterate:
        point, batch = state.point, state.batch
        needed = 0.0
        if state.solved and self.task.accuracy.sampled and batch.count >= _TRUSTED_BATCH:
            tolerance = self.task.accuracy.tolerance(point.estimate)
            least = growth_needed(point.estimate, tolerance, self._best_rate(state))
            needed = 2 * least * batch.count if least > 2 else 0.0
        return Iterate(
            point.x,
            point.estimate.value,
            largest(self.problem.excess(point.g)),
            state.error,
            batch.count,
            ready=state.solved and state.growth <= 1,
            lam_g=state.sqp.lam_g,
            lam_x=state.lam_x,
            noise=gradient_noise(point.estimate),
            samples_needed=needed,
        )

    def after_failed_test(
        self, state: RaSqpState, estimate: Estimate, tolerance: float
    ) -> RaSqpState:
        """The test's draws may have shown variation that this sample lacks."""
        needed = growth_needed(estimate, tolerance, self.oracle.sampler.rate) * estimate.count
        state.least_count = max(2.0 * state.batch.count, needed)
        state.growth = state.least_count / state.batch.count
        return state

    def _review(self, state: RaSqpState) -> RaSqpState:
        """Measure the point, and decide whether the sample is solved and whether it must grow."""
        problem, point, accuracy = self.problem, state.point, self.task.accuracy
        estimate, lam_g = point.estimate, state.sqp.lam_g
        residual = estimate.gradient + point.jacobian.T @ lam_g
        state.lam_x = bound_multipliers(problem, point.x, residual)
        slackness = problem.complementarity(point.x, point.g, state.lam_x, lam_g)
        state.error = max(largest(residual + state.lam_x), slackness)
        feasible = problem.is_feasible(point.x, point.g, point.jacobian, accuracy.constr_viol_tol)
        tolerance = accuracy.tolerance(estimate)
        if state.batch.exact:
            state.growth = 1.0
            state.solved = feasible and state.error <= tolerance and self._is_polished(state)
            return state
        state.growth = self._growth(state, tolerance)
        state.solved = self._is_sample_solved(state, residual + state.lam_x, tolerance, feasible)
        return state

    def _is_sample_solved(
        self, state: RaSqpState, residual: Array, tolerance: float, feasible: bool
    ) -> bool:
        estimate, is_last = state.point.estimate, state.growth <= 1
        spread = estimate.gradient_spread
        noise = gradient_noise(estimate) + largest(spread.influence)
        if state.stuck is not None or state.steps >= _STAGE_STEPS:
            # Kinks in a sample can keep its error from falling, but only so far above the noise.
            if feasible and state.error <= (tolerance if is_last else 10 * noise):
                return True
            if state.stuck is not None:
                return feasible and state.batch.count < _TRUSTED_BATCH
        if not (feasible or (not is_last and state.sqp.region.violation(state.point.g) <= 1e-4)):
            return False
        goal = 0.2 * tolerance if is_last else max(0.5 * noise, 0.2 * tolerance)
        if state.steps >= 3:  # what is left may be noise along a direction with no curvature
            goal = max(goal, 1.3 * noise)
        # The largest entry says nothing of variables in other units, so look at each as well.
        allowed = np.maximum(4 * spread.error, 0.2 * NOISE_TOLERANCE * spread.deviation)
        is_noise = bool((np.abs(residual) <= np.where(allowed > 0, allowed, 0.1 * goal)).all())
        is_strict = is_last and self.task.accuracy.tol is None
        settled = is_noise or state.steps >= 8 or not (is_strict or state.sqp.was_cut_short)
        return state.error <= goal and settled

    def _growth(self, state: RaSqpState, tolerance: float) -> float:
        estimate, sampler = state.point.estimate, self.oracle.sampler
        if sampler.population is not None:
            return sampler.population / state.batch.count
        growth = growth_needed(estimate, tolerance, min(sampler.rate, self._best_rate(state)))
        growth = max(growth, state.least_count / state.batch.count)
        if self.task.accuracy.tol is None:
            # The default's absolute floor says nothing about a model in small units.
            relative = NOISE_TOLERANCE * largest(estimate.gradient_spread.deviation)
            affordable = 100 * _CHEAP_OPERATIONS / (state.batch.count * self._cost())
            if relative > 1e-9 * largest(estimate.gradient):
                wanted = growth_needed(estimate, relative, sampler.rate)
                growth = max(growth, min(wanted, affordable / 2))
        return growth

    def _best_rate(self, state: RaSqpState) -> float:
        """The fastest that noise may yet fall. Sobol points gain nothing on some integrands."""
        best, noise = self.oracle.sampler.best_rate, gradient_noise(state.point.estimate)
        if state.first_noise is None or not (noise and state.first_noise[1]):
            return best
        count, first = state.first_noise
        if state.batch.count < 16 * count:
            return best
        seen = math.log(3 * first / noise) / math.log(state.batch.count / count)
        return min(max(seen, 0.5), best)

    def _is_polished(self, state: RaSqpState) -> bool:
        """Without `tol`, go on while steps move: a small gradient may be a matter of units."""
        if self.task.accuracy.tol is not None or state.stuck is not None:
            return True
        state.polishing_steps += 1
        if state.polishing_steps > _POLISHING_STEPS:
            return True
        hessian = state.curvature.lagrangian(state.point, state.sqp.lam_g, state.batch)
        qp, solution = state.sqp.propose(state.point, hessian)
        if solution is None:
            return True
        x = np.abs(state.point.x)
        gain = abs(qp.value(solution.step))
        progress = abs(state.point.estimate.value) + abs(state.anchor.estimate.value)
        return bool((np.abs(solution.step) <= 1e-7 * x + 1e-10).all() or gain <= 1e-15 * progress)

    def _enlarge(self, state: RaSqpState) -> None:
        if state.first_noise is None and state.batch.count >= _TRUSTED_BATCH:
            state.first_noise = state.batch.count, gradient_noise(state.point.estimate)
        most = self.settings.max_growth
        growth = max(1.2 * state.growth, 2.0)
        if growth > most:  # leave the long jump for last, when the point is already close
            growth = min(max(growth / most, 4), most)
        if self.oracle.population is not None and state.growth <= 4 * most:
            growth = 2 * state.growth
        state.batch = self._draw(math.ceil(state.batch.count * growth))
        # A point that suited the small sample can lie outside the domain of the larger one.
        here, back = state.point.x, state.anchor.x
        retreat = [here + share * (back - here) for share in (0.0, 0.1, 0.5, 1.0)]
        state.point = self._first_finite([*retreat, self.problem.x0], state.batch)
        state.anchor, state.steps, state.idle_steps, state.stuck = state.point, 0, 0, None
        state.caution = _LEAST_CAUTION
        state.sqp.reopen()

    def _restart(self, state: RaSqpState, stuck: NoProgress) -> None:
        """Begin again along another path, since a dead end is often only local."""
        problem, point = self.problem, state.point
        violation = largest(problem.excess(point.g))
        least = state.least_infeasible
        if least is None or violation < largest(problem.excess(least.g)):
            state.least_infeasible = least = point
        feasible = violation <= self.task.accuracy.constr_viol_tol
        if state.restarts == len(_RESTART_RADII) or (feasible and state.restarts):
            if stuck.invalid is not None:
                raise invalid_number(self.task, stuck.invalid, state.batch)
            if largest(problem.excess(least.g)) > 100 * self.task.accuracy.constr_viol_tol:
                raise infeasible(problem, least.x)
            raise Stop(Status.STALLED, f"No step improves on a KKT error of {state.error:.1e}.")
        if not feasible:
            jitter = np.random.default_rng(state.restarts).uniform(-1, 1, problem.n)
            x = problem.x0 + 0.1 * state.restarts**2 * jitter * state.sqp.region.typical(problem.x0)
            x = pushed_inside(problem, np.clip(x, problem.lbx, problem.ubx))
            state.point = self._first_finite([x, point.x], state.batch)
        radius, held = _RESTART_RADII[state.restarts], np.zeros(problem.n, dtype=int)
        state.sqp = FunnelSqp(
            self.task,
            state.point,
            np.zeros(problem.m),
            held,
            radius,
            state.restarts + 1 == len(_RESTART_RADII),
        )
        state.restarts, state.idle_steps, state.stuck = state.restarts + 1, 0, None

    def _draw(self, count: int) -> Batch:
        sampler = self.oracle.sampler
        if sampler.population is not None and (
            4 * count > sampler.population or sampler.population * self._cost() < _CHEAP_OPERATIONS
        ):
            return sampler.whole()
        return sampler.draw_evenly(count, _REPLICATES)

    def _cost(self) -> int:
        return max(self.oracle.kernel.operations, 1) + 30 * self.oracle.functions.model.random_count

    def _objective(self, x: Array, batch: Batch) -> Estimate:
        return self.oracle.gradient(x, batch, spread=True)

    def _first_finite(self, candidates: list[Array], batch: Batch) -> Point:
        for index, x in enumerate(candidates):
            if any(np.array_equal(x, earlier) for earlier in candidates[:index]):
                continue
            g, jacobian = self.problem.constraints(x), self.problem.jacobian(x)
            if np.isfinite(g).all() and np.isfinite(entries(jacobian)).all():
                estimate = self._objective(x, batch)
                if estimate.is_finite:
                    return Point(x, g, jacobian, estimate)
        raise invalid_number(self.task, candidates[0], batch)
