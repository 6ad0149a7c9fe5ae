"""Interpolants written out as arithmetic, which can be compiled and shows its kinks."""

import math
from functools import partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from sqpbackend.symbolic.inlining import (
    MOST_WALKED,
    inlined,
    serial_bytes,
    serial_vectors,
    with_calls,
)
from sqpbackend.symbolic.splines import spline_at, spline_operations

_WORTH_WRITING = 4000  # operations for one look-up; beyond, CasADi's search is the quicker
_SPLINE_ALLOWANCE = 3  # times as many for a spline, whose derivatives CasADi takes slowly
_CHECKED_POINTS = 8
_CANCELLATION = 1e4  # by which hinges may exceed their sum, which then keeps twelve digits
_LINEAR_FIELDS = [
    (b"Interpolant::offset", "i8"),
    (b"Interpolant::grid", "f8"),
    (b"Interpolant::values", "f8"),
]
_SPLINE_FIELDS = [
    (b"BSplineCommon::offset", "i8"),
    (b"BSplineCommon::knots", "f8"),
    (b"BSpline::coeffs", "f8"),
    (b"BSplineCommon::degree", "i8"),
]


class Table(NamedTuple):
    knots: list[int]  # in each dimension
    outputs: int
    grid: ca.DM  # the dimensions one after another; empty if it is an input
    values: ca.DM  # likewise; outputs vary fastest, then the first dimension
    degrees: list[int]  # of a spline, whose knots and coefficients the above are; else empty

    @property
    def axes(self) -> list[np.ndarray]:
        """The knots of each dimension."""
        return np.split(self.grid.full().ravel(), np.cumsum(self.knots)[:-1])

    @property
    def operations(self) -> int:
        if self.degrees:
            sizes = [k - degree - 1 for k, degree in zip(self.knots, self.degrees, strict=True)]
            return spline_operations(sizes, self.degrees, self.outputs) // _SPLINE_ALLOWANCE
        return 6 * sum(self.knots) + 2 * self.outputs * math.prod(self.knots)


def without_lookups(
    function: ca.Function, most_each: int = _WORTH_WRITING, most: int = MOST_WALKED
) -> ca.Function:
    """As scalar operations if its only calls are of small interpolants, else unchanged."""
    scalar = with_calls(function) if holds_lookup(function) else None
    write_out = partial(_written_out, most=most_each)
    written = None if scalar is None else inlined(scalar, write_out, min(most, MOST_WALKED))
    return function if written is None else written


def holds_lookup(function: ca.Function) -> bool:
    return any(map(is_lookup, function.find_functions(-1)))


def grid_limits(lookup: ca.Function) -> np.ndarray | None:
    """For each dimension of a spline, the ends beyond which it is 0."""
    if not (is_spline(lookup) and (table := read_table(lookup))):
        return None
    return np.array(
        [knots[[d, -d - 1]] for knots, d in zip(table.axes, table.degrees, strict=True)]
    )


def has_only_smooth_splines(function: ca.Function) -> bool:
    """Whether it has some, and all have a continuous slope within their grids."""
    tables = [read_table(each) for each in function.find_functions(-1) if is_spline(each)]
    return bool(tables) and all(table and min(table.degrees) > 1 for table in tables)


def is_spline(function: ca.Function) -> bool:
    return bool(function.class_name() == "BSplineInterpolant")


def is_lookup(function: ca.Function) -> bool:
    return is_spline(function) or function.class_name() == "LinearInterpolant"


