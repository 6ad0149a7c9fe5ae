"""Kinked losses on tables with hundreds of features, against linear and dual programs."""

from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from scipy import optimize

import sqpbackend
from sqpbackend.driver import budget
from sqpbackend.oracle import objective
from sqpbackend.symbolic.tape import Tape


def signed_rows(count, width):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(count, width)) * np.geomspace(1, 0.03, width)
    return rows * np.sign(rows @ rng.normal(size=width) + 3 * rng.normal(size=count))[:, None]


def solved(rows, penalty, **bounds):
    x, xi = ca.MX.sym("x", rows.shape[1]), ca.MX.sym("xi", rows.shape[1])
    nlp = {"x": x, "xi": xi, "f": ca.fmax(0, 1 - ca.dot(xi, x)) + penalty(x)}
    solver = sqpbackend.nlpsol("S", "stosqp", nlp, {"distribution": rows, "print_level": 0})
    value = float(solver(**bounds)["f"])
    assert solver.stats()["success"] and solver.stats()["iter_count"] < 150
    return value


def dual_optimum(rows, price):
    """Of the hinge loss with the penalty price * |x|^2."""
    gram = rows @ rows.T / (2 * price * len(rows))
    found = optimize.minimize(
        lambda a: (a @ gram @ a / 2 - a.sum(), gram @ a - 1),
        np.zeros(len(rows)),
        jac=True,
        bounds=[(0, 1)] * len(rows),
        options={"ftol": 1e-15, "gtol": 1e-10},
    )
    return -found.fun / len(rows)


def test_a_hinge_loss_whose_hessian_counts_as_huge(monkeypatch):
    monkeypatch.setattr(objective, "_HUGE_HESSIAN", 10**4)
    monkeypatch.setattr(objective, "_MOST_PRODUCTS", 0)
    rows = signed_rows(600, 260)
    value = solved(rows, lambda x: 1e-3 * ca.sumsqr(x))
    assert value == pytest.approx(dual_optimum(rows, 1e-3), rel=1e-5)


def test_a_hinge_loss_with_an_l1_penalty_is_a_linear_program():
    rows = signed_rows(500, 150)
    costs = np.append(np.full(300, 2e-3), np.full(500, 1 / 500))
    found = optimize.linprog(costs, -np.hstack((rows, -rows, np.eye(500))), -np.ones(500))
    assert solved(rows, lambda x: 2e-3 * ca.norm_1(x)) == pytest.approx(found.fun, rel=1e-5)


def test_a_hinge_loss_with_far_more_features_than_rows(monkeypatch):
    monkeypatch.setattr(objective, "_HUGE_HESSIAN", 10**4)
    monkeypatch.setattr(objective, "MOST_DENSE_VARIABLES", 100)
    rows = 300 * signed_rows(80, 310)  # in units that are not the solver's
    value = solved(rows, lambda x: 1e4 * ca.sumsqr(x))
    assert value == pytest.approx(dual_optimum(rows, 1e4), rel=1e-5)


def test_time_can_run_out_while_kinks_are_rounded(monkeypatch):
    read = Tape.__init__

    def read_late(tape, function):
        monkeypatch.setattr(budget, "time", SimpleNamespace(perf_counter=lambda: 1e18))
        read(tape, function)
        pytest.fail("the whole graph was read")

    monkeypatch.setattr(Tape, "__init__", read_late)
    x, xi = ca.MX.sym("x", 800), ca.MX.sym("xi", 800)
    nlp = {"x": x, "xi": xi, "f": ca.fmax(0, 1 - ca.dot(xi, x)) + ca.sumsqr(x)}
    options = {"distribution": signed_rows(20, 800), "print_level": 0, "max_wall_time": 1e6}
    solver = sqpbackend.nlpsol("S", "stosqp", nlp, options)
    solver()
    assert solver.stats()["return_status"] == "Maximum_WallTime_Exceeded"
