"""The logarithmic barrier on a program's limits, and Newton's step for it.

Each row is written g(x) = s, so that all limits are bounds on the entries of (x, s). An equation's
s is fixed. Each finite limit of an entry that is not fixed is a wall, with a gap and a force.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sqpbackend.arrays import Array, Matrix
from sqpbackend.linalg.kkt import KktSystem
from sqpbackend.linalg.matrices import row_sizes, scaled
from sqpbackend.sqp.program import Constraints, Point

ROUNDING = 1e-14
_LEAST_SPAN = 1e-4  # of a row's size, however small its limit
_KEPT_GAP = 0.5  # of a slack's gap, if the slack is to take its row's value
_RIGID = 1e30  # a stiffness that takes a fixed variable, or a row without limits, out of the system
_PRECISION, _POOR = 1e-10, 1e-5  # relative residuals of a linear solve: enough, and far from it
_FIRST_SHIFT, _MOST_SHIFT = 1e-6, 1e20  # as multiples of the metric


class Position(NamedTuple):
    """Gaps are kept beside the entries, whose rounding would swallow them at the end."""

    entries: Array  # (x, s)
    gaps: Array
    lent: float  # by how much the walls have been moved out, relative to their entries' sizes

    def moved(self, move: "Position", share: float) -> "Position":
        entries, gaps = self.entries + share * move.entries, self.gaps + share * move.gaps
        return Position(entries, gaps, self.lent + share * move.lent)


class Walls:
    def __init__(self, problem: Constraints) -> None:
        self.lower = np.concatenate((problem.lbx, problem.lbg))
        self.upper = np.concatenate((problem.ubx, problem.ubg))
        self.is_fixed = self.lower == self.upper
        below, above = (
            np.flatnonzero(np.isfinite(limit) & ~self.is_fixed)
            for limit in (self.lower, self.upper)
        )
        self.entries = np.concatenate((below, above))
        self.inward = np.concatenate((np.ones(below.size), -np.ones(above.size)))
        self.is_only = self.total(np.ones(self.entries.size))[self.entries] == 1
        self._places = np.concatenate((self.lower[below], self.upper[above]))

    def are_those_of(self, problem: Constraints) -> bool:
        lower, upper = np.append(problem.lbx, problem.lbg), np.append(problem.ubx, problem.ubg)
        return np.array_equal(lower, self.lower) and np.array_equal(upper, self.upper)

    def gaps(self, values: Array) -> Array:
        return self.inward * (values[self.entries] - self._places)

    def widening(self, move: Array) -> Array:
        return self.inward * move[self.entries]

    def total(self, of_walls: np.ndarray) -> Array:
        """For each entry, the sum over its walls."""
        return np.bincount(self.entries, of_walls, self.lower.size).astype(float, copy=False)

    def resultant(self, forces: np.ndarray) -> Array:
        """The force on each entry, upward if positive."""
        return self.total(self.inward * forces)

    def with_slacks_reset(self, position: Position, g: Array, sizes: Array) -> Position:
        """A row that keeps clear of its walls is not violated, whatever its linear model said."""
        entries = np.concatenate((position.entries[: sizes.size - g.size], g))
        gaps = position.gaps + self.widening(entries - position.entries)
        is_clear = gaps >= _KEPT_GAP * position.gaps + ROUNDING * sizes[self.entries]
        is_reset = ~self.is_fixed & (self.total(~is_clear) == 0)
        return Position(
            np.where(is_reset, entries, position.entries),
            np.where(is_reset[self.entries], gaps, position.gaps),
            position.lent,
        )


class NewtonSystem:
    """One ordering serves the whole path. The Hessian is shifted until the barrier is convex."""

    def __init__(self, is_fixed: np.ndarray, checkpoint: Callable[[], None]) -> None:
        self._is_fixed, self._checkpoint = is_fixed, checkpoint
        self._kept: KktSystem | None = None
        self._last_shift, self._is_rebalanced, self._poor_solves = 0.0, False, 0

    def factorize(
        self,
        hessian: Matrix,
        jacobian: Matrix,
        stiffness: Array,
        metric: Array,
        softness: Array | float = 0.0,
    ) -> bool:
        """With a `stiffness` on each entry of (x, s), and as little of `metric` as will do.

        Each row may miss its linear model by `softness` times the change of its multiplier.
        """
        if self._kept is None:
            self._kept = KktSystem(hessian, jacobian)
        else:
            self._kept.renew(hessian, jacobian)
        self._system, self._jacobian, n = self._kept, jacobian, jacobian.shape[1]
        self._is_stiff = ((stiffness > metric) | self._is_fixed)[n:]
        self._give = np.where(self._is_fixed, 0.0, 1 / np.maximum(stiffness, 1 / _RIGID))[n:]
        self._softness, shift = softness, 0.0
        while shift <= _MOST_SHIFT:
            self._checkpoint()
            self._added = np.where(self._is_fixed, _RIGID, stiffness + shift * metric)[:n]
            if self._system.factorize(self._added, self._give + softness):
                self._last_shift = shift or self._last_shift
                return True
            if self._is_rebalanced:  # under which the inertia is less certain
                self._rebalance()
            elif self._last_shift:
                shift = 8 * shift or self._last_shift / 3
            else:
                shift = 100 * shift or _FIRST_SHIFT
        return False

    def step(self, slope: Array, miss: Array) -> tuple[Array, Array]:
        """The changes of (x, s) and of the rows' multipliers.

        `slope` is that of the barrier's Lagrangian in (x, s), and `miss` is g - s.
        """
        n, slope = slope.size - miss.size, np.where(self._is_fixed, 0.0, slope)
        step, change = self._solve(-slope[:n], -miss - self._give * slope[n:])
        step[self._is_fixed[:n]] = 0.0
        # The two agree, but each loses its digits where the other keeps them.
        by_force = self._give * (change - slope[n:])
        by_rows = self._jacobian @ step + miss - self._softness * change
        return np.concatenate((step, np.where(self._is_stiff, by_force, by_rows))), change

    def _solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        """A poor solve is tried with the other balance, then with pivoting.

        That is done ever less often while both fail.
        """
        system = self._system
        solution, error = system.solve(top, bottom, _PRECISION), system.error
        self._poor_solves += error > _POOR
        if error > _POOR and self._poor_solves.bit_count() == 1:
            self._rebalance()
            if system.factorize(self._added, self._give + self._softness):
                other = system.solve(top, bottom, _PRECISION)
                if system.error < 0.1 * error:
                    self._poor_solves = 0
                    return other
            self._rebalance()
            system.factorize(self._added, self._give + self._softness)
            if system.pivot():
                other = system.solve(top, bottom, _PRECISION)
                if system.error <= _POOR:
                    self._poor_solves = 0
                    return other
        return solution

    def _rebalance(self) -> None:
        self._system.rebalance()
        self._is_rebalanced = not self._is_rebalanced


def room(values: Array, move: Array, keep: float) -> float:
    """The share of `move`, up to all of it, that leaves `keep` of each of the positive `values`."""
    steepest = -float((move / values).min(initial=0.0))
    return min(1.0, (1 - keep) / steepest) if steepest > 0 else 1.0


def sizes_and_spans(walls: Walls, point: Point, typical: Array) -> tuple[Array, Array]:
    """How much each entry of (x, s) may change, and how much room it has beside a wall.

    A row's slope may vanish at the start, and a steep row may be unable to go far below its limit.
    """
    n, limits = typical.size, np.abs([walls.lower, walls.upper]) * ~walls.is_fixed
    limits = np.where(limits < np.inf, limits, 0.0).max(axis=0)[n:]
    by_slopes = row_sizes(scaled(point.jacobian, np.ones(point.g.size), typical))
    sizes = np.concatenate((typical, np.maximum(by_slopes, limits)))
    sizes[sizes == 0] = 1.0
    of_rows = np.where(limits > 0, np.maximum(limits, _LEAST_SPAN * by_slopes), sizes[n:])
    return sizes, np.minimum(np.concatenate((typical, of_rows)), walls.upper - walls.lower)
