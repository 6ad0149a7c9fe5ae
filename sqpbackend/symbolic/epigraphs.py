"""Slack variables in the place of the abs, min and max that a minimisation presses on.

With w >= 0, the term w max(a, b) of something to be kept low is the least t with w a <= t and
w b <= t. The weight may be any expression of what is not being chosen. Where it is negative the
kink is concave, and stays: no minimum lies on it.
"""

from typing import NamedTuple

import casadi as ca

from sqpbackend.symbolic.branches import SWITCHES, name_corners
from sqpbackend.symbolic.graphs import depends_on, is_scalar_graph, operations_in
from sqpbackend.symbolic.tape import FLAT, Tape, applied

_CORNERS = ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN
_JUMPS = {*FLAT, ca.OP_FMOD, ca.OP_REMAINDER, ca.OP_COPYSIGN}  # slopes do not show what they read


class Lifted(NamedTuple):
    column: ca.SX
    slacks: ca.SX
    rows: ca.SX  # two for each slack, which must be at most 0


class _Corner(NamedTuple):
    """`symbol` stands for `node`, which is `sign` times the largest of `sides`."""

    symbol: ca.SX
    node: ca.SX
    sign: float
    sides: list[ca.SX]


def lifted(column: ca.SX, chosen: ca.SX) -> Lifted:
    """Each entry of `column` is to be kept low by a choice of the symbols `chosen`."""
    pending, corners = _with_corners_named(column, chosen)
    if not corners:
        return Lifted(column, ca.SX(0, 1), ca.SX(0, 1))
    symbols, done, slacks = ca.vcat([each.symbol for each in corners]), [], [ca.SX(0, 1)]
    while pending.numel():  # the new rows may hold the inner corners
        slopes, rows = ca.jacobian(pending, symbols), [ca.SX(0, 1)]
        weights, entries = ca.vec(slopes.nz[:]), ca.vertsplit(pending)
        varies = depends_on(weights, ca.vertcat(chosen, symbols))
        remains: dict[int, dict[int, ca.SX]] = {}  # by row and corner
        for place, (row, at) in enumerate(zip(*slopes.sparsity().get_triplet(), strict=True)):
            corner = corners[at]
            if varies[place] or (weight := ca.fmax(corner.sign * weights[place], 0)).is_zero():
                continue
            slacks.append(ca.SX.sym("slack"))
            entries[row] += slacks[-1]
            remains.setdefault(row, {})[at] = ca.if_else(weight > 0, 0, corner.symbol)
            rows += [_weighted(weight, side) - slacks[-1] for side in corner.sides]
        for row, left in remains.items():
            entries[row] = ca.substitute(
                entries[row], symbols[list(left)], ca.vcat([*left.values()])
            )
        done += entries
        pending = ca.vcat(rows)
    whole = ca.substitute(ca.vcat(done), symbols, ca.vcat([each.node for each in corners]))
    entries, rows = ca.vertsplit(whole, [0, column.numel(), whole.numel()])
    return Lifted(entries if len(slacks) > 1 else column, ca.vcat(slacks), rows)


def _weighted(weight: ca.SX, term: ca.SX) -> ca.SX:
    """A branch that is not taken has no weight, and may be undefined."""
    return weight * term if weight.is_constant() else ca.if_else(weight > 0, weight * term, 0)


def _with_corners_named(column: ca.SX, chosen: ca.SX) -> tuple[ca.SX, list[_Corner]]:
    """With a symbol for each corner that `chosen` moves."""
    picks, own = ca.SX.sym("pick", column.numel()), {s.element_hash() for s in chosen.nonzeros()}
    others = [each for each in ca.symvar(column) if each.element_hash() not in own]
    function = ca.Function("all", [chosen, ca.vertcat(picks, *others)], [ca.dot(picks, column)])
    if not is_scalar_graph(function) or operations_in(function).isdisjoint({*_CORNERS, *SWITCHES}):
        return column, []
    tape = Tape(function)
    name_corners(tape)
    changed: dict[int, ca.SX] = {}
    corners = []
    for index in sorted(tape.users()):
        operation, operands = tape.operations[index], tape.operands[index]
        is_corner = operation in _CORNERS and tape.slopes[index]
        if not is_corner and (operation in _JUMPS or changed.keys().isdisjoint(operands)):
            continue
        values = [changed[each] if each in changed else tape.node(each) for each in operands]
        if operation == ca.OP_IF_ELSE_ZERO:
            values[0] = tape.node(operands[0])
        changed[index] = ca.SX.sym("corner") if is_corner else applied(operation, values)
        if is_corner:
            sign = -1.0 if operation == ca.OP_FMIN else 1.0
            sides = [values[0], -values[0]] if operation == ca.OP_FABS else values
            sides = [sign * side for side in sides]
            corners.append(_Corner(changed[index], tape.node(index), sign, sides))
    if tape.root not in changed:
        return column, []
    return ca.densify(ca.gradient(changed[tape.root], picks)), corners
