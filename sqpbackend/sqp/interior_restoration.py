"""Least-squares steps between the walls, for when the linearised rows cannot be met there."""

from collections.abc import Callable

import numpy as np

from sqpbackend.arrays import Array
from sqpbackend.linalg.matrices import diagonal
from sqpbackend.sqp.barrier import NewtonSystem, Position, Walls, room
from sqpbackend.sqp.program import Point
from sqpbackend.sqp.region import TrustRegion

_ENOUGH = 1e-4  # of the first squares
_BARRIER, _FIRST_DAMPING = 0.1, 1e-2  # of the squares: the weight of all walls, and of a unit step
_KEEP, _ARMIJO, _BACKTRACKS = 0.01, 1e-4, 20
_PATIENCE, _CRAWL = 10, 0.7  # so many steps that leave this share of the squares are a dead end


class InteriorRestoration:
    """Levenberg and Marquardt's method on the squares of (g - s) / size, with a barrier.

    The barrier and the damping are tied to the squares, so both fade as the rows are met.
    """

    def __init__(
        self,
        region: TrustRegion,
        walls: Walls,
        position: Position,
        sizes: Array,
        checkpoint: Callable[[], None],
    ) -> None:
        self._region, self._walls, self._position, self._sizes = region, walls, position, sizes
        self._system = NewtonSystem(walls.is_fixed, checkpoint)
        self._forces = np.full(position.gaps.size, np.nan)
        self._history: list[float] = []
        self._damping = _FIRST_DAMPING
        self.is_finished = False

    def step(self, point: Point) -> Point | None:
        """None if the violation no longer falls."""
        walls, n, history = self._walls, point.x.size, self._history
        (entries, gaps, _), sizes = self._position, self._sizes
        history.append(squares := self._squares(point.g, entries))
        if not squares or (len(history) > _PATIENCE and squares > _CRAWL * history[-1 - _PATIENCE]):
            return None
        barrier = _BARRIER * squares / max(gaps.size, 1)
        forces = self._forces if len(history) > 1 else barrier / gaps
        damping = diagonal(self._damping * squares / sizes[:n] ** 2, point.problem.dense)
        stiffness, metric = walls.total(forces / gaps), squares / sizes**2
        if not self._system.factorize(damping, point.jacobian, stiffness, metric, sizes[n:] ** 2):
            return None
        miss = point.g - entries[n:]
        change = self._system.step(-walls.resultant(barrier / gaps), miss)[0]
        move = Position(change, walls.widening(change), 0.0)
        of_rows = (miss / sizes[n:] ** 2) @ (point.jacobian @ change[:n] - change[n:])
        promise, share = barrier * np.sum(move.gaps / gaps) - of_rows, room(gaps, move.gaps, _KEEP)
        for attempt in range(_BACKTRACKS):
            reached = self._position.moved(move, share)
            x = np.clip(reached.entries[:n], walls.lower[:n], walls.upper[:n])
            g = point.problem.constraints(x)
            reached = walls.with_slacks_reset(reached, g, sizes)
            left = self._squares(g, reached.entries)
            gain = squares - left + barrier * np.sum(np.log(reached.gaps / gaps))
            if gain >= _ARMIJO * share * promise and (trial := self._region.evaluate(point, x, g)):
                growth = (barrier - forces * (gaps + move.gaps)) / gaps
                self._forces = forces + room(forces, growth, _KEEP) * growth
                self._position, self.is_finished = reached, left <= _ENOUGH * history[0]
                self._damping *= 4**attempt if attempt else 0.5
                return trial
            share /= 2
        return None

    def _squares(self, g: Array, entries: Array) -> float:
        n = entries.size - g.size
        return 0.5 * float(np.sum(((g - entries[n:]) / self._sizes[n:]) ** 2))
