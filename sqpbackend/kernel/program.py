"""Turn a graph into two programs: one run once per point, one run on each block of draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from sqpbackend.arrays import Array, Mask
from sqpbackend.kernel import handlers
from sqpbackend.kernel.graph import Graph, Indices
from sqpbackend.kernel.machine import (
    ACCUMULATOR,
    BLOCK,
    FIRST_SLOT,
    INSTRUCTION,
    SLOT,
    STATISTICS_SIZE,
    TABLE,
    UNWANTED,
)
from sqpbackend.kernel.native import STOP, Handler
from sqpbackend.kernel.operations import INLINE, SINE_AND_COSINE

OUTPUT = "output"  # stands for the handler that takes outputs, which depends on the request
CACHED_ROW = 512  # the longest draws of which a block fits in a second-level cache
_AHEAD_IN_ROW = 32  # of longer ones, of which a block is more streams than a processor follows


@dataclass(frozen=True)
class Program:
    """Instructions whose `handler` is still a position in `handlers`, not an address."""

    instructions: NDArray[Any]
    handlers: list[Handler]
    lists: NDArray[Any] | None = None  # pairs of offsets, which are laid after the instructions

    def then(self, other: "Program") -> "Program":
        instructions = np.concatenate([self.instructions, other.instructions])
        instructions["handler"][len(self.instructions) :] += len(self.handlers)
        return Program(instructions, self.handlers + other.handlers)

    def with_lists(self, lists: list[NDArray[Any]]) -> "Program":
        """Points the instructions that walk a list from themselves to it."""
        walks = [
            i for i, each in enumerate(self.handlers) if each[0] is handlers.subtract_multiples
        ]
        instructions, pairs_in_one = self.instructions.copy(), INSTRUCTION.itemsize // 8
        walking = np.flatnonzero(np.isin(instructions["handler"], walks))
        instructions["right"][walking] += (pairs_in_one * (len(instructions) - walking)).astype(
            "u4"
        )
        return Program(instructions, self.handlers, np.concatenate(lists))


@dataclass(frozen=True)
class Plan:
    per_point: Program
    per_block: Program
    table: Array  # room for the point, then constants and room for hoisted values
    fixed_outputs: Indices  # each output's place in the table, if it does not depend on the draw
    workspace_size: int
    arrays: Sequence[Array]  # whose addresses the table holds


def make_plan(graph: Graph, point_size: int, draw_size: int) -> Plan:
    per_point, table, position, fixed_outputs = point_part(graph, point_size)
    body, workspace_size = _per_draw(graph, position, draw_size)
    per_block = reading(graph.entry[graph.reads_draw], draw_size).then(body)
    if draw_size <= CACHED_ROW and graph.varying.any():
        per_block = _with_prefetching(per_block, draw_size)
    per_block = per_block.then(program_of([STOP], np.zeros(1)))
    return Plan(per_point, per_block, table, fixed_outputs, workspace_size, graph.arrays)


def point_part(graph: Graph, point_size: int) -> tuple[Program, Array, Indices, Indices]:
    """The per-point program, its table, each node's place in that, and each output's."""
    is_output = graph.operation == ca.OP_OUTPUT
    is_constant = graph.operation == ca.OP_CONST
    in_table = ~(graph.varying | graph.reads_point | is_output)
    position = np.where(graph.reads_point, graph.entry, point_size + np.cumsum(in_table) - 1)
    table = np.zeros(point_size + np.count_nonzero(in_table) + 1)
    table[position[is_constant]] = graph.constants
    fixed = is_output & ~graph.varying
    fixed_outputs = np.full(np.count_nonzero(is_output), len(table) - 1)
    fixed_outputs[graph.entry[fixed]] = position[graph.left[fixed]]
    per_point = _hoisted(graph, np.flatnonzero(in_table & ~is_constant), position)
    return per_point.then(program_of([STOP], np.zeros(1))), table, position, fixed_outputs


def program_of(used: list[Handler], choice: NDArray[Any], **fields: Any) -> Program:
    instructions = np.zeros(len(choice), INSTRUCTION)
    instructions["handler"] = choice
    for name, values in fields.items():
        instructions[name] = values
    return Program(instructions, used)


def _distinct(values: Indices) -> tuple[list[int], Indices]:
    """The distinct values among small integers, and each one's position among them."""
    present = np.bincount(values) > 0
    return np.flatnonzero(present).tolist(), (np.cumsum(present) - 1)[values]


def _hoisted(graph: Graph, nodes: Indices, position: Indices) -> Program:
    operations, choice = _distinct(graph.operation[nodes])
    left, right = position[graph.left[nodes]], position[graph.right[nodes]]
    used = [(handlers.on_point, operation) for operation in operations]
    return program_of(used, choice, left=left, right=right, target=position[nodes])


