"""A flat list of scalar operations, turned into CasADi expressions in bulk."""

from collections.abc import Iterator, Sequence
from itertools import chain

import casadi as ca
import numpy as np
from scipy import sparse

# The second operand of a unary operation.
NONE = -1
# Below this many like operations, one call for each beats gathering and scattering vectors.
_WIDE = 16
# Terms added one after another before a sum is split, which bounds its depth.
_RUN = 64


class Tape:
    """Numbered slots, each a constant, a symbol or an operation on earlier slots.

    Equal operations share a slot, so the partial sums of a simulation loop, which Pyomo
    spells out again at every step, are computed once.
    """

    def __init__(self) -> None:
        self.varies: list[bool] = []  # whether the slot depends on a free variable
        self._depths: list[int] = []
        self._constants: dict[float, int] = {}
        self._operations: dict[tuple[int, int, int], int] = {}
        self._linear = _LinearRows()

    def symbol(self, varies: bool) -> int:
        self.varies.append(varies)
        self._depths.append(0)
        return len(self._depths) - 1

    def constant(self, number: float) -> int:
        slot = self._constants.get(number)
        if slot is None:
            slot = self._constants[number] = self.symbol(varies=False)
        return slot

    def linear(self, coefficients: list[float], leaves: list[int]) -> int:
        """The slot of a weighted sum of symbols and constants. All are built in one product."""
        slot = self.symbol(any(map(self.varies.__getitem__, leaves)))
        self._linear.add(slot, coefficients, leaves)
        return slot

    def apply(self, code: int, first: int, second: int = NONE) -> int:
        """The slot of CasADi's operation `code` on one or two slots."""
        depths = self._depths
        fresh = len(depths)
        slot = self._operations.setdefault((code, first, second), fresh)
        if slot == fresh:
            other = first if second == NONE else second
            depths.append(max(depths[first], depths[other]) + 1)
            self.varies.append(self.varies[first] or self.varies[other])
        return slot

    def fold(self, code: int, slots: Sequence[int]) -> int:
        """An associative operation over one or more slots."""
        if len(slots) > _RUN:
            runs = [self.fold(code, slots[at : at + _RUN]) for at in range(0, len(slots), _RUN)]
            return self.fold(code, runs)
        result = slots[0]
        for slot in slots[1:]:
            result = self.apply(code, result, slot)
        return result

    def build(
        self, symbols: Sequence[tuple[list[int], ca.SX]], outputs: Sequence[list[int]]
    ) -> list[ca.SX]:
        """A column for each list of output slots, given the column for each list of symbols."""
        pool = _Pool(len(self._depths))
        pool.put(list(self._constants.values()), ca.SX(ca.DM(list(self._constants))))
        for slots, column in symbols:
            pool.put(slots, column)
        self._linear.build(pool)
        for code, slots, firsts, seconds in self._groups():
            if len(slots) >= _WIDE:
                pool.apply_together(code, slots, firsts, seconds)
            else:
                pool.apply_singly(code, slots, firsts, seconds)
        return [pool.get(slots) for slots in outputs]

    def _groups(self) -> Iterator[tuple[int, list[int], list[int], list[int]]]:
        """The operations of one kind and depth, shallowest first: code, slots and operands."""
        if not self._operations:
            return
        table = np.fromiter(chain.from_iterable(self._operations), np.int64).reshape(-1, 3)
        slots = np.fromiter(self._operations.values(), dtype=np.int64)
        keys = np.array(self._depths)[slots] * (table[:, 0].max() + 1) + table[:, 0]
        order = np.argsort(keys, kind="stable")
        ends = [*(np.flatnonzero(np.diff(keys[order])) + 1).tolist(), len(order)]
        codes, firsts, seconds = table[order].T.tolist()
        results = slots[order].tolist()
        start = 0
        for end in ends:
            yield codes[start], results[start:end], firsts[start:end], seconds[start:end]
            start = end


class _LinearRows:
    """The rows of a sparse matrix whose columns are slots."""

    def __init__(self) -> None:
        self._slots: list[int] = []
        self._coefficients: list[float] = []
        self._leaves: list[int] = []
        self._ends = [0]

    def add(self, slot: int, coefficients: list[float], leaves: list[int]) -> None:
        self._slots.append(slot)
        self._coefficients += coefficients
        self._leaves += leaves
        self._ends.append(len(self._leaves))

    def build(self, pool: "_Pool") -> None:
        if not self._slots:
            return
        used, columns = np.unique(self._leaves, return_inverse=True)
        matrix = sparse.csr_array((self._coefficients, columns, self._ends), dtype=float).tocsc()
        matrix.sum_duplicates()
        pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
        weights = ca.SX(ca.DM(pattern, matrix.data.tolist()))
        pool.put(self._slots, ca.densify(ca.mtimes(weights, pool.get(used.tolist()))))


class _Pool:
    """The expression in each slot, moved between one long SX and Python scalars on demand."""

    def __init__(self, size: int) -> None:
        self._column = ca.SX.zeros(size + 2)  # CasADi gathers from a 1-by-1 matrix into a row
        self._scalars: list[ca.SX | None] = [None] * size
        self._only_scalar: list[int] = []

    def put(self, slots: list[int], column: ca.SX) -> None:
        if slots:
            self._column.set_nz(column, False, slots)

    def get(self, slots: list[int]) -> ca.SX:
        if self._only_scalar:
            self.put(self._only_scalar, ca.vcat([self._scalars[at] for at in self._only_scalar]))
            self._only_scalar = []
        return self._column.get_nz(False, slots)

    def apply_together(
        self, code: int, slots: list[int], firsts: list[int], seconds: list[int]
    ) -> None:
        if seconds[0] == NONE:
            self.put(slots, ca.SX.unary(code, self.get(firsts)))
        else:
            self.put(slots, ca.SX.binary(code, self.get(firsts), self.get(seconds)))

    def apply_singly(
        self, code: int, slots: list[int], firsts: list[int], seconds: list[int]
    ) -> None:
        for slot, first, second in zip(slots, firsts, seconds, strict=True):
            if second == NONE:
                self._scalars[slot] = ca.SX.unary(code, self._scalar(first))
            else:
                self._scalars[slot] = ca.SX.binary(code, self._scalar(first), self._scalar(second))
        self._only_scalar += slots

    def _scalar(self, slot: int) -> ca.SX:
        scalar = self._scalars[slot]
        if scalar is None:
            scalar = self._scalars[slot] = self._column.get_nz(False, slot)
        return scalar
