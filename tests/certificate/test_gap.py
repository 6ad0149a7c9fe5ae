"""`f_gap` against exact gaps, at points that a plugin puts forward and never leaves."""

import casadi as ca
import numpy as np
import pytest
from scipy import stats

import sqpbackend
from benchmarks.calibration import WITHOUT_TOL, calibrate_gap
from models.closed_form import normal_hinge
from models.pde_control import poisson_control
from sqpbackend.driver import working_units
from sqpbackend.linalg.sparse_factors import SparseFactors
from sqpbackend.problem.units import Units
from sqpbackend.sqp import Sqp


class Still(sqpbackend.plugin.Algorithm):
    default_max_iter = 2

    def start(self):
        return sqpbackend.plugin.Iterate(self.problem.x0, 0.0, 0.0, 0.0, 1)

    def step(self, state):
        return state

    def report(self, state):
        return state


def judged(nlp, law=None, **arguments):
    sqpbackend.register_algorithm("still", Still)
    options = {"algorithm": "still", "print_level": 0} | ({"distribution": law} if law else {})
    solver = sqpbackend.nlpsol("S", "stosqp", nlp, options)
    solver(**arguments)
    return solver.stats()


x, xi = ca.SX.sym("x", 2), ca.SX.sym("xi", 2)


@pytest.mark.parametrize("law", [None, stats.norm(0, 0.1)])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e4, 1e8])
@pytest.mark.parametrize("weight", [1e-6, 1e8])
def test_a_plugin_is_judged_alike_in_any_units(law, unit, weight):
    miss = ca.vertcat(x[0], x[1] / unit) - 1 - (xi if law else 0)
    nlp = {"x": x, "f": weight * ca.sumsqr(miss)} | ({"xi": xi} if law else {})
    assert judged(nlp, law, x0=[1, unit])["success"]
    wrong = judged(nlp, law, x0=[1, 1.5 * unit])
    assert not wrong["success"]
    assert 0.25 <= wrong["f_gap"] / weight * (1 + 1e-9) <= 0.27


def test_a_valley_across_the_axes_is_seen_though_every_entry_is_noisy():
    f = 1e4 * (x[0] + x[1] - xi[0]) ** 2 + 1e-2 * (x[0] - x[1] - 30) ** 2 + 0 * xi[1]
    found = judged({"x": x, "xi": xi, "f": f}, stats.norm(0, 0.1), x0=[10, -10])
    assert not found["success"]
    assert found["f_gap"] == pytest.approx(1, rel=0.2)


def test_a_bound_that_should_be_left_counts_and_one_that_holds_does_not():
    nlp = {"x": x, "f": ca.sumsqr(x - ca.DM([0.3, -50]))}
    assert judged(nlp, x0=0, lbx=0)["f_gap"] == pytest.approx(0.09)
    assert judged(nlp, x0=[0.3, 0], lbx=0)["success"]


def test_a_step_ends_at_the_row_that_it_meets():
    found = judged({"x": x, "f": -x[0] + x[1] ** 2, "g": x[0]}, x0=0, ubg=3)
    assert found["f_gap"] == pytest.approx(3)


def test_the_curvature_of_an_active_row_counts():
    at = [-np.cos(0.05), np.sin(0.05)]
    found = judged({"x": x, "f": x[0], "g": ca.sumsqr(x)}, x0=at, lbg=1, ubg=1)
    assert found["f_gap"] == pytest.approx(1 + at[0], rel=0.01)


def test_kinks_have_the_curvature_of_their_expectation():
    nlp = {"x": x, "xi": xi, "f": ca.sum1(ca.fabs(x - xi))}
    exact = float(2 * normal_hinge(ca.DM(0.3)) - 0.3 - np.sqrt(2 / np.pi))
    assert exact <= 1.1 * judged(nlp, stats.norm(), x0=[0.3, 0])["f_gap"] <= 1.6 * exact


def test_a_flat_direction_passes_unless_it_slopes():
    for slope, succeeds in (0, True), (0.1, False):
        nlp = {"x": x, "xi": xi, "f": (x[0] - xi[0]) ** 2 + (slope + xi[1]) * x[1]}
        assert judged(nlp, stats.norm(), x0=0)["success"] == succeeds


