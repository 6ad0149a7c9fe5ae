"""The order and the slots of a graph's nodes, when blocks of equations are solved among them."""

import casadi as ca
import numpy as np

from sqpbackend.kernel.graph import Graph, Indices
from sqpbackend.kernel.merging import reused_slots


class Schedule:
    """Each block is its unknowns, as entries of the second input, and the entries that it needs."""

    def __init__(self, graph: Graph, outputs: int, blocks: list[tuple[Indices, Indices]]) -> None:
        is_output = graph.operation == ca.OP_OUTPUT
        self.sources = np.zeros(np.count_nonzero(is_output), dtype=np.int64)  # of each entry
        self.sources[graph.entry[is_output]] = graph.left[is_output]
        runs = graph.varying & ~graph.reads_draw & (~is_output | (graph.entry < outputs))
        nodes, needs = np.flatnonzero(runs), [self.sources[entries] for _, entries in blocks]
        self._levels = _levels(graph, nodes, [unknowns for unknowns, _ in blocks])
        first_need = _first_needs(graph, nodes, needs)[nodes]
        phases = 2 * first_need + (self._levels[nodes] == first_need)
        order = np.argsort(phases, kind="stable")
        self._nodes, phases = nodes[order], phases[order]
        self._starts = np.searchsorted(phases, np.arange(2 * len(blocks) + 3))
        last_use = self._last_uses(graph, phases, needs)
        self.slots = np.zeros_like(last_use)
        self.slots[self._nodes], self.slot_count = reused_slots(last_use[self._nodes])
        # Only the next node of its phase reads such a value.
        self.is_fleeting = np.zeros(last_use.size, dtype=bool)
        self.is_fleeting[self._nodes] = (last_use[self._nodes] == 1 + np.arange(nodes.size)) & (
            np.diff(phases, append=-1) == 0
        )

    def phase(self, block: int, in_loop: bool) -> Indices:
        """The nodes to run before a block's loop, or inside it. The outputs follow the last."""
        phase = 2 * block + in_loop
        return self._nodes[self._starts[phase] : self._starts[phase + 1]]

    def is_in_loop(self, block: int, entries: Indices) -> bool:
        return bool((self._levels[self.sources[entries]] == block).any())

    def _last_uses(self, graph: Graph, phases: Indices, needs: list[Indices]) -> Indices:
        """A value that a loop reads from outside must last until the loop has ended."""
        nodes, count = self._nodes, len(graph.operation)
        phase_of, last_use = np.full(count, -1), np.zeros(count, dtype=np.int64)
        phase_of[nodes] = phases
        for operands in graph.left[nodes], graph.right[nodes]:
            is_reread = (phases % 2 == 1) & (phase_of[operands] != phases)
            until = np.where(is_reread, self._starts[phases + 1], np.arange(nodes.size))
            np.maximum.at(last_use, operands, until)
        for block, needed in enumerate(needs):
            last_use[needed] = np.maximum(last_use[needed], self._starts[2 * block + 2])
        return last_use


def _levels(graph: Graph, nodes: Indices, unknowns: list[Indices]) -> Indices:
    """The last block on whose unknowns each node depends, or -1."""
    inputs = graph.entry[graph.reads_draw]
    of_input = np.full(max(inputs.max(initial=0), *(each.max() for each in unknowns)) + 1, -1)
    for block, entries in enumerate(unknowns):
        of_input[entries] = block
    known = np.full(len(graph.operation), -1)
    known[graph.reads_draw] = of_input[inputs]
    levels = known.tolist()
    for node, left, right in _steps(graph, nodes):
        first, second = levels[left], levels[right]
        levels[node] = first if first > second else second
    return np.array(levels)


def _first_needs(graph: Graph, nodes: Indices, needs: list[Indices]) -> Indices:
    """The first block that needs each node, or the number of blocks."""
    known = np.full(len(graph.operation), len(needs))
    for block, needed in reversed(list(enumerate(needs))):
        known[needed] = block
    firsts = known.tolist()
    for node, left, right in _steps(graph, nodes[::-1]):
        first = firsts[node]
        if first < firsts[left]:
            firsts[left] = first
        if first < firsts[right]:
            firsts[right] = first
    return np.array(firsts)


def _steps(graph: Graph, nodes: Indices) -> zip:
    return zip(nodes.tolist(), graph.left[nodes].tolist(), graph.right[nodes].tolist(), strict=True)
