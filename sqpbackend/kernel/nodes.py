"""Build a graph from whole arrays of nodes, then order it and give each value a slot."""

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sqpbackend.arrays import Array, Mask
from sqpbackend.kernel.graph import DRAW, POINT, Graph, Indices

ZERO, ONE = 0, 1  # the nodes of these constants
_FIELDS = {
    "operation": np.int16,
    "left": np.int32,  # for a constant its place among them, and for an input which one it is of
    "right": np.int32,  # for an input or an output, its entry
    "varying": np.bool_,
    "due": np.int32,  # the last entry of the point that it reads, leaving out scalars
}


class Nodes:
    def __init__(self) -> None:
        self._fields: dict[str, np.ndarray] = {
            name: np.empty(0, dtype=kind) for name, kind in _FIELDS.items()
        }
        self._count, self._constants = 0, np.array([0.0, 1.0])
        self._partial_sums: list[Indices] = []
        self._added(2, ca.OP_CONST, np.arange(2), 0, False, 0)

    def inputs(self, which: int, size: int) -> Indices:
        entries = np.arange(size)
        return self._added(
            size, ca.OP_INPUT, which, entries, which == DRAW, entries * (which == POINT)
        )

    def constants(self, values: Array) -> Indices:
        is_new, nodes = (values != 0) & (values != 1), np.where(values == 1, ONE, ZERO)
        places = self._constants.size + np.arange(np.count_nonzero(is_new))
        self._constants = np.append(self._constants, values[is_new])
        nodes[is_new] = self._added(places.size, ca.OP_CONST, places, 0, False, 0)
        return nodes

    def apply(self, operation: int, left: Indices, right: Indices) -> Indices:
        """Entry by entry; either operand may be a single node. Zeros drop out, as in CasADi."""
        due, varying = self._fields["due"], self._fields["varying"]
        dues = [due[each] * (each.size == max(left.size, right.size)) for each in (left, right)]
        left, right, latest = np.broadcast_arrays(left, right, np.maximum(*dues))
        nodes = np.full(left.size, -1)
        if operation in (ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV):
            neutral = ZERO if operation in (ca.OP_ADD, ca.OP_SUB) else ONE
            np.copyto(nodes, left, where=right == neutral)
            if operation in (ca.OP_ADD, ca.OP_MUL):
                np.copyto(nodes, right, where=left == neutral)
            if neutral == ONE:
                nodes[(left == ZERO) | ((right == ZERO) & (operation == ca.OP_MUL))] = ZERO
        if operation in (ca.OP_NEG, ca.OP_TWICE, ca.OP_SQ):
            nodes[left == ZERO] = ZERO
        if operation == ca.OP_MUL and np.array_equal(left, right):
            operation = ca.OP_SQ
        is_new = nodes < 0
        left, right = left[is_new], right[is_new]
        varies = varying[left] | varying[right]
        nodes[is_new] = self._added(left.size, operation, left, right, varies, latest[is_new])
        return nodes

    def power(self, bases: Indices, exponent: int) -> Indices:
        """By multiplications."""
        if exponent < 0:
            return self.apply(ca.OP_DIV, np.array([ONE]), self.power(bases, -exponent))
        if exponent <= 1:
            return bases if exponent else np.full(bases.size, ONE)
        half = self.power(bases, exponent // 2)
        even = self.apply(ca.OP_SQ, half, half)
        return self.apply(ca.OP_MUL, even, bases) if exponent % 2 else even

    def sums(self, terms: Indices, targets: Indices, size: int) -> Indices:
        """Of the terms that have each target below `size`, added in pairs. -1 is no target."""
        order = np.flatnonzero((targets >= 0) & (terms != ZERO))
        order = order[np.argsort(targets[order], kind="stable")]
        terms, targets, totals = terms[order], targets[order], np.full(size, ZERO)
        while terms.size:
            places, is_first = np.arange(terms.size), np.diff(targets, prepend=-1) > 0
            is_last = np.append(is_first[1:], True)
            is_done = is_first & is_last
            totals[targets[is_done]] = terms[is_done]
            leads = (places - np.maximum.accumulate(places * is_first)) % 2 == 0
            pairs = np.flatnonzero(leads & ~is_last)
            terms[pairs] = self.apply(ca.OP_ADD, terms[pairs], terms[pairs + 1])
            if size == 1:
                self._partial_sums.append(terms[pairs])
            terms, targets = terms[leads & ~is_done], targets[leads & ~is_done]
        return totals

    def graph(self, outputs: Indices) -> Graph | None:
        """What the outputs need. A long sum grows as they are made, so few values are live."""
        fields = self._fields
        varies, due = fields["varying"][outputs], fields["due"][outputs]
        ends = self._added(
            outputs.size, ca.OP_OUTPUT, outputs, np.arange(outputs.size), varies, due
        )
        operation, left, right, varying, due = (a[: self._count] for a in self._fields.values())
        nodes = np.arange(self._count, dtype=np.int32)
        is_leaf = (operation == ca.OP_CONST) | (operation == ca.OP_INPUT)
        first = np.where(is_leaf, nodes, left)
        second = np.where(is_leaf | (operation == ca.OP_OUTPUT), first, right)
        roots = np.concatenate((*self._partial_sums, ends))
        order = _depth_first(first, second, roots[np.argsort(due[roots], kind="stable")])
        ranks = np.empty(self._count, dtype=np.int64)
        ranks[order] = np.arange(order.size)
        first, second = ranks[first[order]], ranks[second[order]]
        if (np.maximum(first, second) > nodes[: order.size]).any():
            return None  # SciPy does not promise to follow edges in the order given
        operation, left, varying = operation[order].astype(np.int64), left[order], varying[order]
        is_input = operation == ca.OP_INPUT
        slots = _slots(first, second, varying & ~is_input & (operation != ca.OP_OUTPUT))
        constants, entries = self._constants[left[operation == ca.OP_CONST]], right[order]
        reads = is_input & ~varying, is_input & varying
        return Graph(
            operation, first, second, slots, entries.astype(np.int64), constants, *reads, varying
        )

    def _added(self, count: int, *values: np.ndarray | int) -> Indices:
        start, self._count = self._count, self._count + count
        for (name, field), value in zip(list(self._fields.items()), values, strict=True):
            if field.size < self._count:
                self._fields[name] = np.empty(2 * self._count, dtype=field.dtype)
                self._fields[name][:start] = field[:start]
            self._fields[name][start : self._count] = value
        return np.arange(start, self._count)


def _depth_first(first: Indices, second: Indices, roots: Indices) -> Indices:
    """The nodes that the roots need, each after its operands, and the roots in their order.

    SciPy lists a node before its operands. So its tree is walked again from the other side, and
    that walk is read backwards. A chain of extra nodes holds the roots.
    """
    count = first.size
    chain = count + np.arange(roots.size)
    edges = np.empty((count + roots.size, 2), dtype=np.int32)
    edges[:, 0] = np.append(first, roots)
    edges[:, 1] = np.append(second, np.minimum(chain + 1, chain[-1]))
    nodes, weights = np.arange(len(edges) + 1, dtype=np.int32), np.ones(edges.size)

    def search(edges: np.ndarray) -> tuple[Indices, Indices]:
        graph = sparse.csr_array((weights, edges.ravel(), 2 * nodes), (len(edges), len(edges)))
        return csgraph.depth_first_order(graph, count)

    parents = search(edges)[1]
    tree = np.where(parents[edges] == nodes[:-1, None], edges, nodes[:-1, None])
    order = search(tree[:, ::-1])[0][::-1]
    return order[order < count]


def _slots(left: Indices, right: Indices, is_stored: Mask) -> Indices:
    """A new value takes the slot that was freed last, which may be that of its own operand."""
    times = np.arange(left.size)
    ends = times.copy()
    np.maximum.at(ends, left, times)
    np.maximum.at(ends, right, times)
    stored = np.flatnonzero(is_stored)
    # Free slots are a stack, so at each height of it a slot is freed and taken by turns.
    events = np.argsort(
        np.append(3 * stored + 1, 3 * ends[stored] + 2 * (ends == times)[stored]), kind="stable"
    )
    takes = events < stored.size
    heights = np.cumsum(np.where(takes, -1, 1)) + takes
    order = np.argsort(heights, kind="stable")
    events, takes, heights = events[order] % max(stored.size, 1), takes[order], heights[order]
    inherits = np.flatnonzero(takes[1:] & (heights[1:] == heights[:-1]))
    owners = np.arange(stored.size)
    owners[events[inherits + 1]] = events[inherits]
    while not np.array_equal(earlier := owners[owners], owners):
        owners = earlier
    slots = np.zeros(left.size, dtype=np.int64)
    slots[stored] = owners
    return slots
