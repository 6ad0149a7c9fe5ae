"""Common continuous families, drawn without the overhead of SciPy's distribution objects."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import special

from sqpbackend.arrays import Array
from sqpbackend.distributions.block import Block, open_uniforms
from sqpbackend.kernel.draws import normal_quantiles


class Family(NamedTuple):
    """The standard member's inverse CDF (u, *shapes), and a faster sampler (rng, size, *shapes)."""

    quantile: Callable[..., Array]
    sample: Callable[..., Array] | None = None


def _triangular(u: Array, mode: Array) -> Array:
    return np.where(u < mode, np.sqrt(mode * u), 1 - np.sqrt((1 - mode) * (1 - u)))


# By SciPy's names, with its shape parameters.
FAMILIES = {
    "norm": Family(normal_quantiles, lambda rng, size: rng.standard_normal(size)),
    "lognorm": Family(
        lambda u, s: np.exp(s * normal_quantiles(u)),
        lambda rng, size, s: np.exp(s * rng.standard_normal(size)),
    ),
    "uniform": Family(lambda u: u, lambda rng, size: rng.random(size)),
    "expon": Family(lambda u: -np.log1p(-u), lambda rng, size: rng.standard_exponential(size)),
    "weibull_min": Family(lambda u, c: (-np.log1p(-u)) ** (1 / c)),
    "logistic": Family(lambda u: np.log(u / (1 - u))),
    "gumbel_r": Family(lambda u: -np.log(-np.log(u))),
    "triang": Family(_triangular),
}
# The standard member's mean, from its shapes.
_MEANS: dict[str, Callable[..., Array | float]] = {
    "norm": lambda: 0.0,
    "lognorm": lambda s: np.exp(s**2 / 2),
    "uniform": lambda: 0.5,
    "expon": lambda: 1.0,
    "weibull_min": lambda c: special.gamma(1 + 1 / c),
    "logistic": lambda: 0.0,
    "gumbel_r": lambda: np.euler_gamma,
    "triang": lambda mode: (1 + mode) / 3,
}


class ClosedForm(Block):
    """Independent entries of one family. `parameters` has rows loc, scale, then any shapes."""

    invertible = True

    def __init__(self, family: str, parameters: Array) -> None:
        self.family = family
        self.parameters = parameters
        self.width = parameters.shape[1]
        # NumPy broadcasts a scalar much faster than a short row.
        self._loc, self._scale, *self._shapes = (
            row[0] if (row == row[0]).all() else row for row in parameters
        )

    @property
    def has_light_tails(self) -> bool:  # type: ignore[override]
        return self.family not in ("lognorm", "weibull_min")

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        sample = FAMILIES[self.family].sample
        if sample is None:
            return self.from_uniform(open_uniforms(rng, (count, self.width)))
        return self._place(sample(rng, (count, self.width), *self._shapes))

    def from_uniform(self, uniforms: Array) -> Array:
        return self._place(FAMILIES[self.family].quantile(uniforms, *self._shapes))

    def mean(self) -> Array:
        mean = self._place(np.full(self.width, _MEANS[self.family](*self._shapes)))
        return np.where(np.isfinite(mean), mean, self.from_uniform(np.full(self.width, 0.5)))

    def _place(self, standard: Array) -> Array:
        standard *= self._scale
        standard += self._loc
        return standard


def merge_neighbours(blocks: Sequence[Block]) -> list[Block]:
    """Join runs of one family, so that a distribution per entry costs no more than one for all."""
    merged: list[Block] = []
    for family, run in groupby(blocks, lambda b: b.family if isinstance(b, ClosedForm) else None):
        if family is None:
            merged.extend(run)
        else:
            parameters = [block.parameters for block in run if isinstance(block, ClosedForm)]
            merged.append(ClosedForm(family, np.hstack(parameters)))
    return merged
