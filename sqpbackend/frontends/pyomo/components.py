"""Find the active parts of a Pyomo model, and refuse the kinds that cannot be solved."""

from typing import Any

from pyomo.core.base import Block, Constraint, Objective, Suffix, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent

from sqpbackend.errors import ModelError

_DISCRETISE = "Discretise the model first, with TransformationFactory('dae.collocation')"
_CONTINUOUS = "stosqp solves only continuous problems: deactivate it or reformulate it smoothly"
# By name, so that none of Pyomo's extensions has to be imported.
_REMEDIES = {
    "DerivativeVar": _DISCRETISE,
    "Integral": _DISCRETISE,
    "Arc": "Expand it first, with TransformationFactory('network.expand_arcs')",
    "Complementarity": "Transform it first, with TransformationFactory('mpec.simple_nonlinear')",
}


def active_parts(model: Any) -> tuple[Any, list[Any]]:
    """The one active objective, or None, and the active constraints."""
    _check_is_instance(model)
    objectives, constraints = [], []
    for block in model.block_data_objects(active=True):
        for kind in block.collect_ctypes(descend_into=False):
            if kind is Objective:
                objectives += _active(block, kind)
            elif kind is Constraint:
                constraints += _active(block, kind)
            elif kind is not Block and kind is not Suffix:
                _refuse_active(block, kind)
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives[:5])
        raise ModelError(
            f"The model has {len(objectives)} active objectives ({names}). Deactivate all but one."
        )
    return (objectives[0] if objectives else None), constraints


def in_declared_order(model: Any, variables: list[Any]) -> list[Any]:
    """`variables` in the order the model lists them."""
    remaining = {id(variable): variable for variable in variables}
    listed = _root(model).component_data_objects(Var)
    ordered = [remaining.pop(id(variable)) for variable in listed if id(variable) in remaining]
    return ordered + list(remaining.values())  # those in blocks of other kinds


def check_membership(model: Any, variables: list[Any], parameters: list[Any]) -> None:
    """Refuse variables of another model, and variables or Params that have been deleted."""
    root = _root(model)
    for variable in _one_per_component(variables):
        if variable.parent_block() is None or _root(variable.parent_block()) is not root:
            raise ModelError(
                f"The variable '{variable.name}' is not part of the model '{root.name}': it "
                "belongs to another model, or was deleted or replaced. Rebuild the expressions "
                "that use it."
            )
    for parameter in _one_per_component(parameters):
        if parameter.parent_block() is None:
            raise ModelError(
                f"The Param '{parameter.name}' is not part of any model: it was deleted or "
                "replaced. Rebuild the expressions that use it."
            )


def _one_per_component(entries: list[Any]) -> list[Any]:
    return list({id(entry.parent_component()): entry for entry in entries}.values())


def _root(block: Any) -> Any:
    while block.parent_block() is not None:
        block = block.parent_block()
    return block


def _check_is_instance(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise ModelError(
            f"stosqp solves a pyomo.environ ConcreteModel or Block, not a {type(model).__name__} "
            f"from {type(model).__module__}."
        )
    if not model.parent_component().is_constructed():
        raise ModelError(
            f"The model '{model.name}' is abstract. Solve what its create_instance() returns."
        )
    if not model.active:
        raise ModelError(f"The block '{model.name}' is deactivated. Activate it to solve it.")


def _active(block: Any, kind: type) -> list[Any]:
    return list(block.component_data_objects(kind, active=True, descend_into=False))


def _refuse_active(block: Any, kind: type) -> None:
    if kind.__name__ not in _REMEDIES and not issubclass(kind, ActiveComponent):
        return
    for entry in _active(block, kind):
        remedy = _REMEDIES.get(kind.__name__, _CONTINUOUS)
        raise ModelError(f"The {kind.__name__} '{entry.name}' cannot be solved. {remedy}.")
