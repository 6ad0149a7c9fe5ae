"""A function of a point and a draw, ready to evaluate on many draws."""

from typing import Any

import casadi as ca
import numpy as np

from sqpbackend.arrays import Array
from sqpbackend.errors import ModelError, shortened
from sqpbackend.kernel import native
from sqpbackend.kernel.analysis import Analysis, analyse
from sqpbackend.kernel.compiled import CompiledEvaluator
from sqpbackend.kernel.mapped import MappedEvaluator, Primer, remembers_first_call
from sqpbackend.kernel.program import make_plan
from sqpbackend.kernel.summary import Summary
from sqpbackend.symbolic.building import BUILDING, built_once

_LOW_DEGREE = 4  # a higher power of an exponential law passes for a tail with no variance


class Kernel:
    """Evaluates `function(point, draw)`, whose inputs and one output are dense columns.

    Analysis and compilation wait until needed. `compile=False` leaves evaluation to CasADi.
    """

    def __init__(
        self, function: ca.Function, compile: bool = True, primer: Primer | None = None
    ) -> None:
        _check_signature(function)
        self._function, self._compile, self._primer = function, compile, primer
        self._point_size: int = function.nnz_in(0)
        self._draw_size: int = function.nnz_in(1)
        self._output_size: int = function.nnz_out(0)

    def __reduce__(self) -> tuple[Any, ...]:
        return Kernel, (self._function, self._compile, self._primer)

    @property
    def point_size(self) -> int:
        return self._point_size

    @property
    def path(self) -> str:
        """Either "compiled" or "casadi"."""
        return "casadi" if self._processor is None else "compiled"

    @property
    def description(self) -> str:
        if self._processor is not None:
            return f"LLVM vector code, {self._processor.lanes} lanes"
        if self._analysis.graph is None:
            return f"CasADi evaluation (the graph holds {self._analysis.obstacle})"
        if not self._compile:
            return "CasADi evaluation (compilation is off, or would not pay)"
        return "CasADi evaluation (this system forbids generated code)"

    @property
    def operations(self) -> int:
        """Operations that depend on the draw; a rough estimate if the graph cannot be expanded."""
        return self._analysis.operations

    @property
    def has_kinks(self) -> bool:
        """Whether the point and the draw both reach some non-smooth operation."""
        return self._analysis.has_kinks

    @built_once
    def has_only_squared_hinges(self) -> bool:
        graph = self._analysis.graph
        return graph is not None and graph.has_only_squared_hinges()

    @built_once
    def grows_slowly(self) -> bool:
        """As a polynomial of low degree in the draw does; False where that is not known."""
        graph = self._analysis.graph
        return graph is not None and graph.grows_like_power(_LOW_DEGREE)

    @built_once
    def wants_primer(self) -> bool:
        """Whether results would depend on which draw a thread or process happened to see first."""
        return self._primer is None and remembers_first_call(self._function)

    def prime(self, point: Array, draw: Array) -> None:
        with BUILDING:
            if self._primer is None:  # else another thread came first
                self._primer = point.copy(), draw.copy()
                vars(self).pop("_evaluator", None)
                vars(self)["wants_primer"] = False

    def bind(self, point: Array) -> "BoundKernel":
        """Evaluate what depends only on the point. Later changes to `point` have no effect."""
        point = np.asarray(point, dtype=np.float64).ravel()
        if len(point) != self._point_size:
            raise ModelError(f"The point has {len(point)} entries; pass {self._point_size}.")
        return BoundKernel(self, self._evaluator.bind(point))

    def summarize_grid(self, points: Array, groups: Array, spread: bool = False) -> Array:
        """For each point and each group of draws, the arrays of a `Summary` as rows.

        Only on the compiled path, where a small batch takes less time than the calls around it.
        """
        assert isinstance(self._evaluator, CompiledEvaluator) and groups.shape[1]
        assert (points.shape[1], groups.shape[2]) == (self._point_size, self._draw_size)
        return self._evaluator.summarize_grid(points, np.ascontiguousarray(groups, float), spread)

    @built_once
    def _analysis(self) -> Analysis:
        return analyse(self._function)

    @built_once
    def _processor(self) -> native.Processor | None:
        return native.host() if self._compile and self._analysis.graph is not None else None

    @built_once
    def _evaluator(self) -> CompiledEvaluator | MappedEvaluator:
        if self._processor is None or self._analysis.graph is None:
            return MappedEvaluator(self._function, self._primer)
        plan = make_plan(self._analysis.graph, self._point_size, self._draw_size)
        return CompiledEvaluator(plan, self._processor)


class BoundKernel:
    """A kernel at one point. Several threads may call it at once."""

    __slots__ = ("_draw_size", "_evaluator", "_output_size", "_state")

    def __init__(self, kernel: Kernel, state: Any) -> None:
        self._evaluator, self._state = kernel._evaluator, state
        self._draw_size, self._output_size = kernel._draw_size, kernel._output_size

    def each(self, draws: Array) -> Array:
        """The outputs, one row per draw."""
        draws = self._checked(draws)
        if not len(draws):
            return np.empty((0, self._output_size))
        return self._evaluator.each(self._state, draws)

    def summarize(
        self, draws: Array, weights: Array | None = None, spread: bool = False
    ) -> Summary:
        """The outputs' weighted mean, and with `spread` their squared deviations and extremes."""
        draws = self._checked(draws)
        if weights is not None:
            weights = np.ascontiguousarray(weights, dtype=np.float64)
            if weights.shape != (len(draws),):
                raise ModelError(
                    f"The weights have shape {weights.shape}; pass one for each of the "
                    f"{len(draws)} draws."
                )
        if not len(draws):
            return _summary_of_nothing(self._output_size, spread)
        return self._evaluator.summarize(self._state, draws, weights, spread)

    def _checked(self, draws: Array) -> Array:
        draws = np.ascontiguousarray(draws, dtype=np.float64)
        if draws.ndim != 2 or draws.shape[1] != self._draw_size:
            raise ModelError(
                f"The draws have shape {draws.shape}; pass an array of shape "
                f"(count, {self._draw_size})."
            )
        return draws


def _summary_of_nothing(size: int, spread: bool) -> Summary:
    """Merging with it changes nothing."""
    if not spread:
        return Summary(0.0, np.zeros(size))
    return Summary(
        0.0, np.zeros(size), np.zeros(size), np.full(size, np.inf), np.full(size, -np.inf)
    )


def _check_signature(function: ca.Function) -> None:
    if (function.n_in(), function.n_out()) != (2, 1):
        raise ModelError(
            f"A kernel needs two inputs (point, draw) and one output, not {shortened(function)}."
        )
    for pattern in (function.sparsity_in(0), function.sparsity_in(1), function.sparsity_out(0)):
        if not pattern.is_empty() and not (pattern.is_dense() and pattern.is_column()):
            raise ModelError(
                f"A kernel's inputs and output must be dense columns, unlike those of "
                f"{shortened(function)}. Use casadi.densify and casadi.vec."
            )
    if function.has_free():
        raise ModelError(
            f"The symbols {shortened(function.get_free())} are free. Make them inputs."
        )
