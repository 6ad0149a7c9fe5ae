"""The kernel's public face."""

import casadi as ca
import numpy as np

from sqpbackend.arrays import Array
from sqpbackend.kernel.summary import Summary, summarize_rows


class Kernel:
    def __init__(self, function: ca.Function, compile: bool = True) -> None:
        self.function = function
        self.path = "casadi"
        self.description = "CasADi evaluation"
        self.operations: int = function.n_instructions()
        self.has_kinks = False

    def bind(self, point: Array) -> "BoundKernel":
        return BoundKernel(self.function, np.array(point, dtype=float))


class BoundKernel:
    def __init__(self, function: ca.Function, point: Array) -> None:
        self._function, self._point = function, point

    def each(self, draws: Array) -> Array:
        return self._function.map(len(draws))(self._point, draws.T).full().T

    def summarize(
        self, draws: Array, weights: Array | None = None, spread: bool = False
    ) -> Summary:
        return summarize_rows(self.each(draws), weights, spread)
