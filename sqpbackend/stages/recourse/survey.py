"""The sizes of a second stage, first guessed from its slopes and then taken from its solutions."""

from functools import partial

import numpy as np

from sqpbackend.arrays import Array, largest
from sqpbackend.stages.recourse.program import Numbers, Program

_PENALTY = 1e3  # times the dearest way to move a row by its size
_UNUSED = 1e-3  # of its guessed size, for a variable that the pilots leave at 0
_OFF_BOUND = 1e-6  # of a row's size: well beyond what rows give
_NEGLIGIBLE = 1e-4  # of what a variable may have to be: a start that is no sign of its size
_SWEEPS = 4


class Survey:
    """The largest slopes over some draws, each at its own y."""

    def __init__(
        self, program: Program, u: Array, p: Array, limits: Array, draws: Array, ys: Array
    ) -> None:
        function, pattern = program.slopes
        in_y = pattern.columns < program.n
        self._program, self._rows, self._columns = (
            program,
            pattern.rows[in_y],
            pattern.columns[in_y],
        )
        self._at, self._ys = [partial(function, u, p, limits, draw) for draw in draws], ys
        values = np.array([at(y) for at, y in zip(self._at, ys, strict=True)])
        values = np.where(np.isfinite(values), np.abs(values), 0.0).max(axis=0)
        edges = np.cumsum([program.m, program.n, program.n, in_y.sum()])
        self._h, self._gradient, self._bend, self._jacobian, in_u = np.split(values, edges)
        self._in_u = pattern.rows[~in_y], pattern.columns[~in_y] - program.n, in_u
        self._u, self._y = np.abs(u), np.abs(ys).max(axis=0)

    def guessed(self, numbers: Numbers, at_zero: "Survey") -> Numbers:
        """A start that is 0 but for rounding, as in an earlier solution, says no more than 0."""
        sizes, otherwise = self._needs(numbers), at_zero._needs(numbers)
        sizes = np.where(sizes > _NEGLIGIBLE * otherwise, sizes, otherwise)
        widest = np.abs(self._program.box(numbers.bounds)).max(axis=0)
        sizes = np.where(sizes > 0, sizes, np.where(widest < np.inf, widest, 1))
        if (own := self._program.variables.size) < sizes.size:
            kinks = self._kinks(numbers, sizes)
            sizes[own:] = np.where(kinks > 0, kinks, sizes[own:])
        return self._with(numbers, sizes)

    def _kinks(self, numbers: Numbers, sizes: Array) -> Array:
        """What each slack must be as y moves by its size. A cap or a floor may be far from that."""
        program, own, found = self._program, self._program.variables.size, []
        for at, start in zip(self._at, self._ys, strict=True):
            for move in -sizes, sizes:
                y = np.clip(start + move, *program.box(numbers.bounds))
                y[own:] = 0.0
                for _ in range(_SWEEPS):  # a kink may hold others
                    misses = at(y)[program.rows.size : program.m].reshape(-1, 2).max(axis=1)
                    y[own:] += np.where(np.isfinite(misses), misses, 0.0)
                found.append(y[own:])
        return np.abs(found).max(axis=0)

    def _needs(self, numbers: Numbers) -> Array:
        """A variable may have to meet any of its rows alone, or to reach the bottom of the cost."""
        widest = np.abs(self._program.box(numbers.bounds)).max(axis=0)
        sizes, rows = np.maximum(self._y, _over(self._gradient, self._bend)), self._h
        for _ in range(_SWEEPS):
            needs = self._by_column(np.maximum, _over(rows[self._rows], self._jacobian), 0.0)
            sizes = np.minimum(np.where(sizes > 0, sizes, needs), widest)
            rows = np.where(rows > 0, rows, self._terms(sizes))
        # A start may be only a placeholder, far short of the nearest row.
        needs = _over(rows[self._rows], self._jacobian)
        nearest = self._by_column(np.minimum, np.where(needs > 0, needs, np.inf), np.inf)
        return np.minimum(np.maximum(sizes, np.where(nearest < np.inf, nearest, 0.0)), widest)

    def measured(self, numbers: Numbers, multipliers: Array) -> Numbers:
        """What is idle in these draws may serve in others, and too small a size would freeze it.

        So none is far below what would fill one of its rows, or be worth the whole cost.
        """
        sizes = np.maximum(self._y, _UNUSED * numbers.y_sizes)
        pulls = self._jacobian * np.abs(multipliers).max(axis=0)[self._rows]
        prices = np.maximum(self._gradient, self._by_column(np.maximum, pulls, 0.0))
        worth = np.where(prices > 0, _over(np.full(sizes.size, self._cost(sizes)), prices), np.inf)
        fills = _over(np.maximum(self._terms(sizes), self._h)[self._rows], self._jacobian)
        least = _UNUSED * np.minimum(worth, self._by_column(np.maximum, fills, 0.0))
        return self._with(numbers, np.maximum(sizes, least))

    def inside(self, numbers: Numbers, lower: Array, upper: Array) -> Numbers:
        """A bound of u is often a kink of the second stage, where only one side's slope counts."""
        rows, columns, slopes = self._in_u
        margins = np.zeros(lower.size)
        np.maximum.at(margins, columns, _over(slopes, numbers.row_sizes[rows]))
        sizes = np.minimum(_over(np.ones(lower.size), margins), upper - lower)
        margins = _OFF_BOUND * sizes
        return numbers._replace(
            u_sizes=np.where(sizes > 0, sizes, np.where(self._u > 0, self._u, 1.0)),
            inside=np.r_[lower + margins, upper - margins],
        )

    def _with(self, numbers: Numbers, sizes: Array) -> Numbers:
        rows = np.maximum(self._terms(sizes), self._h)
        rows = np.where(rows > 0, rows, 1.0)
        reach = self._by_column(
            np.minimum,
            np.where(self._jacobian > 0, _over(rows[self._rows], self._jacobian), np.inf),
            np.inf,
        )
        lower, upper = self._program.box(numbers.bounds)
        reach = np.minimum(np.where(reach < np.inf, reach, sizes), upper - lower)
        return numbers._replace(
            y_sizes=reach,
            row_sizes=rows,
            penalties=_PENALTY * self._cost(reach) / rows,
            cost_size=np.array([self._cost(sizes)]),
        )

    def _cost(self, sizes: Array) -> float:
        return largest(self._gradient * sizes + self._bend * sizes**2) or 1.0

    def _terms(self, sizes: Array) -> Array:
        terms = np.zeros(self._program.m)
        np.maximum.at(terms, self._rows, self._jacobian * sizes[self._columns])
        return terms

    def _by_column(self, choose: np.ufunc, values: Array, empty: float) -> Array:
        chosen = np.full(self._program.n, empty)
        choose.at(chosen, self._columns, values)
        return chosen


def _over(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)
