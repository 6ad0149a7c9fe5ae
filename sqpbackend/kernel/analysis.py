"""Decide whether a function can be compiled, and measure the ones that cannot."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from sqpbackend.kernel.calls import graph_with_lookups
from sqpbackend.kernel.graph import DRAW, POINT, Graph, read_graph
from sqpbackend.kernel.merging import merged
from sqpbackend.kernel.operations import NON_SMOOTH, SUPPORTED
from sqpbackend.kernel.unrolling import is_worth_unrolling, unroll
from sqpbackend.symbolic.graphs import holds_assertion, operations_in

# Guesses at the operations in one call of a function that we cannot see into.
LOOKUP_COST, SOLVER_COST = 300, 150_000
BOTH = 1 << POINT | 1 << DRAW
# Words in the class names of called functions, most telling first.
CALLEES = {
    "an integrator": ("Cvodes", "Idas", "RungeKutta", "Collocation", "Integrator"),
    "a callback": ("Callback",),
    "an interpolant": ("Interpolant", "BSpline"),
}


@dataclass(frozen=True)
class Analysis:
    operations: int
    has_kinks: bool
    graph: Graph | None = None
    obstacle: str = ""  # why there is no graph


def analyse(function: ca.Function) -> Analysis:
    if holds_assertion(function):  # expanding would drop it
        return _analyse_opaque(function, "an assertion")
    if is_worth_unrolling(function) and (graph := unroll(function)):
        return Analysis(graph.operations_per_draw(), graph.has_kinks(), graph)
    try:
        expanded = function if function.is_a("SXFunction") else function.expand()
    except RuntimeError:
        return _analyse_opaque(function, "an operation that cannot be expanded")
    graph = graph_with_lookups(expanded) if expanded.find_functions(0) else read_graph(expanded)
    if graph is None:
        return _analyse_opaque(expanded, "a call of another function")
    graph = merged(graph)
    measures = graph.operations_per_draw(), graph.has_kinks()
    if not np.isin(graph.operation, SUPPORTED).all():
        return Analysis(*measures, obstacle="an operation without vector code")
    return Analysis(*measures, graph)


def _analyse_opaque(function: ca.Function, obstacle: str) -> Analysis:
    functions = [function, *function.find_functions(-1)]
    classes = " ".join(each.class_name() for each in functions)
    named = (name for name, words in CALLEES.items() if any(word in classes for word in words))
    operations = sum(_cost(each) for each in functions)
    rough_callees = any(is_rough(each) for each in functions[1:])
    if _is_graph(function):
        has_kinks = _mixes_in(function, {*NON_SMOOTH, *([ca.OP_CALL] if rough_callees else [])})
    else:
        has_kinks = rough_callees or is_rough(function)
    return Analysis(operations, has_kinks, obstacle=next(named, obstacle))


def _cost(function: ca.Function) -> int:
    if _is_graph(function):
        return int(function.n_instructions())
    is_lookup = any(word in function.class_name() for word in CALLEES["an interpolant"])
    return LOOKUP_COST if is_lookup else SOLVER_COST


def _is_graph(function: ca.Function) -> bool:
    return bool(function.is_a("SXFunction") or function.is_a("MXFunction"))


def is_rough(function: ca.Function) -> bool:
    if not _is_graph(function):
        return "LinearInterpolant" in function.class_name()
    return not operations_in(function).isdisjoint(NON_SMOOTH)


def _mixes_in(function: ca.Function, operations: set[int]) -> bool:
    """Whether the point and the draw both reach one of the operations."""
    sources: dict[int, int] = {}  # for each slot, a bit for each input that it depends on
    for index in range(function.n_instructions()):
        operation, reads = function.instruction_id(index), function.instruction_input(index)
        if operation == ca.OP_OUTPUT:
            continue
        found = 0
        if operation == ca.OP_INPUT:
            found = 1 << reads[0]
        else:
            for slot in reads:
                found |= sources.get(slot, 0)
        if found == BOTH and operation in operations:
            return True
        sources.update((slot, found) for slot in function.instruction_output(index) if slot >= 0)
    return False
