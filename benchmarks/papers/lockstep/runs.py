"""Steps many runs of one iteration together, until each has ended."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from sqpbackend.arrays import Array
from sqpbackend.kernel import BoundKernel, Kernel

_BLOCK = 500  # iterations whose draws are made at once


@dataclass(frozen=True)
class Iteration:
    state: Mapping[str, ca.SX]  # symbols; one is "count", the iterations so far
    following: Mapping[str, ca.SX]  # for each other part of the state that changes
    draws: ca.SX  # symbols: the standard normals of one iteration, in the order they are used
    residual: ca.SX  # the true one, at `state`
    goes_on: ca.SX
    # `recalled` is what `remembered` was `delay` iterations earlier, and zero until then.
    remembered: ca.SX = field(default_factory=lambda: ca.SX(0, 1))
    recalled: ca.SX = field(default_factory=lambda: ca.SX(0, 1))
    delay: int = 1


def run_together(
    iteration: Iteration, starts: Sequence[Mapping[str, ArrayLike]], seeds: Sequence[int], most: int
) -> list[dict[str, Array]]:
    """Each run's last state, flattened, and its "residual". What a start leaves out is zero."""
    sizes = {name: symbol.numel() for name, symbol in iteration.state.items()}
    width, fresh = sum(sizes.values()), iteration.draws.numel()
    rows = np.zeros((len(starts), width + fresh + iteration.recalled.numel()))
    for row, start in zip(rows, starts, strict=True):
        parts = (np.ravel(start.get(name, np.zeros(size)), "F") for name, size in sizes.items())
        row[:width] = np.concatenate(list(parts))
    distinct, stream = np.unique(seeds, return_inverse=True)
    generators = [np.random.default_rng(seed) for seed in distinct]
    past = np.zeros((iteration.delay, len(rows), iteration.recalled.numel()))
    last, running, step = np.zeros((len(rows), width + 1)), np.arange(len(rows)), _step(iteration)
    for count in range(most + 1):
        if not count % _BLOCK:
            draws = np.stack([each.standard_normal((_BLOCK, fresh)) for each in generators], axis=1)
        rows[:, width : width + fresh] = draws[count % _BLOCK][stream]
        rows[:, width + fresh :] = past[count % iteration.delay]
        result = step.each(rows)
        past[count % iteration.delay] = result[:, width + 2 :]
        if count == most or not result[:, width + 1].all():
            last[running, :width], last[running, width] = rows[:, :width], result[:, width]
            on = result[:, width + 1] != 0
            if not on.any():
                break
            rows, result, past = rows[on], result[on], past[:, on]
            running, stream = running[on], stream[on]
        rows[:, :width] = result[:, :width]
    ends = np.cumsum(list(sizes.values()))
    return [dict(zip([*sizes, "residual"], np.split(row, ends), strict=True)) for row in last]


def _step(iteration: Iteration) -> BoundKernel:
    state = iteration.state
    following = {**state, **iteration.following, "count": state["count"] + 1}
    before = ca.veccat(*state.values(), iteration.draws, iteration.recalled)
    after = ca.veccat(
        *following.values(), iteration.residual, iteration.goes_on, iteration.remembered
    )
    function = ca.Function("step", [ca.SX(0, 1), before], [ca.densify(after)], {"cse": True})
    return Kernel(function).bind(np.zeros(0))
