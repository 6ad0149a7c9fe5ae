"""The default algorithm on the kinds of model that break simple SQP codes."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import sqpbackend
from models.closed_form import normal_hinge
from models.truth import kkt_error

x, xi = ca.SX.sym("x", 2), ca.SX.sym("xi", 2)
a, b = x[0], x[1]
seeded = settings(max_examples=30, deadline=None, derandomize=True, database=None)


def solve(nlp, arguments, **options):
    solver = sqpbackend.nlpsol("S", "stosqp", nlp, {"print_level": 0, **options})
    solution = solver(**arguments)
    assert solver.stats()["success"], solver.stats()["message"]
    return solution, solver.stats()


def equal(value):
    return {"lbg": value, "ubg": value}


# name: objective, constraints, arguments, answer
CASES = {
    "maratos": (2 * (a**2 + b**2 - 1) - a, [a**2 + b**2], {"x0": [0.8, 0.6], **equal(1)}, [1, 0]),
    "no first linearisation": (a + b, [a**2 + b**2], equal(2), [-1, -1]),
    "Waechter and Biegler": (
        a,
        [a**2 - b, a],
        {"x0": [-2, 1], "lbx": [-np.inf, 0], "lbg": [1, 0.5], "ubg": [1, np.inf]},
        [1, 0],
    ),
    "redundant": (ca.sumsqr(x), [a + b, 2 * a + 2 * b], equal([2, 4]), [1, 1]),
    "surplus": (a, [a + b, a - b, a * b], {"x0": 3, **equal([3, 1, 2])}, [2, 1]),
    "degenerate vertex": (-a - b, [a, b, a + b, 2 * a + b], {"ubg": [1, 1, 2, 3]}, [1, 1]),
    "linear": (-a - 2 * b, [a + b], {"lbx": 0, "ubg": 4e5}, [0, 4e5]),
    "concave from a stationary bound": (-a * b, [], {"lbx": 0, "ubx": 2}, [2, 2]),
    "singular": ((a + b - 2) ** 2, [a - b], equal(0), [1, 1]),
    "outside the bounds": (
        ca.dot(x, ca.log(x)),
        [],
        {"x0": [-5, 9], "lbx": 0, "ubx": 1},
        [np.exp(-1)] * 2,
    ),
    "undefined at the first trial": (ca.sum1(x - ca.log(x)), [], {"x0": 5}, [1, 1]),
    "infinite slope at a bound": (ca.sum1(x - 2 * ca.sqrt(x)), [], {"x0": 30, "lbx": 0}, [1, 1]),
    "fixed variable": (ca.sumsqr(x), [a + b], {"lbx": [3, -9], "ubx": [3, 9], **equal(1)}, [3, -2]),
    "far away": (ca.sumsqr(x), [a * b], {"x0": 1, "lbx": 0, "lbg": 1e6}, [1e3, 1e3]),
    "complementarity": (
        ca.sumsqr(x - ca.DM([2, 1])),
        [a * b],
        {"x0": [1, 0.1], "lbx": 0, "ubg": 0},
        [2, 0],
    ),
}


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("name", CASES)
def test_awkward_models(name, noise):
    f, g, arguments, answer = CASES[name]
    exact = {"x": x, "f": f, "g": ca.vertcat(ca.SX(0, 1), *g)}
    if noise:
        nlp = {**exact, "xi": xi, "f": f + ca.dot(xi, x)}
        solution, found = solve(nlp, arguments, distribution=stats.norm(0, noise))
    else:
        solution, found = solve(exact, arguments)
    assert kkt_error(exact, solution, arguments) <= found["tol"]
    np.testing.assert_allclose(
        solution["x"].full().ravel(), answer, rtol=1e-6, atol=1e-6 + noise / 10
    )


def test_a_start_on_a_saddle_is_left():
    solution, _ = solve({"x": x, "f": a**2 + (b**2 - 1) ** 2}, {})
    np.testing.assert_allclose(np.abs(solution["x"].full().ravel()), [0, 1], atol=1e-7)


def test_no_objective():
    solution, _ = solve({"x": x, "g": ca.vertcat(a * b, ca.exp(a))}, {"x0": 3, **equal([2, np.e])})
    np.testing.assert_allclose(solution["x"].full().ravel(), [1, 2], atol=1e-7)


def test_a_subsample_may_be_undefined_or_unbounded_where_the_table_is_not():
    returns = np.full((100_000, 1), 0.01)
    returns[:40] = -0.5
    y, eta = ca.SX.sym("y"), ca.SX.sym("eta")
    solution, _ = solve({"x": y, "xi": eta, "f": -ca.log(1 + eta * y)}, {}, distribution=returns)
    assert float(solution["x"]) == pytest.approx(0.9996 / 0.5 - 0.0004 / 0.01, rel=1e-4)  # Kelly


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("held", [True, False])
def test_one_steep_variable_does_not_excuse_the_others(noise, held):
    y, eta = ca.SX.sym("y", 21), ca.SX.sym("eta")
    valley = 100 * ca.sumsqr(y[2:] - y[1:-1] ** 2) + ca.sumsqr(1 - y[1:-1])
    nlp = {"x": y, "xi": eta, "f": valley + 1e8 * (1 + noise * eta) * y[0], "g": y[0]}
    limits = {"lbx": [0] + [-np.inf] * 20} if held else {"lbg": 0}
    solution, _ = solve(nlp, {"x0": 0, **limits}, distribution=stats.norm(0, 0.1))
    np.testing.assert_allclose(solution["x"].nonzeros()[1:], 1, atol=1e-4)


def test_a_thousand_separate_kinks():
    y, eta, mean = ca.SX.sym("y", 1000), ca.SX.sym("eta", 1000), np.linspace(5, 500, 1000)
    nlp, law = (
        {"x": y, "xi": eta, "f": ca.sum1(y - 3 * ca.fmin(y, eta))},
        stats.norm(mean, mean / 5),
    )
    solution, found = solve(nlp, {"lbx": 0}, distribution=law)
    assert np.abs(1 - 3 * law.sf(solution["x"].full().ravel())).max() <= found["tol"]
    assert found["iter_count"] < 40


def test_a_cam_whose_inequalities_are_sharply_curved_agrees_with_ipopt():
    radii, angle = ca.SX.sym("radii", 150), 2 * np.pi / (5 * 151)
    padded = ca.vertcat(1, 1, radii, 2, radii[-1])
    before, middle, after = padded[:-2], padded[1:-1], padded[2:]
    convexity = 2 * np.cos(angle) * before * after - middle * (before + after)
    nlp = {
        "x": radii,
        "f": -ca.sum1(radii) / 150,
        "g": ca.vertcat(convexity, ca.diff(padded[1:-1])),
    }
    lower, upper = np.repeat([[-np.inf, -1.5 * angle], [0, 1.5 * angle]], [152, 151], axis=1)
    arguments = {"x0": 1.5, "lbx": 1, "ubx": 2, "lbg": lower, "ubg": upper}
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "bound_relax_factor": 0}}
    expected = ca.nlpsol("R", "ipopt", nlp, quiet)(**arguments)["f"]
    assert float(solve(nlp, arguments, max_iter=60)[0]["f"]) == pytest.approx(
        float(expected), abs=1e-5
    )


def huber(z):
    return ca.if_else(ca.fabs(z) < 1, z**2 / 2, ca.fabs(z) - 0.5)


def expected_huber(z):
    def second_integral(t):
        density = ca.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)
        return ((t**2 + 1) * (1 + ca.erf(t / np.sqrt(2))) / 2 + t * density) / 2

    return second_integral(z + 1) - second_integral(z - 1) - z


KINKS = {
    "absolute value": (ca.fabs, lambda z: 2 * normal_hinge(z) - z),
    "hinge": (lambda z: ca.fmax(z, 0) - 0.2 * z, lambda z: normal_hinge(z) - 0.2 * z),
    "far quantile": (lambda z: ca.fmax(z, 0) - 0.99 * z, lambda z: normal_hinge(z) - 0.99 * z),
    "huber": (huber, expected_huber),
}


@pytest.mark.parametrize("sampling", ["plain", "sobol"])
@pytest.mark.parametrize("size", [1, 40])
@pytest.mark.parametrize("name", KINKS)
def test_kinks_with_a_smooth_expectation(name, size, sampling):
    y, eta = ca.SX.sym("y", size), ca.SX.sym("eta", size)
    mean, deviation = np.linspace(50, -3, size), np.geomspace(10, 0.1, size)
    loss, expected = KINKS[name]
    nlp = {"x": y, "xi": eta, "f": ca.dot(ca.DM(deviation), loss((y - eta) / deviation))}
    law = stats.norm(mean, deviation)
    solution, found = solve(nlp, {}, distribution=law, sampling=sampling, max_samples=10**8)
    exact = {"x": y, "f": ca.dot(ca.DM(deviation), expected((y - mean) / deviation))}
    assert kkt_error(exact, solution, {}) <= found["tol"]


@pytest.mark.parametrize("sampling", ["plain", "sobol"])
def test_cvar_in_the_rockafellar_uryasev_form(sampling):
    y, eta = ca.SX.sym("y", 6), ca.SX.sym("eta", 5)
    weights, level = y[:5], y[5]
    mean, deviation = np.linspace(0.01, 0.1, 5), np.linspace(0.05, 0.3, 5)
    nlp = {"x": y, "xi": eta, "f": level + ca.fmax(-ca.dot(eta, weights) - level, 0) / 0.05}
    nlp["g"] = ca.sum1(weights)
    arguments = {"lbx": [0] * 5 + [-np.inf], **equal(1)}
    law = stats.norm(mean, deviation)
    solution, found = solve(nlp, arguments, distribution=law, sampling=sampling)
    risk = ca.norm_2(weights * deviation)
    tail = risk * normal_hinge((-ca.dot(ca.DM(mean), weights) - level) / risk)
    exact = {"x": y, "f": level + tail / 0.05, "g": nlp["g"]}
    assert kkt_error(exact, solution, arguments) <= found["tol"]


def random_qp(seed):
    """A strictly convex program built round a known solution, with some rows and bounds active."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 8))
    m = int(rng.integers(0, n))
    root, rows, answer = rng.normal(size=(n, n)), rng.normal(size=(m, n)), rng.normal(size=n)
    hessian = root @ root.T + np.eye(n)
    kind = rng.integers(3, size=m)  # equation, active, slack
    on_bound = np.arange(n) < rng.integers(0, n - m + 1)
    lam_g, lam_x = rng.uniform(0.5, 2, m) * (kind < 2), -rng.uniform(0.5, 2, n) * on_bound
    centre = answer + np.linalg.solve(hessian, rows.T @ lam_g + lam_x)
    limits = {
        "lbx": np.where(on_bound, answer, -np.inf),
        "lbg": np.where(kind == 0, rows @ answer, -np.inf),
        "ubg": rows @ answer + (kind == 2),
    }
    return hessian, centre, rows, limits, answer


