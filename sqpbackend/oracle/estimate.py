"""What a batch says about the objective, and how sure it is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from sqpbackend.arrays import Array, norm
from sqpbackend.kernel import Summary

_SUM_ROUNDING = 16 * np.finfo(float).eps  # of a mean, relative to the deviation of its terms


@dataclass(slots=True)
class Spread:
    """Sampling variation of some means, entry by entry. All zero when the means are exact."""

    deviation: Array  # standard deviation of one draw
    error: Array  # standard error of the mean
    influence: Array  # the most that any one draw moved the mean
    freedom: float  # degrees of freedom behind `error`
    replicates: Array | None = None  # one row each, scaled to stand for errors of the mean

    def __getitem__(self, entries: slice) -> "Spread":
        replicates = None if self.replicates is None else self.replicates[:, entries]
        parts = self.deviation[entries], self.error[entries], self.influence[entries]
        return Spread(*parts, self.freedom, replicates)

    def times(self, factors: Array) -> "Spread":
        replicates = None if self.replicates is None else self.replicates * factors
        parts = self.deviation * factors, self.error * factors, self.influence * factors
        return Spread(*parts, self.freedom, replicates)

    def along(self, direction: Array) -> float:
        """The standard error of the means' product with `direction`."""
        if self.replicates is None:
            return norm(self.error * direction)
        return norm(self.replicates @ direction) / math.sqrt(len(self.replicates))

    def normal_interval(self, confidence: float) -> tuple[float, float]:
        """For the first mean, a standard error fit for normal quantiles, and that half-width.

        It is widened as Student's t requires. Sobol replicates can agree by chance or be skewed
        by a tail, so it is also widened by two draws' influence.
        """
        level = 0.5 + confidence / 2
        student = special.stdtrit(min(self.freedom, 1e9), level)
        reach = float(student * self.error[0] + 2 * self.influence[0])
        return reach / float(special.ndtri(level)), reach

    @staticmethod
    def none(size: int) -> "Spread":
        zeros = np.zeros(size)
        return Spread(zeros, zeros, zeros, math.inf)


@dataclass(slots=True)
class Estimate:
    """Batch means. `gradient` is empty if only the value was asked for."""

    value: float
    gradient: Array
    count: int
    spread: Spread | None = None  # the value first, then the gradient; None unless asked for
    parameter_gradient: Array | None = None
    watched: Array | None = None  # the mean of what the functions watch, if anything

    def times(self, factors: Array) -> "Estimate":
        """In other units. The first factor is the value's; `parameter_gradient` stays."""
        factors = factors[: 1 + self.gradient.size]
        value, gradient = float(factors[0]) * self.value, factors[1:] * self.gradient
        spread = self.spread and self.spread.times(factors)
        return Estimate(value, gradient, self.count, spread, self.parameter_gradient, self.watched)

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.value) and bool(np.isfinite(self.gradient).all())

    @property
    def value_spread(self) -> Spread:
        assert self.spread is not None, "ask the oracle with spread=True"
        return self.spread[:1]

    @property
    def gradient_spread(self) -> Spread:
        assert self.spread is not None, "ask the oracle with spread=True"
        return self.spread[1:]

    @property
    def value_error(self) -> float:
        return float(self.value_spread.error[0])


def without_rounding(total: Summary) -> Array:
    """The means, with 0 for those that are only what rounding leaves of cancelling terms."""
    assert total.squares is not None
    rounding = _SUM_ROUNDING * np.sqrt(total.squares / total.weight)
    return np.where((np.abs(total.mean) <= rounding) & (rounding < np.inf), 0.0, total.mean)


def spread_of(
    total: Summary, replicate_means: Sequence[Array] | Array, is_even: bool = False
) -> Spread:
    """Errors of independent draws, or across the replicates of Sobol points."""
    assert total.squares is not None and total.low is not None and total.high is not None
    count, replicates = total.weight, len(replicate_means)
    if count < 2:
        unknown = np.full(total.mean.size, np.inf)
        return Spread(unknown, unknown, unknown, 1)
    deviation = np.sqrt(np.maximum(total.squares, 0.0) / (count - 1))
    influence = np.maximum(total.high - total.mean, total.mean - total.low) / count
    if replicates == 1:
        return Spread(deviation, deviation / math.sqrt(count), influence, count - 1)
    offsets = np.array(replicate_means) - replicate_means[0]
    offsets = (offsets - offsets.sum(axis=0) / replicates) / math.sqrt(replicates - 1)
    if not is_even:
        return Spread(deviation, deviation / math.sqrt(count), influence, count - 1, offsets)
    error = np.sqrt(np.einsum("ij,ij->j", offsets, offsets) / replicates)
    return Spread(deviation, error, influence, replicates - 1, offsets)
