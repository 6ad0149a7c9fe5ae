"""Finds units in which the variables, the constraints and the objective are of moderate size.

Every clue changes with the user's units as the quantity itself does: a start, a bound, or the move
that changes the objective or a row by its own size. Clues can mislead, as a start of 1e-8 or a tiny
coefficient does, and the user's units are often well chosen. So units stay 1 unless all the clues
to one of them contradict that.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sqpbackend.arrays import Array, Matrix, largest
from sqpbackend.oracle import Batch, Oracle
from sqpbackend.problem import Problem
from sqpbackend.problem.units import Units

_BELIEVED = 32.0  # steps and tolerances cope with sizes within this factor of 1
_PROBE = 1 / 32  # of a variable's size: near enough to be safe, far enough to show curvature
_ROUNDS, _STRIDE = 8, 1e3  # of probes, and the most that one changes a size
_ROUNDING = 1e-13  # a start or a row this small is taken for a 0 that an earlier solve rounded
_PLACEHOLDER = 1e-4  # of the other clues: a smaller start only keeps a logarithm from 0
_SWEEPS = 3  # in which sizes spread along the rows, to variables that the objective does not see
_STRAYS = 0.1  # of the variables: so many may be far off in a model whose units are well chosen
_DRAWS = 32


class _Slopes(NamedTuple):
    """What is not finite counts as 0."""

    value: float
    mean: Array  # of the gradient
    deviation: Array
    g: Array
    signed_jacobian: Array  # its stored entries
    is_finite: bool

    @property
    def gradient(self) -> Array:
        return np.hypot(self.mean, self.deviation)

    @property
    def jacobian(self) -> Array:
        return np.abs(self.signed_jacobian)


def measure_units(problem: Problem, oracle: Oracle) -> Units:
    return _Survey(problem, oracle).units()


class _Survey:
    def __init__(self, problem: Problem, oracle: Oracle) -> None:
        self._problem, self._oracle = problem, oracle
        self._batch: Batch = oracle.sampler.for_surveys.draw(_DRAWS)
        self._rows, self._columns = problem.jacobian_pattern
        self._start = np.abs(problem.x0) * (np.abs(problem.x0) > _ROUNDING)
        widest = np.maximum(np.abs(problem.lbx), np.abs(problem.ubx))
        self._widest = np.where(widest > 0, widest, np.inf)
        self._base = self._slopes(problem.x0)
        limits = np.abs([problem.lbg, problem.ubg])
        self._row_offsets = np.where(limits < np.inf, limits, 0.0).max(axis=0) + self._base.g
        self._shortfalls = np.nan_to_num(np.abs(problem.excess(problem.constraints(problem.x0))))

    def units(self) -> Units:
        problem, base = self._problem, self._base
        near, low, high, objective = self._settled_clues()
        size = np.where(self._start > 0, np.sqrt(low * high), high)
        is_void = (problem.lbx == problem.ubx) & (self._start == 0)  # held at 0, it has no size
        size = np.where(is_void, np.minimum(low, size), size)
        if problem.x_scale is not None:
            x = _power(1 / problem.x_scale)
        else:  # units that are far off show that the others were not chosen for their size
            is_off = _nearest_to_one(low, high) != 1
            x = _power(np.where(is_off | (is_off.sum() > _STRAYS * problem.n), size, 1.0))
        objective = objective or largest(np.maximum(base.gradient, near.gradient) * size)
        is_kept = (x == 1) & (self._start == 0) & (problem.x_scale is None)
        size = np.where(is_kept, np.clip(1.0, low, high), size)
        size = size * ~is_void
        terms = np.maximum(base.jacobian, near.jacobian) * size[self._columns]
        rows = _greatest(self._rows, terms, problem.m)
        g = _nearest_to_one(rows, np.maximum(rows, self._row_offsets))
        return Units(x, g, float(_nearest_to_one(np.array(objective), np.array(objective))))

    def _settled_clues(self) -> tuple[_Slopes, Array, Array, float]:
        """Probes again until each probe suits the size that it finds.

        A far probe overrates curvature and a near one misses it, so a search that turns slows down.
        """
        problem, has_start = self._problem, self._start > 0
        size = first = np.where(has_start, self._start, np.minimum(1.0, self._widest))
        found, stride, last = (self._base, size, size, 0.0), np.log(_STRIDE), np.zeros(problem.n)
        for _ in range(_ROUNDS):
            probe = self._probe(size)
            near = self._slopes(probe)
            if self._base.is_finite and not near.is_finite:
                size = size / _STRIDE
                continue
            low, high, objective = self._clues(near, np.abs(probe - problem.x0))
            wanted = np.log(np.where(has_start, self._start, high) / size)
            wanted = np.where(high > 0, wanted, -np.minimum(last, 0.0))
            stride = np.where(wanted * last < 0, np.minimum(stride, np.abs(last)) / 2, stride)
            last = np.clip(wanted, -stride, stride)
            size = size * np.exp(last)
            high = np.where(has_start, high, size)
            found = near, np.minimum(low, high), high, objective
            if largest(last) <= np.log(_BELIEVED) / 2:
                return found
        # A clue that follows its probe for ever, as at the tip of a cone, says nothing.
        is_adrift = np.abs(last) > np.log(_BELIEVED) / 2
        low, high = (np.where(is_adrift, first, clue) for clue in found[1:3])
        return self._base, low, high, 0.0

    def _clues(self, near: _Slopes, move: Array) -> tuple[Array, Array, float]:
        """The least and greatest size that anything suggests, or 0; and the objective's size."""
        base, start, rows, columns = self._base, self._start, self._rows, self._columns
        change = np.hypot(near.mean - base.mean, near.deviation - base.deviation)
        is_real = change >= self._oracle.functions.slope_error * base.gradient
        curvature = _ratio(change * is_real, move, 0.0)
        # What each variable stands to change, which an offset in the objective does not affect.
        room = np.minimum(_ratio(base.gradient, curvature), self._widest)
        stakes = base.gradient * (start + np.where(room < np.inf, room, 0.0)) + curvature * start**2
        objective = float(np.median(stakes[stakes > 0])) if stakes.any() else 0.0
        # A far probe of one variable lends the others curvature, which only lowers their stakes.
        objective = max(objective, largest(stakes[start == 0]))
        by_objective = _reach(objective or base.value, base.gradient, curvature)
        high = np.maximum(start, np.where(by_objective < np.inf, by_objective, 0.0))
        bend = _ratio(np.abs(near.signed_jacobian - base.signed_jacobian), move[columns], 0.0)

        def by_rows(sizes: Array) -> Array:
            terms = _greatest(rows, base.jacobian * sizes[columns], base.g.size)
            return _reach(np.maximum(terms, self._row_offsets)[rows], base.jacobian, bend)

        own = np.where(start > 0, start, np.where(room > 0, room, np.inf))
        low = np.minimum(own, by_objective)
        np.minimum.at(low, columns, by_rows(start))
        # A rate that starts at 0 moves its state little in one time step, but what drives the
        # rate moves it as little in turn.
        by_limits = by_rows(np.where(self._widest < np.inf, self._widest, start))
        np.minimum.at(low, columns, np.where(start[columns] > 0, np.inf, by_limits))
        for _ in range(_SWEEPS if (by_objective == np.inf).any() else 0):
            clues = by_rows(high)
            # The greatest of a variable's clues would grow round every loop of a network.
            spread = _middle(columns[clues < np.inf], clues[clues < np.inf], start.size)
            high = np.where(by_objective < np.inf, high, np.maximum(start, spread))
        high = np.where(high > 0, high, np.where(self._widest < np.inf, self._widest, 0.0))
        # Each variable of a violated row may have to do its share.
        shares = self._shortfalls / np.maximum(np.bincount(rows, minlength=base.g.size), 1)
        needed = _reach(shares[rows], base.jacobian, bend)
        least_needed = np.full(start.size, np.inf)
        np.minimum.at(least_needed, columns, needed)
        high = np.maximum(high, np.where(least_needed < np.inf, least_needed, 0.0))
        is_meant = start > _PLACEHOLDER * high
        high = np.minimum(
            np.where(is_meant, np.minimum(high, _BELIEVED * start), high), self._widest
        )
        return low, high, objective

    def _probe(self, size: Array) -> Array:
        """Downhill, if the bounds allow. Unequal moves keep symmetric terms from cancelling."""
        problem, x0 = self._problem, self._problem.x0
        move = _PROBE * size * np.random.default_rng(0).uniform(0.5, 1, problem.n)
        move = np.where(self._base.mean > 0, -move, move)
        is_inside = (problem.lbx < x0 + move) & (x0 + move < problem.ubx)
        return np.clip(x0 + np.where(is_inside, move, -move), problem.lbx, problem.ubx)

    def _slopes(self, x: Array) -> _Slopes:
        estimate = self._oracle.gradient(x, self._batch, spread=True)
        assert estimate.spread is not None
        means, g = np.append(estimate.value, estimate.gradient), self._problem.constraints(x)
        parts = [means, estimate.spread.deviation, g, self._entries(self._problem.jacobian(x))]
        is_finite = all(np.isfinite(part).all() for part in parts)
        means, deviation, g, jacobian = (np.where(np.isfinite(part), part, 0.0) for part in parts)
        value, g = float(np.hypot(means[0], deviation[0])), np.abs(g) * (np.abs(g) > _ROUNDING)
        return _Slopes(value, means[1:], deviation[1:], g, jacobian, is_finite)

    def _entries(self, jacobian: Matrix) -> Array:
        if sparse.issparse(jacobian) and type(self._problem) is Problem:
            return jacobian.data
        return jacobian[self._rows, self._columns]


