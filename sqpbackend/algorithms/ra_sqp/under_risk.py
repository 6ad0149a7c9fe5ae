"""`ra_sqp` with sampled constraints: solve the sample, grow it, test, as without them.

The rows and the objective each have a sample. That of the rows grows until a test on as many draws
could certify their levels; but steps use only a pool of its first draws, which is enough for their
slopes, and the rest sets their offsets. A failed test's draws become the next sample.

Atoms leave corners in the rows, which a continuation closes in on at the end.
"""

from dataclasses import dataclass, replace

from sqpbackend.algorithms.base import Algorithm, Iterate, Task
from sqpbackend.algorithms.ra_sqp.continuation import Continuation
from sqpbackend.algorithms.ra_sqp.curvature import Curvature
from sqpbackend.algorithms.ra_sqp.fit import first_finite
from sqpbackend.algorithms.ra_sqp.restarts import Restarts
from sqpbackend.algorithms.ra_sqp.risk_fit import RiskFit, Sizes
from sqpbackend.algorithms.shared.starting import pushed_inside
from sqpbackend.arrays import Mask, largest
from sqpbackend.oracle import Batch
from sqpbackend.risk.endings import stalled, unmet
from sqpbackend.risk.jumps import refuse_jumping_rows
from sqpbackend.risk.sampled_problem import SampledProblem
from sqpbackend.risk.smoothed import Shape
from sqpbackend.scaling.sampled_view import ScaledRows
from sqpbackend.sqp import Sqp, Temper
from sqpbackend.status import Status, Stop

_SLOW_STEPS = 50  # on one sample: a smooth problem seldom takes so many
_STEPS_PER_CORNER = 5
_MOST_CORRECTIONS, _SECOND_CHANCES = 40, 2
# A change of spread that calls for new widths. It grows, or two points could call for each other's.
_STALE, _RELENTING = 2.0, 1.25
_ROUNDED = 100.0  # widths of violation, beyond which rounding a corner is not the cause


@dataclass
class RiskState:
    fit: RiskFit
    curvature: Curvature
    restarts: Restarts
    sizes: Sizes
    were_near: Mask  # to their limits, at some step
    continuation: Continuation | None = None
    must_grow: bool = True
    solved: bool = False
    corrected: SampledProblem | None = None  # the rows to go on with, if these are off their level
    closest: RiskFit | None = None  # the least infeasible dead end
    ending: Stop | None = None  # raised once `closest` has been reported
    stale: float = _STALE
    steps: int = 0
    corrections: int = 0
    second_chances: int = 0
    failed_tests: int = 0


