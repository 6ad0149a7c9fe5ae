"""Every algorithm, with its defaults, on one problem of each kind. Seconds to a certified answer.

python -m benchmarks.methods
"""

from collections.abc import Callable
from dataclasses import replace

import casadi as ca
from scipy import stats

import sqpbackend
from benchmarks.tables import print_table
from benchmarks.timing import timed
from models import closed_form, equality, inequality, scalable
from models.logistic import logistic
from models.pde_control import poisson_control
from models.pendulum import pendulum
from models.reference import ReferenceProblem
from sqpbackend.algorithms import algorithm_names

SECONDS = 20


def with_noise(problem: ReferenceProblem) -> ReferenceProblem:
    """Noise that is not additive: (1 + xi_0) f + xi' sin(x), with deviations of 0.1."""
    x, f = problem.nlp["x"], problem.nlp["f"]
    xi = type(x).sym("xi", 1 + x.numel())
    nlp = {**problem.nlp, "xi": xi, "f": (1 + xi[0]) * f + ca.dot(xi[1:], ca.sin(x))}
    return replace(problem, nlp=nlp, distribution=stats.norm(0, 0.1))


CASES: dict[str, tuple[Callable[[], ReferenceProblem], float]] = {
    "HS78: equations": (lambda: with_noise(equality.PROBLEMS["hs78"]()), 1e-2),
    "HS71: inequalities, bounds": (lambda: with_noise(inequality.PROBLEMS["hs71"]()), 1e-2),
    "ELEC, 75 variables": (lambda: with_noise(scalable.elec()), 1e-2),
    "pendulum": (pendulum, 1e-2),
    "pendulum, tight": (pendulum, 2e-4),
    "newsvendor: kinks": (closed_form.newsvendor, 1e-2),
    "logistic, 50,000 rows": (lambda: logistic(50_000), 1e-6),
    "Poisson control, 2,048 variables": (lambda: poisson_control(32, law="normal"), 1e-4),
}


def cell(problem: ReferenceProblem, tol: float, algorithm: str) -> str:
    options = {"algorithm": algorithm, "tol": tol, "max_wall_time": SECONDS, "print_level": 0}
    solver = sqpbackend.nlpsol(
        "S", "stosqp", problem.nlp, {**options, "distribution": problem.distribution}
    )
    seconds, _ = timed(solver, **problem.arguments)
    return f"{seconds:.2f}" if solver.stats()["success"] else "fails"


def row(label: str, names: list[str]) -> list[str]:
    build, tol = CASES[label]
    problem = build()
    cell(problem, 1e3, "ra_sqp")  # so that the first column does not pay for starting the compiler
    return [label, f"{tol:g}", *(cell(problem, tol, name) for name in names)]


if __name__ == "__main__":
    algorithms = sorted(algorithm_names(), key=lambda name: name != "ra_sqp")
    heading = ["problem", "`tol`", *(f"`{name}`" for name in algorithms)]
    print_table(heading, (row(label, algorithms) for label in CASES))
