"""Puts arithmetic in the place of the calls in a graph."""

import re
from collections.abc import Callable

import casadi as ca
import numpy as np

from sqpbackend.symbolic.graphs import holds_assertion
from sqpbackend.symbolic.tape import applied

MOST_WALKED = 300_000  # operations of a graph that is rebuilt in Python

# Of a callee: a function from a column of all its inputs to one of its outputs, or None.
WriteOut = Callable[[ca.Function], ca.Function | None]


def with_calls(function: ca.Function) -> ca.Function | None:
    """As scalar operations and calls, if it has such a form."""
    if holds_assertion(function):
        return None
    try:
        return function if function.is_a("SXFunction") else function.expand()
    except RuntimeError:
        return None


def inlined(scalar: ca.Function, write_out: WriteOut, most: int) -> ca.Function | None:
    """None if `write_out` refuses a callee, or the result would exceed `most` operations."""
    if (operations := scalar.n_instructions()) > min(most, MOST_WALKED):
        return None
    nodes, written, calls = scalar.instructions_sx(), {}, {}
    for place in range(scalar.n_instructions()):
        if scalar.instruction_id(place) == ca.OP_CALL:
            callee = nodes[place].which_function()
            if hash(callee) not in written:
                written[hash(callee)] = write_out(callee)
            if (arithmetic := written[hash(callee)]) is None:
                return None
            calls[place] = arithmetic
            if (operations := operations + arithmetic.n_instructions()) > most:
                return None
    return _rebuilt(scalar, calls)


def serial_bytes(function: ca.Function) -> bytes:
    """CasADi shows a plugin's data only when it serialises it, two letters to a byte."""
    letters = np.frombuffer(function.serialize({"debug": True}).encode(), np.uint8) - ord("a")
    return (letters[::2] + 16 * letters[1::2]).tobytes()


def serial_vectors(data: bytes, name: bytes, kind: str) -> list[np.ndarray]:
    """Each vector of that name, whose entries have the NumPy type `kind`."""
    return [
        np.frombuffer(data, f"u1,<{kind}", int.from_bytes(found[1], "little"), found.end())["f1"]
        for found in re.finditer(name + b"VJ(.{8})", data, re.DOTALL)
    ]


def _rebuilt(scalar: ca.Function, calls: dict[int, ca.Function]) -> ca.Function:
    inputs = scalar.sx_in()
    held: dict[int, ca.SX] = {}
    outputs = [ca.SX.zeros(scalar.sparsity_out(index)) for index in range(scalar.n_out())]
    for place in range(scalar.n_instructions()):
        operation = scalar.instruction_id(place)
        reads, writes = scalar.instruction_input(place), scalar.instruction_output(place)
        if operation == ca.OP_OUTPUT:
            outputs[writes[0]].nz[writes[1]] = held[reads[0]]
        elif operation == ca.OP_INPUT:
            held[writes[0]] = inputs[reads[0]].nz[reads[1]]
        elif operation == ca.OP_CONST:
            held[writes[0]] = ca.SX(scalar.instruction_constant(place))
        elif operation == ca.OP_CALL:
            results = calls[place](ca.vcat([held[slot] for slot in reads]))
            held.update(zip(writes, ca.vertsplit(results), strict=True))
        else:
            held[writes[0]] = applied(operation, [held[slot] for slot in reads])
    return ca.Function(scalar.name(), inputs, outputs)
