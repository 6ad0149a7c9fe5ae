"""Computes once what a graph repeats. CasADi's own search takes ten times as long."""

import casadi as ca
import numpy as np

from sqpbackend.kernel.graph import Graph, Indices

# Nodes. A larger graph is seldom evaluated often enough to repay a Python loop over it.
_WORTH_MERGING = 100_000


def merged(graph: Graph) -> Graph:
    """The same outputs, to the last bit."""
    if len(graph.operation) > _WORTH_MERGING:
        return graph
    original = _originals(graph)
    stays = original == np.arange(len(original))
    if stays.all():
        return graph
    place = (np.cumsum(stays) - 1)[original]
    operation, varying = graph.operation[stays], graph.varying[stays]
    left, right = place[graph.left[stays]], place[graph.right[stays]]
    reads_point, reads_draw = graph.reads_point[stays], graph.reads_draw[stays]
    last_use = np.arange(len(operation))
    for operands in left, right:
        np.maximum.at(last_use, operands, np.arange(len(operation)))
    nodes, slot = np.flatnonzero(varying & ~reads_draw), np.zeros_like(operation)
    slot[nodes] = reused_slots(np.searchsorted(nodes, last_use[nodes]))[0]
    entry, constants = graph.entry[stays], graph.constants[stays[graph.operation == ca.OP_CONST]]
    roles = reads_point, reads_draw, varying
    return Graph(operation, left, right, slot, entry, constants, *roles, graph.arrays)


def reused_slots(last_use: Indices) -> tuple[list[int], int]:
    """A slot for the value of each step, given the last step that reads it; and how many in all."""
    steps = np.arange(last_use.size)
    ends = np.maximum(last_use, steps + 1)
    ending = np.argsort(ends, kind="stable")
    ended = np.searchsorted(ends[ending], steps, side="right").tolist()
    leavers, free, freed, taken = ending.tolist(), [], 0, 0
    slots: list[int] = []
    for limit in ended:
        while freed < limit:
            free.append(slots[leavers[freed]])
            freed += 1
        if not free:
            free.append(taken)
            taken += 1
        slots.append(free.pop())
    return slots, taken


def _originals(graph: Graph) -> Indices:
    """For each node, the first that computes the same."""
    count, operation = len(graph.operation), graph.operation
    nodes = np.flatnonzero(~np.isin(operation, [ca.OP_INPUT, ca.OP_CONST, ca.OP_OUTPUT]))
    columns = (each[nodes].tolist() for each in (operation, graph.left, graph.right))
    original, commuting = list(range(count)), {ca.OP_ADD, ca.OP_MUL}
    constants = np.flatnonzero(operation == ca.OP_CONST).tolist()
    by_bits: dict[int, int] = {}
    for node, bits in zip(constants, graph.constants.view(np.int64).tolist(), strict=True):
        original[node] = by_bits.setdefault(bits, node)
    seen: dict[int, int] = {}
    copying = ca.OP_ASSIGN
    for node, kind, left, right in zip(nodes.tolist(), *columns, strict=True):
        left, right = original[left], original[right]
        if left > right and kind in commuting:
            left, right = right, left
        key = (kind * count + left) * count + right
        original[node] = left if kind == copying else seen.setdefault(key, node)
    return np.array(original)
