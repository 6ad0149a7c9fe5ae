"""Bounds and constraints as algorithms see them, and the optimality measures built on them."""

import copy
from collections.abc import Callable

import casadi as ca
import numpy as np

from sqpbackend.arrays import Array, Matrix, largest
from sqpbackend.errors import ModelError
from sqpbackend.kernel import Kernel
from sqpbackend.kernel.products import ProductsInLanes
from sqpbackend.problem.instance import Instance
from sqpbackend.problem.model import Model
from sqpbackend.problem.units import Units
from sqpbackend.symbolic.building import built_once
from sqpbackend.symbolic.calling import Buffered, Pattern
from sqpbackend.symbolic.diagnosis import explain_invalid
from sqpbackend.symbolic.graphs import is_scalar_graph, symbolic_inputs
from sqpbackend.symbolic.hessian import QUICKLY_BUILT, Products, second_derivatives

# As in Ipopt, a bound of this size stands for no bound.
NO_BOUND = 1e19
_ROUND_OFF = 4 * np.finfo(float).eps


class ConstraintFunctions:
    """A model's constraints and their symbolic sparse derivatives, each built on first use."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._x, self._p, xi = symbolic_inputs(model.constraints)
        symbol = type(self._x)
        (self._g,) = model.constraints.call([self._x, self._p, symbol.zeros(xi.shape)], True)
        self._weights = symbol.sym("weights", model.m)
        self.value = Buffered(ca.Function("g", [self._x, self._p], [self._g]))

    @built_once
    def jacobian(self) -> tuple[Buffered, Pattern]:
        try:
            jacobian = ca.jacobian(self._g, self._x)
        except RuntimeError as error:
            raise ModelError(
                "CasADi cannot differentiate the constraints. Give each Callback derivatives, "
                "or its option enable_fd."
            ) from error
        return self._matrix_function("jac_g", [self._x, self._p], jacobian)

    @built_once
    def hessian_work(self) -> int:
        """Operations times passes, of which linear variables take none."""
        operations, passes = self.model.constraints.n_instructions(), self.model.n
        if passes * operations > QUICKLY_BUILT and is_scalar_graph(self.model.constraints):
            jacobian = self.jacobian[0].function
            passes = np.count_nonzero(np.diff(jacobian.jac_sparsity(0, 0, True).colind()))
        return int(passes * operations)

    @built_once
    def hessian(self) -> tuple[Callable[..., Array], Pattern] | None:
        """The upper triangle of the weighted sum of Hessians; None if CasADi cannot form it."""
        total = ca.dot(self._weights, self._g)
        try:
            upper = second_derivatives(total, ca.gradient(total, self._x), self._x)
        except RuntimeError:
            return None
        inputs = [self._x, self._p, self._weights]
        if isinstance(upper, Products):
            pattern = Pattern(ca.Sparsity.upper(self.model.n), self.model.dense)
            return ProductsInLanes(inputs, upper), pattern
        return None if upper is None else self._matrix_function("hess_g", inputs, upper)

    @built_once
    def slopes(self) -> Kernel | None:
        """The gradient of the weighted sum, with x in the place of a draw; None unless compiled."""
        if not is_scalar_graph(self.model.constraints):
            return None
        gradient = ca.densify(ca.gradient(ca.dot(self._weights, self._g), self._x))
        inputs = [ca.vertcat(self._p, self._weights), self._x]
        kernel = Kernel(ca.Function("slopes_g", inputs, [gradient]))
        return kernel if kernel.path == "compiled" else None

    @built_once
    def jacobian_derivative(self) -> tuple[Buffered, Pattern]:
        direction = type(self._x).sym("direction", self.model.n)
        rows = ca.jacobian(ca.jtimes(self._g, self._x, direction), self._x)
        return self._matrix_function("djac_g", [self._x, self._p, direction], rows)

    @built_once
    def parameter_gradient(self) -> Buffered:
        gradient = ca.densify(ca.gradient(ca.dot(self._weights, self._g), self._p))
        return Buffered(ca.Function("grad_p_g", [self._x, self._p, self._weights], [gradient]))

    def _matrix_function(self, name: str, inputs: list, matrix: ca.SX) -> tuple[Buffered, Pattern]:
        function = ca.Function(name, inputs, [matrix])
        return Buffered(function), Pattern(matrix.sparsity(), self.model.dense)


class Problem:
    """lbg <= g(x) <= ubg and lbx <= x <= ubx, with the parameters' values fixed.

    Multipliers have CasADi's signs: gradient + J' lam_g + lam_x = 0, positive at upper bounds.
    Matrices are NumPy arrays when `dense`, otherwise SciPy sparse arrays.
    """

    def __init__(self, functions: ConstraintFunctions, instance: Instance) -> None:
        model = functions.model
        instance.check(model.names)
        self._functions = functions
        self.n, self.m, self.dense, self.names = model.n, model.m, model.dense, model.names
        self.p = instance.p
        self.lbx, self.ubx = _open_ended(instance.lbx, instance.ubx)
        self.lbg, self.ubg = _open_ended(instance.lbg, instance.ubg)
        self.x0 = np.clip(instance.x0, self.lbx, self.ubx)
        self.lam_x0, self.lam_g0 = instance.lam_x0, instance.lam_g0
        self.x_scale, self.g_scale = instance.x_scale, instance.g_scale
        self.units = Units.users(self.n, self.m)
        self.row_slack = np.zeros(self.m)  # what a sampled row may exceed its limit by, unscaled

    @property
    def is_warm(self) -> bool:
        """Whether the start comes with multipliers."""
        return bool(self.lam_x0.any() or self.lam_g0.any())

    @property
    def in_users_units(self) -> "Problem":
        return self

    def started_at(self, x: Array) -> "Problem":
        other = copy.copy(self)
        other.x0, other.lam_x0, other.lam_g0 = x, np.zeros(self.n), np.zeros(self.m)
        return other

    def constraints(self, x: Array) -> Array:
        return self._functions.value(x, self.p)

    def jacobian(self, x: Array) -> Matrix:
        function, pattern = self._functions.jacobian
        return pattern.matrix(function(x, self.p))

    @property
    def jacobian_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry that a sparse Jacobian stores."""
        pattern = self._functions.jacobian[1]
        return pattern.rows, pattern.columns

    def weighted_slopes(self, points: Array, lam_g: Array) -> Array:
        """The gradient of lam_g' g at each row of `points`.

        A kernel repays its set-up only over several solves, which a warm start suggests.
        """
        if self.is_warm and len(points) > 1 and self._functions.slopes is not None:
            slopes = self._slopes_in_lanes(points, lam_g)
            if np.isfinite(slopes).all():
                return slopes
        return np.array([self.jacobian(x).T @ lam_g for x in points])

    def _slopes_in_lanes(self, points: Array, lam_g: Array) -> Array:
        assert self._functions.slopes is not None
        return self._functions.slopes.bind(np.append(self.p, lam_g)).each(points)

    def jacobian_derivative(self, x: Array, direction: Array) -> Matrix:
        """Row i is the Hessian of g[i] times `direction`."""
        function, pattern = self._functions.jacobian_derivative
        return pattern.matrix(function(x, self.p, direction))

    @property
    def has_constraint_hessian(self) -> bool:
        return self._functions.hessian is not None

    @property
    def has_cheap_constraint_hessian(self) -> bool:
        """Simulated constraints take longer to differentiate twice than to difference."""
        is_quick = not self.dense or self._functions.hessian_work <= QUICKLY_BUILT
        return is_quick and self.has_constraint_hessian

    def constraint_hessian(self, x: Array, lam_g: Array) -> Matrix:
        """The sum of lam_g[i] times the Hessian of g[i]."""
        if self._functions.hessian is None:
            raise ModelError(
                "CasADi cannot form second derivatives of the constraints. Choose a Hessian "
                "model that needs none, or the default algorithm."
            )
        function, pattern = self._functions.hessian
        return pattern.symmetric(function(x, self.p, lam_g))

    def parameter_gradient(self, x: Array, lam_g: Array) -> Array:
        """The gradient of lam_g' g with respect to the parameters."""
        return self._functions.parameter_gradient(x, self.p, lam_g)

    def refuse_inequalities(self, refuser: str) -> None:
        """Raise ModelError naming the first bound or inequality, if there is one."""
        bounded = np.flatnonzero(np.isfinite(self.lbx) | np.isfinite(self.ubx))
        rows = np.flatnonzero(self.lbg < self.ubg)
        if bounded.size:
            found = f"{self.names.variable(int(bounded[0]))} has a bound"
        elif rows.size:
            found = f"{self.names.constraint(int(rows[0]))} is an inequality"
        else:
            return
        raise ModelError(f"{refuser} takes only equations, and {found}. Use algorithm 'auto'.")

    def explain_invalid(self, x: Array, row: int) -> str:
        """Words naming the expression that makes a constraint or its gradient not finite."""
        model = self._functions.model
        arguments = [x, self.p, np.zeros(model.random_count)]
        words = explain_invalid(model.constraints, row, arguments, self.names)
        return f"In constraint {self.names.constraint(row)}, {words}."

    def excess(self, g: Array) -> Array:
        """How far each constraint lies above (positive) or below (negative) its bounds."""
        return g - np.minimum(np.maximum(g, self.lbg), self.ubg)

    def violation(self, g: Array) -> float:
        """The largest, in the user's units."""
        return largest(self.excess(g) * self.units.g)

    def row_tolerance(self, tolerance: float) -> Array:
        """It holds in the user's units, and for a row of small numbers in its own unit too."""
        return tolerance / np.maximum(self.units.g, 1.0) + self.row_slack / self.units.g

    def is_feasible(self, x: Array, g: Array, jacobian: Matrix, tolerance: float) -> bool:
        """Within bounds, and within `tolerance` of the constraints beyond what rounding x costs."""
        if (x < self.lbx).any() or (x > self.ubx).any():
            return False
        beyond = np.abs(self.excess(g)) - self.row_tolerance(tolerance)
        if (beyond <= 0).all():
            return True
        rounding = _ROUND_OFF * (abs(jacobian) @ np.abs(x))
        # Far out, rounding would excuse anything.
        return bool((beyond <= np.minimum(rounding, 100 * tolerance)).all())

    def complementarity(self, x: Array, g: Array, lam_x: Array, lam_g: Array) -> float:
        """The largest multiplier times its distance, capped at 1, from the bound it names."""
        return max(
            _slackness(x, self.lbx, self.ubx, lam_x), _slackness(g, self.lbg, self.ubg, lam_g)
        )

    def kkt_error(self, x: Array, g: Array, residual: Array, lam_x: Array, lam_g: Array) -> float:
        """In the user's units: the largest entry of `residual`, or the complementarity."""
        units = self.units
        of_bounds = _slackness(x, self.lbx, self.ubx, lam_x, 1 / units.x)
        of_rows = _slackness(g, self.lbg, self.ubg, lam_g, 1 / units.g)
        return largest(np.append(residual * units.gradient, units.f * max(of_bounds, of_rows)))


def _open_ended(lower: Array, upper: Array) -> tuple[Array, Array]:
    return (
        np.where(lower <= -NO_BOUND, -np.inf, lower),
        np.where(upper >= NO_BOUND, np.inf, upper),
    )


def _slackness(
    value: Array, lower: Array, upper: Array, multiplier: Array, cap: Array | float = 1.0
) -> float:
    distance = np.where(multiplier > 0, upper - value, value - lower)
    return largest(multiplier * np.minimum(np.maximum(distance, 0.0), cap))
