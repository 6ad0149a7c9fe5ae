"""The objective of a model with implicit states, as the oracle needs it."""

from functools import cache, partial
from typing import Any

import casadi as ca
import numpy as np

from sqpbackend.arrays import Array
from sqpbackend.kernel import Summary
from sqpbackend.kernel.analysis import is_rough
from sqpbackend.kernel.summary import summarize_rows
from sqpbackend.oracle.objective import Corners, DrawFunction, ObjectiveFunctions
from sqpbackend.oracle.rounding import rounded_model
from sqpbackend.oracle.switches import switches_of
from sqpbackend.problem import Model
from sqpbackend.stages.state_kernel import Layout, Parts, StateKernel
from sqpbackend.stages.system import ImplicitSystem
from sqpbackend.symbolic.building import BUILDING, built_once
from sqpbackend.symbolic.calling import Pattern
from sqpbackend.symbolic.graphs import entries_of

_DIFFERENCE_STEP = 1e-5  # well above what Newton's method leaves in a gradient


class StateFunction(DrawFunction):
    """A column in `point`, the draw and the unknowns."""

    is_random: Any = True

    def __init__(
        self,
        system: ImplicitSystem,
        point: ca.SX,
        column: ca.SX,
        adjoint: ca.SX | None = None,
        extra: ca.SX | None = None,
    ) -> None:
        """Each draw is followed by values of the `extra` symbols."""
        self._extra = ca.SX(0, 1) if extra is None else extra
        self._system, self._point, self._column, self._adjoint = system, point, column, adjoint
        self.outputs = column.numel()
        self._kernels: dict[bool, Any] = {}

    def kernel(self, compiled: bool) -> Any:
        with BUILDING:
            if compiled not in self._kernels:
                self._kernels[compiled] = StateKernel(self._parts, self._layout, compiled)
            return self._kernels[compiled]

    @built_once
    def single(self) -> Any:
        return lambda point, draw: self.kernel(True).bind(point).each(draw[None])[0]

    @built_once
    def _parts(self) -> Parts:
        system = self._system
        function = system.function(self._point, self._column, self._adjoint, self._extra)
        equations = system.equations
        known = ca.vertcat(equations.u, equations.p)
        given = partial(
            _started_by_lane, system, self._point, self._column, self._adjoint, self._extra
        )
        unknowns = partial(_started_by_lane, system, known, equations.unknowns, None, ca.SX(0, 1))
        return Parts(
            system.kernel(function, self.outputs),
            cache(given),
            cache(unknowns),
            function,
            equations.singly,
        )

    @property
    def _layout(self) -> Layout:
        system, equations = self._system, self._system.equations
        adjoint = None if self._adjoint is None else system.adjoint_entries(self.outputs)
        known = equations.u.numel() + equations.p.numel()
        return Layout(
            self.outputs, system.draw_size, equations.y.numel(), equations.implicit, known, adjoint
        )


def _started_by_lane(
    system: ImplicitSystem, point: ca.SX, column: ca.SX, adjoint: ca.SX | None, extra: ca.SX
) -> Any:
    with BUILDING:
        function = system.function(point, column, adjoint, extra, ca.SX.sym("start", system.size))
        return system.kernel(function, column.numel())


