"""Programs that solve systems of equations in each lane, one block after another.

The unknowns follow the draw in the function's second input, and what the blocks need follows the
outputs in its column. The last unknown counts a lane's failures. Every node runs just before the
first block that needs it, inside that block's loop only if it depends on the block's unknowns.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from sqpbackend.kernel import handlers
from sqpbackend.kernel.elimination import Elimination, Rows, instructions
from sqpbackend.kernel.graph import Graph, Indices
from sqpbackend.kernel.machine import (
    ACCUMULATOR,
    BLOCK,
    FIRST_SLOT,
    SLOT,
    STATISTICS_SIZE,
    TABLE,
    UNWANTED,
)
from sqpbackend.kernel.native import STOP, Handler
from sqpbackend.kernel.operations import ELIMINATE, INLINE, REPEAT, SINE_AND_COSINE, SUBSTITUTE
from sqpbackend.kernel.program import OUTPUT, Plan, Program, point_part, program_of, reading
from sqpbackend.kernel.schedule import Schedule

_MOST_TURNS = 10  # Newton's method that contracts from the first step is done long before
# A state that the first step happens to leave alone moves in the second, and makes that the longer.
# So the squares may grow by the first factor in a turn that divides the residuals' by the second.
_LEEWAY, _PROGRESS = 100.0, 4.0
_LEFT_OF_SQUARES = 1e-12  # by a linear solve whose pivots suit the lane


@dataclass(frozen=True)
class Block:
    """All in pivot order. `unknowns` are entries of the second input, the rest of the column.

    With `start` it is solved by Newton's method, until the weighted squares of step and residuals
    add up to at most 1; a lane fails if they grow, beyond a leeway while the residuals fall.
    Without, it is linear and solved from 0; without weights too, the solution goes unchecked.
    """

    unknowns: Indices
    residuals: Indices
    residual_weights: Indices | None
    elimination: Elimination
    matrix: Indices | None = None  # the entries of the elimination's pattern
    factors_of: int | None = None  # or else the earlier block that has the matrix
    transposed: bool = False
    start: Indices | None = None
    step_weights: Indices | None = None

    @property
    def needs(self) -> Indices:
        parts = self.residuals, self.residual_weights, self.matrix, self.start, self.step_weights
        return np.concatenate([part for part in parts if part is not None])


def make_block_plan(
    graph: Graph, point_size: int, draw_size: int, inputs: int, outputs: int, blocks: list[Block]
) -> Plan:
    """`inputs` counts the draw and the unknowns."""
    per_point, table, position, fixed_outputs = point_part(graph, point_size)
    schedule = Schedule(graph, outputs, [(block.unknowns, block.needs) for block in blocks])
    writer = _Writer(graph, schedule, position, len(table), inputs, blocks)
    body = writer.program(outputs)
    columns = graph.entry[graph.reads_draw]
    per_block = reading(columns[columns < draw_size], draw_size).then(body)
    per_block = per_block.then(program_of([STOP], np.zeros(1))).with_lists(writer.lists)
    table = np.append(table, [0.0, 1.0, np.inf, _LEFT_OF_SQUARES, _LEEWAY, _PROGRESS])
    return Plan(
        per_point, per_block, table, fixed_outputs[:outputs], writer.workspace_size, graph.arrays
    )


class _Writer:
    """An address is an offset in the workspace, or the complement of a place in the table."""

    def __init__(
        self,
        graph: Graph,
        schedule: Schedule,
        position: Indices,
        constants: int,
        inputs: int,
        blocks: list[Block],
    ) -> None:
        self._graph, self._schedule, self._blocks = graph, schedule, blocks
        self._zero, self._one, self._infinity, self._slight = (~(constants + at) for at in range(4))
        self._leeway, self._progress = ~(constants + 4), ~(constants + 5)
        self.workspace_size = FIRST_SLOT + BLOCK * (inputs + schedule.slot_count)
        slots = np.where(graph.reads_draw, graph.entry, inputs + schedule.slots)
        self._home = np.where(graph.varying, FIRST_SLOT + BLOCK * slots, ~position)
        self._failures = FIRST_SLOT + BLOCK * (inputs - 1)
        self._term, self._size, self._before, self._misfit = (self._take(1) for _ in range(4))
        self._vector = self._take(max(block.unknowns.size for block in blocks))
        self._matrices: list[int] = []
        self.lists: list[np.ndarray] = []
        self._listed: dict[Elimination, int] = {}

    def program(self, outputs: int) -> Program:
        rows, heads = [self._copy(self._zero, self._failures)], []
        for index, block in enumerate(self._blocks):
            before, loop, after = self._solve(index, block)
            rows += before
            heads.append(len(rows))
            rows += [*loop, *after]
        rows.append(self._ending(outputs))
        starts = np.cumsum([0, *map(len, rows)])
        return _assembled(np.concatenate(rows), starts[heads])

    def _take(self, slots: int) -> int:
        self.workspace_size += BLOCK * slots
        return self.workspace_size - BLOCK * slots

    def _solve(self, index: int, block: Block) -> tuple[list[Rows], list[Rows], list[Rows]]:
        """What comes before the block's loop, inside it and after it."""
        term, size, failures = self._term, self._size, self._failures
        unknowns = FIRST_SLOT + BLOCK * block.unknowns
        vector = self._vector + BLOCK * np.arange(unknowns.size)
        factorise, solve = self._linear_algebra(block)
        outside, inside = (self._nodes(self._schedule.phase(index, i)) for i in (False, True))
        residuals = self._values(block.residuals)
        step = [
            self._copy(residuals, vector),
            solve,
            instructions(ca.OP_SUB, unknowns, vector, unknowns),
        ]
        if block.residual_weights is None:
            return [outside, self._copy(self._zero, unknowns)], [inside, *factorise, *step], []
        measure = [
            inside,
            self._copy(self._zero, size),
            self._squares(residuals, block.residual_weights),
        ]
        count_failure = instructions(ca.OP_ADD, term, failures, failures)
        if block.start is None:
            aim = instructions(ca.OP_MUL, size, self._slight, self._before)
            check = instructions(ca.OP_LE, size, self._before, term), _negate(term), count_failure
            return (
                [outside, self._copy(self._zero, unknowns)],
                [*measure, aim, *factorise, *step],
                [*measure, *check],
            )
        assert block.step_weights is not None and block.matrix is not None
        before = [outside, self._copy(self._values(block.start), unknowns)]
        before += [self._copy(self._infinity, each) for each in (self._before, self._misfit)]
        if not self._schedule.is_in_loop(index, block.matrix):  # a linear block
            before, factorise = before + factorise, []
        loop = [
            *measure,
            instructions(ca.OP_MUL, size, self._progress, term),
            instructions(ca.OP_LT, term, self._misfit, term),
            instructions(ca.OP_MUL, term, self._leeway, term),
            instructions(ca.OP_ADD, term, self._one, term),
            instructions(ca.OP_MUL, term, self._before, self._before),
            self._copy(size, self._misfit),
            *factorise,
            *step,
            self._squares(vector, block.step_weights),
            instructions(ca.OP_LT, size, self._before, term),
            _negate(term),
            count_failure,
            instructions(ca.OP_ADD, size, self._one, self._before),
            instructions(ca.OP_LT, self._one, size, size),
            instructions(ca.OP_LT, failures, size, term),
        ]
        loop.append(instructions(REPEAT, term, sum(map(len, loop)), 0, _MOST_TURNS))
        return before, loop, [count_failure]

    def _linear_algebra(self, block: Block) -> tuple[list[Rows], Rows]:
        elimination, factorise = block.elimination, []
        if elimination not in self._listed:
            self._listed[elimination] = sum(map(len, self.lists))
            self.lists += elimination.lists
        lists = self._listed[elimination]
        if block.matrix is None:
            assert block.factors_of is not None
            matrix = self._matrices[block.factors_of]
        else:
            matrix = self._take(elimination.slots)
            factorise = [
                self._copy(self._values(block.matrix), matrix + BLOCK * elimination.places),
                self._copy(self._zero, matrix + BLOCK * elimination.fill),
                elimination.factorising(matrix, lists),
            ]
        self._matrices.append(matrix)
        return factorise, elimination.solving(matrix, self._vector, lists, block.transposed)

    def _ending(self, outputs: int) -> Rows:
        nodes = self._schedule.phase(len(self._blocks), False)
        rows, is_output = self._nodes(nodes), self._graph.operation[nodes] == ca.OP_OUTPUT
        count = int(is_output.sum())
        rows[is_output, 2], rows[is_output, 4] = self._graph.entry[nodes[is_output]], outputs
        rows[is_output, 3] = self.workspace_size + STATISTICS_SIZE * np.arange(count)
        self.workspace_size += STATISTICS_SIZE * count
        return rows

    def _nodes(self, nodes: Indices) -> Rows:
        graph, home = self._graph, self._home
        rows = instructions(
            graph.operation[nodes], home[graph.left[nodes]], home[graph.right[nodes]], home[nodes]
        )
        rows[:, 4] = self._schedule.is_fleeting[nodes]
        is_sine, is_cosine = rows[:, 0] == ca.OP_SIN, rows[:, 0] == ca.OP_COS
        rows[is_sine, 4], rows[is_cosine, 4] = UNWANTED, rows[is_cosine, 3]
        rows[is_cosine, 3], rows[is_sine | is_cosine, 0] = UNWANTED, SINE_AND_COSINE
        return rows

    def _values(self, entries: Indices) -> Indices:
        return self._home[self._schedule.sources[entries]]

    def _squares(self, values: Indices, weights: Indices) -> Rows:
        """Adds the weighted squares to the size."""
        term, rows = self._term, np.empty((values.size, 3, 5), dtype=np.int64)
        rows[:, 0] = instructions(ca.OP_MUL, values, self._values(weights), term, True)
        rows[:, 1] = instructions(ca.OP_SQ, term, term, term)
        rows[:, 2] = instructions(ca.OP_ADD, term, self._size, self._size)
        return rows.reshape(-1, 5)

    @staticmethod
    def _copy(source: Indices | int, target: Indices | int) -> Rows:
        return instructions(ca.OP_ASSIGN, source, source, target)