def reading(columns: Indices, draw_size: int) -> Program:
    """Copy the columns in use to the first slots, up to a cache line of them at a time."""
    tile = 8 if draw_size >= 8 else 2 if draw_size >= 2 else 1
    starts = np.minimum(np.flatnonzero(np.bincount(columns // tile)) * tile, draw_size - tile)
    return program_of(
        [(handlers.read_columns, tile, _AHEAD_IN_ROW if draw_size > CACHED_ROW else 0)],
        np.zeros(len(starts)),
        left=starts,
        right=draw_size,
        target=FIRST_SLOT + BLOCK * starts,
    )


def _with_prefetching(program: Program, draw_size: int) -> Program:
    """Fetch the next block of draws bit by bit, so that memory works while this one computes."""
    offsets = np.arange(BLOCK * draw_size, 2 * BLOCK * draw_size, handlers.PREFETCHED)
    requests = program_of([], np.full(len(offsets), len(program.handlers)), left=offsets)
    places = np.linspace(0, len(program.instructions), len(offsets), endpoint=False).astype(int)
    instructions = np.insert(program.instructions, places, requests.instructions)
    return Program(instructions, [*program.handlers, (handlers.prefetch,)])


def _per_draw(graph: Graph, position: Indices, draw_size: int) -> tuple[Program, int]:
    """The instructions that depend on the draw, and the size of the workspace they need."""
    operation, extra = graph.operation.copy(), np.zeros_like(graph.operation)
    is_output = operation == ca.OP_OUTPUT
    runs = graph.varying & ~graph.reads_draw
    sines, cosines = _sine_cosine_pairs(graph)
    early, late = np.minimum(sines, cosines), np.maximum(sines, cosines)

    # CasADi's slots serve, except that the later of a pair is now computed before its turn.
    slots = graph.slot.copy()
    slots[late] = slots.max(initial=0) + 1 + np.arange(len(late))
    used_slots, slots[runs & ~is_output] = _distinct(slots[runs & ~is_output])
    slots = np.where(graph.reads_draw, graph.entry, draw_size + slots)
    home = np.where(graph.varying, FIRST_SLOT + BLOCK * slots, position)
    target = home.copy()
    is_sine, is_cosine = operation == ca.OP_SIN, operation == ca.OP_COS
    operation[is_sine | is_cosine] = SINE_AND_COSINE
    extra[is_sine], extra[is_cosine], target[is_cosine] = UNWANTED, home[is_cosine], UNWANTED
    target[early], extra[early] = home[sines], home[cosines]
    runs[late] = False

    outputs = np.flatnonzero(runs & is_output)
    statistics = FIRST_SLOT + BLOCK * (draw_size + len(used_slots))
    target[outputs] = statistics + STATISTICS_SIZE * np.arange(len(outputs))
    extra[outputs] = np.count_nonzero(is_output)

    nodes = np.flatnonzero(runs)
    left, right, used, choice = _choose_handlers(graph, nodes, operation[nodes])
    right_field = np.where(is_output[nodes], graph.entry[nodes], home[right])
    fields = {"left": home[left], "right": right_field, "target": target[nodes]}
    program = program_of(used, choice, extra=extra[nodes], **fields)
    return program, statistics + STATISTICS_SIZE * len(outputs)


def _sine_cosine_pairs(graph: Graph) -> tuple[Indices, Indices]:
    sines, cosines = (
        np.flatnonzero(graph.varying & (graph.operation == operation))
        for operation in (ca.OP_SIN, ca.OP_COS)
    )
    _, sine, cosine = np.intersect1d(graph.left[sines], graph.left[cosines], return_indices=True)
    return sines[sine], cosines[cosine]


def _choose_handlers(
    graph: Graph, nodes: Indices, operation: Indices
) -> tuple[Indices, Indices, list[Handler], Indices]:
    """Each node's operands, the handlers in use, and each node's choice among them."""
    inline: Mask = np.isin(operation, list(INLINE))
    in_accumulator = np.roll(np.where(inline, nodes, -1), 1)
    in_accumulator[~inline & (operation != ca.OP_OUTPUT)] = -1

    def place(operands: Indices) -> Indices:
        stored = np.where(graph.varying[operands], SLOT, TABLE)
        return np.where(operands == in_accumulator, ACCUMULATOR, stored)

    left, right = graph.left[nodes], graph.right[nodes]
    swap = np.isin(operation, [ca.OP_ADD, ca.OP_MUL]) & (place(left) > place(right))
    left, right = np.where(swap, right, left), np.where(swap, left, right)  # fewer handlers

    is_stored = np.zeros(len(graph.operation), dtype=bool)
    for operands in left, right:
        is_stored[operands[operands != in_accumulator]] = True
    passes = np.isin(operation, handlers.PASSING) & ~is_stored[nodes]

    shape = (2, SINE_AND_COSINE + 1, 3, 3)
    variants = (passes, operation, place(left), place(right))
    codes, choice = _distinct(np.ravel_multi_index(variants, shape))
    used: list[Handler] = []
    for code in codes:
        is_passing, *variant = (int(index) for index in np.unravel_index(code, shape))
        computing = handlers.in_passing if is_passing else handlers.on_draws
        used.append((OUTPUT, variant[1]) if variant[0] == ca.OP_OUTPUT else (computing, *variant))
    return left, right, used, choice
