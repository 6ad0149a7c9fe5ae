"""LDL' factors of sparse KKT matrices, from QDLDL or, for large meshes, by fronts."""

import math

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from sqpbackend.arrays import Array, Matrix
from sqpbackend.linalg.dissection import dissect, graph_of, simplicial_work
from sqpbackend.linalg.fronts import Fronts
from sqpbackend.linalg.matrices import (
    EQUILIBRATIONS,
    balancing,
    distinct_keys,
    entry_columns,
    is_dense,
)
from sqpbackend.linalg.pairing import Rotation, heavy_matching

# On the equilibrated diagonal, so that redundant rows and flat directions factorise. Refinement
# takes them out again. A larger one is tried where the smaller has drowned in rounding.
_SHIFTS = (1e-13, 1e-10, 1e-8, 1e-6)
_LONE_VARIABLE, _LONE_ROW = 1e-11, 1e-8  # the least shifts outside a pair, where they may be pivots
_SLIGHT = 1e-3  # of a diagonal entry: an addition that is not worth new factors
_PIVOT_THRESHOLD = 0.01  # of its column, as sparse solvers usually take
_WEAK = 1e-3  # a row with a smaller diagonal entry needs a partner
_SOUND = 1e-4  # the least entry that holds a pair together
_FEW_ROWS = (
    3  # without a partner: each costs one refinement at most, which is less than an ordering
)
# The Hessian's weight beside the Jacobian, which equilibration leaves open. A heavy one keeps the
# pivots of lone variables large. A light one keeps an ill-conditioned Jacobian from being squared.
_HEAVY, _LIGHT = 1e2, 1e-4
# What fronts cost beyond their arithmetic, in QDLDL's multiplications: once, and for each unknown.
_FRONTS_OVERHEAD, _FRONTS_PER_UNKNOWN = 3e7, 700
_DENSE_SPEED = 30  # multiplications in a front that take as long as one of QDLDL's
_FEWEST_FOR_FRONTS = 8000  # unknowns: fewer are not worth the estimate


