"""Second stages whose optimum lies on an abs, a min or a max."""

import casadi as ca
import numpy as np
import pytest
from scipy import optimize, stats

import sqpbackend
from sqpbackend.symbolic.epigraphs import lifted

u, p, xi, y = ca.SX.sym("u"), ca.SX.sym("p"), ca.SX.sym("xi"), ca.SX.sym("y", 2)
SIZES = {
    "abs": ca.fabs,
    "max": lambda v: ca.fmax(v, -v),
    "min": lambda v: -ca.fmin(v, -v),
    "branch": lambda v: ca.if_else(v > 0, v, -v),
    "nested": lambda v: ca.mmax(ca.vertcat(v, 0.5 * v, -v, 0)),
    "table": ca.interpolant("size", "linear", [[-1, 0, 1]], [1, 0, 1]),
}


def solved(f, g, law, **arguments):
    nlp = {"x": ca.vertcat(u, y), "p": p, "xi": xi, "f": f, "g": g}
    options = {"distribution": law, "first_stage": u, "print_level": 0, "error_on_fail": True}
    return sqpbackend.nlpsol("S", "stosqp", nlp, options)(**arguments)


@pytest.mark.parametrize("unit", [1.0, 1e4])
@pytest.mark.parametrize("size", SIZES)
def test_a_price_on_the_size_of_a_correction(size, unit):
    """The cheaper correction alone is used, so u is the demand's quantile at 1/3."""
    f = u + p * SIZES[size](y[0]) + 5 * SIZES[size](y[1])
    found = solved(f, u + ca.sum1(y) - xi, stats.uniform(3 * unit, 3 * unit), p=3, lbg=0, ubg=0)
    np.testing.assert_allclose(found["x"].full().ravel() / unit, [4, 0.5, 0], atol=0.02)
    assert float(found["f"]) / unit == pytest.approx(6.5, abs=0.01)
    assert float(found["lam_g"]) == pytest.approx(-3, abs=1e-3)


def test_a_limit_on_the_size_of_a_correction():
    """Up to 1/2 is corrected for nothing, and the rest at a square."""
    g = ca.vertcat(u + ca.sum1(y) - xi, ca.fabs(y[0]))
    found = solved(u + 2 * y[1] ** 2, g, stats.uniform(3, 3), lbg=[0, -np.inf], ubg=[0, 0.5])
    demands = np.linspace(3, 6, 6001)
    best = optimize.minimize_scalar(
        lambda at: at + 2 * np.mean(np.maximum(np.abs(demands - at) - 0.5, 0) ** 2)
    )
    assert float(found["x"][0]) == pytest.approx(best.x, abs=0.02)


def test_a_weight_that_turns_negative_leaves_its_kink_as_it_is():
    """The second stage then runs to a bound, and gains 2 whatever the draw."""
    f = (u - xi) ** 2 + p * ca.fabs(y[0]) + (y[1] - xi) ** 2
    arguments = {"lbx": [-9, -2, -9], "ubx": [9, 2, 9], "x0": 0.5, "lbg": -50, "ubg": 50}
    for weight, gain in (1, 0), (0, 0), (-1, 2):
        found = solved(f, y[0] + xi, stats.norm(1, 0.5), p=weight, **arguments)
        assert float(found["f"]) == pytest.approx(0.25 - gain, abs=0.01)


@pytest.mark.parametrize(
    "term", [(ca.fabs(y[0]) - 3) ** 2, y[1] * ca.fabs(y[0]), -ca.fabs(y[0]), ca.fabs(u - xi)]
)
def test_what_gets_no_slack(term):
    found = lifted(term, y)
    assert found.slacks.numel() == found.rows.numel() == 0 and ca.is_equal(found.column, term)


@pytest.mark.parametrize(
    ("term", "best"),
    [
        (ca.fmax(y[0], -1e20) + ca.sumsqr(y), 4.0),
        (ca.fmax(ca.sumsqr(y), 1e-12), 3.5),
        (ca.if_else(xi > 4, ca.fabs(y[0] + 9 - ca.sqrt(xi - 4)), 0) + ca.sumsqr(y), 3.5 + 1 / 3),
    ],
    ids=["a far floor", "a tiny floor", "undefined where unused"],
)
def test_a_kink_that_is_never_reached_changes_nothing(term, best):
    found = solved(u + term, u + ca.sum1(y) - xi, stats.uniform(3, 3), lbg=0, ubg=0)
    assert float(found["x"][0]) == pytest.approx(best, abs=0.01)


def test_a_step_that_reads_a_kink_still_sees_it():
    size = ca.fabs(y[0])
    found = lifted(size + ca.if_else(size > 1, 5, 0) + ca.fmod(size, 2), y)
    assert float(ca.Function("f", [y, found.slacks], [found.column])(-3, 3)) == 3 + 5 + 1


def test_a_small_table_under_a_cvar():
    """The worst third is one demand, so u balances 3 (6 - u) against 3 (u - 3)."""
    nlp = {"x": ca.vertcat(u, y), "xi": xi, "g": u + ca.sum1(y) - xi}
    nlp["f"] = u + 3 * ca.fabs(y[0]) + 5 * ca.fabs(y[1])
    options = {"distribution": np.array([[3.0], [4.0], [6.0]]), "first_stage": u, "print_level": 0}
    options |= {"risk_f": sqpbackend.CVaR(2 / 3), "error_on_fail": True, "max_iter": 200}
    found = sqpbackend.nlpsol("S", "stosqp", nlp, options)(lbg=0, ubg=0)
    assert [float(found["x"][0]), float(found["f"])] == pytest.approx([4.5, 9], abs=1e-3)
