"""What each of CasADi's scalar operations computes, as LLVM code."""

import math
from collections.abc import Callable

import casadi as ca

from sqpbackend.kernel import elementary
from sqpbackend.kernel.ir import Writer

Formula = Callable[[Writer, str, str], str]  # unary operations ignore the second operand

# Our own operations: both from one range reduction; steps of LU factors and solves; a loop.
SINE_AND_COSINE, ELIMINATE, SUBSTITUTE, REPEAT = 255, 254, 253, 252
FETCH = 251  # the entry `left` of the array at the address `right`


def _comparison(relation: str) -> Formula:
    return lambda code, a, b: code.select(code.compare(relation, a, b), 1.0, 0.0)


def _connective(instruction: str) -> Formula:
    def formula(code: Writer, a: str, b: str) -> str:
        truths = code.compare("une", a, 0.0), code.compare("une", b, 0.0)
        return code.select(code.logic(instruction, *truths), 1.0, 0.0)

    return formula


def _extreme(relation: str) -> Formula:
    """As C's fmin and fmax, which prefer a number to a NaN."""

    def formula(code: Writer, a: str, b: str) -> str:
        chosen = code.select(code.compare(relation, a, b), a, b)
        return code.select(code.compare("uno", b, b), a, chosen)

    return formula


def _sign(code: Writer, a: str, _: str) -> str:
    return code.select(code.compare("one", a, 0.0), code.intrinsic("copysign", 1.0, a), a)


