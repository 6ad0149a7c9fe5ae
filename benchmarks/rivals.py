"""What people do without this solver: fix a sample, and hand its average to an NLP solver."""

import contextlib
import tempfile
from typing import Any

import casadi as ca
import numpy as np
from scipy import optimize, special

from models.reference import ReferenceProblem
from sqpbackend.arrays import Array

BLOCK = 500  # divides every sample size used
GCC = {"jit": True, "compiler": "shell", "jit_options": {"flags": ["-O2", "-march=native"]}}


def averaged(
    problem: ReferenceProblem, expression: ca.SX, count: int, compiled: bool
) -> ca.Function:
    """(x, one column per draw) -> the sum of `expression` over the draws."""
    options = {"cse": True, **(GCC if compiled else {})}
    single = ca.Function("single", [problem.nlp["x"], problem.nlp["xi"]], [expression], options)
    size = BLOCK if count % BLOCK == 0 else min(count, 512)
    block = single.map("block", "serial", size, [0], [0])
    return block.map("total", "serial", count // size, [0], [0])


def ipopt_on(problem: ReferenceProblem, draws: Array, compiled: bool) -> dict[str, ca.DM]:
    """Ipopt with L-BFGS, which on these problems is far quicker than with exact Hessians."""
    nlp, count = problem.nlp, len(draws)
    x, data = ca.MX.sym("x", nlp["x"].numel()), ca.MX.sym("data", draws.size)
    columns = ca.reshape(data, draws.shape[1], count)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        value = averaged(problem, nlp["f"], count, compiled)(x, columns) / count
        joint = ca.vertcat(nlp["f"], ca.gradient(nlp["f"], nlp["x"]))
        joint = averaged(problem, joint, count, compiled)(x, columns) / count
        rows = ca.Function("rows", [nlp["x"]], [nlp["g"]])(x)
        is_table = isinstance(problem.distribution, np.ndarray)
        options = {
            "grad_f": ca.Function("grad_f", [x, data], [joint[0], joint[1:]]),
            **dict.fromkeys(["calc_lam_p", "print_time"], False),
            "no_nlp_grad": True,
            "ipopt.hessian_approximation": "limited-memory",
            "ipopt.nlp_scaling_method": "none",
            "ipopt.tol": problem.tol if is_table else problem.tol / 10,
            "ipopt.print_level": 0,
            "ipopt.sb": "yes",
        }
        solver = ca.nlpsol("rival", "ipopt", {"x": x, "p": data, "f": value, "g": rows}, options)
        solution = solver(p=draws.ravel(), **problem.arguments)
        del solver, options, value, joint  # compiled functions remove their files when freed
    return solution


def slsqp_on_logistic(problem: ReferenceProblem) -> dict[str, ca.DM]:
    """The loss written by hand in NumPy, under SciPy's SLSQP. The last row is an upper limit."""
    signed = problem.distribution[:, :1] * problem.distribution[:, 1:]
    x, g = problem.nlp["x"], problem.nlp["g"]
    room = problem.arguments["ubg"] - g

    def loss(weights: Array) -> tuple[float, Array]:
        scores = signed @ weights
        return -special.log_expit(scores).mean(), special.expit(-scores) @ signed / -len(signed)

    def constraint(kind: str, rows: ca.SX) -> dict[str, Any]:
        both = ca.Function("both", [x], [rows, ca.jacobian(rows, x)])
        return {
            "type": kind,
            "fun": lambda w: both(w)[0].nonzeros(),
            "jac": lambda w: both(w)[1].full(),
        }

    found = optimize.minimize(
        loss,
        problem.arguments["x0"],
        method="SLSQP",
        jac=True,
        constraints=[constraint("eq", room[:-1]), constraint("ineq", room[-1])],
        options={"ftol": problem.tol**2},
    )
    return {"x": ca.DM(found.x), "lam_g": ca.DM(found.multipliers), "lam_x": ca.DM.zeros(x.numel())}
