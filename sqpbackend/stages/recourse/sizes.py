"""The `Numbers` of one solve, whose sizes follow the first stage as it moves."""

from collections.abc import Callable

import numpy as np

from sqpbackend.arrays import Array, largest
from sqpbackend.problem import Instance, Problem
from sqpbackend.stages.recourse.kernel import MISSED
from sqpbackend.stages.recourse.lanes import BIAS
from sqpbackend.stages.recourse.program import Numbers
from sqpbackend.stages.recourse.reduction import RecourseReduction
from sqpbackend.stages.recourse.survey import Survey

PROBES = 8  # draws that give the sizes
_ROUNDS, _SETTLED = 3, 100.0  # of measuring, and a change of the sizes that ends them
_STALE = 16.0  # a factor on an entry of u, beyond which lanes slow down or lose digits
_STIFFER, _STIFFEST = 1e3, 1e6  # beyond which rounding would hide the cost


class Sizes:
    """They are the end of `problem.p`, which is changed in place so that oracles see them.

    `pilots` start with the nominal draw. `solved(u, draws)` gives lanes under the present numbers.
    """

    def __init__(
        self,
        reduction: RecourseReduction,
        given: Instance,
        problem: Problem,
        pilots: Array,
        tolerance: float,
        solved: Callable[[Array, Array], Array],
    ) -> None:
        self._program = program = reduction.program
        self._problem, self._p, self._solved = problem, given.p, solved
        self._row, self._probes, self._stiffness = reduction.parts.shape.row, pilots[:PROBES], 1.0
        places, unknown = program.variables[program.bounded], np.zeros(0)
        start = np.clip(given.x0, given.lbx, given.ubx)[program.variables]
        self.numbers = self._unsized = Numbers(
            limits=np.where(program.sides > 0, given.ubg[program.rows], given.lbg[program.rows]),
            bounds=np.where(program.bound_sides > 0, given.ubx[places], given.lbx[places]),
            y_sizes=unknown,
            row_sizes=unknown,
            penalties=unknown,
            cost_size=unknown,
            tolerance=np.array([tolerance]),
            start=np.pad(start, (0, program.n - start.size)),
            u_sizes=np.ones(problem.n),
            inside=np.r_[problem.lbx, problem.ubx],
            draws=pilots[: 1 + reduction.pilots].ravel(),
        )
        self._measured_at: Array | None = None

    @property
    def bias(self) -> float:
        return BIAS * float(self.numbers.cost_size[0])

    def bias_at(self, u: Array) -> float:
        """With what a kink could hide between a bound of u and the point solved inside it."""
        margins = np.abs(u - np.clip(u, *np.split(self.numbers.inside, 2)))
        if not margins.any():
            return self.bias
        slopes = self._solved(u, self._probes)[:, self._row.gradient][:, : u.size]
        return self.bias + float(margins @ np.nan_to_num(slopes.std(axis=0)))

    def follow(self, u: Array) -> None:
        """Measures anew if an entry has outgrown the rows, or made up their size and has shrunk."""
        if (before := self._measured_at) is not None:
            now, sizes = np.abs(u), self.numbers.u_sizes
            has_grown = now > _STALE * np.maximum(before, sizes)
            has_shrunk = (_STALE * now < before) & (_STALE * before > sizes)
            if not (has_grown | has_shrunk).any():
                return
        self._measured_at = np.abs(u)
        with np.errstate(all="ignore"):
            self._measure(u)

    def probed_costs(self, u: Array) -> Array:
        self.follow(u)
        with np.errstate(all="ignore"):
            return self._solved(u, self._probes)[:, self._row.value]

    def stiffens(self, u: Array, lane: Array) -> bool:
        """Raises the penalties, if that mends this lane's miss."""
        before, miss = self.numbers, self._row.miss.start
        if self._stiffness >= _STIFFEST or not lane[miss] > MISSED:
            return False
        self._use(before._replace(penalties=_STIFFER * before.penalties))
        if self._solved(u, lane[None, self._row.draw])[0, miss] <= MISSED:
            self._stiffness *= _STIFFER
            return True
        self._use(before)
        return False

    def _measure(self, u: Array) -> None:
        unsized, row, problem = self._unsized, self._row, self._problem
        known = self._program, u, self._p, unsized.limits, self._probes
        starts = unsized.start, np.clip(0.0, *self._program.box(unsized.bounds))
        at_start, at_zero = (Survey(*known, np.tile(y, (PROBES, 1))) for y in starts)
        self._use_stiffened(at_start.guessed(unsized, at_zero))
        for _ in range(_ROUNDS):
            lanes, before = self._solved(u, self._probes), self.numbers
            if not np.isfinite(lanes[:, row.y]).all():
                return
            survey = Survey(*known, lanes[:, row.y])
            after = survey.measured(before, lanes[:, row.multipliers])
            self._use_stiffened(survey.inside(after, problem.lbx, problem.ubx))
            changes = np.r_[before.cost_size / after.cost_size, after.cost_size / before.cost_size]
            if largest(np.r_[changes, after.y_sizes / before.y_sizes]) < _SETTLED:
                break
        self.stiffens(u, lanes[np.argmax(lanes[:, row.miss])])

    def _use_stiffened(self, numbers: Numbers) -> None:
        self._use(numbers._replace(penalties=self._stiffness * numbers.penalties))

    def _use(self, numbers: Numbers) -> None:
        self.numbers, values = numbers, np.concatenate(numbers)
        self._problem.p[-values.size :] = values
