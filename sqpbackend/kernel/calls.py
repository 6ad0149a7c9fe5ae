"""Puts instructions in the place of the calls of interpolants and of their derivatives."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from sqpbackend.arrays import Array
from sqpbackend.kernel.graph import Graph, Records, graph_of, records_of
from sqpbackend.kernel.operations import FETCH
from sqpbackend.symbolic.cells import Formula, Formulas


class _Body(NamedTuple):
    """A callee's records. It takes its inputs from its first slots, and ends with `results`."""

    records: Records
    results: np.ndarray  # slots
    arrays: list[Array]


def graph_with_lookups(function: ca.Function) -> Graph | None:
    """None if the SX `function` calls anything else."""
    formulas, first_slot, bodies = Formulas(function), function.sz_w(), {}
    for callee in function.find_functions(0):
        if (formula := formulas.of(callee)) is None:
            return None
        bodies[hash(callee)] = _body(formula, callee, first_slot)
    records, nodes = records_of(function), function.instructions_sx()
    calls = np.flatnonzero(records[:, 0] == ca.OP_CALL)
    parts = []
    for call, before in zip(calls.tolist(), np.split(records, calls + 1), strict=False):
        body = bodies[hash(nodes[call].which_function())]
        reads, writes = (
            function.instruction_input(call),
            np.array(function.instruction_output(call)),
        )
        entering = _copies(np.array(reads), first_slot + np.arange(len(reads)))
        leaving = _copies(body.results[writes >= 0], writes[writes >= 0])
        parts += [before[:-1], entering, body.records, leaving]
    parts.append(records[calls[-1] + 1 :])
    return graph_of(np.concatenate(parts), [a for body in bodies.values() for a in body.arrays])


def _body(formula: Formula, callee: ca.Function, first_slot: int) -> _Body:
    inputs, outputs, fetches = formula
    taken = [ca.SX.sym("input", callee.sparsity_in(at)) for at in range(callee.n_in())]
    given = [ca.project(new, old.sparsity()) for new, old in zip(taken, inputs, strict=True)]
    outputs = [ca.project(each, callee.sparsity_out(at)) for at, each in enumerate(outputs)]
    column = ca.vcat([*(each.index for each in fetches), *(ca.vec(each.nz[:]) for each in outputs)])
    (column,) = ca.substitute([column], inputs, given)
    arguments = ca.vcat([ca.vec(each.nz[:]) for each in taken])
    function = ca.Function("body", [arguments, ca.vcat([f.symbol for f in fetches])], [column])
    outputs_at = first_slot + arguments.numel()
    address = outputs_at + column.numel()
    rows, work, arrays, written = [], address + 1, [], 0
    for operation, target, left, right in records_of(function).tolist():
        if operation == ca.OP_OUTPUT:
            rows.append((ca.OP_ASSIGN, outputs_at + right, work + left, 0))
            written += right == written
        elif operation == ca.OP_CONST:
            rows.append((operation, work + target, left, right))
        elif operation != ca.OP_INPUT:
            rows.append((operation, work + target, work + left, work + right))
        elif left == 0:
            rows.append((ca.OP_ASSIGN, work + target, first_slot + right, 0))
        else:
            assert right < written, "CasADi computes outputs in order, so the index is ready"
            arrays.append(fetches[right].array)
            halves = np.array([float(arrays[-1].ctypes.data)]).view(np.int32).tolist()
            rows += [
                (ca.OP_CONST, address, *halves),
                (FETCH, work + target, outputs_at + right, address),
            ]
    return _Body(np.array(rows, np.int32), np.arange(outputs_at + len(fetches), address), arrays)


def _copies(sources: np.ndarray, targets: np.ndarray) -> Records:
    rows = np.zeros((len(sources), 4), np.int32)
    rows[:, 0], rows[:, 1], rows[:, 2] = ca.OP_ASSIGN, targets, sources
    return rows
