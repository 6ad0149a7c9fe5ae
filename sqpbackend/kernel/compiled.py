"""Evaluation by native vector code."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqpbackend.arrays import Array
from sqpbackend.kernel import outputs
from sqpbackend.kernel.machine import ALIGNMENT
from sqpbackend.kernel.native import Handler, Processor
from sqpbackend.kernel.program import OUTPUT, Plan, Program
from sqpbackend.kernel.summary import Summary

# The table and its address, and the outputs that do not depend on the draw.
Bound = tuple[Array, int, Array]


class CompiledEvaluator:
    def __init__(self, plan: Plan, processor: Processor) -> None:
        self._plan, self._processor = plan, processor
        self._per_point = self._link(plan.per_point, ())
        self._per_block: dict[Handler, tuple[NDArray[Any], int]] = {}
        self._idle_workspaces: list[tuple[Array, int]] = []  # one for each concurrent call

    def bind(self, point: Array) -> Bound:
        table = self._plan.table.copy()
        table[: len(point)] = point
        address = table.ctypes.data
        if len(self._per_point[0]) > 1:
            self._run(self._per_point[1], address, None, None, None, 1, 0, 1, 1.0)
        return table, address, table[self._plan.fixed_outputs]

    def each(self, bound: Bound, draws: Array) -> Array:
        _, table, fixed = bound
        result = np.empty((len(draws), len(fixed)))
        result[:] = fixed
        program = self._program((outputs.write_each,))
        self._run(program, table, draws.ctypes.data, None, result.ctypes.data, *draws.shape, 1, 1.0)
        return result

    def summarize(self, bound: Bound, draws: Array, weights: Array | None, spread: bool) -> Summary:
        _, table, fixed = bound
        if spread:
            result = np.empty((4, len(fixed)))
            result[:] = fixed
            result[1] = 0.0
        else:
            result = fixed.copy()
        program = self._program((outputs.accumulate, int(weights is not None), int(spread)))
        count, width = draws.shape
        rows, target = draws.ctypes.data, result.ctypes.data
        if weights is None:
            weight = float(count)
            self._run(program, table, rows, None, target, count, width, 1, weight)
        else:
            weight = float(weights.sum())
            # The heaviest draw is the reference: a light one may lie far from the mean.
            heaviest = rows + draws.itemsize * width * int(weights.argmax())
            arguments = (weights.ctypes.data, target)
            workspace = self._workspace()
            start = (program, workspace[1], table)
            self._processor.run(*start, heaviest, *arguments, 1, width, 1, 1.0)
            self._processor.run(*start, rows, *arguments, count, width, 0, weight or 1.0)
            self._idle_workspaces.append(workspace)
        if spread:
            return Summary(weight, result[0], result[1], result[2], result[3])
        return Summary(weight, result)

    def summarize_grid(self, points: Array, groups: Array, spread: bool) -> Array:
        plan, processor, (count, width) = self._plan, self._processor, groups.shape[1:]
        program = self._program((outputs.accumulate, 0, int(spread)))
        tables = np.tile(plan.table, (len(points), 1))
        tables[:, : points.shape[1]] = points
        workspace, addresses = self._workspace(), _addresses(tables)
        for table in addresses if len(self._per_point[0]) > 1 else []:
            processor.run(self._per_point[1], workspace[1], table, None, None, None, 1, 0, 1, 1.0)
        results = np.empty((len(points), len(groups), 4 if spread else 1, plan.fixed_outputs.size))
        results[:] = tables[:, None, None, plan.fixed_outputs]
        results[:, :, 1:2] = 0.0
        targets = _addresses(results.reshape(len(points) * len(groups), -1))
        pairs = itertools.product(addresses, _addresses(groups))
        for (table, rows), target in zip(pairs, targets, strict=True):
            processor.run(program, workspace[1], table, rows, None, target, count, width, 1, count)
        self._idle_workspaces.append(workspace)
        return results

    def _run(self, program: int, *arguments: float | None) -> None:
        workspace = self._workspace()
        self._processor.run(program, workspace[1], *arguments)
        self._idle_workspaces.append(workspace)

    def _workspace(self) -> tuple[Array, int]:
        try:
            return self._idle_workspaces.pop()
        except IndexError:
            memory = np.zeros(self._plan.workspace_size + ALIGNMENT)
            return memory, memory.ctypes.data + -memory.ctypes.data % ALIGNMENT

    def _program(self, sink: Handler) -> int:
        """The address of the per-block program whose outputs go to `sink`."""
        if sink not in self._per_block:
            # Should two threads get here, the first one's program must stay alive.
            self._per_block.setdefault(sink, self._link(self._plan.per_block, sink))
        return self._per_block[sink][1]

    def _link(self, program: Program, sink: Handler) -> tuple[NDArray[Any], int]:
        handlers = [
            (sink[0], handler[1], *sink[1:]) if handler[0] == OUTPUT else handler
            for handler in program.handlers
        ]
        addresses = np.array(self._processor.addresses(handlers), dtype=np.uint64)
        instructions = program.instructions.copy()
        instructions["handler"] = addresses[instructions["handler"]]
        if program.lists is not None:
            instructions = np.concatenate((instructions.view("i4"), program.lists.ravel()))
        return instructions, instructions.ctypes.data


def _addresses(array: Array) -> list[int]:
    """Of its rows."""
    start, stride = array.ctypes.data, array.strides[0]
    return [start + stride * row for row in range(len(array))]
