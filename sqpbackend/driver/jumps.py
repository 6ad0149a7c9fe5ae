"""Refuses an objective that jumps at a place which depends on the draw.

The mean of the draws' gradients then misses the jumps' share of the expectation's gradient, so the
stopping test would certify a wrong point. A comparison alone proves nothing, as Huber's loss shows,
so a jump is looked for numerically, along one segment through the point.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from sqpbackend.algorithms import Task
from sqpbackend.arrays import Array
from sqpbackend.errors import ModelError
from sqpbackend.evaluation import operations_in

_CAN_JUMP = {
    *(ca.OP_LT, ca.OP_LE, ca.OP_IF_ELSE_ZERO, ca.OP_SIGN, ca.OP_COPYSIGN),
    *(ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER),
}
_DRAWS, _SUSPECTS, _ZOOMS, _REACH = 1024, 4, 12, 0.1

Values = Callable[[float, Array], Array]


def refuse_jumps(task: Task, x: Array) -> None:
    problem, oracle = task.problem, task.oracle
    if not (task.accuracy.sampled and oracle.kernel.has_kinks):
        return
    if _CAN_JUMP.isdisjoint(operations_in(oracle.functions.model.objective)):
        return
    direction = np.random.default_rng(0).uniform(0.5, 1, x.size) * np.resize([1, 1, -1], x.size)
    reach = _REACH * direction * np.maximum(1.0, np.abs(x))
    first, last = (np.clip(x + side * reach, problem.lbx, problem.ubx) for side in (-1, 1))
    draws, _ = next(oracle.draw(_DRAWS).loaded())

    def values(share: float, rows: Array) -> Array:
        return oracle.each_value(first + share * (last - first), rows)

    oddness = np.nan_to_num(_odd_increments(values, 0.0, 1.0, draws).max(axis=0), posinf=0.0)
    found = [_locate(values, draws[[row]]) for row in np.argsort(-oddness)[:_SUSPECTS]]
    places = [place for place in found if place is not None]
    if places and np.ptp(places) > 1e-5:
        raise ModelError(
            f"{problem.names.objective} jumps at a place that depends on the random parameters, as "
            "an indicator such as if_else(xi > x, 1, 0) does, so sampled gradients are biased. "
            "Replace the jump by a smooth step, a hinge or a CVaR."
        )


def _odd_increments(values: Values, start: float, length: float, draws: Array) -> Array:
    """For each fifth of a segment and each draw, how far the increment is from the median one."""
    increments = np.diff([values(start + length * k / 5, draws) for k in range(6)], axis=0)
    return np.abs(increments - np.median(increments, axis=0))


def _locate(values: Values, draw: Array) -> float | None:
    """Zoom in on the oddest increment. A kink's fades with the segment; a jump's does not."""
    start, length, largest = 0.0, 1.0, 0.0
    for _ in range(_ZOOMS):
        oddness = _odd_increments(values, start, length, draw)[:, 0]
        largest, length = max(largest, oddness.max()), length / 5
        start += length * int(oddness.argmax())
    persists = oddness.max() > 1e-3 * largest + 1e-9 * abs(values(start, draw)[0])
    return start if persists else None