class RaSqpUnderRisk(Algorithm[RiskState]):
    default_max_iter = 3000
    problem: ScaledRows

    def start(self) -> RiskState:
        problem, sampler, first = self.problem, self.oracle.sampler, self.settings.initial_batch
        batch = sampler.whole() if sampler.population else sampler.draw_evenly(first, 8)
        starts = [pushed_inside(problem, problem.x0), problem.x0]
        x = first_finite(
            self.task, self.oracle, batch, starts[::-1] if problem.is_warm else starts
        ).x
        task = self._on(problem.users.anchored(x * problem.units.x, Shape()))
        point = first_finite(task, self.oracle, batch, [x])
        limit = task.problem.row_tolerance(task.accuracy.constr_viol_tol)
        sqp = Sqp(point, Temper(self.settings.initial_radius), limit, task.checkpoint)
        curvature = Curvature(task, self.settings.hessian, batch)
        fit = RiskFit(task, batch, point, sqp, curvature.model)
        is_near = fit.rows.users.is_near(fit.x)
        return self._review(RiskState(fit, curvature, Restarts(task), Sizes(task), is_near))

    def step(self, state: RiskState) -> RiskState:
        if state.ending:
            raise state.ending
        fit, users = state.fit, state.fit.rows.users
        state.steps += 1
        state.were_near = state.were_near | users.is_near(fit.x)
        if state.steps % _SLOW_STEPS == 0:
            self._refuse_jumps(state)
        if state.corrected:
            state.corrections += 1
            if state.continuation:  # other outcomes are held, so the point has far to go
                self._begin_narrowing(state, state.corrected)
            else:
                self._refit(state, state.corrected)
        elif users.is_blunt(fit.x, fit.stuck is not None):
            self._refit(state, users.anchored(fit.x))
        elif state.solved and state.must_grow:
            self._grow(state)
        elif self._narrows_next(state) and state.continuation:
            self._narrow(state, users)
        elif self._narrows_next(state):
            self._begin_narrowing(state, users.anchored(fit.x).holding(fit.x))
        elif users.smoothed.is_stale(fit.x, state.stale):
            state.stale *= _RELENTING
            self._refit(state, users.anchored(fit.x))
        elif fit.stuck:
            self._leave_dead_end(state)
        if state.ending:
            return state
        if state.fit is fit or not self._review(state).solved:
            state.fit.step()
        return self._review(state)

    def report(self, state: RiskState) -> Iterate:
        fit, rounding, is_exact = state.fit, state.continuation, state.fit.batch.exact
        is_done = state.solved and not state.corrected
        ready = is_done and not state.must_grow and not self._narrows_next(state)
        tested_on = round(2 * state.sizes.objective) if ready and not is_exact else 0
        return Iterate(
            fit.point.x,
            fit.point.objective.value,
            fit.rows.violation(fit.point.g),
            fit.error,
            max(fit.batch.count, tested_on),
            ready=ready,
            test_size=fit.rows.users.batch.count,
            lam_g=fit.sqp.lam_g,
            lam_x=fit.lam_x,
            sample=fit.batch,
            rounded=rounding.oracle if rounding else None,
            rows=fit.rows,
            samples_needed=state.sizes.least_samples(fit) if is_done else 0.0,
        )

    def after_failed_limits(
        self, state: RiskState, rows: ScaledRows, is_feasible: bool, shortfall: float
    ) -> RiskState:
        """`rows` are the test's. If the limits held, the slopes were too noisy, by `shortfall`."""
        fit, users = state.fit, rows.users
        state.failed_tests, state.sizes.nearly = state.failed_tests + 1, 1.0
        if fit.batch.exact:
            if not is_feasible and state.failed_tests <= _SECOND_CHANCES:
                self._refit(state, fit.rows.users.anchored(fit.x))
            state.fit.go_on()
            return self._review(state)
        if is_feasible:
            state.sizes.steady_slopes(fit, min(max(2.0, 2 * shortfall), 8.0))
        if state.continuation and not is_feasible:
            self._begin_narrowing(state, users.holding(fit.x))
        elif not is_feasible or not state.continuation:
            self._refit(state, users)
        if is_feasible or state.failed_tests % 3 == 0:
            self._grow(state, 1.0 if is_feasible else 2.0)
        return self._review(state)

    def _review(self, state: RiskState) -> RiskState:
        fit, users, sizes = state.fit, state.fit.rows.users, state.sizes
        is_short = not fit.batch.exact and fit.batch.count < sizes.objective
        state.must_grow = is_short or max(sizes.growth(fit), sizes.for_slopes(fit)) > 1
        state.solved = not users.is_blunt(fit.x, False) and fit.is_solved(is_last=True)
        state.corrected = None
        if state.corrections >= _MOST_CORRECTIONS:
            return state
        if state.continuation and (state.solved or fit.stuck):
            state.corrected = users.holding_better(fit.x)
        elif state.solved and not fit.batch.exact:
            state.corrected = users.sharpened(fit.x, fit.sqp.lam_g * fit.rows.units.lam_g)
            if not (state.corrected or state.must_grow):
                state.corrected = users.corrected(fit.x)
        return state

    def _grow(self, state: RiskState, least: float = 1.0) -> None:
        """Both samples, if they need it. That of the rows grows at `least` by so much."""
        fit, sizes, users = state.fit, state.sizes, state.fit.rows.users
        sampler, most = self.oracle.sampler, float(self.settings.max_growth)
        if (wanted := sizes.for_slopes(fit)) > 1:
            sizes.steady_slopes(fit, min(max(1.2 * wanted, 2.0), most))
        growth, batch, pooled = max(sizes.growth(fit), least), fit.batch, sizes.pooled(fit)
        if growth > 1 or min(pooled, users.batch.count) > users.pool.count:
            count = sizes.next_count(users.batch.count, growth, most)
            draws = sampler.draw_evenly(count) if growth > 1 else users.batch
            users = users.on(draws, fit.x, pooled, int(users.binds(fit.sqp.lam_g).sum()))
        if batch.count < sizes.objective:
            batch = sampler.draw_evenly(
                sizes.next_count(batch.count, sizes.objective / batch.count, most), 8
            )
        self._refit(state, users, batch)

    def _refit(self, state: RiskState, users: SampledProblem, batch: Batch | None = None) -> None:
        fit, task, rounding = state.fit, self._on(users), state.continuation
        batch, oracle = batch or fit.batch, rounding.oracle if rounding else self.oracle
        start = first_finite(task, oracle, batch, [fit.point.x, fit.anchor.x])
        fit.sqp.reopen(task.problem.row_tolerance(task.accuracy.constr_viol_tol))
        state.curvature.follow(batch)
        curvature = fit.curvature if rounding else state.curvature.model
        state.fit = RiskFit(task, batch, start, fit.sqp, curvature)

    def _narrows_next(self, state: RiskState) -> bool:
        """A table leaves corners in a CVaR and in the objective, and any atom in a Chance."""
        fit, users, rounding = state.fit, state.fit.rows.users, state.continuation
        # A width is solved when the corners that meet have been found, at worst one by one.
        patience = _SLOW_STEPS + _STEPS_PER_CORNER * users.n * bool(rounding)
        is_slow = fit.steps >= patience or fit.stuck is not None
        if not (state.solved or is_slow):
            return False
        if rounding:
            excess = (
                fit.rows.excess(fit.point.g)[users.certain.m :]
                * fit.rows.units.g[users.certain.m :]
            )
            is_hopeless = (
                excess > _ROUNDED * users.shape.sharpness * users.smoothed.gauge.unit
            ).any()
            return not rounding.is_final and not is_hopeless
        if not fit.batch.exact:
            return not state.must_grow and users.has_atoms(fit.x)
        is_kinked = not state.solved and self.oracle.functions.corners is not None
        return not users.measures.is_mean.all() or (is_kinked and fit.is_nearly_feasible)

    def _begin_narrowing(self, state: RiskState, users: SampledProblem) -> None:
        is_exact = state.fit.batch.exact
        state.continuation = (
            Continuation(self.task, is_exact) if is_exact or users.shape.held else None
        )
        if state.continuation:
            self._narrow(state, users)
        else:  # the atoms were those of an earlier point
            self._refit(state, users)

    def _narrow(self, state: RiskState, users: SampledProblem) -> None:
        assert state.continuation is not None
        fit, shape = state.fit, replace(users.shape, sharpness=state.continuation.next_width)
        task = self._on(users.reshaped(fit.x, shape))
        fit.sqp.reopen(task.problem.row_tolerance(task.accuracy.constr_viol_tol))
        state.fit = state.continuation.narrower(fit, task)

    def _leave_dead_end(self, state: RiskState) -> None:
        fit, users = state.fit, state.fit.rows.users
        self._refuse_jumps(state)
        if not fit.batch.exact and state.second_chances < _SECOND_CHANCES:
            state.second_chances += 1  # the dead end may be the small sample's
            return self._grow(state, 4.0)
        if not fit.is_feasible:
            self._refit(state, users.measured(users.batch, fit.x, users.pool.count))
            here, users = state.fit, state.fit.rows.users
            is_in_doubt = not users.verdict.are_broken(users.level).any()
            if is_in_doubt and state.sizes.growth(here) > 1:  # a larger sample needs less margin
                return self._grow(state)
            state.closest = min(
                state.closest or here, here, key=lambda each: largest(each.point.excess)
            )
            state.continuation = None
            self._refit(state, users.anchored(fit.x, Shape()))
            state.fit.stuck = fit.stuck
        return self._restart(state)

    def _restart(self, state: RiskState) -> None:
        fit, closest = state.fit, state.closest
        try:
            start = state.restarts.after(fit)
        except Stop as stop:
            if stop.status is Status.INVALID_NUMBER:
                raise
            if not closest or fit.is_feasible:
                raise stalled(fit.rows.users, fit.x, stop) from None
            confidence, limit = self.task.accuracy.confidence, self.task.accuracy.constr_viol_tol
            state.fit, state.solved = closest, False
            state.ending = unmet(closest.rows.users, closest.x, confidence, limit, stop)
        else:
            state.fit = RiskFit(self._on(fit.rows.users), fit.batch, *start, fit.curvature)

    def _refuse_jumps(self, state: RiskState) -> None:
        """Steps that ignore the jumps may have left them all behind, so the way here counts too."""
        users = state.fit.rows.users
        for origin in None, users.x0:
            refuse_jumping_rows(users, state.fit.x, state.were_near, origin)

    def _on(self, users: SampledProblem) -> Task:
        return replace(self.task, problem=self.problem.shown(users))
