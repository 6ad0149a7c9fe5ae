"""The power flow model, against Kirchhoff's laws in complex numbers."""

import casadi as ca
import numpy as np
import pytest

import sqpbackend
from models.power_flow import parse, power_flow

CASE = """function mpc = two_buses
mpc.baseMVA = 100.0;
mpc.bus = [
    7  1  90  20  2  5  1  1  0  110  1  1.1  0.9;  % the load
    4  3   0   0  0  0  1  1  0  110  1  1.1  0.9;
];
mpc.gen = [
    4  0  0  99  -99  1  100  1  200  0;
    7  0  0  99  -99  1  100  0  200  0;
];
mpc.gencost = [
    2  0  0  3  0.1  20  5;
    2  0  0  3  0.0   1  0;
];
mpc.branch = [
    4  7  0.02  0.1  0.04  150  0  0  1.05  3  1  -30  30;
];
"""


def test_a_transformer_feeds_a_load():
    problem = power_flow(parse(CASE))
    options = {"distribution": problem.distribution, "print_level": 0, "error_on_fail": True}
    x = sqpbackend.nlpsol("S", "stosqp", problem.nlp, options)(**problem.arguments)["x"]
    angles, sizes, (active, reactive) = x.full().reshape(3, 2)
    load, plant = sizes * np.exp(1j * angles)
    inside = plant / (1.05 * np.exp(1j * np.radians(3)))
    current = (inside - load) / (0.02 + 0.1j)
    arrives = load * np.conj(current - (0.02j + 0.02 + 0.05j) * load)
    assert arrives == pytest.approx(0.9 + 0.2j)
    assert inside * np.conj(current + 0.02j * inside) == pytest.approx(active + 1j * reactive)
    mean = power_flow(parse(CASE), noise=0).nlp
    cost = float(ca.Function("cost", [mean["x"]], [mean["f"]])(x))
    assert cost == pytest.approx(0.1 * (100 * active) ** 2 + 2000 * active + 5)