class SparseFactors:
    """The pattern, the pairs and the ordering are kept while they serve."""

    refinements = 20

    def __init__(self) -> None:
        self._keys = np.empty(0, dtype=np.int64)  # column * size + row, of the upper triangle
        self._given = self._places = self._keys  # the keys of the last entries, and their places
        self._rotation: Rotation | None = None
        self._solver: qdldl.Solver | Fronts | None = None
        self._pivoted: SuperLU | None = None
        self._widest_cut = 0.0  # with which fronts would still pay, or 0 if they never do
        self.is_light = self.is_unpaired = False
        self.extra: Array | None = None  # on the equilibrated diagonal, and not in the factors
        self.is_strained = False  # whether the last solve needed much refinement

    @property
    def has_fronts(self) -> bool:
        return isinstance(self._solver, Fronts)

    def fill(self, hessian: Matrix, jacobian: Matrix) -> None:
        (m, n), jacobian = jacobian.shape, jacobian.tocsc()
        hessian = sparse.csc_array(hessian) if is_dense(hessian) else hessian.tocsc()
        size, columns = np.int64(n + m), entry_columns(hessian)
        is_upper = hessian.indices <= columns
        of_hessian = (columns * size + hessian.indices)[is_upper]
        of_jacobian = (n + jacobian.indices) * size + entry_columns(jacobian)
        given = np.concatenate((of_hessian, of_jacobian))
        if size and not (self._keys.size and np.array_equal(given, self._given)):
            self._place(given, int(size))
        values = np.concatenate((hessian.data[is_upper], jacobian.data))
        self._base = np.bincount(self._places, values, self._keys.size).astype(float, copy=False)
        self._level = 0

    def _place(self, given: np.ndarray, size: int) -> None:
        """Entries that are 0 come and go, so the pattern is that of all seen so far."""
        self._given, keys = given, self._keys
        if keys.size:
            self._places = np.searchsorted(keys, given)
            if np.array_equal(keys[self._places], given):
                return
        every = np.concatenate((given, keys, np.arange(size) * (size + 1)))
        self._keys, places = distinct_keys(every)
        self._places, (self._columns, self._rows) = places[: given.size], divmod(self._keys, size)
        starts = np.searchsorted(self._columns, np.arange(size + 1))
        # The upper triangle with half of the diagonal, and its mirror image.
        self._half = sparse.csc_array((np.zeros(self._keys.size), self._rows, starts), (size, size))
        self._other_half, self._diagonal, self._rotation = self._half.T, starts[1:] - 1, None
        self._widest_cut = 0.0
        if size >= _FEWEST_FOR_FRONTS:
            work = simplicial_work(graph_of(self._rows, self._columns, size))
            if work > _FRONTS_OVERHEAD + _FRONTS_PER_UNKNOWN * size:
                self._widest_cut = (_DENSE_SPEED * work) ** (1 / 3)

    def factorize(self, added: Array, signs: Array, scale: Array) -> int:
        """Returns the number of negative eigenvalues, or -1 on failure."""
        values, self.extra, self._pivoted = self._base.copy(), None, None
        values[self._diagonal] += added
        root = math.sqrt(_LIGHT if self.is_light else _HEAVY)
        self._equilibrate(values, scale * np.where(signs > 0, root, 1 / root))
        is_weak = (signs < 0) & (np.abs(values[self._diagonal]) < _WEAK)
        if self._rotation is None:
            # Pairs cost half as much again, and variables with clear curvature seldom need them.
            # In fronts they cost nothing.
            is_curved = bool((values[self._diagonal][signs > 0] > _WEAK).all())
            self.is_unpaired = is_curved and not self._widest_cut
            self._pair(values, signs, is_weak & (not self.is_unpaired))
        allowed = 0 if self.is_unpaired else 2 * self._left_lone + _FEW_ROWS
        may_improve = np.sum(is_weak & self._are_lone(values)) > allowed
        rows = int(np.count_nonzero(signs < 0))
        if not (may_improve and self.is_strained):
            negative = self._factorize_shifted(values, signs, rows)
            if negative == rows or not may_improve:
                return negative
        self.is_unpaired = False
        self._pair(values, signs, is_weak)
        return self._factorize_shifted(values, signs, rows)

    def _factorize_shifted(self, values: Array, signs: Array, rows: int) -> int:
        of_rows = _SHIFTS[1] if self.is_unpaired else _LONE_ROW
        least = self._are_lone(values) * np.where(signs > 0, _LONE_VARIABLE, of_rows)
        least -= np.abs(values[self._diagonal])
        while True:
            shifted = values.copy()
            shifted[self._diagonal] += signs * np.maximum(least, _SHIFTS[self._level])
            negative = self._count_negative_pivots(shifted)
            # Fewer than one for each row is impossible in exact arithmetic.
            if negative >= rows or self._level == len(_SHIFTS) - 1:
                return negative
            self._level += 1

    def _equilibrate(self, values: Array, scale: Array) -> None:
        values *= scale[self._rows] * scale[self._columns]
        for _ in range(EQUILIBRATIONS):
            magnitudes = np.abs(values)
            sizes = np.maximum.reduceat(magnitudes, self._half.indptr[:-1])
            np.maximum.at(sizes, self._rows, magnitudes)
            factor = balancing(sizes)
            values *= factor[self._rows] * factor[self._columns]
            scale *= factor
        self.scale, self._half.data = scale, values.copy()
        self._half.data[self._diagonal] *= 0.5
        self._other_half.data = self._half.data

    def _pair(self, values: Array, signs: Array, is_weak: np.ndarray) -> None:
        rows, columns, sizes = self._rows, self._columns, np.abs(values)
        edges = np.flatnonzero(is_weak[columns] & (signs[rows] > 0) & (sizes > _SOUND))
        self._pairs = edges[heavy_matching(rows[edges], columns[edges], sizes[edges], signs.size)]
        self._left_lone = np.count_nonzero(is_weak) - self._pairs.size
        self._solver = self._rotation = None  # free the old ones first
        self._rotation = Rotation(rows, columns, self._pairs, signs.size)
        if self._widest_cut:
            self._solver = self._fronts(self._rotation.of_matrix(values))

    def _fronts(self, upper: sparse.csc_array) -> Fronts | None:
        """The two of a pair are one node of the graph, so they share a front."""
        leaders = np.arange(upper.shape[0])
        leaders[self._columns[self._pairs]] = self._rows[self._pairs]
        nodes = (np.cumsum(leaders == np.arange(leaders.size)) - 1)[leaders]
        graph = graph_of(nodes[self._rows], nodes[self._columns], nodes.size - self._pairs.size)
        if (found := dissect(graph, self._widest_cut / 2)) is None:
            self._widest_cut = 0.0
            return None
        return Fronts(upper, found[0][nodes], found[1][nodes])

    def _are_lone(self, values: Array) -> np.ndarray:
        sound = self._pairs[np.abs(values[self._pairs]) > _SOUND]
        is_lone = np.ones(self._diagonal.size, dtype=bool)
        is_lone[self._rows[sound]] = is_lone[self._columns[sound]] = False
        return is_lone

    def _count_negative_pivots(self, values: Array) -> int:
        assert self._rotation is not None
        try:
            pivots = self._pivots(self._rotation.of_matrix(values))
        except RuntimeError:
            return -1
        usable = np.isfinite(pivots).all() and pivots.all()
        return int(np.count_nonzero(pivots < 0)) if usable else -1

    def _pivots(self, upper: sparse.csc_array) -> Array:
        if isinstance(self._solver, Fronts):
            return self._solver.factorize(upper.data)
        solver = self._solver
        if solver is None:
            solver = self._solver = qdldl.Solver(upper, upper=True)
        else:
            solver.update(upper, upper=True)
        return solver.factors()[1]

    def solve(self, target: Array) -> Array:
        if self._pivoted is not None:
            return self._pivoted.solve(target)
        if self._solver is None or self._rotation is None:
            return np.full(target.size, np.nan)
        return self._rotation.of_vector(self._solver.solve(self._rotation.of_vector(target)))

    def pivot(self, signs: Array) -> bool:
        """Until the next factorisation, solve by LU with pivoting: far dearer, but stable."""
        if self.has_fronts or self._pivoted is not None:
            return False
        whole = self._half + self._other_half + sparse.diags_array(_SHIFTS[0] * signs)
        try:
            self._pivoted = splu(sparse.csc_array(whole), diag_pivot_thresh=_PIVOT_THRESHOLD)
        except RuntimeError:
            return False
        return True

    def stiffen(self, extra: Array) -> bool:
        """Add to the diagonal that was factorised, if refinement can make up for that."""
        extra = extra * self.scale**2
        allowed = _SLIGHT * np.abs(self._half.data[self._diagonal]) + _SHIFTS[1]
        if not ((extra >= 0) & (extra <= allowed)).all():
            return False
        self.extra = extra if extra.any() else None
        return True

    def times(self, vector: Array) -> Array:
        product = self._half @ vector + self._other_half @ vector
        return product if self.extra is None else product + self.extra * vector
