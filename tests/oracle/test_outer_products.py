"""Hessians that are dense through a few long sums, against CasADi's own."""

import casadi as ca
import numpy as np
import pytest

from sqpbackend.distributions.tables import StoredTable
from sqpbackend.oracle import Batch
from sqpbackend.oracle.outer_products import OuterProducts
from sqpbackend.symbolic.waists import waists_of

N = 50
x, xi = ca.SX.sym("x", N), ca.SX.sym("xi", N)
score = ca.dot(xi, x)

OBJECTIVES = {
    "logistic": (ca.log1p(ca.exp(-score)) + ca.sumsqr(ca.diff(x)), 1),
    "offsets": (ca.sin(2 * score - xi[0]) * ca.cos(1 - score / 3), 1),
    "branch": (ca.if_else(score > 0, score**3, 0), 1),
    "bent terms": (ca.sum1(ca.tanh(xi * x)) ** 2, 1),
    "scale": (score**2 * ca.exp(x[0]) + x[3] / (2 + score**2), 1),
    "classes": (ca.log(ca.exp(ca.dot(xi[:25], x[:25])) + ca.exp(ca.dot(xi[:25], x[25:]))), 2),
    "nested": (ca.sqrt(1 + score**2) + ca.cos(score + ca.sumsqr(x)), 2),
}


@pytest.mark.parametrize("name", OBJECTIVES)
@pytest.mark.parametrize("weighted", [False, True])
def test_the_mean_is_that_of_casadis_hessians(name, weighted):
    (f, rank), rng = OBJECTIVES[name], np.random.default_rng(0)
    point, rows = rng.normal(size=N) / 5, rng.normal(size=(20, N))
    weights = rng.dirichlet(np.ones(20)) if weighted else None
    outer = OuterProducts([x, xi], waists_of(ca.Function("f", [x, xi], [f])), dense=False)
    batch = Batch(20, [StoredTable(rows, weights)], 8, exact=True)
    hessian = ca.Function("h", [x, xi], [ca.hessian(f, x)[0]])
    expected = np.average([hessian(point, row).full() for row in rows], 0, weights)
    found = outer.mean(point, batch, True, lambda count: None)
    np.testing.assert_allclose(found.toarray(), expected, atol=1e-11)
    assert outer.rank == rank


@pytest.mark.parametrize(
    "f", [ca.sumsqr(x - xi), ca.sqrt(score**2 + ca.sumsqr(x)), ca.sumsqr(ca.cumsum(x * xi))]
)
def test_other_hessians_are_not_mistaken_for_these(f):
    assert waists_of(ca.Function("f", [x, xi], [f])) is None
