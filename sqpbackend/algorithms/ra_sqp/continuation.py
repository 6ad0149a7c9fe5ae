"""Finishing on a kink: solve with the corners rounded, and round them less and less.

Finitely many outcomes leave kinks in the expectation, where no gradient vanishes.
"""

from typing import TypeVar

import numpy as np

from sqpbackend.algorithms.base import Task
from sqpbackend.algorithms.ra_sqp.braces import Braced
from sqpbackend.algorithms.ra_sqp.fit import Fit, first_finite
from sqpbackend.arrays import Array
from sqpbackend.oracle.accuracy import KINK_WIDTH
from sqpbackend.oracle.oracle import NARROWEST
from sqpbackend.sqp import hessians

_LEVELS, _SHRINK = 6, 0.1  # from a hundredth of a typical step down to `KINK_WIDTH`
_REACH = 1e3  # widths that the first step at a level may cross

AnyFit = TypeVar("AnyFit", bound=Fit)


class Continuation:
    """`oracle` is the objective of the latest fit. Unless it `rounds` that, only rows narrow."""

    def __init__(self, task: Task, rounds: bool = True) -> None:
        self._task, self.oracle, self._rounds = task, task.oracle, rounds
        self._levels_left = _LEVELS + 1
        self._previous: Array | None = None
        self._braced: Braced | None = None

    @property
    def is_final(self) -> bool:
        return not self._levels_left

    @property
    def next_width(self) -> float:
        return KINK_WIDTH / _SHRINK ** (self._levels_left - 1)

    def narrower(self, fit: AnyFit, task: Task | None = None) -> AnyFit:
        """The fit at the next width. Its solution is piecewise linear in the width.

        `task` has the rows at that width, if they have kinks of their own.
        """
        task, batch, x, width = task or self._task, fit.batch, fit.point.x, self.next_width
        self._levels_left -= 1
        problem, has_corners = task.problem, self._rounds and bool(task.oracle.functions.corners)
        curvature = fit.curvature
        if has_corners:
            reach = task.oracle.measure_corners(x, batch).reach
            self.oracle = task.oracle.rounded(width, reach)
        functions, count = self.oracle.functions, batch.count
        is_low_rank = has_corners and functions.has_low_rank(count)
        if is_low_rank or (has_corners and functions.can_form_hessian(count)):
            # On the whole batch, since few of its draws hold all the curvature.
            self._braced = self._braced or Braced(task.oracle, batch, fit.sqp)
            self._braced.narrow(self.oracle, np.maximum(width * reach, NARROWEST))
            has_waists = is_low_rank or functions.outer_products(count)
            if has_waists and self._braced.begin_with_waists():
                fit.sqp.drop_box()  # whose sides would cost many dense factorisations
            of_rows = [hessians.ExactConstraints()] * problem.has_constraint_hessian
            curvature = hessians.Sum(self._braced, *of_rows)
        oracle = self.oracle
        start = first_finite(task, oracle, batch, [x])
        if self._previous is not None:
            ahead = np.clip(x + _SHRINK * (x - self._previous), problem.lbx, problem.ubx)
            start = min(start, start.program.at(ahead) or start, key=lambda p: p.objective.value)
        self._previous = x if self._levels_left < _LEVELS else None
        fit.sqp.reopen()
        fit.sqp.region.radius = min(_SHRINK, _REACH * width)
        return type(fit)(task, batch, start, fit.sqp, curvature)
