"""Steps many runs of one iteration together, until each has ended."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from sqpbackend.arrays import Array
from sqpbackend.kernel import BoundKernel, Kernel

_PASSES_AHEAD = 200  # whose draws are made at once


@dataclass(frozen=True)
class Iteration:
    state: Mapping[str, ca.SX]  # symbols; one is "count", which rises by 1 unless told otherwise
    following: Mapping[str, ca.SX]  # for each part of the state that changes
    draws: ca.SX  # symbols: the next standard normals of the run's stream
    residual: ca.SX  # the true one, at `state`
    goes_on: ca.SX
    used: ca.SX | None = None  # how many of `draws` this pass consumes, if not all
    skipped: int = 0  # draws before the first pass
    # `recalled` is what `remembered` was `delay` iterations earlier, and zero until then.
    remembered: ca.SX = field(default_factory=lambda: ca.SX(0, 1))
    recalled: ca.SX = field(default_factory=lambda: ca.SX(0, 1))
    delay: int = 1


def run_together(
    iteration: Iteration, starts: Sequence[Mapping[str, ArrayLike]], seeds: Sequence[int], most: int
) -> list[dict[str, Any]]:
    """Each run's last state, as numbers or flat arrays, and its "residual".

    What a start leaves out of the state is zero.
    """
    sizes = {name: symbol.numel() for name, symbol in iteration.state.items()}
    width, fresh = sum(sizes.values()), iteration.draws.numel()
    rows = np.zeros((len(starts), width + fresh + iteration.recalled.numel()))
    for row, start in zip(rows, starts, strict=True):
        parts = (np.ravel(start.get(name, np.zeros(size)), "F") for name, size in sizes.items())
        row[:width] = np.concatenate(list(parts))
    streams, step = _Streams(seeds, fresh, iteration.skipped), _step(iteration, most)
    past = np.zeros((iteration.delay, len(rows), iteration.recalled.numel()))
    last, running = np.zeros((len(rows), width + 1)), np.arange(len(rows))
    for slot in itertools.cycle(range(iteration.delay)):
        rows[:, width : width + fresh] = streams.ahead(running)
        rows[:, width + fresh :] = past[slot]
        result = step.each(rows)
        residual, goes_on, used = result[:, width : width + 3].T
        streams.consume(running, used)
        past[slot] = result[:, width + 3 :]
        if not goes_on.all():
            last[running, :width], last[running, width] = rows[:, :width], residual
            on = goes_on != 0
            if not on.any():
                break
            rows, result, past, running = rows[on], result[on], past[:, on], running[on]
        rows[:, :width] = result[:, :width]
    names, ends = [*sizes, "residual"], np.cumsum(list(sizes.values()))
    named = (zip(names, np.split(row, ends), strict=True) for row in last)
    return [{name: v.item() if v.size == 1 else v for name, v in parts} for parts in named]


class _Streams:
    """For each run, the standard normals of its seed, read at its own pace."""

    def __init__(self, seeds: Sequence[int], width: int, skipped: int) -> None:
        self._generators = [np.random.default_rng(seed) for seed in seeds]
        size = _PASSES_AHEAD * width
        self._stock = np.array([each.standard_normal(size) for each in self._generators])
        self._windows = sliding_window_view(self._stock, width, axis=1)
        self._places, self._last_place = np.full(len(seeds), skipped), size - width

    def ahead(self, runs: np.ndarray) -> Array:
        return self._windows[runs, self._places[runs]]

    def consume(self, runs: np.ndarray, counts: Array) -> None:
        self._places[runs] += counts.astype(int)
        for run in np.flatnonzero(self._places > self._last_place):
            place, self._places[run] = self._places[run], 0
            more = self._generators[run].standard_normal(place)
            self._stock[run] = np.append(self._stock[run, place:], more)


def _step(iteration: Iteration, most: int) -> BoundKernel:
    state = iteration.state
    following = {**state, "count": state["count"] + 1, **iteration.following}
    goes_on = iteration.goes_on * (state["count"] < most)
    used = iteration.draws.numel() if iteration.used is None else iteration.used
    before = ca.veccat(*state.values(), iteration.draws, iteration.recalled)
    after = ca.veccat(*following.values(), iteration.residual, goes_on, used, iteration.remembered)
    function = ca.Function("step", [ca.SX(0, 1), before], [ca.densify(after)], {"cse": True})
    return Kernel(function).bind(np.zeros(0))
