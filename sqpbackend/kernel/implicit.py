"""A kernel whose function holds equations to be solved for each draw."""

from typing import Any

import casadi as ca
import numpy as np

from sqpbackend.kernel.blocks import Block, make_block_plan
from sqpbackend.kernel.compiled import CompiledEvaluator
from sqpbackend.kernel.kernel import Kernel
from sqpbackend.symbolic.building import built_once

_USUAL_TURNS = 4


class ImplicitKernel(Kernel):
    """`function` is laid out as `blocks.py` describes. It runs only on the compiled path."""

    def __init__(
        self, function: ca.Function, draw_size: int, outputs: int, blocks: list[Block]
    ) -> None:
        super().__init__(function)
        self._draw_size, self._output_size, self._blocks = draw_size, outputs, blocks

    def __reduce__(self) -> tuple[Any, ...]:
        return ImplicitKernel, (self._function, self._draw_size, self._output_size, self._blocks)

    @built_once
    def grows_slowly(self) -> bool:
        return False

    @built_once
    def operations(self) -> int:
        solving = [
            b.elimination.work + 3 * b.elimination.slots
            for b in self._blocks
            if b.matrix is not None
        ]
        return _USUAL_TURNS * (self._analysis.operations // 2 + int(np.sum(solving)))

    @built_once
    def _evaluator(self) -> CompiledEvaluator:
        assert self._processor is not None and self._analysis.graph is not None
        sizes = self._point_size, self._draw_size, self._function.nnz_in(1), self._output_size
        return CompiledEvaluator(
            make_block_plan(self._analysis.graph, *sizes, self._blocks), self._processor
        )
