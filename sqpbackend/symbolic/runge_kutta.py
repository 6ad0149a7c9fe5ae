"""CasADi's "rk" integrator, whose fixed steps are plain arithmetic that can be compiled."""

import re
from functools import cache

import casadi as ca
import numpy as np

from sqpbackend.symbolic.inlining import serial_bytes, serial_vectors

_STAGES = (0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)  # the classical method's
_FOR_EACH_STATE = 2  # operations of a stage, beyond the instructions of the rates


def is_runge_kutta(function: ca.Function) -> bool:
    return bool(function.class_name() == "RungeKutta")


def steps_written_out(integrator: ca.Function, most: int) -> ca.Function | None:
    """From a column of all its inputs to a column of its outputs.

    None if it has events, or its steps would take over `most` operations.
    """
    return _written_out(integrator, most) if _is_understood() else None


def _written_out(integrator: ca.Function, most: float = np.inf) -> ca.Function | None:
    data, dae = serial_bytes(integrator), integrator.oracle()
    first = re.search(b"Integrator::t0d(.{8})", data, re.DOTALL)
    ends = serial_vectors(data, b"Integrator::tout", "f8")
    counts = serial_vectors(data, b"FixedStepIntegrator::disc", "i8")
    inputs = {name: ca.SX.sym(name, integrator.sparsity_in(name)) for name in integrator.name_in()}
    x, p, controls = inputs["x0"], inputs["p"], inputs["u"]
    is_plain = x.numel() == dae.nnz_in("x") and not inputs["adj_xf"].numel()
    has_events = "zero" in dae.name_out() and dae.nnz_out("zero")
    if not (first and len(ends) == len(counts) == 1 and is_plain) or has_events:
        return None
    each = dae.n_instructions() + _FOR_EACH_STATE * x.numel()
    if len(_STAGES) * each * int(counts[0][-1]) > most:
        return None
    start, q = float(np.frombuffer(first[1], "<f8")[0]), ca.SX.zeros(dae.nnz_out("quad"))
    states, integrals = [], []
    intervals = zip(ends[0].tolist(), np.diff(counts[0]).tolist(), strict=True)
    for interval, (end, count) in enumerate(intervals):
        h, u = (end - start) / max(count, 1), controls[:, interval] if controls.numel() else []
        for step in range(count):
            before, slope = x, ca.SX.zeros(x.shape)
            for share, weight in _STAGES:
                t, at = start + h * (step + share), before + h * share * slope
                rates = dae(x=at, p=p, u=u, **({"t": t} if dae.nnz_in("t") else {}))
                slope = rates["ode"]
                x, q = x + h * weight * slope, q + h * weight * ca.vec(rates["quad"])
        start = end
        states.append(x)
        integrals.append(q)
    column = ca.densify(ca.vertcat(*states, *integrals))
    return ca.Function("steps", [ca.veccat(*inputs.values())], [column])


@cache
def _is_understood() -> bool:
    """The serial form is not documented, so it is read once from an integrator of our own."""
    t, x, p, u = (ca.SX.sym(name) for name in "txpu")
    dae = {"t": t, "x": x, "p": p, "u": u, "ode": ca.sin(t * x) + p * u, "quad": t * x**2}
    known = ca.integrator("known", "rk", dae, 0.5, [0.7, 2], {"number_of_finite_elements": 3})
    found, written = known(x0=1, p=2, u=ca.DM([[3, -1]])), _written_out(known)
    expected = ca.veccat(found["xf"], found["qf"]).full()
    return written is not None and np.allclose(written([1, 2, 3, -1]).full(), expected, 1e-12, 0)
