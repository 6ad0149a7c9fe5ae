"""Steering the solution of an elliptic equation on the unit square towards a random target.

These are problems (47) and (48) of Curtis, Robinson and Zhou (2021), by five-point differences.
The variables are the state w on the grid, then the control z. The cost is the plain sum
|w - target|^2 / 2 + PRICE |z|^2 / 2, and the equations are multiplied by the squared spacing.
The target is sin((4 + s xi[0]) x1) + cos((3 + s xi[1]) x2), with s = noise / sqrt(15).

`law` says what xi is: "table" is the paper's nine pairs from {-1, 0, 1}, and "normal" is standard
normal. With `expected`, the problem is the exact expectation under that law, with no "xi".
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import casadi as ca
import numpy as np
from scipy import sparse, stats

from models.reference import ReferenceProblem
from sqpbackend.arrays import Array, Matrix

PRICE = 1e-5
Law = Literal["table", "normal"]


def poisson_control(
    grid: int = 16, noise: float = 0.1, law: Law = "table", expected: bool = False
) -> ReferenceProblem:
    """-Laplace(w) = z inside and w = 0 on the boundary: 2 grid^2 variables, grid^2 equations."""
    spacing = 1 / (grid + 1)
    rows = sparse.hstack((_laplacian(grid, 2.0), -(spacing**2) * sparse.eye_array(grid**2)))
    return _tracking(rows, spacing * np.arange(1.0, grid + 1, dtype=float), noise, law, expected)


def semilinear_control(
    grid: int = 16, noise: float = 0.1, law: Law = "table", expected: bool = False
) -> ReferenceProblem:
    """As `poisson_control`, with -Laplace(w) + 10 w^3 = z and |z| <= 40. Not from the paper."""
    linear, cells = poisson_control(grid, noise, law, expected), grid**2
    cubic = 10 * linear.nlp["x"][:cells] ** 3 / (grid + 1) ** 2
    limits = np.repeat([np.inf, 40.0], cells)
    arguments = {**linear.arguments, "lbx": -limits, "ubx": limits}
    return replace(linear, nlp={**linear.nlp, "g": linear.nlp["g"] + cubic}, arguments=arguments)


def neumann_control(
    grid: int = 16, noise: float = 0.1, law: Law = "table", expected: bool = False
) -> ReferenceProblem:
    """-Laplace(w) + w = 0 inside, with outward slope z: grid^2 + 4 grid variables.

    States sit at the centres of cells, and controls on the sides x1 = 0, x1 = 1, x2 = 0, x2 = 1.
    """
    spacing = 1 / grid
    cells = np.arange(grid**2).reshape(grid, grid)
    edge = np.concatenate((cells[:, 0], cells[:, -1], cells[0], cells[-1]))
    flux = sparse.coo_array((np.full(edge.size, -spacing), (edge, np.arange(edge.size))))
    rows = sparse.hstack((_laplacian(grid, 1.0) + spacing**2 * sparse.eye_array(grid**2), flux))
    return _tracking(rows, spacing * (np.arange(grid) + 0.5), noise, law, expected)


def _laplacian(grid: int, end: float) -> Matrix:
    """The five-point stencil. `end` is 2 for a zero boundary value and 1 for a zero slope."""
    middle, sides = np.full(grid, 2.0), -np.ones(grid - 1)
    middle[[0, -1]] = end
    line = sparse.diags_array([sides, middle, sides], offsets=[-1, 0, 1])
    return sparse.kronsum(line, line, format="csc")


def _tracking(
    rows: Matrix, nodes: Array, noise: float, law: Law, expected: bool
) -> ReferenceProblem:
    grid, spread = nodes.size, noise / math.sqrt(15)
    x = ca.MX.sym("x", rows.shape[1])
    state, control = ca.vertsplit(x, [0, grid**2, x.numel()])
    matrix = sparse.csc_matrix(rows)
    matrix.eliminate_zeros()
    nlp = {"x": x, "g": ca.mtimes(ca.DM(matrix), x)}
    distribution = None
    if expected:
        first, second, variance = _moments(nodes, spread, law)
    else:
        nlp["xi"] = xi = ca.MX.sym("xi", 2)
        first = ca.sin((4 + spread * xi[0]) * ca.DM(nodes))
        second, variance = ca.cos((3 + spread * xi[1]) * ca.DM(nodes)), 0.0
        pairs = np.array(list(itertools.product([-1.0, 0.0, 1.0], repeat=2)))
        distribution = pairs if law == "table" else stats.norm()
    target = ca.repmat(first, grid, 1) + ca.vec(ca.repmat(second.T, grid, 1))
    nlp["f"] = (ca.sumsqr(state - target) + variance + PRICE * ca.sumsqr(control)) / 2
    arguments = {"x0": np.ones(x.numel()), "lbg": 0, "ubg": 0}
    return ReferenceProblem(nlp, arguments, distribution, 1e-6 if law == "table" else 1e-4)


def _moments(nodes: Array, spread: float, law: Law) -> tuple[ca.DM, ca.DM, float]:
    """The means of the target's two terms, and its variance summed over the grid."""

    def mean_cosine(t: Array) -> Array:
        return (1 + 2 * np.cos(t)) / 3 if law == "table" else np.exp(-(t**2) / 2)

    once, twice = mean_cosine(spread * nodes), mean_cosine(2 * spread * nodes)
    first, second = once * np.sin(4 * nodes), once * np.cos(3 * nodes)
    squares = 1 + twice * (np.cos(6 * nodes) - np.cos(8 * nodes)) / 2
    return ca.DM(first), ca.DM(second), nodes.size * float(np.sum(squares - first**2 - second**2))


PROBLEMS: dict[str, Callable[[], ReferenceProblem]] = {
    "poisson_control": lambda: poisson_control(expected=True),
    "neumann_control": lambda: neumann_control(expected=True),
}
