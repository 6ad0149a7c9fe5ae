"""Cuts a batch into pieces that depend on the kernel alone, so every run adds in one order."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from sqpbackend.kernel import BoundKernel, Kernel, Summary
from sqpbackend.oracle.batch import Batch, Chunk, Draws

# Operations in one piece: some tens of milliseconds, so that budgets and Ctrl-C are heard.
_PIECE_OPERATIONS = {"compiled": 10**8, "casadi": 5 * 10**6}
# Merging the summaries of a piece takes as long as evaluating dozens of draws.
_FEWEST_ROWS = {"compiled": 256, "casadi": 8}


class Piece(NamedTuple):
    replicate: int
    chunk: Chunk
    start: int
    rows: int


Part = tuple[int, int, Summary]  # replicate, draws evaluated, their summary


def piece_rows(kernel: Kernel) -> int:
    """A power of two."""
    rows = _PIECE_OPERATIONS[kernel.path] // max(kernel.operations, 1)
    return max(_FEWEST_ROWS[kernel.path], 1 << max(rows.bit_length() - 1, 0))


def pieces_of(batch: Batch, rows: int) -> Iterator[Piece]:
    for replicate, chunk in batch.chunks():
        for start in range(0, chunk.count, rows):
            yield Piece(replicate, chunk, start, min(rows, chunk.count - start))


def grouped(pieces: Iterable[Piece], rows: int) -> Iterator[list[Piece]]:
    """Consecutive pieces, in groups of at least `rows` draws but for the last."""
    group, total = [], 0
    for piece in pieces:
        group.append(piece)
        total += piece.rows
        if total >= rows:
            yield group
            group, total = [], 0
    if group:
        yield group


def summarize_pieces(
    bound: BoundKernel, pieces: Iterable[Piece], load: Callable[[int, Chunk], Draws], spread: bool
) -> Iterator[Part]:
    loaded = None
    for replicate, chunk, start, rows in pieces:
        if chunk is not loaded:
            loaded, (draws, weights) = chunk, load(replicate, chunk)
        some = slice(start, start + rows)
        some_weights = None if weights is None else weights[some]
        yield replicate, rows, bound.summarize(draws[some], some_weights, spread)
