"""Large models against Ipopt on the exact expectation, and growth with samples and variables.

python -m benchmarks.scale
python -m benchmarks.scale --million  # only the control problem with a million variables, once
"""

import sys

import casadi as ca
import numpy as np
from scipy import stats

import sqpbackend
from benchmarks.tables import print_table
from benchmarks.timing import in_fresh_process, peak_megabytes, timed
from models import pde_control
from models.pendulum import pendulum
from models.reference import ReferenceProblem
from models.truth import kkt_error


def solve(problem: ReferenceProblem, **options: object) -> tuple[dict, int]:
    law = {"distribution": problem.distribution, "tol": problem.tol}
    solver = sqpbackend.nlpsol(
        "S", "stosqp", problem.nlp, {**law, "print_level": 0, "error_on_fail": True, **options}
    )
    return solver(**problem.arguments), solver.stats()["n_samples"]


def control_by_stosqp(model: str, grid: int, law: str) -> tuple[float, int, float]:
    build = getattr(pde_control, model)
    problem = build(grid, law=law)
    seconds, (solution, _) = timed(solve, problem)
    memory, exact = peak_megabytes(), build(grid, law=law, expected=True)
    return seconds, memory, kkt_error(exact.nlp, solution, problem.arguments)


def control_by_ipopt(model: str, grid: int, law: str) -> float:
    exact = getattr(pde_control, model)(grid, law=law, expected=True)
    quiet = {"print_time": False, "error_on_fail": True, "ipopt": {"print_level": 0, "sb": "yes"}}
    return timed(lambda: ca.nlpsol("S", "ipopt", exact.nlp, quiet)(**exact.arguments))[0]


def control_row(model: str, grid: int, law: str, runs: int) -> list:
    """The best of so many runs each."""
    seconds, memory, error = min(
        in_fresh_process(control_by_stosqp, model, grid, law) for _ in range(runs)
    )
    ipopt = min(in_fresh_process(control_by_ipopt, model, grid, law) for _ in range(runs))
    return [model, f"{2 * grid**2:,}", law, seconds, ipopt, seconds / ipopt, memory, f"{error:.0e}"]


def samples_row(tol: float) -> list:
    seconds, (_, samples) = timed(solve, pendulum(), tol=tol, sampling="plain")
    return [f"{tol:g}", f"{samples:,}", seconds, peak_megabytes()]


def chain(size: int) -> ReferenceProblem:
    """Smooth a wave of random height and phase under banded nonlinear equations and bounds."""
    x, xi = ca.SX.sym("x", size), ca.SX.sym("xi", 2)
    places = ca.DM(0.1 * np.arange(size))
    wave = (1 + xi[0]) * ca.sin(places) + xi[1] * ca.cos(places)
    f = ca.sumsqr(x - wave) + ca.sumsqr(ca.diff(x))
    g = x[:-2:2] + x[2::2] - 2 * x[1:-1:2] + 0.1 * x[1:-1:2] ** 3
    arguments = {"lbx": -0.8, "ubx": 0.8, "lbg": 0, "ubg": 0}
    return ReferenceProblem({"x": x, "xi": xi, "f": f, "g": g}, arguments, stats.norm(0, 0.1), 2e-3)


def variables_row(size: int) -> list:
    return [f"{size:,}", timed(solve, chain(size))[0], peak_megabytes()]


def features_row(loss: str, rows: int, features: int) -> list:
    """Classify the rows of a table whose columns differ in size by a factor of 30."""
    rng = np.random.default_rng(0)
    table = rng.normal(size=(rows, features)) * np.geomspace(1, 0.03, features)
    table *= np.sign(table @ rng.normal(size=features) + 3 * rng.normal(size=rows))[:, None]
    x, xi = ca.MX.sym("x", features), ca.MX.sym("xi", features)
    margin = ca.dot(xi, x)
    f = ca.fmax(0, 1 - margin) if "hinge" in loss else ca.log1p(ca.exp(-margin))
    f += 2e-3 * ca.norm_1(x) if "L1" in loss else 1e-3 * ca.sumsqr(x)
    problem = ReferenceProblem({"x": x, "xi": xi, "f": f}, {}, table, 1e-6)
    return [loss, f"{rows:,}", f"{features:,}", timed(solve, problem)[0], peak_megabytes()]


def print_controls(cases: list[tuple[str, int, str]], runs: int) -> None:
    print_table(
        ["model", "variables", "law", "stosqp, s", "Ipopt, s", "ratio", "peak MB", "true error"],
        (control_row(*case, runs) for case in cases),
    )


if __name__ == "__main__":
    if "--million" in sys.argv:
        print_controls([("poisson_control", 708, law) for law in ("normal", "table")], 1)
        sys.exit()
    cases = [("poisson_control", 256, law) for law in ("normal", "table")]
    print_controls([*cases, ("semilinear_control", 122, "normal")], 3)
    rows = (in_fresh_process(samples_row, tol) for tol in (1.6e-3, 5e-4))
    print_table(["`tol`", "samples", "seconds", "peak MB"], rows)
    rows = (in_fresh_process(variables_row, size) for size in (1000, 10_000, 100_000))
    print_table(["variables", "seconds", "peak MB"], rows)
    tables = [("logistic", 5000, 1200), ("logistic, L1", 5000, 1200), ("hinge", 5000, 1200)]
    tables += [("hinge, L1", 2000, 400), ("hinge", 500, 4000)]
    rows = (in_fresh_process(features_row, *table) for table in tables)
    print_table(["loss", "rows", "features", "seconds", "peak MB"], rows)
