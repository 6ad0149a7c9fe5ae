"""Small problems with equations only, under their CUTEst names.

From Boggs and Tolle (1989), Hock and Schittkowski (1981) and Maratos (1978).
"""

import math
from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

from models.reference import ReferenceProblem


def with_equations(
    x: ca.SX | ca.MX, objective: ca.SX | ca.MX, equations: ca.SX | ca.MX, start: np.ndarray
) -> ReferenceProblem:
    """Minimise `objective` subject to `equations` = 0."""
    return ReferenceProblem(
        nlp={"x": x, "f": objective, "g": equations},
        arguments={"x0": start, "lbg": 0.0, "ubg": 0.0},
        distribution=None,
        tol=1e-6,
    )


def _problem(
    x: ca.SX, objective: ca.SX, equations: Sequence[ca.SX], start: Sequence[float]
) -> ReferenceProblem:
    return with_equations(x, objective, ca.vertcat(*equations), np.array(start, dtype=float))


def bt4() -> ReferenceProblem:
    x = ca.SX.sym("x", 3)
    equations = [ca.sumsqr(x) - 25, ca.sum1(x) - 1]
    return _problem(x, x[0] - x[1] + x[1] ** 3, equations, [4.0382, -2.9470, -0.09115])


def bt5() -> ReferenceProblem:
    x = ca.SX.sym("x", 3)
    objective = 1000 - ca.sumsqr(x) - x[1] ** 2 - x[0] * (x[1] + x[2])
    equations = [ca.sumsqr(x) - 25, 8 * x[0] + 14 * x[1] + 7 * x[2] - 56]
    return _problem(x, objective, equations, [2, 2, 2])


def bt8() -> ReferenceProblem:
    """The Jacobian loses rank at the solution."""
    x = ca.SX.sym("x", 5)
    equations = [x[0] + x[1] ** 2 - x[3] ** 2 - 1, x[0] ** 2 + x[1] ** 2 - x[4] ** 2 - 1]
    return _problem(x, ca.sumsqr(x[:3]), equations, [1, 1, 1, 0, 0])


def bt9() -> ReferenceProblem:
    """The two collections share this problem."""
    return hs39()


def maratos() -> ReferenceProblem:
    x = ca.SX.sym("x", 2)
    circle = ca.sumsqr(x) - 1
    return _problem(x, 1e-6 * circle - x[0], [circle], [1.1, 0.1])


def hs39() -> ReferenceProblem:
    x = ca.SX.sym("x", 4)
    equations = [x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2]
    return _problem(x, -x[0], equations, [2, 2, 2, 2])


def hs40() -> ReferenceProblem:
    x = ca.SX.sym("x", 4)
    equations = [x[0] ** 3 + x[1] ** 2 - 1, x[0] ** 2 * x[3] - x[2], x[3] ** 2 - x[1]]
    return _problem(x, -x[0] * x[1] * x[2] * x[3], equations, [0.8, 0.8, 0.8, 0.8])


def hs42() -> ReferenceProblem:
    x = ca.SX.sym("x", 4)
    equations = [x[0] - 2, ca.sumsqr(x[2:]) - 2]
    return _problem(x, ca.sumsqr(x - ca.DM([1, 2, 3, 4])), equations, [1, 1, 1, 1])


def hs78() -> ReferenceProblem:
    x = ca.SX.sym("x", 5)
    equations = [ca.sumsqr(x) - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1]
    return _problem(x, x[0] * x[1] * x[2] * x[3] * x[4], equations, [-2, 1.5, 2, -1, -1])


def hs79() -> ReferenceProblem:
    x = ca.SX.sym("x", 5)
    gaps = x[:-1] - x[1:]
    objective = (x[0] - 1) ** 2 + ca.sumsqr(gaps[:2]) + ca.sum1(gaps[2:] ** 4)
    equations = [
        x[0] + x[1] ** 2 + x[2] ** 3 - 2 - 3 * math.sqrt(2),
        x[1] - x[2] ** 2 + x[3] + 2 - 2 * math.sqrt(2),
        x[0] * x[4] - 2,
    ]
    return _problem(x, objective, equations, [2, 2, 2, 2, 2])


PROBLEMS: dict[str, Callable[[], ReferenceProblem]] = {
    build.__name__: build for build in (bt4, bt5, bt8, bt9, maratos, hs39, hs40, hs42, hs78, hs79)
}
DISTINCT = {name: build for name, build in PROBLEMS.items() if name != "bt9"}  # which is hs39
