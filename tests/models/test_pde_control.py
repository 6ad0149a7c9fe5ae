"""The control problems against manufactured solutions and quadrature."""

import casadi as ca
import numpy as np
import pytest

from models.pde_control import PRICE, neumann_control, poisson_control


def state_for(problem, control):
    x = problem.nlp["x"]
    rows = ca.Function("J", [x], [ca.jacobian(problem.nlp["g"], x)])(0).full()
    states = len(rows)
    return np.linalg.solve(rows[:, :states], -rows[:, states:] @ control)


def poisson_error(grid):
    x1, x2 = np.meshgrid(*[np.arange(1, grid + 1) / (grid + 1)] * 2)
    truth = (np.sin(np.pi * x1) * np.sin(2 * np.pi * x2)).ravel()
    return np.abs(state_for(poisson_control(grid), 5 * np.pi**2 * truth) - truth).max()


def neumann_error(grid):
    nodes = (np.arange(grid) + 0.5) / grid

    def w(x1, x2):
        return np.exp(0.6 * x1 + 0.8 * x2)

    slopes = [-0.6 * w(0, nodes), 0.6 * w(1, nodes), -0.8 * w(nodes, 0), 0.8 * w(nodes, 1)]
    state = state_for(neumann_control(grid), np.concatenate(slopes))
    return np.abs(state - w(*np.meshgrid(nodes, nodes)).ravel()).max()


@pytest.mark.parametrize("error", [poisson_error, neumann_error])
def test_the_state_converges_at_second_order(error):
    assert error(16) < min(error(8) / 3.3, 0.02)


def test_the_cost_of_one_draw():
    nlp = poisson_control(3, noise=np.sqrt(15)).nlp
    x1, x2 = np.meshgrid(*[[0.25, 0.5, 0.75]] * 2)
    point = np.append(np.sin(5 * x1) + np.cos(2 * x2), np.ones(9))
    cost = ca.Function("f", [nlp["x"], nlp["xi"]], [nlp["f"]])(point, [1, -1])
    assert float(cost) == pytest.approx(4.5 * PRICE)


@pytest.mark.parametrize("law", ["table", "normal"])
@pytest.mark.parametrize("make", [poisson_control, neumann_control])
def test_the_expectation_is_exact(make, law):
    random, exact = make(5, 2.0, law), make(5, 2.0, law, expected=True)
    draws, weights = random.distribution, np.ones(9)
    if law == "normal":
        nodes, weights = np.polynomial.hermite_e.hermegauss(20)
        draws = np.reshape(np.meshgrid(nodes, nodes), (2, -1)).T
        weights = np.outer(weights, weights).ravel()
    point = np.random.default_rng(0).standard_normal(exact.nlp["x"].numel())
    costs = ca.Function("f", [random.nlp["x"], random.nlp["xi"]], [random.nlp["f"]])(point, draws.T)
    mean = ca.Function("f", [exact.nlp["x"]], [exact.nlp["f"]])(point)
    assert float(mean) == pytest.approx(np.average(costs.nonzeros(), weights=weights), rel=1e-12)
    assert exact.distribution is None and "xi" not in exact.nlp
