"""Splits a batch into pieces and evaluates them in order, on one thread or several."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from sqpbackend.arrays import Array
from sqpbackend.kernel import Kernel, Summary
from sqpbackend.oracle.batch import Batch, Chunk, Draws

# Operations in one piece: some tens of milliseconds, so that budgets and Ctrl-C are heard.
_PIECE_OPERATIONS = {"compiled": 10**8, "casadi": 5 * 10**6}
# Below this, handing work to a thread costs more than doing it.
_WORTH_THREADS = 2 * 10**6

Part = tuple[int, int, Summary]  # replicate, draws evaluated, their summary


def piece_rows(kernel: Kernel) -> int:
    """A power of two that depends on the kernel alone, so every run adds in the same order."""
    rows = _PIECE_OPERATIONS[kernel.path] // max(kernel.operations, 1)
    return max(16, 1 << max(rows.bit_length() - 1, 0))


def slices(draws: Draws, rows: int) -> Iterator[Draws]:
    values, weights = draws
    for start in range(0, len(values), rows):
        stop = start + rows
        yield values[start:stop], None if weights is None else weights[start:stop]


def in_order(futures: Iterable[Future], window: int) -> Iterator[Any]:
    """Results as submitted, with at most `window` in flight; the rest are cancelled on leaving."""
    pending: deque[Future] = deque()
    try:
        for future in futures:
            pending.append(future)
            if len(pending) >= window:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


class Workers:
    """Evaluation in this process. Close it to end its threads."""

    def __init__(self, threads: int = 1) -> None:
        self._threads = threads
        self._pool = ThreadPoolExecutor(threads) if threads > 1 else None

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

    def summarize(self, kernel: Kernel, point: Array, batch: Batch, spread: bool) -> Iterator[Part]:
        bound, rows = kernel.bind(point), piece_rows(kernel)

        def piece(replicate: int, draws: Draws) -> list[Part]:
            return [(replicate, len(draws[0]), bound.summarize(*draws, spread))]

        def whole_chunk(replicate: int, chunk: Chunk) -> list[Part]:
            return piece(replicate, batch.load(replicate, chunk))

        def jobs() -> Iterator[tuple[Callable, int, Any]]:
            for replicate, chunk in batch.chunks():
                if chunk.count <= rows:  # so that threads make their own draws
                    yield whole_chunk, replicate, chunk
                else:
                    for draws in slices(batch.load(replicate, chunk), rows):
                        yield piece, replicate, draws

        results: Iterator[list[Part]]
        if self._pool is None or batch.count * kernel.operations < _WORTH_THREADS:
            results = (job(*arguments) for job, *arguments in jobs())
        else:
            results = in_order((self._pool.submit(*job) for job in jobs()), 4 * self._threads)
        for parts in results:
            yield from parts
