"""Written-out interpolants, against CasADi's own values and derivatives."""

import casadi as ca
import numpy as np
import pytest
from scipy import stats

import sqpbackend
from sqpbackend.problem import Model
from sqpbackend.symbolic import inlining
from sqpbackend.symbolic.graphs import is_scalar_graph
from sqpbackend.symbolic.lookups import without_lookups


def assert_same(function, points):
    written = without_lookups(function)
    assert is_scalar_graph(written)
    for point in points:
        np.testing.assert_allclose(written(point), function(point), rtol=1e-10)
        found, expected = (each.jacobian()(point, 0) for each in (written, function))
        np.testing.assert_allclose(found.full(), expected.full(), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("knots", [(2,), (9,), (4, 6), (3, 2, 4)])
def test_inside_and_outside_the_grid(symbol, outputs, knots):
    rng = np.random.default_rng(0)
    grid = [np.sort(rng.uniform(-1, 1, count)) for count in knots]
    table = ca.interpolant("table", "linear", grid, rng.normal(size=outputs * np.prod(knots)))
    x = symbol.sym("x", len(knots))
    f = ca.sin(table(x))[-1] * table(2 * x)
    assert_same(ca.Function("f", [x], [f]), rng.uniform(-1.5, 1.5, (10, len(knots))))


def test_on_the_knots():
    x, knots = ca.SX.sym("x"), [-1, 0, 0.3, 2]
    table = ca.interpolant("table", "linear", [knots], [5, 1, 2, -3])
    assert_same(ca.Function("f", [x], [table(x)]), knots)


def test_two_tables_of_one_name_on_many_points():
    rng = np.random.default_rng(0)
    first, second = (ca.interpolant("t", "linear", [[0, 1, 3]], rng.normal(size=3)) for _ in "ab")
    x = ca.MX.sym("x", 4)
    f = first(x.T) + second.map(4)(x.T)
    assert_same(ca.Function("f", [x], [f.T]), rng.uniform(-1, 4, (5, 4)))


def test_a_grid_and_values_that_are_parameters():
    x, g, c = ca.MX.sym("x"), ca.MX.sym("g", 3), ca.MX.sym("c", 3)
    table = ca.interpolant("table", "linear", [3], 1)
    written = without_lookups(ca.Function("f", [x, g, c], [table(x, g, c)]))
    assert is_scalar_graph(written)
    assert float(written(2, [0, 1, 5], [7, 2, 10])) == pytest.approx(4)


def test_small_values_beside_huge_ones_keep_their_digits():
    knots, x = np.arange(60.0), ca.SX.sym("x")
    table = ca.interpolant("table", "linear", [knots], np.exp(-knots))
    written = without_lookups(ca.Function("f", [x], [table(x)]))
    assert is_scalar_graph(written)
    np.testing.assert_allclose(written(55.5), table(55.5), rtol=1e-12)


@pytest.mark.parametrize(
    ("kind", "values"),
    [("linear", np.arange(5000.0)), ("bspline", np.arange(900.0)), ("linear", [0, 1, 2, np.inf])],
)
def test_what_is_left_as_a_call(kind, values):
    x = ca.MX.sym("x")
    table = ca.interpolant("table", kind, [np.arange(float(len(values)))], values)
    function = ca.Function("f", [x], [table(x)])
    assert without_lookups(function) is function


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize(
    ("knots", "options"),
    [
        ((9,), {}),
        ((9,), {"degree": [1]}),
        ((9,), {"degree": [5]}),
        ((5,), {"algorithm": "smooth_linear"}),
        ((5, 7), {}),
        ((6, 4), {"degree": [3, 1]}),
        ((4, 5, 4), {}),
    ],
)
def test_splines_inside_outside_and_on_the_grid(symbol, outputs, knots, options):
    rng = np.random.default_rng(0)
    grid = [np.linspace(-1, 1, count) + rng.uniform(-0.05, 0.05, count) for count in knots]
    values = rng.normal(size=outputs * np.prod(knots))
    table, x = (
        ca.interpolant("table", "bspline", grid, values, options),
        symbol.sym("x", len(knots)),
    )
    corners = [[axis[at] for axis in grid] for at in (0, 2, -1)]
    points = rng.uniform(-1.1, 1.1, (12, len(knots)))
    function = ca.Function("f", [x], [ca.exp(table(x))])
    written = without_lookups(function)
    assert is_scalar_graph(written)
    for point in [*points, *corners, [1e200] * len(knots), [np.nan] * len(knots)]:
        np.testing.assert_allclose(written(point), function(point), rtol=1e-10)
    moves, slopes = 1e-7 * np.eye(len(knots)), written.jacobian()
    for point in points:
        expected = (function(point[:, None] + moves) - function(point[:, None] - moves)) / 2e-7
        np.testing.assert_allclose(slopes(point, 0).full(), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("dimensions", [1, 2])
def test_a_spline_is_solved_by_compiled_code_and_not_taken_for_a_kink(dimensions):
    """A cubic spline reproduces this cubic, whose mean is least at 1."""
    axis = np.linspace(-3, 5, 12)
    mesh = np.meshgrid(*[axis] * dimensions)
    values = sum(a**3 / 3 - 4 / 3 * a for a in mesh)
    table = ca.interpolant("table", "bspline", [axis] * dimensions, values.ravel())
    x, xi = ca.MX.sym("x", dimensions), ca.MX.sym("xi", dimensions)
    options = {"distribution": stats.uniform(-1, 2), "tol": 1e-4, "print_level": 0}
    solver = sqpbackend.nlpsol("S", "stosqp", {"x": x, "xi": xi, "f": table(x + xi)}, options)
    np.testing.assert_allclose(solver(x0=2, lbx=0, ubx=3)["x"], 1, atol=1e-4)
    assert solver.stats()["success"] and solver.stats()["evaluation"] == "compiled"
    assert Model(x, ca.MX(0, 1), xi, table(x + xi), ca.MX(0, 1)).is_known_smooth
    assert not Model(x, ca.MX(0, 1), xi, ca.fabs(table(x + xi)), ca.MX(0, 1)).is_known_smooth


@pytest.mark.parametrize("kind", ["linear", "bspline"])
@pytest.mark.parametrize("has_state", [False, True])
def test_a_long_table_is_searched_and_never_written_out(kind, has_state, monkeypatch):
    """The table is of sinh, and the mean of (sinh(u + xi) - 1)**2 has a closed form."""
    monkeypatch.setattr(inlining, "_rebuilt", lambda *given: pytest.fail("written out"))
    axis = np.linspace(-3, 3, 3000)
    forth, back = (
        ca.interpolant("table", kind, [a], b)
        for a, b in ((axis, np.sinh(axis)), (np.sinh(axis), axis))
    )
    u, y, xi = ca.MX.sym("u"), ca.MX.sym("y"), ca.MX.sym("xi")
    options = {"distribution": stats.uniform(-1, 2), "print_level": 0, "tol": 1e-3}
    nlp = {"x": u, "xi": xi, "f": (forth(u + xi) - 1) ** 2}
    if has_state:
        nlp = {"x": ca.vertcat(u, y), "xi": xi, "f": (y - 1) ** 2, "g": back(y) - u - xi}
        options["first_stage"] = u
    solver = sqpbackend.nlpsol("S", "stosqp", nlp, options)
    found = solver(**({"lbg": 0, "ubg": 0} if has_state else {}))
    assert solver.stats()["success"] and solver.stats()["evaluation"] == "compiled"
    assert float(found["x"][0]) == pytest.approx(np.arcsinh(1 / np.cosh(1)), abs=1e-3)


def test_the_jump_at_the_edge_of_a_long_spline_is_refused():
    axis, x, xi = np.linspace(-1, 1, 2000), ca.MX.sym("x"), ca.MX.sym("xi")
    table = ca.interpolant("table", "bspline", [axis], 2 + axis)
    nlp = {"x": x, "xi": xi, "f": table(x + xi) + x**2}
    solver = sqpbackend.nlpsol("S", "stosqp", nlp, {"distribution": stats.norm(), "print_level": 0})
    with pytest.raises(sqpbackend.ModelError, match="jumps"):
        solver()
