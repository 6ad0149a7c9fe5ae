"""An optimality measure that trusts nothing the solver says about itself."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np


def kkt_error(
    exact: Mapping[str, Any],
    solution: Mapping[str, ca.DM],
    arguments: Mapping[str, Any],
    feasibility: float = 1e-7,
) -> float:
    """Stationarity and complementarity on a deterministic problem; infinite if infeasible."""
    x, rows = exact["x"], exact.get("g", type(exact["x"])(0, 1))
    slope = ca.gradient(exact["f"] + ca.dot(solution["lam_g"], rows), x) + solution["lam_x"]
    residual, g = ca.Function("truth", [x], [slope, rows])(solution["x"])
    errors = [residual.full().ravel()]
    for part, values in ("x", solution["x"]), ("g", g):
        value, multiplier = values.full().ravel(), solution[f"lam_{part}"].full().ravel()
        above = value - np.ravel(arguments.get(f"lb{part}", -np.inf))
        below = np.ravel(arguments.get(f"ub{part}", np.inf)) - value
        if not (np.minimum(above, below) >= -feasibility).all():
            return np.inf
        errors.append(multiplier * np.where(multiplier > 0, below, above).clip(0, 1))
    return float(np.abs(np.concatenate(errors)).max())
