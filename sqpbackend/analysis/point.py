"""The expected objective at a given point."""

from dataclasses import dataclass

import numpy as np

from sqpbackend.arrays import Array
from sqpbackend.distributions import Distribution
from sqpbackend.engine import Engine
from sqpbackend.errors import ModelError, OptionError
from sqpbackend.options import Options
from sqpbackend.oracle import Sampler
from sqpbackend.settings import whole_number


@dataclass(frozen=True)
class PointEstimate:
    """The expected objective at one point. `std_error` is 0 where the sum is exact."""

    value: float
    std_error: float
    gradient: Array
    interval: tuple[float, float]  # at the solver's confidence
    samples: int


def estimate_point(
    engine: Engine,
    distribution: Distribution | None,
    options: Options,
    x: Array,
    p: Array,
    samples: int,
    serial: int,
) -> PointEstimate:
    """Each `serial` from 1 up has draws of its own, which no solve uses."""
    if not whole_number(2).admits(samples):
        raise OptionError(f"samples must be a whole number, at least 2; got {samples!r}.")
    sampler = Sampler(distribution, options.seed, "plain", purpose=serial)
    with engine.oracle(p, sampler, options) as oracle, np.errstate(all="ignore"):
        batch = sampler.draw(int(samples))
        found = oracle.gradient(x, batch, spread=True)
        if not np.isfinite(found.value):
            raise ModelError(oracle.explain_invalid(x, batch))
    std_error, reach = found.value_spread.normal_interval(options.confidence)
    interval = (found.value - reach, found.value + reach)
    return PointEstimate(found.value, std_error, found.gradient, interval, batch.count)
