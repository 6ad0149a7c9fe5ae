"""The piecewise constant operations of an objective, at which it could jump."""

import casadi as ca

from sqpbackend.symbolic.graphs import operands_of, operations_in
from sqpbackend.symbolic.lookups import grid_limits

_STEPS = {ca.OP_LT, ca.OP_LE, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL}
_HIDDEN_STEPS = {
    ca.OP_FMOD: lambda a, b: ca.floor(a / b),
    ca.OP_REMAINDER: lambda a, b: ca.floor(a / b + 0.5),
    ca.OP_COPYSIGN: lambda a, b: ca.sign(b),
}


def switches_of(objective: ca.Function) -> tuple[list[ca.SX], ca.SX] | None:
    """The inputs and a column of the switches' states; None if it has none that can be seen."""
    graphs = [objective, *objective.find_functions(-1)]
    graphs = [each for each in graphs if each.is_a("SXFunction") or each.is_a("MXFunction")]
    called = objective.find_functions(-1)
    splines = {hash(each): ends for each in called if (ends := grid_limits(each)) is not None}
    steps = {*_STEPS, *_HIDDEN_STEPS}
    if not splines and all(operations_in(each).isdisjoint(steps) for each in graphs):
        return None
    try:
        scalar = objective if objective.is_a("SXFunction") else objective.expand()
    except RuntimeError:
        return None
    states = []
    for node in scalar.instructions_sx().nonzeros():
        if node.op() in _STEPS:
            states.append(ca.SX(node))
        elif node.op() in _HIDDEN_STEPS:
            states.append(_HIDDEN_STEPS[node.op()](ca.SX(node).dep(0), ca.SX(node).dep(1)))
        elif node.op() == ca.OP_CALL and hash(ca.SX(node).which_function()) in splines:
            ends = splines[hash(ca.SX(node).which_function())]
            for axis, at in enumerate(operands_of(ca.SX(node))):  # a spline is 0 off its grid
                low, high = ends[axis % len(ends)]
                states.append(ca.logic_and(at >= low, at <= high))
    return (scalar.sx_in(), ca.vcat(states)) if states else None
