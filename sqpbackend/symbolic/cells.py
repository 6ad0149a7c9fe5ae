"""Calls of interpolants and of their derivatives, as a search for the cell and a polynomial in it.

The work grows with the logarithm of the grid. CasADi has no scalar operation that reads an array,
so each value read is a free symbol here, and only the kernel can evaluate the result.
"""

import math
import re
from functools import cache
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.interpolate import BSpline, NdBSpline

from sqpbackend.arrays import Array
from sqpbackend.symbolic.lookups import Table, is_lookup, read_table

_MOST_COEFFICIENTS = 2**24  # 128 MB
_CHECKED_POINTS = 8
_DERIVATIVES = re.compile(r"((?:(?:fwd|adj)\d+_)*)(?:wrap_)?")

Way = tuple[str, int]  # "fwd" or "adj", and how many directions


class Fetch(NamedTuple):
    """`symbol` is `array[index]`. No input, not even NaN, takes the index out of range."""

    symbol: ca.SX
    array: Array
    index: ca.SX


class Formula(NamedTuple):
    """An index depends on the inputs and on earlier fetches only."""

    inputs: list[ca.SX]
    outputs: list[ca.SX]
    fetches: list[Fetch]


class Formulas:
    """For the calls in `function`."""

    def __init__(self, function: ca.Function) -> None:
        self._lookups: dict[str, list[ca.Function]] = {}
        for lookup in filter(is_lookup, function.find_functions(-1)):
            self._lookups.setdefault(lookup.name(), []).append(lookup)
        self._formula, self._derived = cache(self._of_lookup), cache(self._derivatives)
        self._places = cache(self._by_contents)

    def of(self, callee: ca.Function) -> Formula | None:
        """None unless it is an interpolant with fixed data, or a derivative of one.

        The name tells which derivative to try. Names repeat, so the contents decide.
        """
        for name in self._lookups:
            if (ways := _ways_between(name, callee.name())) is None:
                continue
            identities = [hash(each) for each in self._derived(name, ways)]
            if hash(callee) in identities:
                place: int | None = identities.index(hash(callee))
            else:
                place = self._places(name, ways).get(callee.serialize())
            if place is not None:
                formula = self._formula(name, place)
                for way in ways:
                    formula = formula and _differentiated(formula, way)
                return formula
        return None

    def _derivatives(self, name: str, ways: tuple[Way, ...]) -> list[ca.Function]:
        found = self._lookups[name]
        for kind, count in ways:
            found = [(each.forward if kind == "fwd" else each.reverse)(count) for each in found]
        return found

    def _by_contents(self, name: str, ways: tuple[Way, ...]) -> dict[str, int]:
        """A function that was unpickled is no longer the one that its look-up would derive."""
        return {each.serialize(): place for place, each in enumerate(self._derived(name, ways))}

    def _of_lookup(self, name: str, place: int) -> Formula | None:
        return _formula(self._lookups[name][place])


def _ways_between(lookup: str, callee: str) -> tuple[Way, ...] | None:
    named = _DERIVATIVES.fullmatch(callee.removesuffix(lookup))
    if named is None or not callee.endswith(lookup):
        return None
    return tuple((kind, int(count)) for kind, count in re.findall(r"(\w{3})(\d+)_", named[1]))[::-1]


def _differentiated(formula: Formula, way: Way) -> Formula:
    """In CasADi's convention: the inputs, an empty place for each output, then the seeds."""
    (kind, count), (inputs, outputs, fetches) = way, formula
    seeded, sweep = (inputs, ca.forward) if kind == "fwd" else (outputs, ca.reverse)
    seeds = [[ca.SX.sym("seed", each.sparsity()) for each in seeded] for _ in range(count)]
    unread = [ca.SX(*each.shape) for each in outputs]
    seeds_in, found = (
        [ca.hcat(each) for each in zip(*directions, strict=True)]
        for directions in (seeds, sweep(outputs, inputs, seeds))
    )
    return Formula([*inputs, *unread, *seeds_in], found, fetches)


def _formula(lookup: ca.Function) -> Formula | None:
    table = read_table(lookup) if lookup.n_in() == 1 else None
    pieces = table and _pieces(lookup, table)
    if not (table and pieces):
        return None
    edges, coefficients = pieces
    points, fetches = ca.SX.sym("x", lookup.sparsity_in(0)), []

    def fetch(array: Array, index: ca.SX) -> ca.SX:
        fetches.append(Fetch(ca.SX.sym("fetched"), array, index))
        return fetches[-1].symbol

    columns, block = [], coefficients.shape[len(edges) :]
    for point in ca.horzsplit(points):
        cell, offsets, inside = ca.SX(0), [], ca.SX(1)
        for at, own in zip(ca.vertsplit(point), edges, strict=True):
            index, levels = ca.SX(0), (own.size - 2).bit_length()
            padded = np.append(own[:-1], np.full(2**levels, np.nan))  # which nothing reaches
            for step in 2 ** np.arange(levels)[::-1]:
                index += float(step) * (at >= fetch(padded[step:], index))
            offset = at - fetch(padded, index)
            if table.degrees:  # a spline is 0 outside its grid, and a NaN stays one
                is_within = (at >= own[0]) * (at <= own[-1])
                offset, inside = is_within * offset, inside * is_within
            cell = cell * (own.size - 1) + index
            offsets.append(offset)
        start, flat = cell * math.prod(block), coefficients.ravel()
        terms = ca.vcat([fetch(flat[place:], start) for place in range(math.prod(block))])
        for offset, orders in zip(offsets, block, strict=False):
            *lower, terms = ca.horzsplit(ca.reshape(terms, -1, orders))
            for term in reversed(lower):
                terms = terms * offset + term
        columns.append(inside * terms)
    return Formula([points], [ca.hcat(columns)], fetches)


def _pieces(lookup: ca.Function, table: Table) -> tuple[list[Array], Array] | None:
    """The cells' edges, and Taylor coefficients by cell, then by order, then by output."""
    axes = table.axes
    degrees = table.degrees or [1] * len(axes)
    if not table.degrees:
        axes = [np.r_[axis[0], axis, axis[-1]] for axis in axes]
    pairs = list(zip(axes, degrees, strict=True))
    values = table.values.full().reshape(*[k.size - d - 1 for k, d in pairs][::-1], -1)
    values = np.moveaxis(values.T, 0, -1)
    edges = [np.unique(knots[degree : knots.size - degree]) for knots, degree in pairs]
    is_small = values.size * math.prod(degree + 1 for degree in degrees) <= _MOST_COEFFICIENTS
    if not (is_small and np.isfinite(values).all() and _agrees(lookup, axes, values, degrees)):
        return None
    for axis, (knots, degree) in enumerate(pairs):
        spline = BSpline(knots, values, degree, axis=axis)
        orders = [spline(edges[axis][:-1], k) / math.factorial(k) for k in range(degree + 1)]
        values = np.stack(orders, axis=-2)
    return edges, np.ascontiguousarray(values)


def _agrees(lookup: ca.Function, axes: list[Array], values: Array, degrees: list[int]) -> bool:
    """The serial form is not documented, so what was read from it is checked."""
    rng, spline = np.random.default_rng(0), NdBSpline(tuple(axes), values, tuple(degrees))
    low, high = np.array([k[[d, -d - 1]] for k, d in zip(axes, degrees, strict=True)]).T
    for points in rng.uniform(low, high, (_CHECKED_POINTS, lookup.size2_in(0), len(axes))):
        miss = np.abs(lookup(points.T).full().T - spline(points)).max()
        if not miss <= 1e-10 * np.abs(values).max():
            return False
    return True
