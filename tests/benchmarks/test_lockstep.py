"""The lockstep schemes and the plugins are written separately, and must take the same steps."""

import casadi as ca
import numpy as np
import pytest

from benchmarks.papers import active_set, tr_stosqp
from benchmarks.papers.lockstep.symbolic import spectral_norm


@pytest.mark.parametrize("hessian", tr_stosqp.HESSIANS)
@pytest.mark.parametrize("name", ["maratos", "bt8", "hs78"])
def test_tr_stosqp_ends_where_the_plugin_does(name, hessian):
    budget = 130  # past the averaged Hessian's window
    outcomes = tr_stosqp.lockstep_runs(hessian, name, 2, budget)
    for key in list(outcomes)[1::9]:
        expected = tr_stosqp.plugin_run(*key, budget)
        assert outcomes[key].residual == pytest.approx(expected.residual, rel=1e-6)
        assert outcomes[key].cases.tolist() == expected.cases.tolist()


def test_runs_that_end_early_leave_the_others_on_their_own_draws():
    budget = 1100  # the stock of draws is renewed several times
    outcomes = tr_stosqp.lockstep_runs("averaged", "maratos", 2, budget)
    keys = [(beta, "averaged", v, "maratos", 1) for beta, v in (("1", 1e-8), ("k^-0.6", 1e-2))]
    assert outcomes[keys[0]].iterations < outcomes[keys[1]].iterations == budget
    for key in keys:
        expected = tr_stosqp.plugin_run(*key, budget)
        assert outcomes[key].iterations == expected.iterations
        assert outcomes[key].residual == pytest.approx(expected.residual, rel=1e-6)


@pytest.mark.parametrize("name", ["cb3", "demymalo", "makela1", "hs71", "hs100"])
def test_the_local_scheme_ends_where_the_plugin_does(name):
    outcomes = active_set.lockstep_runs("NonAdap", name, 2, 30)
    for key in list(outcomes)[::7]:
        expected = active_set.plugin_run(*key, 30)
        assert outcomes[key].iterations == expected.iterations
        assert outcomes[key].residual == pytest.approx(expected.residual, rel=1e-5)


@pytest.mark.parametrize("method", active_set.ADAPTIVE)
@pytest.mark.parametrize("name", ["cb2", "demymalo", "makela2", "hs43", "hs71"])
def test_the_adaptive_method_ends_where_the_plugin_does(name, method):
    outcomes = active_set.lockstep_runs(method, name, 2, 40)
    for key in list(outcomes)[::13]:
        expected = active_set.plugin_run(*key, 40)
        assert outcomes[key][:3] == pytest.approx(expected[:3], rel=1e-4)


@pytest.mark.parametrize("size", [1, 2, 5])
def test_the_unrolled_spectral_norm_is_lapacks(size):
    symbol = ca.SX.sym("matrix", size, size)
    function = ca.Function("norm", [symbol], [spectral_norm(symbol)])
    halves = np.random.default_rng(0).standard_normal((50, size, size))
    for matrix in [np.eye(size), np.zeros((size, size)), *(halves + halves.swapaxes(1, 2))]:
        assert float(function(matrix)) == pytest.approx(np.linalg.norm(matrix, 2), rel=1e-12)
