"""A problem whose constraint's curvature makes a saddle (Fang, Na, Mahoney and Kolar, (61))."""

from collections.abc import Callable

import casadi as ca

from models.reference import ReferenceProblem


def saddle() -> ReferenceProblem:
    """Starts on the saddle (1, 0), of curvature -1. The minimum is (-1, 0), of curvature 3."""
    x = ca.SX.sym("x", 2)
    return ReferenceProblem(
        nlp={"x": x, "f": 2 * x[0] + x[1] ** 2 / 2, "g": ca.sumsqr(x) - 1},
        arguments={"x0": [1.0, 0.0], "lbg": 0.0, "ubg": 0.0},
        distribution=None,
        tol=1e-6,
    )


PROBLEMS: dict[str, Callable[[], ReferenceProblem]] = {"saddle": saddle}
