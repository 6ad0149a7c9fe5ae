"""Multifrontal LDL' factors without pivoting, for matrices whose factors fill in as a mesh's do.

A front is a dense matrix: some pivots, and the later unknowns that they touch, its border.
Eliminating the pivots leaves an update on the border, which is added to the front of the first
unknown in that. Fronts of one stage and of about one shape are stacked, so that all the work is
products of stacks of matrices. Only upper triangles count.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sqpbackend.arrays import Array
from sqpbackend.linalg.dissection import Indices
from sqpbackend.linalg.matrices import entry_columns

_STACK_ENTRIES = 2**19  # so that a stack stays in the cache while it is eliminated
_SHAPES_PER_DOUBLING = 3  # more would pad less, and make more stacks


@dataclass
class _Stack:
    """A row for each front. Padding is the unknown after the last, which stays 0."""

    pivots: Indices
    border: Indices
    start: int  # in the storage of its stage
    heir: int  # the stage that takes its updates
    corners: Indices  # where each border unknown's row starts in that stage's storage
    places: Indices  # and its column there


class Fronts:
    """For upper triangles of one pattern, with each unknown's stage and front from `dissect`."""

    def __init__(self, upper: sparse.csc_array, stages: Indices, fronts: Indices) -> None:
        size = self._size = np.int64(stages.size)
        labels = stages * size + fronts
        self._order = np.argsort(labels, kind="stable")
        is_first = np.diff(labels[self._order], prepend=-1) > 0
        # From here on, unknowns and fronts are numbered in the order of their elimination.
        self._owners, self._firsts = np.cumsum(is_first) - 1, np.flatnonzero(is_first)
        self._counts = np.diff(self._firsts, append=size)
        self._stage_of = np.unique(stages[self._order[is_first]], return_inverse=True)[1]
        ranks = np.empty_like(self._order)
        ranks[self._order] = np.arange(size)
        ends = ranks[upper.indices], ranks[entry_columns(upper)]
        numbers = np.arange(upper.nnz)
        entries = sparse.csr_array((numbers, (np.minimum(*ends), np.maximum(*ends))), upper.shape)
        self._lay_out(entries, self._borders(entries))
        self._factors: list[tuple[_Stack, Array, Array, Array]] = []

    def _borders(self, entries: sparse.csr_array) -> Indices:
        """Sorted keys, front * size + unknown."""
        size, owners, found = self._size, self._owners, []
        limits = np.searchsorted(self._stage_of[owners], np.arange(self._stage_of[-1] + 2))
        inherited = np.empty(0, dtype=np.int64)
        for start, end in zip(limits[:-1], limits[1:], strict=True):  # noqa: RUF007
            starts = entries.indptr[start : end + 1]
            fronts = np.repeat(owners[start:end], np.diff(starts))
            unknowns = entries.indices[starts[0] : starts[-1]]
            is_due = inherited < (owners[end - 1] + 1) * size
            keys = np.sort(
                np.append((fronts * size + unknowns)[unknowns >= end], inherited[is_due])
            )
            found.append(keys[np.diff(keys, prepend=-1) > 0])
            fronts, unknowns = np.divmod(found[-1], size)
            is_first = np.diff(fronts, prepend=-1) > 0
            heirs = owners[unknowns[is_first]][np.cumsum(is_first) - 1]
            passed = (heirs * size + unknowns)[owners[unknowns] != heirs]
            inherited = np.append(inherited[~is_due], passed)
        return np.concatenate(found)

    def _lay_out(self, entries: sparse.csr_array, keys: Indices) -> None:
        size, owners, firsts, stage_of = self._size, self._owners, self._firsts, self._stage_of
        holders, unknowns = np.divmod(keys, size)
        lengths = np.bincount(holders, minlength=firsts.size)
        starts = np.cumsum(lengths) - lengths
        heirs = np.where(lengths, owners[np.append(unknowns, 0)[starts]], -1)
        groups = _alike(stage_of, stage_of[heirs], self._counts, lengths)
        heights, widths, offsets = np.empty((3, firsts.size), dtype=np.int64)
        self._storage = np.zeros(stage_of[-1] + 1, dtype=np.int64)
        for group in groups:
            height, stage = self._counts[group].max(), stage_of[group[0]]
            width = height + lengths[group].max()
            heights[group], widths[group] = height, width
            offsets[group] = self._storage[stage] + width**2 * np.arange(group.size)
            self._storage[stage] += width**2 * group.size

        def place(fronts: Indices, unknowns: Indices) -> Indices:
            places, is_late = unknowns - firsts[fronts], owners[unknowns] != fronts
            fronts = fronts[is_late]
            found = np.searchsorted(keys, fronts * size + unknowns[is_late])
            places[is_late] = found + (heights - starts)[fronts]
            return places

        takers = heirs[holders]
        places = place(takers, unknowns)
        corners = offsets[takers] + places * widths[takers]
        self._stacks: list[list[_Stack]] = [[] for _ in self._storage]
        padded = np.append(unknowns, size), np.append(corners, 0), np.append(places, 0)
        for group in groups:
            first, own = group[0], _ranges(firsts[group], self._counts[group], size)
            border, *targets = (a[_ranges(starts[group], lengths[group], -1)] for a in padded)
            stack = _Stack(own, border, offsets[first], stage_of[heirs[first]], *targets)
            self._stacks[stage_of[first]].append(stack)
        per_row = np.diff(entries.indptr)
        rows = offsets[owners] + (np.arange(size) - firsts[owners]) * widths[owners]
        targets = np.repeat(rows, per_row) + place(np.repeat(owners, per_row), entries.indices)
        limits = entries.indptr[np.searchsorted(stage_of[owners], np.arange(1, stage_of[-1] + 1))]
        self._entries = np.split(entries.data, limits), np.split(targets, limits)

    def factorize(self, values: Array) -> Array:
        """Returns the pivots."""
        self._factors = []
        updates: list[list[tuple[_Stack, Array]]] = [[] for _ in self._stacks]
        room, pivots = np.empty(self._storage.max()), np.empty(self._size + 1)
        for stage, stacks in enumerate(self._stacks):
            storage = room[: self._storage[stage]]
            storage[:] = 0.0
            storage[self._entries[1][stage]] = values[self._entries[0][stage]]
            while updates[stage]:
                child, update = updates[stage].pop()
                targets = child.corners[:, :, None] + child.places[:, None, :]
                np.add.at(storage, targets.ravel(), update.ravel())
            for stack in stacks:
                inverse, diagonal, coupling, update = self._eliminate(stack, storage)
                self._factors.append((stack, inverse, diagonal[:, :, None], coupling))
                pivots[stack.pivots] = diagonal
                if update.size:
                    updates[stack.heir].append((stack, update))
        return pivots[:-1]

    @np.errstate(all="ignore")  # a pivot of 0 is the caller's to find
    def _eliminate(self, stack: _Stack, storage: Array) -> tuple[Array, Array, Array, Array]:
        count, height = stack.pivots.shape
        width = height + stack.border.shape[1]
        fronts = storage[stack.start :][: count * width**2].reshape(count, width, width)
        unused = np.nonzero(stack.pivots == self._size)
        fronts[*unused, unused[1]] = 1.0
        inverse, diagonal = np.zeros((count, height, height)), np.empty((count, height))
        _invert_factor(fronts[:, :height, :height], inverse, diagonal)
        return inverse, diagonal, *_reduced(fronts, inverse, diagonal)

    @np.errstate(all="ignore")
    def solve(self, target: Array) -> Array:
        work = np.append(target[self._order], 0.0)
        for stack, inverse, diagonal, coupling in self._factors:
            part = inverse @ work[stack.pivots][:, :, None]
            np.subtract.at(work, stack.border.ravel(), (part.mT @ coupling).ravel())
            work[stack.pivots] = (part / diagonal)[:, :, 0]
        for stack, inverse, _, coupling in reversed(self._factors):
            part = work[stack.pivots][:, :, None] - coupling @ work[stack.border][:, :, None]
            work[stack.pivots] = (part.mT @ inverse)[:, 0]
        solution = np.empty(self._size)
        solution[self._order] = work[:-1]
        return solution


