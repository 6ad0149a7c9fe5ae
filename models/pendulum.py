"""Open-loop control of a damped pendulum whose angle, length and damping are uncertain."""

import casadi as ca
import numpy as np
from scipy import stats

from models.reference import ReferenceProblem

GRAVITY = 9.81
HORIZON = 3.0
TORQUE_LIMIT = 1.5
TORQUE_PRICE = 0.05


def pendulum(steps: int = 30, movable: bool = False) -> ReferenceProblem:
    """Minimise the expected quadratic cost; the nominal pendulum must end at rest.

    The mean first angle is 1, or if `movable` the parameter p.
    """
    angle = ca.SX.sym("angle") if movable else ca.SX(1)
    torques, noise = ca.SX.sym("torque", steps), ca.SX.sym("noise", 3)
    cost, _ = _simulate(torques, angle, noise)
    _, nominal_end = _simulate(torques, angle, ca.SX.zeros(3))
    return ReferenceProblem(
        nlp={"x": torques, "xi": noise, "f": cost, "g": nominal_end}
        | ({"p": angle} if movable else {}),
        arguments={
            "x0": np.zeros(steps),
            "lbx": -TORQUE_LIMIT,
            "ubx": TORQUE_LIMIT,
            "lbg": 0,
            "ubg": 0,
        },
        distribution=stats.norm(),
        tol=2e-4,
    )


def _simulate(torques: ca.SX, angle: ca.SX, noise: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The cost and the final (angle, velocity), by the classical Runge-Kutta method."""
    length, damping = ca.exp(0.1 * noise[1]), 0.1 * ca.exp(0.3 * noise[2])
    interval = HORIZON / torques.numel()
    state, cost = ca.vertcat(angle + 0.2 * noise[0], 0), ca.SX(0)
    for torque in ca.vertsplit(torques):
        slopes: list[ca.SX] = []
        for fraction in (0, 0.5, 0.5, 1):
            stage = state + fraction * interval * slopes[-1] if slopes else state
            pull = -GRAVITY / length * ca.sin(stage[0])
            slopes.append(ca.vertcat(stage[1], pull - damping * stage[1] + torque / length**2))
        state = state + interval / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
        cost += interval * (ca.sumsqr(state) + TORQUE_PRICE * torque**2)
    return cost, state