def test_a_large_dense_hessian_is_measured_by_products():
    rng, y, eta = np.random.default_rng(0), ca.MX.sym("y", 1200), ca.MX.sym("eta")
    weights, mixing, at = np.linspace(1, 3, 1200), rng.normal(size=1200) / 30, rng.normal(size=1200)
    f = ca.sumsqr(weights * (y - eta)) + 100 * ca.dot(ca.DM(mixing), y - eta) ** 2
    found = judged({"x": y, "xi": eta, "f": f}, [[-1.0], [1.0]], x0=at)
    assert found["f_gap"] == pytest.approx(
        np.sum((weights * at) ** 2) + 100 * (mixing @ at) ** 2, rel=0.01
    )


@pytest.mark.parametrize("name", ["normal", "newsvendor"])
def test_the_gap_bounds_the_true_one_on_plain_draws(name):
    tally = calibrate_gap(WITHOUT_TOL[name](), "plain", 10)
    assert tally.succeeded == 10
    assert tally.within_gap >= 9


def test_the_summary_shows_it(capsys):
    solver = sqpbackend.nlpsol(
        "S", "stosqp", {"x": x, "xi": xi, "f": ca.sumsqr(x - xi)}, {"distribution": stats.norm()}
    )
    solver()
    assert (
        f"Still to gain, 95% bound........: {solver.stats()['f_gap']:.2e}"
        in capsys.readouterr().out
    )


@pytest.mark.parametrize("curvature", [0, 1])
def test_a_unit_that_is_far_too_small_hides_nothing(monkeypatch, curvature):
    wrong = Units(np.array([1, 2.0**-27]), np.ones(0), 1.0)
    monkeypatch.setattr(working_units, "measure_units", lambda problem, oracle: wrong)
    f = (x[0] - xi[0]) ** 2 + curvature * x[1] ** 2 - (1 + xi[1]) * x[1]
    assert not judged({"x": x, "xi": xi, "f": f}, stats.norm(), x0=0, ubx=5)["success"]


@pytest.mark.parametrize("coupling", [1e-6, 1e-4])
def test_twin_bounds_that_share_a_force_are_certified(coupling):
    first, second, between, noise = (ca.SX.sym(name, 120) for name in "abcd")
    mean = ca.sum1(between**2 / 2 - 0.1 * (first + second))
    nlp = {"x": ca.vertcat(first, second, between), "g": first - second - coupling * between}
    options = {"distribution": stats.norm(), "print_level": 0, "max_samples": 10**6}
    noisy = {**nlp, "xi": noise, "f": mean + ca.dot(noise, between)}
    solver = sqpbackend.nlpsol("S", "stosqp", noisy, options)
    found = solver(lbg=0, ubg=0, lbx=np.repeat([0, 0, -9], 120), ubx=np.repeat([1, 1, 9], 120))
    assert solver.stats()["success"]
    assert (
        float(ca.evalf(ca.substitute(mean, nlp["x"], found["x"]))) + 24 <= solver.stats()["f_gap"]
    )


def test_a_sparse_quadratic_program_is_tested_on_the_factors_of_its_step(monkeypatch):
    calls, factorize = [], SparseFactors.factorize
    monkeypatch.setattr(SparseFactors, "factorize", lambda *a: calls.append(1) or factorize(*a))
    problem = poisson_control(16, law="normal")

    def gap_and_factorisations():
        calls.clear()
        options = {"distribution": problem.distribution, "tol": 1e-3, "print_level": 0}
        solver = sqpbackend.nlpsol("S", "stosqp", problem.nlp, options)
        solver(**problem.arguments)
        return solver.stats()["f_gap"], len(calls)

    shared = gap_and_factorisations()
    monkeypatch.setattr(Sqp, "face", None)
    own = gap_and_factorisations()
    assert shared[0] == pytest.approx(own[0], rel=1e-8) and (shared[1], own[1]) == (1, 2)
