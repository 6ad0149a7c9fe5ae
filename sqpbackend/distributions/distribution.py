"""The distribution of a random vector, as a sequence of independent blocks."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import repeat

import numpy as np
from scipy.stats import qmc

from sqpbackend.arrays import Array
from sqpbackend.distributions.block import Block
from sqpbackend.distributions.families import merge_neighbours
from sqpbackend.distributions.tables import ProductTable, StoredTable

MAX_PRODUCT_ROWS = 2**20


class Distribution:
    """A random vector of `width` entries. `table` lists all its outcomes, when that is possible."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = merge_neighbours(blocks)
        self.width = sum(block.width for block in self.blocks)
        self.table = _population(self.blocks)

    @property
    def supports_sobol(self) -> bool:
        """Whether a SobolStream can draw from this distribution."""
        return 0 < self.width <= qmc.Sobol.MAXDIM and all(b.invertible for b in self.blocks)

    @property
    def has_light_tails(self) -> bool:
        return all(block.has_light_tails for block in self.blocks)

    @property
    def rarest(self) -> float:
        """The probability of the least likely outcome listed in any block."""
        return min((block.rarest for block in self.blocks), default=1.0)

    def mean(self) -> Array:
        """Read-only. An entry whose law has no finite mean has its median."""
        return self._mean

    @cached_property
    def _mean(self) -> Array:
        with np.errstate(all="ignore"):
            mean = np.concatenate([np.empty(0), *(block.mean() for block in self.blocks)])
        mean.flags.writeable = False
        return mean

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Independent draws, one per row of a C-contiguous array."""
        return self.draw_blocks(repeat(rng), count)

    def draw_blocks(self, rngs: Iterable[np.random.Generator], count: int) -> Array:
        """As `draw`, taking the next generator for each block."""
        pairs = zip(self.blocks, rngs, strict=False)
        return self._join([block.draw(rng, count) for block, rng in pairs], count)

    def from_uniform(self, uniforms: Array) -> Array:
        """Map rows uniform on the open unit cube to draws. May overwrite its argument."""
        parts, start = [], 0
        for block in self.blocks:
            parts.append(block.from_uniform(uniforms[:, start : start + block.width]))
            start += block.width
        return self._join(parts, len(uniforms))

    def _join(self, parts: list[Array], count: int) -> Array:
        if len(parts) == 1:
            return np.ascontiguousarray(parts[0], dtype=np.float64)
        draws = np.empty((count, self.width))
        return np.concatenate(parts, axis=1, out=draws) if parts else draws


def independent(blocks: Sequence[Distribution]) -> Distribution:
    """The given random vectors end to end, independent of one another."""
    return Distribution([block for part in blocks for block in part.blocks])


def _population(blocks: Sequence[Block]) -> StoredTable | ProductTable | None:
    tables = [block for block in blocks if isinstance(block, StoredTable)]
    if len(tables) < len(blocks):
        return None
    if len(tables) == 1:
        return tables[0]
    small = math.prod(table.rows for table in tables) <= MAX_PRODUCT_ROWS
    return ProductTable(tables) if small else None
