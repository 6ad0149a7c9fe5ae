"""BFGS on too many variables for a full matrix: the latest steps, on top of a learnt diagonal."""

from collections import deque

import numpy as np

from sqpbackend.arrays import Array
from sqpbackend.linalg.low_rank import LowRankSum
from sqpbackend.linalg.matrices import diagonal

_FEWEST_PAIRS, _MOST_PAIRS, _MOST_VALUES = 5, 40, 5 * 10**6
_KEPT = 0.9  # the share of its evidence that the diagonal keeps at each step
_LEAST_EVIDENCE = 0.01  # of one step's mean share, for a variable that has long stood still
_WIDEST = 1e-14  # the diagonal's least entry over its greatest


class LimitedMemory:
    """Each diagonal entry is the size of its gradient's changes over that of its steps.

    That is the diagonal nearest to the secants in both the matrix and its inverse, so it follows
    the variables' units. For a separable function it is the Hessian.
    """

    def __init__(self, n: int, curvature: float) -> None:
        count = min(max(_MOST_VALUES // n, _FEWEST_PAIRS), _MOST_PAIRS)
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=count)
        self._diagonal, self._evidence = np.full(n, curvature), np.full(n, 1 / n)
        self.matrix = self._unrolled()

    def update(self, step: Array, change: Array) -> None:
        """Their product must be positive."""
        self._pairs.append((step, change))
        # The slope of a variable on its bound changes with the others, and says nothing of its own.
        old, change = self._diagonal, change * (step != 0)
        rises, runs = change**2 / old, step**2 * old
        evidence = np.maximum(_KEPT * self._evidence, _LEAST_EVIDENCE / step.size)
        rises, runs = evidence + rises / rises.sum(), evidence + runs / runs.sum()
        shape = old * np.sqrt(rises / runs)
        shape = np.maximum(shape, _WIDEST * shape.max())
        new = shape * (change @ (change / shape)) / (step @ change)
        if np.isfinite(new).all() and new.all():
            self._diagonal, self._evidence = new, np.sqrt(rises * runs)
        self.matrix = self._unrolled()

    def _unrolled(self) -> LowRankSum:
        """The updates one after another, which dependent steps cannot make singular."""
        gained, lost = np.zeros((2, len(self._pairs), self._diagonal.size))
        for k, (step, change) in enumerate(self._pairs):
            plain = self._diagonal * step
            predicted = plain + (gained[:k] @ step) @ gained[:k] - (lost[:k] @ step) @ lost[:k]
            if (expected := step @ predicted) > _WIDEST * (step @ plain):
                gained[k], lost[k] = change / np.sqrt(step @ change), predicted / np.sqrt(expected)
        return LowRankSum(diagonal(self._diagonal, dense=False), gained, lost)
