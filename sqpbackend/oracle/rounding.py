"""The objective with the corners of abs, min, max and branches rounded off within a given width.

Outside that width nothing changes. Inside, the slope runs from one side's to the other's, so the
rounded gradient is a subgradient that treats the kinks within the width as active.
"""

from functools import cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from sqpbackend.problem import Model
from sqpbackend.symbolic.branches import SWITCHES, Flip, flips_of, name_corners, sides_of
from sqpbackend.symbolic.building import watched
from sqpbackend.symbolic.graphs import expanded, is_scalar_graph, operations_in
from sqpbackend.symbolic.hessian import DEAR
from sqpbackend.symbolic.lookups import without_lookups
from sqpbackend.symbolic.tape import Tape, applied

_CORNERS = {ca.OP_FABS: 1.0, ca.OP_FMIN: -0.5, ca.OP_FMAX: 0.5}  # the share of |gap| in each
_MOST_OPERATIONS = 500_000  # the graph is walked in Python
_LARGEST_LOOKUP = 40_000  # operations: a second or so to round
_MOST_DIFFERENTIATED = 100_000  # nodes under all flips: their Hessian takes third derivatives
# A kink's sides have parallel slopes but for a share of the order of the relative width, and a
# jump's stay apart. The line between them is this many times the root of that width.
_PARALLEL = 3.0
_PROBES = 2  # directions, so that slopes seldom cancel along all


class Rounded(NamedTuple):
    model: Model  # after its parameters, one width for each corner, then each variable's unit
    inputs: list[ca.SX]  # x, p and xi of the model as written
    gaps: ca.SX  # how far each corner's argument is from the corner


def rounded_model(model: Model, braced: bool = False) -> Rounded | None:
    """None if there is no corner to round.

    If `braced`, a draw goes on with a stiffness for each corner, and then a centre for each. Half
    the stiffness times the squared distance from the centre is added to the size of the gap, and
    the gaps returned are those of the rounded model.
    """
    if model.is_known_smooth:
        return None
    objective = expanded(without_lookups(model.objective, _LARGEST_LOOKUP))
    if not is_scalar_graph(objective) or objective.n_instructions() > _MOST_OPERATIONS:
        return None
    operations = operations_in(objective)
    if operations.isdisjoint({*_CORNERS, *SWITCHES}):
        return None
    x, p, xi = objective.sx_in()
    if not operations.isdisjoint(SWITCHES):  # a test and its branch may repeat an expression
        objective = ca.Function("merged", [x, p, xi], [objective(x, p, xi)], {"cse": True})
    walk = _Walk(Tape(objective), braced)
    if not walk.widths:
        return None
    parameters = ca.vertcat(p, *walk.widths, walk.units)
    draw = ca.vertcat(xi, *walk.stiffnesses, *walk.centres)
    rounded = Model(x, parameters, draw, walk.root, ca.SX(0, 1), model.names)
    rounded.dense = model.dense
    return Rounded(rounded, [x, parameters, draw] if braced else [x, p, xi], ca.vcat(walk.gaps))


def reach_of(gaps: ca.SX, x: ca.SX, typical: ca.SX) -> ca.SX:
    """How much each gap can change when no variable moves by more than `typical`.

    Where all the slopes are dear to write out, a few such moves give a lower bound.
    """
    pattern = ca.jacobian_sparsity(gaps, x)
    passes = min(np.diff(each.colind()).max(initial=0) for each in (pattern, pattern.T))
    if passes <= _PROBES or passes * ca.n_nodes(gaps) <= DEAR / 4:
        return ca.densify(ca.fabs(ca.jacobian(gaps, x)) @ typical)
    rng, shape = np.random.default_rng(0), (x.numel(), _PROBES)
    shares = ca.DM(rng.choice([-1, 1], shape) * rng.uniform(0.5, 1, shape))
    changes = ca.jtimes(gaps, x, ca.repmat(typical, 1, _PROBES) * shares)
    return ca.densify(ca.sum2(ca.fabs(changes)) / _PROBES)


