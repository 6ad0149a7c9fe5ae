"""Ipopt reaches each problem's published optimum from its standard start."""

import math

import casadi as ca
import pytest

from models.inequality import PROBLEMS

QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}
MINIMA = {
    "cb2": 1.9522245,
    "cb3": 2.0,
    "chaconn1": 1.9522245,
    "chaconn2": 2.0,
    "demymalo": -3.0,
    "gigomez1": -3.0,
    "kiwcresc": 0.0,
    "makela1": -math.sqrt(2),
    "makela2": 7.2,
    "mifflin1": -1.0,
    "mifflin2": -1.0,
    "polak1": math.e,
    "hs43": -44.0,
    "hs71": 17.0140173,
    "hs100": 680.6300573,
    "hs113": 24.3062091,
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_published_optimum(name):
    problem = PROBLEMS[name]()
    solver = ca.nlpsol("reference", "ipopt", problem.nlp, QUIET)
    value = float(solver(**problem.arguments)["f"])
    assert solver.stats()["success"]
    assert value == pytest.approx(MINIMA[name], rel=1e-7, abs=1e-7)
