"""What every kind of distribution provides."""

from abc import ABC, abstractmethod

import numpy as np

from sqpbackend.arrays import Array

_MEAN_CHUNKS, _MEAN_ROWS = 16, 1024  # an estimated mean is within about 1% of a standard deviation


class Block(ABC):
    """Consecutive entries of the random vector, independent of all the others.

    Arrays are (count, width), in whichever memory order is cheapest.
    """

    width: int
    has_light_tails = False  # whether they are known to fall at least exponentially

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Independent draws."""

    @property
    def invertible(self) -> bool:
        """Whether `from_uniform` exists and is fast enough to use."""
        return False

    @property
    def rarest(self) -> float:
        """The probability of the least likely outcome that the user listed; 1 if none is listed."""
        return 1.0

    def mean(self) -> Array:
        """Of each entry. Blocks that know theirs override this average over fixed draws."""
        rng = np.random.default_rng(0)
        return np.mean([self.draw(rng, _MEAN_ROWS).mean(axis=0) for _ in range(_MEAN_CHUNKS)], 0)

    def from_uniform(self, uniforms: Array) -> Array:
        """Map points uniform on the open unit cube to draws. May overwrite its argument."""
        raise TypeError(f"{type(self).__name__} has no inverse CDF")


def open_uniforms(rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    """Uniform draws that are never 0 or 1, where an inverse CDF may be infinite."""
    uniforms = rng.random(shape)
    return np.maximum(uniforms, 2.0**-54, out=uniforms)
