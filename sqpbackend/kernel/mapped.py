"""Evaluation by CasADi's own `map`, a bounded number of draws at a time."""

import functools
import threading
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from sqpbackend.arrays import Array
from sqpbackend.evaluation import raise_unless_numerical
from sqpbackend.kernel.summary import Summary, summarize_rows

CHUNK_DRAWS = 256
CHUNK_ENTRIES = 2**18


class MappedEvaluator:
    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._outputs: int = function.nnz_out(0)
        widest = max(1, self._outputs, function.nnz_in(1))
        self._chunk = max(1, min(CHUNK_DRAWS, CHUNK_ENTRIES // widest))
        self._idle_buffers: defaultdict[int, list[Any]] = defaultdict(list)  # by number of draws
        self._lock = threading.Lock()

    def bind(self, point: Array) -> Array:
        return point.copy()

    def each(self, point: Array, draws: Array) -> Array:
        result = np.empty((len(draws), self._outputs))
        for rows in self._chunks(len(draws)):
            self._evaluate(point, draws[rows], result[rows])
        return result

    def summarize(self, point: Array, draws: Array, weights: Array | None, spread: bool) -> Summary:
        def part(start: int) -> Summary:
            rows = slice(start, start + self._chunk)
            values = self.each(point, draws[rows])
            return summarize_rows(values, None if weights is None else weights[rows], spread)

        return functools.reduce(Summary.merge, map(part, range(0, len(draws), self._chunk)))

    def _chunks(self, count: int) -> Iterator[slice]:
        """Sizes are powers of two, so that few maps are ever built."""
        start = 0
        while start < count:
            size = 1 << (min(count - start, self._chunk).bit_length() - 1)
            yield slice(start, start + size)
            start += size

    def _evaluate(self, point: Array, draws: Array, result: Array) -> None:
        with self._lock:
            idle = self._idle_buffers[len(draws)]
            buffer, evaluate = idle.pop() if idle else self._map(len(draws)).buffer()
        buffer.set_arg(0, point.data)
        buffer.set_arg(1, draws.reshape(-1).data)
        buffer.set_res(0, result.reshape(-1).data)
        try:
            evaluate()
            failed = bool(buffer.ret())
        except RuntimeError as error:
            raise_unless_numerical(error)
            failed = True
        if not failed:
            idle.append((buffer, evaluate))
        elif len(draws) == 1:
            result[:] = np.nan
        else:  # find the first draw that fails; failures are slow and loud, so the rest go untried
            result[:] = np.nan
            for row in range(len(draws)):
                self._evaluate(point, draws[row : row + 1], result[row : row + 1])
                if np.isnan(result[row]).all():
                    break

    def _map(self, count: int) -> ca.Function:
        return self._function if count == 1 else self._function.map(count, [True, False], [False])
