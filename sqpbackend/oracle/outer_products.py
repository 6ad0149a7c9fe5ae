"""The mean over many draws of a Hessian with waists, as products of matrices."""

from collections.abc import Callable, Iterator

import casadi as ca
import numpy as np
from scipy.linalg import blas

from sqpbackend.arrays import Array, Matrix
from sqpbackend.kernel import Kernel
from sqpbackend.linalg.matrices import stored_in_full
from sqpbackend.oracle.batch import Batch
from sqpbackend.symbolic.calling import Pattern
from sqpbackend.symbolic.waists import Waists

_VALUES_AT_ONCE = 2**20


class OuterProducts:
    def __init__(self, inputs: list[ca.SX], waists: Waists, dense: bool) -> None:
        (self._size, self.rank), self._dense = waists.slopes.shape, dense
        parts = [ca.sparsity_cast(part, ca.Sparsity.dense(part.nnz(), 1)) for part in waists]
        function = ca.Function("waists", inputs, [ca.vcat(parts)])
        self._kernels = {compiled: Kernel(function, compiled) for compiled in (False, True)}
        self._rows = max(_VALUES_AT_ONCE // function.nnz_out(0), 1)
        self._pattern = Pattern(waists.upper.sparsity(), dense=False)

    def mean(
        self, point: Array, batch: Batch, compiled: bool, spend: Callable[[int], None]
    ) -> Matrix:
        size, entries = self._size, self._size * self.rank
        bound = self._kernels[compiled].bind(point)
        half, upper = np.zeros((size, size), order="F"), np.zeros(self._pattern.rows.size)
        for draws, weights in self._pieces(batch):
            spend(len(draws))
            slopes, bends, rest = np.split(bound.each(draws), [entries, 2 * entries], axis=1)
            upper += weights @ rest
            is_bent = bends.any(axis=1)  # of a hinge's draws, few are
            slopes, bends = slopes[is_bent], bends[is_bent] * weights[is_bent, None]
            if is_bent.any():
                factors = slopes.reshape(-1, size).T, bends.reshape(-1, size).T
                half = blas.dgemm(1.0, *factors, 1.0, half, trans_b=True, overwrite_c=True)
        hessian = self._pattern.symmetric(upper) + (half + half.T)
        return hessian if self._dense else stored_in_full(hessian)

    def _pieces(self, batch: Batch) -> Iterator[tuple[Array, Array]]:
        for draws, weights in batch.loaded():
            weights = np.full(len(draws), 1 / batch.count) if weights is None else weights
            for start in range(0, len(draws), self._rows):
                yield draws[start : start + self._rows], weights[start : start + self._rows]
