"""Curvature for the corners that a step has just crossed, or is heading for.

A rounded corner bends only within its width, so Newton's steps zigzag over hundreds of them. With a
slack variable for each kink, its multiplier would remember the crossing. Eliminating the slacks
from that primal-dual system leaves one dual slope u in [-1, 1] for each corner and draw, and a
curvature (1 - u sign(gap)) / |gap| outside the width (Hintermüller and Stadler's method for Huber's
function). It vanishes as u settles, so the last steps are Newton's own.
"""

from typing import Any, NamedTuple

import numpy as np

from sqpbackend.arrays import Array, Matrix
from sqpbackend.distributions.tables import StoredTable, chunk_rows
from sqpbackend.linalg.matrices import finite_part
from sqpbackend.oracle import Batch, Oracle
from sqpbackend.oracle.batch import Draws
from sqpbackend.sqp import Point, Sqp
from sqpbackend.sqp.hessians import HessianModel

_PLAIN_STEPS = 5  # at one width: few kinks take no more, and need no second Hessian built
_TO_BOUNDARY = 0.8  # of its way to 1 or -1 that a dual slope goes, so that some curvature is left
_SETTLED = 1 - 1e-4  # a dual slope whose curvature is not worth its draw's share of a Hessian
_MOST_VALUES = 2**24  # two for each corner of each draw, and the draws unless they are a table


class _Widened(NamedTuple):
    """A table with further columns, joined only a chunk at a time."""

    table: Any
    columns: Array

    @property
    def rows(self) -> int:
        return len(self.columns)

    def chunk(self, start: int, count: int) -> Draws:
        draws, weights = self.table.chunk(start, count)
        return np.hstack((draws, self.columns[start : start + count])), weights


class Braced(HessianModel):
    """The Hessian of a rounded objective on `batch`. `sharp` is the oracle that was rounded."""

    def __init__(self, sharp: Oracle, batch: Batch, sqp: Sqp) -> None:
        self._kept: Matrix | None = None
        corners = sharp.functions.corners
        assert corners is not None
        self._corners, self._batch, self._sqp = corners, batch, sqp
        self._width = sharp.functions.model.random_count + corners.measures.outputs
        # Corners that no draw moves, such as a penalty's, need one row of dual slopes in all.
        self._rows = batch.count if sharp.has_kinks else 1
        is_table = batch.exact and hasattr(batch.replicates[0], "rows")
        self._table = batch.replicates[0] if is_table else None
        values = self._rows * corners.measures.outputs
        values += 0 if is_table else batch.count * sharp.functions.model.random_count
        self._may_brace = corners.braced is not None and values <= _MOST_VALUES
        self._duals: Array | None = None

    def narrow(self, rounded: Oracle, widths: Array) -> None:
        """The dual slopes carry over."""
        self._oracle, self._widths, self._steps, self._kept = rounded, widths, 0, None
        self._known = (
            np.empty(0),
            np.empty(0),
        )  # the last point whose gaps were asked for, and those

    def matrix(self, point: Point, lam_g: Array) -> Matrix:
        if self._kept is None:
            self._kept = self._at(point.x)
        return self._kept

    def learn(self, before: Point, after: Point, lam_g: Array) -> None:
        if not np.array_equal(before.x, after.x):
            self._kept = None
        self._steps += 1
        if self._duals is not None:
            gaps = self._gaps(before.x)
            sizes = np.maximum(np.abs(gaps), self._widths)
            bend = np.where(np.abs(gaps) < self._widths, 1 / sizes, self._stiffness(gaps))
            # The dual slopes take the whole step, and so learn of the corners that cut it short.
            duals = gaps / sizes + bend * (self._gaps(after.x) - gaps) / self._sqp.share
            nearer = self._duals + _TO_BOUNDARY * (np.sign(duals) - self._duals)
            duals = np.where(np.abs(duals) < 1, duals, nearer)
            self._duals = np.where(np.abs(duals) < _SETTLED, duals, np.sign(duals))
        elif self._steps >= _PLAIN_STEPS:
            self._begin()

    def begin_with_waists(self) -> bool:
        """Brace from the first step, if the Hessian is still cheap with the braces in it."""
        braced = self._corners.braced
        self._may_brace = self._may_brace and bool(braced and braced().objective.waists)
        self._begin()
        return self._may_brace

    def _begin(self) -> None:
        if self._may_brace and self._duals is None:
            self._table = self._table or StoredTable(*self._batch.stacked())
            self._duals, self._kept = np.zeros((self._rows, self._widths.size)), None

    def _at(self, x: Array) -> Matrix:
        oracle, batch = self._oracle, self._batch
        if self._duals is not None:
            assert self._corners.braced is not None
            gaps = self._gaps(x)
            batch = self._widened(np.hstack((self._stiffness(gaps), gaps)), batch.count)
            oracle = oracle.of_wider_draws(self._corners.braced().objective)
        if oracle.functions.has_low_rank(batch.count):
            return oracle.low_rank_hessian(x, batch)
        return finite_part(oracle.hessian(x, batch))

    def _gaps(self, x: Array) -> Array:
        """One row for each draw, and 0 for a corner at infinity."""
        assert self._corners.braced is not None
        if not np.array_equal(x, self._known[0]):
            batch = self._widened(np.zeros((1, 2 * self._widths.size)), self._rows)
            function = self._corners.braced().gaps
            gaps = [self._oracle.each_of(function, x, rows) for rows, _ in batch.loaded()]
            self._known = x, finite_part(np.vstack(gaps))
        return self._known[1]

    def _widened(self, columns: Array, rows: int) -> Batch:
        table = _Widened(self._table, np.broadcast_to(columns, (rows, columns.shape[1])))
        return Batch(table.rows, [table], chunk_rows(self._width), exact=True)

    def _stiffness(self, gaps: Array) -> Array:
        sizes = np.maximum(np.abs(gaps), self._widths)
        return np.where(np.abs(gaps) < self._widths, 0.0, (1 - self._duals * np.sign(gaps)) / sizes)
