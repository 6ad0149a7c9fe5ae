"""What the SQP is handed. Each point carries its program, so any part can change between steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from sqpbackend.arrays import Array, Matrix
from sqpbackend.linalg.matrices import entries


class Constraints(Protocol):
    """lbg <= g(x) <= ubg and lbx <= x <= ubx. Variables are of moderate size."""

    n: int
    m: int
    dense: bool
    lbx: Array
    ubx: Array
    lbg: Array
    ubg: Array
    g_scale: Array | None  # weights of the rows, if the user knows better

    @property
    def has_constraint_hessian(self) -> bool: ...
    def constraints(self, x: Array) -> Array: ...
    def excess(self, g: Array) -> Array: ...
    def jacobian(self, x: Array) -> Matrix: ...
    def weighted_slopes(self, points: Array, lam_g: Array) -> Array: ...
    def constraint_hessian(self, x: Array, lam_g: Array) -> Matrix: ...


@dataclass(frozen=True, slots=True)
class Program:
    objective: Callable[[Array], Any]  # gives something with `value`, `gradient` and `is_finite`
    problem: Constraints

    def at(self, x: Array, g: Array | None = None) -> "Point | None":
        """The point with its derivatives, or None if any of them is not finite."""
        g = self.problem.constraints(x) if g is None else g
        jacobian = self.problem.jacobian(x)
        if not (np.isfinite(g).all() and np.isfinite(entries(jacobian)).all()):
            return None
        objective = self.objective(x)
        return Point(self, x, g, jacobian, objective) if objective.is_finite else None


@dataclass(frozen=True, slots=True)
class Point:
    program: Program
    x: Array
    g: Array
    jacobian: Matrix
    objective: Any

    @property
    def problem(self) -> Constraints:
        return self.program.problem

    @property
    def excess(self) -> Array:
        return self.program.problem.excess(self.g)


@dataclass
class NoProgress(Exception):
    """No step can be accepted. `invalid` is the last trial point that was not finite, if any."""

    invalid: Array | None = None
    is_cornered: bool = False  # whether interior steps kept ending at the same violation
