"""What a solve returns, and the words that go with each ending."""

from dataclasses import dataclass
from typing import Any

from sqpbackend.arrays import Array
from sqpbackend.oracle import Batch
from sqpbackend.status import Status

ADVICE = {
    Status.MAX_ITERATIONS: "Raise max_iter, loosen tol, or go on from the point returned.",
    Status.MAX_WALL_TIME: "Raise max_wall_time, loosen tol, or go on from the point returned.",
    Status.MAX_SAMPLES: "Raise max_samples or loosen tol.",
    Status.INFEASIBLE: (
        "Check those constraints and the bounds; if they are nonlinear, try another starting point."
    ),
    Status.DIVERGING: (
        "The problem is probably unbounded. Check the objective's sign, and add the missing bounds."
    ),
    Status.INVALID_NUMBER: (
        "Bound the variables, or limit the distribution, to where the model is defined, and start "
        "inside that region."
    ),
    Status.USER_STOP: "The best point so far is returned; solve again from it to go on.",
    Status.STALLED: (
        "Loosen tol, rescale the model, or smooth it if it has a kink at the solution."
    ),
}


@dataclass(frozen=True)
class Result:
    """Multipliers have CasADi's signs; `f` is the estimate of the minimised expectation."""

    x: Array
    f: float
    g: Array
    lam_x: Array
    lam_g: Array
    lam_p: Array  # NaN unless the engine was asked for sensitivities
    status: Status
    message: str
    stats: dict[str, Any]
    sample: Batch | None  # the draws to which `x` was fitted, if the algorithm has such
    tested_on: int  # the number of draws behind `f`
