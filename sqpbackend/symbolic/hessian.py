"""The Hessian of an expression, built piece by piece where that is quicker.

CasADi passes over the whole graph once for each column of a dense Hessian. A long sum of small
terms, such as one for each pair of bodies, has a dense Hessian although each term's is tiny.
Where that does not help, as in a simulation, only the product with one vector is written out.
"""

import contextlib
import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from sqpbackend.symbolic.graphs import operands_of

QUICKLY_BUILT = 5000  # operations times passes: ten milliseconds, until it can be evaluated
_WORTH_SPLITTING = 3 * 10**6  # nodes times passes: a few tenths of a second
_FEW_PASSES = 20
DEAR = 2 * 10**5  # nodes times passes: half a second, until the result can be evaluated
_PRODUCT_PASSES = 4  # about what writing out one product costs
_MOST_PRODUCTS = 4  # for each pass that they save, since every variable takes one
MOST_DENSE_VARIABLES = 3000  # beyond, a dense matrix takes seconds to factorise
_SLOW_COLOURING = 50  # the symmetric mode's search grows with the cube of a column's length
_PROBED_COLUMNS = 32
_MOST_REPETITION = 2  # of the graph over all pieces, as when the terms share a simulation
_SMALL_FACTOR = 50  # nodes
_SUMS = ca.OP_ADD, ca.OP_SUB


class Products(NamedTuple):
    direction: ca.SX
    column: ca.SX  # the Hessian times `direction`


def second_derivatives(scalar: ca.SX, gradient: ca.SX, x: ca.SX) -> ca.SX | Products | None:
    """The upper triangle, in SX or MX as given, or else products. None if CasADi has neither."""
    try:
        gradients, passes = _split_gradient(scalar, gradient, x)
        if len(gradients) == 1 and _are_products_cheaper(gradient, x, passes):
            direction = ca.SX.sym("direction", x.numel())
            return Products(direction, ca.densify(ca.jtimes(gradient, x, direction)))
        parts = [_upper_jacobian(each, x, passes) for each in gradients]
    except RuntimeError:
        return None
    while len(parts) > 1:  # in pairs, since each addition passes over both whole patterns
        parts = [sum(parts[i + 1 : i + 2], parts[i]) for i in range(0, len(parts), 2)]
    return parts[0]


def _are_products_cheaper(gradient: ca.SX, x: ca.SX, passes: float) -> bool:
    n = x.numel()
    if not (isinstance(x, ca.SX) and passes > _PRODUCT_PASSES and n <= MOST_DENSE_VARIABLES):
        return False
    if n > _MOST_PRODUCTS * passes or passes * ca.n_nodes(gradient) <= DEAR:
        return False
    return n > _FEW_PASSES or n <= _MOST_PRODUCTS * column_length(gradient, x)  # not yet measured


def _upper_jacobian(gradient: ca.SX, x: ca.SX, passes: float) -> ca.SX:
    if passes <= _SLOW_COLOURING:
        # The symmetric mode refuses patterns that `if_else` or `sign` leave lopsided.
        with contextlib.suppress(RuntimeError):
            return ca.triu(ca.jacobian(gradient, x, {"symmetric": True}))
    return ca.triu(ca.jacobian(gradient, x))


def _split_gradient(scalar: ca.SX, gradient: ca.SX, x: ca.SX) -> tuple[list[ca.SX], float]:
    """Parts that add up to `gradient`, and the passes that each takes.

    The only part is itself, unless others take far fewer passes.
    """
    passes = column_length(gradient, x) if x.numel() > _FEW_PASSES else x.numel()
    is_slow = isinstance(x, ca.SX) and passes > _FEW_PASSES
    if is_slow and passes * ca.n_nodes(gradient) >= _WORTH_SPLITTING:
        pieces = _pieces(scalar, x)
        # One large term among many small ones may hold all the density.
        probed = [pieces[len(pieces) // 2], max(pieces, key=ca.n_nodes)] if pieces else []
        fewer = max((column_length(ca.gradient(each, x), x) for each in probed), default=passes)
        if 2 * fewer <= passes:
            return [ca.gradient(piece, x) for piece in pieces], fewer
    return [gradient], passes


def column_length(gradient: ca.SX, x: ca.SX) -> float:
    """About the length of the Hessian's longer columns, and so the passes that it takes.

    A few full columns cost little. Only a sample is looked at, in one pass.
    """
    columns = np.unique(np.linspace(0, x.numel() - 1, _PROBED_COLUMNS).astype(int)).tolist()
    if isinstance(x, ca.SX):
        probed = x[columns]
    else:  # where a slice is not a symbol
        probed = ca.MX.sym("probed", len(columns))
        chosen = ca.Sparsity.triplet(x.numel(), len(columns), columns, range(len(columns)))
        gradient = ca.substitute(gradient, x, x + ca.DM(chosen, 1) @ probed)
    return float(np.quantile(np.diff(ca.jacobian_sparsity(gradient, probed).colind()), 0.75))


def _pieces(scalar: ca.SX, x: ca.SX) -> list[ca.SX]:
    """Sums of neighbouring terms, which add up to `scalar`. Empty if they overlap too much."""
    terms = _terms(scalar, {symbol.element_hash() for symbol in x.nonzeros()})
    size, room, pieces = math.isqrt(len(terms)), _MOST_REPETITION * ca.n_nodes(scalar), []
    for start in range(0, len(terms), size):
        pieces.append(ca.sum1(ca.vertcat(*terms[start : start + size])))
        room -= ca.n_nodes(pieces[-1])
        if room < 0:
            return []
    return pieces


def _terms(scalar: ca.SX, variables: set[int]) -> list[ca.SX]:
    """Opens sums, and products with factors that are free of the variables."""
    terms, opened, pending = [], set(), [(ca.SX(1), scalar)]
    while pending:
        weight, node = pending.pop()
        # A sum that is used twice is opened once, or a recurrence would unfold exponentially.
        inner = None if node.element_hash() in opened else _opened(weight, node, variables)
        if inner is None:
            terms.append(weight * node)
        else:
            opened.add(node.element_hash())
            pending += inner
    return terms


def _opened(weight: ca.SX, node: ca.SX, variables: set[int]) -> list[tuple[ca.SX, ca.SX]] | None:
    operation, operands = node.op(), operands_of(node)
    if operation in _SUMS:
        return [(weight, operands[0]), (weight if operation == ca.OP_ADD else -weight, operands[1])]
    if operation in (ca.OP_NEG, ca.OP_TWICE):
        return [((-1 if operation == ca.OP_NEG else 2) * weight, operands[0])]
    if operation == ca.OP_DIV and _is_fixed(operands[1], variables):
        return [(weight / operands[1], operands[0])]
    if operation == ca.OP_MUL:
        for factor, rest in (operands, operands[::-1]):
            if _is_fixed(factor, variables):
                return [(weight * factor, rest)]
    return None


def _is_fixed(factor: ca.SX, variables: set[int]) -> bool:
    """Whether it is small, and free of the variables."""
    pending = [factor]
    for _ in range(_SMALL_FACTOR):
        node = pending.pop()
        if node.element_hash() in variables:
            return False
        pending += operands_of(node)
        if not pending:
            return True
    return False
