"""The mean over many draws of a Hessian with waists, as products of matrices."""

import itertools
from collections.abc import Callable, Iterator

import casadi as ca
import numpy as np
from scipy.linalg import blas

from sqpbackend.arrays import Array, Matrix
from sqpbackend.kernel import Kernel
from sqpbackend.linalg.low_rank import LowRankSum
from sqpbackend.linalg.matrices import finite_part, stored_in_full
from sqpbackend.oracle.batch import Batch
from sqpbackend.symbolic.calling import Pattern
from sqpbackend.symbolic.waists import Waists

_VALUES_AT_ONCE = 2**20


class OuterProducts:
    def __init__(self, inputs: list[ca.SX], waists: Waists, dense: bool) -> None:
        (self._size, self.rank), self._dense = waists.slopes.shape, dense
        self.is_plain = waists.is_plain
        parts = [ca.sparsity_cast(part, ca.Sparsity.dense(part.nnz(), 1)) for part in waists[:3]]
        function = ca.Function("waists", inputs, [ca.vcat(parts)])
        self._kernels = {compiled: Kernel(function, compiled) for compiled in (False, True)}
        self._rows = max(_VALUES_AT_ONCE // max(function.nnz_out(0), function.nnz_in(1)), 1)
        self._pattern = Pattern(waists.upper.sparsity(), dense=False)

    def mean(
        self, point: Array, batch: Batch, compiled: bool, spend: Callable[[int], None]
    ) -> Matrix:
        size = self._size
        half, upper = np.zeros((size, size), order="F"), np.zeros(self._pattern.rows.size)
        for slopes, bends, rest in self._terms(point, batch, compiled, spend):
            upper += rest
            if not len(bends):
                continue
            if self.is_plain and len(roots := _roots(slopes, bends)) == len(bends):
                # Half the work, for one triangle. Adding the transpose doubles its diagonal.
                diagonal = half.diagonal() + np.einsum("ij,ij->j", roots, roots) / 2
                half = blas.dsyrk(1.0, roots.T, 1.0, half, overwrite_c=True)
                np.fill_diagonal(half, diagonal)
            else:
                half = blas.dgemm(1.0, slopes.T, bends.T, 1.0, half, trans_b=True, overwrite_c=True)
        hessian = self._pattern.symmetric(upper) + (half + half.T)
        return hessian if self._dense else stored_in_full(hessian)

    def convex_part(
        self, point: Array, batch: Batch, compiled: bool, spend: Callable[[int], None]
    ) -> LowRankSum:
        """The mean of a plain Hessian, not multiplied out, less the draws that bend downwards."""
        slopes, bends, rests = zip(*self._terms(point, batch, compiled, spend), strict=True)
        gained = _roots(np.vstack(slopes), np.vstack(bends))
        base = finite_part(self._pattern.symmetric(np.sum(rests, axis=0)))
        return LowRankSum(base, gained, gained[:0], is_newtons=True)

    def _terms(
        self, point: Array, batch: Batch, compiled: bool, spend: Callable[[int], None]
    ) -> Iterator[tuple[Array, Array, Array]]:
        """For some draws at a time: the rows of J, the weighted rows of M, and their share of S."""
        size, entries = self._size, self._size * self.rank
        bound = self._kernels[compiled].bind(point)
        for draws, weights in self._pieces(batch):
            spend(len(draws))
            slopes, bends, rest = np.split(bound.each(draws), [entries, 2 * entries], axis=1)
            is_bent = bends.any(axis=1)  # of a hinge's draws, few are
            slopes, bends = slopes[is_bent], bends[is_bent] * weights[is_bent, None]
            yield slopes.reshape(-1, size), bends.reshape(-1, size), weights @ rest

    def _pieces(self, batch: Batch) -> Iterator[tuple[Array, Array]]:
        """A wide table's chunks are joined, since products of thin matrices are slow."""
        chunks = batch.loaded()
        while some := list(itertools.islice(chunks, max(self._rows // batch.rows_per_chunk, 1))):
            draws, weights = np.vstack([each[0] for each in some]), [each[1] for each in some]
            even = np.full(len(draws), 1 / batch.count)
            shares = even if weights[0] is None else np.hstack(weights)  # type: ignore[arg-type]
            for start in range(0, len(draws), self._rows):
                yield draws[start : start + self._rows], shares[start : start + self._rows]


def _roots(slopes: Array, bends: Array) -> Array:
    """R with R'R = J'M + M'J, over the rows of M that are positive multiples of J's."""
    products, squares = (np.einsum("ij,ij->i", slopes, each) for each in (bends, slopes))
    is_kept = (products > 0) & (products < np.inf)
    return slopes[is_kept] * np.sqrt(2 * products[is_kept] / squares[is_kept])[:, None]
