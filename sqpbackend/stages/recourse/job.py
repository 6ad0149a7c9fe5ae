"""One instance of a model with recourse."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sqpbackend.arrays import Array, Mask
from sqpbackend.distributions import Distribution
from sqpbackend.driver.result import Result
from sqpbackend.driver.solve_options import Options
from sqpbackend.errors import ModelError
from sqpbackend.oracle import Batch, Oracle, Sampler
from sqpbackend.problem import Instance
from sqpbackend.problem.kkt_point import nearest_feasible
from sqpbackend.stages.objective_risk_job import ObjectiveRiskJob
from sqpbackend.stages.recourse.kernel import MISSED
from sqpbackend.stages.recourse.lanes import ROUGHLY_SOLVED, SOLVED
from sqpbackend.stages.recourse.program import Numbers
from sqpbackend.stages.recourse.reduction import RecourseReduction
from sqpbackend.stages.recourse.sizes import PROBES, Sizes
from sqpbackend.stages.staged_job import StagedJob
from sqpbackend.stages.words import listed

_DRAWS_AT_ONCE = 1024


class RecourseJob(StagedJob):
    _reduction: RecourseReduction

    def __init__(
        self,
        reduction: RecourseReduction,
        given: Instance,
        distribution: Distribution,
        options: Options,
        *form: Any,
    ) -> None:
        super().__init__(reduction, given, distribution, options, *form)
        self._program, self._compiled, problem = reduction.program, options.compile, self.problem
        sampler, count = Sampler(distribution, 0, "auto").for_surveys, max(reduction.pilots, PROBES)
        pilots = sampler.draw_evenly(count, 1).stacked()[0]
        pilots = np.vstack((self._nominal, np.resize(pilots, (count, pilots.shape[1]))))
        tolerance = SOLVED if sampler.population or options.tol else ROUGHLY_SOLVED
        problem.p = np.pad(problem.p, (0, self.core.model.parameter_count - problem.p.size))
        self._sizes = Sizes(reduction, given, problem, pilots, tolerance, self._solved)
        with np.errstate(all="ignore"):
            # A start that breaks the certain rows seldom leaves the second stage a solution.
            feasible = nearest_feasible(problem, problem.x0, options.constr_viol_tol, lambda: None)
        problem.x0 = problem.x0 if feasible is None else feasible

    @property
    def bias(self) -> float:
        return self._sizes.bias

    def start_from_better(self, x: Array) -> None:
        """Moves the start to the first stage of x, if that clearly costs less."""
        start = self.problem.x0
        other = np.r_[x, self._given.x0[x.size :]][self._structure.first]
        here, there = self._sizes.probed_costs(start), self._sizes.probed_costs(other)
        gains = here - there
        if gains.mean() > gains.std() or np.isfinite(there).all() > np.isfinite(here).all():
            self.problem.x0 = other

    def notes(self) -> dict[str, str]:
        program = self._program
        limits = program.rows.size - program.equations + program.bounded.size
        second = (
            f"{program.variables.size} variables, {program.equations} equations, {limits} limits"
        )
        return {
            "First stage": f"{self._structure.first.size} variables",
            "Second stage of each draw": second,
        }

    def stiffens(self, u: Array, batch: Batch) -> bool:
        """Raises the penalties, if that mends the draw that is missed worst."""
        return self._sizes.stiffens(u, self._worst_lane(u, batch)[1])

    def misses(self, oracle: Oracle, x: Array, draws: Array) -> tuple[Array, Array]:
        values, rows = self._outcomes(oracle, x, draws)
        return values, self._relative_misses(rows) - MISSED

    def is_infeasible(self, rows: Array) -> Mask:
        return self._relative_misses(rows).max(axis=1, initial=0.0) > 2 * MISSED

    def refuse_broken(self, x: Array, batch: Batch, share: float) -> None:
        if share > 0:
            raise ModelError(f"At this point, {self._about_worst(x, batch, share)}")

    def finished(self, result: Result, oracle: Oracle) -> Result:
        self._sizes.follow(result.x)
        gap = result.stats["f_gap"] + self._sizes.bias_at(result.x)
        return super().finished(replace(result, stats=result.stats | {"f_gap": gap}), oracle)

    @property
    def _numbers(self) -> Numbers:
        return self._sizes.numbers

    def _prefix(self) -> Callable[[Array], Array]:
        def prefix(u: Array) -> Array:
            self._sizes.follow(u)
            return self._anchor(u) if self._anchor else u[:0]

        return prefix

    def _solved(self, u: Array, draws: Array) -> Array:
        prefix = np.zeros(self._reduction.parts.edges[0])
        kernel = self._reduction.outcomes.kernel(self._compiled)
        return kernel.bind(np.concatenate((prefix, u, self.problem.p))).each(draws)

    def _outcomes(self, oracle: Oracle, x: Array, draws: Array) -> tuple[Array, Array]:
        return self._spelt_out(x, oracle.each_of(self._reduction.outcomes, x, draws))

    def _spelt_out(self, u: Array, lanes: Array) -> tuple[Array, Array]:
        row, whole = self._reduction.parts.shape.row, self._reduction.whole
        x = np.tile(self._whole(u), (len(lanes), 1))
        x[:, self._program.variables] = lanes[:, row.y][:, : self._program.variables.size]
        x = np.clip(x, self._given.lbx, self._given.ubx)
        rows = whole.constraints.map(len(x))(x.T, self._given.p, lanes[:, row.draw].T)
        return x, rows.full().reshape(whole.m, len(x)).T

    def _at_nominal(
        self, u: Array, lam_u: Array, lam_rows: Array, forces: Array | None = None
    ) -> dict[str, Any]:
        program, row, n = self._program, self._reduction.parts.shape.row, self._given.x0.size
        self._sizes.follow(u)
        lanes = self._solved(u, self._nominal[None])
        if np.isnan(lanes[0, row.value]):
            lanes[0, row.draw.stop :], lanes[0, row.y] = 0.0, self._numbers.start
        (x,), (g,) = self._spelt_out(u, lanes)
        multipliers = np.r_[self._whole(lam_u), np.zeros(g.size)]
        multipliers[self._reduction.ruled] = 0.0 if forces is None else forces
        multipliers[n + self._structure.certain_rows] = lam_rows[: self.problem.m]
        of_rows = lanes[0, row.multipliers][: program.rows.size]
        np.add.at(multipliers, n + program.rows, program.sides * of_rows)
        np.add.at(
            multipliers,
            program.variables[program.bounded],
            program.bound_sides * lanes[0, row.duals][2 * program.m :],
        )
        return {"x": x, "g": g, "lam_x": multipliers[:n], "lam_g": multipliers[n:]}

    def _relative_misses(self, g: Array) -> Array:
        program, numbers, count = self._program, self._numbers, self._program.rows.size
        h = program.sides * (g[:, program.rows] - numbers.limits) / numbers.row_sizes[:count]
        return np.where(np.arange(count) < program.equations, np.abs(h), h)

    def _worst_lane(self, u: Array, batch: Batch) -> tuple[int, Array]:
        """In the first chunk that has an infeasible draw: its place, and its lane."""
        miss = self._reduction.parts.shape.row.miss.start
        for replicate, chunk in batch.chunks():
            draws = batch.load(replicate, chunk)[0]
            for start in range(0, len(draws), _DRAWS_AT_ONCE):
                lanes = self._solved(u, draws[start : start + _DRAWS_AT_ONCE])
                worst = int(np.argmax(lanes[:, miss]))
                if lanes[worst, miss] > MISSED:
                    return chunk.start + start + worst, lanes[worst]
        return chunk.start + start + worst, lanes[worst]

    def _complaint(self, result: Result, oracle: Oracle) -> str:
        assert result.test_batch is not None and result.inner is not None
        return self._about_worst(result.inner.x, result.test_batch, result.watched)

    def _about_worst(self, u: Array, batch: Batch, share: float) -> str:
        names, (place, lane) = self._reduction.whole.names, self._worst_lane(u, batch)
        (misses,) = self._relative_misses(self._spelt_out(u, lane[None])[1])
        at_fault = listed(names.constraint, self._program.rows[misses > 0.5 * MISSED])
        draw = lane[self._reduction.parts.shape.row.draw]
        values = listed(lambda at: f"{names.random(at)}={draw[at]:.6g}", np.arange(draw.size))
        where = f"row {place} of the table" if batch.exact else "the draw"
        return (
            f"{100 * share:.3g}% of draws have no feasible second stage. For {where} ({values}), "
            f"no choice meets {at_fault}. Add a variable that makes up the shortfall at a price, "
            "or limit the distribution, or constrain the first stage to cover the worst case."
        )

    def _explain(self, u: Array, draw: Array) -> str:
        if not np.isnan(self._solved(u, draw[None])[0, self._reduction.parts.shape.row.value]):
            return super()._explain(u, draw)
        free = listed(self._reduction.whole.names.variable, self._structure.recourse)
        return (
            f"The second stage has no optimum that could be found: it is unbounded, undefined or "
            f"at a kink in {free}, which the equations leave free. Bound or smooth those, or add "
            "any that are decided beforehand to the first stage"
        )


class RecourseUnderRiskJob(RecourseJob, ObjectiveRiskJob):
    """With a rule on the objective."""
