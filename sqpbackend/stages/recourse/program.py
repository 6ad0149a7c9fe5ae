"""The program that each draw solves, and the sizes by which it is judged.

    minimise cost(y) + penalties' |what the sides miss by|,  within the bounds of y

A side is one limit of a row, as h(y) <= 0, or an equation. The penalties give every draw a solution
and every solution bounded multipliers. They are exact: they change nothing that is feasible.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from sqpbackend.arrays import Array, Mask
from sqpbackend.kernel.graph import Indices
from sqpbackend.stages.scalar_model import ScalarModel
from sqpbackend.symbolic.building import built_once
from sqpbackend.symbolic.calling import Buffered, Pattern
from sqpbackend.symbolic.epigraphs import lifted
from sqpbackend.symbolic.graphs import entries_of


def nonzeros_of(matrix: ca.SX) -> ca.SX:
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))


class Numbers(NamedTuple):
    """What a solve adds to the model's parameters. Those before `start` have symbols."""

    limits: Array  # of each side
    bounds: Array
    y_sizes: Array
    row_sizes: Array
    penalties: Array
    cost_size: Array  # one entry
    tolerance: Array  # one entry
    start: Array
    u_sizes: Array
    inside: Array  # the lower and then the upper bounds of u, a little inside the true ones
    draws: Array  # the nominal one, then the pilots, flattened

    @property
    def of_symbols(self) -> tuple[Array, ...]:
        return self[:6]


class Program:
    """`has_lower`, `has_upper` and `is_equal` are for x followed by g.

    y is the user's `variables`, then slacks for kinks; h is the user's `rows`, then those slacks'.
    """

    def __init__(
        self,
        whole: ScalarModel,
        first: Indices,
        rows: Indices,
        has_lower: Mask,
        has_upper: Mask,
        is_equal: Mask,
    ) -> None:
        self.variables = np.delete(np.arange(whole.n), first)
        self.u, self.y = entries_of(whole.x, first), entries_of(whole.x, self.variables)
        self.p, self.xi, self.cost = whole.p, whole.xi, whole.cost
        is_equation, above, below = (
            mask[whole.n + rows] for mask in (is_equal, has_upper, has_lower)
        )
        parts = rows[is_equation], rows[above & ~is_equation], rows[below & ~is_equation]
        self.equations, self.rows = parts[0].size, np.concatenate(parts)
        self.sides = np.repeat([1.0, 1.0, -1.0], [part.size for part in parts])
        ends = [np.flatnonzero(mask[self.variables]) for mask in (has_upper, has_lower)]
        self.bounded = np.concatenate(ends)
        self.bound_sides = np.repeat([1.0, -1.0], [end.size for end in ends])
        limits = ca.SX.sym("limits", self.rows.size)
        h = ca.DM(self.sides) * (entries_of(whole.g, self.rows) - limits)
        equations, sides = ca.vertsplit(h, [0, self.equations, self.rows.size])
        column, slacks, on_slacks = lifted(ca.vertcat(self.cost, sides), self.y)
        self.cost, self.y = column[0], ca.vertcat(self.y, slacks)
        self.h = ca.vertcat(equations, column[1:, 0], on_slacks)
        n, m = self.n, self.m = self.y.numel(), self.h.numel()
        counts = zip(Numbers._fields[1:], (self.bounded.size, n, m, m, 1), strict=False)
        self.symbols = [limits, *(ca.SX.sym(name, count) for name, count in counts)]
        self.jacobian = ca.jacobian(self.h, self.y)
        self.pairs = 2 * m + self.bounded.size  # of a slack and its multiplier

    @built_once
    def slopes(self) -> tuple[Buffered, Pattern]:
        """Of u, p, limits, xi and y: h, the cost's slopes and bends, h's slopes in y and u."""
        gradient = ca.gradient(self.cost, self.y)
        bend = ca.jtimes(gradient, self.y, ca.SX.ones(self.n))
        both = ca.horzcat(self.jacobian, ca.jacobian(self.h, self.u))
        column = ca.densify(ca.vertcat(self.h, gradient, bend, nonzeros_of(both)))
        inputs = [self.u, self.p, self.symbols[0], self.xi, self.y]
        return Buffered(ca.Function("slopes", inputs, [column])), Pattern(both.sparsity(), False)

    def box(self, bounds: Array) -> tuple[Array, Array]:
        lower, upper = np.full(self.n, -np.inf), np.full(self.n, np.inf)
        for side, limits in (-1, lower), (1, upper):
            limits[self.bounded[self.bound_sides == side]] = bounds[self.bound_sides == side]
        return lower, upper
