"""Repeated solves, threads, Dask workers, and the cost of one iteration.

python -m benchmarks.overheads
"""

import timeit
from collections.abc import Iterator

import casadi as ca
import numpy as np
from distributed import Client, LocalCluster
from scipy import stats

import sqpbackend
from benchmarks.tables import print_table
from benchmarks.timing import in_fresh_process, timed
from models.equality import PROBLEMS
from models.pendulum import pendulum
from models.reference import ReferenceProblem


def solver_for(problem: ReferenceProblem, **options: object):
    law = {"distribution": problem.distribution, "tol": problem.tol, "print_level": 0}
    return sqpbackend.nlpsol("S", "stosqp", problem.nlp, law | options)


def cold_and_warm() -> list:
    problem = pendulum(movable=True)

    def cold() -> tuple:
        solver = solver_for(problem, tol=1e-3, error_on_fail=True)
        return solver, solver(p=1, **problem.arguments)

    (first, _), (later, (solver, found)) = timed(cold), timed(cold)
    start = {
        **problem.arguments,
        "x0": found["x"],
        "lam_x0": found["lam_x"],
        "lam_g0": found["lam_g"],
    }
    warm = np.median([timed(solver, p=angle, **start)[0] for angle in np.linspace(0.99, 0.95, 9)])
    return [f"{1e3 * seconds:.0f} ms" for seconds in (first, later, warm)] + [
        first / warm,
        later / warm,
    ]


def integrated_pendulum() -> ReferenceProblem:
    """Choose a spring and a damper for a pendulum of uncertain angle and length, under CVODES."""
    state, p = ca.SX.sym("state", 2), ca.SX.sym("p", 3)
    torque = -p[0] * state[0] - p[1] * state[1]
    rate = ca.vertcat(state[1], -9.81 / p[2] * ca.sin(state[0]) + torque)
    model = {"x": state, "p": p, "ode": rate, "quad": ca.sumsqr(state) + 0.1 * torque**2}
    flow = ca.integrator("flow", "cvodes", model, 0, 0.5, {"reltol": 1e-6})
    x, xi = ca.MX.sym("x", 2), ca.MX.sym("xi", 2)
    cost = flow(x0=ca.vertcat(xi[0], 0), p=ca.vertcat(x, xi[1]))["qf"]
    law = stats.uniform([0.5, 0.8], [1, 0.4])
    return ReferenceProblem({"x": x, "xi": xi, "f": cost}, {"x0": 1, "lbx": 0}, law, 2e-3)


def speed_up(label: str, problem: ReferenceProblem, shared: dict, one: dict, two: dict) -> list:
    solvers = [solver_for(problem, error_on_fail=True, **shared, **each) for each in (one, two)]
    runs = [timed(solver, **problem.arguments) for _ in range(3) for solver in solvers]
    alone, together = (min(seconds for seconds, _ in runs[first::2]) for first in (0, 1))
    same = len({tuple(solution["x"].nonzeros()) for _, solution in runs}) == 1
    return [label, alone, together, alone / together, "yes" if same else "NO"]


def parallel_rows() -> Iterator[list]:
    plain = {"sampling": "plain", "tol": 1e-3}
    yield speed_up("threads, pendulum on plain draws", pendulum(), plain, {}, {"threads": 2})
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=1, **local) as small,
        LocalCluster(n_workers=2, **local) as large,
        Client(small) as one,
        Client(large) as two,
    ):
        label = "Dask workers, objective with an integrator"
        yield speed_up(label, integrated_pendulum(), {}, {"executor": one}, {"executor": two})


def iteration_row(algorithm: str, published: bool) -> list:
    """The median, so without the stopping tests; for the defaults, while the batch is smallest."""
    base, xi = PROBLEMS["hs79"](), ca.SX.sym("xi", 5)
    x, f = base.nlp["x"], base.nlp["f"]
    problem = ReferenceProblem(
        {**base.nlp, "xi": xi, "f": f + ca.dot(xi, x)}, base.arguments, stats.norm(0, 1e-5), 1e-7
    )
    settings = {
        "algorithm": algorithm,
        f"{algorithm}.published": published,
        "max_iter": 2000 if published else 15,
    }
    solver, seconds = solver_for(problem, **settings), []
    for _ in range(5):
        solver(**problem.arguments)
        rows = solver.stats()["iterations"]
        seconds.append(np.median(np.diff(rows["t_wall"])[np.array(rows["batch"][1:]) <= 32]))
    plain, point = ca.Function("plain", [x], [f]), np.ones(5)
    call = min(timeit.repeat(lambda: plain(point), number=2000, repeat=5)) / 2000
    return [
        algorithm,
        "published" if published else "default",
        1e6 * min(seconds),
        1e6 * call,
        min(seconds) / call,
    ]


if __name__ == "__main__":
    heading = ["cold, new process", "cold, new solver", "warm", "first ratio", "second ratio"]
    print_table(heading, (in_fresh_process(cold_and_warm) for _ in range(3)))
    print_table(
        ["algorithm", "settings", "one iteration, us", "one CasADi call, us", "calls"],
        (iteration_row(name, flag) for name in ("tr_stosqp", "ss_sqp") for flag in (True, False)),
    )
    print_table(["", "one, s", "two, s", "ratio", "same answer"], parallel_rows())
