"""A fixed set of draws, held as the recipe for making them so that memory stays bounded."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sqpbackend.arrays import Array

Draws = tuple[Array, Array | None]  # one row per draw, and their weights if unequal
_KEPT_AT_FIRST = 2**17  # values


@dataclass(frozen=True, slots=True)
class Chunk:
    """`count` rows from `start` of a source; small enough to hold, cheap to send to a worker."""

    source: Any  # a stream, a table, or an array of draws
    start: int
    count: int
    rows_per_chunk: int

    def load(self) -> Draws:
        if hasattr(self.source, "rows"):
            return self.source.chunk(self.start, self.count)
        if hasattr(self.source, "chunk"):
            return self.source.chunk(self.start // self.rows_per_chunk, self.count), None
        return self.source[self.start : self.start + self.count], None


@dataclass(slots=True)
class Batch:
    """`count` draws, shared equally among independent replicates. Evaluating it again repeats them.

    `exact` means that it is the whole population, so its means carry no sampling error.
    """

    count: int
    replicates: Sequence[Any] | Array  # sources, or a small batch's draws with an axis for them
    rows_per_chunk: int
    exact: bool = False
    is_even: bool = False  # whether the draws of a replicate are Sobol points, and so dependent
    # Loaded chunks by (replicate, start), or None if they are not worth keeping.
    kept: dict[tuple[int, int], Draws | None] | None = field(default=None, repr=False)

    def chunks(self) -> Iterator[tuple[int, Chunk]]:
        each = self.count // len(self.replicates)
        for replicate, source in enumerate(self.replicates):
            for start in range(0, each, self.rows_per_chunk):
                count = min(self.rows_per_chunk, each - start)
                yield replicate, Chunk(source, start, count, self.rows_per_chunk)

    def loaded(self) -> Iterator[Draws]:
        return (self.load(replicate, chunk) for replicate, chunk in self.chunks())

    def stacked(self) -> Draws:
        """All of it at once, for a batch small enough to hold."""
        chunks, weights = zip(*self.loaded(), strict=True)
        return np.vstack(chunks), None if weights[0] is None else np.hstack(weights)

    def load(self, replicate: int, chunk: Chunk) -> Draws:
        if self.kept is None:
            return chunk.load()
        key = replicate, chunk.start
        if (found := self.kept.get(key)) is None:
            found = chunk.load()
            # Fresh memory costs as much as Sobol points do, and many batches are used once.
            is_small = self.count * found[0].shape[1] <= _KEPT_AT_FIRST
            is_wanted = is_small or not self.is_even or key in self.kept
            self.kept[key] = found if is_wanted else None
        return found