def _written_out(lookup: ca.Function, most: int) -> ca.Function | None:
    """From a column of all its inputs to a column of its outputs."""
    table = read_table(lookup) if is_lookup(lookup) else None
    if table is None or table.operations > most:
        return None
    inputs = {name: ca.SX.sym(name, lookup.sparsity_in(name)) for name in lookup.name_in()}
    grid, values = inputs.get("g", ca.SX(table.grid)), inputs.get("c", ca.SX(table.values))
    axes = ca.vertsplit(grid, np.cumsum([0, *table.knots]).tolist())
    columns = []
    for point in ca.horzsplit(inputs["x"]):
        if table.degrees:
            columns.append(spline_at(point, table.axes, table.degrees, values))
            continue
        if (hinges := _as_hinges(point, table)) is not None:
            columns.append(hinges)
            continue
        rest = values
        for dimension in reversed(range(len(axes))):
            weights = _weights(point[dimension], axes[dimension])
            rest = ca.reshape(rest, -1, weights.numel()) @ weights
        columns.append(ca.densify(rest))
    written = ca.Function("lookup", [ca.veccat(*inputs.values())], [ca.vcat(columns)])
    return written if _agree(lookup, written, table) else None


def _as_hinges(at: ca.SX, table: Table) -> ca.SX | None:
    """A plain curve, in half the operations that weights take; None if it would lose digits."""
    knots, values = table.grid.full().ravel(), table.values.full().ravel()
    if not table.knots == [knots.size] == [values.size] or not np.isfinite(values).all():
        return None
    slopes = np.diff(values) / np.diff(knots)
    smallest_cell = np.maximum(np.abs(values[1:]), np.abs(values[:-1])).min()
    if np.abs(np.diff(slopes, prepend=0)).sum() * np.ptp(knots) > _CANCELLATION * smallest_cell:
        return None
    curve = values[0] + slopes[0] * (at - knots[0])
    for knot, bend in zip(knots[1:-1], np.diff(slopes), strict=True):
        curve += bend * ca.if_else(at >= knot, at - knot, 0)
    return curve


def _weights(at: ca.SX, knots: ca.SX) -> ca.SX:
    """Of each knot's value: exactly zero outside the cell, and the end cells go on for ever."""
    # Unlike fmin, a branch has CasADi's slope on a knot, and no division in its derivative.
    inner = [ca.if_else(at < knot, at, knot) for knot in ca.vertsplit(knots)[1:-1]]
    covered = ca.diff(ca.vertcat(knots[0], *inner, at))
    shares = map(_share, ca.vertsplit(covered), ca.vertsplit(ca.diff(knots)))
    return -ca.diff(ca.vertcat(1, *shares, 0))


def _share(part: ca.SX, whole: ca.SX) -> ca.SX:
    """By a product, which is quicker, wherever that gives exactly 1 for the whole."""
    inverse = 1 / whole
    return part * inverse if whole.is_constant() and (whole * inverse).is_one() else part / whole


def read_table(lookup: ca.Function) -> Table | None:
    data, fields = serial_bytes(lookup), []
    for name, kind in _SPLINE_FIELDS if is_spline(lookup) else _LINEAR_FIELDS:
        if not (found := serial_vectors(data, name, kind)):
            return None
        # Once differentiated, a spline holds its derivatives between its knots and coefficients.
        fields.append(found[-1 if name.endswith(b"coeffs") else 0].copy())
    offsets, grid, values, *rest = fields
    degrees = rest[0].tolist() if rest else []
    if 0 in degrees or (degrees and (lookup.n_in() > 1 or not np.isfinite(values).all())):
        return None
    knots = np.diff(offsets).tolist()
    return Table(knots, lookup.size1_out(0), ca.DM(grid), ca.DM(values), degrees)


def _agree(lookup: ca.Function, written: ca.Function, table: Table) -> bool:
    """The serial form is not documented, so what was read from it is checked."""
    rng, ends = np.random.default_rng(0), np.cumsum(table.knots)
    grid = table.grid.full().ravel() if table.grid.numel() else np.arange(float(ends[-1]))
    low, high = grid[ends - table.knots, None], grid[ends - 1, None]
    for _ in range(_CHECKED_POINTS):
        given = {name: rng.uniform(-0.2, 1.2, lookup.size_in(name)) for name in lookup.name_in()}
        given |= {"x": low + (high - low) * given["x"], "g": grid}
        arguments = [ca.DM(given[name]) for name in lookup.name_in()]
        expected = lookup(*arguments).nonzeros()
        if not np.allclose(written(ca.veccat(*arguments)).nonzeros(), expected, 1e-8, 0.0):
            return False
    return True
