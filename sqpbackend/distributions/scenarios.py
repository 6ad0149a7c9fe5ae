"""Outcomes that are not equally likely."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sqpbackend.arrays import Array
from sqpbackend.errors import ModelError


class Scenarios:
    """A table of outcomes, one per row, with a weight for each.

    The weights are scaled to sum to 1. A row of weight 0 is never evaluated.

    >>> Scenarios([80, 100, 150], weights=[1, 2, 1]).weights
    array([0.25, 0.5 , 0.25])
    """

    def __init__(self, table: Any, weights: ArrayLike) -> None:
        self.table = table
        self.weights = _probabilities(weights)
        _check_same_order(table, weights)

    def __repr__(self) -> str:
        return f"<Scenarios: {len(self.weights)} weighted outcomes>"


def _probabilities(weights: Any) -> Array:
    try:
        if np.iscomplexobj(weights):
            raise TypeError("they are complex")
        values = np.ma.filled(np.asanyarray(weights, dtype=np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise ModelError(f"Scenarios: the weights must be numbers, one per row: {error}") from None
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise ModelError(f"Scenarios: the weights have shape {values.shape}. Give one per row.")
    bad = np.flatnonzero(~np.isfinite(values) | (values < 0))
    if bad.size:
        raise ModelError(
            f"Scenarios: the weight of row {bad[0]} is {values[bad[0]]}. "
            "Weights must be finite and not negative."
        )
    if not values.any():
        raise ModelError("Scenarios: no row has a positive weight. At least one must.")
    values = values / values.max()  # so that the sum cannot overflow
    return values / values.sum()


def _check_same_order(table: Any, weights: Any) -> None:
    """Weights pair with rows by position, where a pandas user may expect them to pair by label."""
    if not (hasattr(table, "iloc") and hasattr(weights, "iloc")):
        return
    if not table.index.equals(weights.index) and set(table.index) == set(weights.index):
        raise ModelError(
            "Scenarios: the weights and the table have the same row labels in different orders. "
            "Pass weights.loc[table.index] to pair them by label, or weights.to_numpy() to pair "
            "them by position."
        )
