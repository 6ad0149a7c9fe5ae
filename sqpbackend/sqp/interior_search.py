"""The line search of an interior step, with second-order corrections."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sqpbackend.arrays import Array, largest
from sqpbackend.sqp.barrier import ROUNDING, Position, Walls, room
from sqpbackend.sqp.filter import Filter
from sqpbackend.sqp.funnel import gain_between
from sqpbackend.sqp.program import Point
from sqpbackend.sqp.region import NEGLIGIBLE, TrustRegion

DRIFT = 1e-5  # of the barrier: a slope towards an only wall, which would else repel for ever
_BACKTRACKS, _CORRECTIONS = 20, 4
_BENT = 0.1  # of a row's size: a step that misses it by more has outrun its linear model
REACH = 10.0  # sizes of x that one step may move it

Direction = tuple[Position, Array]  # a move, and the change of the rows' multipliers


class Taken(NamedTuple):
    point: Point
    position: Position
    direction: Direction
    share: float
    is_first_try: bool


@dataclass
class Search:
    """From `point`. `scale` is the objective's size, and `doubt` the error of its gradient."""

    region: TrustRegion
    walls: Walls
    filter: Filter
    point: Point
    position: Position
    sizes: Array  # of (x, s)
    barrier: float
    scale: float
    doubt: Array
    price: float  # of the violation, by the multipliers
    keep: float  # the share of each gap that a step leaves at least

    def run(self, direction_for: Callable[[Array], Direction]) -> Taken | None:
        """`direction_for` gives Newton's step for a value of g - s."""
        point, n = self.point, self.point.x.size
        miss = point.g - self.position.entries[n:]
        direction = move, _ = direction_for(miss)
        self._drift = DRIFT * self.walls.is_only / self.sizes[self.walls.entries]
        of_walls = self.barrier * (1 / self.position.gaps - self._drift) @ move.gaps
        self._promise = (of_walls - point.objective.gradient @ move.entries[:n]) / self.scale
        # A promise that the price of the violation outweighs is not what the step is for.
        self._promise *= self._promise * self.scale > 2 * self.price
        self.gain = self.chance = 0.0  # of the last trial, and what the doubt explains
        self._before = self._size(miss) - move.lent
        self.worst_before = self.worst(miss)
        self.length = largest(move.entries[:n] / self.sizes[:n])
        if not np.isfinite(self._promise + self.length):
            return None
        share = self.first_share = self._longest(move)
        for attempt in range(_BACKTRACKS):
            reached, left = self._try(move, share, share)
            if reached:
                return Taken(*reached, direction, share, not attempt)
            is_bent = not attempt and self._size(miss) <= self._size(left) < np.inf
            if is_bent and (taken := self._corrected(direction_for, miss, left, share)):
                return taken
            share /= 2
        return None

    def _corrected(
        self, direction_for: Callable[[Array], Direction], miss: Array, left: Array, first: float
    ) -> Taken | None:
        share = first
        for _ in range(_CORRECTIONS):
            miss, before = share * miss + left, self._size(left)
            direction = move, _ = direction_for(miss)
            share = self._longest(move)
            reached, left = self._try(move, share, first)
            if reached:
                return Taken(*reached, direction, share, True)
            if not self._size(left) < 0.99 * before:
                break
        return None

    def _longest(self, move: Position) -> float:
        n = self.point.x.size
        length = largest(move.entries[:n] / self.sizes[:n])
        return min(room(self.position.gaps, move.gaps, self.keep), REACH / max(length, REACH))

    def _size(self, miss: Array) -> float:
        return float(np.abs(miss) @ (1 / self.sizes[self.point.x.size :]))

    def worst(self, miss: Array) -> float:
        return largest(miss / self.sizes[self.point.x.size :])

    def _try(
        self, move: Position, share: float, promised: float
    ) -> tuple[tuple[Point, Position] | None, Array]:
        """Where `share` of the move leads, if that is acceptable; and g - s there."""
        point, problem, n = self.point, self.point.problem, self.point.x.size
        position = self.position.moved(move, share)
        x = np.clip(position.entries[:n], problem.lbx, problem.ubx)
        g = problem.constraints(x)
        if not np.isfinite(g).all():
            self.region.invalid = x
            return None, g
        position = self.walls.with_slacks_reset(position, g, self.sizes)
        left = g - position.entries[n:]
        after = self._size(left) - (1 - share) * move.lent
        most = max(_BENT, 2 * self.worst_before)
        is_in_range = after <= self.filter.widest and self.worst(left) <= most
        if not (is_in_range and (trial := self.region.evaluate(point, x, g))):
            return None, left
        gaps = self.position.gaps
        of_walls = np.sum(np.log(position.gaps / gaps) - self._drift * (position.gaps - gaps))
        gain = (gain_between(point, trial) + self.barrier * of_walls) / self.scale
        blur = ROUNDING * (abs(point.objective.value) + self.scale) + self.doubt @ abs(x - point.x)
        self.gain, self.chance = gain * self.scale, blur
        is_taken = self.length < NEGLIGIBLE or self.filter.accepts(
            self._before, after, gain, blur / self.scale, self._promise, promised
        )
        return (trial, position) if is_taken else None, left
