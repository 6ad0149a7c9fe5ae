"""The handlers that compute. Each writes a function's body and returns the new accumulator."""

import casadi as ca

from sqpbackend.kernel.ir import Writer
from sqpbackend.kernel.machine import (
    ALIGNMENT,
    BLOCK,
    INSTRUCTION,
    SLOT,
    TABLE,
    argument,
    operand,
    read_field,
    slot,
    write_field,
)
from sqpbackend.kernel.operations import BINARY, INLINE, POLYNOMIAL, scalar_formula

POLYNOMIAL_LANES = 8  # enough independent work to hide latency, few enough to stay in registers
PASSING = ca.OP_ADD, ca.OP_SUB, ca.OP_MUL  # so frequent that a second handler pays
TILE_ROWS = 4
CACHE_LINE = 8  # in doubles
PREFETCHED = 8 * CACHE_LINE


def on_point(code: Writer, operation: int) -> str:
    """One scalar operation within the table."""
    with code.width(1):
        left, right = operand(code, "left", TABLE), operand(code, "right", TABLE)
        result = scalar_formula(code, operation, left, right)
        code.store(result, code.address("%table", argument(code, "target")))
    return "poison"


def on_draws(code: Writer, operation: int, left: int, right: int) -> str:
    """One operation on a block. Only inline ones read and set the accumulator."""
    if operation in INLINE:
        operands = operand(code, "left", left), operand(code, "right", right)
        result = INLINE[operation](code, *operands)
        code.store(result, slot(code, "target"), ALIGNMENT)
        return result
    if operation in POLYNOMIAL:
        _by_polynomial(code, operation, left, right)
    else:
        target = slot(code, "target")
        with code.width(1), code.loop(read_field(code, "valid")) as lane:
            operands = operand(code, "left", left, lane), operand(code, "right", right, lane)
            code.store(scalar_formula(code, operation, *operands), code.address(target, lane))
    return "poison"


def in_passing(code: Writer, operation: int, left: int, right: int) -> str:
    """An inline operation whose result only the next instruction reads, so it is not stored."""
    return INLINE[operation](code, operand(code, "left", left), operand(code, "right", right))


def _by_polynomial(code: Writer, operation: int, left: int, right: int) -> None:
    formula, parts = POLYNOMIAL[operation]
    targets = [slot(code, name) for name in ("target", "extra")[: len(parts)]]
    places = {"left": left, "right": right} if operation in BINARY else {"left": left}
    valid = read_field(code, "valid")
    with code.width(POLYNOMIAL_LANES):
        # The target may be a source.
        saved = [code.let(f"alloca {code.typed()}, align 8") for _ in places]
        with code.loop(valid, POLYNOMIAL_LANES) as start:
            operands = [operand(code, name, place, start) for name, place in places.items()]
            results, hard = formula(code, *operands)
            for value, address in zip(operands, saved, strict=True):
                code.store(value, address)
            addresses = [code.address(target, start) for target in targets]
            for result, address in zip(results, addresses, strict=True):
                code.store(result, address, ALIGNMENT)
            _repair(code, hard, saved, dict(zip(parts, addresses, strict=True)))


def _repair(code: Writer, hard: str, sources: list[str], targets: dict[int, str]) -> None:
    """Recompute the hard lanes, and no others: a result must not depend on its neighbours."""
    lanes = code.lanes
    flags = code.let(f"bitcast {code.typed('i1')} {hard} to i{lanes}")
    flags = code.let(f"zext i{lanes} {flags} to i64")
    with code.width(1), code.when(code.integer("icmp ne", flags, 0)), code.loop(lanes) as lane:
        is_hard = code.let(f"trunc i64 {code.integer('lshr', flags, lane)} to i1")
        with code.when(is_hard):
            x = [code.load(code.address(source, lane)) for source in sources]
            for operation, target in targets.items():
                result = scalar_formula(code, operation, x[0], x[-1])
                code.store(result, code.address(target, lane))


def prefetch(code: Writer) -> str:
    """Ask the cache for the draws that lie `left` entries after the start of this block."""
    start = code.address(read_field(code, "rows"), argument(code, "left"))
    for offset in range(0, PREFETCHED, CACHE_LINE):
        _ask_cache(code, code.address(start, offset))
    return "%accumulator"


