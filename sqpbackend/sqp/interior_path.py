"""Interior steps, for large programs on which exchanging working sets fails.

Each is one Newton step for the barrier problem, so it costs one factorisation where a subproblem
would cost dozens. The barrier falls whenever its problem is about solved, until it is as small as
rounding. It carries over when the objective or the rows are replaced.
"""

from collections.abc import Callable

import numpy as np

from sqpbackend.arrays import Array, Matrix, largest, norm
from sqpbackend.linalg.quadratic import WorkingSet
from sqpbackend.sqp.barrier import NewtonSystem, Position, Walls, room, sizes_and_spans
from sqpbackend.sqp.filter import Filter
from sqpbackend.sqp.interior_restoration import InteriorRestoration
from sqpbackend.sqp.interior_search import DRIFT, REACH, Direction, Search, Taken
from sqpbackend.sqp.program import NoProgress, Point
from sqpbackend.sqp.region import NEGLIGIBLE, TrustRegion

# Weights and forces are relative to the objective's greatest slope, lengths to each entry's size.
_MARGIN, _FIRST_FORCE, _MOST_BARRIER = 0.1, 0.1, 0.1  # of a cold start
_WARMEST = 1e-5  # the least share of a cold start's margin and barrier
_NEAR = 0.01  # a gap across which a wall may have pressed on a warm start
_CENTRED, _FALL, _LAST = 10.0, 0.2, 1e-13  # a barrier falls once the error is so many times it
_LENT = 1e-5  # of the barrier: walls stand back so far, as the rows may leave no room between them
_LEAST_LENT = 1e-13  # any less, and rounding in the step would set those walls' forces
_PROXIMAL = 1e-8  # curvature that stops the wandering along flat directions as the barrier fades
_SPREAD = 1e10  # the most by which a force may differ from its value on the path
_SOLVED, _NEARLY_SOLVED = 1e-11, 1e-8  # errors that end the path; the second if it stops falling
_FELT = 1e-9  # a stiffness below which a wall has no multiplier in the end
_SHORT, _NEARLY_ALL = 0.01, 0.9  # of a step
_MOST_STEPS = 100  # at one barrier: more are a dead end too
_BLOCKED, _JAMMED = 4, 10  # short steps in a row that raise the barrier, and that are a dead end
_LITTLE, _CHANCE = 1e-3, 6.0  # a gain: of all walls' weight, and of what the doubt explains
_IDLE, _NEARLY_MET = 3, 1e-6  # so many such gains in a row, at such a violation, are a standstill
_FRESH_STARTS, _ALIKE = 2, 0.2  # the second is a relative difference between two violations
_LIFT, _LIFTS = 1e3, 4  # of a low barrier at which the search fails, and how often
_CUT, _FAR_OFF = 0.1, 1e-4  # a share of a step, and a violation, at which equations are softened
_LEAST_SOFTNESS, _WILD = 1e-5, 100.0  # and the most residual that their multipliers may then cause


