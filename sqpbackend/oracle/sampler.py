"""Hands out batches that are independent of each other and repeat with the seed."""

import itertools
import math
from functools import cached_property
from typing import TypeVar

import numpy as np

from sqpbackend.distributions import Distribution, PlainStream, SobolStream, chunk_rows
from sqpbackend.distributions.streams import first_points
from sqpbackend.errors import OptionError
from sqpbackend.oracle.batch import Batch

SOBOL_REPLICATES = 16
_KEPT_VALUES = 2**20  # a batch up to this size keeps its draws between passes
_AT_ONCE = 2**14  # values, which take less time to make than a call for each replicate
_FEWEST_TRUSTED, _MOST_TRUSTED = 2**12, 2**24
_FITTING, _TESTING, _SURVEYING = range(3)
_NOTHING = np.empty((1, 0))
_Stream = TypeVar("_Stream", PlainStream, SobolStream)


class Sampler:
    """Batches from a distribution, or from nothing when the problem is deterministic.

    Samplers with different `purpose` share no draws, whatever their seeds.
    """

    def __init__(
        self,
        distribution: Distribution | None,
        seed: int,
        sampling: str,
        purpose: int = 0,
        role: int = _FITTING,
    ) -> None:
        self.distribution = distribution
        self._seed, self._purpose = seed, purpose
        self._role = role
        self._serial = itertools.count()
        self._width = distribution.width if distribution else 0
        self._rows_per_chunk = chunk_rows(max(self._width, 1))
        self._stock = np.empty((0, self._width))
        self._restock = 64
        table = distribution.table if distribution else None
        self.population: int | None = 1 if distribution is None else table.rows if table else None
        self.sobol = False
        if distribution is not None and table is None and sampling != "plain":
            self.sobol = distribution.supports_sobol
            if sampling == "sobol" and not self.sobol:
                raise OptionError(
                    "Option sampling='sobol' needs an inverse CDF for every random entry, or a "
                    "multivariate normal. Use 'auto' or 'plain' with this distribution."
                )

    @cached_property
    def for_tests(self) -> "Sampler":
        """A sampler whose draws no solve fits to, not even an earlier one that gave the start."""
        return self._in_role(_TESTING)

    @cached_property
    def for_surveys(self) -> "Sampler":
        """For units and curvature, so that measuring them leaves an algorithm's draws alone."""
        return self._in_role(_SURVEYING)

    @property
    def rate(self) -> float:
        """The power of the count at which the errors of `draw_evenly` usually fall."""
        return 0.75 if self.sobol else 0.5

    @property
    def best_rate(self) -> float:
        """The power at which they fall at best."""
        return 1.5 if self.sobol else 0.5

    @cached_property
    def trusted_count(self) -> int:
        """The fewest draws whose spread is believed; they meet each listed outcome 10 times."""
        rarest = self.distribution.rarest if self.distribution else 1.0
        return max(_FEWEST_TRUSTED, math.ceil(min(10 / rarest, _MOST_TRUSTED)))

    def whole(self) -> Batch:
        """The whole population. There must be one."""
        assert self.population is not None
        source = self.distribution.table if self.distribution else _NOTHING
        return Batch(self.population, [source], self._rows_per_chunk, exact=True)

    def draw(self, count: int) -> Batch:
        """`count` fresh independent draws, or the whole population if that is no larger."""
        if self.population is not None and count >= self.population:
            return self.whole()
        if 4 * count <= self._rows_per_chunk:
            return Batch(count, [self._from_stock(count)], self._rows_per_chunk)
        return self._batch(count, [self._stream(PlainStream)])

    def draw_evenly(self, count: int, replicates: int = SOBOL_REPLICATES) -> Batch:
        """Like `draw`, but on Sobol points if enabled, with `count` rounded up to suit them."""
        if not self.sobol:
            return self.draw_in_groups(count, replicates)
        each = 2 ** max(0, math.ceil(math.log2(count / replicates)))
        streams = [self._stream(SobolStream) for _ in range(replicates)]
        if replicates == 1 and each <= self._rows_per_chunk:
            return Batch(each, [streams[0].chunk(0, each)], self._rows_per_chunk)
        if each <= self._rows_per_chunk and each * replicates * self._width <= _AT_ONCE:
            draws = first_points(streams, each)
            return Batch(each * replicates, draws, self._rows_per_chunk, is_even=True)
        return self._batch(each * replicates, streams, is_even=True)

    def draw_in_groups(self, count: int, groups: int = SOBOL_REPLICATES) -> Batch:
        """Like `draw`, in equal groups whose means show how the entries of a mean err together."""
        each = math.ceil(count / groups)
        if groups == 1 or each < 2 or each * groups >= (self.population or math.inf):
            return self.draw(count)
        if 4 * each * groups <= self._rows_per_chunk:
            draws = self._from_stock(each * groups)
            return Batch(len(draws), draws.reshape(groups, each, -1), self._rows_per_chunk)
        return self._batch(each * groups, [self._stream(PlainStream) for _ in range(groups)])

    def _in_role(self, role: int) -> "Sampler":
        sampling = "sobol" if self.sobol else "plain"
        return Sampler(self.distribution, self._seed, sampling, self._purpose, role)

    def _stream(self, kind: type[_Stream]) -> _Stream:
        assert self.distribution is not None
        return kind(self.distribution, self._seed, (self._purpose, self._role, next(self._serial)))

    def _batch(self, count: int, streams: list, is_even: bool = False) -> Batch:
        kept: dict | None = {} if count * self._width <= _KEPT_VALUES else None
        return Batch(count, streams, self._rows_per_chunk, is_even=is_even, kept=kept)

    def _from_stock(self, count: int) -> np.ndarray:
        """Small batches are cut from a block, because one call of a sampler has a high cost."""
        if len(self._stock) < count:
            self._restock = min(max(2 * self._restock, count), self._rows_per_chunk)
            self._stock = self._stream(PlainStream).chunk(0, self._restock)
        draws, self._stock = self._stock[:count], self._stock[count:]
        return draws
