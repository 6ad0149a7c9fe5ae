"""The handlers that take an output's values, `left`, for output `right` of `extra` in all."""

import math
from collections.abc import Callable

from sqpbackend.kernel.ir import Writer
from sqpbackend.kernel.machine import (
    ALIGNMENT,
    BLOCK,
    PARTIALS,
    WEIGHTS,
    argument,
    operand,
    read_field,
    slot,
)

Combine = Callable[[Writer, str, str], str]


def _lower(code: Writer, a: str, b: str) -> str:
    return code.select(code.compare("olt", a, b), a, b)


def _higher(code: Writer, a: str, b: str) -> str:
    return code.select(code.compare("ogt", a, b), a, b)


# Sum, sum of squares, minimum and maximum: how each combines and where it starts.
STATISTICS: list[tuple[Combine, float]] = [
    (Writer.add, 0.0),
    (Writer.add, 0.0),
    (_lower, math.inf),
    (_higher, -math.inf),
]


def write_each(code: Writer, place: int) -> str:
    """Write the values to their column of the result."""
    source = code.let(f"alloca {code.typed()}, align 8")
    code.store(operand(code, "left", place), source)
    column = code.address(read_field(code, "result"), argument(code, "right"))
    done, outputs = read_field(code, "done"), argument(code, "extra")
    with code.width(1), code.loop(read_field(code, "valid")) as lane:
        offset = code.integer("mul", code.integer("add", done, lane), outputs)
        code.store(code.load(code.address(source, lane)), code.address(column, offset))
    return "poison"


def accumulate(code: Writer, place: int, weighted: int, spread: int) -> str:
    """Add the values to the statistics at `target`, and report them after the last block.

    Sums are of deviations from the first value, so that a large mean cancels nothing.
    """
    values, state = operand(code, "left", place), slot(code, "target")
    statistics = STATISTICS if spread else STATISTICS[:1]
    addresses = [code.address(state, PARTIALS * (1 + at)) for at in range(len(statistics))]
    with code.when(read_field(code, "first")):
        code.do(f"store double {code.lane(values, 0)}, ptr {state}")
        with code.width(PARTIALS):
            for (_, initial), address in zip(statistics, addresses, strict=True):
                code.store(initial, address)
    reference = code.let(f"load double, ptr {state}")
    references, last = code.broadcast(reference), read_field(code, "last")
    values = code.replace_when(last, values, lambda: _pad(code, values, references))
    deviations = terms = code.subtract(values, references)
    if weighted:
        terms = code.multiply(deviations, code.load(code.address("%work", WEIGHTS), ALIGNMENT))
    blocks = [terms, code.multiply(terms, deviations), values, values]
    totals = []
    for (combine, _), address, block in zip(statistics, addresses, blocks, strict=False):
        partial = _fold(code, combine, block, PARTIALS)
        with code.width(PARTIALS):
            totals.append(combine(code, partial, code.load(address)))
            code.store(totals[-1], address)
    with code.when(last), code.width(PARTIALS):
        folded = [
            _fold(code, how, total, 1) for (how, _), total in zip(statistics, totals, strict=True)
        ]
        with code.width(1):
            _report(code, reference, folded)
    return "poison"


def _pad(code: Writer, values: str, references: str) -> str:
    """Lanes without a draw get the reference, which changes no statistic."""
    lanes = ", ".join(f"double {lane}.0" for lane in range(BLOCK))
    valid = code.broadcast(code.let(f"sitofp i64 {read_field(code, 'valid')} to double"))
    return code.select(code.compare("olt", f"<{lanes}>", valid), values, references)


def _fold(code: Writer, combine: Combine, values: str, lanes: int) -> str:
    """Combine halves until `lanes` are left."""
    if code.lanes == lanes:
        return values
    half = code.lanes // 2
    if half == 1:
        halves = [code.lane(values, at) for at in (0, 1)]
    else:
        halves = [code.shuffle(values, "poison", range(at, at + half)) for at in (0, half)]
    with code.width(half):
        return _fold(code, combine, combine(code, *halves), lanes)


def _report(code: Writer, reference: str, totals: list[str]) -> None:
    """Write the mean, and with spread the squares and extremes, to the rows of the result."""
    offset = code.divide(totals[0], read_field(code, "weight"))
    rows = [code.add(reference, offset)]
    if len(totals) > 1:
        squares = code.subtract(totals[1], code.multiply(offset, totals[0]))
        rows.append(code.select(code.compare("olt", squares, 0.0), 0.0, squares))
        invalid = code.compare("uno", offset, offset)
        rows += [code.select(invalid, math.nan, extreme) for extreme in totals[2:]]
    address = code.address(read_field(code, "result"), argument(code, "right"))
    for value in rows:
        code.store(value, address)
        address = code.address(address, argument(code, "extra"))
