"""What the user asked for, and what that means for the size of a sample."""

import math
from dataclasses import dataclass

import numpy as np

from sqpbackend.arrays import Array, Mask, largest, norm
from sqpbackend.oracle import Estimate

RELATIVE_TOLERANCE = 1e-6
NOISE_TOLERANCE = 0.01
_FIRMLY = 5.0  # standard errors of a multiplier, beyond which its sign is not in doubt
KINK_WIDTH = 1e-8  # how near a kink must be to count as active, relative to the variables' sizes


@dataclass(frozen=True)
class Accuracy:
    tol: float | None
    constr_viol_tol: float
    confidence: float
    sampled: bool  # False for deterministic and table problems, which are judged exactly

    def tolerance(self, estimate: Estimate) -> float:
        """The KKT error to aim at. A sampled problem's estimate must carry its spread.

        Without `tol` it only sizes samples: it is about where the gap meets its own tolerance.
        """
        if self.tol is not None:
            return self.tol
        floor = RELATIVE_TOLERANCE * max(1.0, largest(estimate.gradient))
        if not self.sampled:
            return floor
        return max(floor, NOISE_TOLERANCE * largest(estimate.gradient_spread.deviation))

    def as_judged(self, estimate: Estimate, lam_x: Array, units: Array, is_fixed: Mask) -> Estimate:
        """With `tol`, in the user's `units`; without, less the variables that a bound holds."""
        if self.tol is not None:
            return estimate.times(np.append(1.0, units))
        is_held = is_fixed | (np.abs(lam_x) > _FIRMLY * estimate.gradient_spread.error)
        return estimate.times(np.append(1.0, ~is_held))


def gradient_noise(estimate: Estimate) -> float:
    """A size that the largest sampling error among the gradient's entries seldom exceeds."""
    spread = estimate.gradient_spread
    error, worst = spread.error, largest(spread.error)
    if not 0 < worst < math.inf:
        return worst
    if spread.replicates is not None and spread.freedom < len(spread.replicates):
        # Sobol replicates show how far the entries err together
        return 1.5 * norm(np.abs(spread.replicates).max(axis=1)) / math.sqrt(len(spread.replicates))
    comparable = float(np.sum((error / worst) ** 4))
    return worst * math.sqrt(2 * math.log(4 * comparable))


def growth_needed(estimate: Estimate, tolerance: float, rate: float, guard: float = 3.0) -> float:
    """The factor by which a batch must grow for a point fitted on it to pass the stopping test.

    The test sees the noise of two such batches and adds its own margin. Standard errors are taken
    to fall as the count to the power -`rate`. `guard` counts the draws' influence allowed for.
    """
    spread = estimate.gradient_spread
    slow = tolerance_for_shortfall(estimate, 1.0)
    return growth_to_reach(slow, guard * largest(spread.influence), tolerance, rate)


def tolerance_for_shortfall(estimate: Estimate, shortfall: float) -> float:
    """The tolerance at which `growth_needed` cuts the estimate's noise by that factor."""
    spread = estimate.gradient_spread
    return (math.sqrt(2) * gradient_noise(estimate) + 2 * largest(spread.error)) / shortfall


def growth_to_reach(slow: float, fast: float, limit: float, rate: float) -> float:
    """The least k, within a few percent, with slow / k**rate + fast / k <= limit."""
    if not slow + fast < 1e100 * limit:
        return math.inf
    growth = max((slow / limit) ** (1 / rate), fast / limit)
    while growth and slow / growth**rate + fast / growth > limit:
        growth *= 1.05
    return growth
