"""Optimal control by the trapezoidal rule, from the rough starts that people give it."""

import casadi as ca
import numpy as np
import pytest

import sqpbackend
from sqpbackend.driver import working_units

IPOPT = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "bound_relax_factor": 0}}
FREE, ANY = (-np.inf, np.inf), np.nan


def transcribed(rates, cost, guess, limits, first, last, duration=None, steps=100):
    """States come before controls. `first` and `last` fix those that are not `ANY`."""
    path, time = ca.SX.sym("path", steps + 1, len(limits)), ca.SX.sym("time")
    slopes = ca.horzcat(*rates(*ca.horzsplit(path)))
    misses = (
        ca.diff(path[:, : slopes.size2()]) - time / steps * (slopes[1:, :] + slopes[:-1, :]) / 2
    )
    box = np.repeat(np.array(limits, float).T[:, :, None], steps + 1, axis=2)
    for place, values in (0, first), (-1, last):
        fixed = np.flatnonzero(~np.isnan(values))
        box[:, fixed, place] = np.array(values)[fixed]
    share = np.linspace(0, 1, steps + 1)
    arguments = {
        "x0": np.append([each + 0 * share for each in guess(share)], duration or 1),
        "lbx": np.append(box[0], duration or 0),
        "ubx": np.append(box[1], duration or np.inf),
    }
    nlp = {"x": ca.vertcat(ca.vec(path), time), "f": cost(path[-1, :], time), "g": ca.vec(misses)}
    return nlp, {**arguments, "lbg": 0, "ubg": 0}


def slewing_boom():
    """Turns in least time, and may draw its load in meanwhile. Two rates start at 0."""
    return transcribed(
        lambda reach, _, out, turn, push, torque: (out, turn, push / 5, torque / (1 + reach**2)),
        lambda _, time: time,
        lambda share: (4, 2 * share, 0, 0, 0, 0),
        [(1, 5), FREE, FREE, FREE, (-1, 1), (-1, 1)],
        [4, 0, 0, 0],
        [4, 2, 0, 0],
    )


def rocket():
    """Goddard's. Once it coasts, the bounds on its mass and on its thrust repeat each other."""

    def rates(height, speed, mass, thrust):
        drag = 310 * speed**2 * ca.exp(500 * (1 - height))
        return speed, (thrust - drag) / mass - height**-2, -2 * thrust

    return transcribed(
        rates,
        lambda end, _: -end[0],
        lambda share: (1, share * (1 - share), 1 - 0.4 * share, 1.75),
        [(1, np.inf), (0, np.inf), (0.6, 1), (0, 3.5)],
        [1, 0, 1],
        [ANY, ANY, 0.6],
        steps=200,
    )


def swing_up():
    """From rest, where the linearised equations ask for far more than a step can give."""
    return transcribed(
        lambda angle, turn, _, torque: (turn, torque - 9.81 * ca.sin(angle), torque**2),
        lambda end, _: end[2],
        lambda _: (0, 0, 0, 0),
        [FREE, FREE, FREE, (-3, 3)],
        [0, 0, 0],
        [np.pi, 0],
        duration=6,
    )


@pytest.mark.parametrize(("model", "steps"), [(slewing_boom, 40), (rocket, 45), (swing_up, 75)])
def test_it_is_solved_in_few_steps(model, steps):
    nlp, arguments = model()
    solver = sqpbackend.nlpsol("S", "stosqp", nlp, {"print_level": 0, "max_iter": steps})
    found = solver(**arguments)
    assert solver.stats()["success"]
    expected = ca.nlpsol("I", "ipopt", nlp, {**IPOPT, "error_on_fail": True})(**arguments)
    assert float(found["f"]) == pytest.approx(float(expected["f"]), rel=1e-5)


@pytest.mark.parametrize("model", [slewing_boom, rocket, swing_up])
def test_short_time_steps_do_not_pass_for_bad_units(model, monkeypatch):
    seen, measure = [], working_units.measure_units
    monkeypatch.setattr(
        working_units, "measure_units", lambda *a: seen.append(measure(*a)) or seen[0]
    )
    nlp, arguments = model()
    sqpbackend.nlpsol("S", "stosqp", nlp, {"print_level": 0, "max_iter": 0})(**arguments)
    assert seen[0].x.max() <= 32
    assert seen[0].g.max() <= 32
