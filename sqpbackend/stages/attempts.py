"""Which job solves an instance with a second stage, and which follows if that one fails."""

import io
import time
from dataclasses import replace
from functools import partial

import numpy as np

from sqpbackend.arrays import Array
from sqpbackend.distributions import Distribution
from sqpbackend.driver import Result, run
from sqpbackend.driver.job import Job, Retry
from sqpbackend.driver.solve_options import DEFAULT_ALGORITHM, Options, parse_options
from sqpbackend.oracle import Oracle, Sampler
from sqpbackend.problem import Instance
from sqpbackend.stages.objective_risk import form_of
from sqpbackend.stages.recourse.job import RecourseJob
from sqpbackend.stages.rules_to_measures import rules_by_entry
from sqpbackend.stages.staged_job import StagedJob
from sqpbackend.stages.stages import Stages
from sqpbackend.stages.tables.extensive_job import AtNominal, ExtensiveJob
from sqpbackend.stages.tables.guards import GuardedJob, Guards, guarded_instance, worst_rows
from sqpbackend.status import Status

# Variables and rows of all copies. Beyond this, lanes are faster unless there are too few to fill.
_LARGEST_EXTENSIVE, _FEW_ROWS = 4000, 16
_NOMINAL_STEPS = 300  # a solve can do without the nominal solution, so does not wait long for it
_FIRST_GUARDS = 4  # and as many again each time, so that few rounds are needed
_COULD_BE_LIMITS = (Status.SOLVED, Status.DIVERGING, Status.STALLED, Status.INVALID_NUMBER)


class Attempts:
    """Most limits with no rule never bind, so a table's states are first solved without them."""

    def __init__(
        self, stages: Stages, given: Instance, distribution: Distribution, options: Options
    ) -> None:
        self._stages, self._given = stages, given
        self._distribution, self._options = distribution, options
        self._structure = stages.structure(given)
        self._guards = Guards(np.zeros((0, distribution.width)), np.zeros((0, given.x0.size)))

    def first(self, may_write_out: bool) -> Job:
        given, options = self._given, self._options
        is_small = may_write_out and self._structure.recourse.size and self._can_write_out()
        if is_small and not self._stages.limits_kinks(given):
            return self._extensive(given.x0, self._recourse_at_nominal)
        job = self._stages.job(given, self._distribution, options)
        is_cold = not (given.lam_x0.any() or given.lam_g0.any())
        if isinstance(job, RecourseJob) and is_cold and options.algorithm == DEFAULT_ALGORITHM:
            # A start of 0 often idles the second stage, whose kinks then meet and hide the units.
            nominal = self._solved_at_nominal(given)
            if nominal.status is Status.SOLVED:
                job.start_from_better(nominal.x)
        return job

    def after(self, job: Job, result: Result, oracle: Oracle) -> Retry | None:
        staged, inner = job.staged if isinstance(job, GuardedJob) else job, result.inner
        if not isinstance(staged, StagedJob) or inner is None or result.status is Status.SOLVED:
            return None
        if inner.status not in _COULD_BE_LIMITS or not staged.has_limits:
            return None
        batch = inner.test_batch if inner.watched > 0 else None
        if isinstance(staged, RecourseJob) and batch and staged.stiffens(inner.x, batch):
            return Retry(job, "Some second stages preferred the penalty to their constraints.")
        if self._distribution.table is None:
            return None
        is_near = inner.status is Status.SOLVED
        if self._can_write_out():
            draws, _ = self._table()
            starts = staged.outcomes(oracle, inner.x, draws)[0] if is_near else self._given.x0
            extensive = self._extensive(starts, staged.states_at_nominal)
            return Retry(extensive, "The first stage must keep limits on some rows of the table.")
        return self._with_more_guards(staged, result, oracle, is_near) if batch else None

    def _can_write_out(self) -> bool:
        """Other methods are chosen for how they sample, and so are given the table as it is."""
        table, given, whole = self._distribution.table, self._given, self._stages.whole
        if table is None or self._options.algorithm != DEFAULT_ALGORITHM:
            return False
        if form_of(given) == "quantile" or any(rules_by_entry(given)):
            return False
        each = whole.n + whole.m - self._structure.first.size - self._structure.certain_rows.size
        return table.rows <= _FEW_ROWS or table.rows * each <= _LARGEST_EXTENSIVE

    def _table(self) -> tuple[Array, Array]:
        draws, weights = Sampler(self._distribution, 0, "plain").whole().stacked()
        return draws, np.full(len(draws), 1 / len(draws)) if weights is None else weights

    def _extensive(self, starts: Array, at_nominal: AtNominal) -> Job:
        given, table = self._given, self._table()
        core, copies = self._stages.extensive(given, len(table[0]))
        starts = np.broadcast_to(starts, (copies.count, given.x0.size))
        starts = np.where(np.isfinite(starts), starts, given.x0)
        return ExtensiveJob(core, copies, given, table, starts, at_nominal)

    def _recourse_at_nominal(self, x: Array) -> dict[str, Array] | None:
        """By the same solver as the table, so that no lanes need be built."""
        given, first, certain = self._given, self._structure.first, self._structure.certain_rows
        lbx, ubx, lbg, ubg = (each.copy() for each in (given.lbx, given.ubx, given.lbg, given.ubg))
        lbx[first], ubx[first], lbg[certain], ubg[certain] = x[first], x[first], -np.inf, np.inf
        held = replace(given, x0=x, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
        result = self._solved_at_nominal(held)
        found = {key: getattr(result, key) for key in ("x", "g", "lam_x", "lam_g")}
        return found if result.status is Status.SOLVED else None

    def _solved_at_nominal(self, instance: Instance) -> Result:
        draw = self._distribution.mean() if instance.nominal is None else instance.nominal
        job = Job(self._stages.for_one_draw, replace(instance, p=np.r_[instance.p, draw]))
        kept = {key: getattr(self._options, key) for key in ("constr_viol_tol", "max_wall_time")}
        quiet = parse_options({"print_level": 0, "max_iter": _NOMINAL_STEPS, **kept})
        return run(job, None, quiet, io.StringIO(), time.perf_counter())

    def _with_more_guards(
        self, staged: StagedJob, result: Result, oracle: Oracle, is_near: bool
    ) -> Retry | None:
        assert result.inner is not None
        given, old = self._given, self._guards
        misses_of = partial(staged.misses, oracle, result.inner.x)
        count = max(len(old.draws), _FIRST_GUARDS)
        if (new := worst_rows(oracle.sampler.whole(), misses_of, old.draws, count)) is None:
            return None
        draws = np.vstack((old.draws, new.draws))
        starts = np.tile(given.x0, (len(draws), 1))
        if is_near:
            starts, given = misses_of(draws)[0][:, : given.x0.size], replace(given, x0=result.x)
        self._guards = Guards(draws, starts)
        stages, copies = self._stages.guarded(given, len(draws))
        wide = guarded_instance(given, copies, self._guards)
        job = GuardedJob(stages.job(wide, self._distribution, self._options), given)
        return Retry(job, f"The first stage must keep limits: {len(draws)} rows now guard them.")
