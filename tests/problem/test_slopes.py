"""The slopes from which the Hessian of simulated constraints is differenced."""

import casadi as ca
import numpy as np
import pytest
from scipy import stats

import sqpbackend
from sqpbackend.problem import Problem


@pytest.mark.parametrize("unit", [1.0, 1e5])
def test_a_warm_start_takes_them_from_a_kernel_and_finds_the_same(unit, monkeypatch):
    u, xi, state = ca.SX.sym("u", 40), ca.SX.sym("xi"), 1.0
    for push in ca.vertsplit(u / unit):
        for _ in range(4):
            state = state + 0.02 * (push - ca.sin(state))
    nlp = {"x": u, "xi": xi, "f": ca.sumsqr(u / unit - xi), "g": unit * state}
    options = {"distribution": stats.norm(0.3, 0.01), "print_level": 0, "error_on_fail": True}
    solver, bounds = sqpbackend.nlpsol("S", "stosqp", nlp, options), {"lbg": -unit, "ubg": -unit}
    cold, checked, slopes = solver(**bounds), [], Problem.weighted_slopes

    def checking(problem, points, lam_g):
        truth = [problem.jacobian(x).T @ lam_g for x in points]
        np.testing.assert_allclose(problem._slopes_in_lanes(points, lam_g), truth, 1e-11)
        checked.append(1)
        return slopes(problem, points, lam_g)

    monkeypatch.setattr(Problem, "weighted_slopes", checking)
    warm = solver(x0=cold["x"], lam_g0=cold["lam_g"], **bounds)
    assert checked
    np.testing.assert_allclose(warm["x"], cold["x"], atol=1e-3 * unit)