class InteriorPath:
    """`lam_g` are the rows' multipliers, which make the start a warm one."""

    def __init__(
        self, region: TrustRegion, start: Point, lam_g: Array, checkpoint: Callable[[], None]
    ) -> None:
        self._region, self._checkpoint, self._n = region, checkpoint, start.x.size
        self._multipliers, self._starts_left = lam_g, _FRESH_STARTS
        self._lifts_left, self._last_move = _LIFTS, np.zeros(self._n)
        self._stall: Point | None = None  # where a restoration last ended in vain
        self._last: Point | None = None
        self.is_settled = False  # whether the barrier is gone and the point has stopped
        self.was_cut_short = False  # whether the last step had to be searched for
        self.barrier = np.inf
        self._restoration: InteriorRestoration | None = None
        self._filter, self._steps, self._short_steps = Filter(0.0), 0, 0

    @property
    def lam_g(self) -> Array:
        return self._reported(self._multipliers, slice(self._n, None))

    @property
    def lam_x(self) -> Array:
        return self._reported(-self._walls.resultant(self._forces)[: self._n], slice(self._n))

    @property
    def working(self) -> WorkingSet:
        """The walls whose force outweighs their gap."""
        is_held = self._forces / self._position.gaps > self._metric[self._walls.entries]
        sides = -self._walls.resultant(is_held).astype(int)
        return WorkingSet(sides[self._n :], sides[: self._n])

    def step(self, point: Point, hessian: Matrix, doubt: Array) -> Point | None:
        """The next point, or None at a dead end. Each entry of the gradient may err by `doubt`."""
        if self._restoration:
            if trial := self._restoration.step(point):
                self._restoration = None if self._restoration.is_finished else self._restoration
                return trial
            self._restoration = None
            self._note_stall(point)
        is_new = not self._goes_on_from(point)
        start = self._begin(point) if is_new else point
        if is_new and point.g.size and not (self._forces.size or self._multipliers.any()):
            # With no walls and no multipliers, nothing would lend the first step its curvature.
            self._last = point
            if self._fit_multipliers(point, hessian):
                return point
        taken = start and self._newton_step(start, hessian, doubt)
        if taken and self._short_steps < _JAMMED and self._steps < _MOST_STEPS:
            self._last = taken.point
            return taken.point
        if start and not taken and self._lift_barrier():
            self._last = start
            return start
        if self.is_settled or not self._starts_left:
            return None
        # Off the walls, nearer the rows and without multipliers, most dead ends are open again.
        self._starts_left, self._multipliers = self._starts_left - 1, 0 * self._multipliers
        start, self._last, self.was_cut_short = self._begin(point), None, True
        self._multipliers = 0 * self._multipliers
        if start and start.excess.any():
            if not self._stall:  # other weights would lead to another least violation
                self._weighing = self._sizes.copy()
            self._restoration = InteriorRestoration(
                self._region, self._walls, self._position, self._weighing, self._checkpoint
            )
        return start

    def _note_stall(self, point: Point) -> None:
        """Restorations that end twice with the same rows unmet have found no way to meet them."""
        last, self._stall, sizes = self._stall, point, self._weighing[self._n :]
        if last is None:
            self._starts_left = max(self._starts_left, 1)
            return
        violation = norm(point.excess / sizes)
        if violation > _FAR_OFF and norm((point.excess - last.excess) / sizes) < _ALIKE * violation:
            raise NoProgress(is_cornered=True)

    def _lift_barrier(self) -> bool:
        """A point that has travelled at a low barrier lies hard against walls it should leave."""
        is_low = self._forces.size and _LIFT * self.barrier < self._first_barrier
        if self.is_settled or not (is_low and self._lifts_left):
            return False
        self.barrier, self._lifts_left = _LIFT * self.barrier, self._lifts_left - 1
        self._share, self._has_stopped, self.was_cut_short = 0.0, False, True
        self._filter.clear()
        return True

    def _goes_on_from(self, point: Point) -> bool:
        if self._last is None or not np.array_equal(point.x, self._last.x):
            return False
        if point.program is not self._last.program:
            self._filter.clear()
            return self._walls.are_those_of(point.problem)
        return True

    def _begin(self, point: Point) -> Point | None:
        """Move off the walls: the less far, the nearer the multipliers are to a solution's."""
        walls = self._walls = Walls(point.problem)
        self._system, n = NewtonSystem(walls.is_fixed, self._checkpoint), self._n
        self._sizes, spans = sizes_and_spans(walls, point, self._region.typical(point.x))
        self._spans = spans[walls.entries]
        stakes = np.abs(point.objective.gradient) * self._sizes[:n] * ~walls.is_fixed[:n]
        self._least_scale = min(largest(stakes), 1.0) or 1.0
        self._measure(point)
        pressure = self._pressure(point)
        cold = self._coldness(point, pressure)
        self._multipliers = self._multipliers * (cold < 1)  # far-off ones only inflate the Hessian
        # All walls together start with the weight of the objective.
        even = stakes.sum() / max(walls.entries.size, 1) or np.inf
        self._first_barrier = min(even, _MOST_BARRIER * self._scale)
        self.barrier = cold * self._first_barrier
        margin = cold * _MARGIN * spans
        # A slack that starts closer to its wall than its row is violated cuts every step short.
        half_widths = 0.5 * (walls.upper - walls.lower)[n:]
        margin[n:] = np.minimum(np.maximum(margin[n:], np.abs(point.excess)), half_widths)
        lower, upper = walls.lower + margin, walls.upper - margin
        x = np.clip(point.x, lower[:n], upper[:n])
        moved = point if np.array_equal(x, point.x) else point.program.at(x)
        entries = np.concatenate((x, np.clip((moved or point).g, lower[n:], upper[n:])))
        lent = _LENT * self.barrier / self._scale
        gaps = np.maximum(walls.gaps(entries), margin[walls.entries]) + lent * self._spans
        self._position = Position(entries, gaps, lent)
        self._forces = np.maximum(pressure, self.barrier / gaps)
        if cold == 1 and stakes.any():
            self._forces = _FIRST_FORCE * self._scale / np.maximum(self._spans, gaps)
        self._tie()
        self._reach, self._idle_steps = REACH, 0
        self._share, self._steps, self._softness = 0.0, 0, 0.0
        self._filter = Filter(float(np.abs(point.g - entries[n:]) @ (1 / self._sizes[n:])))
        self._error, self._short_steps, self._has_stopped, self.is_settled = np.inf, 0, False, False
        return moved

    def _fit_multipliers(self, point: Point, hessian: Matrix) -> bool:
        """In least squares. Says whether that gave any."""
        if self._system.factorize(0 * hessian, point.jacobian, self._metric, self._metric):
            fitted = self._system.step(self._slope(point), np.zeros(point.g.size))[1]
            self._multipliers = np.where(
                self._walls.is_fixed[self._n :], np.nan_to_num(fitted), 0.0
            )
        return bool(self._multipliers.any())

    def _pressure(self, point: Point) -> Array:
        """The forces with which the walls near the point would balance the multipliers."""
        walls = self._walls
        is_near = walls.gaps(np.concatenate((point.x, point.g))) < _NEAR * self._spans
        return np.maximum(walls.widening(self._slope(point)), 0.0) * is_near

    def _coldness(self, point: Point, pressure: Array) -> float:
        if not self._multipliers.any():
            return 1.0
        walls = self._walls
        left = (self._slope(point) - walls.resultant(pressure)) * ~walls.is_fixed
        error = max(
            largest(left * self._sizes) / self._scale,
            largest(point.excess / self._sizes[self._n :]),
        )
        return min(max(error, _WARMEST), 1.0)

    def _measure(self, point: Point) -> None:
        sizes = self._sizes[: self._n] = self._region.typical(point.x)
        stakes = point.objective.gradient * sizes * ~self._walls.is_fixed[: self._n]
        self._scale = max(largest(stakes), self._least_scale)
        self._metric = self._scale / self._sizes**2

    def _slope(self, point: Point) -> Array:
        """Of the Lagrangian without the walls, in (x, s)."""
        in_x = point.objective.gradient + point.jacobian.T @ self._multipliers
        return np.concatenate((in_x, -self._multipliers))

    def _reported(self, multipliers: Array, part: slice) -> Array:
        """In the end, far walls have none, and nor has anything where the objective is level."""
        if not (self.is_settled and self._last):
            return multipliers
        stiffness = self._walls.total(self._forces / self._position.gaps)
        is_felt = self._walls.is_fixed | (stiffness > _FELT * self._metric)
        return multipliers * is_felt[part] * self._last.objective.gradient.any()

    def _residual(self, point: Point, slope: Array, doubt: Array) -> float:
        """Of stationarity and of the rows, relative to their sizes."""
        walls, n, sizes = self._walls, self._n, self._sizes
        dual = np.abs(slope - walls.resultant(self._forces)) * ~walls.is_fixed
        dual[:n] = np.maximum(dual[:n] - doubt, 0.0)
        usual = np.abs(self._multipliers) @ sizes[n:] / max(point.g.size, 1)
        primal = largest((point.g - self._position.entries[n:]) / sizes[n:])
        return max(largest(dual * sizes) / max(self._scale, 1e-2 * float(usual)), primal)

    def _revise_barrier(self, residual: float) -> None:
        products, level = (
            self._position.gaps * self._forces / self._scale,
            self.barrier / self._scale,
        )
        if self._short_steps == _BLOCKED and self.barrier < self._first_barrier:
            # Other walls will bind than it seemed, and a low barrier finds them singly.
            self.barrier = min(100 * self.barrier, self._first_barrier)
            self._filter.clear()
            return
        if self._share < _NEARLY_ALL and not self._has_stopped:  # the point is not yet central
            return
        has_stopped = self._has_stopped
        while level > 2 * _LAST and (
            has_stopped or max(residual, largest(products - level)) <= _CENTRED * level
        ):
            level, has_stopped = min(_FALL * level, 10 * level**1.5), False
            level = _LAST if level < 100 * _LAST else level
            self.barrier, self._idle_steps, self._steps = level * self._scale, 0, 0
            self._filter.clear()

    def _newton_step(self, point: Point, hessian: Matrix, doubt: Array) -> Taken | None:
        self._measure(point)
        walls, gaps, slope = self._walls, self._position.gaps, self._slope(point)
        residual = self._residual(point, slope, doubt)
        self._revise_barrier(residual)
        level, stiffness = self.barrier / self._scale, self._forces / gaps
        added = walls.total(stiffness)
        if walls.entries.size:
            added[: self._n] += min(_PROXIMAL, 1e3 * level) * self._metric[: self._n]
        repaid = max(self._position.lent - max(_LENT * level, _LEAST_LENT), 0.0)
        push = self.barrier * (1 / gaps - DRIFT * walls.is_only / self._sizes[walls.entries])
        slope -= walls.resultant(push + stiffness * repaid * self._spans)
        added[: self._n] += self._damping(
            point, slope, np.abs(hessian.diagonal()) + added[: self._n]
        )
        softness = (self._softness * walls.is_fixed / self._metric)[self._n :]
        if not self._system.factorize(hessian, point.jacobian, added, self._metric, softness):
            return None

        def direction_for(miss: Array) -> Direction:
            move, change = self._system.step(slope, miss)
            return Position(move, walls.widening(move) - repaid * self._spans, -repaid), change

        keep = min(0.01, max(1e4 * level, 1e-8))
        price = np.abs(self._multipliers) @ np.abs(point.g - self._position.entries[self._n :])
        price += repaid * self._forces @ self._spans
        search = Search(
            self._region, walls, self._filter, point, self._position, self._sizes,
            self.barrier, self._scale, doubt, float(price), keep,
        )  # fmt: skip
        if taken := search.run(direction_for):
            self._adopt(taken, keep)
            self._note_progress(taken, search)
            self._judge(taken.point, doubt)
        return taken

    def _note_progress(self, taken: Taken, search: Search) -> None:
        """On kinks the residual never falls, so steps that gain next to nothing end a barrier."""
        grown, n = min(2 * self._reach, REACH), self._n
        self._reach = grown if taken.is_first_try else taken.share * search.length
        miss = search.worst(taken.point.g - taken.position.entries[n:])
        self._steady(taken, miss, search.first_share)
        little = _LITTLE * self.barrier * self._forces.size + _CHANCE * search.chance
        is_free = taken.share == 1 or not taken.is_first_try  # not stopped by a wall
        is_vain = is_free and abs(search.gain) <= little
        move = taken.direction[0].entries[:n] / self._sizes[:n]
        is_back, self._last_move = move @ self._last_move < 0, move  # as over a kink
        if is_vain and is_back and miss > max(_NEARLY_MET, 0.5 * search.worst_before):
            self._reach = min(self._reach, 0.25 * search.length)
        is_idle = is_vain and miss <= _NEARLY_MET
        self._idle_steps = self._idle_steps + 1 if is_idle else 0
        self._has_stopped = taken.share == 1 and search.length < NEGLIGIBLE
        self._has_stopped = self._has_stopped or self._idle_steps >= _IDLE

    def _steady(self, taken: Taken, miss: float, first_share: float) -> None:
        """Nearly dependent equations cause long steps and huge multipliers, which feed each other.

        So after a cut they may be missed, as in Levenberg and Marquardt's method.
        """
        if taken.is_first_try or miss < _FAR_OFF:
            self._softness *= 0.1 * (miss >= _FAR_OFF and self._softness > _LEAST_SOFTNESS)
        elif taken.share < _CUT * first_share:  # by the search, and not by a wall
            self._softness = min(max(10 * self._softness, _LEAST_SOFTNESS), 1.0)
        if not taken.is_first_try:
            walls = self._walls
            left = (self._slope(taken.point) - walls.resultant(self._forces)) * ~walls.is_fixed
            wildness = max(largest(left * self._sizes) / (_WILD * self._scale), 1.0)
            self._multipliers = self._multipliers / wildness ** walls.is_fixed[self._n :]

    def _damping(self, point: Point, slope: Array, curvature: Array) -> Array:
        """In place of a box: curvature with which no variable's own slope takes it beyond reach.

        Otherwise the flattest variable would set the length of the step for all.
        """
        pull = np.minimum(np.abs(slope[: self._n]), np.abs(point.objective.gradient))
        needed = pull / (max(self._reach, NEGLIGIBLE) * self._sizes[: self._n])
        return np.maximum(needed - curvature, 0.0)

    def _adopt(self, taken: Taken, keep: float) -> None:
        (move, change), gaps = taken.direction, self._position.gaps
        growth = (self.barrier - self._forces * (gaps + move.gaps)) / gaps
        forces = self._forces + room(self._forces, growth, keep) * growth
        self._position, self.was_cut_short = taken.position, not taken.is_first_try
        central = self.barrier / taken.position.gaps
        self._forces = np.clip(forces, central / _SPREAD, central * _SPREAD)
        self._multipliers = self._multipliers + taken.share * change
        self._tie()
        self._share, self._steps = taken.share, self._steps + bool(gaps.size)
        self._short_steps = self._short_steps + 1 if taken.share < _SHORT else 0

    def _tie(self) -> None:
        """An inequality's multiplier is its walls' force, which has the right sign at all times."""
        n = self._n
        of_walls = -self._walls.resultant(self._forces)[n:]
        self._multipliers = np.where(self._walls.is_fixed[n:], self._multipliers, of_walls)

    def _judge(self, point: Point, doubt: Array) -> None:
        if self._walls.entries.size and self.barrier > 2 * _LAST * self._scale:
            self.is_settled = False
            return
        products = largest(self._position.gaps * self._forces) / self._scale
        last, self._error = (
            self._error,
            max(self._residual(point, self._slope(point), doubt), products),
        )
        is_stalled = self._has_stopped or 0.5 * last < self._error <= _NEARLY_SOLVED
        self.is_settled = self._error <= _SOLVED or is_stalled