class _Walk:
    """Rebuilds what lies downstream of a corner."""

    def __init__(self, tape: Tape, braced: bool) -> None:
        self._tape, self._x, self._braced = tape, tape.inputs[0], braced
        self.units = ca.SX.sym("unit", self._x.numel())
        self.widths: list[ca.SX] = []
        self.gaps: list[ca.SX] = []
        self.stiffnesses: list[ca.SX] = []
        self.centres: list[ca.SX] = []
        self._changed: dict[int, ca.SX] = {}
        self._differentiated = 0
        name_corners(tape)
        users = tape.users()
        flips: dict[int, list[Flip]] = {}
        for flip in flips_of(tape, users):
            flips.setdefault(flip.reached[-1], []).append(flip)
        for index in watched(sorted(users)):
            self._rebuild(index)
            if index in flips:
                terms = [self._rounding_of(flip) for flip in flips[index]]
                self._changed[index] = sum(terms, self._latest(index))
        self.root = self._latest(tape.root)

    def _latest(self, index: int) -> ca.SX:
        return self._changed[index] if index in self._changed else self._tape.node(index)

    def _width_for(self, gap: ca.SX) -> ca.SX:
        self.gaps.append(gap)
        self.widths.append(ca.SX.sym("width"))
        if self._braced:
            self.stiffnesses.append(ca.SX.sym("stiffness"))
            self.centres.append(ca.SX.sym("centre"))
        return self.widths[-1]

    def _rebuild(self, index: int) -> None:
        tape = self._tape
        operation, operands = tape.operations[index], tape.operands[index]
        if operation in _CORNERS and tape.slopes[index]:
            sides = list(map(self._latest, operands))
            gap = _gap(sides if self._braced else list(map(tape.node, operands)))
            extra = [self._width_for(gap), *self.stiffnesses[-1:], *self.centres[-1:]]
            (self._changed[index],) = _rounding(operation, self._braced).call(sides + extra)
        elif not self._changed.keys().isdisjoint(operands):
            self._changed[index] = applied(operation, list(map(self._latest, operands)))

    def _rounding_of(self, flip: Flip) -> ca.SX:
        """What to add: a hinge's rounding times the change of slope, on draws with no jump."""
        tape = self._tape
        if self._differentiated > _MOST_DIFFERENTIATED:
            return ca.SX(0)
        below, gain = sides_of(tape, flip, self._latest)
        gap = self._latest(flip.more) - self._latest(flip.less)
        both = ca.vertcat(gain, gap)
        self._differentiated += ca.n_nodes(both)
        slopes = ca.jacobian(both, self._x) @ ca.diag(self.units)
        tilt, normal = slopes[0, :], slopes[1, :]
        squared = ca.sumsqr(normal)
        bend = ca.dot(tilt, normal) / (squared + (squared == 0))
        if bend.is_zero():
            return ca.SX(0)
        width = self._width_for(tape.node(flip.more) - tape.node(flip.less))
        # The sides must meet at the flip, and go on meeting along it.
        meet = ca.fabs(gain - bend * gap) <= ca.fabs(bend) * width
        allowed = (_PARALLEL * bend) ** 2 * width * ca.sqrt(squared)
        is_kink = ca.logic_and(meet, ca.sumsqr(tilt - bend * normal) <= allowed)
        first = flip.switches[0]
        if len(flip.switches) == 1 and tape.operations[first] in (ca.OP_LT, ca.OP_LE):
            is_above, to_side = self._latest(first), ca.SX(0)
        else:  # exactly at the flip, what is written may be neither side
            is_above = gap > 0
            to_side = below + is_above * gain - self._latest(flip.reached[-1])
        depth = ca.fmax(width - (2 * is_above - 1) * gap, 0)
        is_rounded = ca.logic_and(ca.fabs(gap) < width, is_kink)
        return ca.if_else(is_rounded, to_side + bend * depth**2 / (4 * width), 0)


def _gap(operands: list[ca.SX]) -> ca.SX:
    return operands[0] if len(operands) == 1 else ca.SX.binary(ca.OP_SUB, *operands)


@cache
def _rounding(operation: int, braced: bool) -> ca.Function:
    """Of the operands, the width and any brace. One call is quicker than its operations here."""
    operands = [ca.SX.sym("side") for _ in range(1 if operation == ca.OP_FABS else 2)]
    width, stiffness, centre = (ca.SX.sym(name) for name in ("width", "stiffness", "centre"))
    gap, half = _gap(operands), _CORNERS[operation] / 2
    is_near = ca.fabs(gap) < width
    inner = ca.SX.binary(ca.OP_IF_ELSE_ZERO, is_near, gap)  # so that a far gap overflows nothing
    blend = inner**2 * (half / width) + half * width  # Huber's function
    if operation != ca.OP_FABS:
        blend += 0.5 * (operands[0] + operands[1])
    value = ca.if_else(is_near, blend, applied(operation, operands))
    if not braced:
        return ca.Function("rounded", [*operands, width], [value])
    offset = ca.SX.binary(ca.OP_IF_ELSE_ZERO, stiffness, gap - centre)
    inputs = [*operands, width, stiffness, centre]
    return ca.Function("braced", inputs, [value + half * stiffness * offset**2])
