"""Read an MX function of long vectors into a graph, one whole operation at a time.

CasADi takes about two microseconds for each scalar instruction to expand such a function and hand
it over. Here a matrix is the array of its nonzeros' nodes, so no step is taken for a single entry.
"""

import casadi as ca
import numpy as np

from sqpbackend.arrays import Array
from sqpbackend.kernel.graph import Graph, Indices
from sqpbackend.kernel.nodes import ZERO, Nodes
from sqpbackend.kernel.operations import BINARY, INLINE, LIBRARY
from sqpbackend.symbolic.calling import Buffered

_ENTRIES_PER_INSTRUCTION = 200  # of the point: shorter vectors are expanded as quickly by CasADi
_SMALL_POWERS = range(-64, 65)
_ENTRYWISE = {*INLINE, *LIBRARY, ca.OP_ERFINV}
_IN_PLACE = {ca.OP_RESHAPE, ca.OP_SPARSITY_CAST}
_JOINS, _SPLITS = {ca.OP_HORZCAT, ca.OP_VERTCAT}, {ca.OP_HORZSPLIT, ca.OP_VERTSPLIT}
_MOVES = {ca.OP_GETNONZEROS, ca.OP_SETNONZEROS, ca.OP_TRANSPOSE, ca.OP_PROJECT, ca.OP_HORZREPMAT}
_SCATTERS = {ca.OP_ADDNONZEROS, ca.OP_HORZREPSUM}
_OTHERS = {
    ca.OP_INPUT,
    ca.OP_OUTPUT,
    ca.OP_CONST,
    ca.OP_DOT,
    ca.OP_NORMF,
    ca.OP_NORM1,
    ca.OP_MTIMES,
}
_KNOWN = _ENTRYWISE | _IN_PLACE | _JOINS | _SPLITS | _MOVES | _SCATTERS | _OTHERS


def is_worth_unrolling(function: ca.Function) -> bool:
    if not (function.is_a("MXFunction") and hasattr(ca.MX, "eval_mx")):
        return False
    count = function.n_instructions()
    is_long = function.nnz_in(0) > _ENTRIES_PER_INSTRUCTION * count
    return is_long and _KNOWN.issuperset(map(function.instruction_id, range(count)))


def unroll(function: ca.Function) -> Graph | None:
    nodes = Nodes()
    slots: dict[int, Indices] = {}
    inputs = [nodes.inputs(which, function.nnz_in(which)) for which in range(2)]
    outputs = np.full(function.nnz_out(0), ZERO)
    for index in range(function.n_instructions()):
        operation, node = function.instruction_id(index), function.instruction_MX(index)
        if operation == ca.OP_INPUT:
            where = node.info()
            results = [inputs[where["ind"]][where["offset"] :][: node.nnz()]]
        elif operation == ca.OP_OUTPUT:
            values = slots[function.instruction_input(index)[0]]
            outputs[node.info()["offset"] :][: values.size] = values
            continue
        else:
            operands = [slots[slot] for slot in function.instruction_input(index)]
            if operation in _SPLITS:
                sizes = [node.get_output(each).nnz() for each in range(node.n_out())]
                results = np.split(operands[0], np.cumsum(sizes)[:-1])
            else:
                results = [_applied(nodes, operation, node, operands)]
        slots.update(zip(function.instruction_output(index), results, strict=True))
    return nodes.graph(outputs)


def _applied(nodes: Nodes, operation: int, node: ca.MX, operands: list[Indices]) -> Indices:
    if operation == ca.OP_CONST:
        if node.is_zero():
            return np.full(node.nnz(), ZERO)
        return nodes.constants(_evaluated([], node))
    if operation in (ca.OP_POW, ca.OP_CONSTPOW) and node.dep(1).is_constant():
        exponents = np.unique(_evaluated([], node.dep(1)))
        if exponents.size == 1 and exponents[0] in _SMALL_POWERS:
            return nodes.power(np.broadcast_to(operands[0], node.nnz()), int(exponents[0]))
    if operation in _ENTRYWISE:
        return nodes.apply(operation, operands[0], operands[operation in BINARY])
    if operation in _IN_PLACE | _JOINS:
        return np.concatenate(operands)
    if operation in _MOVES:  # CasADi moves the nodes' numbers, and fills in with 0
        return _evaluated(*_alone(node), *operands).astype(np.int64)
    if operation in _SCATTERS:
        return nodes.sums(np.concatenate(operands), _destinations(node), node.nnz())
    if operation == ca.OP_MTIMES:
        left, right, targets = _products(*(node.dep(each).sparsity() for each in (1, 2, 0)))
        terms = nodes.apply(ca.OP_MUL, operands[1][left], operands[2][right])
        targets = np.append(np.arange(node.nnz()), targets)
        return nodes.sums(np.append(operands[0], terms), targets, node.nnz())
    terms = nodes.apply(
        ca.OP_FABS if operation == ca.OP_NORM1 else ca.OP_MUL, operands[0], operands[-1]
    )
    total = nodes.sums(terms, np.zeros(terms.size, dtype=np.int64), 1)
    return nodes.apply(ca.OP_SQRT, total, total) if operation == ca.OP_NORMF else total


def _alone(node: ca.MX) -> tuple[list[ca.MX], ca.MX]:
    """Symbols for its operands, and its operation on those."""
    symbols = [ca.MX.sym("operand", node.dep(each).sparsity()) for each in range(node.n_dep())]
    return symbols, ca.project(node.eval_mx(symbols)[0], node.sparsity())


def _evaluated(symbols: list[ca.MX], matrix: ca.MX, *values: np.ndarray) -> Array:
    return Buffered(ca.Function("nonzeros", symbols, [matrix]))(*values)


def _destinations(node: ca.MX) -> Indices:
    """The nonzero of a sum to which each of its operands' goes, or -1: its transpose tells."""
    (symbols, total), numbers = _alone(node), ca.MX.sym("numbers", node.sparsity())
    found = [
        _evaluated([numbers], ca.project(adjoint, symbol.sparsity()), np.arange(node.nnz()) + 1)
        for symbol, adjoint in zip(
            symbols, ca.reverse([total], symbols, [[numbers]])[0], strict=True
        )
    ]
    return np.concatenate(found).astype(np.int64) - 1


def _products(left: ca.Sparsity, right: ca.Sparsity, result: ca.Sparsity) -> list[Indices]:
    """For each term of a matrix product: its factors' nonzeros, and the result's or -1."""
    starts, middles = np.array(left.colind()), np.array(right.row(), dtype=np.int64)
    counts = np.diff(starts)[middles]
    of_right = np.repeat(np.arange(middles.size), counts)
    of_left = np.arange(of_right.size) + (starts[middles] - np.cumsum(counts) + counts)[of_right]
    rows = np.array(left.row(), dtype=np.int64)[of_left]
    wanted = np.array(right.get_col(), dtype=np.int64)[of_right] * result.size1() + rows
    stored = np.array(result.find(), dtype=np.int64)
    places = np.searchsorted(stored, wanted)
    return [of_left, of_right, np.where(np.append(stored, -1)[places] == wanted, places, -1)]
