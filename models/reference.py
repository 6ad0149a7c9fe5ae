"""What every reference problem provides."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class ReferenceProblem:
    nlp: dict[str, Any]  # x, xi, f and g, as `sqpbackend.nlpsol` takes them
    arguments: dict[str, Any]  # the starting point and bounds, as the solver takes them
    distribution: Any
    tol: float
