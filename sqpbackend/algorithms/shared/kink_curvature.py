"""The curvature that averaging gives to abs, min and max, and that no single draw shows."""

import numpy as np

from sqpbackend.arrays import Array, Matrix
from sqpbackend.linalg.matrices import entries
from sqpbackend.oracle import Batch, Oracle

DRAWS, _BANDWIDTH = 1024, 0.25  # in deviations: about a fifth of the draws fall within it
_AFFORDABLE = 10**6  # operations of the objective, times the Hessian's entries in a column


def objective_hessian(oracle: Oracle, x: Array, batch: Batch, corners: bool) -> Matrix:
    """On `batch`. With `corners` it includes that of any kinks, on at least `DRAWS` draws.

    A whole table has no curvature but that of its rows.
    """
    if not corners or batch.exact or not _has_affordable_corners(oracle):
        return oracle.hessian(x, batch)
    return hessian_with_corners(oracle, x, batch if batch.count >= DRAWS else oracle.draw(DRAWS))


def _has_affordable_corners(oracle: Oracle) -> bool:
    """Rounding can make a dense Hessian of an empty one."""
    functions = oracle.functions
    if not oracle.has_kinks or (corners := functions.cheap_corners) is None:
        return False
    rounded = corners.rounded
    work = rounded.hessian_entries / functions.model.n * oracle.kernel.operations
    return work <= _AFFORDABLE or rounded.hessian_entries <= 2 * functions.hessian_entries


def smoothed(oracle: Oracle, x: Array, batch: Batch) -> Oracle:
    """Its Hessian has a kernel estimate of the draws' density at each corner that they straddle.

    A corner that they do not cross adds no curvature, however steep it is.
    """
    corners = oracle.measure_corners(x, batch)
    if not corners.is_crossed.any():
        return oracle
    return oracle.rounded(_BANDWIDTH, np.where(corners.is_crossed, corners.deviation, -1.0))


def hessian_with_corners(oracle: Oracle, x: Array, batch: Batch) -> Matrix:
    hessian = smoothed(oracle, x, batch).hessian(x, batch)
    # A corner at infinity spoils it.
    return hessian if np.isfinite(entries(hessian)).all() else oracle.hessian(x, batch)
