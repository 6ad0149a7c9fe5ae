"""Fixed steps written out, against the integrator that they replace."""

import casadi as ca
import numpy as np
import pytest
from scipy import stats

import sqpbackend
from sqpbackend.kernel import Kernel
from sqpbackend.symbolic import runge_kutta
from sqpbackend.symbolic.forms import quickest_form

TABLE = ca.interpolant("table", "linear", [np.linspace(-9, 9, 300)], np.cos(np.arange(300) / 20))


def simulation(symbol, grid, spring=ca.sin, kind="rk", **more):
    t, s, p, u = symbol.sym("t"), symbol.sym("s", 2), symbol.sym("p", 2), symbol.sym("u")
    ode = ca.vertcat(s[1], u - p[0] * spring(s[0]) - p[1] * s[1] * t)
    dae = {"t": t, "x": s, "p": p, "u": u, "ode": ode, "quad": ca.vertcat(s[0] ** 2, u * t)}
    flow = ca.integrator("flow", kind, dae | {k: f(s) for k, f in more.items()}, 0.2, grid)
    x, xi = ca.MX.sym("x", 1, np.size(grid)), ca.MX.sym("xi", 2)
    ends = flow(x0=[1, 0], p=xi, u=x)
    again = flow(x0=ends["xf"][:, -1], p=xi)["qf"]
    outputs = ca.veccat(ends["xf"], ends["qf"], again, TABLE(xi[0]) * (spring is TABLE))
    return ca.Function("f", [x, ca.MX(0, 1), xi], [outputs])


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
@pytest.mark.parametrize("spring", [ca.sin, TABLE])
@pytest.mark.parametrize("grid", [1.0, [0.2, 0.3, 1.5, 1.6]])
def test_states_and_integrals_on_any_grid(symbol, spring, grid):
    original = simulation(symbol, grid, spring)
    written, point = quickest_form(original), np.linspace(-1, 1, np.size(grid))
    x, p, xi = written.sx_in()
    kernel = Kernel(ca.Function("f", [x.T, xi], [written(x, p, xi)]))
    assert kernel.path == "compiled"
    found = kernel.bind(point).each([[3, 0.4]])[0]
    np.testing.assert_allclose(found, original(point, [], [3, 0.4]).full().ravel(), 1e-11, 1e-14)


@pytest.mark.parametrize(
    "more",
    [
        {"kind": "cvodes"},
        {"zero": lambda s: s[0]},
        {"spring": lambda s: s.attachAssert(s < 5, "too far")},
    ],
    ids=["adaptive", "events", "assertion"],
)
def test_what_stays_a_call(more):
    original = simulation(ca.MX, 1.0, **more)
    assert quickest_form(original) is original


def test_a_decay_of_uncertain_rate_is_solved_by_compiled_code():
    """The end is u exp(-k), so the best u is the ratio of two moments."""
    s, k, u, xi = ca.SX.sym("s"), ca.SX.sym("k"), ca.MX.sym("u"), ca.MX.sym("xi")
    end = ca.integrator("flow", "rk", {"x": s, "p": k, "ode": -k * s}, 0, 1)(x0=u, p=xi)["xf"]
    options = {"distribution": stats.uniform(0, 1), "tol": 1e-4, "print_level": 0}
    solver = sqpbackend.nlpsol("S", "stosqp", {"x": u, "xi": xi, "f": (end - 1) ** 2}, options)
    assert float(solver()["x"]) == pytest.approx(2 / (1 + np.exp(-1)), abs=2e-4)
    assert solver.stats()["success"] and solver.stats()["evaluation"] == "compiled"


def test_too_many_steps_are_not_even_begun(monkeypatch):
    s = ca.SX.sym("s")
    flow = ca.integrator("flow", "rk", {"x": s, "ode": -s}, 0, 1, {"number_of_finite_elements": 99})
    assert runge_kutta.steps_written_out(flow, 10**4) is not None
    monkeypatch.setattr(ca.SX, "__add__", None)
    assert runge_kutta.steps_written_out(flow, 1000) is None
