"""The saddle problem against its closed form."""

import casadi as ca
import numpy as np
import pytest

from models.saddle import PROBLEMS


@pytest.mark.parametrize(
    ("point", "multiplier", "value", "curvature"), [([1, 0], -1, 2, -1), ([-1, 0], 1, -2, 3)]
)
def test_both_stationary_points(point, multiplier, value, curvature):
    nlp = PROBLEMS["saddle"]().nlp
    hessian, gradient = ca.hessian(nlp["f"] + multiplier * nlp["g"], nlp["x"])
    found = ca.vertcat(nlp["f"], nlp["g"], gradient, hessian[1, 1])
    found = ca.Function("found", [nlp["x"]], [found])(point).full().ravel()
    np.testing.assert_array_equal(found, [value, 0, 0, 0, curvature])


def test_it_starts_on_the_saddle():
    assert PROBLEMS["saddle"]().arguments["x0"] == [1, 0]
