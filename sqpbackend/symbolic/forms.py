"""The form in which a function of x, p and xi is quickest to differentiate and to evaluate."""

import casadi as ca

from sqpbackend.symbolic.graphs import best_form
from sqpbackend.symbolic.inlining import inlined, with_calls
from sqpbackend.symbolic.lookups import is_lookup, is_spline, without_lookups
from sqpbackend.symbolic.runge_kutta import is_runge_kutta, steps_written_out

_MOST_STEPPED = 10**6  # operations: seconds to set up, where CasADi would take minutes on the draws
_FEW_OPERATIONS = 1000  # for all look-ups, which then round as quickly as they are searched


def quickest_form(function: ca.Function) -> ca.Function:
    """On many draws the kernel searches a fixed table, once its calls are among scalar operations.

    Writing a table out makes its kinks and second derivatives cheap, so it is done for few knots.
    """
    has_draws = bool(function.nnz_in(2))
    function = _without_fixed_steps(function) if has_draws else function
    lookups = list(filter(is_lookup, function.find_functions(-1)))
    if not lookups or (scalar := with_calls(function)) is None:
        return best_form(function)
    if not has_draws:
        return best_form(function if any(map(is_spline, lookups)) else without_lookups(function))
    if any(lookup.n_in() > 1 for lookup in lookups):  # its data are variables or parameters
        return best_form(without_lookups(function))
    if not all(map(is_lookup, scalar.find_functions(0))):
        return function
    return without_lookups(scalar, _FEW_OPERATIONS, scalar.n_instructions() + _FEW_OPERATIONS)


def _without_fixed_steps(function: ca.Function) -> ca.Function:
    """Only where no call would be left but of interpolants, so that the result can be compiled."""
    if not any(map(is_runge_kutta, function.find_functions(-1))):
        return function
    try:
        scalar = with_calls(function)
        written = None if scalar is None else inlined(scalar, _written_out, _MOST_STEPPED)
    except RuntimeError:  # the rates hold an operation that has no scalar form
        return function
    is_plain = written is not None and all(map(is_lookup, written.find_functions(0)))
    return written if is_plain else function


def _written_out(callee: ca.Function) -> ca.Function | None:
    if is_runge_kutta(callee):
        return steps_written_out(callee, _MOST_STEPPED)
    if not is_lookup(callee):
        return None
    inputs = [ca.SX.sym("input", callee.sparsity_in(at)) for at in range(callee.n_in())]
    return ca.Function("kept", [ca.veccat(*inputs)], [ca.veccat(*callee.call(inputs))])