def _reduced(matrices: Array, inverse: Array, diagonal: Array) -> tuple[Array, Array]:
    """Given the factors of the leading block: the rest of L', and the Schur complement."""
    height = diagonal.shape[1]
    rows = inverse @ matrices[:, :height, height:]
    coupling = rows / diagonal[:, :, None]
    update = rows.mT @ coupling
    return coupling, np.subtract(matrices[:, height:, height:], update, out=update)


def _invert_factor(matrices: Array, inverse: Array, diagonal: Array) -> None:
    """Writes the inverse of L, and D, by halves."""
    half = diagonal.shape[1] // 2
    if not half:
        inverse[:], diagonal[:] = 1.0, matrices[:, 0]
        return
    early, late = inverse[:, :half, :half], inverse[:, half:, half:]
    _invert_factor(matrices[:, :half, :half], early, diagonal[:, :half])
    coupling, rest = _reduced(matrices, early, diagonal[:, :half])
    _invert_factor(rest, late, diagonal[:, half:])
    inverse[:, half:, :half] = -late @ (coupling.mT @ early)


def _alike(stages: Indices, heirs: Indices, heights: Indices, borders: Indices) -> list[Indices]:
    """The fronts of each stack."""
    shapes = (np.ceil(_SHAPES_PER_DOUBLING * np.log2(1 + each)) for each in (heights, borders))
    kinds = np.array([*shapes, heirs, stages], dtype=np.int16)
    order, groups = np.lexsort(kinds), []
    for kind in np.split(order, 1 + np.flatnonzero(np.diff(kinds[:, order]).any(axis=0))):
        entries = kind.size * (heights[kind].max() + borders[kind].max()) ** 2
        groups += np.array_split(kind, min(1 + entries // _STACK_ENTRIES, kind.size))
    return groups


def _ranges(starts: Indices, lengths: Indices, padding: int | np.int64) -> Indices:
    steps = np.arange(lengths.max())
    return np.where(steps < lengths[:, None], starts[:, None] + steps, padding)
