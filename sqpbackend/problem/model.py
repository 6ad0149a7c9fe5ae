"""A model's symbolic declaration, checked and turned into Functions."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca

from sqpbackend.errors import ModelError
from sqpbackend.kernel.analysis import is_rough
from sqpbackend.symbolic.forms import quickest_form
from sqpbackend.symbolic.graphs import depends_on, symbolic_inputs
from sqpbackend.symbolic.lookups import has_only_smooth_splines

# Up to this many variables plus constraints, dense matrices beat SciPy's sparse overhead.
DENSE_LIMIT = 250


@dataclass(frozen=True)
class Names:
    """What messages call the parts of a model."""

    variable: Callable[[int], str] = "x[{}]".format
    constraint: Callable[[int], str] = "g[{}]".format
    random: Callable[[int], str] = "xi[{}]".format
    objective: str = "f"
    how_to_stage: str = (  # the lines that would give a random constraint a meaning
        '    options["first_stage"] = u  # symbols of x\n'
        '    options["risk_g"] = sqpbackend.Chance(0.95)  # or Mean() for an equation'
    )
    how_to_limit: str = (  # and the one that would give a random limit a rule
        '    options["risk_g"] = sqpbackend.Chance(0.95)  # or Mean(); "risk_x" for bounds'
    )

    def advice(self, lines: str, part: str) -> str:
        """Those lines, about the Pyomo component of which `part` names an entry."""
        return lines.replace("m.constraint", "m." + re.sub(r"\[[^]]*\]$", "", part))

    def restricted(self, variables: Any, rows: Any) -> "Names":
        """For a model of these entries of x and g."""
        return replace(
            self,
            variable=lambda at: self.variable(int(variables[at])),
            constraint=lambda at: self.constraint(int(rows[at])),
        )


class Model:
    """Minimise E[f(x, p, xi)] with constraints g(x, p, xi), of dense SX or MX columns."""

    def __init__(self, x: Any, p: Any, xi: Any, f: Any, g: Any, names: Names | None = None) -> None:
        self.names = names or Names()
        self.n, self.m = x.numel(), g.numel()
        self.parameter_count, self.random_count = p.numel(), xi.numel()
        self.dense = self.n + self.m <= DENSE_LIMIT
        objective = _function("objective", [x, p, xi], f, self.names.objective)
        constraints = _function("constraints", [x, p, xi], g, "the constraints")
        self.objective, self.constraints = quickest_form(objective), quickest_form(constraints)
        # The comparisons that pick a spline's cell are no kinks.
        self.is_known_smooth = has_only_smooth_splines(objective) and not any(
            map(is_rough, [objective, *objective.find_functions(-1)])
        )

    @cached_property
    def random_rows(self) -> list[int]:
        """The rows of g that read xi, in order, whether or not they have a slope in it."""
        if not (self.m and self.random_count):
            return []
        g, xi = self._rows_and_draws()
        return depends_on(g, xi).nonzero()[0].tolist()

    @cached_property
    def objective_is_random(self) -> bool:
        inputs = symbolic_inputs(self.objective)
        return bool(depends_on(self.objective.call(inputs, True)[0], inputs[2]).any())

    def explain_random_row(self, row: int) -> str:
        """A clause, with no full stop, that names the constraint and a random parameter in it."""
        g, xi = self._rows_and_draws()
        entry = g[int(row)]
        reads = ca.which_depends(entry, xi, 1, False)
        if not any(reads):  # it is read by a call that has no slope in it
            reads = [depends_on(entry, symbol)[0] for symbol in ca.vertsplit(xi)]
        column = reads.index(True)
        return (
            f"Constraint {self.names.constraint(int(row))} depends on the random parameter "
            f"{self.names.random(column)}"
        )

    def _rows_and_draws(self) -> tuple[Any, Any]:
        inputs = symbolic_inputs(self.constraints)
        return self.constraints.call(inputs, True)[0], inputs[2]


def _function(name: str, inputs: list, output: Any, label: str) -> ca.Function:
    try:
        function = ca.Function(name, inputs, [ca.densify(output)], {"allow_free": True})
    except RuntimeError as error:
        raise ModelError(
            "x, p and xi must be made of distinct symbols: one is repeated or shared between them."
        ) from error
    if function.has_free():
        free = function.get_free()
        raise ModelError(
            f"Free symbols in {label}: {', '.join(free[:5])}{', ...' if len(free) > 5 else ''}. "
            "List each under 'x', 'p' or 'xi'."
        )
    return function
