"""Endless sequences of draws, any chunk of which can be made anywhere, in any order."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import count as counter

import numpy as np

from sqpbackend.arrays import Array
from sqpbackend.distributions.distribution import Distribution
from sqpbackend.distributions.sobol import scramble_keys, scrambled_points
from sqpbackend.distributions.tables import chunk_rows
from sqpbackend.errors import ModelError


class _Stream:
    def __init__(self, distribution: Distribution, seed: int, key: tuple[int, ...]) -> None:
        self.distribution = distribution
        self.seed = seed
        self.key = key

    def _check(self, index: int, count: int) -> None:
        rows = chunk_rows(self.distribution.width)
        if index < 0 or not 0 <= count <= rows:
            raise IndexError(f"asked for {count} draws of chunk {index}; a chunk has {rows}")


class PlainStream(_Stream):
    """Independent draws. Streams with different seeds or keys are independent."""

    def chunk(self, index: int, count: int) -> Array:
        """The first `count` draws of chunk `index`."""
        self._check(index, count)
        # With a generator each, one block's draws do not depend on how many another took.
        rngs = (
            np.random.Generator(_bits(self.seed, self.key, index, block)) for block in counter()
        )
        return self.distribution.draw_blocks(rngs, count)


class SobolStream(_Stream):
    """One random scramble of the Sobol sequence, mapped to the distribution.

    Each draw has the right distribution but draws are dependent, so the error of a mean must be
    estimated across streams with different keys.
    """

    def __init__(self, distribution: Distribution, seed: int, key: tuple[int, ...]) -> None:
        if not distribution.supports_sobol:
            raise ModelError("This distribution has no usable inverse CDF. Use plain sampling.")
        super().__init__(distribution, seed, key)

    def chunk(self, index: int, count: int) -> Array:
        """`count` points from number `index * chunk_rows(width)`; best a power of two."""
        return self.distribution.from_uniform(self.uniforms(index, count))

    def uniforms(self, index: int, count: int) -> Array:
        self._check(index, count)
        place = self.seed, self.key, self.distribution.width, index, count
        is_small = count * self.distribution.width <= _REMEMBERED_VALUES
        return _remembered(*place).copy(order="K") if is_small else _uniforms(*place)


def first_points(streams: Sequence[SobolStream], count: int) -> Array:
    """The first `count` draws of each of several streams of one distribution."""
    uniforms = np.concatenate([stream.uniforms(0, count) for stream in streams])
    return streams[0].distribution.from_uniform(uniforms).reshape(len(streams), count, -1)


def _bits(seed: int, key: tuple[int, ...], *place: int) -> np.random.BitGenerator:
    # The key's length comes first, so that no key and place can spell another pair.
    return np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(len(key), *key, *place)))


def _uniforms(seed: int, key: tuple[int, ...], width: int, index: int, count: int) -> Array:
    return scrambled_points(scramble_keys(_bits(seed, key), width), index, count)


# Repeated solves with one seed ask for the same small chunks again.
_REMEMBERED_VALUES = 4096
_remembered = lru_cache(maxsize=128)(_uniforms)
