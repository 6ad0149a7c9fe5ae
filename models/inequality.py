"""Small problems with inequalities, under their CUTEst names.

Most minimise the largest of several functions, written with that largest value as the last
variable. The others are from Hock and Schittkowski (1981).
"""

from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

from models.reference import ReferenceProblem


def _problem(
    x: ca.SX, objective: ca.SX, rows: Sequence[ca.SX], start: Sequence[float], **bounds: object
) -> ReferenceProblem:
    """Each row is at most 0, unless `bounds` says otherwise."""
    return ReferenceProblem(
        nlp={"x": x, "f": objective, "g": ca.vertcat(*rows)},
        arguments={"x0": np.array(start, dtype=float), "lbg": -np.inf, "ubg": 0.0, **bounds},
        distribution=None,
        tol=1e-6,
    )


def _minimax(
    pieces: Callable[[ca.SX, ca.SX], Sequence[ca.SX]], start: Sequence[float]
) -> ReferenceProblem:
    x = ca.SX.sym("x", 3)
    return _problem(x, x[2], [piece - x[2] for piece in pieces(x[0], x[1])], start)


def _charalambous_2(a: ca.SX, b: ca.SX) -> list[ca.SX]:
    return [a**2 + b**4, (2 - a) ** 2 + (2 - b) ** 2, 2 * ca.exp(b - a)]


def _charalambous_3(a: ca.SX, b: ca.SX) -> list[ca.SX]:
    return [a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * ca.exp(b - a)]


def _demyanov_malozemov(a: ca.SX, b: ca.SX) -> list[ca.SX]:
    return [5 * a + b, b - 5 * a, a**2 + b**2 + 4 * b]


def cb2() -> ReferenceProblem:
    return _minimax(_charalambous_2, [2, 2, 1])


def cb3() -> ReferenceProblem:
    return _minimax(_charalambous_3, [2, 2, 1])


def chaconn1() -> ReferenceProblem:
    return _minimax(_charalambous_2, [1, -0.1, 0])


def chaconn2() -> ReferenceProblem:
    return _minimax(_charalambous_3, [2, 2, 0])


def demymalo() -> ReferenceProblem:
    return _minimax(_demyanov_malozemov, [1, 1, 0])


def gigomez1() -> ReferenceProblem:
    return _minimax(_demyanov_malozemov, [2, 2, 2])


def kiwcresc() -> ReferenceProblem:
    def crescent(a: ca.SX, b: ca.SX) -> list[ca.SX]:
        circle = a**2 + (b - 1) ** 2 - 1
        return [b + circle, b - circle]

    return _minimax(crescent, [-1.5, 2, 0])


def makela1() -> ReferenceProblem:
    return _minimax(lambda a, b: [-a - b, a**2 + b**2 - 1 - a - b], [-0.5, -0.5, 0])


def makela2() -> ReferenceProblem:
    def pieces(a: ca.SX, b: ca.SX) -> list[ca.SX]:
        square = a**2 + b**2
        return [square, square + 10 * (4 - 4 * a - b), square + 10 * (6 - a - 2 * b)]

    return _minimax(pieces, [-1, 5, 0])


def mifflin1() -> ReferenceProblem:
    return _minimax(lambda a, b: [a**2 + b**2 - 1 - a, -a], [0.8, 0.6, 0])


def mifflin2() -> ReferenceProblem:
    return _minimax(lambda a, b: [k * (a**2 + b**2 - 1) - a for k in (3.75, 0.25)], [-1, -1, 0])


def polak1() -> ReferenceProblem:
    return _minimax(
        lambda a, b: [ca.exp(0.001 * a**2 + (b + shift) ** 2) for shift in (-1, 1)], [50, 0.05, 0]
    )


def hs43() -> ReferenceProblem:
    x = ca.SX.sym("x", 4)
    a, b, c, d = ca.vertsplit(x)
    objective = ca.sumsqr(x) + c**2 - 5 * a - 5 * b - 21 * c + 7 * d
    rows = [
        ca.sumsqr(x) + a - b + c - d - 8,
        ca.sumsqr(x) + b**2 + d**2 - a - d - 10,
        2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    ]
    return _problem(x, objective, rows, [0, 0, 0, 0])


def hs71() -> ReferenceProblem:
    x = ca.SX.sym("x", 4)
    a, b, c, d = ca.vertsplit(x)
    rows = [25 - a * b * c * d, ca.sumsqr(x) - 40]
    bounds = {"lbg": np.array([-np.inf, 0.0]), "lbx": 1.0, "ubx": 5.0}
    return _problem(x, a * d * (a + b + c) + c, rows, [1, 5, 5, 1], **bounds)


def hs100() -> ReferenceProblem:
    x = ca.SX.sym("x", 7)
    a, b, c, d, e, f, g = ca.vertsplit(x)
    objective = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    objective += 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g
    rows = [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]
    return _problem(x, objective, rows, [1, 2, 0, 4, 0, 1, 1])


def hs113() -> ReferenceProblem:
    x = ca.SX.sym("x", 10)
    a, b, c, d, e, f, g, h, i, j = ca.vertsplit(x)
    weights, centres = ca.DM([1, 4, 1, 2, 5, 7, 2, 1]), ca.DM([10, 5, 3, 1, 0, 11, 10, 7])
    objective = a**2 + b**2 + a * b - 14 * a - 16 * b + 45 + ca.dot(weights, (x[2:] - centres) ** 2)
    rows = [
        4 * a + 5 * b - 3 * g + 9 * h - 105,
        10 * a - 8 * b - 17 * g + 2 * h,
        -8 * a + 2 * b + 5 * i - 2 * j - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        0.5 * (a - 8) ** 2 + 2 * (b - 4) ** 2 + 3 * e**2 - f - 30,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        -3 * a + 6 * b + 12 * (i - 8) ** 2 - 7 * j,
    ]
    return _problem(x, objective, rows, [2, 3, 5, 5, 1, 2, 7, 3, 6, 10])


PROBLEMS: dict[str, Callable[[], ReferenceProblem]] = {
    make.__name__: make
    for make in (
        *(cb2, cb3, chaconn1, chaconn2, demymalo, gigomez1, kiwcresc, makela1, makela2),
        *(mifflin1, mifflin2, polak1, hs43, hs71, hs100, hs113),
    )
}
