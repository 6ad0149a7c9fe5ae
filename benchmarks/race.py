"""Time to a given true accuracy, against sample averages. Needs gcc for the usual rival.

python -m benchmarks.race [MODEL ...]

Everyone starts cold, stosqp in a process of its own. A rival is timed only on the smallest sample,
of a doubling ladder, that turns out to be accurate enough.
"""

import sys
from collections.abc import Callable

import casadi as ca
import numpy as np

import sqpbackend
from benchmarks import rivals
from benchmarks.tables import print_table
from benchmarks.timing import in_fresh_process, timed
from models.closed_form import ClosedForm, many_variables, portfolio
from models.logistic import logistic
from models.pendulum import pendulum
from models.reference import ReferenceProblem
from models.truth import kkt_error
from sqpbackend.distributions import as_distribution
from sqpbackend.oracle import Sampler

MODELS: dict[str, Callable[[], ReferenceProblem]] = {
    "pendulum": pendulum,
    "logistic": logistic,
    "portfolio": portfolio,
    "many_variables": many_variables,
}


def draws_of(problem: ReferenceProblem, count: int, sampling: str, seed: int) -> np.ndarray:
    sampler = Sampler(
        as_distribution(problem.distribution, problem.nlp["xi"].numel()), seed, sampling
    )
    return np.concatenate([draws for draws, _ in sampler.draw_evenly(count, 1).loaded()])


def true_error(problem: ReferenceProblem, solution: dict) -> float:
    """From the closed form, the whole table, or CasADi on half a million Sobol points."""
    if isinstance(problem, ClosedForm):
        exact = problem.exact
    else:
        x, draws = problem.nlp["x"], draws_of(problem, 2**19, "auto", seed=99)
        total = rivals.averaged(
            problem, ca.gradient(problem.nlp["f"], x), len(draws), compiled=False
        )
        tangent = ca.dot(total(solution["x"], draws.T) / len(draws), x)
        exact = {"x": x, "f": tangent, "g": problem.nlp["g"]}
    return kkt_error(exact, solution, problem.arguments, feasibility=2e-6)  # Ipopt relaxes bounds


def ours(name: str) -> tuple[float, float]:
    problem = MODELS[name]()
    options = {"distribution": problem.distribution, "tol": problem.tol, "print_level": 0}

    def solve() -> dict:
        solver = sqpbackend.nlpsol("S", "stosqp", problem.nlp, {**options, "error_on_fail": True})
        return solver(**problem.arguments)

    seconds, solution = timed(solve)
    return seconds, true_error(problem, solution)


def rival(problem: ReferenceProblem, is_expert: bool) -> tuple[float, int]:
    is_table = isinstance(problem.distribution, np.ndarray)

    def solve(count: int) -> dict:
        if is_table and is_expert:
            return rivals.slsqp_on_logistic(problem)
        draws = draws_of(problem, count, "auto" if is_expert else "plain", seed=1)
        return rivals.ipopt_on(problem, draws, compiled=not is_expert)

    ladder = [2**power for power in range(7 if is_expert else 12, 23)]
    for count in [len(problem.distribution)] if is_table else ladder:
        seconds, solution = timed(solve, count)
        if true_error(problem, solution) <= problem.tol:
            return seconds, count
    raise RuntimeError("The rival did not reach the tolerance.")


def row(name: str) -> list:
    problem, (seconds, error) = MODELS[name](), in_fresh_process(ours, name)
    cells = [name, f"{problem.tol:g}", f"{seconds:.2f} s", f"{error:.1e}"]
    for is_expert in False, True:
        theirs, count = rival(problem, is_expert)
        cells += [f"{theirs:.2f} s on {count:,} draws", f"{theirs / seconds:.1f}"]
    return cells


if __name__ == "__main__":
    heading = ["model", "`tol`", "stosqp", "true error", "usual", "ratio", "expert", "ratio"]
    print_table(heading, map(row, sys.argv[1:] or MODELS))