def _unfused_polynomial(code: Writer, x: str, coefficients: list[float]) -> str:
    """Horner's rule rounded at every step, as in CasADi: near 1, erfinv magnifies a difference."""
    total = code.real(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = code.add(code.multiply(total, x), coefficient)
    return total


def _inverse_error_function(code: Writer, x: str) -> str:
    """CasADi's rational approximation, good to about 3e-6, so that the two agree.

    As there, two Newton steps polish it, except below -0.7.
    """
    size, square = code.intrinsic("fabs", x), code.multiply(x, x)
    z = code.call("log", code.multiply(code.subtract(1.0, size), 0.5))
    z = code.intrinsic("sqrt", code.subtract(0.0, z))
    tail = code.divide(
        _unfused_polynomial(code, z, [-1.970840454, -1.624906493, 3.429567803, 1.641345311]),
        _unfused_polynomial(code, z, [1.0, 3.543889200, 1.637067800]),
    )
    odd = _unfused_polynomial(code, square, [0.886226899, -1.645349621, 0.914624893, -0.140543331])
    centre = code.divide(
        code.multiply(size, odd),
        _unfused_polynomial(
            code, square, [1.0, -2.118377725, 1.442710462, 0.012229801, -0.329097515]
        ),
    )
    y = code.select(code.compare("olt", x, 0.7), centre, tail)
    for _ in range(2):
        bell = code.call("exp", code.subtract(0.0, code.multiply(y, y)))
        slope = code.multiply(2 / math.sqrt(math.pi), bell)
        y = code.subtract(y, code.divide(code.subtract(code.call("erf", y), size), slope))
    y = code.select(code.compare("olt", x, -0.7), tail, y)
    y = code.select(code.compare("oeq", size, 1.0), math.inf, y)
    return code.intrinsic("copysign", y, x)


# A few machine instructions each, rounded exactly as CasADi rounds them.
INLINE: dict[int, Formula] = {
    ca.OP_ASSIGN: lambda code, a, b: a,
    ca.OP_LIFT: lambda code, a, b: a,
    ca.OP_ADD: Writer.add,
    ca.OP_SUB: Writer.subtract,
    ca.OP_MUL: Writer.multiply,
    ca.OP_DIV: Writer.divide,
    ca.OP_NEG: lambda code, a, b: code.let(f"fneg {code.typed()} {a}"),
    ca.OP_SQ: lambda code, a, b: code.multiply(a, a),
    ca.OP_TWICE: lambda code, a, b: code.add(a, a),
    ca.OP_INV: lambda code, a, b: code.divide(1.0, a),
    ca.OP_SQRT: lambda code, a, b: code.intrinsic("sqrt", a),
    ca.OP_FABS: lambda code, a, b: code.intrinsic("fabs", a),
    ca.OP_FLOOR: lambda code, a, b: code.intrinsic("floor", a),
    ca.OP_CEIL: lambda code, a, b: code.intrinsic("ceil", a),
    ca.OP_COPYSIGN: lambda code, a, b: code.intrinsic("copysign", a, b),
    ca.OP_SIGN: _sign,
    ca.OP_FMIN: _extreme("olt"),
    ca.OP_FMAX: _extreme("ogt"),
    ca.OP_LT: _comparison("olt"),
    ca.OP_LE: _comparison("ole"),
    ca.OP_EQ: _comparison("oeq"),
    ca.OP_NE: _comparison("une"),
    ca.OP_NOT: lambda code, a, b: code.select(code.compare("oeq", a, 0.0), 1.0, 0.0),
    ca.OP_AND: _connective("and"),
    ca.OP_OR: _connective("or"),
    ca.OP_IF_ELSE_ZERO: lambda code, a, b: code.select(code.compare("oeq", a, 0.0), 0.0, b),
}


def _operations(names: str) -> dict[int, str]:
    return {getattr(ca, f"OP_{name.upper()}"): name for name in names.split()}


# Functions of the C library, by name.
LIBRARY = _operations(
    "exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf "
    "pow atan2 hypot fmod remainder"
) | {ca.OP_CONSTPOW: "pow"}

# Vector code for the most used of those, and the operations that it computes.
POLYNOMIAL: dict[int, tuple[Callable[..., elementary.Results], list[int]]] = {
    ca.OP_EXP: (elementary.exponential, [ca.OP_EXP]),
    ca.OP_EXPM1: (elementary.exponential_minus_one, [ca.OP_EXPM1]),
    ca.OP_LOG: (elementary.logarithm, [ca.OP_LOG]),
    ca.OP_LOG1P: (elementary.logarithm_of_one_plus, [ca.OP_LOG1P]),
    ca.OP_TANH: (elementary.hyperbolic_tangent, [ca.OP_TANH]),
    ca.OP_TAN: (elementary.tangent, [ca.OP_TAN]),
    ca.OP_ERF: (elementary.error_function, [ca.OP_ERF]),
    ca.OP_POW: (elementary.power, [ca.OP_POW]),
    ca.OP_CONSTPOW: (elementary.power, [ca.OP_POW]),
    SINE_AND_COSINE: (elementary.sine_and_cosine, [ca.OP_SIN, ca.OP_COS]),
}

SUPPORTED = [*INLINE, *LIBRARY, ca.OP_ERFINV, FETCH, ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT]
BINARY = [
    FETCH,
    *_operations(
        "add sub mul div pow constpow lt le eq ne and or fmod remainder copysign if_else_zero "
        "fmin fmax atan2 hypot lift printme"
    ),
]
NON_SMOOTH = list(
    _operations(
        "lt le eq ne not and or floor ceil fmod remainder fabs sign copysign if_else_zero "
        "fmin fmax norm1 norminf mmin mmax find low"
    )
)
# Those that a polynomial in their operands bounds.
TAME = list(
    _operations(
        "input output assign add sub mul neg sq twice sqrt fabs floor ceil copysign sign fmin fmax "
        "lt le eq ne not and or if_else_zero sin cos tanh atan atan2 erf asinh hypot"
    )
)


def scalar_formula(code: Writer, operation: int, a: str, b: str) -> str:
    if operation in INLINE:
        return INLINE[operation](code, a, b)
    if operation == ca.OP_ERFINV:
        return _inverse_error_function(code, a)
    if operation == FETCH:
        index, start = (code.let(f"fptosi double {each} to i64") for each in (a, b))
        return code.load(code.address(code.let(f"inttoptr i64 {start} to ptr"), index))
    return code.call(LIBRARY[operation], *([a, b] if operation in BINARY else [a]))
