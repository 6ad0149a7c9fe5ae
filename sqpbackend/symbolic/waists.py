"""A Hessian that is dense only through a few long sums, as in a loss of `dot(features, x)`.

Call those sums the waists t(x), with the Jacobian J, and write the function as F(x, t(x)). Then

    Hessian = S + J'M + M'J,   M = F_tx + F_tt J / 2,

where S is the Hessian of F + F_t t in x alone, which is sparse. So a mean over many draws is one
product of matrices.
"""

from typing import NamedTuple

import casadi as ca

from sqpbackend.symbolic.building import watched
from sqpbackend.symbolic.hessian import column_length, second_derivatives
from sqpbackend.symbolic.tape import Tape, applied

_NARROW = 20  # variables that a node may read without making the Hessian dense
_MOST_WAISTS = 16  # beyond, products with the unit vectors are as quick
_MOST_OPERATIONS = 1_000_000  # the graph is walked in Python
_LINEAR = ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE


class Waists(NamedTuple):
    slopes: ca.SX  # J'
    bends: ca.SX  # M'
    upper: ca.SX  # the upper triangle of S
    is_plain: bool  # whether there is one waist and M is a multiple of J


def waists_of(function: ca.Function) -> Waists | None:
    """In the first input of a scalar graph. None if its Hessian is not of this kind."""
    if function.n_instructions() > _MOST_OPERATIONS:
        return None
    tape = Tape(function)
    found = _long_sums(tape)
    if not 0 < len(found) <= _MOST_WAISTS:
        return None
    x, t, weights = tape.inputs[0], ca.SX.sym("t", len(found)), ca.SX.sym("weights", len(found))
    sums, changed = (
        ca.vcat([tape.node(index) for index in found]),
        dict(zip(found, t.nonzeros(), strict=True)),
    )
    for index, operands in watched(enumerate(tape.operands)):
        if index not in changed and not changed.keys().isdisjoint(operands):
            sides = [changed[each] if each in changed else tape.node(each) for each in operands]
            changed[index] = applied(tape.operations[index], sides)
    outer = changed[tape.root]
    held = outer + ca.dot(weights, sums)
    gradient, pulls = ca.gradient(held, x), ca.gradient(outer, t)
    if column_length(gradient, x) > _NARROW:
        return None
    upper = second_derivatives(held, gradient, x)
    if not isinstance(upper, ca.SX):
        return None
    slopes = ca.jacobian(sums, x).T
    across = ca.sparsify(ca.jacobian(pulls, x).T)
    bends = across + slopes @ (ca.jacobian(pulls, t) / 2)
    parts = ca.substitute([ca.densify(bends), upper], [weights], [pulls])
    bends, upper = ca.substitute(parts, [t], [sums])
    return Waists(ca.densify(slopes), bends, upper, len(found) == 1 and not across.nnz())


def _long_sums(tape: Tape) -> list[int]:
    """The first sums of many variables that something bends, before any factor or offset."""
    reads: dict[int, frozenset[int] | None] = {}  # the variables, or None if they are many
    sums: dict[int, int] = {}  # for a node that is a long sum but for a factor or an offset
    found: set[int] = set()
    for index, (operation, operands) in enumerate(zip(tape.operations, tape.operands, strict=True)):
        if operation == ca.OP_INPUT and tape.slopes[index]:
            reads[index] = frozenset([index])
        if not (moving := [each for each in operands if each in reads]):
            continue
        first, last = reads[moving[0]], reads[moving[-1]]
        both = None if first is None or last is None else first | last
        reads[index] = both if both is not None and len(both) <= _NARROW else None
        is_scaled = operation == ca.OP_MUL or (operation == ca.OP_DIV and moving[0] == operands[0])
        if not (operation in _LINEAR or (is_scaled and len(moving) == 1)):
            found.update(sums[each] for each in moving if each in sums)
        elif reads[index] is None and all(reads[each] or each in sums for each in moving):
            sums[index] = index if len(moving) > 1 else sums[moving[0]]
    return sorted(found)
