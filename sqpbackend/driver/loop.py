"""Runs an algorithm until the stopping test passes or something else ends it."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TextIO

import numpy as np

from sqpbackend.algorithms import Algorithm, Iterate, Task
from sqpbackend.algorithms.ra_sqp.under_risk import RaSqpUnderRisk
from sqpbackend.arrays import Array, largest
from sqpbackend.certificate.jumps import refuse_jumps
from sqpbackend.certificate.stopping import Assessment, StoppingTest
from sqpbackend.certificate.tails import HeavyTail, TailWatch
from sqpbackend.distributions import Distribution
from sqpbackend.driver.budget import Budget
from sqpbackend.driver.closing import conclude, measure_best
from sqpbackend.driver.history import COLUMNS, History
from sqpbackend.driver.job import Job, Retry
from sqpbackend.driver.log import Log
from sqpbackend.driver.methods import method_and_test
from sqpbackend.driver.progress import Progress
from sqpbackend.driver.result import Result
from sqpbackend.driver.solve_options import DEFAULT_ALGORITHM, Options
from sqpbackend.driver.starts import defined_nearby
from sqpbackend.driver.working_units import converted, in_measured_units, takes_measured_units
from sqpbackend.oracle import Oracle, Sampler
from sqpbackend.oracle.accuracy import KINK_WIDTH, Accuracy, tolerance_for_shortfall
from sqpbackend.problem import Problem
from sqpbackend.problem.units import Units
from sqpbackend.status import Status, Stop
from sqpbackend.symbolic.building import watching_time
from sqpbackend.symbolic.interrupts import raise_if_swallowed

_DIVERGED, _BOTTOMLESS = 1e20, 1e50
_MOST_ESCAPES = 100  # from saddles; each one lowers the objective
_SCREEN_SPACING = 1.25
_GAVE_UP = (Status.STALLED, Status.INFEASIBLE, Status.INVALID_NUMBER)
_UNFINISHED = (Status.STALLED, Status.MAX_SAMPLES, Status.MAX_ITERATIONS)


def run(
    job: Job,
    distribution: Distribution | None,
    options: Options,
    stream: TextIO,
    started: float,
    maximize: bool = False,
    retry: Callable[[Job, Result, Oracle], Retry | None] = lambda *attempt: None,
) -> Result:
    """Solve. `started` is the `time.perf_counter()` from which the time budget counts.

    Attempts share the budgets of time and samples.
    """
    spent = 0
    while True:
        sampler = Sampler(distribution, options.seed, options.sampling)
        # NaN and overflow at trial points are routine, and are dealt with where they arise.
        with job.oracle(sampler, options) as oracle, np.errstate(all="ignore"):
            oracle.meter.samples = spent
            solve = _Solve(job, oracle, options, stream, started, -1.0 if maximize else 1.0)
            result = job.finished(solve.to_the_end(), oracle)
            if (following := retry(job, result, oracle)) is None:
                break
            job, spent = following.job, oracle.samples
        solve.log.retrying(following.reason)
    solve.log.closing(result.stats)
    if options.error_on_fail and result.status is not Status.SOLVED:
        raise SolveFailed(result)
    return result


class SolveFailed(RuntimeError):
    """Raised under `error_on_fail`."""

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        return f"stosqp ended with {self.result.status}. {self.result.message}"


class _Solve:
    def __init__(
        self,
        job: Job,
        oracle: Oracle,
        options: Options,
        stream: TextIO,
        started: float,
        sense: float,
    ) -> None:
        self._job, problem = job, job.with_limits(oracle, options)
        self.problem, self.oracle, self.options, self.sense = problem, oracle, options, sense
        self.budget = Budget(options, oracle, started)
        self.progress = Progress(options)
        self._tails = TailWatch(lambda: self.budget.samples_left)
        self._latest: Array | None = None  # the iterate, in the test's units, while the solve runs
        oracle.meter.watch = self._watch
        sampled = oracle.population is None
        accuracy = Accuracy(options.tol, options.constr_viol_tol, options.confidence, sampled)
        self._users = self.task = Task(problem, oracle, accuracy, lambda: oracle.meter.watch(0))
        self._kind, self._test_kind = method_and_test(problem, options.algorithm)
        self.algorithm: Algorithm = self._kind(self.task, options.settings)
        self.test = StoppingTest(self.task, self.budget)
        self.history = History(sense, options.constr_viol_tol)
        self.log = Log(stream, options.print_level, self.progress)
        self._screen_iteration = self._screen_samples = self._escapes = 0
        self._unpolished = math.inf
        self._acceptable: Assessment | None = None
        self.bad_start = ""  # why the user's start had to be left

    @property
    def variant(self) -> str | None:
        departures = self.algorithm.departures_from_paper()
        return None if departures is None else "extended" if departures else "published"

    def to_the_end(self) -> Result:
        try:
            with watching_time(self.budget.check):
                assessment, ending = self.iterate(), Stop(Status.SOLVED)
        except (Stop, KeyboardInterrupt) as stop:
            ending = stop if isinstance(stop, Stop) else Stop(Status.USER_STOP, "Interrupted.")
            if ending.status in _GAVE_UP and self.bad_start:
                ending.detail += f" The start was undefined: {self.bad_start}"
            self.budget.release_reserve(promptly=ending.status is Status.USER_STOP)
            assessment = self.measure_best()
            ending = self.blame_tails(ending, assessment)
        finally:
            self.progress.close()
        method = {"algorithm": self.options.algorithm, "variant": self.variant}
        self.oracle.meter.watch = lambda count: None
        return conclude(self.task, assessment, ending, self.history, method, self.budget.elapsed)

    def iterate(self) -> Assessment:
        options, budget, iteration = self.options, self.budget, 0
        self.log.opening(
            self.task, options.algorithm, self.algorithm.departures_from_paper(), self._job.notes()
        )
        state = self._start()
        max_iter = self.algorithm.default_max_iter if options.max_iter is None else options.max_iter
        while True:
            raise_if_swallowed()
            iterate = self._record(self.algorithm.report(state))
            found = None
            if iterate.ready:
                found = self.test.certify_iterate(iterate)
            elif iterate.ready is None and (
                self._is_screen_due(iteration) or iteration >= max_iter
            ):
                found = self._screen(state, iteration)
            if found is not None:
                if self._is_solved(found) and (iteration >= max_iter or self._is_polished(found)):
                    return found
                state = self._after_failed_test(state, found)
            if iteration >= max_iter:
                raise Stop(Status.MAX_ITERATIONS)
            budget.check()
            self._latest = iterate.x
            if iterate.samples_needed:
                budget.check_reachable(iterate.samples_needed)
            try:
                if not self._must_leave(found):
                    state = self.algorithm.step(state)
                else:
                    state = self._escape(found)
            except HeavyTail:
                raise
            except Stop as stop:
                # A method can run out of moves at a point that is good enough, or on a saddle.
                is_judged = stop.status in (
                    _GAVE_UP if iterate.ready is None else (Status.STALLED,)
                )
                found = self._screen(state, iteration, is_last_chance=True) if is_judged else None
                if found is not None and self._is_solved(found):
                    return found
                if not self._must_leave(found):
                    if (
                        stop.status in _GAVE_UP
                        and self._acceptable
                        and self._is_solved(self._acceptable)
                    ):
                        return self._acceptable
                    if stop.status is Status.STALLED:
                        refuse_jumps(self.task, iterate.x)
                    raise
                state = self._escape(found)
            iteration += 1

    def measure_best(self) -> Assessment:
        self._latest = None
        best = self.history.best and converted(self.history.best, self.task.problem.units.inverse())
        return measure_best(self.task, best, self.test, self.budget)

    def blame_tails(self, ending: Stop, best: Assessment) -> Stop:
        """With too heavy a tail, the advice to spend more would mislead."""
        if ending.status in _UNFINISHED:
            with suppress(Stop, KeyboardInterrupt):
                try:
                    self._tails.check(self.task, best.x, best.estimate)
                except HeavyTail as stop:
                    return stop
        return ending

    @property
    def _to_algorithm(self) -> Units:
        """The test's units, in those of the algorithm."""
        problem = self.algorithm.problem
        return self.task.problem.units if problem.units.are_users else self.problem.units

    def _start(self) -> object:
        try:
            return self._start_from(self.problem)
        except Stop as stop:
            if stop.status is not Status.INVALID_NUMBER:
                raise
            units = self.task.problem.units
            for x in defined_nearby(self.task):
                with suppress(Stop):
                    state = self._start_from(self.problem.started_at(x * units.x))
                    self.bad_start = stop.detail
                    return state
            raise

    def _start_from(self, problem: Problem) -> object:
        users = replace(self._users, problem=problem)
        self.task = in_measured_units(users)
        self.test = self._test_kind(self.task, self.budget)
        task = self.task if takes_measured_units(self.options) else users
        self.algorithm = self._kind(task, self.options.settings)
        return self.algorithm.start()

    def _must_leave(self, found: Assessment | None) -> bool:
        """Other methods make the first-order claim of their papers, and the message warns."""
        is_saddle = found is not None and found.lower is not None
        return is_saddle and self.options.algorithm == DEFAULT_ALGORITHM

    def _escape(self, found: Assessment | None) -> object:
        """Start the algorithm anew, from a point below a summit or a saddle."""
        assert found is not None and found.lower is not None
        self._escapes += 1
        if self._escapes > _MOST_ESCAPES:
            raise Stop(Status.STALLED, "Every point reached is a summit or a saddle.")
        task = self.algorithm.task
        problem = task.problem.started_at(found.lower * self._to_algorithm.x)
        self.algorithm = self._kind(replace(task, problem=problem), self.options.settings)
        return self.algorithm.start()

    def _after_failed_test(self, state: object, found: Assessment) -> object:
        """Without `tol`, the tolerance passed on asks for the sample that the gap's noise does."""
        if isinstance(self.algorithm, RaSqpUnderRisk):
            shortfall = found.gap.bound / found.gap.tolerance if found.gap.tolerance > 0 else 1.0
            return self.algorithm.after_failed_limits(state, found.rows, found.feasible, shortfall)  # type: ignore[arg-type]
        tol, gap = self.options.tol, found.gap
        estimate = found.estimate.times(
            (self.task.problem.units if tol else self._to_algorithm).of_estimates
        )
        tolerance = self.task.accuracy.tolerance(estimate)
        if not tol and 0 < gap.slow < math.inf:
            shortfall = 2 * math.sqrt(gap.slow / gap.tolerance)
            tolerance = tolerance_for_shortfall(estimate, shortfall)
        return self.algorithm.after_failed_test(state, estimate, tolerance)

    def _is_polished(self, found: Assessment) -> bool:
        """An exact problem is not ended while its KKT error is still visible and falls fast."""
        accuracy = self.task.accuracy
        if accuracy.tol or accuracy.sampled:
            return True
        usual = accuracy.tolerance(found.estimate.times(self.task.problem.units.of_estimates))
        before, self._unpolished = self._unpolished, found.error
        return found.error <= usual or found.error > 0.5 * before

    def _watch(self, samples: int) -> None:
        if samples and self._latest is not None:
            self._tails.before_spending(self.task, self._latest, samples)
        self.budget.check(samples)
        if self.progress.is_wanted:
            self.progress.tick(self.oracle.samples)

    def _is_screen_due(self, iteration: int) -> bool:
        """At geometric intervals of iterations or samples, so that screening stays a small cost."""
        return iteration >= self._screen_iteration or self.oracle.samples > self._screen_samples

    def _screen(
        self, state: object, iteration: int, is_last_chance: bool = False
    ) -> Assessment | None:
        found = self.test.screen(
            self.algorithm.candidate(state) / self._to_algorithm.x, is_last_chance
        )
        self._screen_iteration = math.ceil(_SCREEN_SPACING * iteration) + 3
        self._screen_samples = 2 * self.oracle.samples + 10_000
        return found

    def _record(self, reported: Iterate) -> Iterate:
        """Keeps it in the user's units, and returns it in the test's."""
        units = self.algorithm.problem.units
        iterate = converted(reported, units)
        if not units.are_users and reported.rows is None:
            violation = self.problem.violation(self.problem.constraints(iterate.x))
            iterate = replace(iterate, violation=violation)
        measured = converted(reported, self._to_algorithm.inverse())
        row = self.history.record(iterate, self.oracle.samples, self.budget.elapsed)
        self.log.row(row)
        if self.progress.is_wanted:
            self.progress.note(iterate)
        callback = self.options.iteration_callback
        if callback is not None:
            lam_g = np.zeros(self.problem.m) if iterate.lam_g is None else iterate.lam_g
            lam_x = np.zeros(self.problem.n) if iterate.lam_x is None else iterate.lam_x
            arrays = {"x": iterate.x, "lam_g": lam_g, "lam_x": lam_x}
            progress = dict(
                zip(COLUMNS, row, strict=True), g=self._job.problem.constraints(iterate.x)
            )
            if callback(
                self._job.shown(progress | {key: array.copy() for key, array in arrays.items()})
            ):
                raise Stop(Status.USER_STOP, "The iteration callback asked to stop.")
        if not largest(measured.x) < _DIVERGED:
            worst = self.problem.names.variable(int(np.argmax(np.abs(measured.x))))
            raise Stop(Status.DIVERGING, f"{worst} grew beyond {_DIVERGED:g} times its unit.")
        if measured.objective < -_BOTTOMLESS and iterate.violation <= self.options.constr_viol_tol:
            raise Stop(
                Status.DIVERGING, f"The objective passed {self.sense * iterate.objective:.3g}."
            )
        return measured

    def _is_solved(self, found: Assessment) -> bool:
        if found.is_acceptable and not self.options.tol:
            self._acceptable = replace(found, passed=True)
        if not found.passed or self._must_leave(found) or found.kink_width > KINK_WIDTH:
            return False
        refuse_jumps(self.task, found.x)
        self._tails.check(self.task, found.x, found.estimate)
        units = self._to_algorithm
        tolerance = self.task.accuracy.tolerance(found.estimate.times(units.of_estimates))
        multipliers = found.lam_g * units.lam_g, found.lam_x * units.gradient
        return self.algorithm.confirms(found.x * units.x, *multipliers, tolerance)