def _ask_cache(code: Writer, address: str) -> None:
    code.declarations.add("declare void @llvm.prefetch.p0(ptr, i32, i32, i32)")
    code.do(f"call void @llvm.prefetch.p0(ptr {address}, i32 0, i32 2, i32 1)")


def read_columns(code: Writer, columns: int, ahead: int) -> str:
    """Transpose adjacent columns of the draws, from column `left` on, into adjacent slots.

    Rows are `right` entries long. Unless it is 0, the cache is asked for what lies `ahead` in each.
    """
    first = code.address(read_field(code, "rows"), argument(code, "left"))
    length, target = argument(code, "right"), slot(code, "target")
    valid = read_field(code, "valid")
    last = code.let(f"sub i64 {valid}, 1")
    code.declarations.add("declare i64 @llvm.smin.i64(i64, i64)")
    with code.loop(valid, TILE_ROWS) as start:
        rows = []
        for step in range(TILE_ROWS):
            row = code.let(f"add i64 {start}, {step}")
            row = code.let(f"call i64 @llvm.smin.i64(i64 {row}, i64 {last})")  # stay in the array
            rows.append(code.address(first, code.let(f"mul i64 {row}, {length}")))
        for row in rows if ahead else []:
            _ask_cache(code, code.address(row, ahead))
        corner = code.address(target, start)
        for column in range(0, columns, 2):
            pair = _transpose(code, [code.address(row, column) for row in rows], min(columns, 2))
            with code.width(TILE_ROWS):
                for step, values in enumerate(pair):
                    code.store(values, code.address(corner, (column + step) * BLOCK), 32)
    return "poison"


def _transpose(code: Writer, rows: list[str], columns: int) -> list[str]:
    """One or two columns of four rows, as a vector each."""
    with code.width(columns):
        loaded = [code.load(row) for row in rows]
    with code.width(2):
        if columns == 1:
            loaded = [code.broadcast(value) for value in loaded]
        even, odd = (code.shuffle(loaded[row], loaded[row + 2], range(4)) for row in (0, 1))
    with code.width(4):
        return [code.shuffle(even, odd, [at, at + 4, at + 2, at + 6]) for at in range(columns)]


def subtract_multiples(code: Writer, into_vector: int) -> str:
    """For `extra` pairs of a list: target -= `left` * source.

    The list lies `right` pairs after this instruction. Sources are counted from the matrix at
    `target`. So are targets, or else from `left`.
    """
    factor, matrix = operand(code, "left", SLOT), slot(code, "target")
    targets = slot(code, "left") if into_vector else matrix
    pairs = code.address("%instruction", argument(code, "right"))
    factor = code.let(f"fneg {code.typed()} {factor}")
    with code.loop(argument(code, "extra")) as index:
        offsets = [
            code.let(f"getelementptr [2 x i32], ptr {pairs}, i64 {index}, i64 {at}")
            for at in (0, 1)
        ]
        source, target = (
            code.address(base, code.let(f"sext i32 {code.let(f'load i32, ptr {offset}')} to i64"))
            for base, offset in zip((matrix, targets), offsets, strict=True)
        )
        known = code.load(source, ALIGNMENT), code.load(target, ALIGNMENT)
        code.store(code.multiply_add(factor, *known), target, ALIGNMENT)
    return "poison"


def repeat(code: Writer) -> str:
    """Go back `right` instructions if `left` is true for some draw, up to `extra` turns in all."""
    truths = code.compare("une", operand(code, "left", SLOT), 0.0)
    bits = code.let(f"bitcast {code.typed('i1')} {truths} to i{BLOCK}")
    bits = code.let(f"zext i{BLOCK} {bits} to i64")
    with code.width(1):
        valid = code.integer("sub", code.let(f"shl i64 1, {read_field(code, 'valid')}"), 1)
        turns = code.integer("add", read_field(code, "turns"), 1)
        is_wanted = code.integer("icmp ne", code.integer("and", bits, valid), 0)
        again = code.logic(
            "and", is_wanted, code.integer("icmp ult", turns, argument(code, "extra"))
        )
        write_field(code, "turns", code.let(f"select i1 {again}, i64 {turns}, i64 0"))
        back = code.integer("mul", argument(code, "right"), -INSTRUCTION.itemsize)
        code.jump = code.let(f"select i1 {again}, i64 {back}, i64 {INSTRUCTION.itemsize}")
    return "poison"
