"""A guess at a small quadratic program's working set, from the PIQP that comes with CasADi.

On small matrices it takes a twentieth of the time of our own interior method. It assumes a convex
Hessian and consistent rows, so its answer is only ever a start for the exchange method.
"""

from functools import cache

import casadi as ca
import numpy as np

from sqpbackend.arrays import Array, largest
from sqpbackend.linalg.matrices import row_sizes, scaled
from sqpbackend.linalg.quadratic import QuadraticProgram, WorkingSet
from sqpbackend.symbolic.building import BUILDING
from sqpbackend.symbolic.interrupts import interruptibly, noting_interrupts

_OPTIONS = {"error_on_fail": False, "piqp": {"max_iter": 40}}  # it seldom needs half as many
_FAR = 1e7  # typical sizes, beyond which a bound stands for none


def guess_working_set(qp: QuadraticProgram) -> WorkingSet | None:
    """For dense matrices. None if PIQP fails, or this build of CasADi lacks it."""
    unit = np.where(qp.lower < qp.upper, np.minimum(qp.typical, qp.upper - qp.lower), qp.typical)
    hessian, gradient = scaled(qp.hessian, unit, unit), qp.gradient * unit
    size = largest(gradient) or largest(hessian) or 1.0
    row_unit = row_sizes(qp.jacobian * unit)
    row_unit[row_unit == 0] = 1.0
    jacobian = scaled(qp.jacobian, 1 / row_unit, unit)
    rows = np.array([qp.row_lower, qp.row_upper]) / row_unit
    box = np.array([qp.lower, qp.upper]) / unit
    box = np.where(np.abs(box) < _FAR, box, [[-np.inf], [np.inf]])
    with BUILDING, noting_interrupts():
        found = interruptibly(_solve, hessian / size, gradient / size, jacobian, rows, box)
    if found is None:
        return None
    step, lam_g, lam_x = found
    return WorkingSet(_sides(jacobian @ step, rows, lam_g), _sides(step, box, lam_x))


def _solve(
    hessian: Array, gradient: Array, jacobian: Array, rows: Array, box: Array
) -> list[Array] | None:
    if not _is_installed():
        return None
    h, a = _sparse(hessian + hessian.T) / 2, _sparse(jacobian)
    solver = ca.conic("guess", "piqp", {"h": h.sparsity(), "a": a.sparsity()}, _OPTIONS)
    try:
        found = solver(h=h, g=gradient, a=a, lba=rows[0], uba=rows[1], lbx=box[0], ubx=box[1])
    except RuntimeError:  # CasADi refuses limits that are not numbers, or that rounding has crossed
        return None
    is_solved = solver.stats()["success"]
    return [np.array(found[k].nonzeros()) for k in ("x", "lam_a", "lam_x")] if is_solved else None


@cache
def _is_installed() -> bool:
    return bool(ca.has_conic("piqp"))


def _sparse(matrix: Array) -> ca.DM:
    columns, rows = np.nonzero(matrix.T)
    starts = np.searchsorted(columns, np.arange(matrix.shape[1] + 1))
    pattern = ca.Sparsity(*matrix.shape, starts.tolist(), rows.tolist())
    return ca.DM(pattern, matrix[rows, columns].tolist())


def _sides(values: Array, limits: Array, multipliers: Array) -> np.ndarray:
    """A limit is held if its multiplier outweighs its distance."""
    is_below, is_above = -multipliers > values - limits[0], multipliers > limits[1] - values
    return (is_above & (multipliers > 0)).astype(int) - (is_below & (multipliers < 0))
