"""One draw's second stage by Ipopt, which has the line search and the pivoting that lanes lack."""

import threading
from typing import Any

import casadi as ca
import numpy as np

from sqpbackend.arrays import Array
from sqpbackend.stages.recourse.lanes import Shape
from sqpbackend.stages.recourse.program import Numbers, Program
from sqpbackend.symbolic.building import BUILDING, built_once

_ONE_AT_A_TIME = threading.Lock()  # its linear solver keeps global state
_OPTIONS: dict[str, Any] = {
    "print_time": False,
    "show_eval_warnings": False,
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-9,
        "nlp_scaling_method": "none",
        "max_iter": 500,
        "bound_relax_factor": 0.0,
    },
}


def elastic_function(program: Program) -> ca.Function:
    """Of y and the elastics, each over its size, and a point and draw: the cost and the sides."""
    y, over, under = (
        ca.SX.sym("y", program.n),
        ca.SX.sym("over", program.m),
        ca.SX.sym("under", program.m),
    )
    _, _, y_sizes, row_sizes, penalties, cost_size = program.symbols
    cost, h = ca.substitute([program.cost, program.h], [program.y], [y * y_sizes])
    cost = (cost + ca.dot(penalties * row_sizes, over + under)) / cost_size
    known = ca.vertcat(program.u, program.p, *program.symbols, program.xi)
    sides = h / row_sizes - over + under
    return ca.Function(
        "elastic",
        [ca.vertcat(y, over, under), known],
        [cost, ca.densify(sides)],
        ["x", "p"],
        ["f", "g"],
    )


class Singly:
    def __init__(self, elastic: ca.Function, shape: Shape) -> None:
        self._elastic, self._shape = elastic, shape

    def __reduce__(self) -> tuple[Any, ...]:
        return Singly, (self._elastic, self._shape)

    @built_once
    def _solver(self) -> ca.Function:
        with BUILDING:
            return ca.nlpsol("second_stage", "ipopt", self._elastic, _OPTIONS)

    def fill(self, known: Array, numbers: Numbers, lane: Array) -> None:
        """Its slacks are left undefined, so no other lane starts from it."""
        shape, row, sizes, m = self._shape, self._shape.row, numbers.y_sizes, numbers.row_sizes.size
        is_equation, cost_size = np.arange(m) < shape.equations, numbers.cost_size[0]
        box = np.repeat([[-np.inf], [np.inf]], sizes.size, axis=1)
        ends = (shape.bound_sides > 0).astype(int)
        box[ends, shape.bounded] = numbers.bounds
        arguments = {
            "x0": np.r_[numbers.start / sizes, np.zeros(2 * m)],
            "p": np.concatenate((known, *numbers.of_symbols, lane[row.draw])),
            "lbx": np.r_[box[0] / sizes, np.zeros(2 * m)],
            "ubx": np.r_[box[1] / sizes, np.full(m, np.inf), np.where(is_equation, np.inf, 0.0)],
            "lbg": np.where(is_equation, 0.0, -np.inf),
            "ubg": 0.0,
        }
        solver = self._solver
        with _ONE_AT_A_TIME:
            found = {key: value.full().ravel() for key, value in solver(**arguments).items()}
            is_solved = solver.stats()["success"]
        lane[row.draw.stop :] = np.nan
        if not is_solved:
            return
        y, elastics = np.split(found["x"], [sizes.size])
        lane[row.y], lane[row.miss] = y * sizes, elastics.max(initial=0.0)
        lane[row.multipliers] = cost_size * found["lam_g"] / numbers.row_sizes
        pulls = (cost_size * found["lam_x"][: sizes.size] / sizes)[shape.bounded]
        lane[row.duals][2 * m :] = np.maximum(shape.bound_sides * pulls, 0.0)
        lane[row.value] = cost_size * found["f"]
        lane[row.gradient] = -cost_size * found["lam_p"][: row.gradient.stop - row.gradient.start]
