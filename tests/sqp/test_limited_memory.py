"""Limited-memory steps, alone and in whole solves with dense Hessians."""

import casadi as ca
import numpy as np
import pytest
from scipy import sparse, special, stats

import sqpbackend
from sqpbackend.linalg.low_rank import LowRankSum
from sqpbackend.linalg.qp import QpSolver
from sqpbackend.linalg.quadratic import QuadraticProgram, WorkingSet
from sqpbackend.sqp.limited_memory import LimitedMemory
from sqpbackend.sqp.product_qp import solve_by_products

QUIET = {"ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}, "print_time": False}


def test_it_meets_the_latest_secant_and_learns_a_separable_hessian():
    rng, truth = np.random.default_rng(0), np.geomspace(1e-3, 1e3, 50)
    memory = LimitedMemory(50, 1.0)
    for _ in range(100):
        step = rng.normal(size=50) / np.sqrt(truth)
        memory.update(step, truth * step)
        np.testing.assert_allclose(memory.matrix @ step, truth * step, atol=1e-9)
    np.testing.assert_allclose(memory.matrix.base.diagonal(), truth, rtol=0.05)


def test_repeated_steps_leave_it_positive_definite():
    memory, step = LimitedMemory(6, 1.0), np.array([1.0, 2, 0, 0, 0, 0])
    for size in np.geomspace(1, 1e-9, 50):
        memory.update(step, size * step + [0, 0, size, 0, 0, 0])
    assert np.linalg.eigvalsh([memory.matrix @ unit for unit in np.eye(6)]).min() > 0


@pytest.mark.parametrize("rows", [0, 4])
@pytest.mark.parametrize("seed", range(5))
def test_a_step_is_feasible_and_gains_nearly_all_there_is(rows, seed):
    rng, n = np.random.default_rng(seed), 40
    base = sparse.diags_array(rng.uniform(1, 3, n), format="csc")
    hessian = LowRankSum(base, 0.4 * rng.normal(size=(5, n)), 0.05 * rng.normal(size=(5, n)))
    jacobian, gradient, one = rng.normal(size=(rows, n)), rng.normal(size=n), np.ones(n)
    lower, upper = np.array([[0.1, 0, -np.inf, -9], [0.1, 0, 0.2, 9]])[:, :rows]
    qp = QuadraticProgram(
        hessian, gradient, sparse.csc_array(jacobian), lower, upper, -one, one / 2, one, one[:rows]
    )
    guess = WorkingSet(np.zeros(rows, int), np.zeros(n, int))
    step = solve_by_products(qp, base, QpSolver(), guess, np.zeros(rows)).step
    d, full = ca.SX.sym("d", n), ca.DM(np.array([hessian @ unit for unit in np.eye(n)]))
    nlp = {"x": d, "f": ca.dot(d, gradient + full @ d / 2), "g": ca.DM(jacobian) @ d}
    best = ca.nlpsol("R", "ipopt", nlp, QUIET)(lbx=-1, ubx=0.5, lbg=lower, ubg=upper)
    assert qp.violation(step) < 1e-9 and step.min() >= -1 and step.max() <= 0.5
    assert qp.value(step) == pytest.approx(float(best["f"]), rel=0.01)


@pytest.mark.parametrize("limits", ["bounds", "rows"])
def test_logistic_regression_on_over_a_thousand_features(limits):
    """It is convex, so the optimality conditions, computed here in NumPy, prove the answer."""
    rng, n = np.random.default_rng(0), 1100
    rows = rng.normal(size=(1500, n)) * np.geomspace(1, 0.03, n)
    rows *= np.sign(rows @ rng.normal(size=n) + 3 * rng.normal(size=1500))[:, None]
    x, xi = ca.MX.sym("x", n), ca.MX.sym("xi", n)
    nlp = {"x": x, "xi": xi, "f": ca.log1p(ca.exp(-ca.dot(xi, x))) + 1e-3 * ca.sumsqr(x)}
    arguments = {"lbx": -0.3, "ubx": 0.3}
    if limits == "rows":
        nlp["g"] = ca.vertcat(ca.sum1(x), ca.sumsqr(x))
        arguments |= {"lbg": [1, -np.inf], "ubg": [1, 10]}
    solver = sqpbackend.nlpsol("S", "stosqp", nlp, {"distribution": rows, "print_level": 0})
    found = {name: value.full().ravel() for name, value in solver(**arguments).items()}
    assert solver.stats()["success"] and solver.stats()["iter_count"] < 70
    w = found["x"]
    slope = 2e-3 * w - special.expit(-rows @ w) @ rows / len(rows)
    if limits == "rows":
        slope += found["lam_g"][0] + 2 * found["lam_g"][1] * w
        assert found["lam_g"][1] > 0 and [w.sum(), w @ w] == pytest.approx([1, 10])
    assert (np.abs(w) == 0.3).any()
    np.testing.assert_allclose(np.clip(w - slope, -0.3, 0.3), w, atol=1e-7)


@pytest.mark.parametrize("is_random", [True, False])
def test_a_dense_quadratic_of_thousands_of_variables(is_random):
    """The Hessian is a diagonal plus rank one, so the answer has a closed form."""
    n, weights = 4000, np.geomspace(1, 1e3, 4000)
    x, xi = ca.MX.sym("x", n), ca.MX.sym("xi")
    f = ca.dot(ca.DM(weights), x**2) + (ca.sum1(x) - (xi if is_random else 5)) ** 2
    nlp, options = {"x": x, "f": f}, {"print_level": 0, "tol": 1e-4}
    if is_random:
        nlp["xi"], options["distribution"] = xi, stats.norm(5, 0.01)
    solver = sqpbackend.nlpsol("S", "stosqp", nlp, options)
    found = solver()["x"].full().ravel()
    assert solver.stats()["success"]
    np.testing.assert_allclose(found, 5 / weights / (1 + (1 / weights).sum()), atol=1e-4)