def _reach(change: Array | float, slope: Array, curvature: Array) -> Array:
    """The move that brings about `change` by the slope or the curvature; infinite if none does."""
    reach = np.minimum(_ratio(change, slope), np.sqrt(_ratio(change, curvature)))
    return np.where(reach > 0, reach, np.inf)


def _ratio(top: Array | float, bottom: Array, otherwise: float = np.inf) -> Array:
    return np.divide(top, bottom, out=np.full(bottom.shape, otherwise), where=bottom > 0)


def _greatest(groups: np.ndarray, values: Array, count: int) -> Array:
    result = np.zeros(count)
    np.maximum.at(result, groups, values)
    return result


def _middle(groups: np.ndarray, values: Array, count: int) -> Array:
    """The upper median of each group, or 0."""
    sizes = np.bincount(groups, minlength=count)
    ordered = np.append(values[np.lexsort((values, groups))], 0.0)
    return ordered[np.where(sizes > 0, np.cumsum(sizes) - (sizes + 1) // 2, -1)]


def _nearest_to_one(low: Array, high: Array) -> Array:
    unit = np.where(low > _BELIEVED, low, np.where(high < 1 / _BELIEVED, high, 1.0))
    return _power(np.where((unit > 0) & (unit < np.inf), unit, 1.0))


def _power(sizes: Array) -> Array:
    return np.ldexp(1.0, np.round(np.log2(np.abs(sizes))).astype(int))