class StagedObjective(ObjectiveFunctions):
    """`f` and `watched` are expressions in the unknowns, and in `p` beyond the equations' own.

    `model` is the first stage's, with no objective.
    """

    may_be_certain = False

    def __init__(
        self,
        model: Model,
        system: ImplicitSystem,
        p: ca.SX,
        f: ca.SX,
        watched: ca.SX,
        differentiated: int,
    ) -> None:
        self.model, self._system, self._watched_column = model, system, watched
        self._x, self._p, self._f, self.differentiated = system.equations.u, p, f, differentiated
        self.is_scalar_graph = system.equations.is_scalar_graph
        self.difference_step = _DIFFERENCE_STEP if self.is_scalar_graph else 1e-4
        self.has_cheap_hessian, self.hessian_entries = False, model.n**2  # type: ignore[assignment]

    @property
    def operations(self) -> int:
        return 10**6  # solving singly is so slow that compiling always pays

    def has_kinks(self, compiled: bool) -> bool:
        return self._has_kinks

    @built_once
    def gradient(self) -> Any:
        symbols = ca.vertcat(self._x, self._p[: self.differentiated, 0])
        gradient, adjoint = self._system.with_adjoint(self._f, symbols)
        column = ca.vertcat(self._f, gradient, self._watched_column)
        return StateFunction(self._system, ca.vertcat(self._x, self._p), column, adjoint)

    @built_once
    def hessian(self) -> Any:
        upper = ca.Sparsity.upper(self.model.n)
        return _Differenced(self.gradient, self._system.prefix.numel(), self.model.n), Pattern(
            upper, self.model.dense
        )

    @built_once
    def corners(self) -> Corners | None:
        """Those of the objective. Slopes in the states stand in for slopes in the first stage."""
        system, equations, n = self._system, self._system.equations, self.model.n
        rounded = rounded_model(self._with_states_free)
        if rounded is None:
            return None
        widths, units = ca.SX.sym("width", rounded.gaps.numel()), ca.SX.sym("unit", n)
        of_steps = entries_of(
            system.prefix, system.draw_size + equations.y.numel() + equations.implicit
        )
        both, sizes = ca.vertcat(self._x, equations.unknowns), ca.vertcat(units, 1e8 / of_steps)
        f = rounded.model.objective(both, ca.vertcat(self._p, widths, sizes), equations.xi)
        p = ca.vertcat(self._p, widths, units)
        objective = StagedObjective(
            self.model, system, p, f, self._watched_column, self.differentiated
        )
        reach = ca.densify(ca.fabs(ca.jacobian(rounded.gaps, rounded.inputs[0])) @ sizes)
        column = ca.substitute(
            [ca.vertcat(rounded.gaps, reach)], rounded.inputs, [both, self._p, equations.xi]
        )[0]
        return Corners(
            objective, StateFunction(system, ca.vertcat(self._x, self._p, units), column)
        )

    @property
    def _kinked_function(self) -> ca.Function:
        return self._with_states_free.objective

    @built_once
    def switches(self) -> Any:
        found = switches_of(self._whole)
        return found and self._function("switches", found[1])

    @built_once
    def _whole(self) -> ca.Function:
        """One expression that holds every operation."""
        equations = self._system.equations
        both = ca.vertcat(self._x, equations.unknowns)
        return ca.Function(
            "whole", [both, self._p, equations.xi], [self._f + ca.sum1(self._system.residual)]
        )

    @built_once
    def _has_kinks(self) -> bool:
        """An unknown depends on both the first stage and the draw, so any kink in one counts."""
        return any(map(is_rough, [self._whole, *self._whole.find_functions(-1)]))

    @built_once
    def _with_states_free(self) -> Model:
        equations = self._system.equations
        both = ca.vertcat(self._x, equations.unknowns)
        return Model(both, self._p, equations.xi, self._f, ca.SX(0, 1), self.model.names)

    def _function(self, name: str, column: ca.SX) -> Any:
        return StateFunction(self._system, ca.vertcat(self._x, self._p), column)


class _Differenced:
    """The upper triangle of each draw's Hessian, for the methods that ask for it.

    It serves as its own kernel, which takes a gradient for each variable.
    """

    is_random, wants_primer = True, False

    def __init__(self, gradient: Any, first: int, n: int) -> None:
        self._gradient, self._first, self._n = gradient, first, n
        self._point = np.zeros(0)

    def kernel(self, compiled: bool) -> "_Differenced":
        return _Differenced(self._gradient.kernel(compiled), self._first, self._n)

    @property
    def path(self) -> str:
        return str(self._gradient.path)

    @property
    def operations(self) -> int:
        return int((1 + self._n) * self._gradient.operations)

    def single(self, point: Array, draw: Array) -> Array:
        return self.kernel(True).bind(point).summarize(draw[None]).mean

    def bind(self, point: Array) -> "_Differenced":
        bound = _Differenced(self._gradient, self._first, self._n)
        bound._point = point
        return bound

    def summarize(
        self, draws: Array, weights: Array | None = None, spread: bool = False
    ) -> Summary:
        def slopes(point: Array) -> Array:
            return self._gradient.bind(point).each(draws)[:, 1 : 1 + self._n]

        base, columns = slopes(self._point), []
        for i in range(self._n):
            moved = self._point.copy()
            step = _DIFFERENCE_STEP * (abs(moved[self._first + i]) + 1e-2)
            moved[self._first + i] += step
            columns.append((slopes(moved) - base)[:, : i + 1] / step)
        return summarize_rows(np.hstack(columns), weights, spread)
