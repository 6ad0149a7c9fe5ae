"""Turn a Pyomo model into CasADi expressions, and notice when they no longer describe it."""

import math
import operator
from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
from pyomo.common.enums import ObjectiveSense
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr.relational_expr import RangedExpression

from sqpbackend.errors import ModelError
from sqpbackend.frontends.pyomo.components import check_membership, in_declared_order
from sqpbackend.frontends.pyomo.declarations import Declaration, Part, declaration_of, entry_name
from sqpbackend.frontends.pyomo.operations import Untranslatable
from sqpbackend.frontends.pyomo.recorder import Recorder


@dataclass(eq=False)
class Translation:
    """A model's structure. Every number that can change without altering it is in `p`."""

    objective: Any
    maximize: bool
    variables: list[Any]  # the entries of x
    parameters: list[Any]  # the entries of p: certain Params, then the fixed variables
    random: list[Part]  # the entries of xi
    constraints: list[Any]  # every active one
    rows: list[int]  # which of them are in g; the others have no free variable
    x: ca.SX
    p: ca.SX
    xi: ca.SX
    f: ca.SX  # to be minimised
    g: ca.SX
    limits: ca.Function  # p -> each constraint's lower bound, upper bound and constant body
    _bodies: list[Any]
    _named: list[tuple[Any, Any]]
    _fixed: list[Any]
    _params: list[Any]

    @property
    def sign(self) -> float:
        """The model's objective over the minimised one."""
        return -1.0 if self.maximize else 1.0

    @cached_property
    def only_in_limits(self) -> list[bool]:
        """For each entry of p, whether f and g do without it."""
        used = {symbol.element_hash() for symbol in ca.symvar(ca.vertcat(self.f, self.g))}
        return [symbol.element_hash() not in used for symbol in self.p.nonzeros()]

    def declarations(self) -> list[Declaration]:
        return _declarations(self._params)

    def describes(self, model: Any, objective: Any, constraints: list[Any]) -> bool:
        """Whether translating again would give the same. Pyomo's expressions are immutable."""
        same = (
            objective is self.objective
            and _maximizes(objective) == self.maximize
            and _identical(constraints, self.constraints)
            and _identical([constraint.expr for constraint in constraints], self._bodies)
            and all(expression.expr is body for expression, body in self._named)
            and all(variable.fixed for variable in self._fixed)
            and not any(variable.fixed for variable in self.variables)
        )
        if not same:
            return False
        check_membership(model, self.variables + self._fixed, self._params)
        return _keys(_entries(self.declarations())) == _keys(self.random)


def translate(model: Any, objective: Any, constraints: list[Any]) -> Translation:
    with PauseGC():  # millions of small objects, and no cycles among them
        return _translate(model, objective, constraints)


def _translate(model: Any, objective: Any, constraints: list[Any]) -> Translation:
    recorder = Recorder()
    tape = recorder.tape
    expressions = [constraint.expr for constraint in constraints]
    lowers, bodies, uppers = _record_constraints(recorder, constraints)
    cost = _record_objective(recorder, objective)
    check_membership(model, recorder.free + recorder.fixed, recorder.parameters)

    variables = in_declared_order(model, recorder.free)
    drawn = [param for param in recorder.parameters if declaration_of(param)]
    certain = [param for param in recorder.parameters if not declaration_of(param)]
    parameters = certain + recorder.fixed
    random = _entries(_declarations(drawn))
    x, p = ca.SX.sym("x", len(variables)), ca.SX.sym("p", len(parameters))
    xi = ca.SX.sym("xi", len(random))

    rows = [row for row, body in enumerate(bodies) if tape.varies[body]]
    zero = tape.constant(0.0)
    constants = [zero if tape.varies[body] else body for body in bodies]
    f, g, limits = tape.build(
        [
            (recorder.slots(variables), x),
            (recorder.slots(parameters), p),
            (recorder.slots(drawn), xi.get_nz(False, _columns(drawn, random))),
        ],
        [[cost], [bodies[row] for row in rows], lowers + uppers + constants],
    )
    return Translation(
        objective=objective,
        maximize=_maximizes(objective),
        variables=variables,
        parameters=parameters,
        random=random,
        constraints=constraints,
        rows=rows,
        x=x,
        p=p,
        xi=xi,
        f=f,
        g=g,
        limits=ca.Function("limits", [p], [limits]),
        _bodies=expressions,
        _named=list(recorder.named.values()),
        _fixed=recorder.fixed,
        _params=recorder.parameters,
    )


def _record_constraints(
    recorder: Recorder, constraints: list[Any]
) -> tuple[list[int], list[int], list[int]]:
    """The slots of each constraint's lower bound, body and upper bound."""
    record = recorder.record
    below, above = recorder.tape.constant(-math.inf), recorder.tape.constant(math.inf)
    lowers, bodies, uppers, params_so_far = [], [], [], []
    for constraint in constraints:
        try:
            expression = constraint.expr
            # Pyomo's own splitting raises an error of another type for a variable bound.
            ranged = expression.__class__ is RangedExpression
            lower, body, upper = expression.args if ranged else constraint.to_bounded_expression()
            bodies.append(recorder.record_body(body))
            lowers.append(below if lower is None else record(lower))
            uppers.append(above if upper is None else record(upper))
            if ranged and (recorder.tape.varies[lowers[-1]] or recorder.tape.varies[uppers[-1]]):
                raise Untranslatable("is a range with a variable bound. Split it in two")
        except Untranslatable as reason:
            raise ModelError(f"The constraint '{constraint.name}' {reason}.") from None
        params_so_far.append(len(recorder.parameters))
    for position, param in enumerate(recorder.parameters):
        if declaration_of(param):
            constraint = constraints[bisect_right(params_so_far, position)]
            raise ModelError(
                f"The constraint '{constraint.name}' depends on the random Param "
                f"'{param.name}'. Only the objective may: move the term there as a penalty, "
                "or give the constraint a Param that is not random."
            )
    return lowers, bodies, uppers


def _record_objective(recorder: Recorder, objective: Any) -> int:
    if objective is None:
        return recorder.tape.constant(0.0)
    try:
        cost = recorder.record(objective)
    except Untranslatable as reason:
        raise ModelError(f"The objective '{objective.name}' {reason}.") from None
    return recorder.tape.apply(ca.OP_NEG, cost) if _maximizes(objective) else cost


def _maximizes(objective: Any) -> bool:
    return objective is not None and objective.sense == ObjectiveSense.maximize


def _identical(these: list[Any], those: list[Any]) -> bool:
    return len(these) == len(those) and all(map(operator.is_, these, those))


def _declarations(params: list[Any]) -> list[Declaration]:
    found = dict.fromkeys(map(declaration_of, params))
    return sorted(filter(None, found), key=lambda declaration: declaration.rank)


def _entries(declarations: list[Declaration]) -> list[Part]:
    return [entry for declaration in declarations for entry in declaration.entries()]


def _keys(entries: list[Part]) -> list[tuple[int, Any]]:
    return [(id(param), index) for param, index in entries]


def _columns(drawn: list[Any], random: list[Part]) -> list[int]:
    """Where in xi each of the random entries `drawn` is."""
    column = {key: position for position, key in enumerate(_keys(random))}
    for position, (param, index) in enumerate(random):
        if column[id(param), index] != position:
            raise ModelError(
                f"'{entry_name(param, index)}' is in two random declarations: a block was cloned "
                "whose Params were declared jointly with it. Declare the clone's Params anew."
            )
    return [column[id(param.parent_component()), param.index()] for param in drawn]
