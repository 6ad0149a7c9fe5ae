"""One iteration of `active_set` with `published: True` and `adaptive: False`.

Numbers are the paper's equations.
"""

import casadi as ca
import numpy as np

from benchmarks.papers.lockstep.runs import Iteration
from benchmarks.papers.lockstep.symbolic import noisy_gradient, noisy_hessian
from models.reference import ReferenceProblem

_PENALTY = 1e-3


def iteration(
    problem: ReferenceProblem, target: float, short_step: float, diverged: float
) -> Iteration:
    """A run starts from `x`, `local_step_size`, `local_step_decay` and `deviation`."""
    x, f = problem.nlp["x"], problem.nlp["f"]
    c, g = _equations_and_inequalities(problem)
    rows, zeros = ca.vertcat(c, g), ca.SX.zeros(c.numel())
    multipliers = ca.SX.sym("multipliers", rows.numel())
    lam = multipliers[c.numel() :]
    scalars = "count", "local_step_size", "local_step_decay", "deviation", "boundary", "moved"
    state = {"x": x, "multipliers": multipliers} | {name: ca.SX.sym(name) for name in scalars}
    is_first, deviation = state["count"] == 0, state["deviation"]

    jacobian, (curvature, exact) = ca.jacobian(rows, x), ca.hessian(f + multipliers.T @ rows, x)
    slope, first_draws = noisy_gradient(exact, deviation)
    other_slope, second_draws = noisy_gradient(exact, deviation)
    hessian, third_draws = noisy_hessian(curvature, deviation)

    cubed = ca.sum1(ca.fmax(g, 0) ** 3)
    boundary = ca.if_else(is_first, 2 * cubed + 1, state["boundary"])
    boundary *= 2 ** ca.fmax(ca.ceil(ca.log(2 * cubed / boundary) / ca.log(2)), 0)  # (32)
    softness = _PENALTY * (boundary - cubed) / (1 + ca.sumsqr(lam))
    active = ca.vertcat(zeros + 1, g >= -softness * lam)  # (12)
    free = jacobian.T @ ((1 - active) * multipliers) - slope
    step, is_solvable = _nearest_on_rows(free, jacobian, rows, active)  # (14a)

    squares, products = ca.vertcat(zeros, g**2), ca.vertcat(zeros, 2 * g * lam)
    bending = ca.jtimes(ca.jtimes(rows, x, direction := ca.SX.sym("d", x.numel())), x, step)
    change = jacobian @ (hessian @ step) + ca.substitute(bending, direction, other_slope)
    error = jacobian @ slope + (1 - active) * squares * multipliers
    gram = jacobian @ jacobian.T + ca.diag(squares + 1e-10)
    dual_step = -ca.ldl_solve(error + change + products * (jacobian @ step), *ca.ldl(gram))  # (14b)

    size = state["local_step_size"] * (state["count"] + 1) ** -state["local_step_decay"]
    following = {
        "x": x + size * step,
        "multipliers": multipliers + size * dual_step,
        "boundary": boundary,
        "moved": size * ca.norm_2(ca.vertcat(step, dual_step)),
    }
    truth = ca.norm_2(ca.vertcat(exact, c, ca.fmax(g, -lam)))
    has_moved = ca.logic_or(is_first, state["moved"] > short_step)
    goes_on = (truth > target) * (truth < diverged) * has_moved * is_solvable
    draws = ca.vertcat(first_draws, second_draws, third_draws)
    return Iteration(state, following, draws, truth, goes_on)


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
