"""Compiles the commonest handlers on a second thread, where no cache holds them."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import casadi as ca
from scipy.stats import qmc

from sqpbackend.kernel import draws, handlers, native, outputs
from sqpbackend.kernel.machine import ACCUMULATOR, SLOT, TABLE
from sqpbackend.kernel.native import STOP, Handler
from sqpbackend.kernel.operations import SINE_AND_COSINE

_VARYING = ACCUMULATOR, SLOT
_PAIRS = [(a, b) for a in (*_VARYING, TABLE) for b in (*_VARYING, TABLE) if min(a, b) < TABLE]
_ORDERED = [(a, b) for a, b in _PAIRS if a <= b]
_UNARY = ca.OP_NEG, ca.OP_SQ, ca.OP_TWICE, ca.OP_INV
_ARITHMETIC = ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV


@contextmanager
def compiling_meanwhile() -> Iterator[None]:
    """The thread ends with the block, so that no later fork or exit meets it. Nothing is stored."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    is_over, thread = threading.Event(), None
    if (cores or 1) > 1 and not native.has_cached_code():
        with suppress(RuntimeError):  # no more threads are allowed
            (worker := threading.Thread(target=_compile, args=(is_over,))).start()
            thread = worker
    try:
        yield
    finally:
        is_over.set()
        if thread:
            thread.join()


def _compile(is_over: threading.Event) -> None:
    if (processor := native.host()) is None:
        return
    for index, group in enumerate(commonest()):
        if is_over.is_set():
            return
        processor.prepare(group, [] if index else draws.ROUTINES)
    qmc.Sobol(1)  # SciPy unpacks its direction numbers at the first use


def commonest() -> list[list[Handler]]:
    """In groups, of which the first serves every model."""
    sinks = [(outputs.accumulate, at, 0, spread) for at in _VARYING for spread in (0, 1)]
    readers = [(handlers.read_columns, tile, 0) for tile in (1, 2, 8)]
    on_point = [*_ARITHMETIC, *_UNARY, ca.OP_SQRT, ca.OP_EXP, ca.OP_LOG, ca.OP_SIN, ca.OP_COS]
    stored, passed = (
        [
            (kind, operation, *places)
            for operation in operations
            for places in (_ORDERED if operation in (ca.OP_ADD, ca.OP_MUL) else _PAIRS)
        ]
        for kind, operations in (
            (handlers.on_draws, _ARITHMETIC),
            (handlers.in_passing, handlers.PASSING),
        )
    )
    unary = [(handlers.on_draws, operation, at, at) for operation in _UNARY for at in _VARYING]
    functions = [
        (handlers.on_draws, operation, SLOT, SLOT)
        for operation in (ca.OP_EXP, ca.OP_LOG, SINE_AND_COSINE)
    ]
    return [
        [STOP, (handlers.prefetch,), *sinks, *readers],
        [*stored, *unary],
        [*passed, *[(handlers.on_point, operation) for operation in on_point]],
        [*functions, *[(outputs.write_each, at) for at in _VARYING]],
    ]
