"""Interpolants in compiled code, against CasADi's own values and derivatives."""

import gc
import pickle

import casadi as ca
import numpy as np
import pytest

from sqpbackend.kernel import Kernel

KINDS = [
    ("linear", (2,), {}),
    ("linear", (9,), {}),
    ("linear", (3000,), {}),
    ("linear", (4, 70), {}),
    ("linear", (3, 2, 5), {}),
    ("bspline", (40,), {}),
    ("bspline", (9,), {"degree": [1]}),
    ("bspline", (9,), {"degree": [5]}),
    ("bspline", (5,), {"algorithm": "smooth_linear"}),
    ("bspline", (5, 19), {}),
    ("bspline", (6, 4), {"degree": [3, 1]}),
    ("bspline", (4, 5, 4), {}),
]


def random_table(kind, knots, options, outputs=1, seed=0):
    rng = np.random.default_rng(seed)
    grid = [np.linspace(-1, 1, count) + rng.uniform(-0.3, 0.3, count) / count for count in knots]
    values = rng.normal(size=outputs * np.prod(knots))
    return grid, ca.interpolant("table", kind, grid, values, options)


def assert_compiled_and_same(kernel, function, point, draws):
    assert kernel.path == "compiled"
    expected = function(point, draws.T).full().T
    scale = np.abs(np.nan_to_num(expected)).max(axis=0) + 1
    np.testing.assert_allclose(kernel.bind(point).each(draws) / scale, expected / scale, 0, 1e-10)


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize(("kind", "knots", "options"), KINDS)
def test_values_and_two_derivatives_inside_and_outside_the_grid(kind, knots, options, outputs):
    table = random_table(kind, knots, options, outputs)[1]
    x, xi = ca.SX.sym("x", len(knots)), ca.SX.sym("xi", len(knots))
    f = ca.sin(table(x * xi))[-1] * table(xi)[0] + ca.sum1(table(x / 3))
    hessian, gradient = ca.hessian(f, x)
    # CasADi leaves out the mixed derivative within a linear table's cell.
    wanted = ca.diag(hessian) if kind == "linear" else hessian
    function = ca.Function("f", [x, xi], [ca.densify(ca.veccat(f, gradient, wanted))])
    draws = np.random.default_rng(1).uniform(-1.2, 1.2, (70, len(knots)))
    assert_compiled_and_same(Kernel(function), function, np.full(len(knots), 1.1), draws)


@pytest.mark.parametrize(("kind", "knots", "options"), KINDS)
def test_on_the_grid_and_far_from_it(kind, knots, options):
    grid, table = random_table(kind, knots, options)
    x, xi = ca.SX.sym("x"), ca.SX.sym("xi", len(knots))
    function = ca.Function("f", [x, xi], [table(x + xi)])
    kernel, on_grid = Kernel(function), [[axis[at] for axis in grid] for at in (0, 1, -1)]
    assert_compiled_and_same(kernel, function, [0.0], np.array(on_grid))
    wild = np.outer([np.nan, 1e300, -1e300, np.inf, -np.inf], np.ones(len(knots)))
    found = kernel.bind([0.0]).each(wild)[:, 0]
    assert np.isnan(found[0]) and (kind == "linear" or not found[1:3].any())


@pytest.mark.parametrize("kind", ["linear", "bspline"])
def test_tables_of_one_name_are_told_apart_after_pickling_and_outlive_their_kernel(kind):
    first, second = (random_table(kind, (12,), {}, seed=seed)[1] for seed in (0, 1))
    x, xi = ca.SX.sym("x"), ca.SX.sym("xi")
    f = first(x * xi) + second(x + xi)
    function = ca.Function("f", [x, xi], [ca.vertcat(f, ca.gradient(f, x))])
    kernel, draws = pickle.loads(pickle.dumps(Kernel(function))), np.linspace(-1, 1, 50)[:, None]
    assert_compiled_and_same(kernel, function, [0.3], draws)
    bound, expected = kernel.bind([0.3]), kernel.bind([0.3]).each(draws)
    del kernel
    gc.collect()
    np.testing.assert_array_equal(bound.each(draws), expected)


def test_a_table_with_a_gap_is_left_to_casadi():
    x, xi = ca.SX.sym("x"), ca.SX.sym("xi")
    table = ca.interpolant("table", "linear", [[0, 1, 2, 3]], [0, 2, 4, np.inf])
    kernel = Kernel(ca.Function("f", [x, xi], [table(x + xi)]))
    assert kernel.path == "casadi" and kernel.bind([0.0]).each([[0.5]]) == 1


def test_many_tables_of_one_name_are_not_compared_in_pairs(monkeypatch):
    tables = [random_table("linear", (12,), {}, seed=seed)[1] for seed in range(20)]
    x, xi = ca.SX.sym("x"), ca.SX.sym("xi")
    f = sum(table(x + xi) for table in tables)
    function = pickle.loads(pickle.dumps(ca.Function("f", [x, xi], [f + ca.gradient(f, x)])))
    serialize, calls = ca.Function.serialize, []
    monkeypatch.setattr(ca.Function, "serialize", lambda *a: calls.append(1) or serialize(*a))
    assert_compiled_and_same(Kernel(function), function, [0.3], np.linspace(-1, 1, 9)[:, None])
    assert len(calls) < 5 * len(tables)
