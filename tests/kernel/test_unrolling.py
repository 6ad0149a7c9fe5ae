"""Graphs read from MX one whole operation at a time, against CasADi's own evaluation."""

import casadi as ca
import numpy as np
import pytest

from models.pde_control import poisson_control
from sqpbackend.kernel import Kernel, unrolling

x, p, xi = ca.MX.sym("x", 12), ca.MX.sym("p", 2), ca.MX.sym("xi", 12)
rng = np.random.default_rng(0)
DENSE = ca.DM(rng.normal(size=(5, 12)))
SPARSE = ca.sparsify(ca.DM(rng.normal(size=(9, 12)) * (rng.random((9, 12)) < 0.2)))


def with_entries_set():
    column = ca.MX(x)
    column[[7, 1, 3]] = xi[:3] * x[4]
    return ca.sumsqr(ca.sin(column))


OBJECTIVES = {
    "logistic": lambda: ca.log1p(ca.exp(-ca.dot(x, xi))) + p[0] * ca.sumsqr(x),
    "dense": lambda: ca.sum1(ca.tanh(DENSE @ (x * xi))),
    "sparse": lambda: ca.norm_2(SPARSE @ x - xi[:9]) * ca.sumsqr(SPARSE.T @ xi[3:]),
    "matrices": lambda: ca.norm_fro(ca.reshape(x, 3, 4).T @ ca.reshape(xi, 3, 4) - p[1]),
    "repeated": lambda: ca.sumsqr(ca.cos(x[[1, 1, 4, 1]] * xi[0]) + ca.sin(x[:4] * xi[0])),
    "tiled": lambda: ca.sumsqr(ca.repmat(x[:3], 1, 4) - ca.reshape(xi, 3, 4) ** 3),
    "triangle": lambda: ca.sumsqr(ca.exp(ca.tril(ca.reshape(x * xi, 4, 3)[:3, :]))),
    "split": lambda: ca.dot(*ca.vertsplit(ca.diff(x - xi)[:10], 5)) / (2 + x[0] ** 2),
    "kinks": lambda: ca.norm_1(x - xi) + ca.sum1(ca.if_else(x > xi, x**2, ca.fmin(xi, 0))),
    "powers": lambda: ca.sum1((x - xi) ** 5 + (2 + xi**2) ** -3 * x + (1 + (x * xi) ** 2) ** 1.5),
    "set": with_entries_set,
    "certain": lambda: ca.sumsqr(x),
}


def with_gradient(f, point, x, xi):
    return ca.Function("f", [point, xi], [ca.densify(ca.vertcat(f, ca.gradient(f, x)))])


@pytest.mark.parametrize("name", OBJECTIVES)
def test_values_and_gradients_are_casadis(name, monkeypatch):
    monkeypatch.setattr(unrolling, "_ENTRIES_PER_INSTRUCTION", 0)
    function = with_gradient(OBJECTIVES[name](), ca.vertcat(x, p), x, xi)
    assert unrolling.is_worth_unrolling(function)
    point, draws = np.linspace(-1, 1.3, 14), np.random.default_rng(1).normal(size=(40, 12))
    kernel, expected = Kernel(function), np.array(function(point, draws.T)).T
    np.testing.assert_allclose(kernel.bind(point).each(draws), expected, rtol=1e-12, atol=1e-13)
    assert kernel.has_kinks == (name == "kinks")


def test_a_long_sum_keeps_few_values_live():
    nlp = poisson_control(100).nlp
    function = with_gradient(nlp["f"], nlp["x"], nlp["x"], nlp["xi"])
    assert unrolling.is_worth_unrolling(function)
    graph = unrolling.unroll(function)
    assert np.unique(graph.slot).size < 300  # a row and a column of the target, and a few more
    assert graph.operations_per_draw() < 6 * 100**2
