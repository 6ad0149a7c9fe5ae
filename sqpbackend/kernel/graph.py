"""Read a CasADi SX function into arrays, and find what depends on the point and on the draw."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from sqpbackend.arrays import Array, Mask
from sqpbackend.kernel.operations import BINARY, NON_SMOOTH, TAME

Indices = NDArray[np.int64]
Records = NDArray[np.int32]  # a row per instruction: operation, target, left, right
POINT, DRAW = 0, 1


@dataclass(frozen=True)
class Graph:
    """One node per instruction, in evaluation order. Operands are earlier nodes."""

    operation: Indices
    left: Indices  # the node itself for inputs and constants
    right: Indices  # equal to `left` unless the operation is binary
    slot: Indices  # where CasADi keeps the value; slots are reused
    entry: Indices  # for inputs and outputs, the position in their vector
    constants: Array  # the values of the constant nodes, in order
    reads_point: Mask
    reads_draw: Mask
    varying: Mask  # depends on the draw
    arrays: Sequence[Array] = ()  # those that it fetches from, which must live as long

    def operations_per_draw(self) -> int:
        transfers = self.reads_draw | (self.operation == ca.OP_OUTPUT)
        return int(np.count_nonzero(self.varying & ~transfers))

    def has_kinks(self) -> bool:
        return bool(self._kinks().any())

    def has_only_squared_hinges(self) -> bool:
        """Whether each kink is a min or max with 0 that is only squared, so that no slope jumps."""
        kinks, is_zero = self._kinks(), np.zeros(self.operation.size, dtype=bool)
        is_zero[self.operation == ca.OP_CONST] = self.constants == 0
        is_hinge = np.isin(self.operation, [ca.OP_FMIN, ca.OP_FMAX])
        is_hinge &= is_zero[self.left] | is_zero[self.right]
        readers = kinks[self.left] | kinks[self.right]
        return bool(is_hinge[kinks].all() and (self.operation[readers] == ca.OP_SQ).all())

    def grows_like_power(self, most: int) -> bool:
        """Whether a polynomial in the draw, of degree `most`, bounds every output.

        What the draw reaches only through comparisons takes a few values, as a hinge's slope does.
        """
        compares, nodes = np.isin(self.operation, [ca.OP_LT, ca.OP_LE]), np.arange(self.left.size)
        operands = (np.where(compares, nodes, each) for each in (self.left, self.right))
        flows = _downstream(self.reads_draw, *operands)
        is_scaling = (self.operation == ca.OP_DIV) & ~flows[self.right]
        if not np.isin(self.operation[flows & ~is_scaling], TAME).all():
            return False
        degrees, steps = self.reads_draw.astype(int).tolist(), nodes[flows & ~self.reads_draw]
        multiplies = np.isin(self.operation, [ca.OP_MUL, ca.OP_SQ])
        columns = (each[steps].tolist() for each in (nodes, self.left, self.right, multiplies))
        for node, left, right, is_product in zip(*columns, strict=True):
            pair = degrees[left], degrees[right]
            degrees[node] = sum(pair) if is_product else max(pair)
            if degrees[node] > most:
                return False
        return True

    def _kinks(self) -> Mask:
        suspects = self.varying & np.isin(self.operation, NON_SMOOTH)
        if not suspects.any():
            return suspects
        return suspects & _downstream(self.reads_point, self.left, self.right)


def read_graph(function: ca.Function) -> Graph:
    """The graph of an SX function without call nodes, with no Python loop over its nodes."""
    return graph_of(records_of(function))


def records_of(function: ca.Function) -> Records:
    """Of a call, only the operation is given."""
    records = _decode_records(function)
    if records is None:
        return _query_records(function, range(function.n_instructions()))
    return records


def graph_of(records: Records, arrays: Sequence[Array] = ()) -> Graph:
    operation, target, first, second = records.T.astype(np.int64, order="C")
    is_input, is_constant = operation == ca.OP_INPUT, operation == ca.OP_CONST
    nodes = np.arange(len(records))
    writers = nodes[operation != ca.OP_OUTPUT]
    writes = np.sort(target[writers] * len(nodes) + writers)

    def last_writer(slots: Indices, readers: Mask, default: Indices) -> Indices:
        found = default.copy()
        reads = slots[readers] * len(nodes) + nodes[readers]
        found[readers] = writes[np.searchsorted(writes, reads) - 1] % len(nodes)
        return found

    left = last_writer(first, ~(is_input | is_constant), nodes)
    right = last_writer(second, np.isin(operation, BINARY), left)
    constants = np.ascontiguousarray(records[is_constant, 2:]).view(np.float64).ravel()
    reads_point, reads_draw = is_input & (first == POINT), is_input & (first == DRAW)
    varying = _downstream(reads_draw, left, right)
    return Graph(
        operation, left, right, target, second, constants, reads_point, reads_draw, varying, arrays
    )


def _downstream(sources: Mask, left: Indices, right: Indices) -> Mask:
    """The nodes that depend on any source: a search from one extra node that feeds them all."""
    count = len(sources)
    operands = np.column_stack([np.where(sources, count, left), right]).ravel()
    starts = np.append(np.arange(0, 2 * count + 1, 2), 2 * count)
    edges = sparse.csc_array((np.ones(2 * count), operands, starts), shape=(count + 1, count + 1))
    reached = np.zeros(count + 1, dtype=bool)
    reached[breadth_first_order(edges.tocsr(), count, return_predecessors=False)] = True
    return reached[:count]


def _decode_records(function: ca.Function) -> Records | None:
    """Cut the instructions out of the serialised function: usually faster than asking for each.

    CasADi does not promise this layout (a letter per four bits, low bits first), so a sample is
    held against its public interface. None if they differ.
    """
    count = function.n_instructions()
    if count < 50:
        return None
    sample = np.linspace(0, count - 1, 12).astype(int)
    expected = _query_records(function, sample.tolist())
    last = "".join(chr(97 + (byte & 15)) + chr(97 + (byte >> 4)) for byte in expected[-1].tobytes())
    text = function.serialize()
    end = text.rfind(last) + len(last)
    start = end - count * len(last)
    if start < 0:
        return None
    digits = np.frombuffer(text[start:end].encode(), np.uint8) - np.uint8(97)
    records = (digits[::2] | digits[1::2] << 4).view(np.int32).reshape(count, 4)
    records[records[:, 0] == ca.OP_CALL, 1:] = 0
    return records if np.array_equal(records[sample], expected) else None


def _query_records(function: ca.Function, indices: range | list[int]) -> Records:
    rows = []
    for index in indices:
        operation = function.instruction_id(index)
        reads, writes = function.instruction_input(index), function.instruction_output(index)
        if operation == ca.OP_CALL:
            reads = writes = [0]
        elif operation == ca.OP_CONST:
            reads = np.array([function.instruction_constant(index)]).view(np.int32).tolist()
        elif operation == ca.OP_OUTPUT:
            reads = [reads[0], writes[1]]
        rows.append((operation, writes[0], reads[0], reads[-1]))
    return np.array(rows, dtype=np.int32).reshape(-1, 4)
