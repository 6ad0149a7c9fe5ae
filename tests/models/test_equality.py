"""Ipopt reaches each problem's published optimum from its standard start."""

import math

import casadi as ca
import pytest

from models.equality import PROBLEMS

QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}
MINIMA = {
    "bt4": [-45.510551, -3.7047682],
    "bt5": [961.71517],
    "bt8": [1.0],
    "bt9": [-1.0],
    "maratos": [-1.0],
    "hs39": [-1.0],
    "hs40": [-0.25],
    "hs42": [28 - 10 * math.sqrt(2)],
    "hs78": [-2.91970041],
    "hs79": [0.0787768209],
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_published_optimum(name):
    problem = PROBLEMS[name]()
    solver = ca.nlpsol("reference", "ipopt", problem.nlp, QUIET)
    value = float(solver(**problem.arguments)["f"])
    assert solver.stats()["success"]
    assert any(value == pytest.approx(minimum, rel=1e-7) for minimum in MINIMA[name])
