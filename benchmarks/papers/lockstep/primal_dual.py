"""A symbolic point of the active-set method, numbered as the equations of its paper."""

import casadi as ca
import numpy as np

from models.reference import ReferenceProblem

WEIGHT = 1e-3  # eta


class PrimalDual:
    """Vectors over the rows hold the equations c = 0, then g <= 0 with the bounds."""

    def __init__(self, problem: ReferenceProblem) -> None:
        self.x, f = problem.nlp["x"], problem.nlp["f"]
        c, self.g = _equations_and_inequalities(problem)
        self.rows, self.zeros = ca.vertcat(c, self.g), ca.SX.zeros(c.numel())
        self.multipliers = ca.SX.sym("multipliers", self.rows.numel())
        self.lam = self.multipliers[c.numel() :]
        self.lagrangian = f + ca.dot(self.multipliers, self.rows)
        self.curvature, self.slope = ca.hessian(self.lagrangian, self.x)
        self.jacobian = ca.jacobian(self.rows, self.x)
        self.squares = ca.vertcat(self.zeros, self.g**2)
        self.gram = self.jacobian @ self.jacobian.T + ca.diag(self.squares)  # M
        self.cubed = ca.sum1(ca.fmax(self.g, 0) ** 3)  # a
        self._unmet = ca.vertcat(c, ca.fmax(self.g, -self.lam))

    def residual(self, slope: ca.SX) -> ca.SX:
        return ca.norm_2(ca.vertcat(slope, self._unmet))

    def softness(self, penalty: ca.SX, boundary: ca.SX) -> ca.SX:
        """eps for an equation, and eps q for an inequality."""
        q = (boundary - self.cubed) / (1 + ca.sumsqr(self.lam))
        return penalty * ca.vertcat(self.zeros + 1, ca.repmat(q, self.g.numel()))

    def active(self, softness: ca.SX) -> ca.SX:
        """(12)."""
        holds = self.rows >= -softness * self.multipliers
        return ca.vertcat(self.zeros + 1, holds[self.zeros.numel() :])

    def penalised(self, softness: ca.SX) -> ca.SX:
        """c, then w."""
        return ca.if_else(self.active(softness), self.rows, -softness * self.multipliers)

    def optimality(self, slope: ca.SX) -> ca.SX:
        """z."""
        return self.jacobian @ slope + self.squares * self.multipliers

    def merit(self, softness: ca.SX, value_noise: ca.SX, slope_noise: ca.SX) -> ca.SX:
        """(8)."""
        w = self.penalised(softness)
        penalties = ca.dot(self.multipliers, w - self.rows) + ca.dot(w, w / softness) / 2
        error = ca.sumsqr(self.optimality(self.slope + slope_noise))
        return self.lagrangian + value_noise + penalties + WEIGHT * error / 2

    def coupling(self, slope: ca.SX, hessian: ca.SX) -> ca.SX:
        """The transpose of Q in (9)."""
        fixed = ca.SX.sym("fixed", self.x.numel())
        turning = ca.jacobian(self.jacobian @ fixed + self.squares * self.multipliers, self.x)
        return self.jacobian @ hessian + ca.substitute(turning, fixed, slope)

    def sqp_direction(
        self, slope: ca.SX, coupling: ca.SX, active: ca.SX
    ) -> tuple[ca.SX, ca.SX, ca.SX]:
        """(14) with B = I: the step in x and the multipliers, its S, and whether it exists."""
        released = (1 - active) * self.multipliers
        free = self.jacobian.T @ released - slope
        step, is_solvable = _nearest_on_rows(free, self.jacobian, self.rows, active)
        error = self.jacobian @ slope + self.squares * released
        factors = ca.ldl(self.gram + 1e-10 * ca.SX.eye(self.rows.numel()))
        dual_step = -ca.ldl_solve(error + coupling @ step, *factors)
        return ca.vertcat(step, dual_step), ca.sumsqr(step) + ca.sumsqr(error), is_solvable


def _equations_and_inequalities(problem: ReferenceProblem) -> tuple[ca.SX, ca.SX]:
    """c = 0 and g <= 0, bounds included."""
    equations, inequalities = [ca.SX(0, 1)], []
    for part in "gx":
        values = ca.vertsplit(problem.nlp[part])
        lower, upper = (
            np.broadcast_to(problem.arguments.get(side + part, none), len(values))
            for side, none in (("lb", -np.inf), ("ub", np.inf))
        )
        for value, low, high in zip(values, lower, upper, strict=True):
            if low == high:
                equations.append(value - high)
            else:
                inequalities += [value - high] * int(high < np.inf)
                inequalities += [low - value] * int(low > -np.inf)
    return ca.vertcat(*equations), ca.vertcat(*inequalities)


def _nearest_on_rows(
    step: ca.SX, jacobian: ca.SX, values: ca.SX, active: ca.SX
) -> tuple[ca.SX, ca.SX]:
    """`step` projected on the active rows' linearisation, and whether that is consistent."""
    basis: list[ca.SX] = []
    weights = []
    for index in range(values.numel()):
        row = rest = ca.densify(jacobian[index, :].T)
        for earlier in 2 * basis:  # Gram-Schmidt needs a second pass to stay orthogonal
            rest = rest - ca.dot(earlier, rest) * earlier
        length = ca.norm_2(rest)
        weights.append(ca.if_else(active[index] * (length > 1e-10 * ca.norm_2(row)), 1 / length, 0))
        basis.append(weights[-1] * rest)
    for index in 2 * list(range(values.numel())):  # and the projection to shed its rounding
        step = step - weights[index] * (values[index] + jacobian[index, :] @ step) * basis[index]
    miss = ca.norm_inf(active * (values + jacobian @ step))
    return step, miss <= 1e-6 * ca.norm_inf(active * values) + 1e-10 * (1 + ca.norm_inf(step))