def solve_qp(seed, noise, x_unit=1.0, row_unit=1.0, f_unit=1.0):
    hessian, centre, rows, limits, answer = random_qp(seed)
    y, eta = ca.SX.sym("y", centre.size), ca.SX.sym("eta", centre.size)
    miss = y * x_unit - centre - noise * eta
    nlp = {"x": y, "f": f_unit * ca.bilin(ca.DM(hessian), miss, miss) / 2}
    nlp["g"] = ca.DM(rows * np.reshape(row_unit, (-1, 1))) @ (y * x_unit) if rows.size else []
    arguments = {k: v / x_unit if k == "lbx" else v * row_unit for k, v in limits.items()}
    options = {"distribution": stats.norm()} if noise else {}
    solution, _ = solve(nlp | ({"xi": eta} if noise else {}), arguments, **options)
    return solution["x"].full().ravel() * x_unit, answer


@pytest.mark.parametrize("noise", [0, 0.1])
@seeded
@given(st.integers(0, 10**6))
def test_random_convex_programs_agree_with_the_closed_form(noise, seed):
    np.testing.assert_allclose(*solve_qp(seed, noise), atol=1e-8 + noise / 20)


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("mixed", [False, True])
@seeded
@given(st.integers(0, 10**6), st.tuples(*[st.sampled_from([-4, -2, 0, 2, 4])] * 3))
def test_rescaling_does_not_change_the_answer(noise, mixed, seed, powers):
    m, n = random_qp(seed)[2].shape
    rng = np.random.default_rng(seed)
    x_unit, row_unit = (
        10.0 ** (rng.uniform(-4, 4, size) if mixed else np.full(size, power))
        for size, power in ((n, powers[0]), (m, powers[1]))
    )
    found, answer = solve_qp(seed, noise, x_unit, row_unit, 10.0 ** powers[2])
    np.testing.assert_allclose(found, answer, atol=1e-6 + noise / 20)


@seeded
@given(st.integers(0, 10**6))
def test_rescaling_a_nonlinear_program_does_not_change_the_answer(seed):
    rng = np.random.default_rng(seed)
    x_unit, (row_unit, f_unit) = 10 ** rng.uniform(-4, 4, (2, 2))
    z = x * x_unit
    f = ca.exp(z[0]) + ca.exp(2 * z[1]) - 9 * z[0] - 5 * z[1]
    solution, _ = solve({"x": x, "f": f_unit * f, "g": row_unit * ca.sumsqr(z)}, {"ubg": row_unit})
    angle = optimize.brentq(
        lambda t: (np.exp(np.cos(t)) - 9) * np.sin(t) - (2 * np.exp(2 * np.sin(t)) - 5) * np.cos(t),
        0,
        1.5,
    )
    found = solution["x"].full().ravel() * x_unit
    np.testing.assert_allclose(found, [np.cos(angle), np.sin(angle)], atol=1e-5)
