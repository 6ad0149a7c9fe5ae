"""Which bounds, or which rows, a local model holds: -1 or 1 for the side, 0 if neither."""

import numpy as np

from sqpbackend.arrays import Array

_FIRM = 1e6  # a multiplier over its distance, beyond which the limit is surely active


class Limits:
    """A limit within `reach` of its value counts as met exactly.

    An interior point keeps a distance from every limit, at a `negligible` cost for each. Of such
    limits the firm ones count as met too. The others are not held, since they may nearly repeat a
    firm one, but keep their multipliers: those are `leaning`. `slack` is the cost of all these.
    `blur` adds up the negligible costs, below which an interior point resolves no gain.
    If it `leans`, a limit that is met goes on leaning when it is let go.
    """

    def __init__(
        self,
        values: Array,
        lower: Array,
        upper: Array,
        reach: Array,
        multipliers: Array,
        negligible: float,
        leans: bool,
    ) -> None:
        below, above = np.minimum(lower - values, 0.0), np.maximum(upper - values, 0.0)
        nearest, self._is_fixed = np.minimum(-below, above), lower == upper
        force = np.abs(multipliers)
        distance = np.where(multipliers > 0, above, np.where(multipliers < 0, -below, np.inf))
        is_cheap = distance * np.where(force > 0, force, 1.0) <= negligible
        is_firm = is_cheap & (force > _FIRM * distance)
        reach = np.where(is_firm, np.maximum(reach, distance), reach)
        self._of_cheap = multipliers * (is_cheap & (distance > reach))
        counted = np.where(self._of_cheap != 0, distance, np.where(nearest <= reach, nearest, 0.0))
        self.slack, self._multipliers = float(counted @ force), multipliers - self._of_cheap
        self.blur = float(np.where(is_cheap, distance, 0.0) @ force)
        self._below, self._above = (
            np.where(self._is_fixed | (np.abs(move) <= reach), 0.0, move) for move in (below, above)
        )
        self._released = np.zeros(values.size, dtype=bool)
        is_met = self.targets(np.sign(multipliers)) == 0
        self._if_released = self._multipliers * (is_met & leans)

    @property
    def leaning(self) -> Array:
        return self._of_cheap + self._if_released * self._released

    @property
    def release_count(self) -> int:
        return int(np.count_nonzero(self._released))

    def first(self) -> np.ndarray:
        """Those whose multiplier outweighs their distance."""
        sides, self._released[:] = np.sign(self._multipliers).astype(int), False
        is_active = np.abs(self._multipliers) > np.abs(self.targets(sides))
        return np.where(self._is_fixed, 1, sides * is_active)

    def targets(self, sides: np.ndarray) -> Array:
        """The moves that reach them."""
        return np.where(sides > 0, self._above, np.where(sides < 0, self._below, 0.0))

    def revised(
        self, sides: np.ndarray, multipliers: Array, noise: Array, moves: Array
    ) -> np.ndarray:
        """Lets go for good where the multiplier may have the wrong sign; holds what is crossed."""
        is_held = (sides != 0) & ~self._is_fixed
        is_wrong = is_held & (sides * multipliers <= noise)
        if is_wrong.any() and self._released.any():
            # Limits that repeat each other pass a wrong sign on, one at a time. They all show it
            # by multipliers that are far from those given.
            given = self._if_released
            is_wrong |= is_held & (given != 0) & (np.abs(multipliers - given) > np.abs(given))
        self._released |= is_wrong
        crossed = (moves > self._above).astype(int) - (moves < self._below)
        return np.where(self._released, 0, np.where(sides == 0, crossed, sides))