def _negate(truth: int) -> Rows:
    return instructions(ca.OP_NOT, truth, truth, truth)


def _assembled(rows: Rows, heads: Indices) -> Program:
    """Chooses the handlers. A loop's head is also reached by a jump, with nothing accumulated.

    The `extra` of an arithmetic row says that only the next row reads its result.
    """
    operation, left, right, target, extra = rows.T
    is_inline, is_output = np.isin(operation, list(INLINE)), operation == ca.OP_OUTPUT
    accumulated = np.roll(np.where(is_inline, target, 0), 1)
    accumulated[heads] = accumulated[~(is_inline | is_output)] = 0

    def place(addresses: Indices) -> Indices:
        return np.where(addresses < 0, TABLE, np.where(addresses == accumulated, ACCUMULATOR, SLOT))

    swap = np.isin(operation, [ca.OP_ADD, ca.OP_MUL]) & (place(left) > place(right))
    left, right = np.where(swap, right, left), np.where(swap, left, right)
    is_numbered = is_output | np.isin(operation, list(_OWN_HANDLERS))
    passes = np.isin(operation, handlers.PASSING) & (extra > 0) & (np.roll(accumulated, -1) > 0)
    variants = passes, operation, place(left), np.where(is_numbered, SLOT, place(right))
    shape = (2, SINE_AND_COSINE + 1, 3, 3)
    computing = handlers.on_draws, handlers.in_passing
    codes, choice = np.unique(np.ravel_multi_index(variants, shape), return_inverse=True)
    used: list[Handler] = [
        (OUTPUT, first)
        if kind == ca.OP_OUTPUT
        else _OWN_HANDLERS.get(kind, (computing[is_passing], kind, first, second))
        for is_passing, kind, first, second in np.transpose(np.unravel_index(codes, shape)).tolist()
    ]
    left, right = (np.where(address < 0, ~address, address) for address in (left, right))
    return program_of(used, choice, left=left, right=right, target=target, extra=extra)


_OWN_HANDLERS: dict[int, Handler] = {
    ELIMINATE: (handlers.subtract_multiples, 0),
    SUBSTITUTE: (handlers.subtract_multiples, 1),
    REPEAT: (handlers.repeat,),
}
